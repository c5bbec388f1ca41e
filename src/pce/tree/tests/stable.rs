//! What a join, a leave, a failure or a restart may change in a tree, and what it may not.

use super::*;

#[test]
fn joins_and_leaves_move_no_other_branch() {
    let changes = prop::collection::vec((0..10usize).prop_map(router), 8);
    check(60, (networks(10, 22, 2), changes), |(start, changes)| {
        for constraints in OBJECTIVES.map(aiming_at) {
            let mut network = start.clone();
            let mut bits = network.grow(&constraints, &[]).bits;
            for changed in &changes {
                let mut before = network.replay(&bits);
                if !network.egresses.remove(changed) {
                    network.egresses.insert(*changed);
                }
                bits = network.grow(&constraints, &bits).bits;
                network.assert_serves(&bits, network.distances(|_| true).keys());
                let mut after = network.replay(&bits);
                before.remove(changed);
                after.remove(changed);
                assert_eq!(before, after);
            }
        }
    });
}

#[test]
fn a_failure_moves_only_the_branches_on_it_and_healing_moves_none() {
    check(150, (networks(10, 18, 2), 1u32..10), |(healthy, link)| {
        let mut broken = healthy.clone();
        for adjacency in broken.adjacencies.iter_mut().filter(|a| a.link == link) {
            adjacency.state = State::Down;
        }
        for constraints in OBJECTIVES.map(aiming_at) {
            let old = healthy.grow(&constraints, &[]).bits;
            let new = broken.grow(&constraints, &old).bits;
            // Even those cut off keep a branch, and it makes no second copy when it heals.
            healthy.assert_serves(&new, healthy.distances(|_| true).keys());
            let (before, after) = (healthy.replay(&old), healthy.replay(&new));
            let crosses = |ways: &[Vec<Adjacency>]| ways[0].iter().any(|a| a.link == link);
            let reachable = broken.distances(|_| true);
            for (egress, ways) in &after {
                assert_eq!(crosses(ways), !reachable.contains_key(egress));
                assert!(crosses(&before[egress]) || before[egress] == *ways);
            }
            assert_eq!(healthy.grow(&constraints, &new).bits, new);
        }
    });
}

struct Unheard(IpAddr);

impl Silence for Unheard {
    fn has_unknown_links(&self, node: Node) -> bool {
        node == Node::Router(self.0)
    }

    fn has_stale_links(&self, _: Node) -> bool {
        false
    }

    fn is_overdue(&self) -> bool {
        false
    }
}

#[test]
fn a_router_that_has_not_been_heard_keeps_all_behind_it_and_joins_make_no_second_copy() {
    let routers = || (0..10usize).prop_map(router);
    check(
        300,
        (networks(10, 18, 2), routers(), routers()),
        |(whole, silent, joiner)| {
            let constraints = Constraints::default();
            let old = whole.grow(&constraints, &[]).bits;
            let mut known = whole.clone();
            known.egresses.remove(&silent);
            known.adjacencies.retain(|a| a.from != Node::Router(silent));
            for adjacency in (known.adjacencies.iter_mut()).filter(|a| a.to == Node::Router(silent))
            {
                adjacency.state = State::OneSided;
            }
            assert_eq!(
                known.grow_with(&constraints, &old, &Unheard(silent)).bits,
                old
            );

            known.egresses.insert(joiner);
            let new = known.grow_with(&constraints, &old, &Unheard(silent)).bits;
            let after = whole.replay(&new);
            assert!(after.values().all(|ways| ways.len() == 1));
            assert!((whole.replay(&old).iter()).all(|(egress, ways)| after[egress] == *ways));
        },
    );
}

#[test]
fn standby_trees_share_no_link_even_where_the_first_choice_would_block_the_second() {
    // The cheapest way from 0 takes link 2-4, and the only way from 1 needs it.
    let links = [(0, 2, 1), (2, 4, 1), (0, 3, 5), (3, 4, 5), (1, 2, 1)];
    let mut adjacencies = vec![adjacency(1, 4, 4, 0, 0)];
    for (bit, (from, to, metric)) in (10..).zip(links) {
        adjacencies.push(adjacency(bit, from, to, metric, bit));
    }
    let graph = Graph::new(Bsl::default(), adjacencies);
    let (egresses, avoid) = (&BTreeSet::from([router(4)]), &HashSet::new());
    let constraints = &Constraints::default();
    let requests = [0, 1].map(|ingress| TreeRequest {
        ingress: router(ingress),
        egresses,
        constraints,
        old: &[],
        avoid,
        fed_blindly: &[],
        silence: &AllHeard,
    });
    let trees = grow_apart(&graph, requests).map(|outcome| outcome.bits);
    assert_eq!(trees, [[1, 12, 13], [1, 11, 14]]);
}

#[test]
fn routed_adjacencies_that_are_not_resolved_yet_keep_all_behind_them() {
    check(
        300,
        (networks(10, 18, 2), (0..4usize).prop_map(router)),
        |(whole, sender)| {
            let constraints = Constraints::default();
            let old = whole.grow(&constraints, &[]).bits;
            let mut known = whole.clone();
            (known.adjacencies)
                .retain(|a| a.kind != Kind::Routed || a.from != Node::Router(sender));
            let new = known.grow_with(&constraints, &old, &Unheard(sender)).bits;
            assert_eq!(new, old);
        },
    );
}

#[test]
fn an_egress_past_the_greatest_ttl_is_reported() {
    let node = |number: u32| Node::Router(Ipv4Addr::from(number).into());
    let hops = (0..256).map(|at| Adjacency {
        from: node(at),
        to: node(at + 1),
        ..adjacency(at + 1, 0, 1, 1, at + 1)
    });
    let decaps = [255, 256].map(|at| Adjacency {
        from: node(at),
        to: node(at),
        ..adjacency(at + 100, 0, 0, 0, 0)
    });
    let graph = Graph::new(Bsl::try_from(512).unwrap(), hops.chain(decaps).collect());
    let [ingress, near, far] = [0, 255, 256].map(|at| node(at).router().unwrap());
    let request = TreeRequest {
        ingress,
        egresses: &BTreeSet::from([near, far]),
        constraints: &Constraints::default(),
        old: &[],
        fed_blindly: &[],
        avoid: &HashSet::new(),
        silence: &AllHeard,
    };
    let outcome = grow(&graph, request);
    assert_eq!(
        outcome.unreached,
        BTreeMap::from([(far, Unreached::TooFar)])
    );
    assert_eq!(outcome.bits.len(), 256);
}
