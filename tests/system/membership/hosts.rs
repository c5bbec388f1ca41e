//! Hosts of every version, and their source filters, in each mode.

use super::*;
use crate::support::{Capture, Frame, Receiver, Sender, wait_until};

fn in_mode(mode: &str) -> Lab {
    let lab = lab_with(
        &format!("switch = 'router'\nreceivers = '{mode}'\nconfig.query-interval = 3"),
        &[],
    );
    lab.node("c").sh("ip link set lan1 type bridge mcast_query_interval 300 mcast_startup_query_interval 100 mcast_membership_interval 900");
    if mode != "querier" {
        lab.node("c")
            .sh("ip link set lan1 type bridge mcast_router 2");
    }
    lab
}

/// Waits until the port gets none of what the receiver does. A bridge floods for a while after it
/// first hears a querier, and takes a moment over a change of filter.
#[track_caller]
pub fn wait_for_silence(port: &mut Capture, sender: &mut Sender, receiver: &Receiver) {
    sender.reach(&[receiver]);
    wait_until("the port to go quiet", || {
        port.take();
        receiver.expect(sender.send(5));
        port.datagrams() == 0
    });
}

fn every_version(mode: &str) {
    let lab = in_mode(mode);
    let [src, c, rx] = lab.nodes(["src", "c", "rx"]);
    let mut other_port = c.capture("to-rx2");
    for (number, (version, igmp, mld)) in (1..).zip([
        ("IGMPv3", 3, 0),
        ("MLDv2", 0, 2),
        ("IGMPv2", 2, 0),
        ("MLDv1", 0, 1),
        ("IGMPv1", 1, 0),
    ]) {
        let group = if igmp > 0 {
            format!("239.1.1.{number}")
        } else {
            format!("ff05::1:{number}")
        };
        force_versions(&rx, igmp, mld);
        let (receiver, mut sender) = (rx.join(&group), src.sender(&group));
        expect_joins(&lab, &[&format!("*,{group}")]);
        wait_for_silence(&mut other_port, &mut sender, &receiver);
        let row = &c.ctl("show groups")[0];
        let reporter = match igmp {
            0 => rx.link_local("eth0").to_string(),
            _ => "10.2.0.10".into(),
        };
        assert!(row["told"] == true && row["version"] == version, "{row}");
        assert_eq!(row["last-reporter"], reporter);
        assert!(row["expires"].is_u64(), "{row}");
        drop(receiver);
        expect_joins(&lab, &[]);
    }
}

#[test]
fn a_querier_serves_every_version() {
    every_version("querier");
}

#[test]
fn a_listener_serves_every_version() {
    every_version("listen");
}

#[test]
fn a_bridges_table_serves_every_version() {
    every_version("bridge");
}

fn filters(mode: &str) {
    let lab = in_mode(mode);
    let [src, src2, a, c, rx, rx2] = lab.nodes(["src", "src2", "a", "c", "rx", "rx2"]);
    for (source, group) in OPEN_FLOWS {
        let (mut first, mut second) = (src.sender(group), src2.sender(group));
        let mut places = [
            a.capture("to-b"),
            c.capture("lan1"),
            c.capture("to-rx"),
            c.capture("to-rx2"),
        ];
        let passes = |places: &mut [Capture; 4]| {
            places.each_mut().map(|place| {
                place
                    .take()
                    .iter()
                    .filter(|frame| frame.number(200).is_some())
                    .count()
            })
        };

        let all_but_first = rx.join_except(source, group);
        expect_joins(&lab, &[&format!("*,{group}")]);
        c.wait_ctl("show groups", |table| {
            table[0]["mode"] == "exclude" && table[0]["sources"][0] == source
        });
        wait_for_silence(&mut places[3], &mut second, &all_but_first);
        passes(&mut places);
        first.send(10);
        src.sender(&group.replace('1', "2")).send(10);
        all_but_first.expect(second.send(20));
        assert_eq!(
            passes(&mut places),
            [30, 20, 20, 0],
            "{group}: the excluded source stops at the egress"
        );

        let only_first = rx2.join_source(source, group);
        wait_for_silence(&mut places[2], &mut first, &only_first);
        passes(&mut places);
        only_first.expect(first.send(10));
        all_but_first.expect(second.send(20));
        assert_eq!(
            passes(&mut places),
            [30, 30, 20, 10],
            "{group}: each port gets its own source"
        );

        drop(all_but_first);
        expect_joins(&lab, &[&format!("{source},{group}")]);
        a.wait_ctl("show paths", |table| rows(table).len() == 1);
        passes(&mut places);
        second.send(20);
        only_first.expect(first.send(10));
        assert_eq!(
            passes(&mut places),
            [10, 10, 0, 10],
            "{group}: the other source stops at the ingress"
        );
        drop(only_first);
        expect_joins(&lab, &[]);
    }
}

