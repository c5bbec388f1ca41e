//! What passes between the event loop and the thread that writes the state file.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::format::Changes;
use crate::model::Json;

#[derive(Clone, Default)]
pub struct Mailbox(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    changes: Changes,
    closing: bool,
    problem: Option<String>,
}

impl Mailbox {
    /// Returns whether these are the first changes to wait, so that the writer must be woken.
    pub fn put(&self, changes: impl IntoIterator<Item = (String, Option<Json>)>) -> bool {
        let mut contents = self.lock();
        let was_empty = contents.changes.is_empty();
        contents.changes.extend(changes);
        was_empty && !contents.changes.is_empty()
    }

    /// The changes that wait, and whether they are the last.
    pub fn take(&self) -> (Changes, bool) {
        let mut contents = self.lock();
        (std::mem::take(&mut contents.changes), contents.closing)
    }

    #[cfg(test)]
    pub fn waiting(&self) -> usize {
        self.lock().changes.len()
    }

    pub fn close(&self) {
        self.lock().closing = true;
    }

    pub fn is_closing(&self) -> bool {
        self.lock().closing
    }

    pub fn problem(&self) -> Option<String> {
        self.lock().problem.clone()
    }

    /// Returns the problem that there was before.
    pub fn replace_problem(&self, problem: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.lock().problem, problem)
    }

    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
