//! Keeps a tree clear of the harm that a bit with two claimants can do.
//!
//! The earlier claimant keeps the bit, but the later one's forwarder acts on it all the same. It
//! takes a decap bit out of a packet that passes, and sends a stray copy for a link's bit.

use std::collections::HashMap;
use std::net::IpAddr;

use super::growth::grow_tree;
use super::request::{Outcome, TreeRequest, Unreached};
use crate::pce::topology::{Adjacency, Graph, Kind, Node};

/// Past this many clashes on one tree, the rest are left as they are. `status` names them all.
const MOST_CONFLICTS: usize = 8;

pub fn grow(graph: &Graph, request: TreeRequest) -> Outcome {
    let mut outcome = grow_tree(graph, request);
    if graph.usurpers().is_empty() {
        return outcome;
    }
    let mut constraints = request.constraints.clone();
    for _ in 0..MOST_CONFLICTS {
        let mut usurpers = graph.usurpers().iter();
        let Some(usurper) = usurpers.find(|one| harms(graph, request.ingress, &outcome.bits, one))
        else {
            break;
        };
        let mut ways_out = [constraints.clone(), constraints];
        ways_out[0].excluded_routers.push(usurper.from);
        ways_out[1].excluded_bits.insert(usurper.bit);
        let [without_router, without_bit] = ways_out.map(|constraints| {
            let tree = grow_tree(
                graph,
                TreeRequest {
                    constraints: &constraints,
                    ..request
                },
            );
            (tree, constraints)
        });
        let before = outcome.unreached;
        (outcome, constraints) = std::cmp::min_by_key(without_router, without_bit, |(tree, _)| {
            tree.unreached.len()
        });
        for (egress, reason) in &mut outcome.unreached {
            *reason = before
                .get(egress)
                .copied()
                .unwrap_or(Unreached::Contested(usurper.bit));
        }
    }
    outcome
}

/// For each node that a tree's links lead to in the set of `bit`, the node that it comes from.
fn parents(graph: &Graph, bits: &[u32], bit: u32) -> HashMap<Node, Node> {
    let set = graph.bsl.locate(bit).0;
    let in_set = bits.iter().filter(|&&bit| graph.bsl.locate(bit).0 == set);
    let links = in_set.flat_map(|&bit| graph.owners(bit));
    let links = links.filter(|link| link.kind != Kind::Decap && !graph.is_usurper(link));
    links.map(|link| (link.to, link.from)).collect()
}

fn harms(graph: &Graph, ingress: IpAddr, bits: &[u32], usurper: &Adjacency) -> bool {
    if bits.binary_search(&usurper.bit).is_err() {
        return false;
    }
    let parents = parents(graph, bits, usurper.bit);
    let mut owners = graph.owners(usurper.bit).iter();
    let owner = owners.find(|owner| !graph.is_usurper(owner));
    match owner.filter(|_| usurper.kind == Kind::Decap) {
        // A stray decap on another branch costs nothing.
        Some(owner) => {
            let upwards =
                std::iter::successors(Some(owner.from), |node| parents.get(node).copied());
            upwards
                .take(bits.len() + 1)
                .any(|node| node == usurper.from)
        }
        None => usurper.from == Node::Router(ingress) || parents.contains_key(&usurper.from),
    }
}

/// The one claimant of a bit that a tree with that bit goes to, if there is just one.
pub fn claimant_served(graph: &Graph, ingress: IpAddr, bits: &[u32], bit: u32) -> Option<Node> {
    bits.binary_search(&bit).ok()?;
    let others = Vec::from_iter(bits.iter().copied().filter(|&other| other != bit));
    let parents = parents(graph, &others, bit);
    let claimants = graph.owners(bit).iter().map(|owner| owner.from);
    let mut visited =
        claimants.filter(|&node| node == Node::Router(ingress) || parents.contains_key(&node));
    visited.next().filter(|_| visited.next().is_none())
}
