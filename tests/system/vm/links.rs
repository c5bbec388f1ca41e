//! Tunnels, bonds, VLANs, VRFs and IPsec, with both forwarders.

use super::SLOW;
use crate::forwarding::{both_flows_arrive, with_each_forwarder};
use crate::routers::{ROUTED, ipsec_is_honoured};
use crate::support::topologies::{FLOWS, LINE, PCE, UNNUMBERED_RING};
use crate::support::{Lab, Node, wait_for};

/// An emulated processor is too slow for the default echoes.
const PATIENT: &str = "lab.config.router = { echo-interval = 0.25, echo-misses = 20 }";

/// Gives the link's name to what `make` lays over it. The link itself becomes `raw-LINK`.
fn cover(node: &Node, link: &str, make: &str) {
    node.sh(&format!(
        "link={link} raw=raw-{link}
         ip addr flush dev $link; ip link set $link down; ip link set $link name $raw up
         {make}
         ip link set $link up"
    ));
}

/// What each end of link `number` runs, to lay this kind of tunnel over it. End 1 or 2 is `own`.
fn tunnel(kind: &str, number: usize, own: usize) -> String {
    let [near, far] = [own, 3 - own].map(|end| format!("10.9.{number}.{end}"));
    let make = match kind {
        "wireguard" => format!(
            "key() {{ printf %032d $1 | base64; }}
             ip link add $link type wireguard
             file=$(mktemp); key {own} >$file
             wg set $link private-key $file listen-port 51820 \
               peer $(key {} | wg pubkey) endpoint {far}:51820 allowed-ips 0.0.0.0/0,::/0
             rm $file",
            3 - own
        ),
        "xfrm" => format!(
            "ip link add $link type xfrm dev $raw if_id 7
             for ends in 'src {near} dst {far}' 'src {far} dst {near}'; do
               ip xfrm state add $ends proto esp spi 7 mode tunnel if_id 7 flag af-unspec \
                 aead 'rfc4106(gcm(aes))' 0x$(printf %040d 7) 128
             done
             for all in 0.0.0.0/0 ::/0; do
               policy=\"ip xfrm policy add src $all dst $all if_id 7\"
               $policy dir out tmpl src {near} dst {far} proto esp mode tunnel
               $policy dir in tmpl src {far} dst {near} proto esp mode tunnel
             done"
        ),
        _ => format!("ip link add $link type {kind} local {near} remote {far} ttl 64"),
    };
    format!(
        "ip addr add {near}/24 dev $raw; {make}; ip link set $link mtu 8800; ip addr add 10.0.{number}.{own}/24 dev $link"
    )
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn routers_find_each_other_over_wireguard_gre_ipip_and_ipsec_and_go_round_a_cut_with_no_pce() {
    let stopped = "lab.stopped = ['a', 'b', 'c', 'd']";
    with_each_forwarder(&[UNNUMBERED_RING, PATIENT, stopped], |lab, _| {
        let links = [
            ("wireguard", ["a", "b"]),
            ("gre", ["b", "c"]),
            ("xfrm", ["a", "d"]),
            ("ipip", ["d", "c"]),
        ];
        for (number, (kind, ends)) in (1..).zip(links) {
            for own in [1, 2] {
                let link = format!("to-{}", ends[2 - own]);
                cover(&lab.node(ends[own - 1]), &link, &tunnel(kind, number, own));
            }
        }
        lab.nodes(["a", "b", "c", "d"]).iter().for_each(Node::start);
        let [a, pce] = lab.nodes(["a", "pce"]);
        pce.wait_protected(8);
        let mut wires = ["raw-to-b", "raw-to-d"].map(|link| a.capture(link));
        let mut channels = FLOWS.map(|flow| lab.channel(flow));
        let mut all_arrive = || {
            for (sender, receiver) in &mut channels {
                // The tunnels' own work is spread over the CPUs.
                receiver.expect_in_any_order(sender.send(100));
            }
        };
        all_arrive();
        let is_by_b = pce.ctl("show paths").to_string().contains("a → b");
        pce.kill();
        let (near, far) = if is_by_b {
            ("raw-to-b", "b")
        } else {
            ("raw-to-d", "d")
        };
        a.sh(&format!("ip addr flush dev {near}"));
        lab.node(far).sh("ip addr flush dev raw-to-a");
        a.wait_problem("its packets take a detour");
        all_arrive();
        for wire in &mut wires {
            assert!(wire.frames().len() > 200);
            assert_eq!(wire.datagrams(), 0, "in clear");
        }
    });
}

/// The interfaces of `LINE`, with their addresses.
const INTERFACES: [(&str, &str, &str); 6] = [
    ("a", "lan0", "10.1.0.1"),
    ("a", "to-b", "10.0.1.1"),
    ("b", "to-a", "10.0.1.2"),
    ("b", "to-c", "10.0.2.1"),
    ("c", "to-b", "10.0.2.2"),
    ("c", "lan1", "10.2.0.1"),
];

fn one_flow_arrives(lab: &Lab) {
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect(sender.send(100));
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn vlans_serve_as_core_links_and_as_lans() {
    with_each_forwarder(&[LINE, PCE, PATIENT], |lab, _| {
        let hosts = [("src", "eth0", "10.1.0.10"), ("rx", "eth0", "10.2.0.10")];
        for (node, link, address) in INTERFACES.into_iter().chain(hosts) {
            let make = format!(
                "ip link add link $raw name $link type vlan id 7; ip addr add {address}/24 dev $link"
            );
            cover(&lab.node(node), link, &make);
        }
        one_flow_arrives(lab);
    });
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn interfaces_in_vrfs_serve_as_core_links_and_as_lans_for_hosts_and_for_programs() {
    with_each_forwarder(&[LINE, PCE, PATIENT], |lab, _| {
        for router in lab.nodes(["a", "b", "c"]) {
            router.sh("echo 1 >/proc/sys/net/ipv6/conf/all/keep_addr_on_down
                       ip link add core up type vrf table 10; ip link add edge up type vrf table 20");
        }
        for (node, link, _) in INTERFACES {
            let vrf = if link.starts_with("lan") {
                "edge"
            } else {
                "core"
            };
            lab.node(node)
                .sh(&format!("ip link set {link} master {vrf}"));
        }
        both_flows_arrive(lab);
        let mut sender = lab.node("a").on("lan0").sender_from("0.0.0.0", FLOWS[0].1);
        let host = lab.node("rx").join_source("10.1.0.1", FLOWS[0].1);
        sender.reach(&[&host]);
        host.expect(sender.send(100));
    });
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn a_bond_spreads_flows_over_its_members_and_goes_on_with_one_and_serves_as_a_lan() {
    for (forwarder, policy, is_tagged) in [
        ("kernel", "layer2", false),
        ("userspace", "layer2", false),
        ("kernel", "encap3+4", true),
    ] {
        let choice = format!("lab.config.router.forwarder = '{forwarder}'");
        let lab = Lab::up(&[LINE, PCE, SLOW, PATIENT, &choice]);
        let [a, b] = lab.nodes(["a", "b"]);
        a.sh(&format!(
            "ip link add second mtu 9000 type veth peer name second mtu 9000 netns {}",
            b.namespace()
        ));
        for (node, link, address) in [0, 1, 2, 5].map(|index| INTERFACES[index]) {
            let bond = format!("type bond mode balance-xor miimon 100 xmit_hash_policy {policy}");
            let make = if link.starts_with("lan") {
                format!(
                    "ip link add $link {bond}; ip link set $raw down; ip link set $raw master $link"
                )
            } else if is_tagged {
                format!("ip link add bond up mtu 9000 {bond}; ip link set $raw down; ip link set $raw master bond
                             ip link set second master bond; ip link add link bond name $link type vlan id 7")
            } else {
                format!(
                    "ip link add $link mtu 9000 {bond}; ip link set second master $link; ip link set $raw down; ip link set $raw master $link"
                )
            };
            cover(
                &lab.node(node),
                link,
                &format!("{make}; ip addr add {address}/24 dev $link"),
            );
        }
        let groups = (1..=12).map(|last| format!("232.1.1.{last}"));
        let mut channels = Vec::from_iter(groups.map(|group| lab.channel((FLOWS[0].0, &group))));
        let mut members = ["raw-to-a", "second"].map(|link| b.capture(link));
        let mut shares = || {
            members.iter_mut().for_each(|member| drop(member.take()));
            let sent = Vec::from_iter(channels.iter_mut().map(|(sender, _)| sender.send(5)));
            channels
                .iter()
                .zip(sent)
                .for_each(|((_, receiver), numbers)| receiver.expect(numbers));
            members.each_mut().map(|member| member.datagrams())
        };
        let both = shares();
        assert!(
            both.iter().all(|share| *share > 0 && share % 5 == 0),
            "{both:?} with {policy}"
        );
        b.sh("ip link set second down");
        wait_for(
            "the bond",
            || a.sh("ip -d link show second"),
            |shown| shown.contains("mii_status DOWN"),
        );
        a.ctl("wait");
        assert_eq!(shares(), [60, 0]);
    }
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn an_ipsec_policy_is_honoured() {
    with_each_forwarder(&[LINE, PCE, PATIENT, ROUTED[0], ROUTED[1]], |lab, _| {
        ipsec_is_honoured(lab)
    });
}
