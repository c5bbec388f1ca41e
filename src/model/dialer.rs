//! When to try a connection again: exponential back-off (RFC 5440 appendix A).

use std::time::{Duration, Instant};

const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(16);
/// A session that dies younger than this does not reset the back-off.
const STABLE_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Dialer {
    due: Option<Instant>,
    wait: Duration,
    up_since: Option<Instant>,
}

impl Dialer {
    /// The first attempt is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            due: Some(now),
            wait: FIRST_WAIT,
            up_since: None,
        }
    }

    /// True once for each attempt that is due.
    pub fn take_due(&mut self, now: Instant) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn session_up(&mut self, now: Instant) {
        self.up_since = Some(now);
    }

    /// The attempt failed, or its session ended.
    pub fn ended(&mut self, now: Instant) {
        let up_since = self.up_since.take();
        if up_since.is_some_and(|since| now - since >= STABLE_AFTER) {
            self.wait = FIRST_WAIT;
        }
        self.due = Some(now + self.wait);
        self.wait = (self.wait * 2).min(LONGEST_WAIT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_to_a_cap_and_only_a_lasting_session_resets_them() {
        let mut now = Instant::now();
        let mut dialer = Dialer::new(now);
        let mut waits = Vec::new();
        for lifetime in [0, 1, 0, 0, 0, 0, 0, 0, 60] {
            assert!(dialer.take_due(now) && !dialer.take_due(now));
            dialer.session_up(now);
            now += Duration::from_secs(lifetime);
            dialer.ended(now);
            let due = dialer.deadline().unwrap();
            waits.push((due - now).as_millis());
            now = due;
        }
        assert_eq!(waits, [250, 500, 1000, 2000, 4000, 8000, 16000, 16000, 250]);
    }
}
