//! Forwarding in the driver: turning it on and off, restarts, and links where it does not work.

use super::*;
use crate::support::topologies::{FIGURE_1, FLOWS};

const XDP: &str = "
link.mtu = 1600

router = [
  { name = 'a', config.interface = [{ name = 'to-b', xdp = true }] },

  { name = 'b', config.interface = [{ name = 'to-a', xdp = true }, { name = 'to-c', xdp = true }] },
  { name = 'c', config.interface = [{ name = 'to-b', xdp = true }] },
]";

pub fn by_xdp(router: &Node) -> u64 {
    router.ctl("show counters")["packets"]["xdp"]
        .as_u64()
        .unwrap()
}

#[track_caller]
pub fn wait_for_xdp(router: &Node) {
    let before = by_xdp(router);
    wait_until("packets by XDP", || by_xdp(router) > before + 100);
}

fn hooks(router: &Node) -> usize {
    router.sh("ip link").matches("prog/xdp").count()
}

/// The source finishes its own checksums, as a host behind a real link does.
fn xdp_line() -> Lab {
    let lab = line(&[XDP]);
    lab.node("src").sh("ethtool -K eth0 tx off");
    lab
}

/// A packet that tc has taken can be overtaken by the first that XDP takes.
#[track_caller]
pub fn assert_none_lost_or_repeated(channel: Channel) {
    channel.flows();
    let tally = channel.receiver.tally();
    assert_eq!(
        tally.lost + tally.duplicated + tally.damaged,
        0,
        "{tally:?}"
    );
}

#[test]
fn xdp_forwards_on_through_a_kill_and_a_restart_until_a_flush() {
    let lab = xdp_line();
    let (b, channel) = (lab.node("b"), Channel::start(&lab));
    wait_for_xdp(&b);
    b.wait_healthy();
    for _ in 0..3 {
        b.kill();
        channel.flows();
        assert_eq!(hooks(&b), 2);
        b.start();
        b.ctl("wait");
        wait_for_xdp(&b);
    }
    assert_none_lost_or_repeated(channel);
    b.stop();
    bierd(&b, &[], &["--flush"]).unwrap();
    wait_until("the hooks to go", || hooks(&b) == 0);
}

#[test]
fn xdp_is_taken_off_by_a_reload_and_by_a_restart_without_it() {
    let lab = xdp_line();
    let (b, channel) = (lab.node("b"), Channel::start(&lab));
    wait_for_xdp(&b);
    b.reconfigure("interface = [{ name = 'to-c', xdp = false }]");
    wait_until("one hook to go", || hooks(&b) == 1);
    let before = by_xdp(&b);
    channel.flows();
    assert_eq!(by_xdp(&b), before);
    assert_none_lost_or_repeated(channel);
    b.stop();
    b.configure("interface = [{ name = 'to-a', xdp = false }]");
    b.start();
    wait_until("the other to go", || hooks(&b) == 0);
    Channel::start(&lab).assert_whole();
}

#[test]
fn datagrams_whose_checksums_the_ingress_has_finished_go_by_xdp_and_arrive_intact() {
    let lab = xdp_line();
    let [src, b] = lab.nodes(["src", "b"]);
    for (source, group) in FLOWS {
        let channel = Channel::of(&lab, source, group);
        src.sh("ethtool -K eth0 tx off");
        wait_for_xdp(&b);
        src.sh("ethtool -K eth0 tx on");
        channel.flows();
        let before = by_xdp(&b);
        channel.flows();
        assert!(by_xdp(&b) > before);
        assert_none_lost_or_repeated(channel);
    }
}

#[test]
fn a_link_that_cannot_send_from_xdp_is_named_and_left_to_tc_until_it_can() {
    let lab = xdp_line();
    let ([b, c], channel) = (lab.nodes(["b", "c"]), Channel::start(&lab));
    wait_for_xdp(&b);
    c.reconfigure("interface = [{ name = 'to-b', xdp = false }]");
    b.wait_problem("XDP cannot send on to-c");
    channel.flows();
    c.sh("ethtool -K to-b gro on");
    wait_for_xdp(&b);
    b.wait_healthy();
}

#[test]
fn a_driver_that_refuses_is_named_and_tried_again_when_its_mtu_changes() {
    let lab =
        line(&["router = [{ name = 'b', config.interface = [{ name = 'to-a', xdp = true }] }]"]);
    let [a, b] = lab.nodes(["a", "b"]);
    b.wait_problem("XDP is off on to-a: its driver refused");
    Channel::start(&lab).assert_whole();
    a.sh("ip link set to-b mtu 1600");
    b.sh("ip link set to-a mtu 1600");
    wait_until("the hook", || hooks(&b) == 1);
}

#[test]
fn xdp_needs_no_capability_beyond_the_units() {
    let lab = xdp_line();
    let (b, channel) = (lab.node("b"), Channel::start(&lab));
    wait_for_xdp(&b);
    b.stop();
    let _agent = b.spawn(&format!(
        "setpriv --bounding-set -all,+net_admin,+net_raw,+bpf,+perfmon bierd --config {:?}",
        b.config_file()
    ));
    b.ctl("wait");
    b.wait_healthy();
    // The old program forwards too, so only a new setting shows that this agent's does.
    b.reconfigure("interface = [{ name = 'to-a', spread = true }]");
    wait_until("its threads", || b.sh("ps -e").contains("cpumap/"));
    wait_for_xdp(&b);
    b.wait_healthy();
    assert_none_lost_or_repeated(channel);
}

#[test]
fn a_domain_that_replicates_in_xdp_loses_and_repeats_nothing_while_its_tree_changes() {
    let links =
        ["ab", "bg", "bc", "be", "ef", "ch", "cd", "cf", "gh", "gd"].map(|link| link.split_at(1));
    let ends = links.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
    let layers = Vec::from_iter(ends.map(|(near, far)| {
        format!("router = [{{ name = '{near}', config.interface = [{{ name = 'to-{far}', xdp = true }}] }}]")
    }));
    let first = [
        FIGURE_1,
        STEADY,
        "link.mtu = 1600\nlan.config.fast-leave = true",
    ];
    let lab = Lab::up(&Vec::from_iter(
        first.into_iter().chain(layers.iter().map(String::as_str)),
    ));
    let [src, a, b, steady] = lab.nodes(["src", "a", "b", "rx-h"]);
    src.sh("ethtool -K eth0 tx off");
    let (sender, receiver) = (src.sender(GROUP), steady.join_source(SOURCE, GROUP));
    sender.reach(&[&receiver]);
    let channel = Channel {
        receiver,
        stream: sender.stream(1000),
    };
    for _ in 0..5 {
        let others = lab
            .nodes(["rx-d", "rx-f"])
            .map(|host| host.join_source(SOURCE, GROUP));
        others.iter().for_each(|other| other.wait_more(10));
        wait_for_xdp(&b);
        assert!(others.iter().all(|other| other.tally().duplicated == 0));
        drop(others);
        a.wait_ctl("show paths", |paths| rows(&paths[0]["bits"]).len() == 4);
        wait_for_xdp(&b);
    }
    let packets = &b.ctl("show counters")["packets"];
    assert!(
        packets["sent"].as_u64() > packets["received"].as_u64(),
        "{packets}"
    );
    assert_none_lost_or_repeated(channel);
}
