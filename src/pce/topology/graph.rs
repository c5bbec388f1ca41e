//! The adjacencies of one BIER-TE sub-domain, arranged by set.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use foldhash::{HashMap, HashSet};

use crate::api::AdjacencyKind;
use crate::api::pce::LinkState;
use crate::bier::Bsl;
use crate::pcep::model::Drain;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    /// By its BFR-prefix.
    Router(IpAddr),
    /// A pseudonode, by its IGP Router-ID.
    Lan(u64),
}

impl Node {
    pub fn router(self) -> Option<IpAddr> {
        match self {
            Self::Router(prefix) => Some(prefix),
            Self::Lan(_) => None,
        }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Router(prefix) => prefix.fmt(f),
            Self::Lan(id) => write!(f, "lan-{id:x}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Decap,
    Connected,
    Routed,
}

impl Kind {
    pub fn shown(self) -> AdjacencyKind {
        match self {
            Self::Decap => AdjacencyKind::Decap,
            Self::Connected => AdjacencyKind::Connected,
            Self::Routed => AdjacencyKind::Routed,
        }
    }
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Up,
    /// Up, but taken by new branches only where there is no other way.
    Flapping,
    /// Its echoes show it to be lossy, or to keep failing. Old branches too leave it if they can.
    Poor,
    /// Its router may be dead: it has been silent for `hold-time`, or, for a routed adjacency, one
    /// end has lost all its links. Old branches too leave it if they can.
    Suspect,
    /// The operator is emptying it. Old branches too leave it if they can, and no detour takes it.
    Drained,
    /// The far end has never advertised its half.
    OneSided,
    /// It has been up, and is remembered so that the trees on it can still be read.
    Down,
    /// Another adjacency has the same bit, and had it no later.
    Clash,
}

impl State {
    pub const ALL: [Self; 8] = [
        Self::Up,
        Self::Flapping,
        Self::Poor,
        Self::Suspect,
        Self::Drained,
        Self::OneSided,
        Self::Down,
        Self::Clash,
    ];

    pub fn shown(self) -> LinkState {
        match self {
            Self::Up => LinkState::Up,
            Self::Flapping => LinkState::Flapping,
            Self::Poor => LinkState::Poor,
            Self::Suspect => LinkState::Suspect,
            Self::Drained => LinkState::Drained,
            Self::OneSided => LinkState::OneSided,
            Self::Down => LinkState::Down,
            Self::Clash => LinkState::Clash,
        }
    }

    pub fn is_usable(self) -> bool {
        self <= Self::Drained
    }

    /// Whether it is used only where there is no other way.
    pub fn is_doubtful(self) -> bool {
        matches!(self, Self::Poor | Self::Suspect | Self::Drained)
    }

    /// Whether a branch that is on it has no cause to move.
    pub fn is_sound(self) -> bool {
        self <= Self::Flapping
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Adjacency {
    pub bit: u32,
    pub from: Node,
    /// `from` again for a decap.
    pub to: Node,
    pub kind: Kind,
    pub state: State,
    pub metric: u32,
    /// The lowest bit of the link, which its directions and sets have in common.
    pub link: u32,
}

impl Adjacency {
    /// Its bit with its direction, for both ends of a link may have one bit.
    pub fn lane(&self) -> u32 {
        self.bit | u32::from(self.from > self.to) << 31
    }

    pub fn is_in(&self, drain: &Drain) -> bool {
        self.from
            .router()
            .is_some_and(|from| drain.covers(from, self.to.router()))
    }

    /// All but what can change: state, metric and link.
    pub fn identity(&self) -> (u32, Node, Node, Kind) {
        (self.bit, self.from, self.to, self.kind)
    }
}

#[derive(Debug, Default)]
pub struct Graph {
    pub bsl: Bsl,
    /// In order of bit.
    adjacencies: Vec<Adjacency>,
    pub layers: BTreeMap<u32, Layer>,
    decap_sets: HashMap<Node, Vec<u32>>,
    /// Those that clash with an adjacency which keeps the bit. They are in no layer.
    usurpers: Vec<Adjacency>,
    has_suspects: bool,
    has_clashes: bool,
    has_routed: bool,
    /// Each link with each of its risk groups, in order.
    risks: Vec<(u32, u32)>,
}

/// The part of a graph that one set can use. Vertices and edges are numbered within it.
#[derive(Debug, Default)]
pub struct Layer {
    numbers: HashMap<Node, usize>,
    pub vertices: Vec<Vertex>,
    pub edges: Vec<Edge>,
    /// By their two ingresses, once some pair of trees has needed them.
    redundant: Mutex<HashMap<[usize; 2], Arc<RedundantTrees>>>,
}

/// For each of two trees, the edge into each vertex.
pub type RedundantTrees = [Vec<Option<usize>>; 2];

#[derive(Debug)]
pub struct Vertex {
    pub node: Node,
    /// Edges, decaps among them.
    pub out: Vec<usize>,
    into: Vec<usize>,
    /// The shortest paths from here, once some tree has needed them.
    pub shortest: OnceLock<Vec<Option<Label>>>,
}

#[derive(Debug)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub adjacency: Adjacency,
}

/// How a search arrived at a vertex.
#[derive(Clone, Copy, Debug)]
pub struct Label {
    /// What the search minimised.
    pub weight: u64,
    /// The sum of the metrics from the ingress.
    pub cost: u64,
    pub hops: u16,
    pub via: Option<usize>,
}

impl Graph {
    pub fn new(bsl: Bsl, mut adjacencies: Vec<Adjacency>) -> Self {
        adjacencies.sort_unstable();
        let mut graph = Self {
            bsl,
            has_suspects: adjacencies.iter().any(|a| a.state.is_doubtful()),
            has_clashes: adjacencies.iter().any(|a| a.state == State::Clash),
            has_routed: adjacencies.iter().any(|a| a.kind == Kind::Routed),
            ..Self::default()
        };
        for claims in adjacencies.chunk_by(|a, b| a.bit == b.bit) {
            if claims.iter().any(|claim| claim.state != State::Clash) {
                let losers = claims.iter().filter(|claim| claim.state == State::Clash);
                graph.usurpers.extend(losers);
            }
        }
        for adjacency in &adjacencies {
            if graph.is_usurper(adjacency) {
                continue;
            }
            let set = bsl.locate(adjacency.bit).0;
            graph.layers.entry(set).or_default().add(*adjacency);
            if adjacency.kind == Kind::Decap {
                let sets = graph.decap_sets.entry(adjacency.from).or_default();
                sets.push(set);
                sets.dedup();
            }
        }
        graph.adjacencies = adjacencies;
        graph
    }

    pub fn with_risks(self, risks: Vec<(u32, u32)>) -> Self {
        Self { risks, ..self }
    }

    pub fn risks(&self) -> &[(u32, u32)] {
        &self.risks
    }

    pub fn risk_groups(&self, link: u32) -> impl Iterator<Item = u32> {
        let rest = &self.risks[self.risks.partition_point(|(other, _)| *other < link)..];
        rest.iter()
            .take_while(move |(other, _)| *other == link)
            .map(|(_, group)| *group)
    }

    /// The links that are in a risk group with any of these.
    pub fn sharing_risks(&self, links: impl Iterator<Item = u32>) -> impl Iterator<Item = u32> {
        let groups = Vec::from_iter(links.flat_map(|link| self.risk_groups(link)));
        self.risks
            .iter()
            .filter(move |(_, group)| groups.contains(group))
            .map(|(link, _)| *link)
    }

    pub fn in_lane(&self, lane: u32) -> Option<&Adjacency> {
        self.owners(lane & !(1 << 31))
            .iter()
            .find(|link| link.lane() == lane)
    }

    /// The lanes that a tree crosses, whatever their state. Where the way to a shared bit is not
    /// known, both count.
    pub fn lanes(&self, ingress: IpAddr, bits: &[u32]) -> Vec<u32> {
        let mut lanes = Vec::with_capacity(bits.len());
        for (_, bits) in self.by_set(bits) {
            let mut links = Vec::from_iter(bits.iter().flat_map(|&bit| self.owners(bit)));
            let is_shared = links.windows(2).any(|pair| pair[0].bit == pair[1].bit);
            links.retain(|link| link.kind != Kind::Decap);
            if is_shared {
                links.sort_unstable_by_key(|link| link.from);
                let (mut next, mut crossed) = (vec![Node::Router(ingress)], HashSet::default());
                while let Some(node) = next.pop() {
                    let rest = &links[links.partition_point(|link| link.from < node)..];
                    for link in rest.iter().take_while(|link| link.from == node) {
                        if crossed.insert(link.bit) {
                            lanes.push(link.lane());
                            next.push(link.to);
                        }
                    }
                }
                links.retain(|link| !crossed.contains(&link.bit));
            }
            lanes.extend(links.iter().map(|link| link.lane()));
        }
        lanes
    }

    pub fn has_routed(&self) -> bool {
        self.has_routed
    }

    pub fn adjacencies(&self) -> &[Adjacency] {
        &self.adjacencies
    }

    /// The adjacencies that a bit stands for.
    pub fn owners(&self, bit: u32) -> &[Adjacency] {
        let rest = &self.adjacencies[self.adjacencies.partition_point(|a| a.bit < bit)..];
        &rest[..rest.iter().take_while(|a| a.bit == bit).count()]
    }

    /// An adjacency as this graph has it. Any number of others may have its bit.
    pub fn find(&self, adjacency: &Adjacency) -> Option<&Adjacency> {
        let all = &self.adjacencies;
        let place = all.binary_search_by_key(&adjacency.identity(), Adjacency::identity);
        all.get(place.ok()?)
    }

    pub fn state_of(&self, adjacency: &Adjacency) -> Option<State> {
        self.find(adjacency).map(|found| found.state)
    }

    pub fn usurpers(&self) -> &[Adjacency] {
        &self.usurpers
    }

    pub fn is_usurper(&self, adjacency: &Adjacency) -> bool {
        self.usurpers.binary_search(adjacency).is_ok()
    }

    pub fn has_suspects(&self) -> bool {
        self.has_suspects
    }

    pub fn has_clashes(&self) -> bool {
        self.has_clashes
    }

    /// The bits that several adjacencies claim, each with its claims.
    pub fn clashes(&self) -> impl Iterator<Item = &[Adjacency]> {
        let all = self.has_clashes.then_some(&self.adjacencies[..]);
        let by_bit = all.unwrap_or_default().chunk_by(|a, b| a.bit == b.bit);
        by_bit.filter(|claims| claims.iter().any(|claim| claim.state == State::Clash))
    }

    /// Divides ascending bits among their sets.
    pub fn by_set<'a>(&self, bits: &'a [u32]) -> impl Iterator<Item = (u32, &'a [u32])> + use<'a> {
        let bsl = self.bsl;
        let sets = bits.chunk_by(move |&a, &b| bsl.locate(a).0 == bsl.locate(b).0);
        sets.map(move |bits| (bsl.locate(bits[0]).0, bits))
    }

    /// The sets in which a router has a decap bit.
    pub fn decap_sets(&self, node: Node) -> &[u32] {
        self.decap_sets.get(&node).map_or(&[], Vec::as_slice)
    }

    /// The routers whose decap bits are among `bits`.
    pub fn egresses<'a>(&'a self, bits: &'a [u32]) -> impl Iterator<Item = IpAddr> + 'a {
        bits.iter()
            .flat_map(|&bit| self.owners(bit))
            .filter(|adjacency| adjacency.kind == Kind::Decap && !self.is_usurper(adjacency))
            .filter_map(|adjacency| adjacency.from.router())
    }
}

impl Layer {
    pub fn vertex(&self, node: Node) -> Option<usize> {
        self.numbers.get(&node).copied()
    }

    pub fn edges_from(&self, vertex: usize) -> impl Iterator<Item = (usize, &Edge)> {
        let out = self.vertices[vertex].out.iter();
        out.map(|&number| (number, &self.edges[number]))
    }

    pub fn edges_into(&self, vertex: usize) -> impl Iterator<Item = &Edge> {
        let into = self.vertices[vertex].into.iter();
        into.map(|&number| &self.edges[number])
    }

    pub fn redundant_trees(
        &self,
        ingresses: [usize; 2],
        compute: impl FnOnce() -> RedundantTrees,
    ) -> Arc<RedundantTrees> {
        let mut known = self
            .redundant
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        known
            .entry(ingresses)
            .or_insert_with(|| compute().into())
            .clone()
    }

    fn add(&mut self, adjacency: Adjacency) {
        let [from, to] = [adjacency.from, adjacency.to].map(|node| {
            *self.numbers.entry(node).or_insert_with(|| {
                self.vertices.push(Vertex {
                    node,
                    out: Vec::new(),
                    into: Vec::new(),
                    shortest: OnceLock::new(),
                });
                self.vertices.len() - 1
            })
        });
        self.vertices[from].out.push(self.edges.len());
        self.vertices[to].into.push(self.edges.len());
        self.edges.push(Edge {
            from,
            to,
            adjacency,
        });
    }
}
