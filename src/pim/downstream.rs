//! The channels that neighbours have joined through us (RFC 7761 section 4.5.2).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::message::Channel;
use crate::membership::{Ignored, Policy, Share, limits};
use crate::model::Deadlines;

/// What the link's policy and its other members leave room for.
#[derive(Clone, Copy)]
pub struct Room<'a> {
    pub policy: &'a Policy,
    pub share: Share,
    /// Of hosts, and of the other family.
    pub other_groups: usize,
    pub other_entries: usize,
}

#[derive(Debug, Default)]
pub struct Downstream {
    /// By group, each sorted.
    sources: BTreeMap<IpAddr, Vec<IpAddr>>,
    expiries: Deadlines<Channel>,
    prunes: Deadlines<Channel>,
}

impl Downstream {
    pub fn groups(&self) -> &BTreeMap<IpAddr, Vec<IpAddr>> {
        &self.sources
    }

    pub fn sources(&self, group: IpAddr) -> &[IpAddr] {
        self.sources.get(&group).map_or(&[], Vec::as_slice)
    }

    pub fn entries(&self) -> usize {
        self.expiries.len()
    }

    pub fn expiry(&self, channel: Channel) -> Option<Instant> {
        self.expiries.get(&channel)
    }

    pub fn admit(&self, channel: Channel, room: Room) -> Result<(), Ignored> {
        let sources = self.sources(channel.group);
        let groups = self.sources.len() + room.other_groups;
        if !room.policy.allows(channel.group) {
            Err(Ignored::NotAllowed)
        } else if self.expiry(channel).is_some() {
            Ok(())
        } else if sources.is_empty() && groups >= room.policy.max_groups {
            Err(Ignored::GroupLimit)
        } else if sources.len() >= limits::SOURCES_PER_GROUP {
            Err(Ignored::SourceLimit)
        } else if room.share.room(self.entries() + room.other_entries) == 0 {
            Err(Ignored::ShareLimit)
        } else {
            Ok(())
        }
    }

    /// Says whether the channel is new.
    pub fn join(&mut self, channel: Channel, until: Instant) -> bool {
        let earlier = self.expiry(channel);
        self.expiries.set(channel, earlier.max(Some(until)));
        self.prunes.cancel(&channel);
        let sources = self.sources.entry(channel.group).or_default();
        if let Err(place) = sources.binary_search(&channel.source) {
            sources.insert(place, channel.source);
        }
        earlier.is_none()
    }

    pub fn prune(&mut self, now: Instant, channel: Channel, override_time: Duration) {
        if self.expiry(channel).is_some() && self.prunes.get(&channel).is_none() {
            self.prunes.set(channel, now + override_time);
        }
    }

    /// Has every channel of these groups end at once.
    pub fn expire(&mut self, now: Instant, is_chosen: impl Fn(IpAddr) -> bool) {
        for (&group, sources) in self.sources.iter().filter(|(group, _)| is_chosen(**group)) {
            for &source in sources {
                self.expiries.set(Channel { group, source }, now);
            }
        }
    }

    /// A channel that has ended, and whether by a prune.
    pub fn pop_ended(&mut self, now: Instant) -> Option<(Channel, bool)> {
        let pruned = self.prunes.pop_due(now);
        let channel = pruned.or_else(|| self.expiries.pop_due(now))?;
        self.prunes.cancel(&channel);
        self.expiries.cancel(&channel);
        let sources = self.sources.entry(channel.group).or_default();
        sources.retain(|source| *source != channel.source);
        if sources.is_empty() {
            self.sources.remove(&channel.group);
        }
        Some((channel, pruned.is_some()))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries
            .next()
            .into_iter()
            .chain(self.prunes.next())
            .min()
    }
}
