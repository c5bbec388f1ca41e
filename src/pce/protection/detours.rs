//! The detours of one adjacency. It keeps no state.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use crate::bier::{Detour, Detours};
use crate::pce::topology::{Adjacency, Edge, Graph, Kind, Layer, Node, State};
use crate::pcep::model::LinkReport;

/// The greatest BIER TTL, which a tunnel starts with.
const MOST_HOPS: usize = 255;
/// The bits of all the ways of one adjacency. With its neighbour's bits, they then fit a message.
const MOST_BITS: usize = 6000;
/// Above any sum of metrics, so that a link in doubt is taken only where there is no other way.
const PENALTY: u64 = 1 << 45;
const BIER_HEADER: u32 = 12;

/// The reports of the routers that take detours, by BFR-prefix.
pub type Reports = HashMap<IpAddr, Arc<LinkReport>>;

/// What stays unprotected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gap {
    NoWay(Node),
    /// It cannot end a tunnel.
    Incapable(Node),
    TooMany,
}

/// A link that a full-sized packet would not fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bottleneck {
    pub ends: [Node; 2],
    pub mtu: u32,
    pub needed: u32,
}

#[derive(Default)]
pub struct Cover {
    pub detours: Detours,
    /// What a failure of the link leaves dark: the neighbour, and all that it alone then serves.
    pub link_gap: Option<Gap>,
    /// The first of the routers behind the neighbour that its failure leaves dark.
    pub node_gap: Option<Gap>,
    pub bottlenecks: Vec<Bottleneck>,
}

pub struct Planner<'a> {
    pub sub_domain: u8,
    pub graph: &'a Graph,
    pub reports: &'a Reports,
    /// The most that any ingress may put behind a BIER header.
    pub largest_payload: u32,
}

impl Planner<'_> {
    /// Links that are down count as the neighbour's too: trees keep their bits until they are moved.
    pub fn cover(&self, link: &Adjacency) -> Cover {
        let (set, mut cover) = (self.graph.bsl.locate(link.bit).0, Cover::default());
        let mut beyond = BTreeMap::<Node, Vec<u32>>::new();
        let layer = self.graph.layers.get(&set);
        let edges = layer.and_then(|layer| Some(layer.edges_from(layer.vertex(link.to)?)));
        let theirs = edges.into_iter().flatten().map(|(_, edge)| &edge.adjacency);
        let usurped = self
            .graph
            .usurpers()
            .iter()
            .filter(|one| one.from == link.to);
        for next in theirs
            .chain(usurped)
            .filter(|next| self.graph.bsl.locate(next.bit).0 == set)
        {
            cover.detours.neighbor_bits.push(next.bit);
            if next.kind != Kind::Decap && next.to != link.from && !self.is_contested(next) {
                beyond.entry(next.to).or_default().push(next.bit);
            }
        }

        let port = self
            .status(link)
            .map(|(port, _)| port)
            .filter(|port| *port != 0);
        let is_apart = |other: &Adjacency| {
            let shares_port = other.from == link.from
                && port.is_some()
                && self.status(other).map(|(port, _)| port) == port;
            other.link != link.link && !shares_port
        };
        let risky = BTreeSet::from_iter(self.graph.sharing_risks([link.link].into_iter()));
        let mut ways = Ways::new(self, link.from, set, &is_apart, &risky);
        cover.link_gap = self.add(&mut cover, &mut ways, link.to, Vec::new()).err();

        let avoids_neighbor = |other: &Adjacency| is_apart(other) && other.to != link.to;
        let mut ways = Ways::new(self, link.from, set, &avoids_neighbor, &risky);
        for (end, serves) in beyond {
            let gap = self.add(&mut cover, &mut ways, end, serves).err();
            cover.node_gap = cover.node_gap.or(gap);
        }
        if cover.detours.tunnels.is_empty() {
            cover.detours.neighbor_bits.clear();
        }
        cover
    }

    fn add(
        &self,
        cover: &mut Cover,
        ways: &mut Ways,
        end: Node,
        serves: Vec<u32>,
    ) -> Result<(), Gap> {
        let way = ways.to(end).ok_or(Gap::NoWay(end))?;
        let bift_id = self.first_bift_id(end).ok_or(Gap::Incapable(end))?;
        let tunnels = &mut cover.detours.tunnels;
        let bits: usize = tunnels.iter().map(|tunnel| tunnel.way.len()).sum();
        if tunnels.len() == Detours::MOST_TUNNELS || bits + way.len() > MOST_BITS {
            return Err(Gap::TooMany);
        }
        tunnels.push(Detour {
            serves,
            way: way.iter().map(|link| link.bit).collect(),
            bift_id,
        });
        cover
            .bottlenecks
            .extend(way.iter().filter_map(|link| self.bottleneck(link, 2)));
        Ok(())
    }

    /// The bit on the same link, or else on the only link, from a neighbour to a router.
    pub fn return_bit(&self, ends: [Node; 2], link: Option<&Adjacency>) -> Option<u32> {
        let [router, neighbor] = ends;
        let layers = self.graph.layers.values();
        let edges = layers.filter_map(|layer| Some(layer.edges_from(layer.vertex(neighbor)?)));
        let back = edges
            .flatten()
            .map(|(_, edge)| &edge.adjacency)
            .filter(|back| {
                back.to == router
                    && !self.is_contested(back)
                    && link.is_none_or(|link| link.kind == back.kind)
            });
        let back = Vec::from_iter(back);
        let same = back
            .iter()
            .find(|back| link.is_some_and(|link| link.link == back.link));
        let only = back
            .first()
            .filter(|first| back.iter().all(|other| other.link == first.link));
        same.or(only).map(|back| back.bit)
    }

    fn is_contested(&self, adjacency: &Adjacency) -> bool {
        let claims = || self.graph.owners(adjacency.bit).iter();
        self.graph.has_clashes() && claims().any(|claim| claim.state == State::Clash)
    }

    fn first_bift_id(&self, node: Node) -> Option<u32> {
        let mut ids = self.reports.get(&node.router()?)?.bift_ids.iter();
        ids.find_map(|&(sub_domain, id)| (sub_domain == self.sub_domain).then_some(id))
    }

    /// The port and the MTU, as its router reports them.
    fn status(&self, adjacency: &Adjacency) -> Option<(u32, u32)> {
        let mut links = self.reports.get(&adjacency.from.router()?)?.links.iter();
        let link =
            links.find(|link| (link.sub_domain, link.bit) == (self.sub_domain, adjacency.bit))?;
        Some((link.port, link.mtu))
    }

    /// For a packet with so many BIER headers.
    pub fn bottleneck(&self, link: &Adjacency, headers: u32) -> Option<Bottleneck> {
        let (_, mtu) = self.status(link)?;
        let routing = match (link.kind, link.to) {
            (Kind::Routed, Node::Router(IpAddr::V4(_))) => 20 + 8,
            (Kind::Routed, _) => 40 + 8,
            _ => 0,
        };
        let headers = headers * (BIER_HEADER + self.graph.bsl.bytes() as u32) + routing;
        let needed = self.largest_payload.saturating_add(headers);
        let mut ends = [link.from, link.to];
        ends.sort_unstable();
        (mtu != 0 && mtu < needed).then_some(Bottleneck { ends, mtu, needed })
    }
}

