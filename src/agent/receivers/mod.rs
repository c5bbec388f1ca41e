//! Who wants what, on every interface: the joins to report and the deliveries to make.
//!
//! Each [`Lan`] knows its own members, from hosts' reports, a bridge's table, PIM or static joins.
//! `Merge` turns what all of them want of a group into deliveries, and into the joins that they share.
//! An event only marks groups as changed. What follows from them is worked out in [`Receivers::poll`],
//! so a join that is undone within one batch of events is never seen outside.

mod border;
mod election;
mod hosts;
mod ingress_joins;
mod interface;
mod lan;
mod merge;
mod output;
mod overheard;
mod programs;
mod refusals;
mod saved;
mod snooped;
#[cfg(test)]
mod tests;
mod upstream;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use tracing::warn;

pub use self::border::{Border, MOST_SOURCES as MOST_PIM_SOURCES};
use self::interface::Domain;
pub use self::interface::LanInterface;
pub use self::lan::Lan;
use self::merge::Merge;
use self::output::Pending;
pub use self::output::{Membership, Output};
pub use self::refusals::describe_refusal;
use self::saved::Key;
pub use self::saved::is_record;
pub use self::upstream::WIDEST_PREFIX_BITS;
use crate::bier::Flow;
use crate::config::agent::AgentConfig;
use crate::membership::{Ignored, Share};
use crate::model::Json;
use crate::model::network::{Links, MdbEvent, NextHop};
use crate::model::tables::{DeliveryKey, INWARD};

#[derive(Debug)]
pub struct Receivers {
    seed: u64,
    lans: BTreeMap<Arc<str>, Lan>,
    names: HashMap<u32, Arc<str>>,
    /// How much of [`Share::POOL`] the LANs hold together.
    entries: usize,
    /// The flows that this router forwards as an ingress.
    upstream: BTreeSet<Flow>,
    merge: Merge,
    pending: Pending,
}

