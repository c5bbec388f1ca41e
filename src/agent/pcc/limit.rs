//! The bound on what PCEs can make the router hold.

use std::time::{Duration, Instant};

/// Longer than `bier-pce` waits between attempts, so that the problem does not come and go.
const REFUSAL_MEMORY: Duration = Duration::from_secs(120);

/// One for the paths, and one for the flows that FIs have started.
#[derive(Default)]
pub struct Limit {
    last_refusal: Option<Instant>,
}

impl Limit {
    pub const MAX: usize = 131_072;

    /// Whether there may be so many in all. A refusal is remembered for `status`.
    pub fn admits(&mut self, now: Instant, total: usize) -> bool {
        if total > Self::MAX {
            self.last_refusal = Some(now);
        }
        total <= Self::MAX
    }

    pub fn has_refused_lately(&self, now: Instant) -> bool {
        self.last_refusal
            .is_some_and(|at| now < at + REFUSAL_MEMORY)
    }

    /// From here on, `bier-pce` keeps what is left for routers that have asked for little.
    pub fn is_near(total: usize) -> bool {
        total >= Self::MAX / 8 * 7
    }
}
