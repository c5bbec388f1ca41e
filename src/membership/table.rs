//! The groups of one link, with their limits and timers.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::group::{Group, SpecificQuery, ToQuery};
use super::querier::Timing;
use super::{Family, Host, Ignored, Policy, Query, Record, RecordKind, Share, Version, Want};
use crate::model::Deadlines;

/// For one link. A claim is one host's wish for one source, or for all.
pub mod limits {
    pub const SOURCES_PER_GROUP: usize = 1024;
    pub const CLAIMS: usize = 262_144;
    pub const CLAIMS_PER_GROUP: usize = 4096;
}

/// Groups served in one call, so that a mass expiry delays nothing else.
const TIMEOUT_BATCH: usize = 256;

#[derive(Debug, Default)]
pub struct Table {
    policy: Policy,
    groups: BTreeMap<IpAddr, Group>,
    /// Each group's earliest timer.
    timers: Deadlines<IpAddr>,
    share: Share,
    /// The sums over all groups.
    entries: usize,
    claims: usize,
    /// Groups whose [`Want`] has changed, for the owner to take.
    changed: BTreeSet<IpAddr>,
    /// For the owner to send, if it is the querier.
    specific_queries: Vec<SpecificQuery>,
}

impl Table {
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn groups(&self) -> &BTreeMap<IpAddr, Group> {
        &self.groups
    }

    pub fn want(&self, group: IpAddr) -> Want {
        self.groups.get(&group).map(Group::want).unwrap_or_default()
    }

    pub fn wants(&self) -> impl Iterator<Item = (IpAddr, Want)> {
        self.groups
            .iter()
            .map(|(&address, group)| (address, group.want()))
    }

    /// How much of the router's pool the groups hold.
    pub fn entries(&self) -> usize {
        self.entries
    }

    pub(super) fn set_share(&mut self, share: Share) {
        self.share = share;
    }

