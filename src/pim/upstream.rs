//! Our own joins, towards sources that lie behind a neighbour (RFC 7761 section 4.5.5).
//!
//! A join is never suppressed by another router's, which only says more than the RFC asks.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::message::{Channel, Entry};
use crate::model::Deadlines;

const PERIOD: Duration = Duration::from_secs(60);
/// Lets the overrides that one message calls for, or a flood of them, go out together.
const OVERRIDE_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub struct Upstream {
    /// Each with the neighbour that it is joined through.
    joins: BTreeMap<Channel, Option<IpAddr>>,
    timers: Deadlines<Channel>,
    /// By neighbour, for the owner to take. A later entry replaces an earlier one.
    to_send: BTreeMap<IpAddr, BTreeMap<Channel, Entry>>,
}

impl Upstream {
    pub fn joins(&self) -> &BTreeMap<Channel, Option<IpAddr>> {
        &self.joins
    }

    /// Joins, or moves the join. The loser of an assert forwards nothing, and needs no prune.
    pub fn aim(&mut self, now: Instant, channel: Channel, to: Option<IpAddr>, prunes_old: bool) {
        let old = self.joins.insert(channel, to).flatten();
        if old != to {
            self.queue(old.filter(|_| prunes_old), Entry::prune(channel));
            self.queue(to, Entry::join(channel));
            self.timers.set(channel, to.map(|_| now + PERIOD));
        }
    }

    pub fn leave(&mut self, now: Instant, channel: Channel) {
        self.aim(now, channel, None, true);
        self.joins.remove(&channel);
    }

    fn queue(&mut self, to: Option<IpAddr>, entry: Entry) {
        if let Some(neighbor) = to {
            let entries = self.to_send.entry(neighbor).or_default();
            entries.insert(entry.channel, entry);
        }
    }

    /// Repeats soon the joins through this neighbour, of one group or of all: it has restarted, or
    /// another router has pruned them.
    pub fn renew(&mut self, now: Instant, neighbor: IpAddr, group: Option<IpAddr>) {
        let lowest = IpAddr::from([0; 4]);
        let first = Channel {
            group: group.unwrap_or(lowest),
            source: lowest,
        };
        let onward = self.joins.range(first..);
        let chosen = onward.take_while(|(it, _)| group.is_none_or(|group| it.group == group));
        for (&channel, _) in chosen.filter(|(_, to)| **to == Some(neighbor)) {
            let due = self.timers.get(&channel).min(Some(now + OVERRIDE_DELAY));
            self.timers.set(channel, due);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(channel) = self.timers.pop_due(now) {
            self.queue(
                self.joins.get(&channel).copied().flatten(),
                Entry::join(channel),
            );
            self.timers.set(channel, now + PERIOD);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn take_entries(&mut self) -> impl Iterator<Item = (IpAddr, Vec<Entry>)> + use<> {
        let all = std::mem::take(&mut self.to_send).into_iter();
        all.map(|(to, entries)| (to, entries.into_values().collect()))
    }
}
