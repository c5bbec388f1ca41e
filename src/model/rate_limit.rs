//! A token bucket.

use std::time::{Duration, Instant};

/// It holds the time until which what it has admitted fills the rate.
#[derive(Default)]
pub struct RateLimit<const PER_SECOND: u32, const BURST: u32>(Option<Instant>);

impl<const PER_SECOND: u32, const BURST: u32> RateLimit<PER_SECOND, BURST> {
    pub fn admits(&mut self, now: Instant) -> bool {
        let interval = Duration::from_secs(1) / PER_SECOND;
        let until = self.0.map_or(now, |until| until.max(now)) + interval;
        let is_within = until <= now + interval * BURST;
        if is_within {
            self.0 = Some(until);
        }
        is_within
    }
}
