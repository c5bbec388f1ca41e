//! The part of a tree that lies in one set, and the search for ways to extend it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::RangeInclusive;

use super::request::{TreeRequest, Unreached};
use crate::pce::topology::{Adjacency, Edge, Kind, Label, Layer, Node, State};

/// Above any sum of metrics in one set: 4,096 adjacencies of 32 bits each.
const PENALTY: u64 = 1 << 45;
/// A router that may be dead is worse than many links that flap or are shared.
const DOUBT_PENALTY: u64 = 64 * PENALTY;
/// The greatest BIER TTL (RFC 8296 section 2.1.1.2).
const MAX_HOPS: u16 = 255;
pub const ALL_BITS: RangeInclusive<u32> = 0..=u32::MAX;

pub type Labels<'a> = Cow<'a, [Option<Label>]>;

/// What a search minimises.
#[derive(Clone, Copy, PartialEq)]
pub enum Pricing {
    /// The cost from the ingress, shunning links that flap, are suspect or are to be avoided.
    Distance,
    /// The cost added to the tree, shunning the same.
    Addition,
    /// The cost from the ingress and nothing else.
    BareDistance,
}

/// The way from the ingress to a vertex on the tree.
#[derive(Clone, Copy, Default)]
struct Reach {
    cost: u64,
    hops: u16,
    /// The suspect adjacencies on it.
    doubts: u64,
    /// It starts at a root of the blind part.
    is_blind: bool,
}

#[derive(Clone)]
pub struct SetTree<'a> {
    pub layer: &'a Layer,
    pub ingress: usize,
    request: TreeRequest<'a>,
    reached: BTreeMap<usize, Reach>,
    /// The vertices that no new branch may enter, for unknown bits may lead to them.
    pub barred: Vec<usize>,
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
    let vertex = layer.vertex(node).into_iter();
    let edges = vertex.flat_map(|vertex| layer.edges_from(vertex));
    edges.filter(|(_, e)| e.adjacency.kind == Kind::Decap && e.adjacency.state.is_usable())
}

impl Reach {
    fn label(&self, pricing: Pricing) -> Label {
        let risk = (self.doubts + u64::from(self.is_blind)) * DOUBT_PENALTY;
        Label {
            weight: match pricing {
                Pricing::Distance => self.cost + risk,
                Pricing::Addition => risk,
                Pricing::BareDistance => self.cost,
            },
            cost: self.cost,
            hops: self.hops,
            via: None,
        }
    }

    fn across(self, adjacency: &Adjacency) -> Self {
        Self {
            cost: self.cost + u64::from(adjacency.metric),
            hops: self.hops + 1,
            doubts: self.doubts + u64::from(adjacency.state.is_doubtful()),
            ..self
        }
    }
}

