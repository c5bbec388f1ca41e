//! The operator's paths: `path add`, `path del`, and finding them again on the routers.
//!
//! The PCE stores nothing, so a path's name and egresses are left on its ingresses, as the name
//! and the leaves of an LSP. A restarted or standby PCE reads them from there.

use std::net::IpAddr;

use super::change::TreeKey;
use super::demand::flaw;
use super::install::MANUAL_PREFIX;
use super::knowledge::Knowledge;
use super::plan::local_ingresses;
use super::topology::Node;
use crate::api::ManualPath;
use crate::bier::Flow;
use crate::config::pce::LOWEST_PRIORITY;

/// These keep the path within what a router accepts.
const LONGEST_NAME: usize = 200;
const MOST_EGRESSES: usize = 1024;

/// A path of the same name is replaced.
pub fn add(known: &mut Knowledge, path: &ManualPath) -> Result<(), String> {
    check(known, path)?;
    if known.demand.channels.manual_flow(&path.name).is_some() {
        delete(known, &path.name)?;
    }
    // An operator who names an objective wants its tree, not the one that joins have grown.
    if path.objective.is_some() {
        known.installs.start_afresh(path.flow);
    }
    known.demand.channels.set_manual(path.clone());
    Ok(())
}

fn check(known: &Knowledge, path: &ManualPath) -> Result<(), String> {
    let (ManualPath { name, flow, .. }, demand) = (path, &known.demand);
    if !(1..=LONGEST_NAME).contains(&name.len()) {
        return Err(format!("a name has 1 to {LONGEST_NAME} bytes"));
    }
    let Some(first) = path
        .egress
        .first()
        .filter(|_| path.egress.len() <= MOST_EGRESSES)
    else {
        return Err(format!("a path has 1 to {MOST_EGRESSES} egresses"));
    };
    flaw(flow).map_or(Ok(()), Err)?;
    if path
        .booking
        .is_some_and(|booking| booking.kbps == 0 || booking.priority > LOWEST_PRIORITY)
    {
        return Err(
            "a path's bandwidth is over 0, and its priority from 0, the highest, to 7".into(),
        );
    }
    if let Some(rival) = demand
        .channels
        .manual(*flow)
        .filter(|rival| rival.name != *name)
    {
        return Err(format!("the path {} carries {flow} already", rival.name));
    }
    let is_stranger = |prefix: &&IpAddr| {
        known.topology.site(Node::Router(**prefix)).is_none()
            && known.routers.with_prefix(**prefix).is_none()
    };
    if let Some(stranger) = path.egress.iter().chain(&path.ingress).find(is_stranger) {
        return Err(format!(
            "no router has the BFR-prefix {stranger}; see `bierctl show topology`"
        ));
    }
    let ingresses = match path.ingress {
        Some(ingress) => vec![ingress],
        None => local_ingresses(known, *flow)
            .into_iter()
            .map(|(at, _)| at)
            .collect(),
    };
    // The ingress keeps the path for a later PCE in END-POINTS, which has one family.
    let mut routers = ingresses.iter().chain(&path.egress);
    if let Some(other) = routers.find(|other| other.is_ipv4() != first.is_ipv4()) {
        return Err(format!(
            "the BFR-prefixes {other} and {first} are of different families, which one path cannot hold"
        ));
    }
    let has_prefixes = demand
        .sources
        .prefixes_in(flow.rd, flow.source)
        .next()
        .is_some();
    if ingresses.is_empty() && !has_prefixes && demand.asker.peers().is_empty() {
        return Err(format!(
            "no ingress is known for {flow}; give one with --ingress"
        ));
    }
    Ok(())
}

pub fn delete(known: &mut Knowledge, name: &str) -> Result<(), String> {
    let channels = &mut known.demand.channels;
    let flow = channels
        .manual_flow(name)
        .ok_or_else(|| format!("no path named {name:?} was added"))?;
    channels.remove_manual(flow);
    // Its branches to routers that are not heard would be taken for joins.
    let unjoined = channels
        .flows()
        .within(flow)
        .filter(|(narrow, _)| channels.members(**narrow).next().is_none());
    for (narrow, _) in unjoined {
        known.installs.start_afresh(*narrow);
    }
    Ok(())
}

/// A router has reported a path that we did not ask for. If a PCE gave it leaves, it is an operator's.
pub fn follow_report(known: &mut Knowledge, address: IpAddr, flow: Flow, old_leaves: &[IpAddr]) {
    let install = known.installs.get(address, TreeKey::Flow(flow));
    let path = install.and_then(|install| install.path.as_deref());
    let booking = path.and_then(|path| path.tree.as_ref()?.treatment().booking);
    let is_rebooked = known
        .demand
        .channels
        .manual(flow)
        .is_some_and(|ours| booking.is_some() && ours.booking != booking);
    let news = path.filter(|path| path.created && (path.leaves != old_leaves || is_rebooked));
    let Some((path, router)) = news.zip(known.routers.get(address)) else {
        return;
    };
    if path.leaves.is_empty() {
        if !path.delegated {
            follow_deletion(known, flow);
        }
        return;
    }
    let channels = &known.demand.channels;
    let name = path.name.strip_prefix(MANUAL_PREFIX).unwrap_or(&path.name);
    // While the path is delegated to us, our operator's word is the later one.
    let is_taken = channels.manual_flow(name).is_some() || channels.manual(flow).is_some();
    if is_taken && path.delegated
        || channels
            .manual(flow)
            .is_some_and(|ours| ours.egress == path.leaves && ours.booking == booking)
    {
        return;
    }
    let is_usual = local_ingresses(known, flow)
        .iter()
        .any(|(at, _)| *at == router.prefix);
    let adopted = ManualPath {
        name: name.into(),
        flow,
        sub_domain: path.tree.as_ref().map(|tree| tree.sub_domain),
        ingress: (path.tree.is_some() && !is_usual).then_some(router.prefix),
        egress: path.leaves.clone(),
        objective: path.objective,
        booking,
    };
    known.demand.channels.set_manual(adopted);
}

/// Another PCE has taken a path's leaves off one router.
pub fn follow_deletion(known: &mut Knowledge, flow: Flow) {
    let mut paths = known
        .installs
        .of_flow(flow)
        .filter_map(|(_, install)| install.path.as_ref());
    if !paths.any(|path| path.created && !path.leaves.is_empty()) {
        known.demand.channels.remove_manual(flow);
    }
}
