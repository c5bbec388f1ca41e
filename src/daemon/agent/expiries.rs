//! Reads the bridges' timers for each `show groups`, for the kernel does not announce renewals.
//! A large table takes long to dump, so another thread does it.

use std::collections::VecDeque;
use std::io;

use tokio::task::{JoinHandle, spawn_blocking};
use tracing::warn;

use crate::daemon::host::ShowGroups;
use crate::model::network::MdbExpiries;
use crate::netlink::mdb;

#[derive(Default)]
pub struct ExpiryReader {
    /// Bounded by the control socket's clients.
    waiting: VecDeque<ShowGroups>,
    /// For the first that waits.
    reading: Option<JoinHandle<io::Result<MdbExpiries>>>,
}

impl ExpiryReader {
    pub fn request(&mut self, asked: ShowGroups) {
        self.waiting.push_back(asked);
    }

    /// The timers, and who asked for them. Cancelling this loses nothing.
    pub async fn next(&mut self) -> (MdbExpiries, ShowGroups) {
        if self.waiting.is_empty() {
            return std::future::pending().await;
        }
        let task = (self.reading).get_or_insert_with(|| spawn_blocking(mdb::expiries));
        let read = task.await.unwrap_or_else(|panic| Err(panic.into()));
        self.reading = None;
        let expiries = read.inspect_err(|error| warn!("cannot read the bridges' timers: {error}"));
        let asked = self.waiting.pop_front().expect("it was not empty");
        (expiries.unwrap_or_default(), asked)
    }
}
