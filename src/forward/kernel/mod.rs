//! The kernel forwarder: the eBPF program in `bpf/`, and the maps that it forwards by.
//!
//! # The program
//!
//! One program, `bpf/bier.c`, runs at tc ingress on every port, and is ingress, transit and egress
//! at once. It needs no agent: its filter and its pinned maps outlive us. So nothing here is ever
//! torn down to be rebuilt. Every change is made under traffic, and a new agent adopts what it finds.
//!
//! # The maps
//!
//! `bpf/maps.h` defines them, and `layout` mirrors it. Whatever is larger than a word (a tree, a
//! BIFT, a list of ports) is encoded as a `Content` and written once into `Cells`, under an id that
//! is a hash of its bytes. Cells never change, and flows with equal trees share them.
//!
//! An entry holds such an id beside its counters. There are three tables of `Entries`: flows,
//! deliveries, and roots, which has the BIFTs, the ports and the settings. To change an entry, a
//! second small program swaps its id in place, so each packet sees the old content or the new, and
//! no count is lost. What was replaced becomes `Garbage`, and is deleted only when no packet can
//! still be reading it. `Prefixes` is the one trie, of the addresses that sources are checked against.
//!
//! Each CPU keeps copies of the cells, roots and prefixes that it used last. A new `Epoch` voids those of
//! the last two.
//!
//! The program itself fills the tables of `Merges` and `Ingresses`. The large maps are `Tiered`, so
//! that an idle router does not pay for their limits.
//!
//! # A restart
//!
//! [`Kernel::open`] reads the maps in `Pins`, and marks each entry as inherited. The agent then
//! sets all that it wants. It computes the same ids as its predecessor, so an entry that is right
//! only loses its mark. `start` replaces the filter on each port in one step, and `sweep` removes
//! the entries that are still marked.
//!
//! # Threads
//!
//! The agent's thread makes every call of [`Forwarder`], and alone writes the tables. Five helpers
//! read the `Ports` that it shares with them:
//!
//! - `slow_path` sends the copies that the program cannot: those to be segmented or fragmented.
//! - `guard` keeps the filter on every port, and tries again where a port refuses it.
//! - `rivals` finds other programs' filters that take packets before ours sees them.
//! - `survey` tells the program which ports nothing else listens to, and measures their load.
//! - `xdp`, if a port asks for it, attaches `bpf/xdp.c` and builds the device maps that it needs.
//!
//! A sixth, in `oam`, passes OAM packets on to the agent.

mod cells;
mod encode;
mod entries;
mod epoch;
mod flows;
mod garbage;
mod guard;
mod hook;
mod ingresses;
mod layout;
mod load;
mod merges;
mod oam;
mod pins;
mod port_entries;
mod prefixes;
mod rivals;
mod shared;
mod sharing;
mod slow_path;
mod survey;
mod tiered;
mod totals;
mod xdp;

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::time::{Duration, Instant};

use aya::maps::Map;
use tracing::warn;

use super::counters::Count;
use super::error::cannot;
use super::worker::Worker;
use crate::bier::Bift;
use crate::model::Forwarder;
use crate::model::merge::MergeCounters;
use crate::model::oam::Oam;
use crate::model::tables::{
    Backend, DeliveryKey, FlowCounters, FlowKey, ForwardError, ForwarderKind, HANDOVER_HOLD,
    Imposition, MAX_ENTRIES, Marking, Port, PortLoad, Settings, Stream, Traffic,
};
use cells::Cells;
use encode::Content;
use entries::{Entries, Store};
use epoch::Epoch;
use flows::{Flows, flow_key};
use guard::Guard;
use hook::Programs;
use ingresses::Ingresses;
use layout::*;
use load::take_map;
use merges::Merges;
use oam::KernelOam;
use pins::Pins;
use port_entries::PortEntries;
use prefixes::Prefixes;
use rivals::Rivals;
use shared::Ports;
use survey::Survey;
use totals::Totals;
use xdp::Xdp;

