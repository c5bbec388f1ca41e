//! `show pce`, `show groups`, `show sources` and `show topology`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

use crate::api::pce::{
    AdjacencyRow, JoinRow, KnownFrom, LinkState, OriginRow, OriginState, RouterRow, SessionRow,
    TopologyView,
};
use crate::api::{Filter, FlowColumns, SessionState};
use crate::bier::Rd;
use crate::pce::Pce;
use crate::pce::router::{Presence, Router};
use crate::pce::topology::Kind;
use crate::pcep::Session;

fn row_of(now: Instant, session: Option<&Session>) -> SessionRow {
    let since = session.and_then(Session::up_since);
    SessionRow {
        state: session.map_or(SessionState::Down, |_| {
            since.map_or(SessionState::Opening, |_| SessionState::Up)
        }),
        uptime: since.map(|since| (now - since).as_secs()),
        features: session.map_or(Vec::new(), |session| session.features().names()),
        traffic: session
            .map(|session| session.status().clone())
            .unwrap_or_default(),
        ..SessionRow::default()
    }
}

impl Pce {
    pub(super) fn session_rows(&self, now: Instant, filter: &Filter) -> Vec<SessionRow> {
        let known = self
            .routers
            .keys()
            .chain(self.last_failures.keys())
            .copied();
        let addresses: BTreeSet<IpAddr> = known.chain(self.sessions.addresses()).collect();
        let asked = self.asker.peers.iter().map(|peer| SessionRow {
            peer: peer.dial.remote.to_string(),
            reason: peer.last_failure.clone().filter(|_| !peer.can_answer()),
            ..row_of(now, peer.session.as_ref())
        });
        let rows = addresses
            .into_iter()
            .map(|address| self.session_row(now, address))
            .chain(asked);
        let named = rows.filter(|row| filter.admits_name(row.router.as_ref().unwrap_or(&row.peer)));
        named.take(filter.row_limit()).collect()
    }

    fn session_row(&self, now: Instant, address: IpAddr) -> SessionRow {
        let (row, router) = (
            row_of(now, self.sessions.get(address)),
            self.routers.get(&address),
        );
        let unusable = router.and_then(|router| router.features.unusable());
        let (state, reason) = match router.map(|router| router.presence) {
            None => (row.state, self.last_failures.get(&address).cloned()),
            Some(Presence::Lost) => (
                SessionState::Held,
                self.last_failures.get(&address).cloned(),
            ),
            _ if unusable.is_some() => (SessionState::Unusable, unusable),
            Some(Presence::Syncing) => (SessionState::Synchronising, None),
            Some(Presence::Synced) => (SessionState::Up, None),
        };
        SessionRow {
            peer: address.to_string(),
            router: router.map(|router| self.topology.router_name(router.prefix)),
            state,
            reason,
            joins: router.map_or(0, |router| router.joins().count()),
            trees: router.map_or(0, |router| router.installs.len()),
            ..row
        }
    }

    pub(super) fn name_at(&self, address: IpAddr) -> String {
        let prefix = self
            .routers
            .get(&address)
            .map_or(address, |router| router.prefix);
        self.topology.router_name(prefix)
    }

    pub(super) fn join_rows(&self, filter: &Filter) -> Vec<JoinRow> {
        let joined = self
            .channels
            .map
            .iter()
            .filter(|(flow, channel)| !channel.members.is_empty() && filter.admits(flow));
        let rows = joined.map(|(&flow, channel)| {
            let own_or_derived = self
                .channels
                .map
                .within(flow)
                .filter(|(narrow, _)| flow.is_any_source() || **narrow == flow);
            let legs = own_or_derived.flat_map(|(_, channel)| &channel.legs);
            JoinRow {
                flow: FlowColumns::of(Some(flow)),
                routers: channel
                    .members
                    .iter()
                    .map(|member| self.name_at(member.router))
                    .collect(),
                receivers: channel.receivers(),
                ingress: Vec::from_iter(BTreeSet::from_iter(legs.map(|&leg| self.name_at(leg)))),
            }
        });
        rows.take(filter.row_limit()).collect()
    }

