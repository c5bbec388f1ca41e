//! Taking over from an earlier agent, whose tables have gone on forwarding.
//!
//! The tables are filled first, then the ports are taken and the sessions opened. What the earlier
//! agent left and nobody has asked for again is swept away last.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::{Agent, Output, RETRY};
use crate::model::{Json, Records};

/// The state file can lack the last changes before a kill. A PCE sends them again within this time.
const CATCH_UP: Duration = Duration::from_secs(2);
/// How long an intact state file waits for a PCE to add to it.
const LONGEST_CATCH_UP: Duration = Duration::from_secs(10);
const ALARM: &str = "takeover";
/// The record which says that the state file accounts for all that the forwarder holds. A file that
/// was begun after a loss lacks it until the sweep, however many agents come and go meanwhile.
const COMPLETE: &str = "complete";

pub struct Takeover {
    phase: Phase,
    state_lost: bool,
    /// The records of membership, until there are links to restore them on.
    members: Option<Records>,
    /// After a failure.
    not_before: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Filling,
    Started(Instant),
    Swept,
}

impl Takeover {
    /// Also returns the records that are the PCC's.
    pub fn new(mut lsps: Records, has_inherited: bool) -> (Self, Records) {
        let state_lost = lsps.remove(COMPLETE).is_none() && has_inherited;
        let members = lsps
            .extract_if(.., |key, _| key.starts_with("group/"))
            .collect();
        let takeover = Self {
            phase: Phase::Filling,
            state_lost,
            members: Some(members),
            not_before: None,
        };
        (takeover, lsps)
    }

    /// The record to save, once it is true.
    pub fn completion(&self) -> Option<Output> {
        let is_complete = !self.state_lost || self.phase == Phase::Swept;
        is_complete.then(|| Output::Save(COMPLETE.into(), Json::of(&true)))
    }
}

impl Agent {
    pub fn is_started(&self) -> bool {
        self.takeover.phase != Phase::Filling
    }

    /// Without a state file, the forwarder's own deliveries say who the members were.
    pub(super) fn recall_members(&mut self, now: Instant) {
        let Some(records) = self.takeover.members.take() else {
            return;
        };
        for (key, value) in records {
            self.receivers.restore(now, &key, value);
        }
        if self.takeover.state_lost {
            let deliveries = self.forwarder().inherited_deliveries();
            self.receivers.presume_from(now, deliveries);
        }
    }

    pub(super) fn take_over(&mut self, now: Instant) {
        if self.takeover.phase == Phase::Filling && self.fabric.is_programmed() {
            // A port that refuses the program must not keep the others from working.
            self.takeover.phase = Phase::Started(now);
            self.attempt_start(now);
            self.pcc.start(now);
            self.configure_speaker(now);
        }
        if self.takeover_deadline().is_none_or(|due| now < due) {
            return;
        }
        if self.takeover.not_before.take().is_some() {
            return self.attempt_start(now);
        }
        match self.pcc.ingress.forwarder.sweep() {
            Ok(()) => {
                self.takeover.phase = Phase::Swept;
                self.outputs.extend(self.takeover.completion());
            }
            Err(error) => self.fail(
                now,
                format!("What an earlier agent left cannot be removed: {error}."),
            ),
        }
    }

    fn attempt_start(&mut self, now: Instant) {
        match self.pcc.ingress.forwarder.start() {
            Ok(()) => {
                info!(target: "event", "forwarding");
                self.set_alarm(ALARM, None);
            }
            Err(error) => self.fail(
                now,
                format!("The forwarder does not run on every interface: {error}."),
            ),
        }
    }

    fn fail(&mut self, now: Instant, problem: String) {
        if self.alarms.get(ALARM) != Some(&problem) {
            warn!("{problem}");
        }
        self.set_alarm(ALARM, Some(problem));
        self.takeover.not_before = Some(now + RETRY);
    }

    pub(super) fn takeover_deadline(&self) -> Option<Instant> {
        let Phase::Started(started) = self.takeover.phase else {
            return None;
        };
        let after = |served| self.pcc.when_served_for(served);
        self.takeover.not_before.or_else(|| {
            match (self.config.pces.is_empty(), self.takeover.state_lost) {
                (true, _) => Some(started),
                (_, true) => after(self.config.pcep.state_timeout.0),
                (_, false) => after(CATCH_UP).or(Some(started + LONGEST_CATCH_UP)),
            }
        })
    }
}
