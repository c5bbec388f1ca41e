//! What the control socket and the metrics cost a daemon that has many trees.

use std::net::Ipv4Addr;

use allocation_counter::{AllocationInfo, measure};

use super::{Answer, Filter, Listing, Request, Table};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::pce::Pce;
use crate::pcep::script::*;
use crate::simulation::{Machine, Router, Scripted};

const FEW: u32 = 500;
const MANY: u32 = 2500;

fn flow(number: u32) -> String {
    format!(
        "T257[0000 20 20 10.1.0.10 {}]",
        Ipv4Addr::from(0xe801_0000 + number)
    )
}

fn agent_with(trees: u32) -> Scripted<Router> {
    let config = "
        pce = [{ address = '198.51.100.1' }]
        router = { bfr-prefix = '192.0.2.1', neighbor-timeout = 0 }
        sub-domain = [{ id = 0, bift-id = 1000, bfr-id = 1, adjacencies = [{ bit = 1, type = 'decap' }] }]";
    let mut agent = Scripted::new(|now| Router::new(now, config, &["lan"]));
    agent.open(1, ONLY_IETF);
    let ero = ietf_set(0, &[1]);
    for number in 1..=trees {
        let srp = format!("SRP[00000000 {number:08x} {IETF} {}]", flow(number));
        agent.send(
            1,
            &format!("PCInitiate[ {srp} LSP[00000009 T17['{number}']] ERO[{ero}] ]"),
        );
    }
    assert_eq!(agent.ask(Request::Status)["flows"], trees);
    agent
}

/// Its ingress has answered for none of the trees.
fn pce_with(trees: u32) -> Scripted<Pce> {
    let config = "
        pce = { listen = ['198.51.100.200:4189'], allow = ['198.51.100.0/28'] }
        source = [{ prefix = '10.1.0.0/24', ingress = ['192.0.2.1'] }]";
    let domain = "
        router = [
          { name = 'a', bfr-prefix = '192.0.2.1', bfr-id = 1, decap = [1], addresses = ['198.51.100.1'] },
          { name = 'b', bfr-prefix = '192.0.2.2', bfr-id = 2, decap = [2], addresses = ['198.51.100.2'] },
        ]
        link = [{ ends = ['a', 'b'], bits = [[10, 9]] }]";
    let (config, _) = PceConfig::parse(config).unwrap();
    let mut pce = Scripted::new(|now| Pce::new(now, config.into(), Domain::parse(domain).unwrap()));
    // Past the hold that follows a start.
    pce.wait(121.0);
    for router in [1, 2] {
        pce.dial(router);
        pce.open(router, ONLY_CHEN);
        pce.send(router, END_OF_SYNC);
    }
    for number in 1..=trees {
        let srp = format!("SRP[00000004 00000000 {CHEN} {}]", flow(number));
        pce.send(2, &format!("PCRpt[ {srp} LSP[{number:05x}018] ERO[] ]"));
    }
    assert_eq!(pce.ask(Request::Status)["trees"], trees);
    pce
}

/// The most bytes that were held at once while the table was listed, and the table's length.
fn cost_of_listing(daemon: &mut Scripted<impl Machine>, table: Table) -> (u64, usize) {
    let (now, service) = (daemon.now, daemon.machine.service());
    let request = Request::Show {
        table,
        filter: Filter::default(),
    };
    let mut length = 0;
    let usage = measure(|| {
        let Answer::Table(query) = service.answer(now, &request) else {
            panic!("{table:?} is not paged");
        };
        let mut listing = Listing::new(query);
        loop {
            let chunk = listing.next_chunk(service, now).unwrap();
            length += chunk.text.len();
            if chunk.is_last {
                break;
            }
        }
    });
    (usage.bytes_max, length)
}

fn cost_of_status_and_metrics(daemon: &mut Scripted<impl Machine>) -> AllocationInfo {
    let (now, service) = (daemon.now, daemon.machine.service());
    measure(|| drop((service.answer(now, &Request::Status), service.samples(now))))
}

fn assert_listing_is_bounded<M: Machine>(daemon_with: fn(u32) -> Scripted<M>, tables: &[Table]) {
    let [mut few, mut many] = [FEW, MANY].map(daemon_with);
    for &table in tables {
        let (few_peak, few_length) = cost_of_listing(&mut few, table);
        let (many_peak, many_length) = cost_of_listing(&mut many, table);
        assert!(many_length > 4 * few_length);
        assert!(
            many_peak < 2 * few_peak,
            "{table:?}: {few_peak} bytes grew to {many_peak}"
        );
    }
}

fn assert_status_is_bounded<M: Machine>(daemon_with: fn(u32) -> Scripted<M>) {
    let [few, many] = [FEW, MANY].map(|trees| cost_of_status_and_metrics(&mut daemon_with(trees)));
    assert_eq!(many.count_total, few.count_total);
    assert!(many.bytes_total < few.bytes_total + u64::from(MANY - FEW));
}

#[test]
fn listing_an_agents_paths_takes_no_more_memory_for_more_of_them() {
    assert_listing_is_bounded(agent_with, &[Table::Paths]);
}

#[test]
fn listing_the_pces_trees_and_joins_takes_no_more_memory_for_more_of_them() {
    assert_listing_is_bounded(pce_with, &[Table::Paths, Table::Groups]);
}

#[test]
fn an_agents_status_and_metrics_allocate_nothing_for_each_tree() {
    assert_status_is_bounded(agent_with);
}

#[test]
fn the_pces_status_and_metrics_allocate_nothing_for_each_tree() {
    assert_status_is_bounded(pce_with);
}
