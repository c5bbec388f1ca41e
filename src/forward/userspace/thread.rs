//! A forwarding thread: a batch from a port, its copies, and one send for each link.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::engine::Engine;
use super::ingresses::Ingresses;
use super::merges::Merges;
use super::oam::Observations;
use super::tables::Tables;
use crate::forward::counters::{Count, Counters};
use crate::forward::ip::Packets;
use crate::forward::output::Output;
use crate::forward::worker::Bell;
use crate::sys::packet::{Inbox, Offload, PacketSocket};

/// A port's socket for echoes, and that for data.
type Lanes = Arc<[PacketSocket; 2]>;

/// What the agent and the threads share.
pub struct Shared {
    tables: RwLock<Tables>,
    /// By ifindex, each with the number of the thread that reads it.
    sockets: Mutex<BTreeMap<u32, (usize, Lanes)>>,
    ingresses: Mutex<Ingresses>,
    merges: Mutex<Merges>,
    pub counters: Arc<Counters>,
    pub observations: Arc<Observations>,
}

impl Shared {
    pub fn new() -> Self {
        Self {
            tables: RwLock::new(Tables::new()),
            sockets: Mutex::default(),
            ingresses: Mutex::default(),
            merges: Mutex::default(),
            observations: Arc::default(),
            counters: Arc::new(Counters::new()),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Tables> {
        self.tables.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Tables> {
        self.tables.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn merges(&self) -> std::sync::MutexGuard<'_, Merges> {
        self.merges.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn sockets(&self) -> std::sync::MutexGuard<'_, BTreeMap<u32, (usize, Lanes)>> {
        self.sockets.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One thread's buffers, which stop growing once they have held the largest batch.
pub struct Thread {
    shared: Arc<Shared>,
    output: Output,
    headers: Vec<u8>,
    segments: Packets,
}

impl Thread {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            output: Output::new(shared.counters.clone()),
            shared,
            headers: Vec::new(),
            segments: Packets::default(),
        }
    }

    /// The bell rings when the sockets have changed.
    pub fn run(mut self, number: usize, bell: Bell) {
        let mut inbox = Inbox::new();
        loop {
            let ports = self.own_sockets(number);
            let sockets =
                Vec::from_iter(ports.iter().flat_map(|(ifindex, lanes)| {
                    lanes.iter().map(move |socket| (ifindex, socket))
                }));
            let mut fds = vec![bell.poll_fd()];
            let readable = sockets.iter().map(|(_, socket)| socket.as_fd());
            fds.extend(readable.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
            while poll(&mut fds, PollTimeout::NONE).is_err() || fds[0].any() == Some(false) {
                let ready = sockets.iter().zip(&fds[1..]);
                for ((ifindex, socket), _) in ready.filter(|(_, fd)| fd.any() == Some(true)) {
                    match socket.receive(&mut inbox).map_err(|error| error.kind()) {
                        Ok(_) => self.forward(**ifindex, inbox.frames()),
                        // The kernel discards a kind of GSO packet that it cannot describe.
                        Err(ErrorKind::InvalidInput) => {
                            self.shared.counters.count(Count::Coalesced);
                            socket.expect_uncut();
                        }
                        Err(_) => {}
                    }
                }
            }
            if !bell.answer() {
                return;
            }
            // Closing a packet socket takes long enough for the other ports' echoes to be missed.
            let gone = Vec::from_iter(
                ports
                    .into_iter()
                    .filter_map(|(_, lanes)| Arc::into_inner(lanes)),
            );
            if !gone.is_empty() {
                let _ = std::thread::Builder::new().spawn(move || drop(gone));
            }
        }
    }

    fn own_sockets(&self, number: usize) -> Vec<(u32, Lanes)> {
        let sockets = self.shared.sockets();
        let own = sockets.iter().filter(|(_, (thread, _))| *thread == number);
        own.map(|(&ifindex, (_, socket))| (ifindex, socket.clone()))
            .collect()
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
                counters: &self.shared.counters,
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