#[test]
fn a_querier_lets_no_unwanted_packet_out() {
    filters("querier");
}

#[test]
fn a_listener_lets_no_unwanted_packet_out() {
    filters("listen");
}

#[test]
fn a_bridges_table_lets_no_unwanted_packet_out() {
    filters("bridge");
}

#[test]
fn when_one_of_two_hosts_leaves_the_other_loses_nothing_and_the_pce_hears_no_leave() {
    for (fast_leave, igmp, mld) in [(false, 3, 2), (true, 3, 2), (true, 2, 1)] {
        let lab = lab_with(&format!("config.fast-leave = {fast_leave}"), &[]);
        let [src, c, rx, rx2] = lab.nodes(["src", "c", "rx", "rx2"]);
        [&rx, &rx2]
            .into_iter()
            .for_each(|host| force_versions(host, igmp, mld));
        let mut lan = rx.capture("eth0");
        let channels = OPEN_FLOWS.map(|(_, group)| {
            let (stays, leaves, sender) = (rx.join(group), rx2.join(group), src.sender(group));
            sender.reach(&[&stays, &leaves]);
            (stays, sender.stream(500), leaves)
        });
        let mut session = c.capture("mgmt");
        let staying = channels.map(|(stays, stream, _leaves)| (stays, stream));
        // Longer than the last-member queries take.
        staying[0].0.wait_more(1500);
        assert!(!session.frames().iter().any(Frame::has_lsp_report));
        staying
            .into_iter()
            .for_each(|(stays, stream)| stays.expect(stream.stop()));
        session.wait_frames(1, Frame::has_lsp_report);
        let is_specific = |frame: &Frame| {
            frame.ethertype() == 0x86dd
                && frame.bytes.get(62) == Some(&130)
                && frame.bytes[70] == 0xff
        };
        if !fast_leave {
            assert_eq!(
                lan.wait_frames(1, is_specific)[0].bytes[22..24],
                [0xfe, 0x80]
            );
        }
    }
}

#[test]
fn a_listener_sends_nothing_and_warns_when_nobody_queries() {
    let lab = lab_with("receivers = 'listen'\nconfig.query-interval = 2", &[]);
    let c = lab.node("c");
    let mut lan = c.capture("lan1");
    let _receiver = lab.node("rx").join("239.1.1.1");
    c.wait_problem("querier is heard, so groups will age out");
    assert!(
        !lan.frames()
            .iter()
            .any(|frame| frame.outgoing && frame.ethertype() == 0x0800)
    );
}

#[test]
fn a_thousand_channel_changes_a_second_cost_no_keepalive_and_no_steady_packet() {
    let lab = lab_with(
        "config.fast-leave = true",
        &["lab.config.pce = { keepalive = 1, dead-timer = 4 }"],
    );
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let stream = sender.stream(500);
    crate::operations::zap_while(&lab.node("rx"), || receiver.wait_more(3000));
    expect_joins(&lab, &["10.1.0.10,232.1.1.1"]);
    receiver.expect(stream.stop());
    assert!(
        lab.nodes(["a", "c"])
            .iter()
            .all(|router| router.ctl("show pce")[0]["sessions"] == 1)
    );
}
