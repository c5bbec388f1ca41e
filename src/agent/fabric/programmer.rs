//! Writes the settings, BIFTs and ports to the forwarder, at the right time and until it takes them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::warn;

use super::installed::Installed;
use super::system::System;
use crate::bier::Bift;
use crate::model::Deadlines;
use crate::model::Forwarder;
use crate::model::tables::{ForwardError, Port, Settings};

/// How long the BIFTs of an earlier agent stay for each round of questions, and for all rounds.
const HOLD_AT_START: Duration = Duration::from_secs(1);
const LONGEST_START: Duration = Duration::from_secs(5);
/// The same for our own BIFTs, when a reload or a route brings a new next hop.
const HOLD: Duration = Duration::from_millis(100);
/// A hold starts again so often, if it was we who were slow and not a neighbour.
const MOST_RENEWALS: u8 = 10;
const RETRY: Duration = Duration::from_secs(1);

/// What the forwarder should hold.
pub struct Wanted {
    pub settings: Settings,
    pub ports: BTreeMap<u32, Port>,
    pub bifts: BTreeMap<u32, Bift>,
    /// The BIFTs drop some copies only because the kernel has yet to answer.
    pub is_incomplete: bool,
    /// The settings may admit routed copies that an IPsec policy forbids.
    pub awaits_policies: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// While it runs, an incomplete BIFT replaces no other.
    Hold,
    /// The next attempt at what the forwarder has refused.
    Retry,
}

#[derive(Default)]
pub struct Programmer {
    wanted: Option<Wanted>,
    /// The forwarder may differ from `wanted`, and it is time to see to that.
    is_due: bool,
    is_programmed: bool,
    first_question: Option<Instant>,
    renewals: u8,
    ports: Installed<Port>,
    bifts: Installed<Bift>,
    timers: Deadlines<Timer>,
    refusals: Vec<String>,
}

impl Programmer {
    pub fn set_wanted(&mut self, wanted: Wanted) {
        self.wanted = Some(wanted);
        self.is_due = true;
    }

    /// The kernel has been asked something new. Only at the start is a running hold made longer:
    /// links, routes and neighbours are then asked for in turn, and a busy machine is slow over each.
    pub fn await_answers(&mut self, now: Instant) {
        if !self.is_programmed {
            let limit = *self.first_question.get_or_insert(now) + LONGEST_START;
            if now < limit || self.timers.get(&Timer::Hold).is_none() {
                self.timers.set(Timer::Hold, now + HOLD_AT_START);
            }
        } else if self.timers.get(&Timer::Hold).is_none() {
            self.timers.set(Timer::Hold, now + HOLD);
        }
    }

    /// `is_answered` says whether we have heard the kernel on all that it was asked.
    pub fn handle_timeout(&mut self, now: Instant, is_answered: impl FnOnce() -> bool) {
        if let Some(due) = self.timers.get(&Timer::Hold).filter(|due| *due <= now) {
            // After a stall, a neighbour's answer may be waiting to be read.
            let was_slow = now - due >= HOLD || !is_answered();
            if was_slow && self.renewals < MOST_RENEWALS {
                self.renewals += 1;
                let hold = if self.is_programmed {
                    HOLD
                } else {
                    HOLD_AT_START
                };
                self.timers.set(Timer::Hold, now + hold);
            }
        }
        while self.timers.pop_due(now).is_some() {
            self.is_due = true;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn bift(&self, id: u32) -> Option<&Bift> {
        self.wanted.as_ref()?.bifts.get(&id)
    }

    pub fn is_programmed(&self) -> bool {
        self.is_programmed
    }

    pub fn refusals(&self) -> &[String] {
        &self.refusals
    }

    pub fn apply(&mut self, now: Instant, forwarder: &mut dyn Forwarder, system: &System) {
        let is_due = std::mem::take(&mut self.is_due);
        let Some(wanted) = self.wanted.as_ref().filter(|_| is_due) else {
            return;
        };
        let mut refusals = Vec::new();
        let is_waiting = self.timers.get(&Timer::Hold).is_some();
        let holds_settings = is_waiting && wanted.awaits_policies;
        if !holds_settings && let Err(error) = forwarder.set_settings(wanted.settings.clone()) {
            refusals.push(describe("its settings", &error));
        }

        // During a hold a BIFT that is new may still be set, once it is sure to be no earlier agent's.
        let is_held = wanted.is_incomplete && is_waiting;
        let may_change =
            |bifts: &Installed<_>, id| !is_held || self.is_programmed && !bifts.contains(id);
        let set_bift = |id, bift| forwarder.set_bift(id, bift);
        for (id, error) in self.bifts.update(&wanted.bifts, may_change, set_bift) {
            refusals.push(describe(&format!("BIFT {id}"), &error));
        }
        self.is_programmed |= !is_held;
        if !is_held && !holds_settings {
            self.timers.cancel(&Timer::Hold);
            self.renewals = 0;
        }

        let set_port = |ifindex, port| forwarder.set_port(ifindex, port);
        for (ifindex, error) in self.ports.update(&wanted.ports, |_, _| true, set_port) {
            let interface = format!("interface {}", system.link_name(ifindex));
            refusals.push(describe(&interface, &error));
        }

        for refusal in refusals.iter().filter(|new| !self.refusals.contains(new)) {
            warn!("{refusal}");
        }
        self.timers
            .set(Timer::Retry, (!refusals.is_empty()).then(|| now + RETRY));
        self.refusals = refusals;
    }
}

fn describe(what: &str, error: &ForwardError) -> String {
    format!("The forwarder refused {what}, which is tried again every second: {error}.")
}
