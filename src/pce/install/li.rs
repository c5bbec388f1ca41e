//! The updates on a registration's LSP: MSR answers, FIs and receiver counts (li section 8).

use super::ero::{Goal, Sender};
use super::{Aim, Install, Obstacle, SentFis};
use crate::bier::{Flow, Tree};
use crate::pce::router::{Key, Registration};
use crate::pce::sources::Refusal;
use crate::pcep::model::{Count, Forwarding, SourcePrefix, Update, Verdict};

impl SentFis {
    fn sets(&self, flow: Flow) -> Vec<Forwarding> {
        Forwarding::of_tree(flow, None, &self.tree, self.bsl).unwrap_or_default()
    }
}

impl Sender<'_> {
    /// A registration that this PCE may update.
    fn delegated(&self, plsp_id: u32) -> Option<&Registration> {
        let lsp = self.router.lsps.get(&plsp_id)?;
        lsp.registration().filter(|_| lsp.delegated)
    }

    fn update_registration(&mut self, plsp_id: u32, update: Update) {
        let Some(lsp) = self.router.lsps.get(&plsp_id) else {
            return;
        };
        let sent = self.send(plsp_id, lsp.setup, update, Aim::Inform);
        debug_assert!(sent.is_ok(), "one li object always fits a message");
    }

    pub fn answer_registration(&mut self, plsp_id: u32) {
        let Some(registration) = self.delegated(plsp_id) else {
            return;
        };
        // After our restart BGP-LS may yet say who it is, and a refusal would stop its flows.
        if registration.inherited
            && !registration.revoked
            && registration.refusal == Some(Refusal::Unidentified)
        {
            return;
        }
        let verdict = match registration.refusal {
            _ if registration.revoked => Verdict::Revoked,
            Some(_) => Verdict::Refused,
            None => Verdict::Accepted,
        };
        let source = SourcePrefix {
            prefix: registration.prefix,
            rd: registration.rd,
            label: registration.label,
            bfr: registration.info,
        };
        self.update_registration(plsp_id, Update::verdict(verdict, source));
    }

    pub fn count(&mut self, flow: Flow, receivers: u32) {
        let install = self.router.installs.get(&Key::Flow(flow));
        let plsp_id = install
            .filter(|i| i.is_installed())
            .and_then(|i| i.registration);
        if let Some(plsp_id) = plsp_id.filter(|&plsp_id| self.delegated(plsp_id).is_some()) {
            self.update_registration(plsp_id, Update::count(Count { flow, receivers }));
        }
    }

    /// Sends the sets that differ from what the router has.
    pub fn send_fis(
        &mut self,
        install: &mut Install,
        tree: Tree,
        goal: &Goal,
    ) -> Result<(), Obstacle> {
        let (plsp_id, flow) =
            (install.registration.zip(goal.key.flow())).ok_or(Obstacle::Unregistered)?;
        let registration = self.delegated(plsp_id).ok_or(Obstacle::Standby)?;
        if registration.inherited && goal.recovering {
            return Err(Obstacle::Recovering);
        }
        tree.sets(goal.bsl).ok_or(Obstacle::Unencodable)?;
        let new = SentFis {
            plsp_id,
            epoch: Some(registration.epoch),
            tree,
            bsl: goal.bsl,
        };
        let same_lsp = install.fis.take_if(|old| old.plsp_id == plsp_id);
        let current = same_lsp.as_ref().is_some_and(|old| old.epoch == new.epoch);
        let (old_sets, new_sets) = (
            same_lsp.map_or(Vec::new(), |old| old.sets(flow)),
            new.sets(flow),
        );
        for set in (new_sets.iter()).filter(|set| !current || !old_sets.contains(set)) {
            self.send_fi(plsp_id, set.clone(), true);
        }
        for old in old_sets {
            let replaces = |new: &Forwarding| (new.sub_domain, new.si) == (old.sub_domain, old.si);
            if !new_sets.iter().any(replaces) {
                self.send_fi(plsp_id, old, false);
            }
        }
        self.withdraw_fis(install, goal.key);
        install.fis = Some(Box::new(new));
        Ok(())
    }

    pub fn withdraw_fis(&mut self, install: &mut Install, key: Key) {
        if let Some((old, flow)) = install.fis.take().zip(key.flow()) {
            for set in old.sets(flow) {
                self.send_fi(old.plsp_id, set, false);
            }
        }
    }

    fn send_fi(&mut self, plsp_id: u32, mut set: Forwarding, forward: bool) {
        // A refused or revoked registration has dropped its FIs already.
        let Some(registration) = self.delegated(plsp_id).filter(|r| r.is_accepted()) else {
            return;
        };
        if !forward {
            set.bits.clear();
        }
        set.label = registration.label;
        self.update_registration(plsp_id, Update::forwarding(set));
    }
}
