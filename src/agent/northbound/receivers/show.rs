//! `show groups`, `show interfaces`, and the LANs' metrics.

use std::collections::BTreeMap;
use std::iter::successors;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::agent::receivers::{Border, Lan, LanInterface, Membership, Receivers};
use crate::api::membership::{
    FilterMode, GroupOrigin, GroupRow, InterfaceRow, InterfaceState, IpFamily,
};
use crate::api::{Filter, Page, Query, Sample, after, entries_after};
use crate::config::agent::ReceiverMode;
use crate::membership::{Family, Ignored, Role, Version};
use crate::model::network::MdbExpiries;
use crate::model::tables::{DeliveryKey, PortLoad, Traffic};
use crate::pim::Channel;

/// An interface and a group.
type GroupKey = (Arc<str>, IpAddr);

/// `told` says whether a PCE knows of a join, and `delivered` reads a delivery's counters.
pub fn list_groups(
    receivers: &Receivers,
    now: Instant,
    query: &Query,
    told: impl Fn(&Membership) -> bool,
    delivered: impl Fn(&DeliveryKey) -> Traffic,
    page: &mut Page,
) {
    page.scan(
        |key| groups_after(receivers, &query.filter, key),
        |(lan, group)| group_rows(lan, group, now, query, &told, &delivered),
    );
}

