//! One group's state on one link (RFC 3376 sections 6.2 to 6.6, RFC 3810 sections 7.2 to 7.6).

use std::net::IpAddr;
use std::time::Instant;

use super::hosts::Hosts;
use super::querier::Timing;
use super::{Host, Record, RecordKind, Version, Want};

#[derive(Debug)]
struct Source {
    address: IpAddr,
    /// `None` is the RFCs' timer of zero: the source is excluded.
    timer: Option<Instant>,
    queries_left: u8,
}

/// The "Send Q(G)" and "Send Q(G,A)" of a row of the state tables.
#[derive(Debug, Default, PartialEq)]
pub struct ToQuery {
    pub group: bool,
    pub sources: Vec<IpAddr>,
}

/// A specific query that is due; with no sources, for the whole group.
#[derive(Debug, PartialEq)]
pub struct SpecificQuery {
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
    pub suppress: bool,
}

#[derive(Debug, Default)]
pub struct Group {
    /// The group timer, which runs in EXCLUDE mode only.
    timer: Option<Instant>,
    /// Sorted by address.
    sources: Vec<Source>,
    queries_left: u8,
    next_query: Option<Instant>,
    v1_host: Option<Instant>,
    v2_host: Option<Instant>,
    hosts: Hosts,
    /// Until then there may be members that `hosts` had no room for.
    untracked: Option<Instant>,
    last_reporter: Option<IpAddr>,
}

impl Group {
    pub fn is_empty(&self) -> bool {
        self.timer.is_none() && self.sources.is_empty()
    }