impl<'a> SetTree<'a> {
    /// `None` if the ingress is not in this set.
    pub fn new(layer: &'a Layer, request: TreeRequest<'a>) -> Option<Self> {
        let ingress = layer.vertex(Node::Router(request.ingress))?;
        Some(Self {
            layer,
            ingress,
            request,
            reached: BTreeMap::from([(ingress, Reach::default())]),
            barred: Vec::new(),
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

    pub fn has_reached(&self, vertex: usize) -> bool {
        self.reached.contains_key(&vertex)
    }

    /// Whether the way to a router on the tree passes one that may be dead.
    pub fn is_doubtful(&self, node: Node) -> bool {
        let reach = self.layer.vertex(node).and_then(|at| self.reached.get(&at));
        reach.is_some_and(|way| way.doubts > 0 || way.is_blind && self.request.silence.is_overdue())
    }

    /// Follows `parent` from a vertex up to the tree. Returns those edges, and where they start.
    fn way(
        &self,
        mut vertex: usize,
        parent: impl Fn(usize) -> Option<usize>,
    ) -> (Reach, Vec<&'a Edge>) {
        let mut way = Vec::new();
        while let Some(edge) = parent(vertex).filter(|_| !self.has_reached(vertex)) {
            way.push(&self.layer.edges[edge]);
            vertex = self.layer.edges[edge].from;
        }
        way.reverse();
        (self.reached.get(&vertex).copied().unwrap_or_default(), way)
    }

    /// The suspect adjacencies between the ingress and a vertex, if `parent` were followed.
    pub fn doubts(&self, vertex: usize, parent: impl Fn(usize) -> Option<usize>) -> u64 {
        let (start, way) = self.way(vertex, parent);
        let end = way
            .iter()
            .fold(start, |at, edge| at.across(&edge.adjacency));
        end.doubts + u64::from(end.is_blind)
    }

    pub fn extend(&mut self, vertex: usize, parent: impl Fn(usize) -> Option<usize>) {
        let (mut reach, way) = self.way(vertex, parent);
        for edge in way {
            reach = reach.across(&edge.adjacency);
            self.reached.insert(edge.to, reach);
            self.bits.push(edge.adjacency.bit);
        }
    }

    pub fn deliver(&mut self, decap: usize) {
        self.bits.push(self.layer.edges[decap].adjacency.bit);
    }

    /// Counts a vertex as on the tree by unknown bits, so that no graft gives it a second copy.
    pub fn assume_reached(&mut self, vertex: usize) {
        self.reached.entry(vertex).or_insert(Reach {
            is_blind: true,
            ..Reach::default()
        });
    }

    /// The best ways from the tree to every vertex, on the bits in `window`.
    pub fn search(&self, pricing: Pricing, window: &RangeInclusive<u32>) -> Labels<'a> {
        let is_unconstrained = self.request.constraints.excludes_nothing()
            && self.request.avoid.is_empty()
            && self.barred.is_empty()
            && *window == ALL_BITS;
        if is_unconstrained && pricing == Pricing::Distance {
            let shortest = self.shortest();
            let agrees = |(&vertex, reach): (&usize, &Reach)| {
                shortest[vertex].is_some_and(|label| label.weight == reach.label(pricing).weight)
            };
            if self.reached.iter().all(agrees) && !self.reached.values().any(|way| way.is_blind) {
                return Cow::Borrowed(shortest);
            }
        }
        self.search_over(pricing, |adjacency| {
            adjacency.state.is_usable() && window.contains(&adjacency.bit)
        })
    }

    /// The same, over the adjacencies that `is_open` takes, whatever their state.
    pub fn search_over(
        &self,
        pricing: Pricing,
        is_open: impl Fn(&Adjacency) -> bool,
    ) -> Labels<'a> {
        self.search_from(self.reached.iter(), pricing, |edge| {
            is_open(&edge.adjacency)
        })
    }

    /// The same, from one vertex of the tree and through no other.
    pub fn search_below(&self, start: usize, is_open: impl Fn(&Adjacency) -> bool) -> Labels<'a> {
        self.search_from(
            self.reached.range(start..=start),
            Pricing::Distance,
            |edge| is_open(&edge.adjacency) && !self.has_reached(edge.to),
        )
    }

