//! The groups of one link, with their limits and timers.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

use super::group::{Doubt, Group, Question};
use super::querier::Timing;
use super::{Family, Host, Ignored, Query, Record, RecordKind, Version, Want};
use crate::bier::is_ssm_group;

/// For one link. A claim is one host's wish for one source, or for all.
pub mod limits {
    pub const SOURCES: usize = 131_072;
    pub const SOURCES_PER_GROUP: usize = 1024;
    pub const CLAIMS: usize = 262_144;
    pub const CLAIMS_PER_GROUP: usize = 4096;
}

/// Groups served in one call, so that a mass expiry delays nothing else.
const TIMEOUT_BATCH: usize = 256;

/// What the operator lets hosts ask for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    /// Every group when `None`.
    pub allow: Option<Vec<IpNet>>,
    /// Groups, and a source that any-source joins of them stand for.
    pub ssm_map: Vec<(IpNet, IpAddr)>,
    pub max_groups: usize,
    pub fast_leave: bool,
}

impl Policy {
    pub fn allows(&self, group: IpAddr) -> bool {
        let covers = |prefixes: &Vec<IpNet>| prefixes.iter().any(|p| p.contains(&group));
        self.allow.as_ref().is_none_or(covers)
    }

    /// The sources of every entry that covers the group, sorted.
    pub fn mapped_sources(&self, group: IpAddr) -> Vec<IpAddr> {
        let covering = self.ssm_map.iter().filter(|(p, _)| p.contains(&group));
        Want::new(covering.map(|&(_, source)| source).collect(), None).named
    }

    /// Whether an any-source join of the group is refused or mapped.
    pub fn is_source_specific(&self, group: IpAddr) -> bool {
        is_ssm_group(group) || self.ssm_map.iter().any(|(p, _)| p.contains(&group))
    }

    /// What may be had of a want that did not come through [`Table::handle_record`], and why
    /// that is less than all.
    pub fn screen(&self, group: IpAddr, mut want: Want) -> (Want, Option<Ignored>) {
        if !want.is_empty() && !self.allows(group) {
            return (Want::default(), Some(Ignored::NotAllowed));
        }
        if want.all_but.is_none() || !self.is_source_specific(group) {
            return (want, None);
        }
        let mut mapped = self.mapped_sources(group);
        let refused = mapped.is_empty().then_some(Ignored::AnySourceInSsm);
        mapped.retain(|&source| want.admits(source));
        want.named.extend(mapped);
        (Want::new(want.named, None), refused)
    }

    /// Applies `ssm-map` and RFC 4604 section 3. Says too whether the group is source-specific.
    fn translate<'a>(
        &self,
        version: Version,
        record: &'a Record,
    ) -> Result<(Cow<'a, Record>, bool), Ignored> {
        if !self.allows(record.group) {
            return Err(Ignored::NotAllowed);
        }
        let specific = self.is_source_specific(record.group);
        if !specific || version == Version::V3 && !record.kind.is_exclude() {
            return Ok((Cow::Borrowed(record), specific));
        }
        let mut sources = self.mapped_sources(record.group);
        if sources.is_empty() {
            return Err(Ignored::AnySourceInSsm);
        }
        sources.retain(|source| record.sources.binary_search(source).is_err());
        let kind = match record.kind.is_exclude() {
            true => RecordKind::Allow,
            false => RecordKind::Block,
        };
        let mapped = Record {
            kind,
            sources,
            ..*record
        };
        Ok((Cow::Owned(mapped), true))
    }
}

#[derive(Debug, Default)]
pub struct Table {
    policy: Policy,
    groups: BTreeMap<IpAddr, Group>,
    timers: BTreeSet<(Instant, IpAddr)>,
    sources: usize,
    claims: usize,
    /// Groups whose [`Want`] has changed, for the owner to take.
    pub changed: BTreeSet<IpAddr>,
    /// For the owner to send, if it is the querier.
    pub(super) questions: Vec<Question>,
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

