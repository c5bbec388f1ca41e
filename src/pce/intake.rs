//! Hands each of a router's reports to the component that owns what it tells.

use std::net::IpAddr;
use std::time::Instant;

use super::change::TreeKey;
use super::demand::flaw;
use super::knowledge::Knowledge;
use super::routers::LspRole;
use super::{manual, presence};
use crate::bier::{Flow, Tree};
use crate::model::Event;
use crate::pcep::model::{Forwarding, LspReport, LspStatus, PathAttributes, Registration, Report};

/// Why a report is not taken.
pub enum Rejection {
    Unusable(&'static str),
    /// The router has passed `max-lsps`.
    TooMany,
}

pub fn take_report(
    known: &mut Knowledge,
    now: Instant,
    address: IpAddr,
    message: &LspReport,
) -> Result<(), Rejection> {
    let LspReport { lsp, report } = message;
    presence::note_identity(known, address, lsp);
    let is_leave = matches!(report, Report::Join(join) if !join.joined);
    let taken = if lsp.removed || is_leave {
        take_removal(known, address, lsp.plsp_id);
        Ok(())
    } else {
        take_content(known, now, address, lsp, report)
    };
    if lsp.delegated {
        known.routers.note_delegation(address);
    }
    let error = lsp.error.map(|code| format!("LSP error {}", code.0));
    take_answer(known, now, address, lsp.srp_id, error);
    taken.map_err(Rejection::Unusable)?;
    enforce_limit(known, address, lsp.plsp_id, report)
}

/// A report with an SRP-ID, or a PCErr.
pub fn take_answer(
    known: &mut Knowledge,
    now: Instant,
    address: IpAddr,
    srp_id: u32,
    error: Option<String>,
) {
    let router = known.routers.get(address);
    if router.is_some_and(|router| known.installs.answered(now, router, srp_id, error)) {
        known.routers.answered(address);
    }
}

fn enforce_limit(
    known: &mut Knowledge,
    address: IpAddr,
    plsp_id: u32,
    report: &Report,
) -> Result<(), Rejection> {
    let Some(router) = known.routers.get(address) else {
        return Ok(());
    };
    let limit = known.config.pce.max_lsps;
    if router.lsps.confirmed_size() > limit {
        presence::drop_lsp(known, address, plsp_id);
        return Err(Rejection::TooMany);
    }
    if matches!(report, Report::Forwarding(_)) && known.installs.has_too_many_fis(address) {
        return Err(Rejection::TooMany);
    }
    // Sessions that never end their synchronisation could pile up held LSPs for ever.
    if router.lsps.size() / 2 > limit {
        presence::drop_unconfirmed(known, address);
    }
    Ok(())
}

fn take_removal(known: &mut Knowledge, address: IpAddr, plsp_id: u32) {
    let role = known
        .routers
        .get(address)
        .and_then(|router| router.lsps.role(plsp_id));
    let mut anothers = None;
    if let Some(LspRole::Path(key)) = role {
        let path = known
            .installs
            .get(address, key)
            .and_then(|install| install.path.as_ref());
        anothers = path
            .filter(|path| !path.delegated)
            .map(|path| (key, !path.leaves.is_empty()));
    }
    presence::drop_lsp(known, address, plsp_id);
    if let Some((key, had_leaves)) = anothers {
        known.installs.concede(address, key);
        if let Some(flow) = key.flow().filter(|_| had_leaves) {
            manual::follow_deletion(known, flow);
        }
    }
}

fn take_content(
    known: &mut Knowledge,
    now: Instant,
    address: IpAddr,
    lsp: &LspStatus,
    report: &Report,
) -> Result<(), &'static str> {
    let router = known.routers.get(address);
    let role = router.and_then(|router| router.lsps.confirmed_role(lsp.plsp_id));
    match (report, role) {
        (Report::Unusable(cause), _) => return Err(cause),
        (Report::Join(join), _) => take_join(known, address, lsp, join.flow, join.receivers)?,
        (Report::Registration(registration), _) => {
            take_registration(known, address, lsp, registration)
        }
        (Report::Count(count), Some(LspRole::Join(flow))) => {
            take_join(known, address, lsp, flow, Some(count.receivers))?;
        }
        (_, Some(LspRole::Join(flow))) => take_join(known, address, lsp, flow, None)?,
        (Report::Forwarding(sets), Some(LspRole::Registration)) => {
            take_fis(known, now, address, lsp, sets)
        }
        (_, Some(LspRole::Registration)) => {
            let sources = &mut known.demand.sources;
            let needs_verdict = router.is_some_and(|router| sources.note_delegation(router, lsp));
            known
                .installs
                .send_verdicts(address, needs_verdict.then_some(lsp.plsp_id));
        }
        (Report::Path(path), _) => take_path(known, now, address, lsp, path)?,
        // An LSP of some other kind is none of our business.
        _ => {}
    }
    Ok(())
}