pub struct Kernel {
    backend: Backend,
    pins: Option<Pins>,
    store: Store,
    roots: Entries<RootKey>,
    /// As last set.
    leaving: Vec<u16>,
    flows: Flows,
    deliveries: Entries<MatchKey>,
    prefixes: Prefixes,
    merges: Merges,
    ingresses: Ingresses,
    oam: KernelOam,
    ports: Ports,
    totals: Totals,
    /// These four run from `start` on.
    slow_path: Option<Worker>,
    guard: Option<Guard>,
    rivals: Option<Rivals>,
    survey: Option<Survey>,
    /// Once a port has asked for it.
    xdp: Option<Result<Xdp, ForwardError>>,
    next_collection: Option<Instant>,
}

#[cfg(test)]
pub fn can_ask_drivers() -> bool {
    xdp::Features::open().is_ok()
}

pub fn is_attached() -> Result<bool, ForwardError> {
    Ok(!attached()?.is_empty())
}

pub fn flush(pin_dir: &Path) -> Result<(), ForwardError> {
    let lock = pins::lock_pins(pin_dir)?;
    attached()?.into_iter().try_for_each(detach)?;
    if lock.is_some() {
        xdp::detach_all(pin_dir)?;
        pins::unpin(pin_dir)?;
    }
    Ok(())
}

fn attached() -> Result<Vec<u32>, ForwardError> {
    hook::attached().map_err(cannot("list the links' tc filters"))
}

fn detach(ifindex: u32) -> Result<(), ForwardError> {
    hook::detach(ifindex).map_err(cannot(format_args!(
        "remove the eBPF program from link {ifindex}"
    )))
}

impl Kernel {
    pub fn open(pin_dir: &Path, why: &str) -> Result<Self, ForwardError> {
        let pins = Pins::open(pin_dir);
        let mut ebpf = load::load(pins.as_ref().ok())?;
        let unpinned = pins.as_ref().err().cloned();
        if let Some(reason) = &unpinned {
            warn!("{reason}: the eBPF maps are not pinned, so a restart resets the counters");
        }
        let pins = pins.ok();
        let cells = Cells::adopt(&mut ebpf, pins.as_ref())?;
        let epoch = Epoch::adopt(&mut ebpf)?;
        let mut store = Store { cells, epoch, ebpf };
        let mut roots = Entries::adopt(&mut store, pins.as_ref(), "roots", TABLE_ROOTS, ROOTS)?;
        Ok(Self {
            backend: Backend {
                name: ForwarderKind::Kernel,
                why: why.into(),
                unpinned,
            },
            leaving: Vec::new(),
            flows: Flows::adopt(&mut store, &mut roots, pins.as_ref())?,
            roots,
            deliveries: Entries::adopt(
                &mut store,
                pins.as_ref(),
                "deliveries",
                TABLE_DELIVERIES,
                MAX_ENTRIES,
            )?,
            prefixes: Prefixes::adopt(&mut store.ebpf)?,
            merges: Merges::adopt(&mut store.ebpf)?,
            ingresses: Ingresses::adopt(&mut store.ebpf, pins.as_ref())?,
            oam: KernelOam::adopt(&mut store.ebpf)?,
            ports: Default::default(),
            totals: Totals::adopt(&mut store.ebpf)?,
            slow_path: None,
            guard: None,
            rivals: None,
            survey: None,
            xdp: None,
            next_collection: None,
            pins,
            store,
        })
    }

    fn attach(&self, ifindex: u32, port: &Port) -> Result<(), ForwardError> {
        let attached = Programs::of(&self.store.ebpf)?.attach(ifindex, port);
        attached.map_err(cannot(format_args!(
            "attach the eBPF program to {}",
            port.name
        )))
    }

    fn wants_xdp(&self) -> bool {
        let ports = self.ports.read();
        ports.values().any(Port::uses_driver)
    }

    fn update_xdp(&mut self) {
        match &self.xdp {
            Some(Ok(xdp)) => xdp.ports_changed(),
            None if self.wants_xdp() => {
                self.xdp = Some(Xdp::start(self.pins.as_ref(), self.ports.clone()))
            }
            _ => {}
        }
    }
}

impl Forwarder for Kernel {
    fn backend(&self) -> Backend {
        self.backend.clone()
    }

    fn problems(&self) -> Vec<String> {
        let xdp = match &self.xdp {
            Some(Ok(xdp)) => xdp.problems(),
            Some(Err(error)) if self.wants_xdp() => vec![xdp::why_off(error)],
            _ => Vec::new(),
        };
        let at_tc = self.guard.iter().flat_map(Guard::problems);
        let rivals = self.rivals.iter().flat_map(Rivals::problems);
        at_tc.chain(rivals).chain(xdp).collect()
    }

