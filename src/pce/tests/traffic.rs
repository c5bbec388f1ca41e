//! Bandwidth, priority, drains and the studies, judged by what the routers' forwarders hold.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::*;
use crate::simulation::{Dice, try_seeds};

const CAPACITY: u64 = 10_000_000;

/// Channel n is 232.1.1.n, with its megabits and its priority.
fn channels(all: &[(u64, u8)]) -> String {
    let entry = |(n, (rate, priority))| {
        format!(
            "[[channel]]\ngroup = '232.1.1.{n}'\nbandwidth = '{rate}M'\npriority = {priority}\n"
        )
    };
    all.iter().copied().enumerate().map(entry).collect()
}

fn group(channel: usize) -> Ipv4Addr {
    Ipv4Addr::new(232, 1, 1, channel as u8)
}

fn start(layout: Layout) -> Network {
    let mut network = Network::new(layout);
    for router in 0..network.routers.len() {
        let keys = format!("name = 'to*'\nbandwidth = {CAPACITY}\n");
        match network.layout.assigned_bsl {
            Some(_) => network.edit(router, "name = 'to*'\n", &keys),
            None => network.edit(router, "[bgp]", &format!("[[interface]]\n{keys}[bgp]")),
        }
    }
    network.run(130.0, |_| ());
    network
}

fn set(network: &mut Network, channel: usize, router: usize, joined: bool) {
    network.routers[router].set_member(network.now, (group(channel), Some(SOURCE)), joined);
}

fn join(network: &mut Network, channel: usize, router: usize) {
    set(network, channel, router, true);
    network.run(0.5, |_| ());
}

fn served(network: &Network, count: usize, router: usize) -> Vec<usize> {
    Vec::from_iter((0..count).filter(|&channel| copies(network, group(channel), router) > 0))
}

/// The link bits of a channel's trees, as the ingresses hold them.
fn link_bits(network: &Network, channel: usize) -> Vec<u32> {
    let flows = network.routers.iter().flat_map(|router| router.flows());
    let own = flows.filter(|(flow, _)| flow.ends_with(&format!(",{}", group(channel))));
    own.flat_map(|(_, bits)| bits)
        .filter(|bit| *bit >= 20)
        .collect()
}

/// With UDP, IPv4, a BitString of 256 bits, and Ethernet with its preamble and gap.
fn on_the_wire(megabits: u64) -> u64 {
    (megabits * 1_000_000 * (1316 + 28 + 44 + 38)).div_ceil(1316)
}

fn loads(
    network: &Network,
    all: &[(u64, u8)],
    counts: impl Fn(usize) -> bool,
) -> BTreeMap<u32, u64> {
    let mut loads = BTreeMap::new();
    for channel in (0..all.len()).filter(|&channel| counts(channel)) {
        for bit in link_bits(network, channel) {
            *loads.entry(bit).or_default() += on_the_wire(all[channel].0);
        }
    }
    loads
}

/// The routers that a channel could get to, if all of a lower priority gave way.
fn within_reach(network: &Network, all: &[(u64, u8)], channel: usize) -> BTreeSet<usize> {
    let (rate, priority) = all[channel];
    let loads = loads(network, all, |other| {
        other != channel && all[other].1 <= priority
    });
    let mut reached = BTreeSet::from_iter(network.layout.sources.iter().map(|(router, _)| *router));
    for _ in 0..network.routers.len() {
        let ports = Vec::from_iter(
            reached
                .iter()
                .flat_map(|&router| network.layout.ports(router)),
        );
        let has_room = |bit| loads.get(&(bit as u32)).unwrap_or(&0) + on_the_wire(rate) <= CAPACITY;
        reached.extend(
            ports
                .iter()
                .filter(|port| network.is_link_up(port.link) && has_room(port.bit))
                .map(|port| port.far),
        );
    }
    reached
}

fn ask(network: &mut Network, pce: usize, request: Value) -> Value {
    network.ask(Node::Pce(pce), serde_json::from_value(request).unwrap())
}

