//! Links that carry only IP.

use super::*;
use crate::support::Vpn;
use crate::support::topologies::UNNUMBERED_RING;

/// Puts a VPN in the place of the link between two routers.
fn replace_link(lab: &Lab, [near, far]: [&str; 2], addresses: [&str; 2]) -> Vpn {
    let (nodes, names) = (
        lab.nodes([near, far]),
        [far, near].map(|name| format!("to-{name}")),
    );
    nodes[0].sh(&format!("ip link del {}", names[0]));
    let vpn = Vpn::between([0, 1].map(|end| (&nodes[end], &*names[end])));
    for end in (0..2).filter(|&end| !addresses[end].is_empty()) {
        nodes[end].sh(&format!(
            "ip addr add {} dev {}",
            addresses[end], names[end]
        ));
    }
    vpn
}

#[test]
fn a_connected_adjacency_over_tun_is_mpls_in_udp_between_the_links_addresses() {
    for mode in ["te", "bier"] {
        with_each_forwarder(
            &[
                LINE,
                PCE,
                &format!("sub-domain = [{{ id = 0, mode = '{mode}' }}]"),
            ],
            |lab, _| {
                let _vpn = replace_link(lab, ["a", "b"], ["10.0.1.1/24", "10.0.1.2 peer 10.0.1.1"]);
                let [a, b] = lab.nodes(["a", "b"]);
                a.sh("ip route replace 192.0.2.2 dev to-b; ip route replace 192.0.2.3 dev to-b");
                b.sh("ip route replace 192.0.2.1 dev to-a");
                let mut link = b.capture("to-a");
                both_flows_arrive(lab);
                // RFC 7510 section 3, with no Ethernet header: the addresses, the port, and label 1000.
                let copies = link.wait_frames(400, |frame| frame.number(200).is_some());
                let copy = &copies[0].bytes;
                assert_eq!(
                    [&copy[12..20], &copy[22..24], &copy[28..31]].concat(),
                    [10, 0, 1, 1, 10, 0, 1, 2, 0x19, 0xeb, 0x00, 0x3e, 0x81]
                );
                assert!(
                    link.frames()
                        .iter()
                        .all(|frame| frame.bytes[0] != 0x45 || frame.bytes[9] != 1),
                    "an ICMP error"
                );
                let (mut sender, receiver) = lab.channel(FLOWS[1]);
                sender.size = 1316;
                receiver.expect(sender.send_coalesced(20));
            },
        );
    }
}

#[test]
fn routers_find_each_other_over_tun_and_go_round_one_that_falls_silent_with_no_pce() {
    let patient = "lab.config.router.echo-misses = 30";
    with_each_forwarder(
        &[
            UNNUMBERED_RING,
            patient,
            "lab.stopped = ['a', 'b', 'c', 'd']",
        ],
        |lab, forwarder| {
            let vpns = [
                replace_link(lab, ["a", "b"], ["10.9.0.0/31", "10.9.0.1/31"]),
                replace_link(lab, ["b", "c"], ["", ""]),
                replace_link(lab, ["a", "d"], ["2001:db8:9::1/64", "2001:db8:9::2/64"]),
            ];
            let routers = lab.nodes(["a", "b", "c", "d"]);
            routers.iter().for_each(Node::start);
            let pce = lab.node("pce");
            pce.wait_protected(8);
            both_flows_arrive(lab);
            let (sender, receiver) = lab.channel(FLOWS[0]);
            let is_by_b = pce
                .ctl("show paths --group 232.1.1.1")
                .to_string()
                .contains("a → b");
            let stream = sender.stream(200);
            for router in routers.iter().filter(|_| forwarder == "kernel") {
                router.kill();
                router.start();
            }
            receiver.wait_more(100);
            receiver.expect(stream.stop());
            pce.wait_protected(8);
            let (mut sender, receiver) = lab.channel(FLOWS[0]);
            pce.kill();
            vpns[if is_by_b { 0 } else { 2 }].cut(true);
            routers[0].wait_problem("its packets take a detour");
            receiver.expect(sender.send(100));
        },
    );
}

#[test]
fn routed_copies_follow_a_route_into_tun() {
    with_each_forwarder(&[LINE, PCE, ROUTED[0], ROUTED[1]], |lab, _| {
        let [a, c] = lab.nodes(["a", "c"]);
        let _vpn = Vpn::between([(&a, "vpn"), (&c, "vpn")]);
        a.sh("ip link del to-b; ip route replace 192.0.2.3 dev vpn");
        c.sh("ip route replace 192.0.2.1 dev vpn");
        both_flows_arrive(lab);
        a.wait_ctl("show links", |table| {
            table[0]["state"] == "up" && table[0]["echo"] == "up"
        });
    });
}

#[test]
fn sources_and_receivers_may_be_behind_tun() {
    let quick = "lan = [{ name = 'lan1', config.query-interval = 0.5 }]";
    with_each_forwarder(&[LINE, PCE, quick], |lab, _| {
        let _vpns = [("a", "lan0", "src", 1), ("c", "lan1", "rx", 2)].map(|(router, link, host, lan)| {
            let [router, host] = lab.nodes([router, host]);
            router.sh(&format!("ip link del {link}"));
            host.sh("ip link del eth0 2>/dev/null || true");
            let vpn = Vpn::between([(&router, link), (&host, "eth0")]);
            router.sh(&format!("ip addr add 10.{lan}.0.1/24 dev {link}"));
            host.sh(&format!("ip addr add 10.{lan}.0.10/24 dev eth0; ip addr add 2001:db8:{lan}::10/64 dev eth0"));
            vpn
        });
        for flow in FLOWS {
            let (sender, receiver) = lab.channel(flow);
            let stream = sender.stream(500);
            receiver.wait_more(800);
            receiver.expect(stream.stop());
        }
        let [a, c] = lab.nodes(["a", "c"]);
        let (mut sender, probe) = (
            a.on("lan0").sender(FLOWS[0].1),
            c.on("lan1").join_source("10.1.0.1", FLOWS[0].1),
        );
        sender.reach(&[&probe]);
        probe.expect(sender.send(100));
    });
}
