//! The ports' sockets, and which thread reads each.
//!
//! A socket belongs to one thread, so its packets stay in order. A port has one for echoes and one for
//! data; with `spread`, one for each share of its flows. Threads start as they are needed, up to one
//! for each CPU.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use super::thread::{Shared, Sockets, Thread};
use crate::forward::counters::{Count, Counters};
use crate::forward::error::cannot;
use crate::forward::filter::{Lane, REJECT_ALL, interesting_frames};
use crate::forward::worker::Worker;
use crate::model::tables::{ForwardError, Port};
use crate::sys::packet::PacketSocket;

/// The CPU that receives a frame runs every share's filter, and with more it would be the limit.
const MOST_SHARES: usize = 8;

pub struct Readers {
    shared: Arc<Shared>,
    cpus: usize,
    readers: Vec<Reader>,
    /// By ifindex.
    ports: BTreeMap<u32, Listening>,
}

struct Reader {
    worker: Worker,
    changes: Sender<Sockets>,
    sockets: Sockets,
    counters: Arc<Counters>,
}

struct Listening {
    /// The first takes all that is not spread.
    data: Vec<Arc<PacketSocket>>,
    /// How many of them are in use.
    shares: usize,
}

impl Reader {
    fn start(shared: Arc<Shared>) -> Result<Self, ForwardError> {
        let (thread, (changes, changed)) = (Thread::new(shared), channel());
        Ok(Self {
            counters: thread.counters.clone(),
            worker: Worker::spawn("forward", move |bell| thread.run(changed, bell))?,
            changes,
            sockets: Sockets::new(),
        })
    }

    fn change(&mut self, change: impl FnOnce(&mut Sockets)) {
        change(&mut self.sockets);
        // A thread ends only when it is told to.
        let _ = self.changes.send(self.sockets.clone());
        self.worker.ring();
    }

    fn reads(&self, port: u32) -> bool {
        self.sockets.iter().any(|(ifindex, _)| *ifindex == port)
    }

    fn count_overruns(&self) {
        for (_, socket) in &self.sockets {
            let (_, lost) = socket.take_statistics().unwrap_or_default();
            self.counters.add(Count::QueueFull, lost.into());
        }
    }
}

impl Listening {
    /// In this order an instant's frames can be lost; in any other they could be doubled.
    fn divide(&mut self, shares: usize) -> io::Result<()> {
        for spare in &self.data[1..] {
            spare.set_filter(|_| REJECT_ALL.into())?;
        }
        for (share, socket) in (0..).zip(&self.data[..shares]) {
            let of = shares as u32;
            socket.set_filter(|it| interesting_frames(it, Lane::Data { share, of }))?;
        }
        self.shares = shares;
        Ok(())
    }
}

impl Readers {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            cpus: std::thread::available_parallelism().map_or(1, usize::from),
            readers: Vec::new(),
            ports: BTreeMap::new(),
        }
    }

    /// Gives the sockets to the thread that has the fewest, of those that have none of this port's.
    fn assign(&mut self, ifindex: u32, sockets: &[Arc<PacketSocket>]) -> Result<(), ForwardError> {
        if self.readers.len() < self.cpus && self.readers.iter().all(|it| !it.sockets.is_empty()) {
            self.readers.push(Reader::start(self.shared.clone())?);
        }
        let readers = self.readers.iter_mut();
        if let Some(reader) = readers.min_by_key(|it| (it.reads(ifindex), it.sockets.len())) {
            reader.change(|own| own.extend(sockets.iter().map(|it| (ifindex, it.clone()))));
        }
        Ok(())
    }

    pub fn listen(&mut self, ifindex: u32, port: &Port) -> Result<(), ForwardError> {
        let refused = |error| cannot(format_args!("receive from {}", port.name))(error);
        let mut listening = match self.ports.remove(&ifindex) {
            Some(listening) => listening,
            None => {
                let open = |lane| {
                    let socket = PacketSocket::receiver(ifindex, |it| interesting_frames(it, lane));
                    socket.map(Arc::new).map_err(refused)
                };
                let [echoes, data] = [open(Lane::Echoes)?, open(Lane::Data { share: 0, of: 1 })?];
                self.assign(ifindex, &[echoes, data.clone()])?;
                Listening {
                    data: vec![data],
                    shares: 1,
                }
            }
        };
        let outcome = self.follow(ifindex, port, &mut listening);
        self.ports.insert(ifindex, listening);
        outcome
    }

    fn follow(
        &mut self,
        ifindex: u32,
        port: &Port,
        listening: &mut Listening,
    ) -> Result<(), ForwardError> {
        let refused = |error| cannot(format_args!("receive from {}", port.name))(error);
        let shares = self.cpus.min(if port.spread { MOST_SHARES } else { 1 });
        while listening.data.len() < shares {
            let socket = PacketSocket::receiver(ifindex, |_| REJECT_ALL.into());
            let socket = Arc::new(socket.map_err(refused)?);
            self.assign(ifindex, std::slice::from_ref(&socket))?;
            listening.data.push(socket);
        }
        if listening.shares != shares {
            listening.divide(shares).map_err(refused)?;
        }
        let first = &listening.data[0];
        if port.has_guests && !port.sources.is_empty() {
            first.expect_uncut();
        }
        first
            .hear_outgoing(port.has_local_sources())
            .map_err(refused)
    }

    pub fn forget(&mut self, port: u32) {
        self.ports.remove(&port);
        for reader in self.readers.iter_mut().filter(|it| it.reads(port)) {
            reader.count_overruns();
            reader.change(|sockets| sockets.retain(|(ifindex, _)| *ifindex != port));
        }
    }

    /// Adds what the sockets had no room for to [`Self::counters`].
    pub fn count_overruns(&self) {
        self.readers.iter().for_each(Reader::count_overruns);
    }

    pub fn counters(&self) -> impl Iterator<Item = &Counters> {
        self.readers.iter().map(|reader| &*reader.counters)
    }
}