fn simulate(seed: u64) {
    let mut dice = Dice(seed);
    let all = Vec::from_iter((0..10).map(|_| (dice.pick(&[1, 2, 4, 6]), dice.pick(&[1, 4, 4, 7]))));
    let mut layout = ring_layout(dice.pick(&OFFERS), &[0], &channels(&all), &[""]);
    layout
        .links
        .extend([[0, 2], [1, 3]].into_iter().filter(|_| dice.one_in(2)));
    let (mut network, mut members) = (start(layout), BTreeSet::new());
    let is_never_overbooked = |network: &Network| {
        let loads = loads(network, &all, |_| true);
        assert!(
            loads.values().all(|load| *load <= CAPACITY),
            "seed {seed}: {loads:?}"
        );
    };
    for step in 0..40 {
        let (link, router) = (dice.below(network.layout.links.len()), dice.below(5));
        match dice.below(12) {
            0 | 1 => network.set_link(link, !network.is_link_up(link)),
            2 => {
                network.stop_pce(0);
                network.start_pce(0);
            }
            3 => network.restart_router(router, true, true),
            4 => {
                let command = dice.pick(&["drain", "undrain", "undrain"]);
                ask(
                    &mut network,
                    0,
                    json!({ "command": command, "router": format!("r{router}") }),
                );
            }
            5 => drop(ask(&mut network, 0, json!({ "command": "optimize" }))),
            _ => {
                for _ in 0..4 {
                    let member = (dice.below(all.len()), 1 + dice.below(4));
                    let joins = members.insert(member) || !members.remove(&member);
                    set(&mut network, member.0, member.1, joins);
                }
            }
        }
        network.run(15.0, is_never_overbooked);
        for &(channel, router) in &members {
            let expected = usize::from(within_reach(&network, &all, channel).contains(&router));
            let got = copies(&network, group(channel), router);
            assert_eq!(
                got,
                expected,
                "seed {seed}, step {step}: channel {channel} at {router}, of {all:?}: {}",
                problems(&mut network)
            );
        }
    }
}

#[test]
fn no_link_is_ever_overbooked_and_no_member_is_kept_out_by_a_lower_priority() {
    try_seeds(8, simulate);
}

#[test]
fn a_join_goes_the_long_way_or_is_refused_by_name_and_is_served_when_there_is_room() {
    let mut network = start(ring_layout("", &[0], &channels(&[(6, 4); 3]), &[""]));
    [0, 2, 1]
        .into_iter()
        .for_each(|channel| join(&mut network, channel, 2));
    assert_eq!(
        [0, 2, 1].map(|channel| link_bits(&network, channel).len()),
        [2, 3, 0]
    );
    for said in [problems(&mut network), why(&mut network)] {
        assert!(
            said.contains(
                "r2 is not reached: no way to it has the bandwidth (the link r0 - r1 is full)"
            ),
            "{said}"
        );
    }
    set(&mut network, 0, 2, false);
    network.run(0.5, |_| ());
    assert_eq!(
        (served(&network, 3, 2), problems(&mut network)),
        (vec![1, 2], "[]".into())
    );
}

#[test]
fn only_as_much_of_the_lowest_priority_gives_way_as_must_at_a_join_a_failure_and_a_reload() {
    let all = [(4, 5), (2, 7), (1, 7), (2, 6), (2, 0)];
    let mut network = start(ring_layout("", &[0], &channels(&all), &[""]));
    network.set_link(4, false);
    (0..5).for_each(|channel| join(&mut network, channel, 2));
    assert_eq!(served(&network, 5, 2), [0, 2, 3, 4]);
    network.edit(1, "bandwidth = 10000000", "bandwidth = '7M'");
    network.run(0.5, |_| ());
    assert_eq!(served(&network, 5, 2), [0, 4]);
    network.set_link(4, true);
    network.run(1.0, |_| ());
    assert_eq!(served(&network, 5, 2), [0, 1, 2, 3, 4]);

    let what_if =
        serde_json::from_value(json!({ "command": "what-if", "router": "r4", "peer": "r3" }));
    let forecast = network.ask(Node::Pce(0), what_if.unwrap());
    assert_eq!(
        (&forecast["squeezed-out"], &forecast["cut-off"]),
        (&json!(3), &json!(0)),
        "{forecast}"
    );
    assert_eq!(served(&network, 5, 2).len(), 5);
    network.set_link(3, false);
    network.run(1.0, |_| ());
    assert_eq!(served(&network, 5, 2), [0, 4]);
}

#[test]
fn a_tree_leaves_its_ingress_by_one_link_once_they_fill_unless_it_has_an_objective() {
    let shortest = "objective = 'shortest-path'\n";
    for (more, links_of_second) in [("", 4), (shortest, 2)] {
        let all = channels(&[(2, 4), (2, 4)]) + more;
        let mut network = start(ring_layout("", &[0], &all, &[""]));
        join(&mut network, 0, 1);
        join(&mut network, 1, 1);
        join(&mut network, 1, 4);
        assert_eq!(served(&network, 2, 4), [1]);
        assert_eq!(link_bits(&network, 1).len(), links_of_second, "{more}");
    }
}