    fn advice(&self) -> Vec<String> {
        self.survey.iter().flat_map(Survey::advice).collect()
    }

    fn port_load(&self, ifindex: u32) -> Option<PortLoad> {
        self.survey.as_ref()?.load(ifindex)
    }

    fn set_settings(&mut self, settings: Settings) -> Result<(), ForwardError> {
        let peers = settings.routed_from.iter().map(|&peer| (ROLE_PEER, peer));
        let addresses = peers.chain([(ROLE_SELF, settings.bfr_prefix)]);
        let keys = addresses.map(|(role, address)| PrefixKey::new(0, role, address.into()));
        self.prefixes
            .set(&mut self.store.epoch, 0, keys.collect())?;
        let ticks = (settings.ingress_hold.as_nanos() >> 10).min(1 << 46) as u64;
        self.roots
            .set(&mut self.store, RootKey::new(ROOT_HOLD, 0), ticks)
    }

    fn set_port(&mut self, ifindex: u32, port: Option<Port>) -> Result<(), ForwardError> {
        let ports = self.ports.clone();
        let mut ports = ports.write();
        let is_started = self.guard.is_some();
        if port.is_some() && ports.get(&ifindex) == port.as_ref() {
            return Ok(());
        }
        let entries = port.as_ref().map(|port| PortEntries::of(ifindex, port));
        entries.unwrap_or_default().write(
            ifindex,
            &mut self.store,
            &mut self.roots,
            &mut self.prefixes,
        )?;
        match port {
            Some(port) => {
                if is_started {
                    self.attach(ifindex, &port)?;
                }
                ports.insert(ifindex, port);
            }
            None if ports.remove(&ifindex).is_some() && is_started => detach(ifindex)?,
            None => {}
        }
        drop(ports);
        if is_started {
            self.survey.iter().for_each(Survey::ports_changed);
            self.update_xdp();
        }
        Ok(())
    }

    fn set_bift(&mut self, bift_id: u32, bift: Option<Bift>) -> Result<(), ForwardError> {
        let content = bift.as_ref().map(Content::bift);
        self.roots
            .point(&mut self.store, RootKey::new(ROOT_BIFT, bift_id), content)
    }

    fn set_flow(&mut self, key: FlowKey, tree: Option<Imposition>) -> Result<(), ForwardError> {
        // A seamless flow has a counter there.
        if tree
            .as_ref()
            .is_some_and(|tree| tree.marking != Marking::None)
        {
            self.ingresses.expect(self.flows.entries.count());
        }
        let tree = tree.as_ref().map(Content::tree);
        self.flows
            .point(&mut self.store, &mut self.roots, flow_key(&key), tree)
    }

    fn set_delivery(
        &mut self,
        key: DeliveryKey,
        ports: Option<Vec<u32>>,
    ) -> Result<(), ForwardError> {
        self.ingresses.expect(self.deliveries.count());
        let list = ports.as_deref().map(Content::list);
        self.deliveries
            .point(&mut self.store, MatchKey::of_delivery(&key), list)
    }

    fn start(&mut self) -> Result<(), ForwardError> {
        if self.slow_path.is_none() {
            let Some(Map::RingBuf(ring)) = self.store.ebpf.take_map("slow_path") else {
                return Err(ForwardError(
                    "the slow path did not start: restart bierd".into(),
                ));
            };
            let (ports, counters) = (self.ports.clone(), self.totals.slow_path.clone());
            self.slow_path = Some(slow_path::spawn(ring, ports, counters)?);
        }
        self.update_xdp();
        if let (Some(pins), None | Some(Err(_))) = (&self.pins, &self.xdp) {
            xdp::detach_all(pins.pin_dir())?;
        }
        if self.guard.is_none() {
            let programs = Programs::of(&self.store.ebpf)?;
            self.guard = Some(Guard::start(programs, self.ports.clone())?);
            self.survey = Some(Survey::start(&mut self.store.ebpf, self.ports.clone())?);
            let witness = take_map(&mut self.store.ebpf, "witness")?;
            self.rivals = Some(Rivals::start(witness, self.ports.clone())?);
        }
        self.pins.iter().try_for_each(Pins::remove_other_layouts)
    }