/// Notes what an LSP stands for. What its PLSP-ID stood for before, if that differs, is gone.
fn confirm(known: &mut Knowledge, address: IpAddr, plsp_id: u32, role: LspRole, octets: usize) {
    let old = known
        .routers
        .get(address)
        .and_then(|router| router.lsps.role(plsp_id));
    if old.is_some_and(|old| old != role) {
        presence::drop_lsp(known, address, plsp_id);
    }
    known.routers.confirm_lsp(address, plsp_id, role, octets);
}

fn take_join(
    known: &mut Knowledge,
    address: IpAddr,
    lsp: &LspStatus,
    flow: Flow,
    receivers: Option<u32>,
) -> Result<(), &'static str> {
    flaw(&flow).map_or(Ok(()), Err)?;
    confirm(known, address, lsp.plsp_id, LspRole::Join(flow), 0);
    let sub_domain = lsp.bfr.map(|bfr| bfr.sub_domain);
    if known
        .demand
        .channels
        .join(flow, (address, lsp.plsp_id), sub_domain, receivers)
    {
        Event::debug(|| {
            let router = known
                .routers
                .get(address)
                .map_or(address, |router| router.prefix);
            Event::RouterJoined { router, flow }
        });
    }
    Ok(())
}

fn take_registration(
    known: &mut Knowledge,
    address: IpAddr,
    lsp: &LspStatus,
    registration: &Registration,
) {
    confirm(
        known,
        address,
        lsp.plsp_id,
        LspRole::Registration,
        registration.key.expose().len(),
    );
    if let Some(router) = known.routers.get(address) {
        known.demand.sources.register(router, lsp, registration);
        known.installs.send_verdicts(address, [lsp.plsp_id]);
    }
}

fn take_fis(
    known: &mut Knowledge,
    now: Instant,
    address: IpAddr,
    lsp: &LspStatus,
    sets: &[Forwarding],
) {
    for set in sets.iter().filter(|set| flaw(&set.flow).is_none()) {
        known.installs.take_fi(now, address, lsp.plsp_id, set);
    }
}

fn take_path(
    known: &mut Knowledge,
    now: Instant,
    address: IpAddr,
    lsp: &LspStatus,
    attributes: &PathAttributes,
) -> Result<(), &'static str> {
    let tree = attributes.ero.tree()?;
    let key = key_of(known, address, lsp.plsp_id, attributes);
    confirm(known, address, lsp.plsp_id, LspRole::Path(key), 0);
    let old_leaves = known
        .installs
        .take_path(now, (address, key), lsp, attributes, tree);
    if let Some(path) = known
        .installs
        .get(address, key)
        .and_then(|install| install.path.as_ref())
    {
        let bits = path.tree.as_ref().map_or(&[][..], Tree::bits);
        let octets = size_of_val(bits) + size_of_val(&path.leaves[..]) + path.name.len();
        known
            .routers
            .confirm_lsp(address, lsp.plsp_id, LspRole::Path(key), octets);
    }
    if let Some((flow, old_leaves)) = key.flow().zip(old_leaves) {
        manual::follow_report(known, address, flow, &old_leaves);
    }
    Ok(())
}

/// A path is known by its flow, unless it has none or another path of the router has it.
fn key_of(
    known: &Knowledge,
    address: IpAddr,
    plsp_id: u32,
    attributes: &PathAttributes,
) -> TreeKey {
    let lsps = known.routers.get(address).map(|router| &router.lsps);
    let Some(flow) = attributes.sole_flow().filter(|flow| flaw(flow).is_none()) else {
        return match lsps.and_then(|lsps| lsps.role(plsp_id)) {
            Some(LspRole::Path(key)) if attributes.flowspecs.is_empty() => key,
            _ => TreeKey::Path(plsp_id),
        };
    };
    let install = known.installs.get(address, TreeKey::Flow(flow));
    let holder = install.and_then(|install| Some(install.path.as_ref()?.plsp_id));
    let rival = holder.filter(|&other| other != plsp_id);
    match rival.and_then(|rival| lsps?.confirmed_role(rival)) {
        Some(_) => TreeKey::Path(plsp_id),
        None => TreeKey::Flow(flow),
    }
}
