//! Pairs of trees against brute force: no single failure takes both copies unless it must.

use super::*;

#[derive(Clone, Copy, Debug)]
enum Failure {
    Link(u32),
    Router(Node),
}

impl Failure {
    fn hits(self, adjacency: &Adjacency) -> bool {
        match self {
            Self::Link(link) => adjacency.link == link,
            Self::Router(router) => adjacency.from == router,
        }
    }
}

/// Whether packets get from the ingress to the egress over these adjacencies.
fn reaches(adjacencies: &[&Adjacency], ingress: IpAddr, egress: IpAddr) -> bool {
    let (mut seen, mut next) = (BTreeSet::new(), vec![Node::Router(ingress)]);
    while let Some(node) = next.pop() {
        if seen.insert(node) {
            next.extend(
                adjacencies
                    .iter()
                    .filter(|one| one.from == node)
                    .map(|one| one.to),
            );
        }
    }
    let is_decap = |one: &&Adjacency| one.kind == Kind::Decap && one.from == Node::Router(egress);
    seen.contains(&Node::Router(egress)) && adjacencies.iter().any(is_decap)
}

/// The egresses join one at a time, in this order.
fn pair(
    graph: &Graph,
    ingresses: [IpAddr; 2],
    joins: &[IpAddr],
    objective: Objective,
) -> [Outcome; 2] {
    let (constraints, avoid) = (&aiming_at(objective), &HashSet::new());
    let mut trees = <[Outcome; 2]>::default();
    for count in 1..=joins.len() {
        let egresses = &joins[..count].iter().copied().collect();
        let requests = [0, 1].map(|n| TreeRequest {
            ingress: ingresses[n],
            egresses,
            constraints,
            old: &trees[n].bits,
            avoid,
            fed_blindly: &[],
            silence: &AllHeard,
        });
        trees = regrow_apart(graph, requests, grow_apart(graph, requests), |_| true);
    }
    trees
}

#[test]
fn from_one_ingress_or_two_and_in_any_order_of_joins_the_copies_share_only_what_they_must() {
    let order = Just((0..9).map(router).collect::<Vec<_>>()).prop_shuffle();
    let cases = (networks(9, 15, 1), order, 0usize..2, 0usize..2);
    check(600, cases, |(network, mut joins, second, objective)| {
        let (ingresses, all) = (
            [router(0), router(second)],
            Vec::from_iter(&network.adjacencies),
        );
        joins.retain(|egress| {
            network.egresses.contains(egress)
                && ingresses
                    .iter()
                    .all(|&ingress| reaches(&all, ingress, *egress))
        });
        let trees = pair(&network.graph(), ingresses, &joins, OBJECTIVES[objective]);
        let links = (1..=15).map(Failure::Link);
        for failure in
            links.chain((0..9).map(|number| Failure::Router(Node::Router(router(number)))))
        {
            let left = Vec::from_iter(network.adjacencies.iter().filter(|one| !failure.hits(one)));
            for &egress in &joins {
                let could = ingresses
                    .iter()
                    .any(|&ingress| reaches(&left, ingress, egress));
                let does = ingresses.iter().zip(&trees).any(|(&ingress, tree)| {
                    let its = left
                        .iter()
                        .copied()
                        .filter(|one| tree.bits.contains(&one.bit));
                    reaches(&Vec::from_iter(its), ingress, egress)
                });
                assert_eq!(does, could, "{egress} after {failure:?}: {trees:?}");
            }
        }
    });
}

#[test]
fn two_hot_trees_go_opposite_ways_round_a_ring() {
    let [h1, h2, c1, c2, a, b] = [0, 1, 2, 3, 4, 5];
    let links = [
        (h1, c1),
        (h1, c2),
        (h2, c1),
        (h2, c2),
        (c1, a),
        (a, b),
        (b, c2),
    ];
    let mut adjacencies = vec![adjacency(1, a, a, 0, 0), adjacency(2, b, b, 0, 0)];
    for (bit, (from, to)) in (10..).step_by(2).zip(links) {
        adjacencies.extend([
            adjacency(bit, from, to, 1, bit),
            adjacency(bit + 1, to, from, 1, bit),
        ]);
    }
    let graph = Graph::new(Bsl::default(), adjacencies);
    for joins in [[a, b], [b, a]] {
        let trees = pair(
            &graph,
            [h1, h2].map(router),
            &joins.map(router),
            Objective::ShortestPath,
        );
        let mut on_ring =
            trees.map(|tree| Vec::from_iter(tree.bits.into_iter().filter(|bit| *bit >= 18)));
        on_ring.sort();
        assert_eq!(on_ring, [[18, 20], [21, 23]]);
    }
}
