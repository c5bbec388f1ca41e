//! Two trees to the same egresses, whose ways to each should share no link and no router.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use super::contested::grow;
use super::redundant::redundant_trees;
use super::request::{Outcome, TreeRequest};
use crate::pce::topology::{Adjacency, Graph, Kind, Node};

/// What both ways to an egress pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shared {
    Link([Node; 2]),
    Router(Node),
    RiskGroup(u32),
    /// Only one of the trees reaches it.
    Everything,
}

/// The links that a tree crosses, and those that fail with them.
pub fn links(graph: &Graph, bits: &[u32]) -> HashSet<u32> {
    let owners = bits.iter().flat_map(|&bit| graph.owners(bit));
    let links = owners.filter(|adjacency| adjacency.kind != Kind::Decap);
    let links = links.map(|adjacency| adjacency.link);
    links.clone().chain(graph.sharing_risks(links)).collect()
}

fn shared_links(graph: &Graph, [a, b]: &[Outcome; 2]) -> usize {
    let (a, b) = (links(graph, &a.bits), links(graph, &b.bits));
    a.intersection(&b).count()
}

/// Two trees to the same egresses, whose new branches share as few links as could be found.
pub fn grow_apart(graph: &Graph, requests: [TreeRequest; 2]) -> [Outcome; 2] {
    let avoiding = |request: TreeRequest, other: &[u32]| {
        let avoid = &links(graph, other);
        grow(graph, TreeRequest { avoid, ..request })
    };
    let first = avoiding(requests[0], requests[1].old);
    let second = avoiding(requests[1], &first.bits);
    let mut best = [first, second];
    // The first tree may have taken a link that only the second has no way round.
    while shared_links(graph, &best) > 0 {
        let first = avoiding(requests[0], &best[1].bits);
        let second = avoiding(requests[1], &first.bits);
        let next = [first, second];
        if shared_links(graph, &next) >= shared_links(graph, &best) {
            break;
        }
        best = next;
    }
    best
}

/// The links from the ingress to each egress of a tree, as the routers would forward.
pub fn ways<'a>(
    graph: &'a Graph,
    ingress: IpAddr,
    bits: &[u32],
) -> BTreeMap<IpAddr, Vec<&'a Adjacency>> {
    let (ingress, mut ways) = (Node::Router(ingress), BTreeMap::new());
    for (_, bits) in graph.by_set(bits) {
        let mut from = HashMap::<Node, Vec<&Adjacency>>::new();
        let adjacencies = bits.iter().flat_map(|&bit| graph.owners(bit));
        for adjacency in adjacencies.filter(|one| one.state.is_usable()) {
            from.entry(adjacency.from).or_default().push(adjacency);
        }
        let mut next = vec![(ingress, Vec::new())];
        while let Some((node, way)) = next.pop() {
            for adjacency in from.remove(&node).unwrap_or_default() {
                match adjacency.kind {
                    Kind::Decap => ways.extend(node.router().map(|egress| (egress, way.clone()))),
                    _ => next.push((adjacency.to, [&way[..], &[adjacency]].concat())),
                }
            }
        }
    }
    ways
}

/// The single failures that would take both copies from an egress. Its own is not counted, nor is
/// that of a common ingress.
pub fn shared(
    graph: &Graph,
    requests: &[TreeRequest; 2],
    trees: &[Outcome; 2],
) -> Vec<(IpAddr, Shared)> {
    let [first, second] = [0, 1].map(|n| ways(graph, requests[n].ingress, &trees[n].bits));
    let skipped = usize::from(requests[0].ingress == requests[1].ingress);
    let mut all = Vec::new();
    for &egress in requests[0].egresses.intersection(requests[1].egresses) {
        let (one, other) = match (first.get(&egress), second.get(&egress)) {
            (Some(one), Some(other)) => (one, other),
            (None, None) => continue,
            _ => {
                all.push((egress, Shared::Everything));
                continue;
            }
        };
        for (hop, link) in one.iter().enumerate() {
            if hop >= skipped && other.iter().any(|theirs| theirs.from == link.from) {
                all.push((egress, Shared::Router(link.from)));
            }
            if other.iter().any(|theirs| theirs.link == link.link) {
                all.push((egress, Shared::Link([link.from, link.to])));
                continue;
            }
            let is_theirs = |group: &u32| {
                other
                    .iter()
                    .any(|theirs| graph.risk_groups(theirs.link).any(|it| it == *group))
            };
            all.extend(
                graph
                    .risk_groups(link.link)
                    .filter(is_theirs)
                    .map(|group| (egress, Shared::RiskGroup(group))),
            );
        }
    }
    all
}

