//! Which PCE controls each LSP (RFC 8231 section 5.7, RFC 8281 section 6).
//!
//! The router has one delegate, which gets every LSP that it can take and has not given back. An
//! LSP that a PCE initiated belongs to that PCE. One that nobody takes is an orphan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lsp_db::LspDb;
use super::peer::Peer;
use super::peers::Peers;
use super::service_clock::ServiceClock;
use super::slot::Slot;
use crate::config::agent::AgentConfig;
use crate::model::{Deadlines, Event};

/// How long after the start a preferred PCE is waited for.
const STARTUP_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The PCE's session has failed, and it keeps its LSPs until then.
    Redelegation(Slot),
    /// Until then, no delegate is chosen while a preferred PCE is still being tried.
    Startup,
}

pub struct Delegation {
    config: Arc<AgentConfig>,
    delegate: Option<Slot>,
    /// The delegate's record in the state file is out of date.
    is_unsaved: bool,
    timers: Deadlines<Timer>,
    clock: ServiceClock,
    /// By PLSP-ID, in readings of `clock`: for orphans, and for registrations' stale FIs.
    state_timeouts: Deadlines<u32>,
    /// The LSPs whose owner is new or has a new session, since the last `take_handed_over`.
    handed_over: Vec<u32>,
}

impl Delegation {
    pub fn new(now: Instant, config: Arc<AgentConfig>) -> Self {
        Self {
            config,
            delegate: None,
            is_unsaved: false,
            timers: Deadlines::default(),
            clock: ServiceClock::new(now),
            state_timeouts: Deadlines::default(),
            handed_over: Vec::new(),
        }
    }

    pub fn configure(&mut self, config: Arc<AgentConfig>) {
        self.config = config;
    }

    pub fn start(&mut self, now: Instant) {
        self.timers.set(Timer::Startup, now + STARTUP_WAIT);
    }

    pub fn delegate(&self) -> Option<Slot> {
        self.delegate
    }

    pub fn clock(&self) -> &ServiceClock {
        &self.clock
    }

    /// Starts or stops the state timeouts, after a synchronisation or a session has ended.
    pub fn update_clock(&mut self, now: Instant, db: &LspDb, peers: &Peers) {
        let serves = |peer: &Peer| peer.is_usable() && db.is_synchronised(peer.slot());
        self.clock.set_running(now, peers.iter().any(serves));
    }

    /// The session is about to be synchronised.
    pub fn session_up(&mut self, now: Instant, db: &mut LspDb, peers: &Peers, slot: Slot) {
        if let Some(peer) = peers.get(slot).filter(|peer| peer.is_usable()) {
            self.timers.cancel(&Timer::Redelegation(slot));
            for id in db.ids_where(|lsp| lsp.owner == Some(slot)) {
                if db.live(id).is_some_and(|lsp| peer.would_take(lsp)) {
                    self.hand_over(now, db, id, Some(slot));
                } else {
                    self.assign(now, db, peers, id);
                }
            }
        }
        self.elect(now, db, peers);
        self.assign_orphans(now, db, peers);
    }

    /// Keeps the PCE's LSPs for it for `redelegation-timeout`.
    pub fn await_return(&mut self, now: Instant, slot: Slot) {
        let due = now + self.config.pcep.redelegation_timeout.0;
        self.timers.set(Timer::Redelegation(slot), due);
    }

    pub fn session_down(&mut self, now: Instant, slot: Slot, was_usable: bool) {
        // A PCE that came back unusable gains no time by it.
        if was_usable || self.timers.get(&Timer::Redelegation(slot)).is_none() {
            self.await_return(now, slot);
        }
    }

    /// Chooses a delegate if there is none, and finds owners for the orphans.
    pub fn elect(&mut self, now: Instant, db: &mut LspDb, peers: &Peers) {
        if self.delegate.is_some() {
            return;
        }
        let is_starting = self.timers.get(&Timer::Startup).is_some();
        let is_candidate = |peer: &&Peer| peer.is_usable() || is_starting && peer.is_untried();
        let preferred = peers.iter().find(is_candidate);
        if let Some(peer) = preferred.filter(|peer| peer.is_usable()) {
            let pce = peer.address();
            Event::DelegateChosen { pce }.emit();
            self.delegate = Some(peer.slot());
            self.is_unsaved = true;
            self.assign_orphans(now, db, peers);
        }
    }

