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
    is_over: bool,
}

impl Gathering {
    pub fn len(&self) -> usize {
        self.flows.len()
    }

    /// Takes the flow if it may wait.
    pub fn keeps(&mut self, known: &Knowledge, now: Instant, flow: Flow) -> bool {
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
        let since = self.since.filter(|_| !self.is_over)?;
        Some(since + LEAST_PATIENCE + PATIENCE_PER_FLOW * self.flows.len() as u32)
    }

    /// The wait ends once no router is synchronising, or its time is up. One that seems unresponsive
    /// counts too, for a busy PCE may not have read it yet.
    pub fn end_if_due(&mut self, known: &Knowledge, now: Instant) {
        let is_due =
            |due| due <= now || !known.routers.iter().any(|router| router.is_synchronising());
        self.is_over |= self.deadline().is_some_and(is_due);
    }

    pub fn has_work(&self) -> bool {
        self.is_over
    }

    /// A flow whose wait has ended.
    pub fn pop(&mut self) -> Option<Flow> {
        self.is_over.then(|| self.flows.pop())?
    }

    /// Whatever called for the plan, it has served all the joins so far.
    pub fn note_planned(&mut self, flow: Flow) {
        self.flows.remove(&flow);
        if self.since.is_some() && self.flows.is_empty() {
            *self = Self::default();
        }
    }
}