    fn origin_row(&self, rd: Rd, prefix: IpNet, ingress: Option<IpAddr>) -> OriginRow {
        let channels = self
            .channels
            .sourced_in(rd, prefix)
            .filter_map(|flow| self.channels.map.get(&flow));
        OriginRow {
            prefix: prefix.to_string(),
            rd: rd.vpn(),
            ingress: ingress.map(|prefix| self.topology.router_name(prefix)),
            learnt_from: "config".into(),
            state: OriginState::Configured,
            reason: None,
            receivers: channels.fold(0, |sum, channel| sum.saturating_add(channel.receivers())),
        }
    }

    fn registration_rows(
        &self,
        router: &Router,
        filter: &Filter,
    ) -> impl Iterator<Item = OriginRow> {
        let shown = router
            .registrations()
            .filter(|(_, registration)| filter.admits_source(registration.prefix));
        shown.map(|(_, registration)| OriginRow {
            learnt_from: "registration".into(),
            state: match registration.refusal {
                _ if registration.revoked => OriginState::Revoked,
                Some(_) => OriginState::Refused,
                None => OriginState::Accepted,
            },
            reason: registration.refusal.map(|refusal| refusal.to_string()),
            ..self.origin_row(registration.rd(), registration.prefix, Some(router.prefix))
        })
    }

    pub(super) fn origin_rows(&self, filter: &Filter) -> Vec<OriginRow> {
        let entries = self
            .config
            .sources
            .iter()
            .filter(|source| filter.admits_source(source.prefix.0));
        let configured = entries.flat_map(|source| {
            let ingresses = source
                .ingress
                .iter()
                .copied()
                .map(Some)
                .chain(source.ingress.is_empty().then_some(None));
            ingresses.map(|ingress| self.origin_row(source.rd, source.prefix.0, ingress))
        });
        let registered = self
            .routers
            .values()
            .flat_map(|router| self.registration_rows(router, filter));
        let answers = self
            .asker
            .answers()
            .filter(|((_, prefix), ..)| filter.admits_source(*prefix));
        let named = answers.map(|((rd, prefix), pce, ingress)| OriginRow {
            learnt_from: pce.to_string(),
            state: OriginState::Named,
            reason: Some(format!("cost {}", ingress.cost)),
            ..self.origin_row(rd, prefix, Some(ingress.address))
        });
        configured
            .chain(registered)
            .chain(named)
            .take(filter.row_limit())
            .collect()
    }

    pub(super) fn topology_view(&self, filter: &Filter) -> TopologyView {
        let topology = &self.topology;
        let routers = topology.sites().map(|(node, site)| {
            let origins = [
                (KnownFrom::File, site.in_file),
                (KnownFrom::BgpLs, site.in_bgp),
                (KnownFrom::Held, site.held),
            ];
            RouterRow {
                name: topology.name(node),
                bfr_prefix: node.router(),
                bfr_id: node
                    .router()
                    .and_then(|prefix| topology.bfr_id(topology.home_sub_domain(prefix), prefix)),
                known_from: origins
                    .into_iter()
                    .filter_map(|(name, holds)| holds.then_some(name))
                    .collect(),
            }
        });
        let resolved = topology.graphs().flat_map(|(sub_domain, graph)| {
            graph
                .adjacencies()
                .iter()
                .map(move |adjacency| AdjacencyRow {
                    sub_domain,
                    bit: adjacency.bit,
                    kind: adjacency.kind.shown(),
                    from: topology.name(adjacency.from),
                    to: (adjacency.kind != Kind::Decap).then(|| topology.name(adjacency.to)),
                    metric: (adjacency.kind != Kind::Decap).then_some(adjacency.metric),
                    state: adjacency.state.shown(),
                })
        });
        let unresolved = topology.unresolved().iter().map(|routed| AdjacencyRow {
            sub_domain: routed.sub_domain,
            bit: routed.bit,
            kind: Kind::Routed.shown(),
            from: topology.name(routed.from),
            to: Some(format!("BFR-id {}", routed.bfr_id)),
            metric: None,
            state: LinkState::Unresolved,
        });
        let adjacencies = resolved.chain(unresolved).filter(|row| {
            row.to
                .iter()
                .chain([&row.from])
                .any(|name| filter.admits_name(name))
        });
        TopologyView {
            routers: routers
                .filter(|row| filter.admits_name(&row.name))
                .take(filter.row_limit())
                .collect(),
            adjacencies: adjacencies.take(filter.row_limit()).collect(),
        }
    }
}
