//! Which PCE controls each LSP (RFC 8231 section 5.7, RFC 8281 section 6).
//!
//! The router has one delegate, which gets every LSP that it can take and has not given back. An
//! LSP that a PCE initiated belongs to that PCE. One that nobody takes is an orphan.

use super::Pcc;
use super::lsp::{Body, Control, Lsp};
use super::peer::{Peer, Slot};
use super::saved::Record;
use crate::agent::dataplane::Dataplane;
use crate::model::Event;

impl Pcc {
    /// Chooses a delegate if there is none, and finds owners for the orphans.
    pub(super) fn elect(&mut self) {
        if self.delegate.is_some() {
            return;
        }
        let untried = |peer: &Peer| peer.work.is_none() && peer.last_failure.is_none();
        let mut peers = self.peers.iter();
        let first =
            peers.find(|peer| peer.is_usable() || self.grace_until.is_some() && untried(peer));
        if let Some(peer) = first.filter(|peer| peer.is_usable()) {
            Event::DelegateChosen {
                pce: peer.address(),
            }
            .emit();
            self.delegate = Some(peer.slot);
            self.unsaved.insert(Record::Delegate);
            self.assign_orphans();
        }
    }

    fn assign_orphans(&mut self) {
        for id in self.ids_where(|lsp| lsp.needs_owner() && lsp.owner.is_none()) {
            self.assign(id);
        }
    }

    /// A session has come up, and is about to be synchronised.
    pub(super) fn resume_delegations(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        let slot = peer.slot;
        if peer.is_usable() {
            peer.held_until = None;
            for id in self.ids_where(|lsp| lsp.owner == Some(slot)) {
                match self
                    .lsps
                    .get(&id)
                    .is_some_and(|lsp| self.peers[index].takes(lsp))
                {
                    true => self.hand_over(id, Some(slot)),
                    false => self.assign(id),
                }
            }
        }
        self.elect();
        self.assign_orphans();
    }

    /// The PCE did not return in time.
    pub(super) fn redelegate_from(&mut self, slot: Slot) {
        if self
            .delegate
            .take_if(|delegate| *delegate == slot)
            .is_some()
        {
            self.unsaved.insert(Record::Delegate);
            self.elect();
        }
        for id in self.ids_where(|lsp| lsp.owner == Some(slot)) {
            self.assign(id);
        }
    }

    pub(super) fn take_back(&mut self, id: u32, from: Slot) {
        if let Some(lsp) = self.lsps.get_mut(&id) {
            lsp.returned_by.set(from, true);
            self.assign(id);
        }
    }

    /// Gives the LSP to the best PCE that will have it.
    pub(super) fn assign(&mut self, id: u32) {
        let Some(lsp) = self.live(id).filter(|lsp| lsp.needs_owner()) else {
            return;
        };
        let delegate = self.delegate.and_then(|slot| self.peer(slot));
        // A delegate that is only away keeps its claim; and with none chosen, nobody has one.
        let away = delegate.filter(|peer| !peer.is_usable());
        let open_to_all = delegate.is_some() || lsp.is_only_requested();
        let mut candidates = delegate
            .into_iter()
            .chain(&self.peers)
            .filter(|_| open_to_all);
        let owner = match away {
            Some(peer) if lsp.returned_by.is_empty() => Some(peer.slot),
            _ => candidates
                .find(|peer| peer.takes(lsp))
                .map(|peer| peer.slot),
        };
        if owner != lsp.owner || owner.is_some() {
            self.hand_over(id, owner);
        }
    }

    /// The owner is new, or has a new session.
    pub(super) fn hand_over(&mut self, id: u32, owner: Option<Slot>) {
        let Some(lsp) = self.lsps.get_mut(&id) else {
            return;
        };
        let before = std::mem::replace(&mut lsp.owner, owner);
        lsp.fresh = true;
        if before != owner {
            lsp.path_mut()
                .into_iter()
                .for_each(|path| path.setup = None);
            self.unsaved.insert(Record::Lsp(id));
        }
        for peer in &mut self.peers {
            if [before, owner].contains(&Some(peer.slot)) {
                peer.work
                    .iter_mut()
                    .for_each(|work| work.cancel_request(id));
                peer.mark(id);
            }
        }
        let is_source = lsp.source().is_some();
        let expiry = self.clock.read(self.now) + self.config.pcep.state_timeout.0;
        self.expiries
            .set(id, (is_source || owner.is_none()).then_some(expiry));
        match is_source {
            true => self.register_anew(id),
            false => self.request_if_needed(id),
        }
    }

    /// The state timeout has passed for an orphan, or for a registration's stale FIs.
    pub(super) fn expire(&mut self, dataplane: &mut Dataplane, id: u32) {
        match self.live(id).map(|lsp| &lsp.body) {
            Some(Body::Source(_)) => self.drop_indications(dataplane, id, |indication, si| {
                indication.stale_sets.contains(&si)
            }),
            Some(Body::Path(path)) => {
                Event::PathOrphaned {
                    path: path.label().to_string(),
                }
                .emit();
                if path.control == Control::Initiated {
                    return self.remove(dataplane, id);
                }
                let mut stopped = path.as_ref().clone();
                stopped.tree = None;
                stopped.trouble = Some("no PCE took the delegation".into());
                self.force_path(dataplane, id, stopped);
            }
            _ => {}
        }
    }
}

impl Peer {
    fn takes(&self, lsp: &Lsp) -> bool {
        !lsp.returned_by.contains(self.slot)
            && self.work.as_ref().is_some_and(|work| work.can_own(lsp))
    }
}
