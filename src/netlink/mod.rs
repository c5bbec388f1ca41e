//! Follows the kernel's links, addresses, routes, neighbours and snooping tables.
//!
//! A notification is taken only as a hint of what to ask about again. So bursts coalesce, answers
//! are never older than what they replace, and an overrun just means that everything is asked.
//! Snooping tables are too large for that, and their notifications are passed on as they come.
//!
//! `Netlink` is the agent's end. The `Follower` reads three `Subscription`s into `Hints`, asks about
//! those through `Requests`, and sends the answers as batches of `NetworkEvent`.
//!
//! The follower has a thread of its own, because a request can wait long for the kernel's RTNL lock.

mod addresses;
mod follower;
mod hints;
mod ipsec;
mod links;
mod loads;
mod local;
pub mod mdb;
mod neighbors;
mod routes;
mod subscription;
#[cfg(test)]
mod tests;
mod tunnels;

use std::io;

use tokio::sync::{mpsc, watch};

use self::follower::Follower;
pub use self::local::undo_settings;
use crate::model::network::{Interest, NetworkEvent};

/// Batches that may wait for the agent. Behind them, notifications wait in the kernel.
const QUEUE: usize = 4;

pub struct Netlink {
    interest: watch::Sender<Interest>,
    batches: mpsc::Receiver<io::Result<Vec<NetworkEvent>>>,
}

impl Netlink {
    /// Follows the calling thread's network namespace, until dropped.
    pub fn start() -> io::Result<Self> {
        let (interest, interests) = watch::channel(Interest::default());
        let (sender, batches) = mpsc::channel(QUEUE);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let follow = async move || {
            let outcome = async { Follower::open(interests, sender.clone())?.run().await };
            if let Err(error) = outcome.await {
                // Fails only if nobody listens any more.
                let _ = sender.send(Err(error)).await;
            }
        };
        std::thread::Builder::new()
            .name("netlink".into())
            .spawn(move || runtime.block_on(follow()))?;
        Ok(Self { interest, batches })
    }

    pub fn set_interest(&self, interest: Interest) {
        self.interest.send_replace(interest);
    }

    /// Events that belong together. An error is final. Cancelling this loses nothing.
    pub async fn next(&mut self) -> io::Result<Vec<NetworkEvent>> {
        let ended = || Err(io::Error::other("its thread has ended"));
        self.batches.recv().await.unwrap_or_else(ended)
    }
}
