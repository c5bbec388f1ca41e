//! What the forwarder holds, so that it is given only what changed.

use std::collections::BTreeMap;

use crate::model::tables::ForwardError;

pub struct Installed<T>(BTreeMap<u32, T>);

impl<T> Default for Installed<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone + PartialEq> Installed<T> {
    pub fn contains(&self, key: u32) -> bool {
        self.0.contains_key(&key)
    }

    /// Sets what differs and removes what is not wanted, among the keys that `may_change`.
    /// Returns the calls that failed; the next update makes them again.
    pub fn update(
        &mut self,
        wanted: &BTreeMap<u32, T>,
        may_change: impl Fn(&Self, u32) -> bool,
        mut set: impl FnMut(u32, Option<T>) -> Result<(), ForwardError>,
    ) -> Vec<(u32, ForwardError)> {
        let mut failures = Vec::new();
        for (key, value) in difference(&self.0, wanted) {
            if !may_change(self, key) {
                continue;
            }
            match (set(key, value.clone()), value) {
                (Err(error), _) => failures.push((key, error)),
                (Ok(()), Some(value)) => _ = self.0.insert(key, value),
                (Ok(()), None) => _ = self.0.remove(&key),
            }
        }
        failures
    }
}

/// The changes that turn `old` into `new`, additions before removals.
pub fn difference<K: Ord + Clone, V: PartialEq + Clone>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Vec<(K, Option<V>)> {
    let changed = new
        .iter()
        .filter(|(key, value)| old.get(key) != Some(value));
    let removed = old.keys().filter(|key| !new.contains_key(key));
    changed
        .map(|(key, value)| (key.clone(), Some(value.clone())))
        .chain(removed.map(|key| (key.clone(), None)))
        .collect()
}
