//! Two routers, or a router and a switch, that both query.

use super::*;
use crate::support::wait_for;

#[test]
fn of_two_egresses_only_the_querier_forwards_and_the_survivor_takes_over_with_no_group_lost() {
    let lab = lab_with(
        "routers = ['b', 'c']\nconfig = { forward = 'if-querier', query-interval = 2 }",
        &[],
    );
    let [b, c] = lab.nodes(["b", "c"]);
    let forwarding = |router: &Node| rows(&router.ctl("show interfaces")[0]["forwarding"]).len();
    wait_for(
        "one querier for each family",
        || (forwarding(&b), forwarding(&c)),
        |(b, c)| b + c == 2,
    );
    assert_eq!(c.ctl("show interfaces")[0]["igmp-querier"], "10.2.0.1");
    let mut channels = FLOWS.map(|flow| lab.channel(flow));
    channels
        .iter_mut()
        .for_each(|(sender, receiver)| receiver.expect(sender.send(200)));
    let joins = || {
        c.wait_ctl("show groups", |table| {
            rows(table).len() == 2 && rows(table).iter().all(|row| row["told"] == true)
        })
    };
    joins();
    let reports = c.ctl("show pce")[0]["messages-out"].as_u64().unwrap();
    b.sh("ip link set lan1 down");
    for (sender, receiver) in &mut channels {
        sender.reach(&[receiver]);
        receiver.expect(sender.send(200));
    }
    assert_eq!(
        c.ctl("show interfaces")[0]["igmp-querier"],
        "10.2.0.2 (self)"
    );
    assert!(
        c.ctl("show pce")[0]["messages-out"].as_u64().unwrap() <= reports + 1,
        "a join was reported again"
    );
}

#[test]
fn a_switch_that_queries_from_address_zero_does_not_win_the_election() {
    let lab = lab_with(
        "switch = 'snooping'\nconfig.query-interval = 2",
        &["lab.stopped = ['c']"],
    );
    let c = lab.node("c");
    let mut lan = c.capture("lan1");
    lab.node("switch").sh("ip link set lan1 type bridge mcast_querier 1 mcast_query_interval 100 mcast_startup_query_interval 100");
    c.start();
    let query_from = |source: [u8; 4]| {
        move |frame: &crate::support::Frame| {
            frame.ethertype() == 0x0800 && frame.bytes[26..30] == source && frame.bytes[23] == 2
        }
    };
    lan.wait_frames(1, query_from([0; 4]));
    lan.wait_frames(4, query_from([10, 2, 0, 1]));
    assert_eq!(
        c.ctl("show interfaces")[0]["igmp-querier"],
        "10.2.0.1 (self)"
    );
}
