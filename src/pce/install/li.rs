//! The updates on a registration's LSP: verdicts, FIs and receiver counts (li section 8).

use super::record::{Fis, Install, Obstacle};
use super::request::Aim;
use super::sender::Sender;
use crate::bier::{Flow, Tree};
use crate::pce::demand::{Refusal, Registration};
use crate::pcep::model::{Count, Forwarding, Update, Verdict};

/// A registration that this PCE may update.
fn delegated<'a>(sender: &Sender<'a>, plsp_id: u32) -> Option<&'a Registration> {
    let (sources, address) = (
        &sender.context.demand.sources,
        sender.context.router.address,
    );
    sources
        .registration(address, plsp_id)
        .filter(|one| one.delegated)
}

fn inform(sender: &mut Sender, plsp_id: u32, registration: &Registration, update: Update) {
    let sent = sender.send(plsp_id, registration.setup, update, Aim::Inform);
    debug_assert!(sent.is_ok(), "one li object always fits a message");
}

pub fn send_verdict(sender: &mut Sender, plsp_id: u32) {
    let Some(registration) = delegated(sender, plsp_id) else {
        return;
    };
    let verdict = match registration.refusal {
        _ if registration.revoked => Verdict::Revoked,
        // After our restart BGP-LS may yet say who it is, and a refusal would stop its flows.
        Some(Refusal::Unidentified) if registration.inherited => return,
        Some(_) => Verdict::Refused,
        None => Verdict::Accepted,
    };
    inform(
        sender,
        plsp_id,
        registration,
        Update::verdict(verdict, registration.source),
    );
}

pub fn send_count(sender: &mut Sender, flow: Flow, install: &Install) {
    let plsp_id = install
        .planned
        .registration
        .filter(|_| install.is_installed());
    if let Some((plsp_id, registration)) = plsp_id.and_then(|id| Some((id, delegated(sender, id)?)))
    {
        let receivers = sender.context.demand.channels.receivers(flow);
        inform(
            sender,
            plsp_id,
            registration,
            Update::count(Count { flow, receivers }),
        );
    }
}

/// Sends the sets that differ from what the router has.
pub fn send_fis(
    sender: &mut Sender,
    flow: Flow,
    install: &mut Install,
    tree: Tree,
) -> Result<(), Obstacle> {
    let context = sender.context;
    let plsp_id = install.planned.registration.ok_or(Obstacle::Unregistered)?;
    let registration = delegated(sender, plsp_id).ok_or(Obstacle::Standby)?;
    if registration.inherited && context.delays_fis && !context.router.features.fi_reports {
        return Err(Obstacle::Recovering);
    }
    let (bsl, epoch) = (
        context.topology.bsl(tree.sub_domain),
        Some(registration.epoch),
    );
    let new_sets = Forwarding::of_tree(flow, None, &tree, bsl).ok_or(Obstacle::Unencodable)?;
    let old = install.fis.take_if(|old| old.plsp_id == plsp_id);
    let is_current = old.as_ref().is_some_and(|old| old.epoch == epoch);
    let old_sets = old.as_ref().map_or(Vec::new(), |old| sets(flow, old));
    for set in new_sets
        .iter()
        .filter(|set| !is_current || !old_sets.contains(set))
    {
        send_fi(sender, plsp_id, set.clone());
    }
    for set in old_sets {
        let replaces = |new: &Forwarding| (new.sub_domain, new.si) == (set.sub_domain, set.si);
        if !new_sets.iter().any(replaces) {
            stop_fi(sender, plsp_id, set);
        }
    }
    let on_other_registration = withdraw_fis(sender, flow, install);
    install.fis = Some(Box::new(Fis {
        plsp_id,
        epoch,
        bsl,
        sent: tree,
        confirmed: old.and_then(|old| old.confirmed),
    }));
    on_other_registration
}

pub fn withdraw_fis(
    sender: &mut Sender,
    flow: Flow,
    install: &mut Install,
) -> Result<(), Obstacle> {
    let Some(old) = &install.fis else {
        return Ok(());
    };
    let context = sender.context;
    let registration = context
        .demand
        .sources
        .registration(context.router.address, old.plsp_id);
    if registration.is_some_and(|one| one.is_accepted() && !one.delegated) {
        return Err(Obstacle::Standby);
    }
    for set in sets(flow, old) {
        stop_fi(sender, old.plsp_id, set);
    }
    install.fis = None;
    Ok(())
}

fn sets(flow: Flow, fis: &Fis) -> Vec<Forwarding> {
    Forwarding::of_tree(flow, None, &fis.sent, fis.bsl).unwrap_or_default()
}

fn stop_fi(sender: &mut Sender, plsp_id: u32, set: Forwarding) {
    let bits = Vec::new();
    send_fi(sender, plsp_id, Forwarding { bits, ..set });
}

fn send_fi(sender: &mut Sender, plsp_id: u32, set: Forwarding) {
    // A refused or revoked registration has dropped its FIs already.
    if let Some(registration) = delegated(sender, plsp_id).filter(|one| one.is_accepted()) {
        let label = registration.source.label;
        inform(
            sender,
            plsp_id,
            registration,
            Update::forwarding(Forwarding { label, ..set }),
        );
    }
}

/// Takes in one set that the router reports.
pub fn read_back(fis: Option<Box<Fis>>, plsp_id: u32, set: &Forwarding) -> Option<Box<Fis>> {
    let is_same = |old: &Fis| (old.plsp_id, old.sent.sub_domain) == (plsp_id, set.sub_domain);
    if set.bits.is_empty() && !fis.as_deref().is_some_and(is_same) {
        return fis;
    }
    let known = fis.filter(|old| is_same(old)).and_then(|old| old.confirmed);
    let old_bits = known.iter().flat_map(Tree::bits);
    let other_sets = old_bits.filter(|&&bit| set.bsl.locate(bit).0 != u32::from(set.si));
    let tree = Tree::new(set.sub_domain, other_sets.chain(&set.bits).copied());
    let fis = Fis {
        plsp_id,
        epoch: None,
        bsl: set.bsl,
        confirmed: Some(tree.clone()),
        sent: tree,
    };
    (!fis.sent.is_empty()).then(|| Box::new(fis))
}