impl Receivers {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            lans: BTreeMap::new(),
            names: HashMap::new(),
            entries: 0,
            upstream: BTreeSet::new(),
            merge: Merge::default(),
            pending: Pending::default(),
        }
    }

    pub fn lans(&self) -> &BTreeMap<Arc<str>, Lan> {
        &self.lans
    }

    /// For the start, a reload, and any change of a link. The first queries follow from
    /// `handle_timeout`, so that `restore` can come before them.
    pub fn configure(&mut self, now: Instant, config: &AgentConfig, links: &Links) {
        let links: HashMap<_, _> = links.values().map(|link| (&*link.name, link)).collect();
        let mut old = std::mem::take(&mut self.lans);
        self.names.clear();
        for configured in &config.interfaces {
            let link = links.get(&*configured.name).copied();
            if link.is_none() && configured.is_pattern() {
                continue;
            }
            let domain = Domain::of(config, configured);
            let name = Arc::<str>::from(&*configured.name);
            let known = old.remove(&name);
            let is_current = known
                .as_ref()
                .is_some_and(|lan| lan.interface().is(configured, domain, link));
            let mut lan = known.unwrap_or_else(|| {
                self.seed = self.seed.wrapping_add(1);
                Lan::new(now, self.seed, configured)
            });
            if !is_current {
                let interface = LanInterface::new(configured, domain, link);
                lan.touch_all(&mut self.pending);
                edit(&mut lan, now, &mut self.entries, &mut self.pending, |lan| {
                    lan.configure(now, interface, &self.upstream)
                });
                lan.touch_all(&mut self.pending);
            }
            self.names
                .extend(link.map(|link| (link.index, name.clone())));
            self.lans.insert(name, lan);
        }
        for lan in old.into_values() {
            self.entries -= lan.entries();
            lan.remove(&mut self.pending);
        }
        self.admit_waiting(now);
    }

    /// Takes back one record of an earlier run, after the first `configure`.
    pub fn restore(&mut self, now: Instant, text: &str, value: Json) {
        let Some(key) = Key::parse(text) else {
            return self
                .pending
                .outputs
                .push_back(Output::Save(text.into(), None));
        };
        let mut record = None;
        if let Some(lan) = self.lans.get_mut(key.interface()) {
            edit(lan, now, &mut self.entries, &mut self.pending, |lan| {
                if let Err(error) = lan.restore(now, &key, &value) {
                    warn!(record = text, %error, "dropping a saved record that cannot be read");
                }
            });
            record = lan.record(&key);
        }
        if record == Some(value) {
            self.pending.records.remove(&key);
        } else {
            self.pending.records.insert(key);
        }
    }

    /// Takes what a forwarder still delivers for the membership of an earlier run.
    pub fn presume_from(&mut self, now: Instant, mut deliveries: Vec<(DeliveryKey, Vec<u32>)>) {
        deliveries.sort_unstable();
        for lan in self.lans.values_mut() {
            let Some(ifindex) = lan.interface().ifindex() else {
                continue;
            };
            let label = lan.interface().config().label();
            edit(lan, now, &mut self.entries, &mut self.pending, |lan| {
                for (group, want) in saved::wants_behind(&deliveries, label, ifindex) {
                    lan.presume(now, group, want, false);
                }
                for (group, want) in saved::wants_behind(&deliveries, label, ifindex | INWARD) {
                    lan.presume(now, group, want, true);
                }
            });
        }
    }

    pub fn handle_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.on_link(now, ifindex, |lan| lan.handle_frame(now, frame, false));
    }

    pub fn handle_local_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.on_link(now, ifindex, |lan| lan.handle_frame(now, frame, true));
    }

    pub fn handle_overflow(&mut self, now: Instant, ifindex: u32, frames: u32) {
        self.on_link(now, ifindex, |lan| lan.handle_overflow(now, frames));
    }

    pub fn handle_route(&mut self, now: Instant, ifindex: u32, source: IpAddr, hops: &[NextHop]) {
        self.on_link(now, ifindex, |lan| lan.handle_route(now, source, hops));
    }

    pub fn handle_inward_way(&mut self, now: Instant, ifindex: u32, failure: Option<String>) {
        self.on_link(now, ifindex, |lan| lan.handle_inward_way(failure));
    }

    /// The sources whose routes are needed, each with its link, if they may have changed.
    pub fn take_watched_sources(&mut self) -> Option<BTreeSet<(u32, IpAddr)>> {
        let has_changed = std::mem::take(&mut self.pending.has_new_sources);
        has_changed.then(|| {
            self.lans
                .values_mut()
                .flat_map(Lan::watched_sources)
                .collect()
        })
    }

    pub fn handle_mdb(&mut self, now: Instant, event: MdbEvent) {
        let bridge = match &event {
            MdbEvent::Set(entry) | MdbEvent::Deleted(entry) => entry.bridge,
            MdbEvent::Table { bridge, .. } => *bridge,
        };
        self.on_link(now, bridge, |lan| lan.handle_mdb(now, event));
    }

    fn on_link(&mut self, now: Instant, ifindex: u32, handle: impl FnOnce(&mut Lan)) {
        let (name, before) = (self.names.get(&ifindex), self.entries);
        if let Some(lan) = name.and_then(|name| self.lans.get_mut(name)) {
            edit(lan, now, &mut self.entries, &mut self.pending, handle);
        }
        if self.entries < before {
            self.admit_waiting(now);
        }
    }

    /// A host repeats a report that was refused, but a bridge tells of an entry only once.
    fn admit_waiting(&mut self, now: Instant) {
        for lan in self.lans.values_mut() {
            if lan.snooped().is_limited_by(Ignored::ShareLimit) {
                edit(
                    lan,
                    now,
                    &mut self.entries,
                    &mut self.pending,
                    Lan::admit_waiting,
                );
            }
        }
    }

    /// Says whether this router forwards a flow as its ingress.
    pub fn set_upstream(&mut self, now: Instant, flow: Flow, wanted: bool) {
        let has_changed = if wanted {
            self.upstream.insert(flow)
        } else {
            self.upstream.remove(&flow)
        };
        if has_changed {
            for lan in self.lans.values_mut() {
                lan.set_upstream(now, flow, wanted);
                if lan.border().is_some() {
                    lan.flush(now, &mut self.pending);
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let before = self.entries;
        for lan in self.lans.values_mut() {
            if lan.deadline().is_some_and(|due| due <= now) {
                edit(lan, now, &mut self.entries, &mut self.pending, |lan| {
                    lan.handle_timeout(now)
                });
            }
        }
        if self.entries < before {
            self.admit_waiting(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let lans = self.lans.values().filter_map(Lan::deadline);
        lans.chain(self.merge.deadline()).min()
    }

    /// Called until it returns `None`, after every batch of events. Joins come before leaves.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        while self.pending.outputs.is_empty()
            && let Some((label, group)) = self.pending.groups.pop_first()
        {
            let in_vpn = |lan: &&Lan| lan.interface().config().label() == label;
            let lans = self.lans.values().filter(in_vpn);
            self.merge
                .update(now, label, group, lans, &mut self.pending.outputs);
        }
        let free = Share::POOL.saturating_sub(self.entries);
        let output = self.pending.outputs.pop_front();
        output
            .or_else(|| self.merge.poll_leave(now, free).map(Output::Leave))
            .or_else(|| self.poll_save())
    }

    fn poll_save(&mut self) -> Option<Output> {
        let key = self.pending.records.pop_first()?;
        let lan = self.lans.get(key.interface());
        let record = lan.and_then(|lan| lan.record(&key));
        Some(Output::Save(key.to_string(), record))
    }

    /// Member hosts where they are known, and at least one for each member interface. A join that
    /// only `leave-delay` keeps has one, for none would mean a leave.
    pub fn members(&self, membership: &Membership) -> u32 {
        let members: usize = self.lans.values().map(|lan| lan.members(membership)).sum();
        (members as u32).max(self.merge.is_joined(membership).into())
    }

    pub fn follows_a_bridge(&self) -> bool {
        self.lans
            .values()
            .any(|lan| lan.interface().follows_bridge())
    }

    pub fn clear_counters(&mut self) {
        self.lans.values_mut().for_each(Lan::clear_counters);
    }
}

/// Every change to a LAN's members goes through here, so that the LAN knows its share beforehand,
/// and `entries`, the sum over all LANs, is true afterwards.
fn edit(
    lan: &mut Lan,
    now: Instant,
    entries: &mut usize,
    pending: &mut Pending,
    change: impl FnOnce(&mut Lan),
) {
    let held_by_others = *entries - lan.entries();
    lan.set_share(Share { held_by_others });
    change(lan);
    lan.flush(now, pending);
    *entries = held_by_others + lan.entries();
}
