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
use crate::membership::{Ignored, Policy, Share, Version, Want};
use crate::model::network::{MdbEntry, MdbEvent};

#[derive(Debug, Default)]
pub struct Snooped {
    /// The VLAN that is followed, 0 without VLAN filtering; `None` while nothing is.
    vlan: Option<u16>,
    policy: Policy,
    share: Share,
    known: bool,
    /// Bounded by the bridge's `mcast_hash_max`. Each group's are sorted by port.
    mdb: BTreeMap<IpAddr, Vec<MdbEntry>>,
    /// What has been admitted, and how much of the router's pool that holds.
    wants: BTreeMap<IpAddr, Want>,
    entries: usize,
    /// Groups beyond `max-groups`. The bridge will not tell of them again.
    over_max_groups: BTreeSet<IpAddr>,
    /// The same for groups that the share has room for only in part, or not at all.
    over_share: BTreeSet<IpAddr>,
    overheard: Overheard,
    changed: BTreeSet<IpAddr>,
    refused: Vec<(IpAddr, Ignored)>,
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

    pub fn set_share(&mut self, share: Share) {
        self.share = share;
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    /// Members that were learnt in another way keep their places, whatever the limits, if the next
    /// table or change of VLAN has them too.
    pub fn inherit(&mut self, members: impl Iterator<Item = (IpAddr, Want)>) {
        for (group, want) in members {
            self.set_want(group, want);
        }
    }

    /// The groups whose [`Want`] has changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    pub fn take_refused(&mut self) -> Vec<(IpAddr, Ignored)> {
        std::mem::take(&mut self.refused)
    }

    pub fn forget(&mut self) {
        self.known = false;
        self.mdb.clear();
        self.review_all();
    }

    pub fn handle(&mut self, event: MdbEvent) {
        let (entry, present) = match event {
            MdbEvent::Set(entry) => (entry, true),
            MdbEvent::Deleted(entry) => (entry, false),
            MdbEvent::Table { entries, .. } => {
                self.known = true;
                self.mdb.clear();
                for entry in entries {
                    self.store(entry, true);
                }
                return self.review_all();
            }
        };
        let group = entry.group;
        self.store(entry, present);
        // The number of its ports may matter, even if what they want has not changed.
        self.changed
            .extend(self.wants.contains_key(&group).then_some(group));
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
        let entries = self.mdb.entry(group).or_default();
        let key = |entry: &MdbEntry| (entry.port, entry.vlan, entry.source);
        let index = entries
            .binary_search_by_key(&key(&entry), key)
            .inspect(|&index| _ = entries.remove(index))
            .unwrap_or_else(|index| index);
        if present {
            entries.insert(index, entry);
        } else if entries.is_empty() {
            self.mdb.remove(&group);
        }
    }

    fn port_wants(&self, group: IpAddr) -> impl Iterator<Item = Want> {
        let entries = self.mdb.get(&group).map_or(&[][..], Vec::as_slice);
        let ports = entries.chunk_by(|a, b| (a.port, a.vlan) == (b.port, b.vlan));
        let is_specific = self.policy.is_source_specific(group);
        ports.filter_map(move |port| {
            // The (*,G) entry sorts first.
            let first = port.first().filter(|first| Some(first.vlan) == self.vlan)?;
            let sources = |blocked| {
                let entries = port.iter().filter(move |entry| entry.blocked == blocked);
                entries.filter_map(|entry| entry.source).collect()
            };
            let takes_any = first.source.is_none() && !first.include;
            // Policy will take "any" from a source-specific group, but not the sources that are named.
            let named = if takes_any && !is_specific {
                Vec::new()
            } else {
                sources(false)
            };
            Some(Want::new(named, takes_any.then(|| sources(true))))
        })
    }

    /// What the ports ask for, before policy.
    pub fn asked(&self, group: IpAddr) -> Want {
        self.port_wants(group)
            .fold(Want::default(), |all, port| all.union(&port))
    }

    /// The limit that keeps out some of what the table has for the group.
    pub fn limit_on(&self, group: IpAddr) -> Option<Ignored> {
        if self.over_max_groups.contains(&group) {
            Some(Ignored::GroupLimit)
        } else {
            self.over_share
                .contains(&group)
                .then_some(Ignored::ShareLimit)
        }
    }

    /// Whether the limit keeps out anything that the table has.
    pub fn is_limited_by(&self, limit: Ignored) -> bool {
        match limit {
            Ignored::GroupLimit => !self.over_max_groups.is_empty(),
            Ignored::ShareLimit => !self.over_share.is_empty(),
            _ => false,
        }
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
        let (mut want, refused) = self.policy.screen(group, self.asked(group));
        self.refused.extend(refused.map(|cause| (group, cause)));
        let is_new = !want.is_empty() && !self.wants.contains_key(&group);
        if is_new && self.wants.len() >= self.policy.max_groups {
            self.over_share.remove(&group);
            if self.over_max_groups.insert(group) {
                self.refused.push((group, Ignored::GroupLimit));
            }
            return;
        }
        self.over_max_groups.remove(&group);
        if self.fit_share(group, &mut want) {
            self.over_share.remove(&group);
        } else if self.over_share.insert(group) {
            self.refused.push((group, Ignored::ShareLimit));
        }
        self.set_want(group, want);
    }

    /// Drops the new entries that the share has no room for, and says whether all fitted.
    fn fit_share(&self, group: IpAddr, want: &mut Want) -> bool {
        let nothing = Want::default();
        let old = self.wants.get(&group).unwrap_or(&nothing);
        let freed = old
            .entries()
            .filter(|&entry| !want.has_entry(entry))
            .count();
        let (mut room, mut all_fit) = (self.share.room(self.entries - freed), true);
        want.retain(|entry| {
            if old.has_entry(entry) {
                return true;
            }
            all_fit &= room > 0;
            room = room.saturating_sub(1);
            all_fit
        });
        all_fit
    }

    fn set_want(&mut self, group: IpAddr, want: Want) {
        let old = self.wants.remove(&group).unwrap_or_default();
        if old != want {
            self.entries = self.entries - old.entries().count() + want.entries().count();
            self.changed.insert(group);
        }
        if !want.is_empty() {
            self.wants.insert(group, want);
        } else if !old.is_empty() {
            self.overheard.forget(group);
        }
    }

    /// Those that were admitted come first, so that they keep their places.
    fn review_all(&mut self) {
        self.over_max_groups.clear();
        self.over_share.clear();
        let admitted = self.wants.keys();
        let others = self
            .mdb
            .keys()
            .filter(|group| !self.wants.contains_key(group));
        for group in Vec::from_iter(admitted.chain(others).copied()) {
            self.review(group);
        }
        self.admit_waiting();
    }

    /// A review takes a group off the list that it is on, or else uses up the room that there is.
    pub fn admit_waiting(&mut self) {
        while self.wants.len() < self.policy.max_groups
            && let Some(&group) = self.over_max_groups.first()
        {
            self.review(group);
        }
        while self.share.room(self.entries) > 0
            && let Some(&group) = self.over_share.first()
        {
            self.review(group);
        }
    }
}
