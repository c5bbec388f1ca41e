//! Frames and sources that do not belong, loops, and two ingresses for one flow.

use super::*;
use crate::support::{Node, wait_for};

/// A BIER frame for router `b`'s link to `a`, with bits 12 and 3 and a numbered datagram.
fn good_frame(lab: &Lab) -> Vec<u8> {
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let mut link = lab.node("b").capture("to-a");
    receiver.expect(sender.send(1));
    link.wait_frames(1, |frame| frame.number(200).is_some())
        .remove(0)
        .bytes
}

#[test]
fn each_kind_of_bad_frame_is_counted_and_goes_no_further() {
    with_each_forwarder(&[LINE, &paths("[10, 12, 3]")], |lab, _| {
        let good = good_frame(lab);
        let [a, b, c, rx] = lab.nodes(["a", "b", "c", "rx"]);
        let (link, mut onward) = (a.sender_on("to-b"), c.capture("to-b"));
        let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
        for (cause, frame) in [
            ("malformed", good[..40].to_vec()),
            ("unknown-bift-id", changed(14, 0x77)),
            ("bier-ttl-expired", changed(17, 1)),
            ("wrong-version", changed(18, 1)),
            ("wrong-bsl", changed(19, 0x10)),
            ("no-adjacency", changed(56, 0)),
        ] {
            link.inject(&frame);
            b.wait_drops(cause, 1);
        }
        rx.capture("eth0")
            .inject(&[&[0xff; 6], &good[6..]].concat());
        c.wait_drops("not-core", 1);
        link.inject(&good);
        assert_eq!(onward.wait_frames(1, |frame| frame.is_bier()).len(), 1);
    });
}

#[test]
fn only_configured_sources_with_ttl_to_spare_enter_the_domain() {
    with_each_forwarder(&[LINE, &paths("[10, 12, 3]")], |lab, _| {
        let [src, a, b] = lab.nodes(["src", "a", "b"]);
        let (mut sender, _receiver) = lab.channel(FLOWS[0]);
        let mut link = b.capture("to-a");
        sender.socket.set_multicast_ttl_v4(1).unwrap();
        sender.send(10);
        a.wait_drops("ttl-expired", 10);
        assert_eq!(a.ctl("show paths --group 232.1.1.1")[0]["ttl-expired"], 10);
        src.sh("ip -4 addr flush dev eth0; ip addr add 10.77.0.10/24 dev eth0");
        src.sender(FLOWS[0].1).send(10);
        a.wait_drops("source-not-allowed", 10);
        assert_eq!(link.datagrams(), 0);
    });
}

#[test]
fn a_routed_copy_is_taken_only_from_an_admitted_address() {
    let one_way = "router = [{ name = 'a', config.sub-domain = [{ id = 0, adjacencies = [
        { bit = 20, type = 'routed', remote-prefix = '192.0.2.3', remote-bfr-id = 3, bift-id = 1000 },
    ] }] }]";
    with_each_forwarder(&[LINE, one_way, &paths("[20, 3]")], |lab, _| {
        let c = lab.node("c");
        c.reconfigure("sub-domain = [{ id = 0, routed-from = ['192.0.2.99'] }]");
        let (source, group) = FLOWS[0];
        let receiver = lab.node("rx").join_source(source, group);
        c.wait_ctl("show groups", |groups| groups[0]["group"] == group);
        lab.node("src").sender(group).send(10);
        c.wait_drops("not-admitted", 10);
        receiver.expect_nothing();
        c.reconfigure("sub-domain = [{ id = 0, routed-from = ['192.0.2.1'] }]");
        both_flows_arrive(lab);
    });
}

#[test]
fn a_loop_of_bits_dies_out() {
    let hop = |to, next_hop| {
        format!(
            "config.sub-domain = [{{ id = 0, adjacencies = [{{ bit = 50, type = 'connected', interface = '{to}', next-hop = '{next_hop}', dnc = true }}] }}]"
        )
    };
    let circle = format!(
        "router = [{{ name = 'a', {} }}, {{ name = 'b', {} }}]",
        hop("to-b", "10.0.1.2"),
        hop("to-a", "10.0.1.1")
    );
    with_each_forwarder(&[LINE, &circle, &paths("[50]")], |lab, _| {
        let mut link = lab.node("b").capture("to-a");
        lab.node("src").sender(FLOWS[0].1).send(1);
        lab.node("a").wait_drops("bier-ttl-expired", 1);
        assert_eq!(link.datagrams(), 64);
    });
}

#[test]
fn on_a_lan_with_sources_receivers_and_two_routers_nothing_loops() {
    let shared = "lan = [{ name = 'lan0', routers = ['a', 'b'], hosts = ['src', 'local'], receivers = 'querier' }]";
    let everywhere = "router = [
        { name = 'a', config.path = [{ name = 'all', group = '239.1.1.1', bits = [1, 10, 2] }] },
        { name = 'b', config.path = [{ name = 'all', group = '239.1.1.1', bits = [2, 9, 1] }] },
    ]";
    with_each_forwarder(&[LINE, shared, everywhere], |lab, _| {
        let local = lab.node("local").join("239.1.1.1");
        let routers = lab.nodes(["a", "b"]);
        routers.iter().for_each(|router| {
            drop(router.wait_ctl("show groups", |groups| groups[0]["group"] == "239.1.1.1"))
        });
        local.expect(lab.node("src").sender("239.1.1.1").send(100));
        assert!(
            routers
                .iter()
                .all(|router| router.drops("source-on-link") > 0)
        );
    });
}

#[test]
fn an_egress_takes_one_ingress_at_a_time_for_each_source() {
    let twins = "
        lab.config.router.ingress-hold = 1
        lan = [{ name = 'lan0', routers = ['a', 'b'] }, { name = 'lan2', routers = ['b'], hosts = ['src2'], sources = true }]
        router = [
          { name = 'a', config.path = [{ name = 'all', group = '239.1.1.1', bits = [10, 12, 3] }] },
          { name = 'b', config.path = [{ name = 'all', group = '239.1.1.1', bits = [12, 3] }] },
        ]";
    with_each_forwarder(&[LINE, twins], |lab, _| {
        let [a, b, c, rx] = lab.nodes(["a", "b", "c", "rx"]);
        let cut = |ingress: &Node, state: &str| ingress.sh(&format!("ip link set lan0 {state}"));
        cut(&b, "down");
        let (sender, receiver) = lab.channel((FLOWS[0].0, "239.1.1.1"));
        let stream = sender.stream(500);
        cut(&b, "up");
        wait_for(
            "the second ingress",
            || c.drops("other-ingress"),
            |&drops| drops > 100,
        );
        let (other, mut second) = (
            rx.join_source("10.3.0.10", "239.1.1.1"),
            lab.node("src2").sender("239.1.1.1"),
        );
        second.reach(&[&other]);
        other.expect(second.send(100));
        assert!(receiver.tally().is_clean());
        cut(&a, "down");
        wait_for(
            "the change of ingress",
            || receiver.tally(),
            |tally| tally.lost > 0,
        );
        receiver.wait_more(100);
        drop(stream);
        assert!(
            receiver.tally().duplicated == 0 && receiver.tally().longest_gap >= 0.9,
            "{:?}",
            receiver.tally()
        );
    });
}
