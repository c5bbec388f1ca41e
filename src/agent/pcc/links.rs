//! The link reports to each PCE that takes them, and the instructions that come back.

use std::collections::BTreeMap;

use super::peer::Peer;
use super::peers::Peers;
use super::slot::Slot;
use crate::pcep::model::{Instruction, LinkReport};

#[derive(Default)]
pub struct Links {
    report: Option<LinkReport>,
    /// The sessions that have the present report, each with whether it was told that it is obeyed.
    told: BTreeMap<Slot, bool>,
    /// Those of the present batch of events.
    instructions: Vec<Instruction>,
}

fn takes_reports(peer: &Peer) -> Option<bool> {
    peer.agreement().map(|agreement| agreement.features.links)
}

/// The delegate, unless it knows nothing of detours. One PCE decides, so that two cannot take turns.
fn obeyed(peers: &Peers, delegate: Option<Slot>) -> Option<Slot> {
    let delegate = peers.get(delegate?)?;
    let mut candidates = std::iter::once(delegate).chain(peers.iter());
    takes_reports(delegate)?;
    candidates
        .find(|peer| takes_reports(peer) == Some(true))
        .map(Peer::slot)
}

/// Whether it is certain that no PCE will keep detours right.
pub fn is_unsupported(peers: &Peers) -> bool {
    peers.iter().all(|peer| takes_reports(peer) == Some(false))
}

impl Links {
    pub fn set_report(&mut self, report: LinkReport) {
        self.report = Some(report);
        self.told.clear();
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.told.remove(&slot);
    }

    /// Changes coalesce while the session has no room.
    pub fn send(&mut self, peers: &mut Peers, slot: Slot, delegate: Option<Slot>) {
        let is_obeyed = obeyed(peers, delegate) == Some(slot);
        if self.told.get(&slot) != Some(&is_obeyed)
            && let Some(report) = &mut self.report
            && let Some((session, agreement)) = peers.get_mut(slot).and_then(Peer::established)
            && agreement.features.links
            && session.has_room()
        {
            report.is_obeyed = is_obeyed;
            session.send_link_report(report);
            self.told.insert(slot, is_obeyed);
        }
    }

    pub fn receive(
        &mut self,
        peers: &Peers,
        (slot, delegate): (Slot, Option<Slot>),
        instruction: Instruction,
    ) {
        if obeyed(peers, delegate) == Some(slot) {
            self.instructions.push(instruction);
        }
    }

    pub fn take_instructions(&mut self) -> Vec<Instruction> {
        std::mem::take(&mut self.instructions)
    }
}