/// The cheapest ways from one router. A tunnel's bits are in one set, which need not be the packet's.
struct Ways<'a> {
    planner: &'a Planner<'a>,
    is_open: &'a dyn Fn(&Adjacency) -> bool,
    /// The links that may fail with the protected one. They are taken only where there is no other way.
    risky: &'a BTreeSet<u32>,
    /// In each set that has a way out of the router, the preferred one first.
    searches: Vec<Search<'a>>,
}

impl<'a> Ways<'a> {
    fn new(
        planner: &'a Planner,
        start: Node,
        preferred_set: u32,
        is_open: &'a dyn Fn(&Adjacency) -> bool,
        risky: &'a BTreeSet<u32>,
    ) -> Self {
        let layers = &planner.graph.layers;
        let others = layers.iter().filter(|(set, _)| **set != preferred_set);
        let layers = layers.get(&preferred_set).into_iter();
        let searches = layers
            .chain(others.map(|(_, layer)| layer))
            .filter_map(|layer| {
                let start = layer.vertex(start)?;
                let mut out = layer.edges_from(start);
                out.find(|(_, edge)| edge.to != start && is_open(&edge.adjacency))?;
                Some(Search::new(layer, start))
            });
        Self {
            planner,
            is_open,
            risky,
            searches: searches.collect(),
        }
    }

    fn to(&mut self, end: Node) -> Option<Vec<&'a Adjacency>> {
        let (planner, is_open, risky) = (self.planner, self.is_open, self.risky);
        let is_usable = |link: &Adjacency| {
            link.state < State::Drained && !planner.is_contested(link) && is_open(link)
        };
        self.searches.iter_mut().find_map(|search| {
            let end = search.layer.vertex(end)?;
            // Most routers with no way round have only one link, which spares a whole search.
            let mut into = search.layer.edges_into(end);
            into.find(|edge| edge.from != end && is_usable(&edge.adjacency))?;
            let way = search.way_to(end, is_usable, risky)?;
            (way.len() <= MOST_HOPS).then_some(way)
        })
    }
}

/// Dijkstra's search, taken only as far as is asked: most detours end a few hops away.
struct Search<'a> {
    layer: &'a Layer,
    /// By vertex, the edge into each that is settled; none for the start. Empty until it is needed.
    settled: Vec<Option<Option<&'a Edge>>>,
    /// A weight, a vertex, and the number of the edge into it.
    frontier: BinaryHeap<Reverse<(u64, usize, Option<usize>)>>,
}

impl<'a> Search<'a> {
    fn new(layer: &'a Layer, start: usize) -> Self {
        Self {
            layer,
            settled: Vec::new(),
            frontier: BinaryHeap::from([Reverse((0, start, None))]),
        }
    }

    fn way_to(
        &mut self,
        end: usize,
        is_usable: impl Fn(&Adjacency) -> bool,
        risky: &BTreeSet<u32>,
    ) -> Option<Vec<&'a Adjacency>> {
        self.settled.resize(self.layer.vertices.len(), None);
        while self.settled[end].is_none() {
            let Reverse((weight, vertex, via)) = self.frontier.pop()?;
            if self.settled[vertex].is_some() {
                continue;
            }
            self.settled[vertex] = Some(via.map(|number| &self.layer.edges[number]));
            for (number, Edge { to, adjacency, .. }) in self.layer.edges_from(vertex) {
                if self.settled[*to].is_none() && is_usable(adjacency) {
                    let penalty =
                        u64::from(adjacency.state != State::Up || risky.contains(&adjacency.link))
                            * PENALTY;
                    let weight = weight + u64::from(adjacency.metric) + penalty;
                    self.frontier.push(Reverse((weight, *to, Some(number))));
                }
            }
        }
        let into = |vertex: usize| self.settled[vertex]?;
        let backwards = std::iter::successors(into(end), |edge| into(edge.from));
        let mut way = Vec::from_iter(backwards.map(|edge| &edge.adjacency));
        way.reverse();
        Some(way)
    }
}
