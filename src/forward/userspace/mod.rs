//! The userspace forwarder: packet sockets on each port, read by a few threads.
//!
//! A port belongs to one thread, so its packets stay in order. A thread holds the tables for one
//! batch, and the agent changes them between batches.

mod echo;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ingresses;
mod merges;
mod oam;
mod tables;
#[cfg(test)]
mod tests;
mod thread;
mod tunnel_port;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counters::Count;
use super::error::cannot;
use super::filter::{Lane, interesting_frames};
use super::kernel;
use super::worker::Worker;
use crate::bier::Bift;
use crate::model::Forwarder;
use crate::model::merge::MergeCounters;
use crate::model::oam::Oam;
use crate::model::tables::{
    Backend, DeliveryKey, FlowCounters, FlowKey, ForwardError, ForwarderKind, Imposition, Port,
    Settings, Stream, Traffic,
};
use crate::sys::packet::PacketSocket;
use oam::UserspaceOam;
use thread::{Shared, Thread};
use tunnel_port::TunnelPort;

const MOST_THREADS: usize = 8;

pub struct Userspace {
    why: String,
    pin_dir: PathBuf,
    shared: Arc<Shared>,
    /// From `start` on.
    workers: Vec<Worker>,
    tunnel_port: TunnelPort,
    oam: UserspaceOam,
}

impl Userspace {
    pub fn open(pin_dir: &Path, why: String) -> Result<Self, ForwardError> {
        PacketSocket::sender(0).map_err(cannot(
            "open a packet socket, for which the userspace forwarder needs CAP_NET_RAW",
        ))?;
        let shared = Arc::new(Shared::new());
        Ok(Self {
            oam: UserspaceOam::new(shared.observations.clone()),
            why,
            pin_dir: pin_dir.into(),
            shared,
            workers: Vec::new(),
            tunnel_port: TunnelPort::default(),
        })
    }

    /// Gives the port to the thread that has the fewest.
    fn listen(&self, ifindex: u32, port: &Port) -> Result<(), ForwardError> {
        let mut sockets = self.shared.sockets();
        let load = |thread: &usize| sockets.values().filter(|(its, _)| its == thread).count();
        let thread = (0..self.workers.len()).min_by_key(load);
        if let Some(thread) = thread.filter(|_| !sockets.contains_key(&ifindex)) {
            let open = |lane| {
                PacketSocket::receiver(ifindex, |it| interesting_frames(it, lane))
                    .map_err(cannot(format_args!("receive from {}", port.name)))
            };
            let lanes = [open(Lane::Echoes)?, open(Lane::Data)?];
            sockets.insert(ifindex, (thread, Arc::new(lanes)));
            self.workers[thread].ring();
        }
        let Some([_, data]) = sockets.get(&ifindex).map(|(_, lanes)| &**lanes) else {
            return Ok(());
        };
        if port.has_guests && !port.sources.is_empty() {
            data.expect_uncut();
        }
        let heard = data.hear_outgoing(port.has_local_sources());
        heard.map_err(cannot(format_args!("receive from {}", port.name)))
    }

    fn count_overruns(&self) {
        for socket in self
            .shared
            .sockets()
            .values()
            .flat_map(|(_, lanes)| &**lanes)
        {
            let (_, lost) = socket.take_statistics().unwrap_or_default();
            self.shared.counters.add(Count::QueueFull, lost.into());
        }
    }
}

impl Forwarder for Userspace {
    fn backend(&self) -> Backend {
        Backend {
            name: ForwarderKind::Userspace,
            why: self.why.clone(),
            unpinned: None,
        }
    }

    fn set_settings(&mut self, settings: Settings) -> Result<(), ForwardError> {
        self.shared.write().settings = Some(settings);
        self.tunnel_port.follow(&self.shared.read());
        Ok(())
    }

