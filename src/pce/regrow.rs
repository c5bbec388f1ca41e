//! Parts the hot trees that a failure has driven on to the same links, once it has healed.
//!
//! It waits until the healed link has held for a while, so a flapping link moves no tree back.

use std::time::Instant;

use super::channels::Task;
use super::topology::FLAP_MEMORY;
use super::{Pce, Timer};

impl Pce {
    pub(super) fn schedule_regrowth(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.regrowth_scheduled, true) {
            self.timers.insert((now + FLAP_MEMORY, Timer::Regrowth));
        }
    }

    pub(super) fn regrow(&mut self, now: Instant) {
        self.regrowth_scheduled = false;
        self.topology.end_probations(now);
        if self.topology.has_probations() || self.recovery.is_holding() {
            self.schedule_regrowth(now);
        }
        for (address, router) in &mut self.routers {
            let installs = router.installs.iter_mut();
            for (key, install) in installs.filter(|(_, install)| install.shared_links > 0) {
                install.regrow = true;
                self.channels.dirty.push(Task::of(*address, *key));
            }
        }
    }
}