    pub fn clear(&mut self) {
        self.changed.extend(self.groups.keys());
        self.groups.clear();
        self.timers.clear();
        (self.sources, self.claims) = (0, 0);
    }

    /// Changes one group, and keeps the totals, the timers and `changed` true.
    fn edit<T>(
        &mut self,
        address: IpAddr,
        change: impl FnOnce(&mut Group, &mut Vec<Question>) -> T,
    ) -> T {
        let group = self.groups.entry(address).or_default();
        let before = group.want();
        self.sources -= group.source_count();
        self.claims -= group.hosts.len();
        if let Some(due) = group.scheduled {
            self.timers.remove(&(due, address));
        }
        let result = change(group, &mut self.questions);
        if group.want() != before {
            self.changed.insert(address);
        }
        if group.is_empty() {
            self.groups.remove(&address);
            return result;
        }
        self.sources += group.source_count();
        self.claims += group.hosts.len();
        group.scheduled = group.deadline();
        self.timers
            .extend(group.scheduled.map(|due| (due, address)));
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
        let source_room = limits::SOURCES.saturating_sub(self.sources);
        let claim_room = limits::CLAIMS.saturating_sub(self.claims);
        let fast_leave = self.policy.fast_leave;
        let fresh = now + timing.membership_interval();

        self.edit(address, |group, questions| {
            if older_report {
                group.note_host(version, fresh);
            }
            if joins {
                group.last_reporter = Some(from.address);
            }
            let mut outcome = Ok(());
            if kind != RecordKind::Block || group.is_exclude() {
                outcome = fit_sources(group, &mut record, source_room);
            }
            let room = claim_room.min(limits::CLAIMS_PER_GROUP.saturating_sub(group.hosts.len()));
            if !group.hosts.track(from, &record, fresh, room) {
                group.untracked = Some(fresh);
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
            let doubt = group.apply(&record, fresh);
            let to = now + timing.last_member_time();
            if timing.querier && group.lower(&doubt, to, timing.robustness) {
                group.ask(now, address, timing, questions);
            }
            if fast_leave {
                group.leave_fast(&doubt);
            }
            outcome
        })
    }

    /// RFC 3376 section 6.6.1.
    pub(super) fn handle_query(&mut self, now: Instant, query: &Query, timing: &Timing) {
        let known = query.group.filter(|group| self.groups.contains_key(group));
        let (Some(address), false) = (known, query.suppress) else {
            return;
        };
        let doubt = Doubt {
            group: query.sources.is_empty(),
            sources: match query.sources.is_empty() {
                true => self.policy.mapped_sources(address),
                false => query.sources.clone(),
            },
        };
        let wait = query.max_response.max(timing.last_member_interval);
        let to = now + wait * timing.robustness.into();
        self.edit(address, |group, _| group.lower(&doubt, to, 0));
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
            let Some(&(_, address)) = self.timers.first().filter(|(due, _)| *due <= now) else {
                return;
            };
            self.edit(address, |group, questions| {
                group.expire(now);
                if group.query_is_due(now) {
                    let timing = &timings[Family::of(address) as usize];
                    group.ask(now, address, timing, questions);
                }
            });
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due)
    }
}

/// Drops from the record the new sources that there is no room for.
fn fit_sources(group: &Group, record: &mut Cow<Record>, room: usize) -> Result<(), Ignored> {
    let mut room = room.min(limits::SOURCES_PER_GROUP.saturating_sub(group.source_count()));
    if record.sources.len() <= room {
        return Ok(());
    }
    let mut outcome = Ok(());
    record.to_mut().sources.retain(|&source| {
        if group.has_source(source) {
            return true;
        }
        match room {
            0 => outcome = Err(Ignored::SourceLimit),
            _ => room -= 1,
        }
        outcome.is_ok()
    });
    outcome
}
