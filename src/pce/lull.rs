//! A wait for a pause in the changes. Routers come in crowds, and some work takes time in proportion
//! to the whole domain.

use std::time::{Duration, Instant};

/// Changes that never pause hold the work up for no more than so many pauses.
const MOST_PAUSES: u32 = 10;

#[derive(Default)]
pub struct Lull {
    has_changed: bool,
    /// The time of the first change that waits, and when it is due.
    wait: Option<(Instant, Instant)>,
}

impl Lull {
    pub fn note_change(&mut self) {
        self.has_changed = true;
    }

    pub fn is_waiting(&self) -> bool {
        self.has_changed || self.wait.is_some()
    }

    /// `at_once` is any time that has come.
    pub fn deadline(&self, at_once: Instant) -> Option<Instant> {
        let due = self.wait.map(|(_, due)| due);
        self.has_changed.then_some(at_once).or(due)
    }

    /// True once for each burst of changes.
    pub fn has_come(&mut self, now: Instant, pause: Duration) -> bool {
        if std::mem::take(&mut self.has_changed) {
            let first = self.wait.map_or(now, |(first, _)| first);
            self.wait = Some((first, (now + pause).min(first + pause * MOST_PAUSES)));
        }
        self.wait.take_if(|(_, due)| *due <= now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_that_never_pause_do_not_put_the_work_off_for_ever() {
        let (start, mut lull) = (Instant::now(), Lull::default());
        let mut change_at = |ms, pause| {
            lull.note_change();
            lull.has_come(
                start + Duration::from_millis(ms),
                Duration::from_millis(pause),
            )
        };
        assert!(change_at(0, 0));
        let comings = (0..=4200).step_by(100).filter(|&ms| change_at(ms, 200));
        assert_eq!(Vec::from_iter(comings), [2000, 4100]);
        let due = start + Duration::from_millis(4400);
        assert_eq!(lull.deadline(start), Some(due));
        assert!(lull.has_come(due, Duration::ZERO) && !lull.is_waiting());
    }
}
