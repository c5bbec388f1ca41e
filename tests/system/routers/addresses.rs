//! Links with several addresses, and addresses that are shared, move, or have a peer.

use super::*;

fn forwarding(router: &Node) -> usize {
    rows(&router.ctl("show interfaces")[0]["forwarding"]).len()
}

#[test]
fn two_egresses_that_share_an_address_deliver_once_and_one_that_moves_disturbs_nothing() {
    let two = "lab.stopped = ['b', 'c']
        lan = [{ name = 'lan1', routers = ['b', 'c'], config = { forward = 'if-querier', query-interval = 2 } }]";
    for only_shared in [false, true] {
        let lab = Lab::up(&[LINE, PCE, two]);
        let [b, c] = lab.nodes(["b", "c"]);
        for router in [&b, &c] {
            if only_shared {
                router.sh("ip addr flush dev lan1; ip addr add 10.2.0.1/24 dev lan1");
            }
            router.sh("ip addr add fe80::1/64 dev lan1 nodad");
            router.start();
        }
        let mut lan = b.capture("lan1");
        lan.wait_frames(3, |frame| frame.bytes.get(62) == Some(&130));
        wait_for(
            "one querier",
            || forwarding(&b) + forwarding(&c),
            |all| *all == 2,
        );
        let channels = FLOWS.map(|flow| lab.channel(flow));
        let streams = channels.map(|(sender, receiver)| (sender.stream(500), receiver));
        // As VRRP does, with addresses that would win.
        for (verb, router) in [("add", &c), ("del", &c), ("add", &b)]
            .iter()
            .filter(|_| !only_shared)
        {
            router.sh(&format!("ip addr {verb} 10.0.9.1/24 dev lan1; ip addr {verb} fe80::200:5eff:fe00:201/64 dev lan1 nodad"));
            streams[0].1.wait_more(300);
        }
        for (stream, receiver) in streams {
            receiver.wait_more(300);
            receiver.expect(stream.stop());
        }
    }
}

#[test]
fn upstream_joins_come_from_the_address_that_the_kernel_would_use() {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lan = [{ name = 'lan0', config.upstream-join = true }]",
    ]);
    let a = lab.node("a");
    a.sh("ip addr add 10.0.200.1/31 dev lan0");
    let mut lan = lab.node("src").capture("eth0");
    let _channel = lab.channel(FLOWS[0]);
    let reports = lan.wait_frames(2, |frame| {
        frame.ethertype() == 0x0800 && frame.bytes[23] == 2
    });
    assert!(
        reports
            .iter()
            .all(|frame| frame.bytes[26..30] == [10, 1, 0, 1])
    );
}

#[test]
fn hosts_in_the_prefix_of_a_peer_are_served() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        let [c, rx] = lab.nodes(["c", "rx"]);
        c.sh("ip -4 addr flush dev lan1; ip addr add 192.0.2.3 peer 10.2.0.0/24 dev lan1");
        c.wait_ctl("show interfaces", |table| {
            table[0]["igmp-querier"] == "192.0.2.3 (self)"
        });
        both_flows_arrive(lab);
        // Our own address does not bring its neighbours onto the link.
        let report = crate::support::igmp::igmp_frame(
            [192, 0, 2, 77],
            [239, 7, 7, 7],
            &[0x16, 0, 0, 0, 239, 7, 7, 7],
        );
        rx.sender_on("eth0").inject(&report);
        c.wait_ctl("show interfaces", |table| {
            table[0]["ignored"]["off-link"] == 1
        });
    });
}
