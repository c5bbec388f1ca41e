//! The PCE's samples for Prometheus.

use super::roll::{Roll, is_held_up};
use super::state::State;
use super::status::{problems, silent_routers};
use crate::api::{self, Sample};
use crate::pce::routers::Presence;
use crate::pce::startup::Wait;
use crate::pce::topology;

pub fn samples(state: &State) -> Vec<Sample> {
    let known = state.known;
    let roll = Roll::call(known);
    let mut samples = [gauges(state, &roll), counters(state)].concat();
    samples.extend(topology::State::ALL.map(|link_state| {
        let all = known
            .topology
            .graphs()
            .flat_map(|(_, graph)| graph.adjacencies());
        let count = all
            .filter(|adjacency| adjacency.state == link_state)
            .count();
        Sample::gauge(
            "bier_pce_adjacencies",
            "Adjacencies in the topology.",
            count as u64,
        )
        .label("state", link_state.shown())
    }));
    samples.extend(super::channels::samples(state));
    let is_ready = !known.startup.waits_for(Wait::Topology);
    samples.extend(Sample::health(is_ready, problems(state, &roll).len()));
    samples.extend(api::bgp::samples(state.speaker));
    samples
}

fn gauges(state: &State, roll: &Roll) -> Vec<Sample> {
    let known = state.known;
    let routers = |presence| {
        known
            .routers
            .iter()
            .filter(|router| router.presence == presence)
            .count()
    };
    let stuck = roll.notable().filter(|tree| is_held_up(*tree));
    let unreached = roll
        .notable()
        .map(|tree| tree.install.planned.caveats().unreached.len());
    let gauges = [
        (
            "bier_pce_routers_synchronised",
            "Routers whose sessions are synchronised.",
            routers(Presence::Synchronised),
        ),
        (
            "bier_pce_routers_held",
            "Routers whose sessions are lost.",
            routers(Presence::Lost),
        ),
        (
            "bier_pce_routers_silent",
            "Routers that have not been heard for hold-time.",
            silent_routers(known, roll).len(),
        ),
        (
            "bier_pce_flows",
            "Flows that are wanted or installed.",
            known.demand.channels.flows().len(),
        ),
        (
            "bier_pce_flows_without_ingress",
            "Wanted flows with no ingress.",
            state.backlog.sourceless().len(),
        ),
        ("bier_pce_trees", "Trees that are computed.", roll.computed),
        (
            "bier_pce_trees_stuck",
            "Trees that their ingress does not hold.",
            stuck.count(),
        ),
        (
            "bier_pce_egresses_unreached",
            "Egresses left out, summed over trees.",
            unreached.sum(),
        ),
        (
            "bier_pce_backlog",
            "Flows that wait to be planned.",
            state.backlog.len(),
        ),
    ];
    gauges
        .map(|(name, help, value)| Sample::gauge(name, help, value as u64))
        .into()
}

fn counters(state: &State) -> Vec<Sample> {
    let (sessions, refused_connections) = state.sessions.counters();
    let (updates, refusals) = state.known.installs.counters();
    let counters = [
        (
            "bier_pce_sessions",
            "Connections that became sessions.",
            sessions,
        ),
        (
            "bier_pce_sessions_refused",
            "Connections that did not.",
            refused_connections,
        ),
        (
            "bier_pce_plans",
            "Times that a flow was planned.",
            state.backlog.plans(),
        ),
        ("bier_pce_updates", "Changes sent to ingresses.", updates),
        (
            "bier_pce_refusals",
            "Changes that an ingress refused.",
            refusals,
        ),
        (
            "bier_pce_requests",
            "PCReqs that were answered.",
            state.requests,
        ),
    ];
    counters
        .map(|(name, help, value)| Sample::counter(name, help, value))
        .into()
}
