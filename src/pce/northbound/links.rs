//! `show links`, and the problems of links that forward badly or cannot carry a detour.

use std::collections::BTreeSet;

use super::state::State;
use crate::api::pce::{LinkProtection, LinkRow};
use crate::api::{Filter, Page, and_more, sorted_after};
use crate::config::pce::Protection;
use crate::pce::knowledge::Knowledge;
use crate::pce::protection::{Bottleneck, Gap, Planned};
use crate::pce::topology::{Adjacency, Kind, Node};
use crate::pcep::model::{LinkHealth, LinkStatus};

pub fn list_links(state: &State, filter: &Filter, page: &mut Page) {
    let (known, reported) = (state.known, state.protector.links(state.known));
    let links = known.topology.graphs().flat_map(|(sub_domain, graph)| {
        let links = graph
            .adjacencies()
            .iter()
            .filter(|link| link.kind != Kind::Decap);
        links.map(move |link| {
            (
                (sub_domain, link.from, link.to, link.bit),
                (sub_domain, link),
            )
        })
    });
    let is_named = |row: &LinkRow| filter.admits_name(&row.from) || filter.admits_name(&row.to);
    page.scan(
        |key| sorted_after(links, key),
        |(sub_domain, link): (u8, &Adjacency)| {
            let report = link
                .from
                .router()
                .and_then(|router| reported.get(&(router, (sub_domain, link.bit))));
            Some(row(state, sub_domain, link, report.copied())).filter(is_named)
        },
    );
}

fn row(
    state: &State,
    sub_domain: u8,
    link: &Adjacency,
    report: Option<(&LinkStatus, Option<&Planned>)>,
) -> LinkRow {
    let known = state.known;
    let sighting = link
        .from
        .router()
        .and_then(|at| state.numberer.sighting(at, link.bit));
    let (protection, reason) = protection(known, link, report);
    let status = report.map(|(status, _)| status);
    let pipe = known.topology.pipes().of((sub_domain, link.lane()));
    let measured = known.topology.properties().reported(sub_domain, link);
    LinkRow {
        sub_domain,
        from: known.topology.name(link.from),
        to: known.topology.name(link.to),
        bit: link.bit,
        kind: link.kind.shown(),
        state: link.state.shown(),
        mtu: sighting.map(|seen| seen.mtu).filter(|mtu| *mtu != 0),
        bandwidth: pipe.map(|pipe| pipe.capacity),
        booked: pipe
            .map(|pipe| known.bookings.planned(pipe))
            .filter(|_| !known.bookings.is_empty()),
        load: measured.map(|it| u64::from(it.load_kbps) * 1000),
        drops: measured.map(|it| it.drops).filter(|drops| *drops > 0),
        risk_groups: known
            .topology
            .graph(sub_domain)
            .into_iter()
            .flat_map(|graph| graph.risk_groups(link.link))
            .collect(),
        echoed: status.is_some_and(|status| status.is_echoed),
        loss: status
            .filter(|status| status.health == LinkHealth::Lossy)
            .map(|status| status.loss),
        protection,
        diverted: status.is_some_and(|status| status.is_diverted),
        reason,
    }
}

/// It counts as protected only once its router reports that it has detours.
fn protection(
    known: &Knowledge,
    link: &Adjacency,
    report: Option<(&LinkStatus, Option<&Planned>)>,
) -> (LinkProtection, Option<String>) {
    let (from, to) = (known.topology.name(link.from), known.topology.name(link.to));
    let none = |reason: String| (LinkProtection::None, Some(reason));
    if known.config.pce.protection == Protection::None {
        return none("protection is \"none\"".into());
    }
    let Some((status, planned)) = report else {
        return none(format!(
            "{from} does not report this link; it needs a [[pce]] and bierd 0.2"
        ));
    };
    let Some(planned) = planned.filter(|planned| planned.tunnels().is_some()) else {
        return if status.has_detours {
            (
                LinkProtection::Kept,
                Some("not all routers have been heard since the start".into()),
            )
        } else {
            none("it is still to be planned".into())
        };
    };
    let describe = |gap, without: &str| match gap {
        Gap::NoWay(end) => format!(
            "no way leads to {} without {without}",
            known.topology.name(end)
        ),
        Gap::Incapable(end) => format!(
            "{} cannot end a detour; it needs a [[pce]] and bierd 0.2",
            known.topology.name(end)
        ),
        Gap::TooMany => format!("{to} has too many links"),
    };
    let of_link = planned.link_gap.map(|gap| describe(gap, "this link"));
    let of_node = planned.node_gap.map(|gap| describe(gap, &to));
    match (of_link, of_node) {
        (Some(reason), _) if planned.tunnels() == Some(0) => none(reason),
        _ if !status.has_detours => none(format!("{from} has not taken its detours")),
        (Some(reason), _) => (LinkProtection::Partial, Some(reason)),
        (None, Some(reason)) => (LinkProtection::Link, Some(reason)),
        (None, None) => (LinkProtection::Node, None),
    }
}

pub fn problems(state: &State) -> Vec<String> {
    let (known, reported) = (state.known, state.protector.links(state.known));
    let topology = &known.topology;
    let poor = reported
        .iter()
        .filter_map(|(&(router, (sub_domain, bit)), (status, _))| {
            let trouble = match status.health {
                LinkHealth::Up | LinkHealth::Failed => return None,
                LinkHealth::Lossy => format!("loses {}% of its echoes", status.loss),
                LinkHealth::HeldDown => "keeps failing".into(),
            };
            let mut owners = topology.graph(sub_domain)?.owners(bit).iter();
            Some((
                owners.find(|owner| owner.from == Node::Router(router))?,
                trouble,
            ))
        });
    let mut named = BTreeSet::new();
    let once = poor.filter(|(link, _)| named.insert((link.from.min(link.to), link.link)));
    let mut problems = and_more(once, "links", |(link, trouble)| {
        let [from, to] = [link.from, link.to].map(|end| topology.name(end));
        format!(
            "The link {from} - {to} {trouble}, and is avoided where there is another way. Check its cable, its optics and its load."
        )
    });

    let planned = reported.values().filter_map(|(_, planned)| *planned);
    let too_narrow = BTreeSet::from_iter(planned.clone().filter_map(|planned| planned.too_narrow));
    problems.extend(and_more(too_narrow.iter(), "links", |&Bottleneck { ends, mtu, needed }| {
        let [a, b] = ends.map(|end| topology.name(end));
        format!("The MTU of the link {a} - {b} is {mtu}, which is too small for a full-sized packet. Raise it to {needed}.")
    }));
    let narrow = BTreeSet::from_iter(planned.flat_map(|planned| &planned.bottlenecks));
    problems.extend(and_more(narrow.into_iter(), "links", |&Bottleneck { ends, mtu, needed }| {
        let [a, b] = ends.map(|end| topology.name(end));
        format!("The MTU of the link {a} - {b} is {mtu}, which is too small for a full-sized packet on a detour. Raise it to {needed}.")
    }));
    problems
}
