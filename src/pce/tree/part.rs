//! The part of a tree that lies in one set, and the search for ways to extend it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::RangeInclusive;

use super::Order;
use crate::pce::topology::{Adjacency, Edge, Kind, Label, Layer, Node, State};

/// Above any sum of metrics in one set: 4,096 adjacencies of 32 bits each.
const DISTASTE: u64 = 1 << 45;
pub const ALL_BITS: RangeInclusive<u32> = 0..=u32::MAX;

pub type Labels<'a> = Cow<'a, [Option<Label>]>;

/// What a search minimises.
#[derive(Clone, Copy, PartialEq)]
pub enum Pricing {
    /// The cost from the ingress, shunning links that flap or are to be avoided.
    Distance,
    /// The cost added to the tree, shunning the same.
    Addition,
    /// The cost from the ingress and nothing else.
    BareDistance,
}

pub struct Part<'a> {
    pub layer: &'a Layer,
    pub root: usize,
    order: Order<'a>,
    /// The vertices on the tree, with their cost from the ingress.
    reached: BTreeMap<usize, u64>,
    bits: Vec<u32>,
    /// For explaining failures, once the tree is complete.
    cheapest: OnceCell<Labels<'a>>,
}

/// A way to serve an egress.
#[derive(Clone, Copy)]
pub struct Offer {
    pub weight: u64,
    decap: usize,
}

/// The usable decap edges of a router.
pub fn decaps(layer: &Layer, node: Node) -> impl Iterator<Item = (usize, &Edge)> {
    let edges = (layer.vertex(node).into_iter()).flat_map(|vertex| layer.edges_from(vertex));
    edges.filter(|(_, e)| e.adjacency.kind == Kind::Decap && e.adjacency.state.is_usable())
}

impl<'a> Part<'a> {
    /// `None` if the ingress is not in this set.
    pub fn new(layer: &'a Layer, order: Order<'a>) -> Option<Self> {
        let root = layer.vertex(Node::Router(order.ingress))?;
        Some(Self {
            layer,
            root,
            order,
            reached: BTreeMap::from([(root, 0)]),
            bits: Vec::new(),
            cheapest: OnceCell::new(),
        })
    }

