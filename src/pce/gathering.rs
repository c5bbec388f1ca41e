//! New flows that wait while routers synchronise, so that each gets one tree for all its members and
//! not one after another.
//!
//! Only a flow that takes no packets from another may wait, for then no receiver loses any.

use std::time::{Duration, Instant};

use super::knowledge::Knowledge;
use super::queue::Queue;
use crate::bier::Flow;

/// A router that is slow to finish holds the flows up for this, and about the time to plan them.
const LEAST_PATIENCE: Duration = Duration::from_millis(100);
const PATIENCE_PER_FLOW: Duration = Duration::from_micros(20);

#[derive(Default)]
pub struct Gathering {
    flows: Queue<Flow>,
    /// When the first of them came.
    since: Option<Instant>,
    opened: Option<Instant>,
}

impl Gathering {
    pub fn len(&self) -> usize {
        self.flows.len()
    }

    pub fn open(&mut self, now: Instant) {
        self.opened = Some(now);
    }

    pub fn close(&mut self) {
        self.opened = None;
    }

    /// Takes the flow if it is open, and the flow may wait.
    pub fn keeps(&mut self, known: &Knowledge, flow: Flow) -> bool {
        let Some(now) = self.opened else {
            return false;
        };
        let mut covering = known.demand.channels.flows().covering(flow);
        let may_wait = flow.is_exact()
            && !known.installs.is_installed(flow)
            && covering.all(|(other, _)| *other == flow);
        if may_wait {
            self.flows.push(flow);
            self.since.get_or_insert(now);
        }
        may_wait
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.since? + LEAST_PATIENCE + PATIENCE_PER_FLOW * self.flows.len() as u32)
    }

    /// All the flows, once no router is reporting or their time is up.
    pub fn take_due(
        &mut self,
        known: &Knowledge,
        now: Instant,
    ) -> impl Iterator<Item = Flow> + use<> {
        let is_due = |due| due <= now || !known.routers.iter().any(|router| router.is_reporting());
        let mut due = if self.deadline().is_some_and(is_due) {
            std::mem::take(self).flows
        } else {
            Queue::default()
        };
        std::iter::from_fn(move || due.pop())
    }
}
