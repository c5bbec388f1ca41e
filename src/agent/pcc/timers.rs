//! Timers by PLSP-ID, and the clock on which state times out.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

pub struct Timers<Time> {
    by_id: HashMap<u32, Time>,
    by_time: BTreeSet<(Time, u32)>,
}

impl<Time> Default for Timers<Time> {
    fn default() -> Self {
        Self {
            by_id: HashMap::new(),
            by_time: BTreeSet::new(),
        }
    }
}

impl<Time: Ord + Copy> Timers<Time> {
    pub fn set(&mut self, id: u32, at: Option<Time>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.by_time.remove(&(old, id));
        }
        if let Some(at) = at {
            self.by_id.insert(id, at);
            self.by_time.insert((at, id));
        }
    }

    pub fn first(&self) -> Option<Time> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<u32> {
        let &(_, id) = self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.set(id, None);
        Some(id)
    }
}

/// Runs only while a usable PCE is synchronised.
#[derive(Default)]
pub struct ServiceClock {
    banked: Duration,
    running_since: Option<Instant>,
}

impl ServiceClock {
    pub fn read(&self, now: Instant) -> Duration {
        self.banked
            + self
                .running_since
                .map_or(Duration::ZERO, |since| now - since)
    }

    pub fn is_running(&self) -> bool {
        self.running_since.is_some()
    }

    pub fn set_running(&mut self, now: Instant, running: bool) {
        self.banked = self.read(now);
        self.running_since = running.then_some(now);
    }

    /// When it will show this reading, if it goes on running.
    pub fn when(&self, reading: Duration) -> Option<Instant> {
        Some(self.running_since? + reading.saturating_sub(self.banked))
    }
}