    pub fn bits(&self) -> impl Iterator<Item = u32> + '_ {
        self.bits.iter().copied()
    }

    pub fn is_used(&self) -> bool {
        !self.bits.is_empty()
    }

    /// Follows `parent` from a vertex up to the tree, and adds those edges.
    pub fn extend(&mut self, mut vertex: usize, parent: impl Fn(usize) -> Option<usize>) {
        let mut way = Vec::new();
        while let Some(edge) = parent(vertex).filter(|_| !self.reached.contains_key(&vertex)) {
            way.push(&self.layer.edges[edge]);
            vertex = self.layer.edges[edge].from;
        }
        let mut cost = self.reached.get(&vertex).copied().unwrap_or(0);
        for edge in way.into_iter().rev() {
            cost += u64::from(edge.adjacency.metric);
            self.reached.insert(edge.to, cost);
            self.bits.push(edge.adjacency.bit);
        }
    }

    pub fn deliver(&mut self, decap: usize) {
        self.bits.push(self.layer.edges[decap].adjacency.bit);
    }

    /// Counts both ends of an adjacency as on the tree, so that no graft gives them a second copy.
    pub fn assume_reached(&mut self, adjacency: &Adjacency) {
        for node in [adjacency.from, adjacency.to] {
            if let Some(vertex) = self.layer.vertex(node) {
                self.reached.entry(vertex).or_insert(0);
            }
        }
    }

    /// The best ways from the tree to every vertex, on the bits in `window`.
    pub fn search(&self, pricing: Pricing, window: &RangeInclusive<u32>) -> Labels<'a> {
        let Order {
            constraints, avoid, ..
        } = self.order;
        let plain = constraints.excludes_nothing() && avoid.is_empty() && *window == ALL_BITS;
        if plain && pricing == Pricing::Distance {
            let shortest = self.shortest();
            let agrees = |(&vertex, &cost): (&usize, &u64)| {
                shortest[vertex].is_some_and(|label| label.weight == cost)
            };
            if self.reached.iter().all(agrees) {
                return Cow::Borrowed(shortest);
            }
        }
        let starts = self.reached.iter().map(|(&vertex, &cost)| {
            let weight = if pricing == Pricing::Addition {
                0
            } else {
                cost
            };
            (vertex, weight, cost)
        });
        Cow::Owned(dijkstra(self.layer, starts, |adjacency| {
            let admitted = window.contains(&adjacency.bit) && constraints.admits(adjacency);
            admitted.then(|| match pricing {
                Pricing::BareDistance => 0,
                _ => distaste(adjacency) + u64::from(avoid.contains(&adjacency.link)) * DISTASTE,
            })
        }))
    }

    /// The shortest paths from the ingress, which all unconstrained trees from there share.
    fn shortest(&self) -> &'a [Option<Label>] {
        let search = || dijkstra(self.layer, [(self.root, 0, 0)], |a| Some(distaste(a)));
        self.layer.vertices[self.root].shortest.get_or_init(search)
    }

    pub fn offer(
        &self,
        labels: &Labels,
        node: Node,
        window: &RangeInclusive<u32>,
    ) -> Option<Offer> {
        let constraints = self.order.constraints;
        let (decap, edge) = decaps(self.layer, node).find(|(_, edge)| {
            window.contains(&edge.adjacency.bit) && constraints.admits(&edge.adjacency)
        })?;
        let Label { weight, cost, .. } = labels[edge.from]?;
        constraints.affords(cost).then_some(Offer { weight, decap })
    }

    pub fn accept(&mut self, labels: &Labels, offer: Offer) {
        let vertex = self.layer.edges[offer.decap].from;
        self.extend(vertex, |vertex| labels[vertex]?.via);
        self.deliver(offer.decap);
    }

    /// The cost of the best graft to an egress, whatever `max-cost` is.
    pub fn least_cost(&self, node: Node) -> Option<u64> {
        let (_, edge) = decaps(self.layer, node).next()?;
        let labels = (self.cheapest).get_or_init(|| self.search(Pricing::BareDistance, &ALL_BITS));
        let admitted = self.order.constraints.admits(&edge.adjacency);
        Some(labels[edge.from].filter(|_| admitted)?.cost)
    }

    /// Whether an egress could be served if there were no constraints.
    pub fn connects(&self, node: Node) -> bool {
        decaps(self.layer, node).any(|(_, edge)| self.shortest()[edge.from].is_some())
    }
}

fn distaste(adjacency: &Adjacency) -> u64 {
    match adjacency.state {
        State::Flapping => DISTASTE,
        State::Suspect => 2 * DISTASTE,
        _ => 0,
    }
}

/// Starts from each (vertex, weight, cost), and enters none of them: a second way into a router
/// would be a second copy. `surcharge` is `None` for an adjacency that may not be used.
fn dijkstra(
    layer: &Layer,
    starts: impl IntoIterator<Item = (usize, u64, u64)>,
    surcharge: impl Fn(&Adjacency) -> Option<u64>,
) -> Vec<Option<Label>> {
    let mut labels = vec![None; layer.vertices.len()];
    let mut queue = BinaryHeap::new();
    for (vertex, weight, cost) in starts {
        let via = None;
        labels[vertex] = Some(Label { weight, cost, via });
        queue.push(Reverse((weight, vertex)));
    }
    while let Some(Reverse((weight, vertex))) = queue.pop() {
        let Some(here) = labels[vertex].filter(|label| label.weight == weight) else {
            continue;
        };
        for (number, Edge { to, adjacency, .. }) in layer.edges_from(vertex) {
            let Some(extra) = surcharge(adjacency).filter(|_| adjacency.state.is_usable()) else {
                continue;
            };
            let next = Label {
                weight: weight + u64::from(adjacency.metric) + extra,
                cost: here.cost + u64::from(adjacency.metric),
                via: Some(number),
            };
            if labels[*to].is_none_or(|old| old.via.is_some() && next.weight < old.weight) {
                labels[*to] = Some(next);
                queue.push(Reverse((next.weight, *to)));
            }
        }
    }
    labels
}
