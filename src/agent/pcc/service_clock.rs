//! The clock on which state times out.

use std::time::{Duration, Instant};

/// Runs only while a usable PCE is synchronised. Its readings start at the agent's start.
pub struct ServiceClock {
    origin: Instant,
    /// The reading when it was last started or stopped.
    banked: Instant,
    running_since: Option<Instant>,
}

impl ServiceClock {
    pub fn new(now: Instant) -> Self {
        Self {
            origin: now,
            banked: now,
            running_since: None,
        }
    }

    pub fn read(&self, now: Instant) -> Instant {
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

    /// When it will show this reading, if it is running and goes on.
    pub fn when(&self, reading: Instant) -> Option<Instant> {
        Some(self.running_since? + reading.saturating_duration_since(self.banked))
    }

    /// When it will have run for so long in all.
    pub fn when_run_for(&self, time: Duration) -> Option<Instant> {
        self.when(self.origin + time)
    }
}
