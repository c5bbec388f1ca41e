//! `show pce`, `show groups`, `show sources` and `show topology`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::state::{State, name_at};
use crate::api::pce::{
    AdjacencyRow, JoinRow, KnownFrom, LinkState, OriginRow, OriginState, RouterRow, SessionRow,
};
use crate::api::{Filter, FlowColumns, Page, SessionState, sorted_after};
use crate::bier::{Flow, Rd};
use crate::config::pce::{PceConfig, Source};
use crate::pce::demand::{Channel, Registration};
use crate::pce::knowledge::Knowledge;
use crate::pce::routers::Presence;
use crate::pce::topology::{Adjacency, Kind, Node, Site, Topology, Unresolved};
use crate::pcep::Session;

/// A `[[source]]` by its place in the config with which a listing began, which a reload leaves be.
type ConfiguredSource = (Arc<PceConfig>, usize);

pub fn list_sessions(state: &State, now: Instant, filter: &Filter, page: &mut Page) {
    let is_named = |row: &SessionRow| filter.admits_name(row.router.as_ref().unwrap_or(&row.peer));
    let routers = state.known.routers.iter().map(|router| router.address);
    let failed = state.sessions.last_failures().keys().copied();
    let addresses = routers.chain(failed).chain(state.sessions.addresses());
    page.scan(
        |key| sorted_after(addresses.map(|address| (address, address)), key),
        |address| Some(router_session_row(state, now, address)).filter(is_named),
    );
    let asked = state
        .known
        .demand
        .asker
        .peers()
        .iter()
        .map(|peer| SessionRow {
            peer: peer.dial.remote.to_string(),
            reason: peer.last_failure.clone().filter(|_| !peer.can_answer()),
            ..session_row(now, peer.session.as_ref())
        });
    page.rows(asked.filter(is_named));
}

fn session_row(now: Instant, session: Option<&Session>) -> SessionRow {
    let Some(session) = session else {
        return SessionRow::default();
    };
    let since = session.up_since();
    SessionRow {
        state: since.map_or(SessionState::Opening, |_| SessionState::Up),
        uptime: since.map(|since| (now - since).as_secs()),
        features: session.features().names(),
        traffic: session.status().clone(),
        ..SessionRow::default()
    }
}

fn router_session_row(state: &State, now: Instant, address: IpAddr) -> SessionRow {
    let known = state.known;
    let row = SessionRow {
        peer: address.to_string(),
        reason: state.sessions.last_failures().get(&address).cloned(),
        ..session_row(now, state.sessions.get(address))
    };
    let Some(router) = known.routers.get(address) else {
        return row;
    };
    let silence = router
        .is_unresponsive
        .then(|| "the router does not answer".into());
    let (state, reason) = match (router.presence, router.features.unusable()) {
        (Presence::Lost, _) => (SessionState::Held, row.reason.clone()),
        (_, Some(cause)) => (SessionState::Unusable, Some(cause)),
        (Presence::Synchronising, None) => (SessionState::Synchronising, silence),
        (Presence::Synchronised, None) => (SessionState::Up, silence),
    };
    SessionRow {
        router: Some(known.topology.router_name(router.prefix)),
        state,
        reason,
        joins: router.lsps.join_count(),
        trees: known.installs.count_of(address),
        ..row
    }
}

pub fn list_joins(known: &Knowledge, filter: &Filter, page: &mut Page) {
    page.scan(
        |key| {
            known
                .demand
                .channels
                .flows()
                .after(key)
                .map(|entry| (*entry.0, entry))
        },
        |(&flow, channel)| {
            let is_shown = !channel.members.is_empty() && filter.admits(&flow);
            is_shown.then(|| join_row(known, flow, channel))
        },
    );
}

fn join_row(known: &Knowledge, flow: Flow, channel: &Channel) -> JoinRow {
    let within = known
        .demand
        .channels
        .flows()
        .within(flow)
        .map(|(narrow, _)| *narrow);
    let own_or_derived = within.filter(|narrow| flow.is_any_source() || *narrow == flow);
    let installs = own_or_derived.flat_map(|narrow| known.installs.of_flow(narrow));
    let ingresses = BTreeSet::from_iter(installs.map(|(address, _)| name_at(known, address)));
    JoinRow {
        name: known.name_of(flow).map(String::from),
        flow: FlowColumns::of(Some(flow)),
        routers: channel
            .members
            .iter()
            .map(|member| name_at(known, member.router))
            .collect(),
        receivers: channel.receivers(),
        ingress: ingresses.into_iter().collect(),
    }
}

pub fn list_origins(known: &Knowledge, filter: &Filter, page: &mut Page) {
    page.scan(
        |key| configured_sources_after(&known.config, key),
        |(config, index)| {
            let source = config.sources.get(index);
            let shown = source.filter(|source| filter.admits_source(source.prefix.0));
            shown.map_or(Vec::new(), |source| configured_rows(known, source))
        },
    );
    page.scan(
        |key| {
            known
                .demand
                .sources
                .registrations_after(key)
                .map(|entry| (entry.0, entry))
        },
        |((address, _), registration)| {
            let is_shown = filter.admits_source(registration.source.prefix);
            is_shown.then(|| registration_row(known, address, registration))
        },
    );
    let answers = known.demand.asker.answers().map(|(source, pce, ingress)| {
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
                ..origin_row(known, rd, prefix, Some(ingress))
            })
        },
    );
}

