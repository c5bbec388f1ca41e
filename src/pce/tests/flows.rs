//! Flows that overlap, that are too many, or that an ingress will not take whole.

use super::*;
use crate::config::pce::PceConfig;
use crate::pce::Pce;
use crate::pcep::script::{
    END_OF_SYNC, GLOBAL, NO_RSVP, ONLY_LI, PREFIX, SOURCE_AND_GROUP, bier_info, fi,
};
use crate::simulation::{Machine, Scripted};

const ANY_SOURCE_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

fn add_path(network: &mut Network, groups: &str, egress: &str) -> serde_json::Value {
    let path = ManualPath {
        name: "news".into(),
        flow: Flow::new(
            Rd::GLOBAL,
            "10.1.0.10/32".parse().ok(),
            groups.parse().unwrap(),
        ),
        sub_domain: None,
        ingress: None,
        egress: vec![egress.parse().unwrap()],
        objective: None,
        booking: None,
    };
    network.ask(Node::Pce(0), Request::PathAdd(path))
}

fn join_any_source(network: &mut Network, group: Ipv4Addr, joined: bool) {
    network.routers[1].set_member(network.now, (group, None), joined);
}

/// The routers that a packet from this host of the source's subnet reaches, each with one copy.
fn reached(network: &Network, host: u8, group: Ipv4Addr) -> Vec<usize> {
    let arrivals = network.send(0, Ipv4Addr::new(10, 1, 0, host), group);
    assert!(arrivals.iter().all(|(copies, _)| *copies <= 1));
    (0..5).filter(|&router| arrivals[router].0 == 1).collect()
}

#[test]
fn an_any_source_join_takes_no_packet_from_a_path_for_one_source_and_many_groups() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &[""]);
        assert_eq!(add_path(&mut network, "239.1.0.0/16", "192.0.2.5"), "added");
        network.run(0.1, |_| ());
        let served = |network: &Network| {
            assert!(
                reached(network, 10, ANY_SOURCE_GROUP).contains(&4),
                "{offer}"
            )
        };
        join_any_source(&mut network, ANY_SOURCE_GROUP, true);
        network.run(1.0, served);
        assert_eq!(reached(&network, 10, ANY_SOURCE_GROUP), [1, 4]);
        assert_eq!(reached(&network, 11, ANY_SOURCE_GROUP), [1]);
        join_any_source(&mut network, ANY_SOURCE_GROUP, false);
        network.run(1.0, served);
        assert_eq!(network.routers[0].flows().len(), 2);
    }
}

#[test]
fn such_a_path_gets_a_group_that_was_joined_before_it_and_keeps_it_through_a_restart() {
    let mut network = ring("", &[0], "", &[""]);
    join_any_source(&mut network, ANY_SOURCE_GROUP, true);
    network.run(0.1, |_| ());
    add_path(&mut network, "239.1.0.0/16", "192.0.2.5");
    network.run(0.1, |_| ());
    network.stop_pce(0);
    network.start_pce(0);
    network.run(200.0, |network| {
        assert_eq!(reached(network, 10, ANY_SOURCE_GROUP), [1, 4])
    });
    network.ask(
        Node::Pce(0),
        Request::PathDel {
            name: "news".into(),
        },
    );
    network.run(0.1, |network| {
        assert!(reached(network, 10, ANY_SOURCE_GROUP).contains(&1))
    });
    assert_eq!(network.routers[0].flows().len(), 2);
}

#[test]
fn at_the_limit_on_flows_an_any_source_join_is_shown_and_waits_for_room() {
    let mut network = ring("", &[0], "", &[""]);
    network.pce(0).known.demand.channels.set_limit(2);
    join_any_source(&mut network, ANY_SOURCE_GROUP, true);
    hold(&mut network, 1.0, &SHORT);
    assert!(reached(&network, 10, ANY_SOURCE_GROUP).is_empty());
    assert!(
        problems(&mut network)
            .contains("(*,239.1.1.1) lacks some of its sources, for the limit is 2 flows")
    );
    set_member(&mut network, 2, false);
    assert_eq!(reached(&network, 10, ANY_SOURCE_GROUP), [1]);
    assert_eq!(problems(&mut network), "[]");
}

#[test]
fn a_refused_fi_is_shown_and_sent_again_although_the_next_set_was_taken() {
    let config = "sub-domain = [{ id = 0, mode = 'bier' }]
                  [pce]\nlisten = ['198.51.100.200:4189']\nallow = ['198.51.100.0/28']";
    let (config, domain) = PceConfig::parse(config).unwrap();
    let mut bench = Scripted::new(|now| Pce::new(now, config.into(), domain));
    bench.wait(121.0);
    let report = |srp: u8, flags: &str, objects: &str| {
        format!("PCRpt[ SRP[00*7 {srp:02x}] LSP[00001{flags} {NO_RSVP}] ERO[] {objects} ]")
    };
    let join = |id: u16| {
        report(
            0,
            "018",
            &format!("MRI[0003 0000 {SOURCE_AND_GROUP} T65522[00 {id:04x} 30]]"),
        )
    };
    let registration = report(
        0,
        "01b",
        &format!("MSR[00000006 00*4 {PREFIX} {} {GLOBAL}]", bier_info(1)),
    );
    for (router, reports) in [(2, join(2)), (3, join(259)), (1, registration)] {
        bench.dial(router);
        bench.open(router, ONLY_LI);
        bench.send(router, &format!("{reports} {END_OF_SYNC}"));
    }
    // The answer to the registration, and then the two sets.
    assert_eq!(bench.take(1).len(), 3);
    bench.send(1, "PCErr[ SRP[00*7 02] ERROR[0000 18 01] ]");
    bench.send(1, &report(3, "019", ""));
    assert!(bench.problems().contains("refused it: error 24/1"));
    bench.wait(2.0);
    let update =
        |srp: u8, fi: String| format!("PCUpd[ SRP[00*7 {srp:02x}] LSP[00001009] ERO[] {fi} ]");
    bench.expect(1, &(update(4, fi(0, &[2])) + &update(5, fi(1, &[3]))));
    bench.send(1, &(report(4, "019", "") + &report(5, "019", "")));
    assert_eq!(bench.problems(), "[]");
    assert!(
        !bench
            .machine
            .known
            .installs
            .awaits_answer([198, 51, 100, 1].into())
    );
}

