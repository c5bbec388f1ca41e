//! Routers coming and going: which node a session is, and when a router's facts end.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use super::knowledge::Knowledge;
use super::routers::{LspRole, Naming, Presence, Router};
use super::startup::Wait;
use super::topology::{Adjacency, Kind, Node, Rebuild, State};
use super::tree;
use crate::model::Event;
use crate::pcep::Features;
use crate::pcep::model::{BfrInfo, LspStatus};

/// Each takes a pass over the trees.
const MOST_CLASHES_SETTLED: usize = 16;

pub fn session_up(known: &mut Knowledge, now: Instant, peer: IpAddr, features: Features) {
    match features.unusable() {
        Some(cause) => Event::SessionUnusable { peer, cause }.emit(),
        None => Event::SessionUp { peer }.emit(),
    }
    known
        .routers
        .session_up(now, peer, features, known.hold_time());
    identify(known, peer);
}

pub fn session_lost(known: &mut Knowledge, now: Instant, address: IpAddr) {
    let router = known.routers.get(address);
    if let Some(router) = router.filter(|router| router.presence != Presence::Lost) {
        if known.routers.owns_its_prefix(router) {
            known.topology.doubt_reports(router.prefix);
        }
        known.routers.session_lost(now, address, known.hold_time());
        known.installs.lose_session(address);
    }
}

/// The router has told all that it has, so what it has not repeated is gone (RFC 8231 section 5.6).
pub fn end_sync(known: &mut Knowledge, now: Instant, address: IpAddr) {
    let router = known.routers.get(address);
    if !router.is_some_and(|router| router.presence == Presence::Synchronising) {
        return;
    }
    drop_unconfirmed(known, address);
    known.routers.synchronised(address);
    identify(known, address);
    let Some(router) = known.routers.get(address) else {
        return;
    };
    known.topology.set_heard(router.prefix);
    known.installs.synchronised(now, router);
    let registrations = known.demand.sources.registrations_of(address);
    known
        .installs
        .send_verdicts(address, registrations.map(|(plsp_id, _)| plsp_id));
    // The same router, under the address that it had before.
    for earlier in lost_with_prefix(known, router.prefix) {
        drop_router(known, earlier);
    }
    settle_clashes(known);
}

fn lost_with_prefix(known: &Knowledge, prefix: IpAddr) -> Vec<IpAddr> {
    let lost = known
        .routers
        .claimants(prefix)
        .filter(|router| router.presence == Presence::Lost);
    lost.map(|router| router.address).collect()
}

/// Takes in what a report says of the router itself.
pub fn note_identity(known: &mut Knowledge, address: IpAddr, lsp: &LspStatus) {
    let Some(router) = known.routers.get(address) else {
        return;
    };
    // The BFR-id of a router that discovers counts only if its assignment does.
    let (is_named, bfr) = (
        router.naming == Naming::Reported,
        lsp.bfr.filter(|_| !router.discovers),
    );
    if let Some(bfr) = bfr {
        known.routers.note_bfr(address, bfr);
    }
    if let Some(prefix) = lsp.bfr_prefix.filter(|_| !is_named) {
        rename(known, address, prefix, Naming::Reported);
    }
    if let Some(bfr) = bfr {
        publish_id(known, address, bfr);
    }
}

pub fn note_discovery(known: &mut Knowledge, address: IpAddr, prefix: IpAddr, is_numbered: bool) {
    known.routers.note_discovery(address, is_numbered);
    rename(known, address, prefix, Naming::Reported);
}

pub fn note_bfr(known: &mut Knowledge, address: IpAddr, bfr: BfrInfo) {
    known.routers.note_bfr(address, bfr);
    publish_id(known, address, bfr);
}

fn publish_id(known: &mut Knowledge, address: IpAddr, bfr: BfrInfo) {
    let router = known
        .routers
        .get(address)
        .filter(|router| known.routers.owns_its_prefix(router));
    if let Some(router) = router
        && known
            .topology
            .report(router.prefix, bfr.sub_domain, bfr.bfr_id, bfr.bsl)
    {
        known.routers.note_new_id(address);
    }
}

/// A session that has not named its router belongs to the one that has its address.
fn identify(known: &mut Knowledge, address: IpAddr) {
    let is_anonymous = known
        .routers
        .get(address)
        .is_some_and(|router| match router.naming {
            Naming::Reported => false,
            Naming::ReportedEarlier => router.presence == Presence::Synchronised,
            Naming::Topology | Naming::Unknown => true,
        });
    if let Some(prefix) = known.topology.owner_of(address).filter(|_| is_anonymous) {
        rename(known, address, prefix, Naming::Topology);
    }
}

