//! `status`, with the problems of every part.

use super::state::State;
use super::{channels, fabric, merges, neighbors, receivers};
use super::{pcc_show, pcc_status};
use crate::api::agent::AgentStatus;
use crate::api::{self, Program, Status};
use crate::model::tables::ForwarderKind;

pub fn status(state: &State) -> Status<AgentStatus> {
    let backend = state.dataplane.forwarder().backend();
    let is_kernel = backend.name == ForwarderKind::Kernel;
    let pces = pcc_show::pce_rows(state.pcc, state.now);
    let assignment = state.numbering.assignment();
    Status {
        problems: problems(state),
        program: Program::Bierd,
        version: env!("CARGO_PKG_VERSION").into(),
        uptime: (state.now - state.started).as_secs(),
        ready: is_ready(state),
        details: AgentStatus {
            name: state.config.router.name.clone(),
            bfr_prefix: state.config.router.bfr_prefix,
            forwarder: backend.name,
            forwarder_reason: backend.why,
            pinned: is_kernel.then_some(backend.unpinned.is_none()),
            flows: state.dataplane.flows().forwarded(),
            joins: state.pcc.join_count(),
            bfr_id: assignment.map(|held| held.grant.bfr_id),
            assignment: assignment.map(|held| held.charter.stamp.to_string()),
            pce: pces.into_iter().map(|row| row.summary).collect(),
            advice: state.dataplane.forwarder().advice(),
        },
    }
}

pub fn is_ready(state: &State) -> bool {
    state.dataplane.is_started() && (state.config.pces.is_empty() || state.pcc.is_in_service())
}

pub fn problems(state: &State) -> Vec<String> {
    let forwarder = state.dataplane.forwarder();
    let mut problems = Vec::from_iter(state.alarms.values().cloned());
    problems.extend(pcc_status::problems(state.pcc, state.dataplane, state.now));
    problems.extend(neighbors::problems(state));
    problems.extend(fabric::problems(state.fabric));
    problems.extend(state.dataplane.problems());
    problems.extend(channels::problems(state));
    problems.extend(merges::problems(state));
    problems.extend(receivers::problems(state.receivers, state.now));
    problems.extend(api::bgp::problems(state.speaker));
    problems.extend(forwarder.problems());
    if let Some(reason) = forwarder.backend().unpinned {
        problems.push(format!(
            "Pinning is off: {reason}. A restart resets the counters, and needs the state file to \
             lose no traffic."
        ));
    }
    problems
}
