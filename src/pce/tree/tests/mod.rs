//! Trees on random graphs, replayed through the routers' own replication rule.

mod apart;
mod optimal;
mod stable;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::{IpAddr, Ipv4Addr};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::*;
use crate::bier::{self, Action, Bift, Bsl, Objective, Target, Tree};
use crate::pce::topology::{Adjacency, Graph, Kind, Node, State};

const OBJECTIVES: [Objective; 4] = [
    Objective::ShortestPath,
    Objective::MinCost,
    Objective::MinBitSets,
    Objective::MinBitDistance,
];

fn router(number: usize) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, number as u8).into()
}

/// Router 0 is the ingress.
#[derive(Clone, Debug)]
struct Network {
    adjacencies: Vec<Adjacency>,
    egresses: BTreeSet<IpAddr>,
}

/// Two ends, a metric, a mask of the sets it is in, and whether both ends share a bit. Every third
/// is a pair of routed adjacencies.
type RandomLink = (usize, usize, u32, u8, bool);

fn networks(routers: usize, links: usize, sets: u8) -> impl Strategy<Value = Network> {
    let mask = || 1u8..1 << sets;
    let link = (0..routers, 0..routers, 1u32..10, mask(), any::<bool>());
    (
        prop::collection::vec(link, routers..=links),
        prop::collection::vec(mask(), routers),
        prop::collection::btree_set((0..routers).prop_map(router), 1..routers),
        Just((1..=64).collect::<Vec<u32>>()).prop_shuffle(),
    )
        .prop_map(move |(links, decaps, egresses, positions)| Network {
            adjacencies: number_bits(&links, &decaps, &positions, sets),
            egresses,
        })
}

fn number_bits(links: &[RandomLink], decaps: &[u8], positions: &[u32], sets: u8) -> Vec<Adjacency> {
    let mut all = Vec::new();
    for set in 0..sets {
        let mut bits = positions.iter().map(|bit| u32::from(set) * 64 + bit);
        for (number, _) in (decaps.iter().enumerate()).filter(|(_, mask)| *mask >> set & 1 == 1) {
            all.push(adjacency(bits.next().unwrap(), number, number, 0, 0));
        }
        for (link, &(a, b, metric, mask, shared)) in (1..).zip(links) {
            if a != b && mask >> set & 1 == 1 {
                let there = bits.next().unwrap();
                let back = if shared { there } else { bits.next().unwrap() };
                let kind = if link % 3 == 0 {
                    Kind::Routed
                } else {
                    Kind::Connected
                };
                let ways = [(there, a, b), (back, b, a)];
                all.extend(ways.map(|(bit, from, to)| Adjacency {
                    kind,
                    ..adjacency(bit, from, to, metric, link)
                }));
            }
        }
    }
    all
}

fn adjacency(bit: u32, from: usize, to: usize, metric: u32, link: u32) -> Adjacency {
    Adjacency {
        bit,
        from: Node::Router(router(from)),
        to: Node::Router(router(to)),
        kind: if from == to {
            Kind::Decap
        } else {
            Kind::Connected
        },
        state: State::Up,
        metric,
        link,
    }
}

fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let verdict = runner.run(&strategy, |value| {
        test(value);
        Ok(())
    });
    verdict.unwrap();
}

fn aiming_at(objective: Objective) -> Constraints {
    Constraints {
        objective,
        ..Constraints::default()
    }
}

/// For each router that delivers, the adjacencies that each of its copies crossed.
type Deliveries = BTreeMap<IpAddr, Vec<Vec<Adjacency>>>;

impl Network {
    fn graph(&self) -> Graph {
        Graph::new(Bsl::try_from(64).unwrap(), self.adjacencies.clone())
    }

    fn grow(&self, constraints: &Constraints, old: &[u32]) -> Outcome {
        self.grow_with(constraints, old, &AllHeard)
    }

    fn grow_with(&self, constraints: &Constraints, old: &[u32], silence: &dyn Silence) -> Outcome {
        let request = TreeRequest {
            ingress: router(0),
            egresses: &self.egresses,
            constraints,
            old,
            avoid: &HashSet::new(),
            silence,
            fed_blindly: &[],
        };
        grow(&self.graph(), request)
    }

    /// Sends one packet per set, with every adjacency working.
    fn replay(&self, bits: &[u32]) -> Deliveries {
        let bsl = self.graph().bsl;
        let mut deliveries = Deliveries::new();
        for (set, string) in Tree::new(0, bits.iter().copied()).sets(bsl).unwrap() {
            let packet: BTreeSet<u32> = string.positions().collect();
            let mut flying = vec![(Node::Router(router(0)), packet, Vec::new())];
            while let Some((node, packet, way)) = flying.pop() {
                let own = (self.adjacencies.iter())
                    .filter(|a| a.from == node && bsl.locate(a.bit).0 == u32::from(set));
                let own: Vec<&Adjacency> = own.collect();
                for branch in Bift::te_branches(bsl, &table(bsl, &own)) {
                    if !branch.trigger.positions().any(|bit| packet.contains(&bit)) {
                        continue;
                    }
                    let adjacency = *own[usize::from(branch.target.counter)];
                    let way = [way.clone(), vec![adjacency]].concat();
                    let copy = branch.keep.positions().filter(|bit| packet.contains(bit));
                    match adjacency.kind {
                        Kind::Decap => {
                            (deliveries.entry(node.router().unwrap()).or_default()).push(way)
                        }
                        _ => flying.push((adjacency.to, copy.collect(), way)),
                    }
                }
            }
        }
        deliveries
    }

