//! What one neighbour's echoes show.
//!
//! Echoes are counted, not time, so a stall of our own accuses nobody.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::model::echo::{EchoPace, EchoReport, EchoState};

/// The echoes that loss is judged by: five seconds' worth by default.
const WINDOW: usize = 500;
/// Heavy loss is measured over these alone, so that its figure is soon right.
const RECENT: usize = 100;
/// An echo is not lost only because so many later ones have overtaken it.
const REORDERING: usize = 3;
/// Loss is steady with so many separate gaps in the window, and until there is at most one.
const STEADY_GAPS: usize = 5;
/// A link that is already avoided must miss this many times more echoes to count as failed. So
/// loss alone does not take away the only way to an egress.
const POOR_LINK_PATIENCE: u32 = 10;
/// Echoes that have never returned cost a neighbour no more than ARP probes do.
const UNPROVEN_INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);
const FLAP_MEMORY: Duration = Duration::from_secs(60);
/// For the second failure. Each further one doubles it, up to `MOST_DOUBLINGS` times.
const FIRST_HOLD: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 4;

pub struct Tally {
    report: EchoReport,
    next_sequence: u32,
    /// The latest echoes, the oldest first.
    sent: VecDeque<Sent>,
    /// Those sent since any returned.
    unanswered: u32,
    /// Echoes are under way, so the next return is due in an interval and not in a round trip.
    is_flowing: bool,
    returns_since_failure: u32,
    is_lossy: bool,
    /// Each within `FLAP_MEMORY` of the one before.
    failures: u32,
    last_failure: Option<Instant>,
    held_until: Option<Instant>,
}

struct Sent {
    at: Instant,
    has_returned: bool,
}

impl Tally {
    pub fn new(state: EchoState) -> Self {
        Self {
            report: EchoReport {
                state,
                ..EchoReport::default()
            },
            next_sequence: 0,
            sent: VecDeque::new(),
            unanswered: 0,
            is_flowing: false,
            returns_since_failure: 0,
            is_lossy: false,
            failures: 0,
            last_failure: None,
            held_until: None,
        }
    }

    pub fn report(&self) -> EchoReport {
        self.report
    }

    /// Judges the echoes so far. Returns the sequence number of the next, if one is to be sent.
    pub fn next_round(&mut self, now: Instant, pace: EchoPace) -> Option<u32> {
        if self.report.state == EchoState::Unproven {
            let is_early = |last: &Sent| now < last.at + UNPROVEN_INTERVAL;
            if self.sent.back().is_some_and(is_early) {
                return None;
            }
        } else {
            self.judge(now, pace);
        }
        if self.sent.len() == WINDOW {
            self.sent.pop_front();
        }
        self.sent.push_back(Sent {
            at: now,
            has_returned: false,
        });
        self.unanswered = self.unanswered.saturating_add(1);
        let sequence = self.next_sequence;
        self.next_sequence = sequence.wrapping_add(1);
        Some(sequence)
    }

    /// No echo can be sent in this round.
    pub fn skip_round(&mut self, now: Instant, is_link_down: bool) {
        (self.is_flowing, self.unanswered) = (false, 0);
        if is_link_down && self.report.state != EchoState::Unproven {
            self.fail(now);
        }
    }

    /// An echo that has returned before, or is too old to be remembered, changes nothing.
    pub fn take_return(&mut self, now: Instant, sequence: u32, pace: EchoPace) {
        let age = self.next_sequence.wrapping_sub(sequence).wrapping_sub(1);
        let Some(echo) = self.sent.iter_mut().nth_back(age as usize) else {
            return;
        };
        let round_trip = now - echo.at;
        if std::mem::replace(&mut echo.has_returned, true) || round_trip > LONGEST_ROUND_TRIP {
            return;
        }
        let smoothed = self.report.round_trip.map(|old| (7 * old + round_trip) / 8);
        self.report.round_trip = smoothed.or(Some(round_trip));
        self.unanswered = 0;
        if self.report.state == EchoState::Unproven {
            self.report.state = EchoState::Up;
            return self.sent.clear();
        }
        self.is_flowing = true;
        self.returns_since_failure = self.returns_since_failure.saturating_add(1);
        if self.report.state == EchoState::Failed && self.returns_since_failure >= pace.misses {
            self.hold(now);
            self.report.state = self.working_state(now);
        }
    }

    fn judge(&mut self, now: Instant, pace: EchoPace) {
        if self.next_sequence.is_multiple_of(10) {
            self.measure_loss();
        }
        let first_trip = LONGEST_ROUND_TRIP.div_duration_f64(pace.interval) as u32;
        let misses = self
            .unanswered
            .saturating_sub(if self.is_flowing { 0 } else { first_trip });
        let is_poor = matches!(self.report.state, EchoState::HeldDown | EchoState::Lossy);
        let patience = if is_poor { POOR_LINK_PATIENCE } else { 1 };
        if misses >= pace.misses * patience {
            self.fail(now);
        } else if self.report.state != EchoState::Failed {
            if misses >= pace.misses {
                self.hold(now);
            }
            self.report.state = self.working_state(now);
        }
    }

    fn fail(&mut self, now: Instant) {
        self.returns_since_failure = 0;
        if std::mem::replace(&mut self.report.state, EchoState::Failed) != EchoState::Failed {
            let last = self.last_failure.replace(now);
            let is_repeat = last.is_some_and(|last| now < last + FLAP_MEMORY);
            self.failures = if is_repeat { self.failures + 1 } else { 1 };
        }
    }

    fn hold(&mut self, now: Instant) {
        let doublings = self.failures.checked_sub(2);
        self.held_until = doublings.map(|n| now + FIRST_HOLD * (1 << n.min(MOST_DOUBLINGS)));
    }

    fn working_state(&self, now: Instant) -> EchoState {
        if self.is_lossy {
            EchoState::Lossy
        } else if self.held_until.is_some_and(|until| now < until) {
            EchoState::HeldDown
        } else {
            EchoState::Up
        }
    }

    /// An outage is one gap, however long, so it does not make a link lossy.
    fn measure_loss(&mut self) {
        let newest_first = self.sent.iter().rev().map(|echo| echo.has_returned);
        let settled = newest_first.skip_while(|has_returned| !has_returned);
        let fates = Vec::from_iter(settled.skip(REORDERING));
        let gaps = |fates: &[bool]| fates.windows(2).filter(|two| two[0] && !two[1]).count();
        let least = if self.is_lossy { 2 } else { STEADY_GAPS };
        self.is_lossy = gaps(&fates) >= least;

        let recent = &fates[..fates.len().min(RECENT)];
        let sample = if gaps(recent) >= STEADY_GAPS {
            recent
        } else {
            &fates
        };
        let lost = sample.iter().filter(|has_returned| !**has_returned).count();
        self.report.loss = (100 * lost).div_ceil(sample.len().max(1)) as u8;
    }
}
