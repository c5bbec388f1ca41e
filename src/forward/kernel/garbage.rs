//! Waiting until no packet can still be reading what was removed.
//!
//! A hash map that is not preallocated reuses a deleted element's memory at once, without waiting
//! for programs that have just looked it up.

use std::collections::HashSet;
use std::hash::Hash;
use std::mem;
use std::time::Duration;

/// The least time between two turns, and far longer than a packet stays in the program.
pub const GRACE: Duration = Duration::from_secs(1);

pub struct Garbage<K> {
    young: HashSet<K>,
    old: HashSet<K>,
}

impl<K: Copy + Eq + Hash> Garbage<K> {
    pub fn new() -> Self {
        Self {
            young: HashSet::new(),
            old: HashSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.young.len() + self.old.len()
    }

    pub fn insert(&mut self, key: K) {
        self.young.insert(key);
    }

    /// Takes a key back into use, and says whether it was here.
    pub fn revive(&mut self, key: &K) -> bool {
        self.young.remove(key) || self.old.remove(key)
    }

    /// What was already here at the last turn.
    pub fn turn(&mut self) -> HashSet<K> {
        mem::replace(&mut self.old, mem::take(&mut self.young))
    }
}