    fn was_running(&self) -> bool {
        !self.roots.inherited().is_empty()
    }

    fn has_inherited(&self) -> bool {
        !self.flows.entries.inherited().is_empty() || !self.deliveries.inherited().is_empty()
    }

    fn inherited_flows(&self) -> Vec<FlowKey> {
        self.flows.inherited()
    }

    fn inherited_deliveries(&self) -> Vec<(DeliveryKey, Vec<u32>)> {
        let mut deliveries = Vec::new();
        for key in self.deliveries.inherited() {
            if let Some(ports) = self.store.cells.read_list(self.deliveries.word(&key)) {
                deliveries.push((key.delivery(), ports));
            }
        }
        deliveries
    }

    fn sweep(&mut self) -> Result<(), ForwardError> {
        for key in self.flows.entries.inherited() {
            self.flows
                .point(&mut self.store, &mut self.roots, key, None)?;
        }
        for key in self.deliveries.inherited() {
            self.deliveries.set(&mut self.store, key, 0)?;
        }
        for key in self.roots.inherited() {
            self.roots.set(&mut self.store, key, 0)?;
        }
        let ports = self.ports.read();
        let is_stray = |ifindex: &u32| !ports.contains_key(ifindex);
        for ifindex in self.prefixes.links().into_iter().filter(is_stray) {
            self.prefixes
                .set(&mut self.store.epoch, ifindex, HashSet::new())?;
        }
        let mut strays = attached()?.into_iter().filter(is_stray);
        strays.try_for_each(detach)
    }

    fn collect_garbage(&mut self, now: Instant) -> Option<Instant> {
        if self.next_collection.is_none_or(|due| due <= now) {
            let left = self.roots.collect_garbage()
                + self.flows.entries.collect_garbage()
                + self.deliveries.collect_garbage()
                + self.store.cells.collect_garbage();
            self.next_collection = (left > 0).then(|| now + garbage::GRACE);
        }
        self.next_collection
    }

    fn collect_merges(&mut self, longest_idle: Duration) -> Vec<(Stream, MergeCounters)> {
        self.ingresses.count();
        self.merges.collect(longest_idle)
    }

    fn set_leaving(&mut self, bfir_ids: &[u16]) {
        let old = std::mem::replace(&mut self.leaving, bfir_ids.into());
        for id in old.iter().chain(bfir_ids) {
            let ticks = u64::from(bfir_ids.contains(id)) * (HANDOVER_HOLD.as_nanos() >> 10) as u64;
            // Without the entry, a handover takes `ingress-hold`.
            let _ = self.roots.set(
                &mut self.store,
                RootKey::new(ROOT_HOLD, (*id).into()),
                ticks,
            );
        }
    }

    fn set_watch(&mut self, key: &FlowKey, is_on: bool) -> bool {
        let key = RootKey::new(ROOT_WATCH, key.watch_id());
        self.roots.set(&mut self.store, key, is_on.into()).is_ok() && is_on
    }

    fn watched_packets(&self, key: &FlowKey) -> u64 {
        let counters = self
            .roots
            .counters(&RootKey::new(ROOT_WATCH, key.watch_id()));
        counters.unwrap_or_default().traffic.packets
    }

    fn oam(&mut self) -> Option<&mut dyn Oam> {
        Some(&mut self.oam)
    }

    fn flow_counters(&self, key: &FlowKey) -> Option<FlowCounters> {
        self.flows.entries.counters(&flow_key(key))
    }

    fn delivery_counters(&self, key: &DeliveryKey) -> Option<FlowCounters> {
        self.deliveries.counters(&MatchKey::of_delivery(key))
    }

    fn adjacency_counters(&self, counter: u16) -> Traffic {
        self.totals.adjacency(counter)
    }

    fn totals(&self) -> BTreeMap<&'static str, u64> {
        Count::totals(|count| self.totals.count(count))
    }

    fn drops(&self) -> BTreeMap<&'static str, u64> {
        Count::drops(|count| self.totals.count(count))
    }

    fn clear_counters(&mut self) {
        let cleared = self
            .totals
            .clear()
            .and_then(|()| self.flows.entries.clear_counters(&self.store))
            .and_then(|()| self.deliveries.clear_counters(&self.store));
        if let Err(error) = cleared {
            warn!("{error}");
        }
    }
}