/// The branches of the maximally redundant trees, with each egress in the set that it has now.
fn grow_redundant(graph: &Graph, requests: [TreeRequest; 2], trees: &[Outcome; 2]) -> [Outcome; 2] {
    [0, 1].map(|n| {
        let mut bits = BTreeSet::new();
        for (set, old) in graph.by_set(&trees[n].bits) {
            let Some(layer) = graph.layers.get(&set) else {
                continue;
            };
            let [Some(a), Some(b)] =
                requests.map(|request| layer.vertex(Node::Router(request.ingress)))
            else {
                continue;
            };
            let constraints = requests[n].constraints;
            let compute = || redundant_trees(layer, [a, b], constraints);
            let both = if constraints.excludes_nothing() {
                layer.redundant_trees([a, b], compute)
            } else {
                compute().into()
            };
            let into = |vertex: usize| Some(&layer.edges[both[n][vertex]?]);
            for decap in old
                .iter()
                .flat_map(|&bit| graph.owners(bit))
                .filter(|one| one.kind == Kind::Decap)
            {
                let last = layer.vertex(decap.from).and_then(into);
                let way = std::iter::successors(last, |edge| into(edge.from));
                bits.extend(way.map(|edge| edge.adjacency.bit).chain([decap.bit]));
            }
        }
        // As an old tree, they are held to `max-cost` and to all else that a tree must obey.
        let old = &Vec::from_iter(bits);
        grow(graph, TreeRequest { old, ..requests[n] })
    })
}

/// Grows the second tree anew, or else the first, or else both, until they share no more than they
/// must. New branches take only the bits that `is_proven` allows.
///
/// A packet carries its whole tree, so the change loses and doubles none, provided that each
/// egress stays in its set: FIs change one set at a time.
pub fn regrow_apart(
    graph: &Graph,
    requests: [TreeRequest; 2],
    trees: [Outcome; 2],
    is_proven: impl Fn(u32) -> bool,
) -> [Outcome; 2] {
    let decaps = |tree: &Outcome| {
        let is_decap = |bit: &u32| graph.owners(*bit).iter().any(|a| a.kind == Kind::Decap);
        Vec::from_iter(tree.bits.iter().copied().filter(is_decap))
    };
    let is_safe = |(old, new): (&Outcome, &Outcome)| {
        let mut added = new
            .bits
            .iter()
            .filter(|bit| old.bits.binary_search(bit).is_err());
        !old.tentative
            && old.doubtful.is_empty()
            && new.doubtful.is_empty()
            && decaps(old) == decaps(new)
            && added.all(|&bit| is_proven(bit))
    };
    let risks = |trees: &[Outcome; 2]| shared(graph, &requests, trees).len();
    let mut least = risks(&trees);
    if least == 0 {
        return trees;
    }
    let redundant = grow_redundant(graph, requests, &trees);
    // Those trees know nothing of risk groups.
    let is_unavoidable = |(_, what): &&(IpAddr, Shared)| !matches!(what, Shared::RiskGroup(_));
    let unavoidable = shared(graph, &requests, &redundant)
        .iter()
        .filter(is_unavoidable)
        .count();
    let regrown = [[true, false], [false, true], [false, false]]
        .into_iter()
        .map(|kept| {
            let request = |n: usize| TreeRequest {
                old: if kept[n] { &trees[n].bits } else { &[] },
                ..requests[n]
            };
            grow_apart(graph, [request(0), request(1)])
        });
    // Those come first because they follow the objective, and move less.
    let (mut candidates, mut best) = (regrown.chain([redundant]), None);
    while least > unavoidable
        && let Some(next) = candidates.next()
    {
        if risks(&next) < least && trees.iter().zip(&next).all(is_safe) {
            least = risks(&next);
            best = Some(next);
        }
    }
    best.unwrap_or_else(|| trees.clone())
}