    fn set_port(&mut self, ifindex: u32, port: Option<Port>) -> Result<(), ForwardError> {
        if let Some(port) = port {
            let mut tables = self.shared.write();
            self.listen(ifindex, &port)?;
            tables.ports.insert(ifindex, port);
            self.tunnel_port.follow(&tables);
            return Ok(());
        }
        self.count_overruns();
        self.shared.write().ports.remove(&ifindex);
        self.tunnel_port.follow(&self.shared.read());
        if let Some((thread, _)) = self.shared.sockets().remove(&ifindex) {
            self.workers[thread].ring();
        }
        Ok(())
    }

    fn set_bift(&mut self, bift_id: u32, bift: Option<Bift>) -> Result<(), ForwardError> {
        let bifts = &mut self.shared.write().bifts;
        match bift {
            Some(bift) => bifts.insert(bift_id, bift),
            None => bifts.remove(&bift_id),
        };
        Ok(())
    }

    fn set_flow(&mut self, key: FlowKey, tree: Option<Imposition>) -> Result<(), ForwardError> {
        self.shared.write().set_flow(key, tree)
    }

    fn set_delivery(
        &mut self,
        key: DeliveryKey,
        ports: Option<Vec<u32>>,
    ) -> Result<(), ForwardError> {
        self.shared.write().deliveries.set(key, ports)
    }

    fn start(&mut self) -> Result<(), ForwardError> {
        if self.workers.is_empty() {
            // In this order a few packets are lost; in the other they would be duplicated.
            kernel::flush(&self.pin_dir)?;
        }
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        for number in self.workers.len()..cpus.min(MOST_THREADS) {
            let thread = Thread::new(self.shared.clone());
            let work = move |bell| thread.run(number, bell);
            self.workers.push(Worker::spawn("forward", work)?);
        }
        // A port that has its sockets is passed over, so a second call tries only those that refused.
        let mut outcome = Ok(());
        for (&ifindex, port) in &self.shared.read().ports {
            outcome = outcome.and(self.listen(ifindex, port));
        }
        outcome
    }

    /// Nothing here outlives an agent.
    fn sweep(&mut self) -> Result<(), ForwardError> {
        Ok(())
    }

    fn collect_garbage(&mut self, _now: Instant) -> Option<Instant> {
        None
    }

    fn collect_merges(&mut self, longest_idle: Duration) -> Vec<(Stream, MergeCounters)> {
        self.shared.merges().collect(longest_idle)
    }

    fn set_leaving(&mut self, bfir_ids: &[u16]) {
        self.shared.write().leaving = bfir_ids.into();
    }

    fn set_watch(&mut self, key: &FlowKey, is_on: bool) -> bool {
        let watches = &mut self.shared.write().watches;
        if is_on {
            watches.entry(key.watch_id()).or_default();
        } else {
            watches.remove(&key.watch_id());
        }
        is_on
    }

    fn watched_packets(&self, key: &FlowKey) -> u64 {
        let tables = self.shared.read();
        tables
            .watches
            .get(&key.watch_id())
            .map_or(0, |meter| meter.read().packets)
    }

    fn oam(&mut self) -> Option<&mut dyn Oam> {
        Some(&mut self.oam)
    }

    fn flow_counters(&self, key: &FlowKey) -> Option<FlowCounters> {
        self.shared.read().flows.counters(key)
    }

    fn delivery_counters(&self, key: &DeliveryKey) -> Option<FlowCounters> {
        self.shared.read().deliveries.counters(key)
    }

    fn adjacency_counters(&self, counter: u16) -> Traffic {
        self.shared.counters.adjacency(counter).read()
    }

    fn totals(&self) -> BTreeMap<&'static str, u64> {
        Count::totals(|count| self.shared.counters.get(count))
    }

    fn drops(&self) -> BTreeMap<&'static str, u64> {
        self.count_overruns();
        Count::drops(|count| self.shared.counters.get(count))
    }

    fn clear_counters(&mut self) {
        self.count_overruns();
        self.shared.counters.clear();
        let mut tables = self.shared.write();
        tables.flows.clear_counters();
        tables.deliveries.clear_counters();
    }
}
