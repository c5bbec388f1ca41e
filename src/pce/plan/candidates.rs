//! Which routers could take a flow into the domain.

use std::net::IpAddr;

use crate::bier::Flow;
use crate::config::pce::Standby;
use crate::pce::knowledge::Knowledge;
use crate::pce::routers::Router;
use crate::pce::startup::Wait;

#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub router: &'a Router,
    /// Its registration that covers the source.
    pub registration: Option<u32>,
    /// Its place in the order of preference.
    pub place: u32,
}

#[derive(Default)]
pub struct Choice<'a> {
    /// In order of preference.
    pub candidates: Vec<Candidate<'a>>,
    pub is_hot: bool,
    /// A router that would be preferred has had no time to connect since our start.
    pub is_premature: bool,
    /// Nothing here knows the source, so other PCEs are to be asked.
    pub is_foreign: bool,
    /// By session address, the cold standby ingresses that can say whether they hear the flow.
    pub watchers: Vec<IpAddr>,
}

impl Candidate<'_> {
    /// It could have registered the source and has not, so it may not have the source at all.
    pub fn is_unregistered(&self) -> bool {
        self.router.features.li && self.registration.is_none()
    }
}

/// The BFR-prefix of each router that the config or a registration names for a source, with its place.
pub fn local_ingresses(known: &Knowledge, flow: Flow) -> Vec<(IpAddr, u32)> {
    let sources = &known.demand.sources;
    let entry = sources.entry(flow.rd, flow.source);
    if let Some(entry) = entry.filter(|entry| !entry.config.ingress.is_empty()) {
        return entry.config.ingress.iter().copied().zip(0..).collect();
    }
    let registered =
        sources
            .covering(flow.rd, flow.source)
            .filter_map(|((address, _), registration)| {
                let router = known.routers.get(address)?;
                sources
                    .admits(flow, router, registration)
                    .then_some((registration.source.prefix, router))
            });
    // Like a route, the most specific registration wins, while one of its routers can be reached.
    let (registered, mut ingresses) = (Vec::from_iter(registered), Vec::new());
    for (routers, place) in registered.chunk_by(|a, b| a.0 == b.0).zip(0..) {
        ingresses.extend(routers.iter().map(|(_, router)| (router.prefix, place)));
        if routers.iter().any(|(_, router)| router.is_current()) {
            break;
        }
    }
    ingresses.sort_unstable();
    ingresses.dedup_by_key(|(prefix, _)| *prefix);
    ingresses
}

pub fn choose(known: &Knowledge, flow: Flow) -> Choice<'_> {
    let demand = &known.demand;
    let entry = demand.sources.entry(flow.rd, flow.source);
    let ordered = demand.channels.manual(flow).and_then(|path| path.ingress);
    let mut named = ordered.map_or_else(|| local_ingresses(known, flow), |at| vec![(at, 0)]);
    if named.is_empty()
        && demand
            .channels
            .flows()
            .get(&flow)
            .is_some_and(|one| !one.has_demand())
    {
        // Where two paths cross, nothing but they may know the ingress.
        let mut wider = demand.channels.flows().covering(flow);
        let ingress = wider.find_map(|(_, wide)| wide.manual.as_ref()?.ingress);
        named.extend(ingress.map(|at| (at, 0)));
    }
    let is_foreign = named.is_empty() && entry.is_none() && !flow.is_any_source();
    if is_foreign {
        named = foreign_ingresses(known, flow);
    }
    let mut candidates = Vec::from_iter(
        named
            .iter()
            .filter_map(|&(at, place)| candidate(known, flow, at, place)),
    );
    let needs_key = ordered.is_none() && entry.is_some_and(|entry| entry.config.key_file.is_some());
    if needs_key || !candidates.iter().all(Candidate::is_unregistered) {
        candidates.retain(|candidate| !candidate.is_unregistered());
    }
    candidates.sort_by_key(|candidate| candidate.place);
    let is_hot = entry.is_some_and(|entry| entry.config.standby == Standby::Hot);
    let watchers = if is_hot {
        Vec::new()
    } else {
        watchers(known, flow, &candidates)
    };
    candidates.retain(|candidate| {
        !demand.hearings.is_deaf(flow, candidate.router.address) || watchers.is_empty()
    });
    let best = candidates.first().map_or(0, |candidate| candidate.place);
    let is_missed =
        |&(at, place): &(IpAddr, u32)| place < best && known.routers.with_prefix(at).is_none();
    Choice {
        candidates,
        is_hot,
        watchers,
        is_premature: named.iter().any(is_missed) && known.startup.waits_for(Wait::Ingresses),
        is_foreign,
    }
}

/// A flow's counter shows nothing while a narrower flow takes its packets.
fn watchers(known: &Knowledge, flow: Flow, candidates: &[Candidate]) -> Vec<IpAddr> {
    let can_watch = |router: &&Router| router.features.links && router.is_current();
    let able = || {
        candidates
            .iter()
            .map(|candidate| candidate.router)
            .filter(can_watch)
    };
    let is_watched = able().count() > 1
        && flow.group.prefix_len() == flow.group.max_prefix_len()
        && known
            .demand
            .channels
            .flows()
            .within(flow)
            .all(|(other, _)| *other == flow);
    able()
        .filter(|_| is_watched)
        .map(|router| router.address)
        .collect()
}

/// Until the other PCEs have answered, a tree stays where it is.
fn foreign_ingresses(known: &Knowledge, flow: Flow) -> Vec<(IpAddr, u32)> {
    let asker = &known.demand.asker;
    let answered = asker.ingresses(flow.rd, flow.source);
    if !answered.is_empty() || !asker.may_yet_answer(flow.rd, flow.source) {
        return answered;
    }
    let holders = known
        .installs
        .of_flow(flow)
        .filter(|(_, install)| install.held().or(install.wanted()).is_some());
    holders
        .filter_map(|(address, _)| Some((known.routers.get(address)?.prefix, 0)))
        .collect()
}

fn candidate(known: &Knowledge, flow: Flow, prefix: IpAddr, place: u32) -> Option<Candidate<'_>> {
    let router = known
        .routers
        .with_prefix(prefix)
        .filter(|router| router.features.unusable().is_none())?;
    let sources = &known.demand.sources;
    let registration =
        sources
            .covering(flow.rd, flow.source)
            .find_map(|((address, plsp_id), registration)| {
                (address == router.address && sources.admits(flow, router, registration))
                    .then_some(plsp_id)
            });
    Some(Candidate {
        router,
        registration,
        place,
    })
}
