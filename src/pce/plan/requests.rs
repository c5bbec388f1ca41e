//! Answers PCReqs: for a tree (RFC 8306), and for an ingress (chen section 2.2).

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::candidates::local_ingresses;
use super::compute::compute;
use super::wishes;
use crate::bier::{Flow, Tree};
use crate::pce::knowledge::Knowledge;
use crate::pce::startup::Wait;
use crate::pce::topology::Node;
use crate::pce::tree::{AllHeard, TreeRequest, Unreached};
use crate::pcep::model::{
    Answer, Ero, IngressCandidate, NoPath, Query, Request, Setup, TreeAnswer, TreeQuery,
};
use crate::pcep::{ErrorCode, Fault, Session};

pub fn answer_request(known: &Knowledge, session: &mut Session, request: &Request) {
    if !request.setup.is_bier() {
        let cause = "only BIER-TE paths are computed here";
        return session.refuse(Fault::fatal(ErrorCode::UNSUPPORTED_SETUP, cause));
    }
    let answer = match &request.query {
        Query::Ingress(flow) => {
            Answer::Ingresses(flow.map_or(Vec::new(), |flow| find_ingress(known, flow)))
        }
        Query::Tree(query) => Answer::Tree(find_tree(known, session, query, request.setup)),
    };
    session.send_reply(request, &answer);
}

/// Only what is known here: an answer that came from another PCE is not passed on.
fn find_ingress(known: &Knowledge, flow: Flow) -> Vec<IngressCandidate> {
    let entry = known.demand.sources.entry(flow.rd, flow.source);
    let base = entry.map_or(0, |entry| entry.config.cost);
    let candidate = |(address, place)| IngressCandidate {
        address,
        cost: base.saturating_add(place),
    };
    local_ingresses(known, flow)
        .into_iter()
        .map(candidate)
        .collect()
}

fn find_tree(known: &Knowledge, session: &Session, query: &TreeQuery, setup: Setup) -> TreeAnswer {
    let topology = &known.topology;
    let router_at = |address: IpAddr| topology.owner_of(address).unwrap_or(address);
    let Some(ingress) = query
        .end_points
        .first()
        .map(|first| router_at(first.source))
    else {
        return TreeAnswer::default();
    };
    let sub_domain = query
        .sub_domain
        .unwrap_or_else(|| topology.home_sub_domain(ingress));
    let mut constraints = known.demand.sources.constraints(query.flow).clone();
    constraints.objective = query.objective.unwrap_or(constraints.objective);
    let avoid = wishes::apply(known, sub_domain, query, &mut constraints);
    let request = TreeRequest {
        ingress,
        egresses: &BTreeSet::from_iter(query.leaves().map(router_at)),
        constraints: &constraints,
        old: query.current.as_ref().map_or(&[], Tree::bits),
        fed_blindly: &[],
        avoid: &avoid,
        silence: &AllHeard,
    };
    let outcome = compute(known, sub_domain, request, false);
    let (tree, bsl) = (
        Tree::new(sub_domain, outcome.bits),
        topology.bsl(sub_domain),
    );
    let metrics = wishes::measure(topology.graph(sub_domain), ingress, tree.bits(), query);
    let is_usable = metrics.is_some() && !tree.is_empty() && session.fits(&tree, bsl, setup);
    let is_missed = |leaf: &IpAddr| outcome.unreached.contains_key(&router_at(*leaf));
    let unreachable = Vec::from_iter(query.leaves().filter(is_missed));
    let has_stranger = outcome
        .unreached
        .values()
        .any(|why| *why == Unreached::Unknown);
    let is_ingress_unknown = !is_usable && topology.site(Node::Router(ingress)).is_none();
    let reasons = [
        (known.startup.waits_for(Wait::Topology), NoPath::UNAVAILABLE),
        (has_stranger, NoPath::UNKNOWN_DESTINATION),
        (is_ingress_unknown, NoPath::UNKNOWN_SOURCE),
        (!unreachable.is_empty(), NoPath::P2MP_UNREACHABLE),
    ];
    let reasons = reasons
        .iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, bit)| bit)
        .sum();
    TreeAnswer {
        no_path: (!is_usable || !unreachable.is_empty()).then_some(NoPath { reasons }),
        ero: is_usable.then(|| Ero::new(tree, bsl)),
        objective: is_usable.then_some(constraints.objective),
        unreachable,
        metrics: metrics.filter(|_| is_usable).unwrap_or_default(),
    }
}
