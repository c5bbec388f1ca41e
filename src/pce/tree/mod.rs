//! Computes the bits of a BIER-TE tree.
//!
//! A tree is always grown from the bits that it had: they are read back against the graph, the
//! branches that still work and are still wanted stay as they are, and the other egresses are
//! grafted on. So a join, a leave or a repair moves nobody else, and a PCE that has restarted needs
//! no more than the bits that a router reports. A packet carries one set, so each set is a whole
//! tree from the ingress, and each egress is in exactly one.

mod apart;
mod objective;
mod part;
mod reading;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use super::topology::{Adjacency, Graph, Node};
use crate::bier::Objective;
pub use apart::{grow_apart, regrow_apart, shared_links};
use part::Part;
use reading::Reading;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Constraints {
    pub objective: Objective,
    /// Of the way from the ingress to any one egress.
    pub max_cost: Option<u64>,
    pub excluded_routers: Vec<Node>,
    pub excluded_links: Vec<[Node; 2]>,
}

impl Constraints {
    fn excludes_nothing(&self) -> bool {
        self.excluded_routers.is_empty() && self.excluded_links.is_empty()
    }

    fn admits(&self, adjacency: &Adjacency) -> bool {
        let (from, to) = (adjacency.from, adjacency.to);
        let mut links = self.excluded_links.iter();
        !(self.excluded_routers.iter()).any(|&node| node == from || node == to)
            && !links.any(|&ends| ends == [from, to] || ends == [to, from])
    }

    fn affords(&self, cost: u64) -> bool {
        self.max_cost.is_none_or(|most| cost <= most)
    }
}

/// What a PCE that has just started has yet to hear.
pub trait Patience {
    /// The router may still report joins, so a branch to it stays.
    fn awaits_joins(&self, router: IpAddr) -> bool;
    /// The node may have adjacencies that are not known yet, so unknown bits behind it stay.
    fn awaits_links(&self, node: Node) -> bool;
}

/// Waits for nothing.
impl Patience for () {
    fn awaits_joins(&self, _: IpAddr) -> bool {
        false
    }

    fn awaits_links(&self, _: Node) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub ingress: IpAddr,
    pub egresses: &'a BTreeSet<IpAddr>,
    pub constraints: &'a Constraints,
    /// The tree as it is, in ascending order.
    pub old: &'a [u32],
    /// Links that new branches take only where there is no other way.
    pub avoid: &'a HashSet<u32>,
    pub patience: &'a dyn Patience,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub bits: Vec<u32>,
    pub unreached: BTreeMap<IpAddr, Unreached>,
    /// Some bits are there only because the PCE has yet to hear more.
    pub tentative: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreached {
    #[error("it is not in the topology")]
    Unknown,
    #[error("it has no usable decap bit")]
    NoDecap,
    #[error("it has no BFR-id")]
    NoBfrId,
    #[error("it joined in sub-domain {0}, and an ingress sends a flow into only one")]
    OtherSubDomain(u8),
    #[error("no set has working links all the way from the ingress to it")]
    NoPath,
    #[error("every way to it is excluded")]
    Excluded,
    #[error("the best way to it costs {0}, which is over max-cost")]
    TooCostly(u64),
}

/// The sum of the metrics of a tree's adjacencies.
pub fn cost(graph: &Graph, bits: &[u32]) -> u64 {
    let owners = bits.iter().filter_map(|&bit| graph.owners(bit).first());
    owners.map(|adjacency| u64::from(adjacency.metric)).sum()
}

pub fn grow(graph: &Graph, order: Order) -> Outcome {
    let outcome = Growth::new(graph, order).finish();
    let costly = |reason: &Unreached| matches!(reason, Unreached::TooCostly(_));
    let objective = Objective::ShortestPath;
    if order.constraints.objective == objective
        || !order.old.is_empty()
        || !outcome.unreached.values().any(costly)
    {
        return outcome;
    }
    // The detours of another objective must not cost an egress its service.
    let constraints = &Constraints {
        objective,
        ..order.constraints.clone()
    };
    let direct = grow(
        graph,
        Order {
            constraints,
            ..order
        },
    );
    std::cmp::min_by_key(outcome, direct, |outcome| outcome.unreached.len())
}

/// A tree in the making.
struct Growth<'a> {
    graph: &'a Graph,
    order: Order<'a>,
    readings: BTreeMap<u32, Reading<'a>>,
    parts: BTreeMap<u32, Part<'a>>,
    /// The egresses that have no branch yet.
    waiting: BTreeSet<IpAddr>,
    outcome: Outcome,
}

