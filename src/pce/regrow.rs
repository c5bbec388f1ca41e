//! Parts the hot trees that a failure has driven on to the same links, once it has healed.
//!
//! It waits until the healed link has held for a while, so a flapping link moves no tree back. The
//! work is done only while no join or repair waits.

use std::time::Instant;

use super::channels::Task;
use super::queue::Queue;
use super::topology::FLAP_MEMORY;
use super::{Pce, Timer};
use crate::bier::Flow;

#[derive(Default)]
pub struct Regrowth {
    scheduled: bool,
    queue: Queue<Flow>,
    /// The flow that is being planned, whose branches may move.
    pub current: Option<Flow>,
}

impl Pce {
    pub(super) fn schedule_regrowth(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.regrowth.scheduled, true) {
            self.timers.insert((now + FLAP_MEMORY, Timer::Regrowth));
        }
    }

    pub(super) fn start_regrowth(&mut self, now: Instant) {
        self.regrowth.scheduled = false;
        self.topology.end_probations(now);
        if self.topology.has_probations() || self.recovery.is_holding() {
            self.schedule_regrowth(now);
        }
        let installs = self.routers.values().flat_map(|router| &router.installs);
        let entangled = installs.filter(|(_, install)| install.shared_links > 0);
        (self.regrowth.queue).extend(entangled.filter_map(|(key, _)| key.flow()));
    }

    pub(super) fn can_regrow(&self) -> bool {
        !self.regrowth.queue.is_empty() && self.channels.dirty.is_empty() && !self.closing
    }

    pub(super) fn regrow_one(&mut self, now: Instant) {
        self.regrowth.current = self.regrowth.queue.pop();
        if let Some(flow) = self.regrowth.current {
            self.plan(now, Task::Flow(flow));
        }
        self.regrowth.current = None;
    }
}
