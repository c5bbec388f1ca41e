//! `show groups`, `show interfaces` and metrics.

use std::collections::BTreeMap;
use std::iter::successors;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lan::Lan;
use super::{Membership, Receivers};
use crate::api::membership::{
    FilterMode, GroupOrigin, GroupRow, InterfaceRow, InterfaceState, IpFamily,
};
use crate::api::{Filter, Page, Query, Sample, after, entries_after};
use crate::config::agent::ReceiverMode;
use crate::membership::{Family, Ignored, Role};
use crate::model::network::MdbExpiries;
use crate::model::tables::{DeliveryKey, Traffic};

/// An interface and a group.
type GroupKey = (Arc<str>, IpAddr);

impl Lan {
    /// The next group that hosts, the bridge or the config ask for.
    fn group_after(&self, group: Option<IpAddr>) -> Option<IpAddr> {
        fn next<V>(groups: &BTreeMap<IpAddr, V>, group: Option<IpAddr>) -> Option<IpAddr> {
            groups.range(after(group)).next().map(|(&next, _)| next)
        }
        let candidates = [
            next(self.router.table.groups(), group),
            next(self.snooped.wants(), group),
            next(&self.statics, group),
        ];
        candidates.into_iter().flatten().min()
    }

    /// Until the last member of the group goes, unless a host reports.
    fn time_left(&self, now: Instant, group: IpAddr, expiries: &MdbExpiries) -> Option<Duration> {
        if self.statics.contains_key(&group) {
            return None;
        }
        if self.snooped.wants().contains_key(&group) {
            let vlan = self.bridge()?.vlan.unwrap_or(0);
            return *expiries.get(&(self.ifindex()?, vlan, group))?;
        }
        let expiry = self.router.table.groups().get(&group)?.expiry()?;
        Some(expiry.saturating_duration_since(now))
    }

    fn group_rows(
        &self,
        now: Instant,
        group: IpAddr,
        filter: &Filter,
        expiries: &MdbExpiries,
        told: impl Fn(&Membership) -> bool,
        delivered: impl Fn(&DeliveryKey) -> Traffic,
    ) -> Vec<GroupRow> {
        let want = self.asked(group);
        let heard = self.router.table.groups().get(&group);
        let last_reporter = heard.and_then(|state| state.last_reporter);
        let reporter = (last_reporter.zip(heard.map(|state| state.version())))
            .or_else(|| self.snooped.reporter(now, group));
        let origins = [
            (GroupOrigin::Hosts, last_reporter.is_some()),
            (
                GroupOrigin::Kept,
                heard.is_some() && last_reporter.is_none(),
            ),
            (
                GroupOrigin::Bridge,
                self.snooped.wants().contains_key(&group),
            ),
            (GroupOrigin::Static, self.statics.contains_key(&group)),
        ];
        let (any, named): (Vec<_>, _) = want
            .joins()
            .map(|source| self.membership(group, source))
            .partition(|membership| membership.flow.is_any_source());
        let filters = [
            (FilterMode::Include, &*want.named, named),
            (FilterMode::Exclude, want.excluded(), any),
        ];
        let filters = filters.into_iter();
        filters
            .filter(|(_, _, joins)| joins.iter().any(|join| filter.admits(&join.flow)))
            .map(|(mode, sources, joins)| {
                let key = |join: &Membership| DeliveryKey {
                    label: self.config.label(),
                    group,
                    source: join.source(),
                };
                let traffic: Vec<_> = joins.iter().map(|join| delivered(&key(join))).collect();
                GroupRow {
                    interface: self.config.name.clone(),
                    rd: self.config.rd().vpn(),
                    group,
                    mode,
                    sources: sources.to_vec(),
                    origin: Vec::from_iter(origins.iter().filter(|o| o.1).map(|o| o.0)),
                    version: reporter.map(|(_, version)| version.name(Family::of(group))),
                    last_reporter: reporter.map(|(host, _)| host),
                    expires: self
                        .time_left(now, group, expiries)
                        .map(|left| left.as_secs()),
                    told: joins.iter().all(&told),
                    packets: traffic.iter().map(|one| one.packets).sum(),
                    bytes: traffic.iter().map(|one| one.bytes).sum(),
                }
            })
            .collect()
    }

    fn group_count(&self) -> usize {
        let (heard, snooped) = (self.router.table.groups(), self.snooped.wants());
        let statics = self.statics.keys();
        let only_static = statics.filter(|g| !heard.contains_key(g) && !snooped.contains_key(g));
        let only_snooped = snooped.keys().filter(|g| !heard.contains_key(g));
        heard.len() + only_snooped.count() + only_static.count()
    }

    pub fn state(&self) -> InterfaceState {
        match &self.link {
            None => InterfaceState::Missing,
            Some(link) if link.mac.is_none() => InterfaceState::NotEthernet,
            Some(link) if link.up => InterfaceState::Up,
            Some(_) => InterfaceState::Down,
        }
    }

