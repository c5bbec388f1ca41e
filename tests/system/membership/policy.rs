//! What the config adds to, and takes from, what hosts ask for.

use super::*;
use crate::support::{Frame, wait_for};

#[test]
fn ssm_map_gives_old_hosts_their_source_on_a_plain_lan_and_on_a_bridge() {
    let map = "config.ssm-map = [{ group = '232.1.0.0/16', source = '10.1.0.10' }, { group = 'ff3e::/32', source = '2001:db8:1::10' }]";
    for mode in ["", "switch = 'router'\nreceivers = 'bridge'"] {
        let lab = lab_with(&format!("{mode}\n{map}"), &[]);
        let [src, src2, rx] = lab.nodes(["src", "src2", "rx"]);
        force_versions(&rx, 2, 1);
        let _unmapped = rx.join("232.9.9.9");
        let receivers = FLOWS.map(|(_, group)| rx.join(group));
        expect_joins(
            &lab,
            &["10.1.0.10,232.1.1.1", "2001:db8:1::10,ff3e::8000:1"],
        );
        for ((_, group), receiver) in FLOWS.into_iter().zip(&receivers) {
            let mut sender = src.sender(group);
            sender.reach(&[receiver]);
            src2.sender(group).send(10);
            receiver.expect(sender.send(100));
        }
    }
}

#[test]
fn static_joins_need_no_host_and_several_interfaces_share_one_report() {
    let second =
        "lan = [{ name = 'lan2', routers = ['c'], hosts = ['other'], receivers = 'querier' }]";
    let lab = lab_with(
        "config.static-joins = [{ source = '10.1.0.10', group = '232.1.1.0/31' }]",
        &[second],
    );
    let (source, group) = FLOWS[0];
    let (receiver, mut lan) = (
        lab.node("other").join_source(source, group),
        lab.node("rx").capture("eth0"),
    );
    let mut sender = lab.node("src").sender(group);
    sender.reach(&[&receiver]);
    receiver.expect(sender.send(100));
    assert_eq!(lan.datagrams(), 100);
    expect_joins(&lab, &["10.1.0.10,232.1.1.0", "10.1.0.10,232.1.1.1"]);
    assert_eq!(
        lab.node("pce").ctl("show groups")[1]["routers"],
        serde_json::json!(["c"])
    );
}

#[test]
fn forbidden_malformed_and_surplus_reports_are_counted_and_members_keep_their_traffic() {
    let lab = lab_with(
        "config = { allow-groups = ['232.0.0.0/8'], max-groups = 2 }",
        &[],
    );
    let [c, rx, rx2] = lab.nodes(["c", "rx", "rx2"]);
    let mut lan = rx.capture("eth0");
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let report = lan
        .wait_frames(1, |frame| {
            frame.outgoing && frame.ethertype() == 0x0800 && frame.bytes[23] == 2
        })
        .remove(0)
        .bytes;
    lan.inject(&[&report[..report.len() - 1], &[0]].concat());
    let _second = rx2.join_source("10.1.0.10", "232.1.1.2");
    let kept = ["10.1.0.10,232.1.1.1", "10.1.0.10,232.1.1.2"];
    expect_joins(&lab, &kept);
    let _refused = Vec::from_iter(
        (3..9)
            .map(|n| rx2.join_source("10.1.0.10", &format!("232.1.1.{n}")))
            .chain([rx2.join("239.1.1.1")]),
    );
    c.wait_ctl("show interfaces", |table| {
        ["bad-checksum", "not-allowed", "group-limit"]
            .iter()
            .all(|cause| table[0]["ignored"][cause].is_u64())
    });
    c.wait_problem("raise max-groups");
    receiver.expect(sender.send(100));
    expect_joins(&lab, &kept);
    assert_eq!(
        c.log().matches("raise max-groups").count(),
        1,
        "{}",
        c.log()
    );
}

#[test]
fn upstream_join_draws_an_ipv6_flow_through_a_snooping_switch() {
    let snooping = "lan = [{ name = 'lan0', switch = 'snooping', config.upstream-join = true }]";
    let lab = lab_with("", &[snooping]);
    let ([switch, a], (source, group)) = (lab.nodes(["switch", "a"]), FLOWS[1]);
    let mut lan = a.capture("lan0");
    let (mut sender, receiver) = lab.channel(FLOWS[1]);
    // RFC 3810 section 5.2.4: ALLOW, with one source.
    let octets = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let record = [&[5, 0, 0, 1][..], &octets(group), &octets(source)].concat();
    let report = &lan.wait_frames(1, |frame| frame.outgoing && frame.bytes.ends_with(&record))[0];
    assert_eq!(report.bytes[21..24], [1, 0xfe, 0x80]);
    assert_eq!(report.bytes[38..54], octets("ff02::16"));
    switch.sh(&format!(
        "bridge mdb show dev lan0 | grep 'to-a.* grp {group} src {source}'"
    ));
    receiver.expect(sender.send(100));
}

#[test]
fn upstream_join_draws_16384_flows_through_a_snooping_switch_and_a_stop_sends_no_leave() {
    let snooping = "lan = [{ name = 'lan0', switch = 'snooping', config.upstream-join = true }]";
    let lab = lab_with(
        "config.static-joins = [{ source = '10.1.0.10', group = '232.1.0.0/18' }]",
        &[snooping, "lab.stopped = ['c']"],
    );
    let [switch, a, c] = lab.nodes(["switch", "a", "c"]);
    switch.sh("ip link set lan0 type bridge mcast_hash_max 65536");
    c.start();
    let joined = || {
        switch
            .sh("bridge mdb show dev lan0 | grep -c 'to-a.* src 10.1.0.10' || true")
            .trim()
            .to_owned()
    };
    wait_for("every join", joined, |count| count == "16384");
    let (mut sender, receiver) = lab.channel((FLOWS[0].0, "232.1.63.255"));
    let mut lan = a.capture("lan0");
    a.stop();
    receiver.expect(sender.send(100));
    // Record types 3 and 6 would leave.
    let is_leave = |frame: &Frame| {
        frame.outgoing && frame.ethertype() == 0x0800 && matches!(frame.bytes[46], 3 | 6)
    };
    assert!(!lan.frames().iter().any(is_leave) && joined() == "16384");
}

#[test]
fn while_one_lan_is_flooded_past_its_limit_another_and_the_pce_are_served() {
    let second =
        "lan = [{ name = 'lan2', routers = ['c'], hosts = ['other'], receivers = 'querier' }]";
    let timers = "lab.config.pce = { keepalive = 1, dead-timer = 4 }";
    let lab = lab_with("config.max-groups = 1", &[second, timers]);
    let (c, flooder) = (lab.node("c"), lab.node("rx2").sender_on("eth0"));
    let (sender, member) = lab.channel(FLOWS[0]);
    let mut report = vec![0x22, 0, 0, 0, 0, 0, 0, 180];
    report.extend((0..180).flat_map(|n| [2, 0, 0, 0, 239, 9, 9, n]));
    let flood = igmp_frame([10, 2, 0, 77], [224, 0, 0, 22], &report);
    let stream = sender.stream(500);
    std::thread::scope(|scope| {
        let others = scope.spawn(|| {
            c.wait_problem("raise max-groups");
            let (source, group) = FLOWS[1];
            let newcomer = lab.node("other").join_source(source, group);
            lab.node("src").sender(group).reach(&[&newcomer]);
            // Longer than the dead timer.
            member.wait_more(2500);
        });
        while !others.is_finished() {
            flooder.inject(&flood);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    });
    member.expect(stream.stop());
    assert_eq!(c.ctl("show pce")[0]["sessions"], 1);
}
