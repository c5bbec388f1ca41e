//! A Linux bridge's snooping table, and what of it policy admits.
//!
//! For each port the kernel keeps a (*,G) entry that holds the filter mode, and an (S,G) entry for
//! each source in the filter. It announces a source's expiry only through the latter, so the source
//! lists of the former are not used.
//!
//! The kernel also copies each (S,G) entry to the ports that take any source. It announces a copy
//! as it does any entry, and makes it the port's own without a word, so copies count as entries.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::overheard::Overheard;
use crate::bier::is_link_local_group;
use crate::membership::{Ignored, Policy, Version, Want};
use crate::model::network::{MdbEntry, MdbEvent};

#[derive(Debug, Default)]
pub struct Snooped {
    /// The VLAN that is followed, 0 without VLAN filtering; `None` while nothing is.
    vlan: Option<u16>,
    policy: Policy,
    known: bool,
    /// Bounded by the bridge's `mcast_hash_max`. Each group's are sorted by port.
    entries: BTreeMap<IpAddr, Vec<MdbEntry>>,
    wants: BTreeMap<IpAddr, Want>,
    /// Groups beyond `max-groups`. The bridge will not tell of them again.
    waiting: BTreeSet<IpAddr>,
    overheard: Overheard,
    /// For the owner to take.
    pub changed: BTreeSet<IpAddr>,
    pub refused: Vec<(IpAddr, Ignored)>,
}

impl Snooped {
    pub fn wants(&self) -> &BTreeMap<IpAddr, Want> {
        &self.wants
    }

    /// Whether the whole table has been read.
    pub fn is_known(&self) -> bool {
        self.known
    }

    pub fn configure(&mut self, vlan: Option<u16>, policy: Policy) {
        if (self.vlan, &self.policy) != (vlan, &policy) {
            (self.vlan, self.policy) = (vlan, policy);
            self.review_all();
        }
    }

    pub fn forget(&mut self) {
        self.known = false;
        self.entries.clear();
        self.review_all();
    }

    pub fn handle(&mut self, event: MdbEvent) {
        let (entry, present) = match event {
            MdbEvent::Set(entry) => (entry, true),
            MdbEvent::Deleted(entry) => (entry, false),
            MdbEvent::Table { entries, .. } => {
                self.known = true;
                self.entries.clear();
                for entry in entries {
                    self.store(entry, true);
                }
                return self.review_all();
            }
        };
        let group = entry.group;
        self.store(entry, present);
        self.review(group);
        self.admit_waiting();
    }

    /// Notes a report that the bridge has passed up, which counts `until` then.
    pub fn overhear(
        &mut self,
        now: Instant,
        group: IpAddr,
        host: IpAddr,
        version: Version,
        until: Instant,
    ) {
        self.overheard.trim(&self.wants);
        self.overheard.note(now, group, host, version, until);
    }

    pub fn reporter(&self, now: Instant, group: IpAddr) -> Option<(IpAddr, Version)> {
        self.overheard
            .get(now, group)
            .filter(|_| self.wants.contains_key(&group))
    }

    fn store(&mut self, entry: MdbEntry, present: bool) {
        // The bridge device's own entries stand for this machine's sockets and upstream joins.
        if entry.port == entry.bridge || is_link_local_group(entry.group) {
            return;
        }
        let group = entry.group;
        let entries = self.entries.entry(group).or_default();
        let key = |entry: &MdbEntry| (entry.port, entry.vlan, entry.source);
        let index = entries
            .binary_search_by_key(&key(&entry), key)
            .inspect(|&index| _ = entries.remove(index))
            .unwrap_or_else(|index| index);
        if present {
            entries.insert(index, entry);
        } else if entries.is_empty() {
            self.entries.remove(&group);
        }
    }

    fn port_wants(&self, group: IpAddr) -> impl Iterator<Item = Want> {
        let entries = self.entries.get(&group).map_or(&[][..], Vec::as_slice);
        let ports = entries.chunk_by(|a, b| (a.port, a.vlan) == (b.port, b.vlan));
        let ports = ports.filter(|port| Some(port[0].vlan) == self.vlan);
        let specific = self.policy.is_source_specific(group);
        ports.map(move |port| {
            let sources = |blocked| {
                let entries = port.iter().filter(move |entry| entry.blocked == blocked);
                entries.filter_map(|entry| entry.source).collect()
            };
            match port[0].source.is_none() && !port[0].include {
                // Policy will take "any" away, but not from those who named their sources.
                true if specific => Want::new(sources(false), Some(sources(true))),
                true => Want::new(Vec::new(), Some(sources(true))),
                false => Want::new(sources(false), None),
            }
        })
    }

    /// What the ports ask for, before policy.
    pub fn asked(&self, group: IpAddr) -> Want {
        self.port_wants(group)
            .fold(Want::default(), |all, port| all.union(&port))
    }

    pub fn is_waiting(&self, group: IpAddr) -> bool {
        self.waiting.contains(&group)
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// How many ports have this join.
    pub fn ports(&self, group: IpAddr, source: Option<IpAddr>) -> usize {
        let wants = self.port_wants(group);
        let wants = wants.map(|want| self.policy.screen(group, want).0);
        wants
            .filter(|want| want.joins().any(|joined| joined == source))
            .count()
    }

    fn review(&mut self, group: IpAddr) {
        let (want, refused) = self.policy.screen(group, self.asked(group));
        self.refused.extend(refused.map(|cause| (group, cause)));
        let old = self.wants.get(&group);
        if want.is_empty() {
            self.waiting.remove(&group);
            if self.wants.remove(&group).is_some() {
                self.overheard.forget(group);
                self.changed.insert(group);
            }
        } else if old.is_none() && self.wants.len() >= self.policy.max_groups {
            if self.waiting.insert(group) {
                self.refused.push((group, Ignored::GroupLimit));
            }
        } else if old != Some(&want) {
            self.waiting.remove(&group);
            self.wants.insert(group, want);
            self.changed.insert(group);
        }
    }

    fn review_all(&mut self) {
        self.waiting.clear();
        let admitted = self.wants.keys();
        let others = self.entries.keys().filter(|g| !self.wants.contains_key(g));
        for group in Vec::from_iter(admitted.chain(others).copied()) {
            self.review(group);
        }
    }

    fn admit_waiting(&mut self) {
        while self.wants.len() < self.policy.max_groups
            && let Some(group) = self.waiting.pop_first()
        {
            self.review(group);
        }
    }
}
