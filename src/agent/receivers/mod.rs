//! Who wants what, on every interface: the joins to report and the deliveries to make.
//!
//! Each [`Lan`] knows its own members, from hosts' reports, a bridge's table or static joins.
//! An event only marks groups as changed. What follows from them is worked out in [`Receivers::poll`],
//! so a join that is undone within one batch of events is never seen outside.

mod explain;
mod lan;
mod merge;
mod overheard;
mod problems;
mod refusals;
mod saved;
mod show;
mod snooped;
#[cfg(test)]
mod tests;
mod upstream;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use self::lan::Lan;
use self::merge::Merge;
use self::saved::Key;
use crate::bier::Flow;
use crate::config::agent::AgentConfig;
use crate::model::Json;
use crate::model::network::{Links, MdbEvent};
use crate::model::tables::DeliveryKey;

/// One report to the PCE, which all interfaces share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Membership {
    pub sub_domain: u8,
    pub flow: Flow,
}

impl Membership {
    fn source(&self) -> Option<IpAddr> {
        (!self.flow.is_any_source()).then(|| self.flow.source.addr())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// A whole Ethernet frame for this ifindex.
    Frame(u32, Vec<u8>),
    Delivery(DeliveryKey, Option<Vec<u32>>),
    Join(Membership),
    Leave(Membership),
    /// A record for the state file; `None` deletes it.
    Save(String, Option<Json>),
}

/// What the interfaces leave for `poll` to do.
#[derive(Debug, Default)]
struct Pending {
    outputs: VecDeque<Output>,
    /// By VPN label.
    groups: BTreeSet<(u32, IpAddr)>,
    records: BTreeSet<Key>,
}

#[derive(Debug)]
pub struct Receivers {
    seed: u64,
    /// The time of the latest event.
    now: Option<Instant>,
    lans: BTreeMap<Arc<str>, Lan>,
    names: HashMap<u32, Arc<str>>,
    /// The flows that this router forwards as an ingress.
    upstream: BTreeSet<Flow>,
    merge: Merge,
    pending: Pending,
}

impl Receivers {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            now: None,
            lans: BTreeMap::new(),
            names: HashMap::new(),
            upstream: BTreeSet::new(),
            merge: Merge::default(),
            pending: Pending::default(),
        }
    }

    /// For the start, a reload, and any change of a link. The first queries follow from
    /// `handle_timeout`, so that `restore` can come before them.
    pub fn configure(&mut self, now: Instant, config: &Arc<AgentConfig>, links: &Links) {
        self.now = Some(now);
        let links: HashMap<_, _> = links.values().map(|link| (&*link.name, link)).collect();
        let mut old = std::mem::take(&mut self.lans);
        self.names.clear();
        for interface in &config.interfaces {
            let link = links.get(&*interface.name).copied();
            let sub_domain = config.sub_domain(interface.sub_domain).map_or(0, |s| s.id);
            let mut lan = old.remove(&*interface.name).unwrap_or_else(|| {
                self.seed = self.seed.wrapping_add(1);
                Lan::new(now, self.seed, interface)
            });
            if (&lan.config, lan.sub_domain, lan.link.as_ref()) != (interface, sub_domain, link)
                || lan.is_new()
            {
                lan.upstream.configure(now, interface, &self.upstream);
                lan.touch_all(&mut self.pending);
                lan.configure(now, interface, sub_domain, link);
                lan.touch_all(&mut self.pending);
                lan.flush(now, &mut self.pending);
            }
            self.names
                .extend(link.map(|link| (link.index, lan.name.clone())));
            self.lans.insert(lan.name.clone(), lan);
        }
        for lan in old.into_values() {
            lan.remove(&mut self.pending);
        }
    }

    fn on_link(&mut self, now: Instant, ifindex: u32, handle: impl FnOnce(&mut Lan)) {
        self.now = Some(now);
        let name = self.names.get(&ifindex);
        if let Some(lan) = name.and_then(|name| self.lans.get_mut(name)) {
            handle(lan);
            lan.flush(now, &mut self.pending);
        }
    }

    pub fn handle_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.on_link(now, ifindex, |lan| lan.handle_frame(now, frame));
    }

    pub fn handle_mdb(&mut self, now: Instant, event: MdbEvent) {
        let bridge = match &event {
            MdbEvent::Set(entry) | MdbEvent::Deleted(entry) => entry.bridge,
            MdbEvent::Table { bridge, .. } => *bridge,
        };
        self.on_link(now, bridge, |lan| lan.handle_mdb(event));
    }

    /// Says whether this router forwards a flow as its ingress.
    pub fn set_upstream(&mut self, now: Instant, flow: Flow, wanted: bool) {
        let changed = match wanted {
            true => self.upstream.insert(flow),
            false => self.upstream.remove(&flow),
        };
        if changed {
            for lan in self.lans.values_mut() {
                lan.upstream.set(now, flow, wanted);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = Some(now);
        for lan in self.lans.values_mut() {
            if lan.deadline().is_some_and(|due| due <= now) {
                lan.handle_timeout(now);
                lan.flush(now, &mut self.pending);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let lans = self.lans.values().filter_map(Lan::deadline);
        lans.chain(self.merge.deadline()).min()
    }

    /// Called until it returns `None`, after every batch of events. Joins come before leaves.
    pub fn poll(&mut self) -> Option<Output> {
        let now = self.now?;
        while self.pending.outputs.is_empty()
            && let Some((label, group)) = self.pending.groups.pop_first()
        {
            let lans = self.lans.values().filter(|lan| lan.config.label() == label);
            self.merge
                .update(now, label, group, lans, &mut self.pending.outputs);
        }
        (self.pending.outputs.pop_front())
            .or_else(|| self.merge.poll_leave(now).map(Output::Leave))
            .or_else(|| self.poll_save())
    }

    /// Member hosts where they are known, and at least one for each member interface. A join that
    /// only `leave-delay` keeps has one, for none would mean a leave.
    pub fn members(&self, membership: &Membership) -> u32 {
        let lans = self.lans.values();
        let members: usize = lans.map(|lan| lan.members(membership)).sum();
        (members as u32).max(self.merge.is_joined(membership).into())
    }
}
