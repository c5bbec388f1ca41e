//! `show neighbors`, and the problems of discovery.

use super::state::State;
use crate::agent::discovery::{Cause, Found, MOST_NEIGHBORS};
use crate::agent::numbering::report::sightings;
use crate::api::fabric::{DiscoveredRow, NeighborState};
use crate::api::{Filter, and_more};
use crate::bier::Mac;
use crate::bier::hello::Sender;
use crate::pcep::model::{Neighborhood, Sighting, SightingState};

pub fn rows(state: &State, filter: &Filter) -> Vec<DiscoveredRow> {
    let sightings = sightings(state.numbering, state.discovery, state.fabric);
    let found = sightings.into_iter().map(|one| found_row(state, one));
    let refused = state.discovery.refusals().map(refused_row);
    let mut rows = Vec::from_iter(found.chain(refused).filter(|row| {
        filter.admits_interface(&row.interface)
            && filter.admits_name(row.name.as_deref().unwrap_or_default())
    }));
    rows.sort_by(|a, b| a.interface.cmp(&b.interface));
    rows.truncate(filter.row_limit());
    rows
}

fn found_row(state: &State, sighting: Sighting) -> DiscoveredRow {
    let cable = sighting.cable;
    let found = state.discovery.find(&cable);
    let mut granted = state.numbering.granted_links().iter();
    let granted = granted.find(|link| link.cable == cable);
    let theirs = found.and_then(|found| found.neighbor.word.as_ref()?.stamp);
    let (shown, reason) = match (sighting.state, granted.map(|link| link.stamp), theirs) {
        (SightingState::Up, ..) => (NeighborState::Up, found.and_then(mtu_mismatch)),
        (SightingState::Heard, None, None) => {
            let reason = "no PCE has assigned the link yet".into();
            (NeighborState::Waiting, Some(reason))
        }
        (SightingState::Heard, ours, theirs) => {
            let [ours, theirs] =
                [ours, theirs].map(|stamp| stamp.map_or("none".into(), |stamp| stamp.to_string()));
            let reason = format!("its assignment for the link is {theirs}, and ours is {ours}");
            (NeighborState::Conflict, Some(reason))
        }
        (SightingState::Down, ..) => (NeighborState::Down, None),
        (SightingState::Gone, ..) => {
            let reason = "the interface is gone, or no longer discovers".into();
            (NeighborState::Down, Some(reason))
        }
    };
    DiscoveredRow {
        interface: cable.interface,
        name: found.map(|found| found.sender.name.clone()),
        bfr_prefix: cable.neighbor,
        far_interface: cable.far_interface,
        state: shown,
        bits: granted.map_or(Vec::new(), |link| link.bits.clone()),
        metric: Some(sighting.metric),
        mtu: Some(sighting.mtu).filter(|mtu| *mtu != 0),
        bandwidth: Some(sighting.bandwidth).filter(|rate| *rate != 0),
        reason,
    }
}

fn mtu_mismatch(found: Found) -> Option<String> {
    let (ours, theirs) = (found.link?.mtu, found.sender.mtu);
    (ours != theirs)
        .then(|| format!("its MTU is {theirs} and ours is {ours}, so the lower is used"))
}

fn refused_row((interface, cause, sender): (&str, Cause, &Sender)) -> DiscoveredRow {
    let reason = match cause {
        Cause::Looped => format!(
            "the cable is looped back: these are our own hellos from {}",
            sender.interface
        ),
        Cause::DuplicatePrefix => format!(
            "its BFR-prefix is a duplicate, and its MAC address is {}",
            Mac(sender.mac)
        ),
        Cause::WrongKey => "the key is wrong: give both the same discovery-key-file".into(),
        Cause::TooMany => format!(
            "there are too many neighbours: a link has {MOST_NEIGHBORS} at most, and a router {}",
            Neighborhood::MOST
        ),
    };
    DiscoveredRow {
        interface: interface.into(),
        name: Some(sender.name.clone()),
        bfr_prefix: sender.bfr_prefix,
        far_interface: sender.interface.clone(),
        state: NeighborState::Refused,
        bits: Vec::new(),
        metric: None,
        mtu: None,
        bandwidth: None,
        reason: Some(reason),
    }
}

/// A link that is down is the fabric's to report.
pub fn problems(state: &State) -> Vec<String> {
    let mut problems = Vec::from_iter(unassigned(state));
    let rows = rows(state, &Filter::default());
    let troubled = rows.iter().filter(|row| row.state != NeighborState::Down);
    let reasons = troubled.filter_map(|row| Some((row, row.reason.as_ref()?)));
    problems.extend(and_more(reasons, "neighbours", |(row, reason)| {
        let (verdict, advice) = match row.state {
            NeighborState::Up => ("differs", " Give both ends the same."),
            NeighborState::Refused => ("is refused", ""),
            _ => ("is sent no BIER", " See `bierctl status` on the PCE."),
        };
        let name = row.name.as_deref().unwrap_or_default();
        let (prefix, interface) = (row.bfr_prefix, &row.interface);
        format!("The neighbour {name} ({prefix}) on {interface} {verdict}: {reason}.{advice}")
    }));
    problems
}

pub fn unassigned(state: &State) -> Option<String> {
    if !state.config.discovers() || state.numbering.assignment().is_some() {
        return None;
    }
    Some(match state.pcc.numberer() {
        Some(pce) => format!("The PCE {pce} has assigned this router no bits yet. See `bierctl status` there."),
        None => "This router has been assigned no bits, for it has no session with a PCE that can assign them. Another vendor's PCE needs them written by hand.".into(),
    })
}