    fn assign_orphans(&mut self, now: Instant, db: &mut LspDb, peers: &Peers) {
        for id in db.ids_where(|lsp| lsp.needs_owner() && lsp.owner.is_none()) {
            self.assign(now, db, peers, id);
        }
    }

    /// The PCE did not return in time, or is no longer configured.
    pub fn redelegate_from(&mut self, now: Instant, db: &mut LspDb, peers: &Peers, slot: Slot) {
        self.timers.cancel(&Timer::Redelegation(slot));
        if self.delegate == Some(slot) {
            self.delegate = None;
            self.is_unsaved = true;
            self.elect(now, db, peers);
        }
        for id in db.ids_where(|lsp| lsp.owner == Some(slot)) {
            self.assign(now, db, peers, id);
        }
    }

    /// Gives the LSP to the best PCE that will have it.
    pub fn assign(&mut self, now: Instant, db: &mut LspDb, peers: &Peers, id: u32) {
        let Some(lsp) = db.live(id) else {
            return;
        };
        if !lsp.needs_owner() {
            // A reload has made the path static.
            self.hand_over(now, db, id, None);
            self.forget(id);
            return;
        }
        let delegate = self.delegate.and_then(|slot| peers.get(slot));
        let owner = match delegate {
            // A delegate that is only away keeps its claim.
            Some(away) if !away.is_usable() && lsp.returned_by.is_empty() => Some(away),
            None if !lsp.is_only_requested() => None,
            _ => delegate
                .into_iter()
                .chain(peers.iter())
                .find(|peer| peer.would_take(lsp)),
        };
        // An orphan that stays one keeps its state timeout.
        if owner.is_some() || lsp.owner.is_some() {
            self.hand_over(now, db, id, owner.map(Peer::slot));
        }
    }

    /// The owner is new, or has a new session.
    pub fn hand_over(&mut self, now: Instant, db: &mut LspDb, id: u32, owner: Option<Slot>) {
        db.delegate(id, owner);
        let times_out = owner.is_none() || db.source(id).is_some();
        let due = self.clock.read(now) + self.config.pcep.state_timeout.0;
        self.state_timeouts.set(id, times_out.then_some(due));
        self.handed_over.push(id);
    }

    /// The PCE has initiated the path, or has taken an orphan by its name.
    pub fn give_to_creator(&mut self, db: &mut LspDb, id: u32, creator: Slot) {
        db.set_creator(id, creator);
        self.forget(id);
    }

    /// Stops the LSP's state timeout.
    pub fn forget(&mut self, id: u32) {
        self.state_timeouts.cancel(&id);
    }

    pub fn take_handed_over(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.handed_over)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let state_timeout = self
            .state_timeouts
            .next()
            .and_then(|at| self.clock.when(at));
        state_timeout.into_iter().chain(self.timers.next()).min()
    }

    pub fn handle_timeout(&mut self, now: Instant, db: &mut LspDb, peers: &Peers) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Redelegation(slot) => self.redelegate_from(now, db, peers, slot),
                Timer::Startup => self.elect(now, db, peers),
            }
        }
    }

    /// An LSP whose state timeout has passed.
    pub fn pop_timed_out(&mut self, now: Instant) -> Option<u32> {
        self.state_timeouts.pop_due(self.clock.read(now))
    }

    /// The state file names the delegate.
    pub fn restore(&mut self, now: Instant, delegate: Slot) {
        self.delegate = Some(delegate);
        self.await_return(now, delegate);
    }

    /// Whether the delegate has changed since the last call.
    pub fn take_unsaved(&mut self) -> bool {
        std::mem::take(&mut self.is_unsaved)
    }
}