impl<'a> Growth<'a> {
    /// Starts with what can stay of the old tree.
    fn new(graph: &'a Graph, order: Order<'a>) -> Self {
        let mut growth = Self {
            graph,
            order,
            readings: BTreeMap::new(),
            parts: BTreeMap::new(),
            waiting: order.egresses.clone(),
            outcome: Outcome::default(),
        };
        let awaited = graph.egresses(order.old);
        (growth.waiting).extend(awaited.filter(|&router| order.patience.awaits_joins(router)));
        growth.outcome.tentative = growth.waiting.len() > order.egresses.len();
        let set_of = |bit: u32| graph.bsl.locate(bit).0;
        for bits in order.old.chunk_by(|&a, &b| set_of(a) == set_of(b)) {
            growth.keep_set(set_of(bits[0]), bits);
        }
        growth
    }

    fn keep_set(&mut self, set: u32, bits: &[u32]) {
        let order = self.order;
        let Some(mut part) = self.new_part(set) else {
            if order.patience.awaits_links(Node::Router(order.ingress)) {
                self.keep_unread(bits);
            }
            return;
        };
        let reading = Reading::new(&part, bits, order);
        for (router, delivery) in &reading.deliveries {
            let sound = delivery.works && order.constraints.affords(delivery.cost);
            if sound && self.waiting.remove(router) {
                reading.copy_branch(delivery.edge, &mut part);
            }
        }
        self.outcome.tentative |= reading.presumed;
        if !reading.unread.is_empty() && !reading.frontier.is_empty() {
            for &vertex in &reading.frontier {
                reading.copy_way(vertex, &mut part);
            }
            let owners = reading
                .unread
                .iter()
                .flat_map(|&bit| self.graph.owners(bit));
            owners.for_each(|adjacency| part.assume_reached(adjacency));
            self.keep_unread(&reading.unread);
        }
        self.readings.insert(set, reading);
        self.parts.insert(set, part);
    }

    /// Keeps bits that may lie behind a node whose links are not known, but for unwanted decaps.
    fn keep_unread(&mut self, bits: &[u32]) {
        self.outcome.tentative = true;
        for bit in bits {
            let egress = self.graph.egresses(std::slice::from_ref(bit)).next();
            if egress.is_none_or(|router| self.waiting.remove(&router)) {
                self.outcome.bits.push(*bit);
            }
        }
    }

    fn new_part(&self, set: u32) -> Option<Part<'a>> {
        Part::new(self.graph.layers.get(&set)?, self.order)
    }

    fn finish(mut self) -> Outcome {
        for &router in &self.waiting {
            for &set in self.graph.decap_sets(Node::Router(router)) {
                if !self.parts.contains_key(&set) {
                    self.parts
                        .extend(self.new_part(set).map(|part| (set, part)));
                }
            }
        }
        self.graft_waiting();
        for &router in &self.waiting {
            self.outcome.unreached.insert(router, self.diagnose(router));
        }
        // With no other way, a broken branch stays: it carries traffic again as soon as it heals.
        for (set, reading) in &self.readings {
            for (router, delivery) in reading.deliveries.iter().filter(|(_, d)| !d.works) {
                if let Some(part) = self.parts.get_mut(set)
                    && self.waiting.remove(router)
                {
                    reading.copy_branch(delivery.edge, part);
                }
            }
        }
        let mut outcome = self.outcome;
        outcome
            .bits
            .extend(self.parts.values().flat_map(Part::bits));
        outcome.bits.sort_unstable();
        outcome
    }

    fn diagnose(&self, router: IpAddr) -> Unreached {
        let node = Node::Router(router);
        let sets = self.graph.decap_sets(node).iter();
        let mut layers = sets.clone().filter_map(|set| self.graph.layers.get(set));
        if !layers.any(|layer| part::decaps(layer, node).next().is_some()) {
            return Unreached::NoDecap;
        }
        let parts = sets.filter_map(|set| self.parts.get(set));
        match parts.clone().filter_map(|part| part.least_cost(node)).min() {
            Some(cost) => Unreached::TooCostly(cost),
            None if parts.clone().any(|part| part.connects(node)) => Unreached::Excluded,
            None => Unreached::NoPath,
        }
    }
}
