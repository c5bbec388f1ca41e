//! What the agent's thread shares with the kernel forwarder's helper threads.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::model::tables::Port;

/// By ifindex. Only the agent's thread writes.
pub type Ports = Shared<BTreeMap<u32, Port>>;

/// A clone is another handle on the same value. A helper that panics does not lock the others out.
#[derive(Clone, Default)]
pub struct Shared<T>(Arc<RwLock<T>>);

impl<T> Shared<T> {
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