#[test]
fn a_drain_loses_nothing_outlasts_restarts_is_known_to_a_standby_and_optimize_undoes_it() {
    let mut network = ring("", &[0], "", &["", "standby = true"]);
    let is_served_once = |network: &Network| assert_eq!(copies(network, GROUP, 2), 1);
    let command = |command| json!({ "command": command, "router": "r1" });
    ask(&mut network, 0, command("drain"));
    network.run(1.0, is_served_once);
    assert_eq!(bits(&network, 0), LONG);
    for pce in [0, 1] {
        network.stop_pce(pce);
    }
    (0..5).for_each(|router| network.restart_router(router, true, true));
    for pce in [0, 1] {
        network.start_pce(pce);
    }
    network.run(130.0, is_served_once);
    for pce in [0, 1] {
        assert_eq!(
            ask(&mut network, pce, command("drain-progress"))["state"],
            "empty"
        );
    }
    // No detour passes it either, so no link has a way round but those that lead to it.
    let links = ask(
        &mut network,
        0,
        json!({ "command": "show", "table": "links" }),
    );
    assert!(
        links
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["to"] != "r1")
            .all(|row| row["protection"] == "none" || row["protection"] == "partial"),
        "{links}"
    );

    ask(&mut network, 1, command("undrain"));
    hold(&mut network, 100.0, &LONG);
    for (dry_run, tree) in [(true, &LONG[..]), (false, &SHORT)] {
        ask(
            &mut network,
            0,
            json!({ "command": "optimize", "dry-run": dry_run }),
        );
        network.run(1.0, is_served_once);
        let done = ask(&mut network, 0, json!({ "command": "optimize-progress" }));
        assert_eq!(
            (&done["moved"], &done["gain"], &bits(&network, 0)[..]),
            (&json!(1), &json!(1), tree)
        );
    }
}

#[test]
fn a_drain_that_would_cut_off_a_member_says_so_and_leaves_the_branch() {
    let mut network = ring("", &[0], "", &[""]);
    network.set_link(3, false);
    network.run(1.0, |_| ());
    let command = |command| json!({ "command": command, "router": "r2", "peer": "r1" });
    ask(&mut network, 0, command("drain"));
    hold(&mut network, 1.0, &SHORT);
    let progress = ask(&mut network, 0, command("drain-progress"));
    assert_eq!(progress["state"], "stuck");
    assert!(problems(&mut network).contains("r2 has no other way"));
    network.set_link(3, true);
    network.run(1.0, |_| ());
    assert_eq!(
        ask(&mut network, 0, command("drain-progress"))["state"],
        "empty"
    );
}

#[test]
fn a_drained_ingress_hands_its_sources_to_the_other_cold_or_hot() {
    for standby in ["", "standby = 'hot'"] {
        let mut network = ring("", &[0, 4], standby, &[""]);
        ask(
            &mut network,
            0,
            json!({ "command": "drain", "router": "r0" }),
        );
        network.run(2.0, |network| assert!(copies(network, GROUP, 2) > 0));
        assert!(
            bits(&network, 0).is_empty() && copies(&network, GROUP, 2) == 1,
            "{standby}"
        );
    }
}

#[test]
fn the_two_directions_of_a_link_with_one_bit_are_booked_apart() {
    let layout = Layout {
        routers: vec![String::new(); 2],
        links: vec![[0, 1]],
        sources: vec![(0, 1), (1, 2)],
        pces: vec![channels(&[(6, 4); 3])],
        assigned_bsl: Some(256),
        ..Layout::default()
    };
    let (mut network, back) = (start(layout), Ipv4Addr::new(10, 2, 0, 10));
    network.routers[0].set_member(network.now, (group(2), Some(back)), true);
    [0, 1]
        .into_iter()
        .for_each(|channel| join(&mut network, channel, 1));
    assert_eq!(
        (served(&network, 2, 1), network.send(1, back, group(2))[0].0),
        (vec![0], 1)
    );
}

#[test]
fn a_timer_moves_a_tree_back_once_the_link_has_held() {
    let mut network = ring("", &[0], "", &["optimize-interval = 10"]);
    network.set_link(0, false);
    network.run(1.0, |_| ());
    network.set_link(0, true);
    hold(&mut network, 50.0, &LONG);
    network.run(100.0, |_| ());
    assert_eq!(bits(&network, 0), SHORT);
}

#[test]
fn disjoint_feeds_and_detours_keep_off_each_others_links_and_risk_groups() {
    let feeds = "[[channel]]\ngroup = '232.1.1.0/24'\ndisjoint = 'feeds'";
    let mut layout = ring_layout("", &[0], feeds, &[""]);
    layout.links.push([0, 2]);
    let mut network = Network::new(layout);
    // The direct link and the way by router 1 lie in one duct.
    let duct = "[[interface]]\nname = 'to0'\nrisk-groups = [7]\n[[interface]]\nname = 'to5'\nrisk-groups = [7]\n[bgp]";
    network.edit(0, "[bgp]", duct);
    network.run(130.0, |_| ());
    [0, 1]
        .into_iter()
        .for_each(|channel| join(&mut network, channel, 2));
    assert_eq!(
        [0, 1].map(|channel| link_bits(&network, channel)),
        [vec![30], vec![25, 27, 29]]
    );
    assert_eq!(problems(&mut network), "[]");
    network.stop_pce(0);
    [0, 5]
        .into_iter()
        .for_each(|link| network.set_link(link, false));
    network.run(0.5, |_| ());
    assert_eq!(served(&network, 2, 2), [0, 1]);
}
