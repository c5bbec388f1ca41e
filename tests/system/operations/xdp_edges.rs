//! XDP in every role, `spread`, and what `status` says of them.

use aya::maps::{Map, MapData, PerCpuArray};
use aya::programs::{ProgramInfo, loaded_programs};

use super::xdp::{assert_none_lost_or_repeated, by_xdp, wait_for_xdp};
use super::*;
use crate::support::topologies::FLOWS;

fn interface(router: &Node, name: &str) -> Value {
    let table = router.ctl("show interfaces");
    let found = rows(&table).iter().find(|row| row["interface"] == name);
    found.unwrap().clone()
}

#[test]
fn ingress_and_egress_go_on_in_xdp_through_kills_in_both_families() {
    let lab = Lab::up_in_xdp(&[LINE, PCE, STEADY]);
    let [a, c] = lab.nodes(["a", "c"]);
    let channels = FLOWS.map(|(source, group)| Channel::of(&lab, source, group));
    for (router, arrival) in [(&a, "lan0"), (&c, "to-b")] {
        let is_all_xdp = || interface(router, arrival)["xdp-percent"] == 100;
        wait_until("every packet to go by XDP", is_all_xdp);
        router.kill();
        channels.iter().for_each(Channel::flows);
        router.start();
        router.wait_healthy();
        wait_until("XDP to take over again", is_all_xdp);
    }
    channels.into_iter().for_each(assert_none_lost_or_repeated);
}

#[test]
fn a_seamless_channel_in_xdp_loses_nothing_to_a_cut_with_no_pce() {
    let seamless = "pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.1', protection = 'seamless' }] }]";
    let lab = Lab::up_in_xdp(&[LINE, DETOUR, PCE, STEADY, seamless]);
    let channel = Channel::start(&lab);
    lab.nodes(["a", "b", "d", "c"])
        .iter()
        .for_each(wait_for_xdp);
    lab.node("pce").kill();
    lab.node("b").sh("ip link set to-c down");
    channel.flows();
    lab.nodes(["a", "d", "c"]).iter().for_each(wait_for_xdp);
    assert_none_lost_or_repeated(channel);
}

/// Those that the CPUs have taken from the queues of `spread`, on the interface `to-a`.
fn frames_taken_by_each_cpu(router: &Node) -> Vec<u64> {
    let program = router.sh("ip -j link show to-a | jq '.[0].xdp.prog.id'");
    let is_ours = |info: &ProgramInfo| info.id().to_string() == program.trim();
    let program = loaded_programs().flatten().find(is_ours).unwrap();
    let mut maps = program
        .map_ids()
        .unwrap()
        .unwrap()
        .into_iter()
        .map(|id| MapData::from_id(id).unwrap());
    let counts = maps.find(|map| map.info().unwrap().name() == b"spread_counts");
    let counts = PerCpuArray::<_, [u64; 2]>::try_from(Map::PerCpuArray(counts.unwrap()));
    let counts = counts.unwrap().get(&0, 0).unwrap();
    counts.iter().map(|[_given, taken]| *taken).collect()
}

#[test]
fn spread_hands_flows_to_every_cpu_in_order_with_xdp_and_without() {
    for xdp in [false, true] {
        let layer = format!(
            "link.mtu = 1600
             router = [{{ name = 'b', config.interface = [{{ name = 'to-a', spread = true, xdp = {xdp} }}, {{ name = 'to-c', xdp = {xdp} }}] }}]"
        );
        let lab = line(&[&layer]);
        let [a, b, c] = lab.nodes(["a", "b", "c"]);
        for neighbor in [a, c] {
            neighbor.sh("ethtool -K to-b gro on");
        }
        b.wait_healthy();
        let groups = Vec::from_iter((1..=12).map(|n| format!("232.1.1.{n}")));
        let mut channels = Vec::from_iter(groups.iter().map(|group| lab.channel((SOURCE, group))));
        wait_until("the hook", || {
            b.sh("ip link show to-a").contains("prog/xdp")
        });
        wait_until("frames to be spread", || {
            let (sender, receiver) = &channels[0];
            sender.reach(&[receiver]);
            frames_taken_by_each_cpu(&b).iter().sum::<u64>() > 0 && (!xdp || by_xdp(&b) > 0)
        });
        for (sender, receiver) in &mut channels {
            receiver.expect(sender.send(100));
        }
        let shares = frames_taken_by_each_cpu(&b);
        let busy = shares.iter().filter(|&&frames| frames >= 100).count();
        assert!(busy >= shares.len().min(2), "{shares:?}");
        assert_eq!(by_xdp(&b) >= 1200, xdp);
        b.wait_healthy();
    }
}

/// How often each of the userspace forwarder's threads has been woken.
fn wakes_of_each_thread(router: &Node) -> Vec<u64> {
    let threads = format!(
        "$(grep -lx 'Name:.forward' /proc/{}/task/*/status)",
        router.pid()
    );
    let counts = router.sh(&format!("awk '/^voluntary/ {{ print $2 }}' {threads}"));
    counts.lines().map(|it| it.parse().unwrap()).collect()
}

#[test]
fn spread_in_userspace_wakes_several_threads_for_one_link_and_can_be_reloaded() {
    let layer = "router = [{ name = 'b', config.router.forwarder = 'userspace', config.interface = [{ name = 'to-a', spread = true }] }]";
    let lab = line(&[layer, "lab.config.router.echo-interval = 0"]);
    let b = lab.node("b");
    let groups = Vec::from_iter((1..=12).map(|n| format!("232.1.1.{n}")));
    let cpus = std::thread::available_parallelism().unwrap().get();
    let config = std::fs::read_to_string(b.config_file()).unwrap();
    for spread in [true, false, true] {
        let config = config.replace("spread = true", &format!("spread = {spread}"));
        std::fs::write(b.config_file(), config).unwrap();
        b.ctl("reload");
        let before = wakes_of_each_thread(&b);
        let channels = Vec::from_iter(groups.iter().map(|group| Channel::of(&lab, SOURCE, group)));
        channels.iter().for_each(Channel::flows);
        channels.into_iter().for_each(Channel::assert_whole);
        let after = wakes_of_each_thread(&b);
        let busy = before
            .iter()
            .zip(&after)
            .filter(|(old, new)| **new >= **old + 20);
        assert_eq!(busy.count() > 1, spread && cpus > 1, "{before:?} {after:?}");
    }
    b.wait_healthy();
}

#[test]
fn status_advises_xdp_for_a_busy_interface_and_calls_it_no_problem() {
    let lab = line(&[]);
    let (a, (sender, _receiver)) = (lab.node("a"), lab.channel(FLOWS[0]));
    assert!(a.ctl("status")["advice"].is_null());
    let _stream = sender.flood();
    let status = a.wait_ctl("status", |status| status["advice"].is_array());
    let advice = status["advice"][0].as_str().unwrap();
    assert!(
        advice.contains("from lan0, whose driver has XDP"),
        "{advice}"
    );
    assert_eq!(status["problems"], serde_json::json!([]));
    assert_eq!(interface(&a, "lan0")["xdp-percent"], 0);
}