#[test]
fn a_path_that_a_restart_would_lose_for_its_address_families_is_refused() {
    let mut network = Network::new(ring_layout("", &[0], "", &[""]));
    network.edit(4, "[bgp]", "[bgp]\nrouter-id = '192.0.2.5'");
    network.edit(4, "bfr-prefix = '192.0.2.5'", "bfr-prefix = '2001:db8::5'");
    network.run(5.0, |_| ());
    assert_eq!(
        add_path(&mut network, "232.9.9.9/32", "2001:db8::5"),
        "the BFR-prefixes 192.0.2.1 and 2001:db8::5 are of different families, which one path cannot hold"
    );
}

#[test]
fn a_path_for_many_groups_and_any_source_outlasts_a_restart_and_a_takeover() {
    let group = Ipv4Addr::new(239, 7, 7, 7);
    let path = ManualPath {
        name: "news".into(),
        flow: Flow::new(Rd::GLOBAL, None, "239.7.0.0/16".parse().unwrap()),
        sub_domain: None,
        ingress: None,
        egress: vec![[192, 0, 2, 5].into()],
        objective: None,
        booking: None,
    };
    for offer in &OFFERS[..2] {
        for heir in [0, 1] {
            let mut network = ring(offer, &[0], "", &["", "standby = true"][..=heir]);
            network.ask(Node::Pce(0), Request::PathAdd(path.clone()));
            network.run(0.1, |_| ());
            network.stop_pce(0);
            network.start_pce(heir);
            network.run(300.0, |network| {
                assert_eq!(reached(network, 10, group), [4])
            });
            assert!(!problems_at(&mut network, Node::Router(0)).contains("news"));
            let name = path.name.clone();
            assert_eq!(
                network.ask(Node::Pce(heir), Request::PathDel { name }),
                "deleted"
            );
            network.run(0.1, |_| ());
            assert!(reached(&network, 10, group).is_empty());
            let paths = network.routers[0].show(network.now, Table::Paths);
            assert_eq!(paths.as_array().unwrap().len(), 1, "{paths}");
        }
    }
}

#[test]
fn a_path_that_is_deleted_while_its_ingress_is_away_stays_deleted() {
    let mut network = ring("", &[0], "", &[""]);
    add_path(&mut network, "239.1.0.0/16", "192.0.2.5");
    network.run(0.1, |_| ());
    network.stop_agent(0, true);
    network.run(1.0, |_| ());
    let name = "news".into();
    network.ask(Node::Pce(0), Request::PathDel { name });
    network.restart_router(0, true, true);
    network.run(5.0, |_| ());
    assert!(reached(&network, 10, ANY_SOURCE_GROUP).is_empty());
}

#[test]
fn a_host_that_turns_to_any_source_keeps_its_ingress() {
    let group = Ipv4Addr::new(239, 1, 1, 1);
    let mut network = Network::new(ring_layout("", &[0, 4], "", &[""]));
    network.run(130.0, |_| ());
    network.routers[1].set_member(network.now, (group, None), true);
    // While router 4 is cut off, only it can serve its own host.
    for up in [false, true] {
        network.set_link(3, up);
        network.set_link(4, up);
        network.run(1.0, |_| ());
        network.routers[4].set_member(network.now, (group, Some(SOURCE)), true);
        network.run(1.0, |_| ());
    }
    network.routers[4].set_member(network.now, (group, None), true);
    network.run(10.0, |network| {
        assert_eq!(network.send(4, SOURCE, group)[4], (1, 1));
    });
}

#[test]
fn a_flow_that_a_lost_state_file_has_left_does_not_keep_a_wider_ones_members_dark() {
    let group = Ipv4Addr::new(239, 1, 1, 1);
    let mut network = Network::new(ring_layout("", &[0], "", &[""]));
    network.routers[1].set_member(network.now, (group, Some(SOURCE)), true);
    network.run(130.0, |_| ());
    network.stop_agent(0, true);
    network.routers[1].set_member(network.now, (group, Some(SOURCE)), false);
    network.run(5.0, |_| ());
    network.restart_router(0, false, true);
    network.routers[2].set_member(network.now, (group, None), true);
    network.run(3.0, |_| ());
    assert_eq!(network.send(0, SOURCE, group)[1..3], [(0, 0), (1, 1)]);
}
