//! State by flow, under several locks, so that threads with different flows seldom wait for each other.

use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::quality::RandomState;

use crate::model::tables::DeliveryKey;

pub const SHARDS: usize = 64;

/// No two share a cache line.
#[repr(align(128))]
struct Shard<T>(Mutex<T>);

pub struct Shards<T> {
    shards: Box<[Shard<T>]>,
    hasher: RandomState,
}

impl<T: Default> Default for Shards<T> {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard(Mutex::default())).collect(),
            hasher: RandomState::default(),
        }
    }
}

impl<T> Shard<T> {
    fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Shards<T> {
    pub fn of(&self, flow: DeliveryKey) -> MutexGuard<'_, T> {
        self.shards[self.hasher.hash_one(flow) as usize % SHARDS].lock()
    }

    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.shards.iter().map(Shard::lock)
    }
}
