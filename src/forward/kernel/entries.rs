//! The maps that change: each entry is one word, swapped in place, and its counters.

use std::hash::Hash;

use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use aya::{Ebpf, Pod};
use indexmap::IndexMap;
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::cells::Cells;
use super::encode::Content;
use super::epoch::Epoch;
use super::garbage::Garbage;
use super::layout::*;
use super::pins::Pins;
use super::tiered::Tiered;
use crate::forward::error::cannot;
use crate::model::tables::{FlowCounters, ForwardError, Traffic};

pub trait Key: Pod + Eq + Hash + IntoBytes + Immutable {
    /// Whether the entry's word is the id of some cells.
    fn points_to_cells(&self) -> bool;
}

impl Key for MatchKey {
    fn points_to_cells(&self) -> bool {
        true
    }
}

impl Key for RootKey {
    fn points_to_cells(&self) -> bool {
        matches!(self.kind, ROOT_BIFT | ROOT_SHAPES)
    }
}

/// What all the tables share.
pub struct Store {
    pub cells: Cells,
    pub epoch: Epoch,
    pub ebpf: Ebpf,
}

pub struct Entries<K: Key> {
    name: &'static str,
    table: u32,
    limit: usize,
    map: Tiered<K, Entry>,
    /// A plain hash table's empty half would cost megabytes.
    live: IndexMap<K, Slot>,
    /// Entries whose word is 0, which the program takes for absent.
    garbage: Garbage<K>,
}

struct Slot {
    word: u64,
    /// Left by an earlier agent, and not set since.
    is_inherited: bool,
}

impl<K: Key> Entries<K> {
    pub fn adopt(
        store: &mut Store,
        pins: Option<&Pins>,
        name: &'static str,
        table: u32,
        limit: usize,
    ) -> Result<Self, ForwardError> {
        let mut entries = Self {
            name,
            table,
            limit,
            map: Tiered::adopt(&mut store.ebpf, pins, name, limit)?,
            live: IndexMap::new(),
            garbage: Garbage::new(),
        };
        for item in entries.map.iter() {
            let (key, Entry { target: word, .. }) = item.map_err(cannot("read the pinned maps"))?;
            if word == 0 {
                entries.garbage.insert(key);
                continue;
            }
            if key.points_to_cells() {
                store.cells.retain(word);
            }
            let is_inherited = true;
            entries.live.insert(key, Slot { word, is_inherited });
        }
        Ok(entries)
    }

    pub fn count(&self) -> usize {
        self.live.len()
    }

    pub fn contains(&self, key: &K) -> bool {
        self.live.contains_key(key)
    }

    /// 0 for an entry that is absent.
    pub fn word(&self, key: &K) -> u64 {
        self.live.get(key).map_or(0, |slot| slot.word)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.live.keys()
    }

    pub fn inherited(&self) -> Vec<K> {
        let inherited = self.live.iter().filter(|(_, slot)| slot.is_inherited);
        inherited.map(|(key, _)| *key).collect()
    }

    /// `None` removes the entry.
    pub fn point(
        &mut self,
        store: &mut Store,
        key: K,
        content: Option<Content>,
    ) -> Result<(), ForwardError> {
        let Some(content) = content else {
            return self.set(store, key, 0);
        };
        let id = content.id();
        store.cells.acquire(id, &content)?;
        self.set(store, key, id)
            .inspect_err(|_| store.cells.release(id))
    }

    /// 0 removes the entry. The cells that it pointed to lose a user.
    pub fn set(&mut self, store: &mut Store, key: K, word: u64) -> Result<(), ForwardError> {
        let old = self.word(&key);
        if old != word {
            match old {
                0 => self.insert(store, key, word)?,
                _ => self.retarget(store, &key, word, false)?,
            }
            if self.table == TABLE_ROOTS {
                store.epoch.advance();
            }
        }
        if word != 0 {
            let is_inherited = false;
            self.live.insert(key, Slot { word, is_inherited });
        } else if self.live.swap_remove(&key).is_some() {
            self.garbage.insert(key);
        }
        if old != 0 && key.points_to_cells() {
            store.cells.release(old);
        }
        Ok(())
    }

    fn insert(&mut self, store: &Store, key: K, word: u64) -> Result<(), ForwardError> {
        let (name, limit) = (self.name, self.limit);
        if self.live.len() >= limit {
            return Err(ForwardError::full(limit, name));
        }
        if self.garbage.revive(&key) {
            return self
                .retarget(store, &key, word, true)
                .inspect_err(|_| self.garbage.insert(key));
        }
        // With the map full, room matters more than the rest of the grace period.
        while self.live.len() + self.garbage.len() >= limit {
            self.collect_garbage();
        }
        let entry = Entry {
            target: word,
            ..Entry::new_zeroed()
        };
        self.map
            .insert(key, entry)
            .map_err(cannot(format_args!("add to the kernel's {name}")))
    }

    fn retarget(&self, store: &Store, key: &K, word: u64, clear: bool) -> Result<(), ForwardError> {
        let change = Change {
            ethernet: [0; 16],
            target: word,
            table: self.table,
            clear: clear.into(),
            key: padded(key.as_bytes()),
        };
        let options = TestRunOptions {
            data_in: Some(change.as_bytes()),
            ..TestRunOptions::new()
        };
        let program = store.ebpf.program("retarget").expect("it was loaded");
        let result = <&SchedClassifier>::try_from(program)
            .and_then(|program| program.test_run(options))
            .map_err(cannot(format_args!("change the kernel's {}", self.name)))?;
        match result.return_value {
            0 => Ok(()),
            _ => Err(ForwardError(format!(
                "another program has deleted from the kernel's {}: restart bierd",
                self.name
            ))),
        }
    }

    pub fn counters(&self, key: &K) -> Option<FlowCounters> {
        let entry = self.map.get(key).filter(|entry| entry.target != 0)?;
        Some(FlowCounters {
            traffic: Traffic {
                packets: entry.packets,
                bytes: entry.bytes,
            },
            ttl_expired: entry.ttl_expired,
            too_big: entry.too_big,
        })
    }

    pub fn clear_counters(&self, store: &Store) -> Result<(), ForwardError> {
        let has_counted = |key| self.counters(key) != Some(FlowCounters::default());
        let mut used = self.live.iter().filter(|(key, _)| has_counted(key));
        used.try_for_each(|(key, slot)| self.retarget(store, key, slot.word, true))
    }

    /// Says how much garbage is left.
    pub fn collect_garbage(&mut self) -> usize {
        for key in self.garbage.turn() {
            self.map.remove(&key);
        }
        self.garbage.len()
    }
}
