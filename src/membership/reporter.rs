//! The host side of one family on one link (RFC 3376 sections 5 and 7.2, RFC 3810 sections 6
//! and 8.2), for joining many groups at a snooping switch.
//!
//! Unlike a socket's joins, these have no limit but memory and end with no leave. A specific query
//! is answered with the group's whole state, and a report is never suppressed: both only say more
//! than the RFCs ask. Reports go out in paced batches, which a switch's CPU can take.
//!
//! Before `V3` a report silences the other members, and a router may ignore ours. So there we answer
//! a query last, when every host has.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use super::{Message, Query, Record, RecordKind, Version};
use crate::model::Deadlines;

const ROBUSTNESS: u8 = 2;
const UNSOLICITED_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_DELAY: Duration = Duration::from_secs(1);
const BATCH_PAUSE: Duration = Duration::from_millis(5);
/// Groups in a batch. Before `V3` each takes a frame of its own.
const BATCH: usize = 128;

/// A change that is still to be reported.
#[derive(Debug, Default)]
struct Change {
    sends_left: u8,
    /// The filter mode has changed, so the whole state is reported.
    mode: bool,
    sources: BTreeSet<IpAddr>,
}

#[derive(Debug)]
pub struct Reporter {
    /// How many times each is joined. A source of `None` means any.
    joins: BTreeMap<(IpAddr, Option<IpAddr>), u32>,
    changes: BTreeMap<IpAddr, Change>,
    /// When each change is next sent.
    change_timers: Deadlines<IpAddr>,
    /// Groups that a specific query has asked about.
    asked: BTreeSet<IpAddr>,
    answer_at: Instant,
    /// When the answer to a general query goes on, and after which group.
    sweep: Option<(Instant, Option<IpAddr>)>,
    sweep_again: bool,
    next_batch: Instant,
    /// The newest version that may be spoken.
    version: Version,
    /// Until when an IGMPv1 querier, and a `V2` one, count as present.
    older_queriers: [Option<Instant>; 2],
    query_interval: Duration,
    random: u64,
    reports: VecDeque<Message>,
}

impl Reporter {
    pub fn new(now: Instant, seed: u64, version: Version, query_interval: Duration) -> Self {
        Self {
            joins: BTreeMap::new(),
            changes: BTreeMap::new(),
            change_timers: Deadlines::default(),
            asked: BTreeSet::new(),
            answer_at: now,
            sweep: None,
            sweep_again: false,
            next_batch: now,
            version,
            older_queriers: [None; 2],
            query_interval,
            random: seed,
            reports: VecDeque::new(),
        }
    }

    pub fn configure(&mut self, version: Version, query_interval: Duration) {
        (self.version, self.query_interval) = (version, query_interval);
    }

    pub fn join_count(&self) -> usize {
        self.joins.len()
    }

    /// Joins are counted: each is ended by one call with `wanted` false.
    pub fn set(&mut self, now: Instant, group: IpAddr, source: Option<IpAddr>, wanted: bool) {
        let count = self.joins.entry((group, source)).or_default();
        let was_joined = *count > 0;
        *count = count.saturating_add_signed(if wanted { 1 } else { -1 });
        let joined = *count > 0;
        if !joined {
            self.joins.remove(&(group, source));
        }
        if joined != was_joined && (source.is_none() || !self.takes_any(group)) {
            self.announce(now, group, source);
        }
    }

    /// Reports everything as new, for a link that has come up.
    pub fn announce_all(&mut self, now: Instant) {
        for (group, source) in Vec::from_iter(self.joins.keys().copied()) {
            self.announce(now, group, source);
        }
    }

    fn announce(&mut self, now: Instant, group: IpAddr, source: Option<IpAddr>) {
        self.change_timers.set(group, now);
        let change = self.changes.entry(group).or_default();
        change.sends_left = ROBUSTNESS;
        change.mode |= source.is_none();
        change.sources.extend(source);
    }

    pub fn handle_query(&mut self, now: Instant, query: &Query) {
        let Some(group) = query.group else {
            if query.version < Version::V3 {
                let lasts = self.query_interval * ROBUSTNESS.into() + query.max_response;
                self.older_queriers[query.version as usize - 1] = Some(now + lasts);
            }
            // Early in the time allowed, which leaves the rest for a long answer.
            let early = self.random_delay((query.max_response / 4).min(LONGEST_DELAY));
            let start = now + early.max(self.time_for_hosts(now, query));
            match &mut self.sweep {
                Some((due, None)) => *due = start.min(*due),
                Some(_) => self.sweep_again = true,
                None => self.sweep = Some((start, None)),
            }
            return;
        };
        if self.sources(group).next().is_some() {
            if self.asked.is_empty() {
                self.answer_at = now + self.time_for_hosts(now, query);
            }
            self.asked.insert(group);
        }
    }

