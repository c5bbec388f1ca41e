//! Taking over from an earlier agent, whose tables have gone on forwarding.
//!
//! The tables are filled first, then the ports are taken and the sessions opened. What the earlier
//! agent left and nobody has asked for again is swept away last.

use std::time::{Duration, Instant};

use tracing::warn;

use crate::config::agent::AgentConfig;
use crate::model::Forwarder;
use crate::model::{Event, Json, Records};

/// The state file can lack the last changes before a kill. A PCE sends them again within this time.
pub const CATCH_UP: Duration = Duration::from_secs(2);
/// How long an intact state file waits for a PCE to add to it.
const LONGEST_CATCH_UP: Duration = Duration::from_secs(10);
/// The record which says that the state file accounts for all that the forwarder holds. A file that
/// was begun after a loss lacks it until the sweep, however many agents come and go meanwhile.
const COMPLETE: &str = "complete";

pub struct Takeover {
    started: Option<Instant>,
    is_swept: bool,
    state_lost: bool,
    completion_unsaved: bool,
    /// Why the forwarder has not started, or the sweep has not finished. Each is tried again alone.
    start_failure: Option<String>,
    sweep_failure: Option<String>,
}

impl Takeover {
    /// Takes its own record out of `saved`.
    pub fn new(saved: &mut Records, has_inherited: bool) -> Self {
        let state_lost = saved.remove(COMPLETE).is_none() && has_inherited;
        Self {
            started: None,
            is_swept: false,
            state_lost,
            completion_unsaved: !state_lost,
            start_failure: None,
            sweep_failure: None,
        }
    }

    pub fn is_started(&self) -> bool {
        self.started.is_some()
    }

    pub fn is_state_lost(&self) -> bool {
        self.state_lost
    }

    /// Whether flows that nobody knows of may be running.
    pub fn has_leftovers(&self) -> bool {
        self.state_lost && !self.is_swept
    }

    pub fn start(&mut self, now: Instant, forwarder: &mut dyn Forwarder) {
        self.started.get_or_insert(now);
        match forwarder.start() {
            Ok(()) => {
                Event::Forwarding {}.emit();
                self.start_failure = None;
            }
            Err(error) => {
                let problem = format!("The forwarder does not run on every interface: {error}.");
                note(&mut self.start_failure, problem);
            }
        }
    }

    /// `served_for` says when a usable PCE will have been synchronised for so long.
    pub fn sweep_deadline(
        &self,
        config: &AgentConfig,
        served_for: impl Fn(Duration) -> Option<Instant>,
    ) -> Option<Instant> {
        let started = self.started?;
        if self.is_swept || self.sweep_failure.is_some() {
            None
        } else if config.pces.is_empty() {
            Some(started)
        } else if self.state_lost {
            served_for(config.pcep.state_timeout.0)
        } else {
            served_for(CATCH_UP).or(Some(started + LONGEST_CATCH_UP))
        }
    }

    pub fn sweep(&mut self, forwarder: &mut dyn Forwarder) {
        match forwarder.sweep() {
            Ok(()) => {
                self.is_swept = true;
                self.completion_unsaved |= self.state_lost;
                self.sweep_failure = None;
            }
            Err(error) => {
                let problem = format!("What an earlier agent left cannot be removed: {error}.");
                note(&mut self.sweep_failure, problem);
            }
        }
    }

    pub fn retry(&mut self, now: Instant, forwarder: &mut dyn Forwarder) {
        if self.start_failure.is_some() {
            self.start(now, forwarder);
        }
        if self.sweep_failure.is_some() {
            self.sweep(forwarder);
        }
    }

    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.start_failure.iter().chain(&self.sweep_failure)
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        let is_due = std::mem::take(&mut self.completion_unsaved);
        is_due.then(|| (COMPLETE.into(), Json::of(&true)))
    }
}

/// A failure that repeats every second is logged once.
fn note(failure: &mut Option<String>, problem: String) {
    if failure.as_ref() != Some(&problem) {
        warn!("{problem}");
    }
    *failure = Some(problem);
}