fn configured_sources_after(
    config: &Arc<PceConfig>,
    key: Option<ConfiguredSource>,
) -> impl Iterator<Item = (ConfiguredSource, ConfiguredSource)> {
    let (config, first) = key.map_or((config.clone(), 0), |(config, last)| (config, last + 1));
    (first..config.sources.len())
        .map(move |index| ((config.clone(), index), (config.clone(), index)))
}

fn configured_rows(known: &Knowledge, source: &Source) -> Vec<OriginRow> {
    let listed = source.ingress.iter().copied().map(Some);
    let ingresses = listed.chain(source.ingress.is_empty().then_some(None));
    ingresses
        .map(|ingress| origin_row(known, source.rd, source.prefix.0, ingress))
        .collect()
}

fn registration_row(known: &Knowledge, address: IpAddr, registration: &Registration) -> OriginRow {
    let (source, router) = (registration.source, known.routers.get(address));
    OriginRow {
        learnt_from: "registration".into(),
        state: match registration.refusal {
            _ if registration.revoked => OriginState::Revoked,
            Some(_) => OriginState::Refused,
            None => OriginState::Accepted,
        },
        reason: registration.refusal.map(|refusal| refusal.to_string()),
        ..origin_row(
            known,
            source.rd,
            source.prefix,
            router.map(|router| router.prefix),
        )
    }
}

fn origin_row(known: &Knowledge, rd: Rd, prefix: IpNet, ingress: Option<IpAddr>) -> OriginRow {
    let channels = &known.demand.channels;
    let sourced = channels
        .sourced_in(rd, prefix)
        .filter_map(|flow| channels.flows().get(&flow));
    OriginRow {
        prefix: prefix.to_string(),
        rd: rd.vpn(),
        ingress: ingress.map(|prefix| known.topology.router_name(prefix)),
        learnt_from: "config".into(),
        state: OriginState::Configured,
        reason: None,
        receivers: sourced.map(Channel::receivers).fold(0, u32::saturating_add),
    }
}

pub fn list_topology(topology: &Topology, filter: &Filter, page: &mut Page) {
    page.list("routers");
    page.scan(
        |key| sorted_after(topology.sites().map(|entry| (entry.0, entry)), key),
        |(node, site)| {
            Some(router_row(topology, node, site)).filter(|row| filter.admits_name(&row.name))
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
        |key| bits_after(topology, key),
        |(sub_domain, owners)| {
            let rows = owners
                .iter()
                .map(move |adjacency| adjacency_row(topology, sub_domain, adjacency));
            rows.filter(is_named)
        },
    );
    let unresolved = topology.unresolved().iter();
    let unresolved =
        unresolved.map(|routed| ((routed.sub_domain, routed.bit, routed.from), routed));
    page.scan(
        |key| sorted_after(unresolved, key),
        |routed| Some(unresolved_row(topology, routed)).filter(is_named),
    );
}

/// The adjacencies of each bit that follows this sub-domain and bit.
fn bits_after(
    topology: &Topology,
    key: Option<(u8, u32)>,
) -> impl Iterator<Item = ((u8, u32), (u8, &[Adjacency]))> {
    topology.graphs().flat_map(move |(id, graph)| {
        let all = graph.adjacencies();
        let (_, later) = all.split_at(all.partition_point(|one| Some((id, one.bit)) <= key));
        let bits = later.chunk_by(|a, b| a.bit == b.bit);
        bits.filter_map(move |owners| Some(((id, owners.first()?.bit), (id, owners))))
    })
}

fn router_row(topology: &Topology, node: Node, site: &Site) -> RouterRow {
    let origins = [
        (KnownFrom::File, site.in_file),
        (KnownFrom::BgpLs, site.in_bgp),
        (KnownFrom::Pcep, site.in_pcep),
        (KnownFrom::Held, site.held),
    ];
    let bfr_id = |prefix| topology.ids().of(topology.home_sub_domain(prefix), prefix);
    RouterRow {
        name: topology.name(node),
        bfr_prefix: node.router(),
        bfr_id: node.router().and_then(bfr_id),
        known_from: origins
            .into_iter()
            .filter_map(|(origin, holds)| holds.then_some(origin))
            .collect(),
    }
}

fn adjacency_row(topology: &Topology, sub_domain: u8, adjacency: &Adjacency) -> AdjacencyRow {
    let is_link = adjacency.kind != Kind::Decap;
    AdjacencyRow {
        sub_domain,
        bit: adjacency.bit,
        kind: adjacency.kind.shown(),
        from: topology.name(adjacency.from),
        to: is_link.then(|| topology.name(adjacency.to)),
        metric: is_link.then_some(adjacency.metric),
        state: adjacency.state.shown(),
    }
}

fn unresolved_row(topology: &Topology, routed: &Unresolved) -> AdjacencyRow {
    AdjacencyRow {
        sub_domain: routed.sub_domain,
        bit: routed.bit,
        kind: Kind::Routed.shown(),
        from: topology.name(routed.from),
        to: Some(format!("BFR-id {}", routed.bfr_id)),
        metric: None,
        state: LinkState::Unresolved,
    }
}
