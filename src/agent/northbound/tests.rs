//! What an egress says of its PCEs.

use std::net::Ipv4Addr;

use crate::api::{Request, Stage, Step};
use crate::bier::Rd;
use crate::model::tables::{DeliveryKey, FlowCounters};
use crate::pcep::script::ONLY_LI;
use crate::simulation::{Router, Scripted};

const SOURCE: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 10);
const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);

/// A host has joined, and the flow arrives.
fn egress(pces: &str) -> Scripted<Router> {
    let config = format!(
        "pce = {pces}
        router.bfr-prefix = '192.0.2.1'
        sub-domain = [{{ id = 0, bift-id = 1000, bfr-id = 1, adjacencies = [{{ bit = 1, type = 'decap' }}] }}]
        interface = [{{ name = 'lan', receivers = 'querier' }}]"
    );
    let mut bench = Scripted::new(|now| Router::new(now, &config, &["lan"]));
    bench.with(|router, now| router.set_member(now, (GROUP, Some(SOURCE)), true));
    bench
}

/// One more packet is delivered, and then `why` is asked.
fn why(bench: &mut Scripted<Router>) -> Vec<(Stage, bool)> {
    let (source, group) = (SOURCE.into(), GROUP.into());
    let key = DeliveryKey {
        label: 0,
        group,
        source: Some(source),
    };
    let mut tables = bench.machine.tables.borrow_mut();
    let counters: &mut FlowCounters = tables.delivered.entry(key).or_default();
    counters.traffic.packets += 1;
    drop(tables);
    let steps = bench.ask(Request::Why {
        follow: false,
        source,
        group,
        rd: Rd::GLOBAL,
    });
    let steps: Vec<Step> = serde_json::from_value(steps).unwrap();
    steps.iter().map(|step| (step.step, step.ok)).collect()
}

const TOLD: [(Stage, bool); 3] = [
    (Stage::Membership, true),
    (Stage::Report, true),
    (Stage::Packets, true),
];
const NOT_TOLD: [(Stage, bool); 3] = [
    (Stage::Membership, true),
    (Stage::Packets, true),
    (Stage::Report, false),
];

#[test]
fn a_join_that_no_pce_knows_of_is_a_fault_even_while_its_packets_arrive() {
    let mut bench = egress("[{ address = '198.51.100.1' }]");
    assert_eq!(why(&mut bench), NOT_TOLD);
    assert!(bench.problems().contains("198.51.100.1"));

    bench.open(1, ONLY_LI);
    assert_eq!((why(&mut bench), &*bench.problems()), (TOLD.into(), "[]"));

    bench.hang_up(1);
    assert_eq!(why(&mut bench), NOT_TOLD);
    assert!(bench.problems().contains("198.51.100.1"));
}

#[test]
fn a_pce_that_knows_nothing_of_bier_has_not_been_told() {
    let mut bench = egress("[{ address = '198.51.100.1' }]");
    bench.open(1, "T16[00000005]");
    assert_eq!(why(&mut bench), NOT_TOLD);
    assert!(bench.problems().contains("198.51.100.1"));
}

#[test]
fn status_names_the_pce_that_is_not_reached_and_no_other() {
    let mut bench = egress("[{ address = '198.51.100.1' }, { address = '198.51.100.2' }]");
    bench.open(2, ONLY_LI);
    bench.wait(2.0);
    assert_eq!(why(&mut bench), TOLD);
    let problems = bench.problems();
    assert!(
        problems.contains("198.51.100.1") && !problems.contains("198.51.100.2"),
        "{problems}"
    );
}