fn rename(known: &mut Knowledge, address: IpAddr, prefix: IpAddr, naming: Naming) {
    let before = known
        .routers
        .get(address)
        .map(|router| (router.prefix, router.naming));
    if before == Some((prefix, naming)) {
        return;
    }
    if let Some(old) = known.routers.name(address, prefix, naming) {
        publish_ids(known, old);
        publish_ids(known, prefix);
    }
    judge_registrations(known, address);
}

/// Tells the topology the BFR-ids of whichever router has a prefix now.
fn publish_ids(known: &mut Knowledge, prefix: IpAddr) {
    let Some(owner) = known.routers.with_prefix(prefix) else {
        return known.topology.forget_reports(prefix);
    };
    for bfr in owner.bfr.values() {
        known
            .topology
            .report(prefix, bfr.sub_domain, bfr.bfr_id, bfr.bsl);
    }
    if owner.presence == Presence::Lost || owner.lsps.confirmed_size() == 0 {
        known.topology.doubt_reports(prefix);
    }
    if owner.is_current() {
        known.topology.set_heard(prefix);
    }
}

pub fn judge_registrations(known: &mut Knowledge, address: IpAddr) {
    if let Some(router) = known.routers.get(address) {
        let rejudged = known.demand.sources.judge_all(router);
        known.installs.send_verdicts(address, rejudged);
    }
}

pub fn drop_lsp(known: &mut Knowledge, address: IpAddr, plsp_id: u32) {
    match known.routers.remove_lsp(address, plsp_id) {
        Some(LspRole::Join(flow)) => {
            let router = known
                .routers
                .get(address)
                .map_or(address, |router| router.prefix);
            Event::RouterLeft { router, flow }.emit();
            known.demand.channels.leave(flow, (address, plsp_id));
        }
        Some(LspRole::Registration) => known.demand.sources.unregister((address, plsp_id)),
        Some(LspRole::Path(key)) => known.installs.remove_path(address, key, plsp_id),
        None => {}
    }
}

pub fn drop_unconfirmed(known: &mut Knowledge, address: IpAddr) {
    let stale = known
        .routers
        .get(address)
        .map(|router| router.lsps.unconfirmed());
    for plsp_id in stale.into_iter().flatten() {
        drop_lsp(known, address, plsp_id);
    }
}

/// Drops all that a router with no session has told.
pub fn drop_router(known: &mut Knowledge, address: IpAddr) {
    drop_unconfirmed(known, address);
    known.installs.forget(address);
    if let Some(prefix) = known.routers.remove(address) {
        publish_ids(known, prefix);
    }
}

/// Brings the routers into line with a new topology.
pub fn follow_topology(known: &mut Knowledge, rebuild: &Rebuild) {
    for &(old, new) in &rebuild.renamed {
        let has_returned = known
            .routers
            .with_prefix(new)
            .is_some_and(Router::is_current);
        for address in lost_with_prefix(known, old) {
            if has_returned {
                drop_router(known, address);
            } else {
                rename(known, address, new, Naming::Topology);
            }
        }
    }
    for address in Vec::from_iter(known.routers.iter().map(|router| router.address)) {
        identify(known, address);
    }
    review_silence(known);
    settle_clashes(known);
}

/// Tells the topology which routers are overdue, and drops those of them that have left.
pub fn review_silence(known: &mut Knowledge) {
    let overdue = known.routers.iter().filter(|router| router.is_overdue);
    for address in Vec::from_iter(overdue.map(|router| router.address)) {
        let Some(router) = known.routers.get(address) else {
            continue;
        };
        let (prefix, is_owner) = (router.prefix, known.routers.owns_its_prefix(router));
        let holds_nothing = router.lsps.size() == 0 && !known.topology.mentions(prefix);
        if router.presence == Presence::Lost && (!is_owner || holds_nothing) {
            drop_router(known, address);
        } else if router.presence == Presence::Lost && known.has_left(prefix) {
            drop_router(known, address);
            known.topology.forget_while_cut_off(prefix, Some(address));
        } else if is_owner {
            known.topology.set_silent(prefix);
        }
    }
    let has_no_record = |prefix: &IpAddr| known.routers.with_prefix(*prefix).is_none();
    if known.config.bgp.is_some() && !known.startup.waits_for(Wait::HoldTime) {
        for prefix in Vec::from_iter(known.topology.expected().filter(has_no_record)) {
            known.topology.set_silent(prefix);
        }
    }
    let overdue = known.topology.sites().filter(|(_, site)| site.overdue);
    let unknown = overdue
        .filter_map(|(node, _)| node.router())
        .filter(has_no_record);
    for prefix in Vec::from_iter(unknown.filter(|&prefix| known.has_left(prefix))) {
        known.topology.forget_while_cut_off(prefix, None);
    }
}

