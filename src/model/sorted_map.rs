//! A map for large tables that are mostly read by key, and at times walked in order.
//!
//! A search of a B-tree of 100,000 flows misses the processor's cache at every level. Here only adding
//! and removing a key pays that.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::RangeBounds;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;

pub struct SortedMap<K, V> {
    entries: IndexMap<K, V, RandomState>,
    /// Where each key is in `entries`.
    places: BTreeMap<K, u32>,
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        Self {
            entries: IndexMap::default(),
            places: BTreeMap::new(),
        }
    }
}

impl<K: Copy + Hash + Ord, V> SortedMap<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key)
    }

    pub fn get_key_value(&self, key: &K) -> Option<(&K, &V)> {
        self.entries.get_key_value(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    pub fn get_or_insert_with(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        self.make_room();
        match self.entries.entry(key) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                self.places.insert(key, entry.index() as u32);
                entry.insert(new())
            }
        }
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.make_room();
        let (place, _) = self.entries.insert_full(key, value);
        self.places.insert(key, place as u32);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (place, _, value) = self.entries.swap_remove_full(key)?;
        self.places.remove(key);
        if let Some((moved, _)) = self.entries.get_index(place) {
            self.places.insert(*moved, place as u32);
        }
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to(2 * self.entries.len());
        }
        Some(value)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&K, &V)> {
        self.places.iter().map(|entry| self.at(entry))
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &V)> {
        self.places.range(keys).map(|entry| self.at(entry))
    }

    /// Reads memory in order, and so is several times quicker than [`Self::iter`].
    pub fn unsorted(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter()
    }

    pub fn unsorted_values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.values_mut()
    }

    /// Doubling would leave up to half of a large table unused.
    fn make_room(&mut self) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(self.entries.len() / 8 + 1);
        }
    }

    fn at<'a>(&'a self, (key, place): (&'a K, &u32)) -> (&'a K, &'a V) {
        (key, &self.entries[*place as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree_while_it_grows_and_empties() {
        let (mut ours, mut theirs) = (SortedMap::default(), BTreeMap::new());
        for step in 0..3000u32 {
            let key = step.wrapping_mul(0x9e37_79b1) >> 25;
            if step % 3 == 0 || step >= 2000 {
                assert_eq!(ours.remove(&key), theirs.remove(&key));
            } else {
                *ours.get_or_insert_with(key, || step) += 1;
                *theirs.entry(key).or_insert(step) += 1;
            }
            assert!(ours.iter().eq(&theirs) && ours.range(key..).eq(theirs.range(key..)));
        }
        assert_eq!(ours.len(), 0);
    }
}
