//! Reads the bridges' timers for each `show groups`, for the kernel does not announce renewals.
//! A large table takes long to dump, so another thread does it.

use std::io;

use tokio::task::{JoinHandle, spawn_blocking};
use tracing::warn;

use crate::model::network::MdbExpiries;
use crate::netlink::mdb;

#[derive(Default)]
pub struct ExpiryReader {
    /// How many readings are owed.
    requests: usize,
    reading: Option<JoinHandle<io::Result<MdbExpiries>>>,
}

impl ExpiryReader {
    pub fn request(&mut self) {
        self.requests += 1;
    }

    /// One reading for each request. Cancelling this loses nothing.
    pub async fn next(&mut self) -> MdbExpiries {
        if self.requests == 0 {
            return std::future::pending().await;
        }
        let task = self
            .reading
            .get_or_insert_with(|| spawn_blocking(mdb::expiries));
        let read = task.await.unwrap_or_else(|panic| Err(panic.into()));
        self.reading = None;
        let expiries = read.inspect_err(|error| warn!("cannot read the bridges' timers: {error}"));
        self.requests -= 1;
        expiries.unwrap_or_default()
    }
}
