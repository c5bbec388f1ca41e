//! A forwarding thread: a batch from a port, its copies, and one send for each link.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::engine::Engine;
use super::ingresses::Ingresses;
use super::merges::Merges;
use super::oam::Observations;
use super::shards::Shards;
use super::tables::Tables;
use crate::forward::counters::{Count, Counters};
use crate::forward::ip::Packets;
use crate::forward::output::Output;
use crate::forward::worker::Bell;
use crate::sys::packet::{Inbox, Offload, PacketSocket};

/// What one thread reads, each with its port's ifindex.
pub type Sockets = Vec<(u32, Arc<PacketSocket>)>;

/// What the agent and the threads share.
pub struct Shared {
    tables: RwLock<Tables>,
    ingresses: Shards<Ingresses>,
    pub merges: Merges,
    pub observations: Arc<Observations>,
}

impl Shared {
    pub fn new() -> Self {
        Self {
            tables: RwLock::new(Tables::new()),
            ingresses: Shards::default(),
            merges: Merges::default(),
            observations: Arc::default(),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Tables> {
        self.tables.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Tables> {
        self.tables.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One thread's counters, and its buffers, which stop growing once they have held the largest batch.
pub struct Thread {
    shared: Arc<Shared>,
    pub counters: Arc<Counters>,
    output: Output,
    headers: Vec<u8>,
    segments: Packets,
}

impl Thread {
    pub fn new(shared: Arc<Shared>) -> Self {
        let counters = Arc::new(Counters::new());
        Self {
            output: Output::new(counters.clone()),
            shared,
            counters,
            headers: Vec::new(),
            segments: Packets::default(),
        }
    }

    /// The bell rings when `changes` has other sockets to read.
    pub fn run(mut self, changes: Receiver<Sockets>, bell: Bell) {
        let (mut inbox, mut sockets) = (Inbox::new(), Sockets::new());
        loop {
            let mut fds = vec![bell.poll_fd()];
            let readable = sockets.iter().map(|(_, socket)| socket.as_fd());
            fds.extend(readable.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
            while poll(&mut fds, PollTimeout::NONE).is_err() || fds[0].any() == Some(false) {
                let ready = sockets.iter().zip(&fds[1..]);
                for ((ifindex, socket), _) in ready.filter(|(_, fd)| fd.any() == Some(true)) {
                    match socket.receive(&mut inbox).map_err(|error| error.kind()) {
                        Ok(_) => self.forward(*ifindex, inbox.frames()),
                        // The kernel discards a kind of GSO packet that it cannot describe.
                        Err(ErrorKind::InvalidInput) => {
                            self.counters.count(Count::Coalesced);
                            socket.expect_uncut();
                        }
                        Err(_) => {}
                    }
                }
            }
            if !bell.answer() {
                return;
            }
            for new in changes.try_iter() {
                close_aside(std::mem::replace(&mut sockets, new));
            }
        }
    }

    pub fn forward<'a>(
        &mut self,
        ifindex: u32,
        frames: impl Iterator<Item = (&'a mut [u8], Offload)>,
    ) {
        let tables = self.shared.read();
        if let Some(port) = tables.ports.get(&ifindex) {
            let mut engine = Engine {
                tables: &tables,
                counters: &self.counters,
                ingresses: &self.shared.ingresses,
                merges: &self.shared.merges,
                output: &mut self.output,
                headers: &mut self.headers,
                now: Instant::now(),
                ifindex,
                port,
                echo: None,
                observations: &self.shared.observations,
                oam: None,
                tag: None,
                is_outgoing: false,
            };
            for (frame, offload) in frames {
                engine.handle(frame, offload, &mut self.segments);
            }
        }
        drop(tables);
        self.output.flush();
    }
}

/// Closing a packet socket takes long enough for the other ports' echoes to be missed.
fn close_aside(sockets: Sockets) {
    let unused = sockets.into_iter();
    let unused = Vec::from_iter(unused.filter_map(|(_, socket)| Arc::into_inner(socket)));
    if !unused.is_empty() {
        let _ = std::thread::Builder::new().spawn(move || drop(unused));
    }
}
