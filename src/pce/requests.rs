//! Answers PCReqs: for a tree (RFC 8306), and for an ingress (chen section 2.2).

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use super::Pce;
use super::topology::Node;
use super::tree::{Order, Unreached};
use crate::bier::{Flow, Tree};
use crate::pcep::model::{
    Answer, Ero, IngressCandidate, NoPath, Query, Request, Setup, TreeAnswer, TreeQuery,
};
use crate::pcep::{ErrorCode, Fault};

impl Pce {
    pub(super) fn handle_request(&mut self, address: IpAddr, request: &Request) {
        self.counters.requests += 1;
        let answer = request.setup.is_bier().then(|| match &request.query {
            Query::Ingress(flow) => {
                Answer::Ingresses(flow.map_or(Vec::new(), |flow| self.find_ingress(flow)))
            }
            Query::Tree(query) => Answer::Tree(self.find_tree(address, query, request.setup)),
        });
        let Some(session) = self.sessions.get_mut(address) else {
            return;
        };
        match answer {
            Some(answer) => session.send_reply(request, &answer),
            None => {
                let cause = "only BIER-TE paths are computed here";
                session.refuse(Fault::fatal(ErrorCode::UNSUPPORTED_SETUP, cause));
            }
        }
    }

    /// Only what is known here: an answer that came from another PCE is not passed on.
    fn find_ingress(&self, flow: Flow) -> Vec<IngressCandidate> {
        let entry = self.sources.entry(flow.rd, flow.source);
        let base = entry.map_or(0, |entry| entry.config.cost);
        let candidate = |(address, place)| IngressCandidate {
            address,
            cost: base.saturating_add(place),
        };
        self.local_ingresses(flow)
            .into_iter()
            .map(candidate)
            .collect()
    }

    fn find_tree(&self, address: IpAddr, request: &TreeQuery, setup: Setup) -> TreeAnswer {
        let mut reply = TreeAnswer::default();
        let node = |address: IpAddr| self.topology.owner_of(address).unwrap_or(address);
        let (Some(first), Some(session)) = (request.end_points.first(), self.sessions.get(address))
        else {
            return reply;
        };
        let ingress = node(first.source);
        let sub_domain = request
            .sub_domain
            .unwrap_or_else(|| self.topology.home_sub_domain(ingress));
        let mut constraints = self.sources.constraints(request.flow).clone();
        constraints.objective = request.objective.unwrap_or(constraints.objective);
        let egresses: BTreeSet<IpAddr> = request.leaves().map(node).collect();
        let order = Order {
            ingress,
            egresses: &egresses,
            constraints: &constraints,
            old: request.current.as_ref().map_or(&[], Tree::bits),
            avoid: &HashSet::new(),
            patience: &(),
        };
        let outcome = self.grow(sub_domain, order);
        let tree = Tree::new(sub_domain, outcome.bits);
        let bsl = self.topology.bsl(sub_domain);
        let usable = !tree.is_empty() && session.fits(&tree, bsl, setup);
        reply.ero = usable.then(|| Ero::new(tree, bsl));
        reply.objective = reply.ero.as_ref().map(|_| constraints.objective);
        let missed = |leaf: &IpAddr| outcome.unreached.contains_key(&node(*leaf));
        reply.unreachable = request.leaves().filter(missed).collect();
        if reply.ero.is_some() && reply.unreachable.is_empty() {
            return reply;
        }
        let unknown = outcome
            .unreached
            .values()
            .any(|why| *why == Unreached::Unknown);
        let reasons = [
            (self.recovery.is_learning(), NoPath::UNAVAILABLE),
            (unknown, NoPath::UNKNOWN_DESTINATION),
            (
                reply.ero.is_none() && self.topology.site(Node::Router(ingress)).is_none(),
                NoPath::UNKNOWN_SOURCE,
            ),
            (!reply.unreachable.is_empty(), NoPath::P2MP_UNREACHABLE),
        ];
        reply.no_path = Some(NoPath {
            reasons: reasons
                .iter()
                .filter(|(on, _)| *on)
                .map(|(_, bit)| bit)
                .sum(),
        });
        reply
    }
}