    fn querier_text(&self, family: Family) -> Option<String> {
        let querier = self.router.querier(family);
        let bridge_queries = self.bridge().is_some_and(|b| b.snooping && b.querier);
        match (querier.address(), querier.role()) {
            (Some(address), Role::Listener) => Some(address.to_string()),
            (Some(address), _) => Some(format!("{address} (self)")),
            (None, _) => bridge_queries.then(|| "bridge".into()),
        }
    }

    fn row(&self) -> InterfaceRow {
        let has_members = self.config.receivers.is_some() || !self.statics.is_empty();
        let families = Family::BOTH
            .into_iter()
            .zip([IpFamily::Ipv4, IpFamily::Ipv6]);
        let forwarding = families.filter(|&(family, _)| {
            has_members && self.ifindex().is_some() && self.delivers(family)
        });
        let ignored = Ignored::ALL.map(|cause| (cause.name().into(), self.refusals.total(cause)));
        InterfaceRow {
            interface: self.config.name.clone(),
            state: self.state(),
            rd: self.config.rd().vpn(),
            receivers: self.config.receivers,
            igmp_querier: self.querier_text(Family::V4),
            mld_querier: self.querier_text(Family::V6),
            forwarding: forwarding.map(|(_, name)| name).collect(),
            vlan: self.bridge().and_then(|bridge| bridge.vlan),
            groups: self.group_count(),
            upstream_joins: self.upstream.joins(),
            ignored: ignored.into_iter().filter(|&(_, n)| n > 0).collect(),
        }
    }

    fn samples(&self) -> Vec<Sample> {
        let help = "Groups with members on the interface";
        let mut samples = vec![Sample::gauge(
            "bierd_groups",
            help,
            self.group_count() as u64,
        )];
        if self.config.upstream_join {
            let (help, joins) = ("Joins sent toward sources", self.upstream.joins() as u64);
            samples.push(Sample::gauge("bierd_upstream_joins", help, joins));
        }
        let Some(mode) = self.config.receivers else {
            return samples;
        };
        samples.extend(Ignored::ALL.map(|cause| {
            let help = "IGMP and MLD packets and records that were ignored";
            Sample::counter("bierd_membership_ignored", help, self.refusals.total(cause))
                .label("cause", cause.name())
        }));
        samples.extend(Family::BOTH.map(|family| {
            let sample = match mode {
                ReceiverMode::Querier => {
                    let elected = self.router.querier(family).role() == Role::Elected;
                    Sample::gauge("bierd_querier", "1 if we are the querier", elected.into())
                }
                _ => {
                    let (help, lacks) = ("1 if nobody queries", self.lacks_querier(family));
                    Sample::gauge("bierd_querier_missing", help, lacks.into())
                }
            };
            sample.label("protocol", family.protocol().to_lowercase())
        }));
        if mode == ReceiverMode::Bridge {
            let (help, on) = ("1 if the bridge is snooping", self.follows_bridge());
            samples.push(Sample::gauge("bierd_bridge_snooping", help, on.into()));
        }
        samples
    }
}

impl Receivers {
    fn lans_in(&self, filter: &Filter) -> impl Iterator<Item = &Lan> {
        let lans = self.lans.values();
        lans.filter(|lan| filter.admits_interface(&lan.name))
    }

    pub fn follows_a_bridge(&self) -> bool {
        self.lans.values().any(Lan::follows_bridge)
    }

    pub fn list_groups(
        &self,
        now: Instant,
        query: &Query,
        told: impl Fn(&Membership) -> bool,
        delivered: impl Fn(&DeliveryKey) -> Traffic,
        page: &mut Page,
    ) {
        let (filter, timers) = (&query.filter, &query.bridge_timers);
        page.scan(
            |key| self.groups_after(filter, key),
            |(lan, group)| {
                if filter.group.is_some_and(|wanted| !wanted.contains(&group)) {
                    return Vec::new();
                }
                lan.group_rows(now, group, filter, timers, &told, &delivered)
            },
        );
    }

    fn groups_after(
        &self,
        filter: &Filter,
        key: Option<GroupKey>,
    ) -> impl Iterator<Item = (GroupKey, (&Lan, IpAddr))> {
        self.lans_in(filter).flat_map(move |lan| {
            let first = match &key {
                Some((name, _)) if lan.name < *name => None,
                Some((name, group)) if lan.name == *name => lan.group_after(Some(*group)),
                _ => lan.group_after(None),
            };
            let groups = successors(first, |&group| lan.group_after(Some(group)));
            groups.map(move |group| ((lan.name.clone(), group), (lan, group)))
        })
    }

    pub fn list_interfaces(&self, filter: &Filter, page: &mut Page) {
        page.scan(
            |key| entries_after(&self.lans, key),
            |(name, lan)| filter.admits_interface(name).then(|| lan.row()),
        );
    }

    pub fn samples(&self) -> Vec<Sample> {
        let samples = self.lans.values().flat_map(|lan| {
            let samples = lan.samples().into_iter();
            samples.map(|sample| sample.label("interface", &lan.name))
        });
        samples.collect()
    }

    pub fn clear_counters(&mut self) {
        for lan in self.lans.values_mut() {
            lan.refusals.clear_counts();
        }
    }
}