    pub(super) fn take_changed(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn take_specific_queries(&mut self) -> Vec<SpecificQuery> {
        std::mem::take(&mut self.specific_queries)
    }

    /// A lower `max_groups` removes nobody. `until` is how long newly mapped members last.
    pub(super) fn set_policy(&mut self, policy: Policy, until: Instant) {
        self.policy = policy;
        for address in Vec::from_iter(self.groups.keys().copied()) {
            let want = self.want(address);
            let (screened, _) = self.policy.screen(address, want.clone());
            if screened != want {
                self.edit(address, |group, _| {
                    *group = Group::default();
                    group.presume(&screened, until);
                });
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.changed.extend(self.groups.keys());
        self.groups.clear();
        self.timers = Deadlines::default();
        (self.entries, self.claims) = (0, 0);
    }

    /// Changes one group, and keeps the totals, the timers and `changed` true.
    fn edit<T>(
        &mut self,
        address: IpAddr,
        change: impl FnOnce(&mut Group, &mut Vec<SpecificQuery>) -> T,
    ) -> T {
        let group = self.groups.entry(address).or_default();
        let before = group.want();
        self.entries -= group.entries();
        self.claims -= group.hosts().len();

        let result = change(group, &mut self.specific_queries);
        if group.want() != before {
            self.changed.insert(address);
        }
        if group.is_empty() {
            self.groups.remove(&address);
            self.timers.cancel(&address);
            return result;
        }
        self.entries += group.entries();
        self.claims += group.hosts().len();
        self.timers.set(address, group.deadline());
        result
    }

    /// At a limit, the part of the record that needs no new state still takes effect.
    pub(super) fn handle_record(
        &mut self,
        now: Instant,
        from: Host,
        version: Version,
        record: &Record,
        timing: &Timing,
    ) -> Result<(), Ignored> {
        let older_report = version < Version::V3 && record.kind.is_exclude();
        let (mut record, specific) = self.policy.translate(version, record)?;
        let (address, kind) = (record.group, record.kind);
        let joins = record.joins();
        if !self.groups.contains_key(&address) {
            if !joins {
                return Ok(());
            } else if self.groups.len() >= self.policy.max_groups {
                return Err(Ignored::GroupLimit);
            }
        }
        let mut entry_room = self.share.room(self.entries);
        if kind.is_exclude() && !self.groups.get(&address).is_some_and(Group::is_exclude) {
            // The any-source join is an entry too, and the record means nothing without it.
            entry_room = entry_room.checked_sub(1).ok_or(Ignored::ShareLimit)?;
        }
        let claim_room = limits::CLAIMS.saturating_sub(self.claims);
        let fast_leave = self.policy.fast_leave;
        let fresh = now + timing.membership_interval();

        self.edit(address, |group, specific_queries| {
            if older_report {
                group.note_host(version, fresh);
            }
            if joins {
                group.note_reporter(from.address);
            }
            let mut outcome = Ok(());
            if kind != RecordKind::Block || group.is_exclude() {
                outcome = fit_sources(group, &mut record, entry_room);
            }
            let room = claim_room.min(limits::CLAIMS_PER_GROUP.saturating_sub(group.hosts().len()));
            if !group.track(from, &record, fresh, room) {
                outcome = outcome.and(Err(Ignored::HostLimit));
            }

            // RFC 3376 section 7.3.2. An IGMPv1 host would not answer a query in time.
            let oldest = group.version().min(timing.version);
            let any_source_hosts = group.version() < Version::V3 && !specific;
            let record = match kind {
                RecordKind::Block if any_source_hosts || oldest == Version::V1 => return outcome,
                RecordKind::ToInclude if oldest == Version::V1 => Cow::Owned(Record {
                    kind: RecordKind::Allow,
                    ..record.into_owned()
                }),
                RecordKind::ToExclude if any_source_hosts => Cow::Owned(Record {
                    sources: Vec::new(),
                    ..*record
                }),
                _ => record,
            };
            let to_query = group.apply(&record, fresh);
            let to = now + timing.last_member_time();
            if timing.querier && group.lower(&to_query, to, timing.robustness) {
                group.ask(now, address, timing, specific_queries);
            }
            if fast_leave {
                group.leave_fast(&to_query);
            }
            outcome
        })
    }

    /// RFC 3376 section 6.6.1.
    pub(super) fn handle_query(&mut self, now: Instant, query: &Query, timing: &Timing) {
        let known = query.group.filter(|group| self.groups.contains_key(group));
        let Some(address) = known.filter(|_| !query.suppress) else {
            return;
        };
        let to_query = ToQuery {
            group: query.sources.is_empty(),
            sources: if query.sources.is_empty() {
                self.policy.mapped_sources(address)
            } else {
                query.sources.clone()
            },
        };
        let wait = query.max_response.max(timing.last_member_interval);
        let to = now + wait * timing.robustness.into();
        self.edit(address, |group, _| group.lower(&to_query, to, 0));
    }

    /// Takes a member on trust. It was within the limits when it was learnt.
    pub(super) fn presume(&mut self, address: IpAddr, want: Want, until: Instant) {
        let (want, _) = self.policy.screen(address, want);
        self.edit(address, |group, _| group.presume(&want, until));
    }

    /// Moves every timer of one family.
    pub(super) fn retime(&mut self, family: Family, new_time: impl Fn(Instant) -> Instant) {
        let addresses = self.groups.keys().copied();
        for address in Vec::from_iter(addresses.filter(|&group| Family::of(group) == family)) {
            self.edit(address, |group, _| {
                group.timers().for_each(|timer| *timer = new_time(*timer));
            });
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, timings: &[Timing; 2]) {
        for _ in 0..TIMEOUT_BATCH {
            let Some(address) = self.timers.pop_due(now) else {
                return;
            };
            self.edit(address, |group, specific_queries| {
                group.expire(now);
                if group.query_is_due(now) {
                    let timing = &timings[Family::of(address) as usize];
                    group.ask(now, address, timing, specific_queries);
                }
            });
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}

/// Drops from the record the new sources that the group, or the link's share, has no room for.
fn fit_sources(
    group: &Group,
    record: &mut Cow<Record>,
    mut entry_room: usize,
) -> Result<(), Ignored> {
    let mut group_room = limits::SOURCES_PER_GROUP.saturating_sub(group.source_count());
    if record.sources.len() <= group_room.min(entry_room) {
        return Ok(());
    }
    let mut outcome = Ok(());
    record.to_mut().sources.retain(|&source| {
        if group.has_source(source) {
            return true;
        }
        // A source that a host still claims has its entry already.
        let new_entries = usize::from(!group.hosts().is_claimed(Some(source)));
        if group_room == 0 {
            outcome = Err(Ignored::SourceLimit);
            false
        } else if entry_room < new_entries {
            outcome = Err(Ignored::ShareLimit);
            false
        } else {
            group_room -= 1;
            entry_room -= new_entries;
            true
        }
    });
    outcome
}
