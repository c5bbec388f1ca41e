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
    let mut session = c.capture("mgmt");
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
        !session.frames().iter().any(|frame| frame.has_lsp_report()),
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

#[test]
fn an_older_querier_is_logged_once() {
    let lab = lab_with("", &[]);
    let (c, lan) = (lab.node("c"), lab.node("rx2").sender_on("eth0"));
    for host in [77, 77, 78] {
        lan.inject(&igmpv2_query([10, 2, 0, host]));
    }
    c.wait_problem("10.2.0.78 sends IGMPv2 queries");
    c.wait_log("a querier uses another version");
    assert_eq!(c.log().matches("uses another version").count(), 1);
}

#[test]
fn a_querier_set_to_an_older_version_sends_its_queries_and_hosts_follow() {
    // RFC 2236 section 2: type, tenths of a second, checksum and group.
    for (igmp, query) in [
        (1, [0x11, 0, 0xee, 0xff, 0, 0, 0, 0]),
        (2, [0x11, 10, 0xee, 0xf5, 0, 0, 0, 0]),
    ] {
        let keys =
            format!("config = {{ igmp-version = {igmp}, mld-version = 1, query-interval = 2 }}");
        let lab = lab_with(&keys, &[]);
        let [src, c, rx] = lab.nodes(["src", "c", "rx"]);
        let mut lan = rx.capture("eth0");
        lan.wait_frames(1, |frame| frame.bytes.get(38..) == Some(&query));
        // RFC 2710 section 3: 24 bytes, with 1,000 ms to respond.
        lan.wait_frames(1, |frame| {
            matches!(frame.bytes.get(62..), Some([130, 0, _, _, 0x03, 0xe8, rest @ ..]) if rest == [0; 18])
        });
        let _receivers = OPEN_FLOWS.map(|(_, group)| {
            let receiver = rx.join(group);
            src.sender(group).reach(&[&receiver]);
            receiver
        });
        let table = c.ctl("show groups");
        let versions = Vec::from_iter(rows(&table).iter().map(|row| &row["version"]));
        assert_eq!(versions, [&*format!("IGMPv{igmp}"), "MLDv1"]);
    }
}

#[test]
fn an_upstream_join_heard_by_another_router_does_not_keep_its_own_flow_alive() {
    let shared = "lan = [{ name = 'lan0', routers = ['a', 'b'], receivers = 'querier', config.upstream-join = true }]";
    let lab = lab_with("", &[shared]);
    let [src, a, b, rx] = lab.nodes(["src", "a", "b", "rx"]);
    let mut lan = b.capture("lan0");
    // A report's type, and its one record from Reserved on: TO_EX with no sources.
    for ((_, group), at, kind) in [(OPEN_FLOWS[0], 38, 0x22), (OPEN_FLOWS[1], 62, 143)] {
        let receiver = rx.join(group);
        src.sender(group).reach(&[&receiver]);
        lan.wait_frames(2, |frame| {
            matches!(frame.bytes.get(at..), Some([found, 0, _, _, 0, 0xb1, 0, 1, 4, 0, 0, 0, ..]) if *found == kind)
        });
        drop(receiver);
        expect_joins(&lab, &[]);
        a.wait_ctl("show interfaces", |table| table[0]["upstream-joins"] == 0);
    }
}