    pub fn is_exclude(&self) -> bool {
        self.timer.is_some()
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// How much of the router's pool it holds. That is no less than its [`Want`] has, and no timer
    /// that runs out can make it more.
    pub fn entries(&self) -> usize {
        let only_claimed = self
            .hosts
            .named_sources()
            .filter(|&source| !self.has_source(source));
        usize::from(self.is_exclude()) + self.sources.len() + only_claimed.count()
    }

    pub fn hosts(&self) -> &Hosts {
        &self.hosts
    }

    /// `None` while the group is only kept from before a restart.
    pub fn last_reporter(&self) -> Option<IpAddr> {
        self.last_reporter
    }

    pub fn note_reporter(&mut self, host: IpAddr) {
        self.last_reporter = Some(host);
    }

    /// Adds at most `room` claims for the host, and says whether that was enough.
    pub fn track(&mut self, host: Host, record: &Record, until: Instant, room: usize) -> bool {
        let is_tracked = self.hosts.track(host, record, until, room);
        if !is_tracked {
            self.untracked = Some(until);
        }
        is_tracked
    }

    pub fn has_source(&self, address: IpAddr) -> bool {
        self.find(address).is_ok()
    }

    pub fn want(&self) -> Want {
        let sources = |running: bool| {
            let matching = self.sources.iter();
            let matching = matching.filter(move |source| source.timer.is_some() == running);
            matching.map(|source| source.address).collect::<Vec<_>>()
        };
        match self.timer {
            None => Want::new(sources(true), None),
            // The requested list will not do for the names: every IS_EX report empties it.
            Some(_) => Want::new(self.hosts.named_sources().collect(), Some(sources(false))),
        }
    }

    /// The group timer, and each source with its timer.
    #[cfg(test)]
    pub fn state(&self) -> (Option<Instant>, Vec<(IpAddr, Option<Instant>)>) {
        let sources = self.sources.iter().map(|s| (s.address, s.timer));
        (self.timer, sources.collect())
    }

    /// When the last of it goes, unless a host reports.
    pub fn expiry(&self) -> Option<Instant> {
        let timers = self.sources.iter().map(|source| source.timer);
        timers.fold(self.timer, Option::max)
    }

    /// The compatibility mode (RFC 3376 section 7.3.2).
    pub fn version(&self) -> Version {
        match (self.v1_host, self.v2_host) {
            (Some(_), _) => Version::V1,
            (_, Some(_)) => Version::V2,
            _ => Version::V3,
        }
    }

    pub fn note_host(&mut self, version: Version, until: Instant) {
        match version {
            Version::V1 => self.v1_host = Some(until),
            Version::V2 => self.v2_host = Some(until),
            Version::V3 => {}
        }
    }

    fn find(&self, address: IpAddr) -> Result<usize, usize> {
        self.sources
            .binary_search_by_key(&address, |source| source.address)
    }

    /// The source's record, which is made with `timer` if there is none.
    fn source(&mut self, address: IpAddr, timer: Option<Instant>) -> &mut Source {
        let index = self.find(address).unwrap_or_else(|index| {
            let source = Source {
                address,
                timer,
                queries_left: 0,
            };
            self.sources
                .reserve_exact(usize::from(self.sources.is_empty()));
            self.sources.insert(index, source);
            index
        });
        &mut self.sources[index]
    }

    /// The tables of RFC 3376 section 6.4. `fresh` is a Group Membership Interval from now.
    pub fn apply(&mut self, record: &Record, fresh: Instant) -> ToQuery {
        use RecordKind::*;
        let listed = |address| record.sources.binary_search(&address).is_ok();
        let (kind, group_timer) = (record.kind, self.timer);
        for &address in &record.sources {
            match kind {
                IsInclude | ToInclude | Allow => self.source(address, None).timer = Some(fresh),
                Block if group_timer.is_none() => {}
                Block | ToExclude => _ = self.source(address, group_timer),
                IsExclude => _ = self.source(address, group_timer.and(Some(fresh))),
            }
        }
        if kind.is_exclude() {
            self.sources.retain(|source| listed(source.address));
            self.timer = Some(fresh);
        }
        let running = self.sources.iter().filter(|source| source.timer.is_some());
        let running = running.map(|source| source.address);
        ToQuery {
            group: kind == ToInclude && group_timer.is_some(),
            sources: match kind {
                Block | ToExclude => running.filter(|&address| listed(address)).collect(),
                ToInclude => running.filter(|&address| !listed(address)).collect(),
                IsInclude | IsExclude | Allow => Vec::new(),
            },
        }
    }

    /// Takes `want` as if hosts had reported it, to last `until` then.
    pub fn presume(&mut self, want: &Want, until: Instant) {
        for &address in &want.named {
            self.source(address, Some(until));
        }
        if want.all_but.is_some() && self.timer.is_none() {
            self.timer = Some(until);
            for &address in want.excluded() {
                self.source(address, None);
            }
        }
        for source in want.joins() {
            self.hosts.presume(source, until);
        }
    }

    /// Ends at once what is to be queried and that no host claims. Hosts before `V3` keep quiet when
    /// another has answered, so with them only a query can tell.
    pub fn leave_fast(&mut self, to_query: &ToQuery) {
        if self.untracked.is_some() || self.version() < Version::V3 {
            return;
        }
        if self.timer.is_none() {
            self.sources.retain(|source| {
                to_query.sources.binary_search(&source.address).is_err()
                    || self.hosts.is_claimed(Some(source.address))
            });
        } else if to_query.group && self.hosts.len() == 0 {
            self.timer = None;
            self.sources.clear();
        }
    }

    /// RFC 3376 section 6.6.1; with `queries`, section 6.6.3. Says whether there is any to send.
    pub fn lower(&mut self, to_query: &ToQuery, to: Instant, queries: u8) -> bool {
        let mut ask = false;
        if to_query.group
            && let Some(timer) = &mut self.timer
        {
            *timer = to.min(*timer);
            self.queries_left = self.queries_left.max(queries);
            ask = true;
        }
        for &address in &to_query.sources {
            if let Ok(index) = self.find(address)
                && let Some(source) = self.sources.get_mut(index)
                && source.timer > Some(to)
            {
                source.timer = Some(to);
                source.queries_left = queries;
                ask = true;
            }
        }
        ask && queries > 0
    }

    pub fn query_is_due(&self, now: Instant) -> bool {
        self.next_query.is_some_and(|due| due <= now)
    }

    /// One round of the pending queries (RFC 3376 section 6.6.3).
    pub fn ask(
        &mut self,
        now: Instant,
        group: IpAddr,
        timing: &Timing,
        out: &mut Vec<SpecificQuery>,
    ) {
        let answered = |timer| timer > Some(now + timing.last_member_time());
        let mut push = |sources, suppress| {
            out.push(SpecificQuery {
                group,
                sources,
                suppress,
            })
        };
        if self.queries_left > 0 {
            self.queries_left -= 1;
            push(Vec::new(), answered(self.timer));
        }
        let mut more = self.queries_left > 0;
        let mut lists = [Vec::new(), Vec::new()];
        for source in self.sources.iter_mut().filter(|s| s.queries_left > 0) {
            source.queries_left -= 1;
            more |= source.queries_left > 0;
            lists[usize::from(answered(source.timer))].push(source.address);
        }
        for (sources, suppress) in lists.into_iter().zip([false, true]) {
            if !sources.is_empty() {
                push(sources, suppress);
            }
        }
        self.next_query = more.then(|| now + timing.last_member_interval);
    }

    /// RFC 3376 sections 6.3 and 6.5.
    pub fn expire(&mut self, now: Instant) {
        let own = [
            &mut self.timer,
            &mut self.v1_host,
            &mut self.v2_host,
            &mut self.untracked,
        ];
        let sources = self.sources.iter_mut().map(|source| &mut source.timer);
        for timer in own.into_iter().chain(sources) {
            timer.take_if(|due| *due <= now);
        }
        if self.timer.is_none() {
            self.queries_left = 0;
            self.sources.retain(|source| source.timer.is_some());
        }
        let mut hosts = std::mem::take(&mut self.hosts);
        hosts.prune(now, |source| {
            match source.map(|address| self.find(address)) {
                Some(Ok(index)) => self.sources[index].timer.is_some(),
                _ => self.timer.is_some(),
            }
        });
        self.hosts = hosts;
    }

    /// Every running timer that a report would renew.
    pub fn timers(&mut self) -> impl Iterator<Item = &mut Instant> {
        let own = [&mut self.timer, &mut self.v1_host, &mut self.v2_host];
        let sources = self.sources.iter_mut().map(|source| &mut source.timer);
        let all = own.into_iter().chain([&mut self.untracked]).chain(sources);
        all.flatten().chain(self.hosts.timers())
    }

    pub fn deadline(&mut self) -> Option<Instant> {
        let next_query = self.next_query;
        self.timers().map(|timer| *timer).chain(next_query).min()
    }
}
