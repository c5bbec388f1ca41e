//! `show paths`: each tree, and how far it has got on its way to its ingress.

use super::holdup::holdup;
use super::hops::hops;
use super::state::{TreeAt, trees_after};
use crate::api::pce::{SentAs, TreeRow, TreeState};
use crate::api::{Filter, FlowColumns, Page};
use crate::bier::Tree;
use crate::pce::install::Install;
use crate::pce::knowledge::Knowledge;
use crate::pce::tree;

pub fn list_trees(known: &Knowledge, filter: &Filter, page: &mut Page) {
    page.scan(
        |last| trees_after(known, last).map(|tree| ((tree.router.address, tree.key), tree)),
        |tree| is_shown(known, filter, tree).then(|| tree_row(known, tree)),
    );
}

pub fn is_shown(known: &Knowledge, filter: &Filter, tree: TreeAt) -> bool {
    let admits_flow = match tree.key.flow() {
        Some(flow) => filter.admits(&flow),
        None => filter.source.or(filter.group).is_none(),
    };
    admits_flow
        && (filter.name.is_none() || filter.admits_name(name(known, tree).unwrap_or_default()))
}

fn name<'a>(known: &'a Knowledge, tree: TreeAt<'a>) -> Option<&'a str> {
    let own = tree.key.flow().and_then(|flow| known.name_of(flow));
    own.or(tree.install.path.as_ref().map(|path| &*path.name))
}

pub fn unreached_text(known: &Knowledge, install: &Install) -> Option<String> {
    let ((egress, reason), rest) = install.planned.caveats().unreached.split_first()?;
    let mut first = format!(
        "{} is not reached: {reason}",
        known.topology.router_name(*egress)
    );
    if let tree::Unreached::NoRoom(ends) = reason {
        let [from, to] = ends.map(|end| known.topology.name(end));
        first += &format!(" (the link {from} - {to} is full)");
    }
    Some(match rest.len() {
        0 => first,
        more => format!("{first}; nor are {more} more"),
    })
}

fn tree_row(known: &Knowledge, tree: TreeAt) -> TreeRow {
    let (
        TreeAt {
            router,
            key,
            install,
        },
        topology,
    ) = (tree, &known.topology);
    let (wanted, holdup) = (install.wanted(), holdup(tree));
    let egresses = wanted.into_iter().flat_map(|tree| topology.egresses(tree));
    let cost = |tree: &Tree| Some(tree::cost(topology.graph(tree.sub_domain)?, tree.bits()));
    let entanglement = || super::pairs::weakness(known, install);
    let is_stored = install.planned.stores_path && install.path.is_some();
    let usual = if wanted.is_some() || is_stored {
        TreeState::Up
    } else {
        TreeState::Down
    };
    let terms = key.flow().and_then(|flow| known.bookings.terms(flow));
    TreeRow {
        name: name(known, tree).map(String::from),
        flow: FlowColumns::of(key.flow()),
        ingress: topology.router_name(router.prefix),
        egress: egresses
            .map(|egress| topology.router_name(egress))
            .collect(),
        sub_domain: wanted.map(|tree| tree.sub_domain),
        bits: wanted.map_or(Vec::new(), |tree| tree.bits().to_vec()),
        hops: wanted.and_then(|tree| hops(topology, router.prefix, tree)),
        second_bits: wanted.map_or(&[][..], Tree::second_bits).to_vec(),
        cost: wanted.and_then(cost),
        objective: install.planned.objective,
        booked: terms.map(|terms| terms.rate),
        rate: install.rate.map(|rate| u64::from(rate.kbps) * 1000),
        priority: terms.map(|terms| terms.priority),
        sent_as: match (&install.fis, &install.path) {
            (Some(_), _) => Some(SentAs::Fi),
            (None, path) => path.as_ref().map(|_| SentAs::Ero),
        },
        state: holdup.map_or(usual, |holdup| holdup.state),
        receivers: key
            .flow()
            .map_or(0, |flow| known.demand.channels.receivers(flow)),
        problem: unreached_text(known, install)
            .or_else(|| Some(holdup?.finding()))
            .or_else(entanglement),
    }
}
