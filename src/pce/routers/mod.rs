//! Who is known over PCEP, which node each one is, and how fresh its reports are.
//!
//! A record outlives its session, for the router goes on forwarding. No timer here drops one:
//! `knowledge.rs` has the rules for that.

mod ledger;
mod router;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

pub use self::ledger::LspRole;
pub use self::router::{Naming, Presence, Router};
use super::change::Change;
use crate::model::{Deadlines, Event, SortedMap};
use crate::pcep::Features;
use crate::pcep::model::BfrInfo;

/// A router that owes an answer and gives none for this long is not counted on.
const ANSWER_TIME: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Routers {
    by_address: SortedMap<IpAddr, Router>,
    /// The session addresses that have each BFR-prefix, the earliest first.
    by_prefix: HashMap<IpAddr, Vec<IpAddr>>,
    timers: Deadlines<(IpAddr, Timer)>,
    changes: Vec<Change>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Answer,
    Overdue,
}

impl Routers {
    pub fn get(&self, address: IpAddr) -> Option<&Router> {
        self.by_address.get(&address)
    }

    /// In the order of their addresses.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Router> {
        self.by_address.iter().map(|(_, router)| router)
    }

    pub fn claimants(&self, prefix: IpAddr) -> impl Iterator<Item = &Router> {
        let addresses = self.by_prefix.get(&prefix).into_iter().flatten();
        addresses.filter_map(|address| self.get(*address))
    }

    /// The earliest claimant that answers, and has been numbered if any has. A guess never displaces
    /// one that has been named.
    pub fn with_prefix(&self, prefix: IpAddr) -> Option<&Router> {
        self.claimants(prefix).min_by_key(|router| {
            let is_lost = router.presence == Presence::Lost;
            (
                router.is_only_guessed(),
                is_lost,
                router.is_unresponsive,
                !router.is_numbered,
            )
        })
    }

    /// The router that has a better claim to the BFR-prefix of one that has a session.
    pub fn displacer(&self, router: &Router) -> Option<&Router> {
        let is_rival = router.presence != Presence::Lost && !router.is_only_guessed();
        let owner = self.with_prefix(router.prefix);
        owner.filter(|owner| is_rival && owner.address != router.address)
    }

    pub fn owns_its_prefix(&self, router: &Router) -> bool {
        let owner = self.with_prefix(router.prefix);
        owner.is_some_and(|owner| owner.address == router.address)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub fn session_up(
        &mut self,
        now: Instant,
        address: IpAddr,
        features: Features,
        hold_time: Duration,
    ) {
        let router = self.by_address.get_or_insert_with(address, || {
            self.by_prefix.entry(address).or_default().push(address);
            Router::new(now, address)
        });
        if router.features.merge != features.merge && router.lsps.size() > 0 {
            self.changes.push(Change::Joins(address));
        }
        (router.presence, router.features) = (Presence::Synchronising, features);
        (router.last_heard, router.discovers, router.is_numbered) = (now, false, false);
        self.timers.set((address, Timer::Answer), now + ANSWER_TIME);
        self.start_hold(now, address, hold_time);
    }

    pub fn synchronised(&mut self, address: IpAddr) {
        let Some(router) = self.by_address.get_mut(&address) else {
            return;
        };
        router.presence = Presence::Synchronised;
        (router.is_unresponsive, router.is_overdue) = (false, false);
        let (peer, router) = (address, router.prefix);
        Event::RouterSynchronised { peer, router }.emit();
        self.cancel_timers(address);
        self.changes
            .extend([Change::Ingress(address), Change::News]);
    }

    pub fn session_lost(&mut self, now: Instant, address: IpAddr, hold_time: Duration) {
        let Some(router) = self.by_address.get_mut(&address) else {
            return;
        };
        router.presence = Presence::Lost;
        (router.is_unresponsive, router.has_delegated) = (false, false);
        router.naming = router.naming.max(Naming::ReportedEarlier);
        router.lsps.lose_session();
        self.timers.cancel(&(address, Timer::Answer));
        self.start_hold(now, address, hold_time);
        self.changes.push(Change::Ingress(address));
    }

    /// Sessions that come and go without a synchronisation do not prolong the hold.
    fn start_hold(&mut self, now: Instant, address: IpAddr, hold_time: Duration) {
        let is_overdue = self.get(address).is_some_and(|router| router.is_overdue);
        if !is_overdue && self.timers.get(&(address, Timer::Overdue)).is_none() {
            self.timers.set((address, Timer::Overdue), now + hold_time);
        }
    }

    fn cancel_timers(&mut self, address: IpAddr) {
        self.timers.cancel(&(address, Timer::Answer));
        self.timers.cancel(&(address, Timer::Overdue));
    }

    /// Bytes have come from the router.
    pub fn heard(&mut self, now: Instant, address: IpAddr) {
        let Some(router) = self.by_address.get_mut(&address) else {
            return;
        };
        router.last_heard = now;
        if router.is_reporting() {
            self.timers.set((address, Timer::Answer), now + ANSWER_TIME);
        }
    }

    /// Keepalives do not count as answers: they come from a router that cannot hear us as well.
    pub fn await_answer(&mut self, now: Instant, address: IpAddr) {
        let is_current = self.get(address).is_some_and(Router::is_current);
        if is_current && self.timers.get(&(address, Timer::Answer)).is_none() {
            self.timers.set((address, Timer::Answer), now + ANSWER_TIME);
        }
    }

    pub fn answered(&mut self, address: IpAddr) {
        self.timers.cancel(&(address, Timer::Answer));
        if let Some(router) = self.by_address.get_mut(&address)
            && std::mem::take(&mut router.is_unresponsive)
        {
            self.changes
                .extend([Change::Ingress(address), Change::News]);
        }
    }

    pub fn note_delegation(&mut self, address: IpAddr) {
        if let Some(router) = self.by_address.get_mut(&address)
            && !std::mem::replace(&mut router.has_delegated, true)
        {
            self.changes.push(Change::Ingress(address));
        }
    }

    /// Returns the prefix that the router had, if this is another.
    pub fn name(&mut self, address: IpAddr, prefix: IpAddr, naming: Naming) -> Option<IpAddr> {
        let router = self.by_address.get_mut(&address)?;
        router.naming = naming;
        let old = std::mem::replace(&mut router.prefix, prefix);
        if old == prefix {
            return None;
        }
        self.release_prefix(old, address);
        self.by_prefix.entry(prefix).or_default().push(address);
        self.changes.extend([
            Change::Joins(address),
            Change::Ingress(address),
            Change::News,
        ]);
        Some(old)
    }

    fn release_prefix(&mut self, prefix: IpAddr, address: IpAddr) {
        let claimants = self.by_prefix.entry(prefix).or_default();
        claimants.retain(|other| *other != address);
        self.changes
            .extend(claimants.iter().copied().map(Change::Ingress));
        if claimants.is_empty() {
            self.by_prefix.remove(&prefix);
        }
    }

    pub fn note_discovery(&mut self, address: IpAddr, is_numbered: bool) {
        if let Some(router) = self.by_address.get_mut(&address) {
            (router.discovers, router.is_numbered) = (true, is_numbered);
        }
    }

    pub fn note_bfr(&mut self, address: IpAddr, bfr: BfrInfo) {
        if let Some(router) = self.by_address.get_mut(&address) {
            router.bfr.insert(bfr.sub_domain, bfr);
        }
    }

    /// In plain BIER, the router's joins now take another bit.
    pub fn note_new_id(&mut self, address: IpAddr) {
        self.changes.extend([Change::Joins(address), Change::News]);
    }

    /// `octets` is what the LSP's owner holds for it.
    pub fn confirm_lsp(&mut self, address: IpAddr, plsp_id: u32, role: LspRole, octets: usize) {
        if let Some(router) = self.by_address.get_mut(&address) {
            router.lsps.confirm(plsp_id, role, octets);
        }
    }

    pub fn remove_lsp(&mut self, address: IpAddr, plsp_id: u32) -> Option<LspRole> {
        self.by_address.get_mut(&address)?.lsps.remove(plsp_id)
    }

    /// Returns the prefix that it had.
    pub fn remove(&mut self, address: IpAddr) -> Option<IpAddr> {
        let (peer, router) = (address, self.by_address.remove(&address)?.prefix);
        Event::RouterForgotten { peer, router }.emit();
        self.cancel_timers(address);
        self.release_prefix(router, address);
        self.changes.push(Change::News);
        Some(router)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// True if some router has become overdue.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let mut overdue = false;
        while let Some((address, timer)) = self.timers.pop_due(now) {
            let Some(silent) = self.by_address.get_mut(&address) else {
                continue;
            };
            let (peer, router) = (address, silent.prefix);
            match timer {
                Timer::Answer => {
                    silent.is_unresponsive = true;
                    Event::RouterUnresponsive { peer, router }.emit();
                }
                Timer::Overdue => {
                    silent.is_overdue = true;
                    overdue = true;
                    Event::RouterSilent { peer, router }.emit();
                }
            }
            self.changes.push(Change::Ingress(address));
        }
        overdue
    }
}