    fn time_for_hosts(&self, now: Instant, query: &Query) -> Duration {
        query.max_response * (self.version(now) < Version::V3).into()
    }

    fn random_delay(&mut self, longest: Duration) -> Duration {
        // Knuth's linear congruential generator; the high bits are the good ones.
        self.random = self
            .random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        longest * ((self.random >> 54) as u32 + 1) / 1024
    }

    fn version(&self, now: Instant) -> Version {
        let heard = match self.older_queriers.map(|until| until > Some(now)) {
            [true, _] => Version::V1,
            [_, true] => Version::V2,
            _ => Version::V3,
        };
        heard.min(self.version)
    }

    fn takes_any(&self, group: IpAddr) -> bool {
        self.joins.contains_key(&(group, None))
    }

    fn sources(&self, group: IpAddr) -> impl Iterator<Item = Option<IpAddr>> {
        let from_here = self.joins.range((group, None)..).map(|(key, _)| *key);
        from_here.map_while(move |(next, source)| (next == group).then_some(source))
    }

    fn group_after(&self, group: Option<IpAddr>) -> Option<IpAddr> {
        let highest = Some(IpAddr::from([0xff; 16]));
        let start = group.map_or(Bound::Unbounded, |group| Bound::Excluded((group, highest)));
        let (&(next, _), _) = self.joins.range((start, Bound::Unbounded)).next()?;
        Some(next)
    }

    /// The group's whole state, as one of the two kinds.
    fn state(&self, group: IpAddr, include: RecordKind, exclude: RecordKind) -> Record {
        let (kind, sources) = if self.takes_any(group) {
            (exclude, Vec::new())
        } else {
            (include, self.sources(group).flatten().collect())
        };
        Record {
            kind,
            group,
            sources,
        }
    }

    /// RFC 3376 section 5.1.
    fn change_records(&self, group: IpAddr, change: &Change) -> Vec<Record> {
        if change.mode || self.takes_any(group) {
            return vec![self.state(group, RecordKind::ToInclude, RecordKind::ToExclude)];
        }
        let joined = |source: &IpAddr| self.joins.contains_key(&(group, Some(*source)));
        let (allowed, blocked): (Vec<_>, _) = change.sources.iter().copied().partition(joined);
        let lists = [(RecordKind::Allow, allowed), (RecordKind::Block, blocked)];
        let lists = lists.into_iter().filter(|(_, sources)| !sources.is_empty());
        lists
            .map(|(kind, sources)| Record {
                kind,
                group,
                sources,
            })
            .collect()
    }

    fn next_change(&mut self, now: Instant, retry: Instant) -> Option<Vec<Record>> {
        let group = self.change_timers.pop_due(now)?;
        let mut change = self.changes.remove(&group)?;
        let records = self.change_records(group, &change);
        change.sends_left -= 1;
        if change.sends_left > 0 {
            self.change_timers.set(group, retry);
            self.changes.insert(group, change);
        }
        Some(records)
    }

    fn next_swept(&mut self, now: Instant) -> Option<IpAddr> {
        let (_, after) = self.sweep.filter(|(due, _)| *due <= now)?;
        let next = self.group_after(after);
        let goes_on = next.is_some() || std::mem::take(&mut self.sweep_again);
        self.sweep = goes_on.then_some((now, next));
        next
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.deadline().is_none_or(|due| due > now) {
            return;
        }
        self.next_batch = now + BATCH_PAUSE;
        let retry = now + self.random_delay(UNSOLICITED_INTERVAL);
        let mut records = Vec::new();
        for _ in 0..BATCH {
            records.extend(self.next_change(now, retry).into_iter().flatten());
            let asked = (self.answer_at <= now).then(|| self.asked.pop_first());
            if let Some(group) = asked.flatten().or_else(|| self.next_swept(now))
                && self.sources(group).next().is_some()
            {
                records.push(self.state(group, RecordKind::IsInclude, RecordKind::IsExclude));
            }
        }
        let version = self.version(now);
        if version < Version::V3 {
            records.dedup_by_key(|record| record.group);
            records.retain_mut(|record| {
                let joined = self.sources(record.group).next().is_some();
                record.kind = if joined {
                    RecordKind::IsExclude
                } else {
                    RecordKind::ToInclude
                };
                record.sources.clear();
                joined || version == Version::V2
            });
        }
        if !records.is_empty() {
            self.reports.push_back(Message::Report(version, records));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = [
            self.change_timers.next(),
            self.sweep.map(|(due, _)| due),
            self.asked.first().map(|_| self.answer_at),
        ];
        let due = due.into_iter().flatten().min()?;
        Some(due.max(self.next_batch))
    }

    pub fn poll_report(&mut self) -> Option<Message> {
        self.reports.pop_front()
    }
}