fn groups_after<'a>(
    receivers: &'a Receivers,
    filter: &Filter,
    key: Option<GroupKey>,
) -> impl Iterator<Item = (GroupKey, (&'a Lan, IpAddr))> {
    let lans = receivers
        .lans()
        .iter()
        .filter(|(name, _)| filter.admits_interface(name));
    lans.flat_map(move |(name, lan)| {
        let first = match &key {
            Some((last, _)) if name < last => None,
            Some((last, group)) if name == last => group_after(lan, Some(*group)),
            _ => group_after(lan, None),
        };
        let groups = successors(first, move |&group| group_after(lan, Some(group)));
        groups.map(move |group| ((name.clone(), group), (lan, group)))
    })
}

/// The next group that hosts, the bridge or the config ask for.
fn group_after(lan: &Lan, group: Option<IpAddr>) -> Option<IpAddr> {
    fn next<V>(groups: &BTreeMap<IpAddr, V>, group: Option<IpAddr>) -> Option<IpAddr> {
        groups.range(after(group)).next().map(|(&next, _)| next)
    }
    let candidates = [
        next(lan.router().table().groups(), group),
        next(lan.snooped().wants(), group),
        next(lan.statics(), group),
    ];
    let routers = lan.border().into_iter().flat_map(Border::routers);
    let joined = routers.map(|router| next(router.downstream().groups(), group));
    candidates.into_iter().chain(joined).flatten().min()
}

/// One row for the sources that are asked for by name, and one for the any-source join.
fn group_rows(
    lan: &Lan,
    group: IpAddr,
    now: Instant,
    query: &Query,
    told: impl Fn(&Membership) -> bool,
    delivered: impl Fn(&DeliveryKey) -> Traffic,
) -> Vec<GroupRow> {
    if query
        .filter
        .group
        .is_some_and(|wanted| !wanted.contains(&group))
    {
        return Vec::new();
    }
    let (config, want) = (lan.interface().config(), lan.asked(group));
    let joins = want
        .joins()
        .map(|source| lan.interface().membership(group, source));
    let (any, named): (Vec<_>, _) = joins.partition(|join| join.flow.is_any_source());
    let filters = [
        (FilterMode::Include, &*want.named, named),
        (FilterMode::Exclude, want.excluded(), any),
    ];
    let reporter = reporter(lan, group, now);
    let time_left = time_left(lan, group, now, &query.bridge_timers);

    let mut rows = Vec::new();
    for (mode, sources, joins) in filters {
        if !joins.iter().any(|join| query.filter.admits(&join.flow)) {
            continue;
        }
        let key = |join: &Membership| DeliveryKey {
            label: config.label(),
            group,
            source: join.source(),
        };
        let traffic = Vec::from_iter(joins.iter().map(|join| delivered(&key(join))));
        rows.push(GroupRow {
            interface: config.name.clone(),
            rd: config.rd().vpn(),
            group,
            mode,
            sources: sources.to_vec(),
            origin: origins(lan, group),
            version: reporter.map(|(_, version)| version.name(Family::of(group))),
            last_reporter: reporter.map(|(host, _)| host),
            hosts: hosts(lan, group, mode),
            expires: time_left.map(|left| left.as_secs()),
            told: joins.iter().all(&told),
            packets: traffic.iter().map(|one| one.packets).sum(),
            bytes: traffic.iter().map(|one| one.bytes).sum(),
        });
    }
    rows
}

fn hosts(lan: &Lan, group: IpAddr, mode: FilterMode) -> Vec<IpAddr> {
    const MOST_SHOWN: usize = 64;
    let tracked = lan.heard(group).into_iter().map(|state| state.hosts());
    let all = tracked.flat_map(|hosts| hosts.addresses(mode == FilterMode::Exclude));
    std::collections::BTreeSet::from_iter(all)
        .into_iter()
        .take(MOST_SHOWN)
        .collect()
}

fn origins(lan: &Lan, group: IpAddr) -> Vec<GroupOrigin> {
    let heard = lan.heard(group).map(|state| match state.last_reporter() {
        Some(_) => GroupOrigin::Hosts,
        None => GroupOrigin::Kept,
    });
    let snooped = lan
        .snooped()
        .wants()
        .get(&group)
        .map(|_| GroupOrigin::Bridge);
    let configured = lan.statics().get(&group).map(|_| GroupOrigin::Static);
    let joined = lan.border().filter(|it| !it.want(group).is_empty());
    [heard, snooped, configured, joined.map(|_| GroupOrigin::Pim)]
        .into_iter()
        .flatten()
        .collect()
}

/// The last reporter, and the oldest host's version.
fn reporter(lan: &Lan, group: IpAddr, now: Instant) -> Option<(IpAddr, Version)> {
    let heard = lan
        .heard(group)
        .and_then(|state| Some((state.last_reporter()?, state.version())));
    heard.or_else(|| lan.snooped().reporter(now, group))
}

/// Until the last member of the group goes, unless a host reports.
fn time_left(
    lan: &Lan,
    group: IpAddr,
    now: Instant,
    bridge_timers: &MdbExpiries,
) -> Option<Duration> {
    if lan.statics().contains_key(&group) {
        None
    } else if lan.snooped().wants().contains_key(&group) {
        let (bridge, vlan) = (lan.interface().ifindex()?, lan.interface().followed_vlan()?);
        *bridge_timers.get(&(bridge, vlan, group))?
    } else {
        let routers = lan
            .border()
            .map(|it| it.router(Family::of(group)).downstream());
        let of_pim = routers.into_iter().flat_map(|joins| {
            joins
                .sources(group)
                .iter()
                .filter_map(move |&source| joins.expiry(Channel { group, source }))
        });
        let last = of_pim
            .chain(lan.heard(group).and_then(|state| state.expiry()))
            .max()?;
        Some(last.saturating_duration_since(now))
    }
}

pub fn list_interfaces(
    receivers: &Receivers,
    load_of: impl Fn(u32) -> Option<PortLoad>,
    filter: &Filter,
    page: &mut Page,
) {
    page.scan(
        |key| entries_after(receivers.lans(), key),
        |(name, lan)| {
            filter
                .admits_interface(name)
                .then(|| interface_row(lan, lan.interface().ifindex().and_then(&load_of)))
        },
    );
}

fn interface_row(lan: &Lan, load: Option<PortLoad>) -> InterfaceRow {
    let (interface, config) = (lan.interface(), lan.interface().config());
    let can_deliver = lan.takes_members() && interface.ifindex().is_some();
    let families = [(Family::V4, IpFamily::Ipv4), (Family::V6, IpFamily::Ipv6)].into_iter();
    let forwarding = families.filter(|&(family, _)| can_deliver && lan.serves_hosts(family));
    let ignored = Ignored::ALL.map(|cause| (cause.name().into(), lan.refusals().total(cause)));
    InterfaceRow {
        interface: config.name.clone(),
        state: interface_state(interface),
        rd: config.rd().vpn(),
        receivers: config.receivers,
        igmp_querier: querier_text(lan, Family::V4),
        mld_querier: querier_text(lan, Family::V6),
        forwarding: forwarding.map(|(_, name)| name).collect(),
        vlan: interface.bridge().and_then(|bridge| bridge.vlan),
        groups: group_count(lan),
        upstream_joins: lan.upstream().joins(),
        packet_rate: load.map(|load| load.by_tc + load.by_xdp),
        xdp_percent: load.and_then(PortLoad::percent_by_xdp),
        ignored: ignored
            .into_iter()
            .filter(|&(_, count)| count > 0)
            .collect(),
    }
}

pub fn interface_state(interface: &LanInterface) -> InterfaceState {
    match interface.link() {
        None => InterfaceState::Missing,
        Some(link) if link.mac.is_none() => InterfaceState::NotEthernet,
        Some(link) if link.up => InterfaceState::Up,
        Some(_) => InterfaceState::Down,
    }
}

fn querier_text(lan: &Lan, family: Family) -> Option<String> {
    let querier = lan.router().querier(family);
    match (querier.address(), querier.role()) {
        (Some(address), Role::Listener) => Some(address.to_string()),
        (Some(address), _) => Some(format!("{address} (self)")),
        (None, _) => lan.interface().bridge_queries().then(|| "bridge".into()),
    }
}

fn group_count(lan: &Lan) -> usize {
    let (heard, snooped) = (lan.router().table().groups(), lan.snooped().wants());
    let is_unheard = |group: &&IpAddr| !heard.contains_key(group);
    let only_snooped = snooped.keys().filter(is_unheard);
    let only_static = lan
        .statics()
        .keys()
        .filter(|group| is_unheard(group) && !snooped.contains_key(group));
    let joined = lan.border().into_iter().flat_map(Border::groups);
    let only_joined = joined.filter(|group| {
        is_unheard(&group) && !snooped.contains_key(group) && !lan.statics().contains_key(group)
    });
    heard.len() + only_snooped.count() + only_static.count() + only_joined.count()
}

pub fn samples(receivers: &Receivers) -> Vec<Sample> {
    let mut samples = Vec::new();
    for (name, lan) in receivers.lans() {
        for sample in lan_samples(lan) {
            samples.push(sample.label("interface", name));
        }
    }
    samples
}

fn lan_samples(lan: &Lan) -> Vec<Sample> {
    let config = lan.interface().config();
    let (help, groups) = ("Groups with members on the interface", group_count(lan));
    let mut samples = vec![Sample::gauge("bierd_groups", help, groups as u64)];
    if config.upstream_join {
        let (help, joins) = ("Joins sent toward sources", lan.upstream().joins());
        samples.push(Sample::gauge("bierd_upstream_joins", help, joins as u64));
    }
    if let Some(border) = lan.border() {
        let neighbors = border
            .routers()
            .iter()
            .map(|it| it.neighbors().all().len() as u64);
        samples.push(Sample::gauge(
            "bierd_pim_neighbors",
            "PIM neighbours",
            neighbors.sum(),
        ));
    }
    for cause in Ignored::ALL
        .into_iter()
        .filter(|_| config.receivers.is_some() || config.pim)
    {
        let help = "IGMP, MLD and PIM packets and records that were ignored";
        let sample = Sample::counter(
            "bierd_membership_ignored",
            help,
            lan.refusals().total(cause),
        );
        samples.push(sample.label("cause", cause.name()));
    }
    let Some(mode) = config.receivers else {
        return samples;
    };
    for family in Family::BOTH {
        let sample = if mode == ReceiverMode::Querier {
            let is_elected = lan.router().querier(family).role() == Role::Elected;
            Sample::gauge(
                "bierd_querier",
                "1 if we are the querier",
                is_elected.into(),
            )
        } else {
            let (help, lacks) = ("1 if nobody queries", lan.lacks_querier(family));
            Sample::gauge("bierd_querier_missing", help, lacks.into())
        };
        samples.push(sample.label("protocol", family.protocol().to_lowercase()));
    }
    if mode == ReceiverMode::Bridge {
        let (help, snoops) = (
            "1 if the bridge is snooping",
            lan.interface().follows_bridge(),
        );
        samples.push(Sample::gauge("bierd_bridge_snooping", help, snoops.into()));
    }
    samples
}
