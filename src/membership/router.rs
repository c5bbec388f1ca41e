//! The router side of one link: a group table, and a querier for each family.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::querier::{Querier, Timing};
use super::table::Table;
use super::{Family, Host, Ignored, Policy, Query, Record, Settings, Share, Version, Want};

/// The least time between two walks of the table that other routers' queries can cause.
const STRETCH_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Router {
    table: Table,
    queriers: [Querier; 2],
    /// Timers up to this were set before the start-up queries began. Once those have had their
    /// answers, any that is left belongs to a host that has gone.
    unconfirmed: [Option<Instant>; 2],
    /// Until when the querier that an earlier run followed may take to ask again.
    inherited: [Option<Instant>; 2],
    stretched: [Option<Instant>; 2],
    queries: VecDeque<(Family, Query)>,
}

impl Router {
    pub fn new(now: Instant, settings: [Settings; 2]) -> Self {
        Self {
            table: Table::default(),
            queriers: settings.map(|settings| Querier::new(now, settings)),
            unconfirmed: [None; 2],
            inherited: [None; 2],
            stretched: [None; 2],
            queries: VecDeque::new(),
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn forget_members(&mut self) {
        self.table.clear();
    }

    pub fn forget_members_but(&mut self, now: Instant, kept: &BTreeSet<IpAddr>) {
        let kept = Vec::from_iter(kept.iter().map(|&group| (group, self.table.want(group))));
        self.table.clear();
        for (group, want) in kept {
            self.presume(now, group, want);
        }
    }

    /// Asks all hosts of the family for their groups, soon.
    pub fn general_query(&self, family: Family) -> Query {
        let timing = self.timing(family);
        timing.query(None, timing.last_member_interval)
    }

    /// Limits what records may add from now on. It removes nobody.
    pub fn set_share(&mut self, share: Share) {
        self.table.set_share(share);
    }

    /// The groups whose [`Want`] has changed since the last call.
    pub fn take_changed(&mut self) -> BTreeSet<IpAddr> {
        self.table.take_changed()
    }

    pub fn querier(&self, family: Family) -> &Querier {
        &self.queriers[family as usize]
    }

    /// Starts both elections afresh, and keeps the members until hosts have had time to answer.
    pub fn restart(&mut self, now: Instant, settings: [Settings; 2]) {
        self.queriers = settings.map(|settings| Querier::new(now, settings));
        self.unconfirmed = Family::BOTH.map(|f| Some(now + self.timing(f).membership_interval()));
    }

    /// Carries on from an earlier run, which was the querier or had members last `lifetime`.
    pub fn resume(&mut self, now: Instant, family: Family, elected: bool, lifetime: Duration) {
        if elected {
            self.queriers[family as usize].resume();
        }
        self.inherited[family as usize] = Some(now + lifetime);
        self.table.retime(family, |timer| timer.max(now + lifetime));
    }

    fn timing(&self, family: Family) -> Timing {
        self.querier(family).timing()
    }

    pub fn configure(&mut self, now: Instant, settings: [Settings; 2], policy: Policy) {
        let old = self.table.policy();
        let resurvey = (&old.allow, &old.ssm_map) != (&policy.allow, &policy.ssm_map)
            || old.max_groups < policy.max_groups;
        if *old != policy {
            let lifetimes = Family::BOTH.map(|family| self.timing(family).membership_interval());
            self.table
                .set_policy(policy, now + lifetimes[0].max(lifetimes[1]));
        }
        for (family, settings) in Family::BOTH.into_iter().zip(settings) {
            let querier = &mut self.queriers[family as usize];
            let before = querier.timing().membership_interval();
            if querier.settings() != settings {
                querier.configure(now, settings);
            } else if resurvey {
                querier.survey(now);
            } else {
                continue;
            }
            // Timers set under a shorter interval cannot be told from those to come.
            let after = querier.timing().membership_interval();
            self.unconfirmed[family as usize] = Some(now + before.min(after));
        }
    }

    pub fn handle_record(
        &mut self,
        now: Instant,
        from: Host,
        version: Version,
        record: &Record,
    ) -> Result<(), Ignored> {
        let timing = self.timing(Family::of(record.group));
        self.table
            .handle_record(now, from, version, record, &timing)
    }

    pub fn handle_query(&mut self, now: Instant, from: IpAddr, query: &Query) {
        // Our own may be sent back by a switch.
        if self.querier(Family::of(from)).settings().address != Some(from) {
            self.handle_rival(now, from, query, false);
        }
    }

    /// For a query that is known to be another router's, although it may be from our own address.
    pub fn handle_rival(&mut self, now: Instant, from: IpAddr, query: &Query, wins_a_tie: bool) {
        let family = Family::of(from);
        let before = self.timing(family);
        self.queriers[family as usize].handle_rival(now, from, query, wins_a_tie);
        let timing = self.timing(family);
        if !timing.querier {
            self.unconfirmed[family as usize] = None;
        }
        // Members must last until a slower querier has had its answers.
        let stretched = &mut self.stretched[family as usize];
        if timing.interval > before.interval && stretched.is_none_or(|at| at + STRETCH_PAUSE < now)
        {
            *stretched = Some(now);
            self.prolong(now, family);
        }
        self.table.handle_query(now, query, &timing);
    }

    /// Keeps every member for a whole membership interval more.
    pub fn prolong(&mut self, now: Instant, family: Family) {
        let until = now + self.timing(family).membership_interval();
        self.table.retime(family, |timer| timer.max(until));
    }

    /// Takes a member on trust, until hosts have had time to answer.
    pub fn presume(&mut self, now: Instant, group: IpAddr, want: Want) {
        let family = Family::of(group);
        let own = self.timing(family).membership_interval();
        let inherited = self.inherited[family as usize].unwrap_or(now);
        self.table.presume(group, want, inherited.max(now + own));
        if self.timing(family).querier {
            self.unconfirmed[family as usize] = Some(now + own);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for family in Family::BOTH {
            let Some((query, last)) = self.queriers[family as usize].handle_timeout(now) else {
                continue;
            };
            if let Some(limit) = self.unconfirmed[family as usize].take_if(|_| last) {
                let timing = self.timing(family);
                let end = now + timing.max_response + timing.last_member_time();
                let cut = |timer: Instant| {
                    if timer <= limit {
                        timer.min(end)
                    } else {
                        timer
                    }
                };
                self.table.retime(family, cut);
            }
            self.queries.push_back((family, query));
        }
        let timings = Family::BOTH.map(|family| self.timing(family));
        self.table.handle_timeout(now, &timings);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let queriers = self.queriers.iter().filter_map(Querier::deadline);
        queriers.chain(self.table.deadline()).min()
    }

    pub fn poll_query(&mut self) -> Option<(Family, Query)> {
        for specific in self.table.take_specific_queries() {
            let family = Family::of(specific.group);
            let timing = self.timing(family);
            // Sent even if the election was lost meanwhile (RFC 2236 section 3).
            let query = Query {
                sources: specific.sources,
                suppress: specific.suppress,
                ..timing.query(Some(specific.group), timing.last_member_interval)
            };
            self.queries.push_back((family, query));
        }
        self.queries.pop_front()
    }
}
