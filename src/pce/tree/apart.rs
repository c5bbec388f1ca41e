//! The two trees of a hot standby, which should share no link.

use std::collections::HashSet;

use super::contested::grow;
use super::request::{Outcome, TreeRequest};
use crate::pce::topology::{Graph, Kind};

/// The links that a tree crosses.
fn links(graph: &Graph, bits: &[u32]) -> HashSet<u32> {
    let owners = bits.iter().flat_map(|&bit| graph.owners(bit));
    let links = owners.filter(|adjacency| adjacency.kind != Kind::Decap);
    links.map(|adjacency| adjacency.link).collect()
}

pub fn shared_links(graph: &Graph, [a, b]: &[Outcome; 2]) -> usize {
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

/// Grows the second tree anew, or else the first, or else both, if they then share fewer links.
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
    let mut best = trees.clone();
    for kept in [[true, false], [false, true], [false, false]] {
        let shared = shared_links(graph, &best);
        if shared == 0 {
            break;
        }
        let request = |n: usize| TreeRequest {
            old: if kept[n] { &trees[n].bits } else { &[] },
            ..requests[n]
        };
        let next = grow_apart(graph, [request(0), request(1)]);
        if shared_links(graph, &next) < shared && trees.iter().zip(&next).all(is_safe) {
            best = next;
        }
    }
    best
}
