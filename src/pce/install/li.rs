//! The updates on a registration's LSP: MSR answers, FIs and receiver counts (li section 8).

use super::ero::{Goal, Sender};
use super::{Aim, Install, Obstacle, SentFis};
use crate::bier::{BitString, Flow, Tree};
use crate::pce::router::{Key, Registration};
use crate::pce::sources::Refusal;
use crate::pcep::Item;
use crate::pcep::object::{Fi, Mrs, Msr, Set};

impl SentFis {
    fn sets(&self) -> Vec<Set> {
        let sub_domain = self.tree.sub_domain;
        let sets = self.tree.sets(self.bsl).into_iter().flatten();
        sets.map(|(si, bits)| Set {
            sub_domain,
            si,
            bits,
        })
        .collect()
    }
}

impl Sender<'_> {
    /// A registration that this PCE may update.
    fn delegated(&self, plsp_id: u32) -> Option<&Registration> {
        let lsp = self.router.lsps.get(&plsp_id)?;
        lsp.registration().filter(|_| lsp.delegated)
    }

    fn update_registration(&mut self, plsp_id: u32, fill: impl FnOnce(&mut Item)) {
        let Some(lsp) = self.router.lsps.get(&plsp_id) else {
            return;
        };
        let mut item = self.item(plsp_id, lsp.setup);
        fill(&mut item);
        let sent = self.send(&item, Aim::Inform);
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
        let msr = Msr {
            bier: true,
            register: !registration.revoked,
            authenticated: registration.is_accepted(),
            source: Some(registration.prefix),
            vpn: registration.vpn,
            info: registration.info,
            ..Msr::default()
        };
        self.update_registration(plsp_id, |item| item.msr = Some(msr));
    }

    pub fn count(&mut self, flow: Flow, receivers: u32) {
        let install = self.router.installs.get(&Key::Flow(flow));
        let plsp_id = install
            .filter(|i| i.is_installed())
            .and_then(|i| i.registration);
        if let Some(plsp_id) = plsp_id.filter(|&plsp_id| self.delegated(plsp_id).is_some()) {
            self.update_registration(plsp_id, |item| item.mrs.push(Mrs { flow, receivers }));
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
        let (old_sets, new_sets) = (same_lsp.map_or(Vec::new(), |old| old.sets()), new.sets());
        for set in (new_sets.iter()).filter(|set| !current || !old_sets.contains(set)) {
            self.send_fi(plsp_id, flow, set.clone(), true);
        }
        for old in old_sets {
            let replaces = |new: &Set| (new.sub_domain, new.si) == (old.sub_domain, old.si);
            if !new_sets.iter().any(replaces) {
                self.send_fi(plsp_id, flow, old, false);
            }
        }
        self.withdraw_fis(install, goal.key);
        install.fis = Some(Box::new(new));
        Ok(())
    }

    pub fn withdraw_fis(&mut self, install: &mut Install, key: Key) {
        if let Some((old, flow)) = install.fis.take().zip(key.flow()) {
            for set in old.sets() {
                self.send_fi(old.plsp_id, flow, set, false);
            }
        }
    }

    fn send_fi(&mut self, plsp_id: u32, flow: Flow, mut set: Set, forward: bool) {
        // A refused or revoked registration has dropped its FIs already.
        let Some(registration) = self.delegated(plsp_id).filter(|r| r.is_accepted()) else {
            return;
        };
        if !forward {
            set.bits = BitString::new(set.bits.bsl(), []);
        }
        let fi = Fi {
            bier: true,
            forward,
            flow,
            set,
            label: registration.vpn.label,
        };
        self.update_registration(plsp_id, |item| item.fis.push(fi));
    }
}
