//! The reports of a router that discovers to each PCE that takes them, and the assignments that come back.

use std::collections::BTreeMap;

use super::peer::Peer;
use super::peers::Peers;
use super::slot::Slot;
use crate::pcep::model::{Assignment, Holding, Neighborhood};

#[derive(Default)]
pub struct NumberingReports {
    /// `None` unless the router discovers.
    neighborhood: Option<Neighborhood>,
    held: Option<Assignment>,
    /// The sessions that have the present neighbourhood. Those that have the present holding too are
    /// listed with whether it said that they are obeyed.
    told: BTreeMap<Slot, Option<bool>>,
    /// The last of the present batch of events.
    received: Option<Assignment>,
}

/// The lowest address, and not the delegate: routers keep their delegates after a split has healed,
/// and a PCE can number a link only if both its ends obey it.
pub fn obeyed(peers: &Peers) -> Option<&Peer> {
    let numbers = |peer: &&Peer| {
        peer.agreement()
            .is_some_and(|agreed| agreed.features.numbering)
    };
    peers
        .iter()
        .filter(numbers)
        .min_by_key(|peer| peer.address())
}

impl NumberingReports {
    pub fn set(&mut self, neighborhood: Option<Neighborhood>, held: Option<&Assignment>) {
        if self.neighborhood != neighborhood {
            self.neighborhood = neighborhood;
            self.told.clear();
        }
        if self.held.as_ref() != held {
            self.held = held.cloned();
            self.told.values_mut().for_each(|told| *told = None);
        }
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.told.remove(&slot);
    }

    /// Changes coalesce while the session has no room. The first report comes before the end of
    /// synchronisation, or the PCE would take it that we do not discover.
    pub fn send(&mut self, peers: &mut Peers, slot: Slot) {
        let Some(neighborhood) = &self.neighborhood else {
            return;
        };
        let is_obeyed = obeyed(peers).map(Peer::slot) == Some(slot);
        if self.told.get(&slot) != Some(&Some(is_obeyed))
            && let Some((session, agreement)) = peers.get_mut(slot).and_then(Peer::established)
            && agreement.features.numbering
            && session.has_room()
        {
            if self.told.insert(slot, Some(is_obeyed)).is_none() {
                session.send_neighborhood(neighborhood);
            }
            session.send_holding(&Holding {
                is_obeyed,
                assignment: self.held.clone(),
            });
        }
    }

    pub fn receive(&mut self, peers: &Peers, slot: Slot, assignment: Assignment) {
        if obeyed(peers).map(Peer::slot) == Some(slot) {
            self.received = Some(assignment);
        }
    }

    pub fn take_received(&mut self) -> Option<Assignment> {
        self.received.take()
    }
}