pub enum Forgotten {
    Router(IpAddr),
    BfrId(u16),
}

/// `bierctl forget`: by name, BFR-prefix or session address, or a BFR-id that no router has.
/// `holds_bits` tells the routers that only the numbering knows of.
pub fn forget(
    known: &mut Knowledge,
    name: &str,
    holds_bits: impl Fn(IpAddr) -> bool,
) -> Result<Forgotten, String> {
    let topology = &known.topology;
    let named = topology.find(name).and_then(Node::router);
    let by_session = || Some(known.routers.get(named?)?.prefix);
    let is_known = |prefix: &IpAddr| {
        topology.mentions(*prefix)
            || holds_bits(*prefix)
            || known.routers.with_prefix(*prefix).is_some()
    };
    let Some(prefix) = named.filter(is_known).or_else(by_session) else {
        let id = name.parse().map_err(|_| {
            format!(
                "no router is called {name:?}; see `bierctl show topology` and `bierctl show pce`"
            )
        })?;
        known.topology.forget_id(id);
        return Ok(Forgotten::BfrId(id));
    };
    let site = topology.site(Node::Router(prefix));
    let has_pcep = known
        .routers
        .claimants(prefix)
        .any(|router| router.presence != Presence::Lost);
    if has_pcep
        || site.is_some_and(|site| site.in_bgp && !site.held)
            && lost_with_prefix(known, prefix).is_empty()
    {
        return Err(format!(
            "{name} has a session, so it has not gone; stop its agent first"
        ));
    }
    for address in lost_with_prefix(known, prefix) {
        drop_router(known, address);
    }
    known.topology.forget_reports(prefix);
    known.topology.forget(prefix);
    known.topology.forget_links(prefix);
    Ok(Forgotten::Router(prefix))
}

/// A PCE that has just started did not see which claimant had a bit first, but the trees show it.
fn settle_clashes(known: &mut Knowledge) {
    let is_new = known.startup.waits_for(Wait::HoldTime);
    let mut awards = Vec::new();
    for (sub_domain, graph) in known.topology.graphs() {
        let is_open = |claims: &&[Adjacency]| {
            is_new || claims.iter().all(|claim| claim.state == State::Clash)
        };
        for claims in graph.clashes().filter(is_open).take(MOST_CLASHES_SETTLED) {
            let bit = claims[0].bit;
            let served = known.installs.iter().filter_map(|(address, _, install)| {
                let tree = install
                    .held()
                    .filter(|tree| tree.sub_domain == sub_domain)?;
                tree::claimant_served(graph, known.routers.get(address)?.prefix, tree.bits(), bit)
            });
            let served = BTreeSet::from_iter(served);
            let theirs = Vec::from_iter(claims.iter().filter(|claim| served.contains(&claim.from)));
            if let [claim] = theirs[..]
                && claim.state == State::Clash
            {
                awards.push((sub_domain, bit, claim.from));
            }
        }
    }
    for (sub_domain, bit, claimant) in awards {
        known.topology.award(sub_domain, bit, claimant);
    }
}

/// Whether the topology is whole, and every router in it that can deliver has told its joins.
pub fn have_all_returned(known: &Knowledge) -> bool {
    let topology = &known.topology;
    let has_returned = |node: Node| {
        let has_told = |prefix| {
            known
                .routers
                .with_prefix(prefix)
                .is_some_and(Router::is_current)
        };
        node.router().is_none_or(has_told)
    };
    let mut adjacencies = topology.graphs().flat_map(|(_, graph)| graph.adjacencies());
    let mut sites = topology.sites().peekable();
    !known.startup.waits_for(Wait::Topology)
        && sites.peek().is_some()
        && topology.unresolved().is_empty()
        && sites.all(|(node, site)| {
            topology.is_described(node) && (!site.has_bfr_id || has_returned(node))
        })
        && adjacencies.all(|adjacency| match adjacency.kind {
            Kind::Decap => has_returned(adjacency.from),
            Kind::Connected | Kind::Routed => topology.is_described(adjacency.to),
        })
}
