//! The userspace forwarder: packet sockets on each port, read by a thread for each CPU.
//!
//! A thread holds the tables for one batch, and the agent changes them between batches.

mod echo;
mod engine;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ingresses;
mod merges;
mod oam;
mod readers;
mod shards;
mod tables;
#[cfg(test)]
mod tests;
mod thread;
mod tunnel_port;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counters::{Count, Counters};
use super::error::cannot;
use super::kernel;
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
use readers::Readers;
use thread::Shared;
use tunnel_port::TunnelPort;

pub struct Userspace {
    why: String,
    pin_dir: PathBuf,
    shared: Arc<Shared>,
    readers: Readers,
    is_started: bool,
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
            readers: Readers::new(shared.clone()),
            is_started: false,
            shared,
            tunnel_port: TunnelPort::default(),
        })
    }

    fn count(&self, count: Count) -> u64 {
        self.readers.counters().map(|it| it.get(count)).sum()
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
            if self.is_started {
                self.readers.listen(ifindex, &port)?;
            }
            tables.ports.insert(ifindex, port);
            self.tunnel_port.follow(&tables);
            return Ok(());
        }
        self.shared.write().ports.remove(&ifindex);
        self.tunnel_port.follow(&self.shared.read());
        self.readers.forget(ifindex);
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
        if !self.is_started {
            // In this order a few packets are lost; in the other they would be duplicated.
            kernel::flush(&self.pin_dir)?;
            self.is_started = true;
        }
        // A port that has its sockets is passed over, so a second call tries only those that refused.
        let mut outcome = Ok(());
        for (&ifindex, port) in &self.shared.read().ports {
            outcome = outcome.and(self.readers.listen(ifindex, port));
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
        self.shared.merges.collect(longest_idle)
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
        let parts = self
            .readers
            .counters()
            .map(|it| it.adjacency(counter).read());
        parts.fold(Traffic::default(), |sum, part| Traffic {
            packets: sum.packets + part.packets,
            bytes: sum.bytes + part.bytes,
        })
    }

    fn totals(&self) -> BTreeMap<&'static str, u64> {
        Count::totals(|count| self.count(count))
    }

    fn drops(&self) -> BTreeMap<&'static str, u64> {
        self.readers.count_overruns();
        Count::drops(|count| self.count(count))
    }

    fn clear_counters(&mut self) {
        self.readers.count_overruns();
        self.readers.counters().for_each(Counters::clear);
        let mut tables = self.shared.write();
        tables.flows.clear_counters();
        tables.deliveries.clear_counters();
    }
}
