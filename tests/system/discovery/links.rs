//! The kinds of link that are discovered, and what befalls them.

use std::fs;

use super::{plug, ring, wait_neighbors};
use crate::support::topologies::{FLOWS, UNNUMBERED_RING};
use crate::support::{Lab, rows};

const NO_IPV4: &str = "ip -4 address flush dev $link";
const NO_IPV6: &str = "echo 1 >/proc/sys/net/ipv6/conf/$link/disable_ipv6";
const NO_GLOBAL_IPV6: &str = "ip -6 address flush dev $link scope global";

#[test]
fn over_ipv4_link_local_or_no_address_a_ring_outlasts_restarts_and_a_cut_with_no_pce() {
    let userspace = "lab.config.router.forwarder = 'userspace'";
    for (removals, forwarder, next_hop) in [
        ([NO_IPV6, NO_IPV6], "", Some("10.0.")),
        ([NO_IPV4, NO_GLOBAL_IPV6], userspace, Some("fe80:")),
        ([NO_IPV4, NO_IPV6], "", None),
    ] {
        let lab = Lab::up(&[
            UNNUMBERED_RING,
            forwarder,
            "lab.stopped = ['a', 'b', 'c', 'd']",
        ]);
        let (routers, pce) = (lab.nodes(["a", "b", "c", "d"]), lab.node("pce"));
        for router in &routers {
            let script = removals.join("; ");
            router.sh(&format!(
                "cd /sys/class/net; for link in to-*; do {script}; done"
            ));
            router.start();
        }
        pce.wait_protected(8);
        let (sender, receiver) = lab.channel(FLOWS[1]);
        let [a, b, ..] = &routers;
        let shown = a.ctl("show bift")[0]["next-hop"].clone();
        assert_eq!(shown.as_str().map(|hop| &hop[..5]), next_hop);
        [a, &pce].into_iter().for_each(|node| node.wait_healthy());
        pce.kill();

        let stream = sender.stream(500);
        for router in routers.iter().filter(|_| forwarder.is_empty()) {
            router.kill();
            receiver.wait_more(50);
            router.start();
            wait_neighbors(router, "up", 2);
        }
        receiver.wait_more(50);
        receiver.expect(stream.stop());
        let mut sender = lab.node("src").sender(FLOWS[1].1);
        for link in ["to-b", "to-d"] {
            a.mute(link);
            a.wait_problem("its packets take a detour");
            sender.reach(&[&receiver]);
            receiver.expect(sender.send(20));
            a.unmute(link);
            a.wait_ctl("show links", |table| {
                rows(table).iter().all(|row| row["diverted"] == false)
            });
        }
        wait_neighbors(b, "up", 2);
    }
}

#[test]
fn after_a_reboot_with_no_pce_a_router_forwards_by_what_it_was_given() {
    let (lab, mut sender, receiver) = ring(&[]);
    lab.node("pce").kill();
    for router in lab.nodes(["a", "b", "c", "d"]) {
        router.stop();
        // A flush takes the state file as well as what a reboot does.
        let state = fs::read(router.file("state/state")).unwrap();
        router.sh(&format!(
            "bierd --flush --config {}",
            router.config_file().display()
        ));
        fs::create_dir_all(router.file("state")).unwrap();
        fs::write(router.file("state/state"), state).unwrap();
        router.start();
    }
    for router in lab.nodes(["a", "b", "c", "d"]) {
        wait_neighbors(&router, "up", 2);
    }
    sender.reach(&[&receiver]);
    receiver.expect_in_any_order(sender.send(50));
}

#[test]
fn a_later_cable_and_a_lan_are_taken_up_and_change_no_bit_and_a_removed_one_is_dropped() {
    let (lab, sender, receiver) = ring(&[]);
    let [a, b, c, d, pce, switch] = lab.nodes(["a", "b", "c", "d", "pce", "switch"]);
    let adjacencies = || rows(&pce.ctl("show topology")["adjacencies"]).to_vec();
    let (before, stream) = (adjacencies(), sender.stream(500));
    plug([(&a, "to-c"), (&c, "to-a")]);
    let table = wait_neighbors(&a, "up", 3);
    assert_eq!(
        [&table[1]["name"], &table[1]["far-interface"]],
        ["c", "to-a"]
    );
    assert_eq!(
        [&table[1]["metric"], &table[1]["bandwidth"]],
        [10, 10_000_000_000u64]
    );

    switch.sh("ip link add core mtu 9000 type bridge; ip link set core up");
    for router in [&a, &b, &d] {
        let port = format!("core-{}", router.name());
        plug([(router, "to-lan"), (&switch, &port)]);
        switch.sh(&format!("ip link set {port} master core"));
    }
    pce.wait_protected(16);
    assert!(before.iter().all(|old| adjacencies().contains(old)));
    receiver.expect(stream.stop());

    for link in ["to-b", "to-c", "to-d"] {
        a.sh(&format!("ip link del {link}"));
    }
    pce.wait_ctl("show links", |table| rows(table).len() == 10);
    [&a, &b, &pce]
        .into_iter()
        .for_each(|node| node.wait_healthy());
    let mut sender = lab.node("src").sender(FLOWS[0].1);
    sender.reach(&[&receiver]);
    receiver.expect(sender.send(50));
}

#[test]
fn plain_bier_is_given_its_bfers_and_neighbours() {
    let lab = Lab::up(&[
        UNNUMBERED_RING,
        "sub-domain = [{ id = 3, mode = 'bier', bsl = 64, bift-id = 70, encapsulation = 'mpls' }]",
        "link = [{ ends = ['a', 'd'], metric = 5 }]",
    ]);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let [a, b, c, pce] = lab.nodes(["a", "b", "c", "pce"]);
    let (id, mut wire) = (
        c.ctl("status")["bfr-id"].as_u64().unwrap(),
        b.capture("to-c"),
    );
    receiver.expect(sender.send(10));
    let frames = wire.wait_frames(10, |frame| frame.number(200).is_some());
    assert_eq!(frames[0].bytes[12..17], [0x88, 0x47, 0x00, 0x04, 0x61]);
    assert_eq!(frames[0].bits(), Some(vec![id as u32]));
    [&a, &c, &pce]
        .into_iter()
        .for_each(|node| node.wait_healthy());
}

#[test]
fn assigned_bits_are_advertised_in_bgp_ls_as_any_others() {
    let bgp =
        "lab.config.bgp = { as = 65000, neighbors = [{ address = '198.51.100.2', as = 65000 }] }
        [[pce]]
        name = 'other'
        config.pce.listen = ['198.51.100.2:4190']
        config.bgp = { as = 65000, listen = ['198.51.100.2:179'] }";
    let (lab, ..) = ring(&[bgp]);
    let assigned = lab.node("pce").ctl("show topology")["adjacencies"].clone();
    lab.node("other").wait_ctl("show topology", |topology| {
        topology["adjacencies"] == assigned && topology["routers"][0]["known-from"][0] == "bgp-ls"
    });
}
