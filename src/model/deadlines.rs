//! The one queue of deadlines: every state machine keeps its timers in it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// At most one deadline for each key. Keys that are due together come out in their own order.
#[derive(Clone, Debug)]
pub struct Deadlines<K> {
    by_time: BTreeSet<(Instant, K)>,
    by_key: BTreeMap<K, Instant>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self {
            by_time: BTreeSet::new(),
            by_key: BTreeMap::new(),
        }
    }
}

impl<K: Ord + Clone> Deadlines<K> {
    /// Replaces the key's deadline. `None` cancels it.
    pub fn set(&mut self, key: K, due: impl Into<Option<Instant>>) {
        self.cancel(&key);
        if let Some(due) = due.into() {
            self.by_key.insert(key.clone(), due);
            self.by_time.insert((due, key));
        }
    }

    /// Returns the deadline that the key had.
    pub fn cancel(&mut self, key: &K) -> Option<Instant> {
        let (key, due) = self.by_key.remove_entry(key)?;
        self.by_time.remove(&(due, key));
        Some(due)
    }

    pub fn get(&self, key: &K) -> Option<Instant> {
        self.by_key.get(key).copied()
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|(due, _)| *due)
    }

    /// Takes out the earliest key whose time has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|due| *due <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_key_comes_out_once_at_its_latest_setting() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut deadlines = Deadlines::default();
        for (key, seconds) in [('a', 1), ('b', 2), ('c', 2), ('a', 3)] {
            deadlines.set(key, at(seconds));
        }
        assert_eq!(deadlines.cancel(&'c'), Some(at(2)));
        assert_eq!(
            (deadlines.get(&'a'), deadlines.next()),
            (Some(at(3)), Some(at(2)))
        );
        assert_eq!(deadlines.pop_due(at(1)), None);
        let due = Vec::from_iter(std::iter::from_fn(|| deadlines.pop_due(at(3))));
        assert_eq!((due, deadlines.next()), (vec!['b', 'a'], None));
    }
}
