//! A tree in a sub-domain of either mode.

use std::net::IpAddr;

use crate::bier::{Mode, Objective};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Graph, Node};
use crate::pce::tree::{self, Constraints, Outcome, TreeRequest, Unreached};

/// Whether bits are BFR-ids. Unless the config says so, that takes routers that have been heard
/// in full, and have advertised no adjacency.
pub fn is_plain(known: &Knowledge, sub_domain: u8, request: &TreeRequest) -> bool {
    let topology = &known.topology;
    let is_described = |router: &IpAddr| topology.is_described(Node::Router(*router));
    match topology.declared_mode(sub_domain) {
        Some(mode) => mode == Mode::Bier,
        None if topology.graph(sub_domain).is_some() => false,
        None if known.config.bgp.is_none() => true,
        None => is_described(&request.ingress) && request.egresses.iter().any(is_described),
    }
}

/// `is_inherited` says that the old tree was found on the ingress.
pub fn compute(
    known: &Knowledge,
    sub_domain: u8,
    request: TreeRequest,
    is_inherited: bool,
) -> Outcome {
    let topology = &known.topology;
    if is_plain(known, sub_domain, &request) {
        return combine_bfr_ids(known, sub_domain, request, is_inherited);
    }
    let mut outcome = match topology.graph(sub_domain) {
        Some(graph) if request.constraints.objective == Objective::MinDelay => grow_by_delay(
            graph,
            topology
                .graph_for(sub_domain, Objective::MinDelay)
                .unwrap_or(graph),
            request,
        ),
        Some(graph) => tree::grow(graph, request),
        None => tree::grow(&Graph::new(topology.bsl(sub_domain), Vec::new()), request),
    };
    for (egress, reason) in &mut outcome.unreached {
        match topology.site(Node::Router(*egress)) {
            None => *reason = Unreached::Unknown,
            Some(site) if site.stripped && !site.in_file => *reason = Unreached::Stripped,
            Some(_) => {}
        }
    }
    outcome
}

/// The quickest tree is then held to `max-cost`, as an old one would be.
fn grow_by_delay(graph: &Graph, by_delay: &Graph, request: TreeRequest) -> Outcome {
    let constraints = &Constraints {
        max_cost: None,
        ..request.constraints.clone()
    };
    let quickest = tree::grow(
        by_delay,
        TreeRequest {
            constraints,
            ..request
        },
    );
    match request.constraints.max_cost {
        Some(_) => tree::grow(
            graph,
            TreeRequest {
                old: &quickest.bits,
                ..request
            },
        ),
        None => quickest,
    }
}

/// li section 8.3.
fn combine_bfr_ids(
    known: &Knowledge,
    sub_domain: u8,
    request: TreeRequest,
    is_inherited: bool,
) -> Outcome {
    let (ids, mut outcome) = (known.topology.ids(), Outcome::default());
    for &egress in request.egresses {
        match ids.of(sub_domain, egress) {
            Some(id) => outcome.bits.push(id.into()),
            None => drop(outcome.unreached.insert(egress, Unreached::NoBfrId)),
        }
    }
    let old = request.old.iter().filter(|_| is_inherited);
    for &bit in old.filter(|&&bit| ids.is_unclaimed(sub_domain, bit)) {
        outcome.bits.push(bit);
        outcome.tentative = true;
    }
    outcome
}
