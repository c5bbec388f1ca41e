//! Turns what a PCReq asks for into the constraints of a tree, and measures the tree for its reply.

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::bier::Objective;
use crate::config::pce::USUAL_PRIORITY;
use crate::pce::bookings::Reach;
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Adjacency, Graph, Kind, Node, Topology};
use crate::pce::tree::{self, Constraints};
use crate::pcep::model::{Constraint, Measure, Metric, Resource, TreeQuery};

/// Returns the links that are only to be avoided.
pub fn apply(
    known: &Knowledge,
    sub_domain: u8,
    query: &TreeQuery,
    constraints: &mut Constraints,
) -> HashSet<u32> {
    let (all, mut avoid) = (&query.constraints, HashSet::new());
    for metric in metrics(query) {
        match metric.measure() {
            Some(Measure::Cost) if metric.is_bound => {
                constraints.max_cost = constraints.max_cost.into_iter().chain([metric.value]).min()
            }
            Some(Measure::Hops) if metric.is_bound => {
                constraints.max_hops = constraints.max_hops.into_iter().chain([metric.value]).min()
            }
            Some(Measure::TreeCost | Measure::TreeHops) if query.objective.is_none() => {
                constraints.objective = Objective::MinCost
            }
            _ => {}
        }
    }
    let bandwidth = all
        .iter()
        .filter_map(|it| {
            if let Constraint::Bandwidth(rate) = it {
                Some(*rate)
            } else {
                None
            }
        })
        .max();
    let priority = all.iter().find_map(|it| {
        if let Constraint::Priority(level) = it {
            Some(*level)
        } else {
            None
        }
    });
    if let Some(rate) = bandwidth {
        let reach = Reach::Below(priority.unwrap_or(USUAL_PRIORITY));
        let full = known
            .topology
            .pipes()
            .all
            .iter()
            .filter(|pipe| known.bookings.room(query.flow, pipe, reach) < rate);
        let lanes = full
            .flat_map(|pipe| &pipe.lanes)
            .filter(|(id, _)| *id == sub_domain);
        constraints
            .excluded_lanes
            .extend(lanes.map(|(_, lane)| lane));
    }
    // RFC 5521 section 2.1.2: only the first XRO counts.
    let exclusions = all.iter().find_map(|it| {
        if let Constraint::Exclude(all) = it {
            Some(all)
        } else {
            None
        }
    });
    for (exclusion, graph) in exclusions
        .into_iter()
        .flatten()
        .zip(std::iter::from_fn(|| known.topology.graph(sub_domain)))
    {
        let links = links_of(&known.topology, (sub_domain, graph), exclusion.resource);
        if exclusion.is_wish {
            avoid.extend(links);
        } else {
            let theirs = graph
                .adjacencies()
                .iter()
                .filter(|it| it.kind != Kind::Decap && links.contains(&it.link));
            constraints.excluded_bits.extend(theirs.map(|it| it.bit));
        }
    }
    avoid
}

fn metrics(query: &TreeQuery) -> impl Iterator<Item = Metric> {
    query.constraints.iter().filter_map(|it| {
        if let Constraint::Metric(metric) = it {
            Some(*metric)
        } else {
            None
        }
    })
}

fn links_of(
    topology: &Topology,
    (sub_domain, graph): (u8, &Graph),
    resource: Resource,
) -> BTreeSet<u32> {
    let links = |test: &dyn Fn(&Adjacency) -> bool| {
        BTreeSet::from_iter(
            graph
                .adjacencies()
                .iter()
                .filter(|it| it.kind != Kind::Decap && test(it))
                .map(|it| it.link),
        )
    };
    let of_interfaces = |prefix: IpNet| {
        links(&|it| {
            topology
                .properties()
                .address(sub_domain, it)
                .is_some_and(|at| prefix.contains(&at))
        })
    };
    let of_routers = |prefix: IpNet| {
        let routers = BTreeSet::from_iter(topology.owners_in(prefix).map(Node::Router));
        links(&|it| routers.contains(&it.from) || routers.contains(&it.to))
    };
    match resource {
        Resource::Interfaces(prefix) => of_interfaces(prefix),
        Resource::Routers(prefix) => of_routers(prefix),
        Resource::RiskGroup(group) => graph
            .risks()
            .iter()
            .filter(|(_, its)| *its == group)
            .map(|(link, _)| *link)
            .collect(),
        Resource::RisksOf(prefix) => {
            let named = Some(of_interfaces(prefix))
                .filter(|all| !all.is_empty())
                .unwrap_or_else(|| of_routers(prefix));
            graph.sharing_risks(named.iter().copied()).collect()
        }
    }
}

/// The metrics that were asked for. `None` if the tree passes a bound.
pub fn measure(
    graph: Option<&Graph>,
    ingress: IpAddr,
    bits: &[u32],
    query: &TreeQuery,
) -> Option<Vec<Metric>> {
    let mut asked = Vec::new();
    for (metric, graph) in metrics(query).zip(std::iter::from_fn(|| graph)) {
        let ways = tree::ways(graph, ingress, bits).into_values();
        let value = match metric.measure()? {
            Measure::Cost => ways
                .map(|way| way.iter().map(|it| u64::from(it.metric)).sum())
                .max()
                .unwrap_or(0),
            Measure::Hops => ways.map(|way| way.len() as u64).max().unwrap_or(0),
            Measure::TreeCost => tree::cost(graph, bits),
            Measure::TreeHops => (bits.len() - graph.egresses(bits).count()) as u64,
        };
        if metric.is_bound && value > metric.value {
            return None;
        }
        asked.extend(metric.is_asked.then_some(Metric { value, ..metric }));
    }
    Some(asked)
}
