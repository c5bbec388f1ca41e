//! `show pce`, `show groups`, `show sources` and `show topology`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use crate::api::pce::{
    AdjacencyRow, JoinRow, KnownFrom, LinkState, OriginRow, OriginState, RouterRow, SessionRow,
};
use crate::api::{Filter, FlowColumns, Page, SessionState, nested_after, sorted_after};
use crate::bier::{Flow, Rd};
use crate::config::pce::PceConfig;
use crate::pce::Pce;
use crate::pce::channels::Channel;
use crate::pce::router::{Presence, Registration, Router};
use crate::pce::topology::{Adjacency, Kind, Node};
use crate::pcep::Session;

/// A `[[source]]` by its place in the config with which a listing began, which a reload leaves be.
type ConfiguredSource = (Arc<PceConfig>, usize);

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
    pub(super) fn list_sessions(&self, now: Instant, filter: &Filter, page: &mut Page) {
        let is_named =
            |row: &SessionRow| filter.admits_name(row.router.as_ref().unwrap_or(&row.peer));
        let known = self
            .routers
            .keys()
            .chain(self.last_failures.keys())
            .copied();
        let addresses = known.chain(self.sessions.addresses());
        page.scan(
            |key| sorted_after(addresses.map(|address| (address, address)), key),
            |address| Some(self.session_row(now, address)).filter(is_named),
        );
        let asked = self.asker.peers.iter().map(|peer| SessionRow {
            peer: peer.dial.remote.to_string(),
            reason: peer.last_failure.clone().filter(|_| !peer.can_answer()),
            ..row_of(now, peer.session.as_ref())
        });
        page.rows(asked.filter(is_named));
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

    pub(super) fn list_joins(&self, filter: &Filter, page: &mut Page) {
        page.scan(
            |key| self.channels.map.after(key).map(|entry| (*entry.0, entry)),
            |(&flow, channel)| {
                let is_shown = !channel.members.is_empty() && filter.admits(&flow);
                is_shown.then(|| self.join_row(flow, channel))
            },
        );
    }

    fn join_row(&self, flow: Flow, channel: &Channel) -> JoinRow {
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

    fn registration_row(&self, router: &Router, registration: &Registration) -> OriginRow {
        OriginRow {
            learnt_from: "registration".into(),
            state: match registration.refusal {
                _ if registration.revoked => OriginState::Revoked,
                Some(_) => OriginState::Refused,
                None => OriginState::Accepted,
            },
            reason: registration.refusal.map(|refusal| refusal.to_string()),
            ..self.origin_row(registration.rd(), registration.prefix, Some(router.prefix))
        }
    }

    pub(super) fn list_origins(&self, filter: &Filter, page: &mut Page) {
        page.scan(
            |key| self.configured_sources_after(key),
            |(config, index)| {
                let source = config.sources.get(index);
                let Some(source) = source.filter(|source| filter.admits_source(source.prefix.0))
                else {
                    return Vec::new();
                };
                let ingresses = source.ingress.iter().copied().map(Some);
                let ingresses = ingresses.chain(source.ingress.is_empty().then_some(None));
                ingresses
                    .map(|ingress| self.origin_row(source.rd, source.prefix.0, ingress))
                    .collect()
            },
        );
        page.scan(
            |key| nested_after(&self.routers, |router| Some(&router.lsps), key),
            |(_, router, lsp)| {
                let registration = lsp?.1.registration()?;
                filter
                    .admits_source(registration.prefix)
                    .then(|| self.registration_row(router, registration))
            },
        );
        let answers = self.asker.answers().map(|(source, pce, ingress)| {
            let answer = (source, pce, ingress.cost, ingress.address);
            (answer, answer)
        });
        page.scan(
            |key| sorted_after(answers, key),
            |((rd, prefix), pce, cost, ingress)| {
                filter.admits_source(prefix).then(|| OriginRow {
                    learnt_from: pce.to_string(),
                    state: OriginState::Named,
                    reason: Some(format!("cost {cost}")),
                    ..self.origin_row(rd, prefix, Some(ingress))
                })
            },
        );
    }

    fn configured_sources_after(
        &self,
        key: Option<ConfiguredSource>,
    ) -> impl Iterator<Item = (ConfiguredSource, ConfiguredSource)> {
        let (config, first) = match key {
            Some((config, last)) => (config, last + 1),
            None => (self.config.clone(), 0),
        };
        (first..config.sources.len())
            .map(move |index| ((config.clone(), index), (config.clone(), index)))
    }

    pub(super) fn list_topology(&self, filter: &Filter, page: &mut Page) {
        let topology = &self.topology;
        page.list("routers");
        page.scan(
            |key| sorted_after(topology.sites().map(|entry| (entry.0, entry)), key),
            |(node, site)| {
                let origins = [
                    (KnownFrom::File, site.in_file),
                    (KnownFrom::BgpLs, site.in_bgp),
                    (KnownFrom::Held, site.held),
                ];
                let known_from = origins
                    .into_iter()
                    .filter_map(|(name, holds)| holds.then_some(name));
                Some(self.router_row(node, known_from.collect()))
                    .filter(|row| filter.admits_name(&row.name))
            },
        );

        page.list("adjacencies");
        let is_named = |row: &AdjacencyRow| {
            row.to
                .iter()
                .chain([&row.from])
                .any(|name| filter.admits_name(name))
        };
        page.scan(
            |key| self.bits_after(key),
            |(sub_domain, owners)| {
                let rows = owners
                    .iter()
                    .map(move |adjacency| self.adjacency_row(sub_domain, adjacency));
                rows.filter(is_named)
            },
        );
        let unresolved = topology.unresolved().iter();
        let unresolved =
            unresolved.map(|routed| ((routed.sub_domain, routed.bit, routed.from), routed));
        page.scan(
            |key| sorted_after(unresolved, key),
            |routed| {
                let row = AdjacencyRow {
                    sub_domain: routed.sub_domain,
                    bit: routed.bit,
                    kind: Kind::Routed.shown(),
                    from: topology.name(routed.from),
                    to: Some(format!("BFR-id {}", routed.bfr_id)),
                    metric: None,
                    state: LinkState::Unresolved,
                };
                Some(row).filter(is_named)
            },
        );
    }

    /// The adjacencies of each bit that follows this sub-domain and bit.
    fn bits_after(
        &self,
        key: Option<(u8, u32)>,
    ) -> impl Iterator<Item = ((u8, u32), (u8, &[Adjacency]))> {
        self.topology.graphs().flat_map(move |(id, graph)| {
            let all = graph.adjacencies();
            let (_, later) = all.split_at(all.partition_point(|one| Some((id, one.bit)) <= key));
            let bits = later.chunk_by(|a, b| a.bit == b.bit);
            bits.filter_map(move |owners| Some(((id, owners.first()?.bit), (id, owners))))
        })
    }

    fn router_row(&self, node: Node, known_from: Vec<KnownFrom>) -> RouterRow {
        let topology = &self.topology;
        let bfr_id = |prefix| topology.bfr_id(topology.home_sub_domain(prefix), prefix);
        RouterRow {
            name: topology.name(node),
            bfr_prefix: node.router(),
            bfr_id: node.router().and_then(bfr_id),
            known_from,
        }
    }

    fn adjacency_row(&self, sub_domain: u8, adjacency: &Adjacency) -> AdjacencyRow {
        let is_link = adjacency.kind != Kind::Decap;
        AdjacencyRow {
            sub_domain,
            bit: adjacency.bit,
            kind: adjacency.kind.shown(),
            from: self.topology.name(adjacency.from),
            to: is_link.then(|| self.topology.name(adjacency.to)),
            metric: is_link.then_some(adjacency.metric),
            state: adjacency.state.shown(),
        }
    }
}
