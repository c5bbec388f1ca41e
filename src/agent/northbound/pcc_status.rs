//! The PCC's part of `status`, and of the metrics.

use std::time::Instant;

use super::pcc_show::{path_problem, session_state};
use crate::agent::dataplane::Dataplane;
use crate::agent::pcc::{Control, Limit, Path, Pcc, Peer, RegistrationState, Source};
use crate::api::{Sample, SessionState, and_more};

/// Why the PCE's session is of no use, if that is so.
pub fn peer_problem(peer: &Peer) -> Option<String> {
    let pce = peer.address();
    let Some(agreement) = peer.agreement() else {
        return Some(format!(
            "The PCE {pce} is down ({}). Check that it runs, that it allows this router, and \
             that both ends have the same key or certificates.",
            peer.last_failure().unwrap_or("connecting")
        ));
    };
    let reason = agreement.unusable.as_ref()?;
    Some(format!("The PCE {pce} is up, unusable: {reason}."))
}

/// Why no PCE hears of joins, although one is usable.
pub fn unheard_joins(pcc: &Pcc) -> Option<String> {
    let usable = || pcc.peers().iter().filter(|peer| peer.is_usable());
    if usable().any(|peer| {
        peer.agreement()
            .is_some_and(|agreed| agreed.joins.is_some())
    }) {
        return None;
    }
    let first = usable().next()?;
    let complaint = format!(
        "The PCE {} is not told of joins, for the session has neither li's multicast flag nor \
         chen's path setup type",
        first.address()
    );
    Some(first.agreement()?.features.explain(complaint) + ".")
}

fn refused_sources(pcc: &Pcc) -> impl Iterator<Item = &Source> {
    let sources = pcc
        .registrations()
        .by_key()
        .values()
        .filter_map(|&id| pcc.db().source(id));
    sources.filter(|source| source.state == RegistrationState::Refused)
}

/// A PCE may stop a path that it made, and the config may override it.
fn is_down_on_purpose(path: &Path) -> bool {
    let is_idle = path.tree.is_none() || path.has_flow() && !path.up;
    is_idle && path.control == Control::Initiated && path.trouble.is_none()
}

fn limit_problem(now: Instant, limit: &Limit, count: usize, what: &str) -> Option<String> {
    let finding = if limit.has_refused_lately(now) {
        "has refused a PCE more"
    } else if Limit::is_near(count) {
        "will soon refuse more"
    } else {
        return None;
    };
    Some(format!(
        "This router holds {count} {what}, of a limit of {}, and {finding}. `bierctl show groups` \
         on the PCE tells which routers ask for them.",
        Limit::MAX
    ))
}

pub fn problems(pcc: &Pcc, dataplane: &Dataplane, now: Instant) -> Vec<String> {
    let mut problems: Vec<_> = pcc.peers().iter().filter_map(peer_problem).collect();
    problems.extend(unheard_joins(pcc).filter(|_| pcc.join_count() > 0));

    let (paths, fis) = (pcc.paths(), pcc.registrations().fis());
    problems.extend(limit_problem(now, paths.limit(), paths.count(), "paths"));
    problems.extend(limit_problem(
        now,
        fis.limit(),
        fis.count(),
        "flows started by FIs",
    ));

    problems.extend(and_more(refused_sources(pcc), "sources", |source| {
        let prefix = source.key.prefix;
        format!("The PCE refused the source {prefix}. Compare source-key-file with its [[source]].")
    }));

    let troubled = pcc.db().iter().filter_map(|(id, lsp)| {
        let path = lsp.path().filter(|path| !is_down_on_purpose(path))?;
        Some((path, path_problem(pcc, dataplane, id, lsp)?))
    });
    problems.extend(and_more(troubled, "paths", |(path, problem)| {
        format!("The path {}: {problem}.", path.label())
    }));
    problems
}

fn gauge(name: &'static str, help: &'static str, value: usize) -> Sample {
    Sample::gauge(name, help, value as u64)
}

pub fn samples(pcc: &Pcc, dataplane: &Dataplane) -> Vec<Sample> {
    let paths = pcc.db().iter().filter_map(|(_, lsp)| lsp.path());
    let down = paths.filter(|path| !path.up && !path.placeholder);
    let mut samples = vec![
        gauge(
            "bierd_paths",
            "Paths from the config and from EROs.",
            pcc.paths().count(),
        ),
        gauge(
            "bierd_paths_down",
            "Paths that the forwarder does not hold.",
            down.count(),
        ),
        gauge(
            "bierd_flows",
            "Flows that enter the domain here.",
            dataplane.flows().forwarded(),
        ),
        gauge(
            "bierd_joins",
            "Joins that are reported to the PCEs.",
            pcc.join_count(),
        ),
        gauge(
            "bierd_sources_refused",
            "Registrations that the PCE refused.",
            refused_sources(pcc).count(),
        ),
    ];
    samples.extend(pcc.peers().iter().flat_map(|peer| peer_samples(pcc, peer)));
    samples
}

fn peer_samples(pcc: &Pcc, peer: &Peer) -> [Sample; 4] {
    let is_up = session_state(pcc, peer) == SessionState::Up;
    let is_delegate = pcc.delegate() == Some(peer.slot());
    let status = peer.session().map(|session| session.status());
    let errors = status.map_or(0, |status| status.errors_in + status.errors_out);
    let samples = [
        gauge(
            "bierd_pce_up",
            "1 if the session is usable and synchronised.",
            is_up.into(),
        ),
        gauge(
            "bierd_pce_delegate",
            "1 for the delegate.",
            is_delegate.into(),
        ),
        Sample::counter(
            "bierd_pce_sessions",
            "Sessions that came up.",
            peer.sessions(),
        ),
        Sample::counter(
            "bierd_pce_errors",
            "PCErrs sent and received in this session.",
            errors,
        ),
    ];
    samples.map(|sample| sample.label("pce", peer.address()))
}