    fn search_from<'b>(
        &self,
        starts: impl Iterator<Item = (&'b usize, &'b Reach)>,
        pricing: Pricing,
        is_open: impl Fn(&Edge) -> bool,
    ) -> Labels<'a> {
        let TreeRequest {
            constraints, avoid, ..
        } = self.request;
        let starts = starts.map(|(&at, way)| (at, way.label(pricing)));
        Cow::Owned(dijkstra(
            self.layer,
            starts,
            |edge @ Edge { adjacency, to, .. }| {
                let admitted =
                    is_open(edge) && constraints.admits(adjacency) && !self.barred.contains(to);
                admitted.then(|| match pricing {
                    Pricing::BareDistance => 0,
                    _ => penalty(adjacency) + u64::from(avoid.contains(&adjacency.link)) * PENALTY,
                })
            },
        ))
    }

    /// The shortest paths from the ingress, which all unconstrained trees from there share.
    fn shortest(&self) -> &'a [Option<Label>] {
        self.layer.vertices[self.ingress].shortest.get_or_init(|| {
            let start = (self.ingress, Reach::default().label(Pricing::Distance));
            dijkstra(self.layer, [start], |Edge { adjacency, .. }| {
                adjacency.state.is_usable().then(|| penalty(adjacency))
            })
        })
    }

    pub fn offer(
        &self,
        labels: &Labels,
        node: Node,
        window: &RangeInclusive<u32>,
    ) -> Option<Offer> {
        let constraints = self.request.constraints;
        let (decap, edge) = decaps(self.layer, node).find(|(_, edge)| {
            window.contains(&edge.adjacency.bit) && constraints.admits(&edge.adjacency)
        })?;
        let Label {
            weight, cost, hops, ..
        } = labels[edge.from]?;
        (constraints.affords(cost)
            && u64::from(hops)
                <= constraints
                    .max_hops
                    .unwrap_or(u64::MAX)
                    .min(MAX_HOPS.into()))
        .then_some(Offer { weight, decap })
    }

    pub fn accept(&mut self, labels: &Labels, offer: Offer) {
        let vertex = self.layer.edges[offer.decap].from;
        self.extend(vertex, |vertex| labels[vertex]?.via);
        self.deliver(offer.decap);
    }

    /// Why this set has no offer for an egress, with the cost of the best way there if it has one.
    pub fn diagnose(&self, node: Node) -> (u64, Unreached) {
        let Some((_, edge)) = decaps(self.layer, node).next() else {
            return (u64::MAX, Unreached::NoPath);
        };
        let constraints = self.request.constraints;
        let labels = self
            .cheapest
            .get_or_init(|| self.search(Pricing::BareDistance, &ALL_BITS));
        match labels[edge.from].filter(|_| constraints.admits(&edge.adjacency)) {
            Some(Label { cost, .. }) if constraints.affords(cost) => (cost, Unreached::TooFar),
            Some(Label { cost, .. }) => (cost, Unreached::TooCostly(cost)),
            None if self.shortest()[edge.from].is_some() => (u64::MAX - 1, Unreached::Excluded),
            None => (u64::MAX, Unreached::NoPath),
        }
    }
}

fn penalty(adjacency: &Adjacency) -> u64 {
    match adjacency.state {
        State::Flapping => PENALTY,
        State::Poor | State::Suspect | State::Drained => DOUBT_PENALTY,
        _ => 0,
    }
}

/// Starts from each of `starts`, and enters none of them: a second way into a router would be a
/// second copy. `surcharge` is `None` for an edge that may not be used.
fn dijkstra(
    layer: &Layer,
    starts: impl IntoIterator<Item = (usize, Label)>,
    surcharge: impl Fn(&Edge) -> Option<u64>,
) -> Vec<Option<Label>> {
    let mut labels = vec![None; layer.vertices.len()];
    let mut queue = BinaryHeap::new();
    for (vertex, label) in starts {
        labels[vertex] = Some(label);
        queue.push(Reverse((label.weight, vertex)));
    }
    while let Some(Reverse((weight, vertex))) = queue.pop() {
        let Some(here) = labels[vertex].filter(|label| label.weight == weight) else {
            continue;
        };
        for (number, edge) in layer.edges_from(vertex) {
            let Some(extra) = surcharge(edge) else {
                continue;
            };
            let metric = u64::from(edge.adjacency.metric);
            let next = Label {
                weight: weight + metric + extra,
                cost: here.cost + metric,
                hops: here.hops + 1,
                via: Some(number),
            };
            if labels[edge.to].is_none_or(|old| old.via.is_some() && next.weight < old.weight) {
                labels[edge.to] = Some(next);
                queue.push(Reverse((next.weight, edge.to)));
            }
        }
    }
    labels
}