    /// The least cost to each egress in any one set, by Bellman and Ford's relaxation.
    fn distances(&self, admits: impl Fn(&Adjacency) -> bool) -> BTreeMap<IpAddr, u64> {
        let mut best: BTreeMap<(u32, Node), u64> = BTreeMap::new();
        let mut delivered = BTreeMap::new();
        let usable = |a: &&Adjacency| a.state.is_usable() && admits(a);
        for _ in 0..16 {
            for adjacency in self.adjacencies.iter().filter(usable) {
                let set = (adjacency.bit - 1) / 64;
                best.insert((set, Node::Router(router(0))), 0);
                let Some(&here) = best.get(&(set, adjacency.from)) else {
                    continue;
                };
                let there = match adjacency.kind {
                    Kind::Decap => delivered
                        .entry(adjacency.to.router().unwrap())
                        .or_insert(here),
                    _ => best.entry((set, adjacency.to)).or_insert(u64::MAX),
                };
                *there = (here + u64::from(adjacency.metric)).min(*there);
            }
        }
        delivered.retain(|router, _| self.egresses.contains(router));
        delivered
    }

    /// Asserts that exactly these routers get a copy, each one, and that no bit is idle.
    fn assert_serves<'a>(&self, bits: &[u32], routers: impl Iterator<Item = &'a IpAddr>) {
        let deliveries = self.replay(bits);
        let copies: Vec<_> =
            (deliveries.iter().map(|(router, ways)| (router, ways.len()))).collect();
        assert_eq!(
            copies,
            routers.map(|router| (router, 1)).collect::<Vec<_>>()
        );
        let used = deliveries.values().flatten().flatten().map(|a| a.bit);
        assert_eq!(Tree::new(0, used).bits(), bits);
    }
}

/// The counter of each adjacency is its place in `own`, which is all that the replay looks at.
fn table(bsl: Bsl, own: &[&Adjacency]) -> Vec<bier::Adjacency> {
    let entry = |(counter, adjacency): (u16, &&Adjacency)| {
        let action = Action::Decap;
        bier::Adjacency {
            position: bsl.locate(adjacency.bit).1,
            targets: vec![(Target { counter, action }, false)],
        }
    };
    (0..).zip(own).map(entry).collect()
}

fn cost_of(way: &[Adjacency]) -> u64 {
    way.iter().map(|a| u64::from(a.metric)).sum()
}

#[test]
fn each_reachable_egress_gets_one_copy_and_nobody_else_any() {
    check(150, networks(12, 24, 3), |mut network| {
        // A routed adjacency needs no way back.
        (network.adjacencies)
            .retain(|a| a.kind != Kind::Routed || a.link % 2 == 0 || a.from < a.to);
        let reachable = network.distances(|_| true);
        for objective in OBJECTIVES {
            let outcome = network.grow(&aiming_at(objective), &[]);
            network.assert_serves(&outcome.bits, reachable.keys());
            let rest = (network.egresses.iter()).filter(|egress| !reachable.contains_key(egress));
            assert!(outcome.unreached.keys().eq(rest));
        }
    });
}

#[test]
fn exclusions_and_max_cost_hold_and_cost_no_other_egress_its_service() {
    check(150, (networks(10, 22, 2), 3u64..20), |(network, most)| {
        let node = |number| Node::Router(router(number));
        for objective in OBJECTIVES {
            let constraints = Constraints {
                max_hops: None,
                excluded_lanes: Default::default(),
                objective,
                max_cost: Some(most),
                excluded_routers: vec![node(1)],
                excluded_links: vec![[node(2), node(0)]],
                excluded_bits: Default::default(),
            };
            let barred = |a: &Adjacency| {
                let ends = BTreeSet::from([a.from, a.to]);
                ends.contains(&node(1)) || ends == BTreeSet::from([node(0), node(2)])
            };
            let allowed = network.distances(|a| !barred(a));
            let outcome = network.grow(&constraints, &[]);
            let affordable = allowed.iter().filter(|(_, cost)| **cost <= most);
            network.assert_serves(&outcome.bits, affordable.map(|(router, _)| router));
            for way in network.replay(&outcome.bits).values().flatten() {
                assert!(cost_of(way) <= most && !way.iter().any(barred));
            }
            let reachable = network.distances(|_| true);
            for (router, reason) in &outcome.unreached {
                match (allowed.contains_key(router), reachable.contains_key(router)) {
                    (true, _) => assert!(matches!(reason, Unreached::TooCostly(c) if *c > most)),
                    (false, true) => assert_eq!(*reason, Unreached::Excluded),
                    (false, false) => assert_eq!(*reason, Unreached::NoPath),
                }
            }
        }
    });
}
