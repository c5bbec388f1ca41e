//! `show pim`, and the problems of the borders with PIM.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::agent::receivers::{Border, Lan, MOST_PIM_SOURCES, Receivers};
use crate::api::membership::PimRow;
use crate::api::{Filter, and_more};
use crate::membership::Ignored;
use crate::pim::{JOIN_HOLDTIME, MOST_NEIGHBORS, Router};

fn borders(receivers: &Receivers) -> impl Iterator<Item = (&Lan, &Border)> {
    let lans = receivers.lans().values();
    lans.filter_map(|lan| Some((lan, lan.border()?)))
}

pub fn rows(receivers: &Receivers, now: Instant, filter: &Filter) -> Vec<PimRow> {
    let mut rows = Vec::new();
    for (lan, border) in borders(receivers) {
        let interface = lan.interface().name();
        for router in border
            .routers()
            .iter()
            .filter(|_| filter.admits_interface(interface))
        {
            let own = router.address().into_iter();
            let all = own.chain(router.neighbors().all().keys().copied());
            rows.extend(all.map(|address| row(interface, router, address, now)));
        }
    }
    rows.truncate(filter.row_limit());
    rows
}

fn row(interface: &str, router: &Router, address: IpAddr, now: Instant) -> PimRow {
    let is_self = router.address() == Some(address);
    let through_it = router
        .upstream()
        .joins()
        .values()
        .filter(|to| **to == Some(address));
    let expiry = router.neighbors().expiry(address);
    PimRow {
        interface: interface.into(),
        router: address,
        is_self,
        dr: router.designated_router() == Some(address),
        expires: expiry.map(|at| at.saturating_duration_since(now).as_secs()),
        joins: if is_self {
            router.downstream().entries()
        } else {
            through_it.count()
        },
    }
}

pub fn problems(receivers: &Receivers, now: Instant) -> Vec<String> {
    let all = borders(receivers).filter(|(lan, _)| lan.interface().ifindex().is_some());
    let mut problems = Vec::from_iter(all.flat_map(|(lan, border)| own_problems(lan, border, now)));
    problems.extend(and_more(
        stranded(receivers).into_values(),
        "sources",
        |it| it,
    ));
    problems
}

fn own_problems(lan: &Lan, border: &Border, now: Instant) -> Vec<String> {
    let (name, mut problems) = (lan.interface().name(), Vec::new());
    let is_recent = |cause| {
        let latest = lan.refusals().latest(cause);
        latest.is_some_and(|at| now < at + Duration::from_secs(JOIN_HOLDTIME.into()))
    };
    if border
        .routers()
        .iter()
        .all(|router| router.address().is_none())
    {
        problems.push(format!(
            "{name} has no IPv4 or link-local address to speak PIM from; give it one"
        ));
    }
    if is_recent(Ignored::SharedTreeJoin) {
        problems.push(format!(
            "{name}: a PIM neighbour sends (*,G) joins, which are not served; have it join by \
             source, or list the groups in static-joins"
        ));
    }
    if lan.refusals().total(Ignored::NeighborLimit) > 0
        && border
            .routers()
            .iter()
            .any(|it| it.neighbors().all().len() >= MOST_NEIGHBORS)
    {
        problems.push(format!(
            "{name} has more than {MOST_NEIGHBORS} PIM neighbours, and the rest are ignored; divide the LAN"
        ));
    }
    if let Some(flow) = border.unjoined().first() {
        problems.push(format!(
            "{name}: {} flow(s), such as {flow}, are not asked of PIM, which takes single sources, \
             at most {MOST_PIM_SOURCES} of them; have the hosts join by source, or use ssm-map",
            border.unjoined().len()
        ));
    }
    problems
}

/// The sources that are wanted, and that no link has a neighbour to ask for.
fn stranded(receivers: &Receivers) -> BTreeMap<(u32, IpAddr), String> {
    let (mut stranded, mut served) = (BTreeMap::new(), BTreeSet::new());
    for (lan, border) in borders(receivers) {
        let (name, label) = (lan.interface().name(), lan.interface().config().label());
        for router in border.routers() {
            for (channel, neighbor) in router.upstream().joins() {
                let (source, key) = (channel.source, (label, channel.source));
                let why = match (neighbor, router.gateways(source)) {
                    (None, Some([])) => format!("no route to it leaves by {name}"),
                    (None, Some([gateway, ..])) if *gateway != source => {
                        format!(
                            "its route leads to {gateway} on {name}, which is not a PIM neighbour"
                        )
                    }
                    _ => {
                        served.insert(key);
                        continue;
                    }
                };
                stranded.entry(key).or_insert_with(|| format!(
                    "The source {source} is wanted, but {why}. See `ip route get {source}` and `bierctl show pim`."
                ));
            }
        }
    }
    stranded.retain(|key, _| !served.contains(key));
    stranded
}
