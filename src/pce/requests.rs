//! Answers PCReqs: for a tree (RFC 8306), and for an ingress (chen section 2.2).

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use super::Pce;
use super::reports::{flow_of, leaves_of};
use super::topology::Node;
use super::tree::{Order, Unreached};
use crate::bier::Tree;
use crate::pcep::object::{Assist, Ingress, NoPath, Rp, Setup, Srp};
use crate::pcep::{ErrorCode, Fault, Item, Kind};

impl Pce {
    pub(super) fn handle_request(&mut self, address: IpAddr, request: &Item) {
        self.counters.requests += 1;
        let setup = request.setup();
        let mut reply = Item {
            rp: request.rp.map(|rp| Rp { setup, ..rp }),
            srp: (request.srp.or(Some(Srp::new(0, setup)))).filter(|_| setup == Setup::Chen),
            lsp: request.lsp.clone(),
            ..Item::default()
        };
        let empty = reply.clone();
        if request
            .srp
            .is_some_and(|srp| srp.assist == Some(Assist::FindIngress))
        {
            self.find_ingress(request, &mut reply);
        } else if setup.is_bier() {
            self.find_tree(address, request, &mut reply);
        }
        let Some(session) = self.sessions.get_mut(address) else {
            return;
        };
        if !setup.is_bier() {
            let cause = "only BIER-TE paths are computed here";
            return session.refuse(request, Fault::fatal(ErrorCode::UNSUPPORTED_SETUP, cause));
        }
        let too_long = Item {
            no_path: Some(NoPath::default()),
            lsp: None,
            ..empty
        };
        let sent = session.send(Kind::Reply, &reply) || session.send(Kind::Reply, &too_long);
        debug_assert!(sent, "NO-PATH always fits a message");
    }

    /// Only what is known here: an answer that came from another PCE is not passed on.
    fn find_ingress(&self, request: &Item, reply: &mut Item) {
        if let Some(flow) = flow_of(request) {
            let entry = self.sources.entry(flow.rd, flow.source);
            let base = entry.map_or(0, |entry| entry.config.cost);
            let ingresses = self.local_ingresses(flow).into_iter();
            reply
                .ingresses
                .extend(ingresses.map(|(address, place)| Ingress {
                    address,
                    cost: base.saturating_add(place),
                }));
        }
        reply.no_path = reply.ingresses.is_empty().then(NoPath::default);
    }

    fn find_tree(&self, address: IpAddr, request: &Item, reply: &mut Item) {
        let node = |address: IpAddr| self.topology.owner_of(address).unwrap_or(address);
        let (Some(first), Some(session)) = (request.end_points.first(), self.sessions.get(address))
        else {
            return;
        };
        let ingress = node(first.source);
        let sub_domain = (request.lsp.as_ref().and_then(|lsp| lsp.identifiers)).map_or_else(
            || self.topology.home_sub_domain(ingress),
            |ids| ids.sub_domain,
        );
        let mut constraints = self.sources.constraints(flow_of(request)).clone();
        constraints.objective = request.objective.unwrap_or(constraints.objective);
        // Branches to old leaves stay where the request shows them (RFC 8306 section 3.10).
        let old = (request.rro.as_ref()).and_then(|rro| rro.path().ok().flatten());
        let egresses: BTreeSet<IpAddr> = leaves_of(request).map(node).collect();
        let order = Order {
            ingress,
            egresses: &egresses,
            constraints: &constraints,
            old: old.as_ref().map_or(&[], |path| path.tree.bits()),
            avoid: &HashSet::new(),
            patience: &(),
        };
        let outcome = self.grow(sub_domain, order);
        let tree = Tree::new(sub_domain, outcome.bits);
        let route = session.route(&tree, self.topology.bsl(sub_domain), request.setup());
        reply.ero = route.filter(|_| !tree.is_empty());
        reply.objective = reply.ero.as_ref().map(|_| constraints.objective);
        let missed = |leaf: &IpAddr| outcome.unreached.contains_key(&node(*leaf));
        reply.unreachable = leaves_of(request).filter(missed).collect();
        if reply.ero.is_some() && reply.unreachable.is_empty() {
            return;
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
    }
}
