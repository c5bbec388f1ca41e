//! How far a drain has come, and the problems of rates, loads and drains.

use std::collections::{BTreeSet, HashSet};

use super::holdup::holdup;
use super::roll::{Roll, excess};
use super::state::{State, TreeAt, trees};
use crate::api::and_more;
use crate::api::traffic::{DrainProgress, DrainState};
use crate::bier::Tree;
use crate::pce::drainer;
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Kind, Lane};
use crate::pcep::model::Drain;

const MOST_REASONS: usize = 20;

/// With its channel's name, if it has one.
pub fn title(known: &Knowledge, tree: TreeAt) -> String {
    match tree.key.flow().and_then(|flow| known.name_of(flow)) {
        Some(name) => format!("{} ({name})", tree.key),
        None => tree.key.to_string(),
    }
}

pub fn drain_progress(state: &State, drain: &Drain) -> DrainProgress {
    let (known, topology) = (state.known, &state.known.topology);
    let mut drained = HashSet::<Lane>::new();
    for (sub_domain, graph) in topology.graphs() {
        let links = graph
            .adjacencies()
            .iter()
            .filter(|link| link.kind != Kind::Decap && link.is_in(drain));
        drained.extend(links.map(|link| (sub_domain, link.lane())));
    }
    let is_on = |at: TreeAt, tree: Option<&Tree>| {
        topology
            .lanes(at.router.prefix, tree)
            .iter()
            .any(|lane| drained.contains(lane))
    };
    let mut progress = DrainProgress {
        drain: drainer::name(topology, drain),
        state: DrainState::Empty,
        moving: 0,
        stuck: 0,
        reasons: Vec::new(),
    };
    for tree in trees(known) {
        let (wanted, held) = (tree.install.wanted(), tree.install.held());
        let is_planned_there = is_on(tree, wanted);
        if !is_planned_there && (wanted == held || !is_on(tree, held)) {
            continue;
        }
        let Some(reason) = obstacle(known, tree, is_planned_there) else {
            progress.moving += 1;
            continue;
        };
        progress.stuck += 1;
        if progress.reasons.len() < MOST_REASONS {
            progress
                .reasons
                .push(format!("{} stays: {reason}", title(known, tree)));
        }
    }
    let has_keeper = known
        .routers
        .iter()
        .any(|router| router.is_current() && router.features.traffic);
    let is_settled = topology.is_fresh()
        && state.backlog.is_empty()
        && state.protector.has_sent_all()
        && (state.drainer.is_kept() || !has_keeper);
    if progress.moving > 0 || !is_settled {
        progress.state = DrainState::Draining;
    } else if progress.stuck > 0 {
        progress.state = DrainState::Stuck;
    }
    progress
}

/// Why a tree on a drained link is not on its way off it.
fn obstacle(known: &Knowledge, tree: TreeAt, is_planned_there: bool) -> Option<String> {
    let (install, topology) = (tree.install, &known.topology);
    let is_own = install.own_path().is_some_and(|path| !path.delegated);
    if is_own || !known.can_install(tree.router, Some(install)) {
        let written = || "it is written in the ingress's config".into();
        return Some(holdup(tree).map_or_else(written, |holdup| holdup.finding()));
    }
    let mut others = tree
        .key
        .flow()
        .into_iter()
        .flat_map(|flow| known.installs.of_flow(flow));
    if !is_planned_there
        || others.any(|(_, other)| {
            other.is_awaited()
                || other.planned.is_provisional
                    && other.held() != other.wanted()
                    && !other.is_stuck()
        })
    {
        return None;
    }
    let needs = install.planned.caveats().doubtful.first();
    let egress = needs.map_or("a member".into(), |&egress| topology.router_name(egress));
    let is_booked = tree
        .key
        .flow()
        .is_some_and(|flow| known.bookings.terms(flow).is_some());
    Some(format!(
        "{egress} has no other way{}, and would be cut off",
        if is_booked { " with the bandwidth" } else { "" }
    ))
}

pub fn problems(state: &State, roll: &Roll) -> Vec<String> {
    let (known, topology) = (state.known, &state.known.topology);
    let drains = topology
        .drains()
        .all
        .iter()
        .map(|drain| drain_progress(state, drain));
    let mut problems = and_more(
        drains.filter(|it| it.state == DrainState::Stuck),
        "drains",
        |it| {
            format!(
                "{} is drained, but still has {} tree(s). {}.",
                it.drain, it.stuck, it.reasons[0]
            )
        },
    );
    problems.extend(and_more(roll.notable().filter_map(|tree| Some((tree, excess(known, tree)?))), "channels", |(tree, [sent, booked])| {
        format!("{} sends {sent} with its headers, and has booked {booked}. Correct its bandwidth or packet-size, or set police = true.", title(known, tree))
    }));
    problems.extend(and_more(roll.notable().filter(|tree| tree.install.planned.caveats().is_untreated), "channels", |tree| {
        let ingress = topology.router_name(tree.router.prefix);
        format!("`police` and `dscp` are not applied to {}, nor would a path's own bandwidth outlast this PCE. {ingress} needs bierd 0.2, \"ietf\" in its offer, and a BSL of at most 1024.", title(known, tree))
    }));
    let overbooked = (!known.bookings.is_empty()).then(|| topology.pipes().all.iter());
    let overbooked = overbooked.into_iter().flatten().filter(|pipe| {
        !state.backlog.has_work(known) && known.bookings.planned(pipe) > pipe.capacity
    });
    problems.extend(and_more(overbooked, "links", |pipe| {
        let [from, to] = pipe.ends.map(|end| topology.name(end));
        format!("The link {from} - {to} has too little bandwidth for trees that this PCE cannot move. See `bierctl show paths`.")
    }));
    let mut named = BTreeSet::new();
    let links = topology
        .graphs()
        .flat_map(|(id, graph)| graph.adjacencies().iter().map(move |link| (id, link)));
    let reported =
        links.filter_map(|(id, link)| Some((link, topology.properties().reported(id, link)?)));
    let is_current = |router| {
        known
            .routers
            .with_prefix(router)
            .is_some_and(|it| it.is_current())
    };
    let dropping = reported.filter(|(link, load)| {
        load.drops > 0
            && link.from.router().is_some_and(is_current)
            && named.insert((link.from, load.port))
    });
    problems.extend(and_more(dropping, "links", |(link, load)| {
        let [from, to] = [link.from, link.to].map(|end| topology.name(end));
        format!("The queue of the link {from} - {to} drops {} packets a second. Give the link and its channels their true bandwidth.", load.drops)
    }));
    problems
}
