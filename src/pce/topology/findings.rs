//! What routers report over PCEP of their links: which forward badly, and which have detours.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use super::graph::{Adjacency, Kind, Node, State};
use super::survey::Survey;
use crate::pcep::model::{LinkHealth, LinkReport};

/// An adjacency, by its router, sub-domain and bit.
type Key = (Node, u8, u32);

#[derive(Default)]
pub struct Findings {
    /// By the address of the session. A link that is up has none.
    by_session: BTreeMap<IpAddr, BTreeMap<Key, LinkHealth>>,
    /// The same, for the adjacencies that have detours.
    protected: BTreeMap<IpAddr, HashSet<Key>>,
}

impl Findings {
    /// Says whether a rebuild is needed, which in a large domain takes milliseconds.
    pub fn note(&mut self, session: IpAddr, report: Option<&LinkReport>, survey: &Survey) -> bool {
        let mut new = BTreeMap::new();
        self.protected.remove(&session);
        if let Some(report) = report {
            let router = Node::Router(report.bfr_prefix);
            let protected = report.links.iter().filter(|link| link.has_detours);
            self.protected.insert(
                session,
                protected
                    .map(|link| (router, link.sub_domain, link.bit))
                    .collect(),
            );
            let troubled = report
                .links
                .iter()
                .filter(|link| link.health != LinkHealth::Up);
            new.extend(troubled.map(|link| ((router, link.sub_domain, link.bit), link.health)));
        }
        let old = self.by_session.remove(&session).unwrap_or_default();
        let state =
            |(key, health): (&Key, &LinkHealth)| Some((*key, verdict(survey, key.0, *health)?));
        let has_changed = !old
            .iter()
            .filter_map(state)
            .eq(new.iter().filter_map(state));
        if !new.is_empty() {
            self.by_session.insert(session, new);
        }
        has_changed
    }

    pub fn has_detours(&self, sub_domain: u8, link: &Adjacency) -> bool {
        self.protected
            .values()
            .any(|all| all.contains(&(link.from, sub_domain, link.bit)))
    }

    /// An echo goes both ways, so what either end of a link finds counts for both its directions.
    pub fn apply(&self, sub_domain: u8, list: &mut [Adjacency], survey: &Survey) {
        let all: HashMap<&Key, &LinkHealth> = self.by_session.values().flatten().collect();
        let link = |adjacency: &Adjacency| match adjacency.kind {
            Kind::Connected => (
                adjacency.link,
                adjacency.from.min(adjacency.to),
                adjacency.from.max(adjacency.to),
            ),
            Kind::Routed | Kind::Decap => (adjacency.bit, adjacency.from, adjacency.to),
        };
        let mut states = HashMap::new();
        for adjacency in list
            .iter()
            .filter(|adjacency| adjacency.kind != Kind::Decap)
        {
            let health = all.get(&(adjacency.from, sub_domain, adjacency.bit));
            let Some(state) = health.and_then(|health| verdict(survey, adjacency.from, **health))
            else {
                continue;
            };
            let worst = states.entry(link(adjacency)).or_insert(state);
            *worst = state.max(*worst);
        }
        for adjacency in list
            .iter_mut()
            .filter(|adjacency| adjacency.state == State::Up)
        {
            adjacency.state = *states.get(&link(adjacency)).unwrap_or(&State::Up);
        }
    }
}

/// What a router's word on one of its links makes of it.
fn verdict(survey: &Survey, router: Node, health: LinkHealth) -> Option<State> {
    let is_in_bgp = survey
        .site(router)
        .is_some_and(|site| site.in_bgp && !site.held);
    match health {
        // It withdraws a failed link, and the two sessions must not contradict each other.
        LinkHealth::Failed if is_in_bgp => None,
        LinkHealth::Failed => Some(State::Down),
        _ => Some(State::Poor),
    }
}
