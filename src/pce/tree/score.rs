//! What an objective makes of a tree. Lower is better.

use std::net::IpAddr;

use super::apart::ways;
use super::request::cost;
use crate::bier::Objective;
use crate::pce::topology::Graph;

pub fn score(graph: &Graph, ingress: IpAddr, bits: &[u32], objective: Objective) -> u64 {
    match objective {
        Objective::ShortestPath | Objective::MinDelay => {
            let links = ways(graph, ingress, bits).into_values().flatten();
            links.map(|link| u64::from(link.metric)).sum()
        }
        Objective::MinCost => cost(graph, bits),
        Objective::MinBitSets => graph.by_set(bits).count() as u64,
        Objective::MinBitDistance => bits
            .first()
            .zip(bits.last())
            .map_or(0, |(low, high)| (high - low).into()),
    }
}
