//! Reads the bits of one set back into a tree, as the routers would forward on them.
//!
//! After a restart the PCE may not know a silent router's bits. The tree then has a *blind part*:
//! it goes into that router at an *entry*, and comes out at *roots*, which are the routers that
//! have bits of the tree though no known bit leads to them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::request::{BlindRoot, TreeRequest};
use crate::pce::topology::{Edge, Graph, Kind, Layer, Node, State};

/// Of a way through the old tree, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Sound,
    /// It passes a router that may be dead.
    Doubtful,
    Broken,
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub cost: u64,
    pub health: Health,
    /// The root that the way starts at, if it is in the blind part.
    pub root: Option<usize>,
}

pub struct OldTree<'a> {
    layer: &'a Layer,
    request: TreeRequest<'a>,
    /// The edge into each vertex but the ingress and the roots.
    parents: BTreeMap<usize, usize>,
    /// Each with its decap edge.
    pub deliveries: BTreeMap<IpAddr, (usize, Arrival)>,
    /// The vertices on the tree whose links are not all known.
    pub entries: Vec<(usize, Arrival)>,
    pub roots: Vec<usize>,
    /// The vertices that an earlier reading found to be roots.
    pub remembered: Vec<usize>,
    /// The bits that are neither on the known tree nor under a root.
    pub unread: Vec<u32>,
    /// Bits into an entry beside its parent's, which the two ends of a link must be sharing.
    pub shared: Vec<u32>,
    /// Some link counts as working only because its far end has not been heard.
    pub presumed: bool,
}

impl<'a> OldTree<'a> {
    pub fn read(layer: &'a Layer, ingress: usize, bits: &[u32], request: TreeRequest<'a>) -> Self {
        let mut tree = Self::known_part(layer, ingress, bits, request, &[]);
        let remembered = request.fed_blindly.iter();
        let remembered =
            Vec::from_iter(remembered.filter_map(|root| unexplained(layer, bits, root)));
        if tree.entries.is_empty() || tree.unread.is_empty() && remembered.is_empty() {
            tree.entries.clear();
            return tree;
        }
        // A router that was given another way in gets two copies once the blind one works again.
        let is_fed_twice = |&vertex: &usize| {
            tree.parents.contains_key(&vertex)
                && tree.feeders(vertex).next().is_some()
                && !tree
                    .entries
                    .iter()
                    .all(|(entry, _)| tree.is_above(vertex, *entry))
        };
        let fed_twice = Vec::from_iter(remembered.iter().copied().filter(is_fed_twice));
        if !fed_twice.is_empty() {
            tree = Self::known_part(layer, ingress, bits, request, &fed_twice);
        }
        tree.find_roots(ingress, &remembered);
        tree.remembered = remembered;
        for root in tree.roots.clone() {
            tree.walk(root, ingress, Some(root), bits, &[]);
        }
        tree
    }

    fn known_part(
        layer: &'a Layer,
        ingress: usize,
        bits: &[u32],
        request: TreeRequest<'a>,
        barred: &[usize],
    ) -> Self {
        let mut tree = Self {
            layer,
            request,
            parents: BTreeMap::new(),
            deliveries: BTreeMap::new(),
            entries: Vec::new(),
            roots: Vec::new(),
            remembered: Vec::new(),
            unread: bits.to_vec(),
            shared: Vec::new(),
            presumed: false,
        };
        tree.walk(ingress, ingress, None, bits, barred);
        tree
    }

    fn walk(
        &mut self,
        start: usize,
        ingress: usize,
        root: Option<usize>,
        bits: &[u32],
        barred: &[usize],
    ) {
        let (layer, mut read) = (self.layer, vec![false; bits.len()]);
        let (cost, health) = (0, Health::Sound);
        let mut stack = vec![(start, Arrival { cost, health, root })];
        while let Some((vertex, here)) = stack.pop() {
            if self.is_unknown(vertex) {
                self.entries.push((vertex, here));
            }
            for (number, edge) in layer.edges_from(vertex) {
                let adjacency = &edge.adjacency;
                let Ok(place) = bits.binary_search(&adjacency.bit) else {
                    continue;
                };
                read[place] = true;
                if !self.request.constraints.admits(adjacency) || barred.contains(&edge.to) {
                    continue;
                }
                let there = Arrival {
                    cost: here.cost + u64::from(adjacency.metric),
                    health: here.health.max(self.judge(edge)),
                    root,
                };
                let is_new = edge.to != ingress
                    && !self.parents.contains_key(&edge.to)
                    && !self.roots.contains(&edge.to);
                if let (Kind::Decap, Node::Router(router)) = (adjacency.kind, adjacency.from) {
                    self.deliveries.insert(router, (number, there));
                } else if is_new {
                    self.parents.insert(edge.to, number);
                    stack.push((edge.to, there));
                } else if root.is_some() && self.is_unknown(edge.to) {
                    self.shared.push(adjacency.bit);
                }
            }
        }
        let was_read = |bit: &u32| bits.binary_search(bit).is_ok_and(|place| read[place]);
        self.unread.retain(|bit| !was_read(bit));
    }

    fn judge(&mut self, edge: &Edge) -> Health {
        match edge.adjacency.state {
            State::Up | State::Flapping => Health::Sound,
            State::Poor | State::Suspect | State::Drained => Health::Doubtful,
            State::OneSided if self.is_unknown(edge.to) => {
                self.presumed = true;
                Health::Sound
            }
            State::OneSided | State::Down | State::Clash => Health::Broken,
        }
    }

    fn find_roots(&mut self, ingress: usize, remembered: &[usize]) {
        let is_unread = |edge: &&Edge| self.unread.binary_search(&edge.adjacency.bit).is_ok();
        let unread = || self.layer.edges.iter().filter(is_unread);
        let links = unread().filter(|edge| edge.adjacency.kind != Kind::Decap);
        let led_to = BTreeSet::from_iter(links.map(|edge| edge.to));
        let senders = unread().map(|edge| edge.from);
        let orphans = senders.filter(|vertex| !led_to.contains(vertex));
        let mut roots = BTreeSet::from_iter(orphans.chain(remembered.iter().copied()));
        roots.retain(|root| *root != ingress && !self.parents.contains_key(root));
        self.roots = roots.into_iter().collect();
    }

    fn is_unknown(&self, vertex: usize) -> bool {
        let node = self.layer.vertices[vertex].node;
        self.request.silence.has_unknown_links(node)
    }

    fn is_above(&self, upper: usize, vertex: usize) -> bool {
        let parent = |vertex: &usize| Some(self.layer.edges[*self.parents.get(vertex)?].from);
        std::iter::successors(Some(vertex), parent).any(|on_the_way| on_the_way == upper)
    }

    fn links_to_unknown(&self, vertex: usize) -> impl Iterator<Item = &Edge> {
        let edges = self.layer.edges_from(vertex).map(|(_, edge)| edge);
        edges.filter(move |edge| edge.to != vertex && self.is_unknown(edge.to))
    }

    /// The routers with unknown links that a vertex has a working link with.
    pub fn feeders(&self, vertex: usize) -> impl Iterator<Item = usize> {
        let links = self.links_to_unknown(vertex);
        let working = links.filter(|edge| edge.adjacency.state != State::Down);
        working.map(|edge| edge.to)
    }

    /// Whether packets may come out at a root, given the entries that they get to.
    pub fn is_fed(&self, root: usize, is_entered: impl Fn(usize) -> bool) -> bool {
        let known_entries = || {
            let entries = self.entries.iter().filter(|(_, way)| way.root.is_none());
            entries.map(|(vertex, _)| *vertex)
        };
        let is_cut_off =
            |feeder| known_entries().any(|entry| entry == feeder) && !is_entered(feeder);
        // An unresolved routed adjacency needs no link back.
        let is_described = |entry| self.layer.edges_from(entry).next().is_some();
        let may_be_routed = self.links_to_unknown(root).next().is_none()
            && (self.is_unknown(root) || known_entries().any(is_described));
        known_entries().any(&is_entered)
            && (may_be_routed || self.feeders(root).any(|feeder| !is_cut_off(feeder)))
    }

    pub fn has_blind_part(&self) -> bool {
        !self.entries.is_empty()
    }

    /// Each root takes an unknown bit. If that accounts for them all, none is a silent router's decap.
    pub fn may_hide_members(&self) -> bool {
        let layer = self.layer;
        let is_known = |bit: &u32| layer.edges.iter().any(|edge| edge.adjacency.bit == *bit);
        // Both claimants of one bit look like roots.
        let is_contested = |&root: &usize| {
            layer
                .edges_from(root)
                .any(|(_, edge)| edge.adjacency.state == State::Clash)
        };
        self.unread.len() > self.roots.len()
            || self.roots.iter().any(is_contested)
            || self.unread.iter().any(is_known)
            || !self.shared.is_empty()
    }

    /// The edge by which the old tree comes to a vertex.
    pub fn parent(&self, vertex: usize) -> Option<usize> {
        self.parents.get(&vertex).copied()
    }

    /// Of a delivery, if nothing is changed.
    fn health(&self, arrival: Arrival) -> Health {
        let Some(root) = arrival.root else {
            return arrival.health;
        };
        let is_entered = |vertex| {
            let mut entries = self.entries.iter();
            entries.any(|(entry, way)| *entry == vertex && way.health != Health::Broken)
        };
        if !self.is_fed(root, is_entered) {
            Health::Broken
        } else if self.request.silence.is_overdue() {
            arrival.health.max(Health::Doubtful)
        } else {
            arrival.health
        }
    }
}

/// The bits of a tree that are known to lead to a vertex.
pub fn ways_into<'a>(
    layer: &'a Layer,
    bits: &'a [u32],
    vertex: usize,
) -> impl Iterator<Item = u32> + 'a {
    let links = layer
        .edges
        .iter()
        .filter(move |edge| edge.to == vertex && edge.from != vertex);
    links
        .map(|edge| edge.adjacency.bit)
        .filter(|bit| bits.binary_search(bit).is_ok())
}

/// A root's vertex, unless the bit that led to it has since become known.
fn unexplained(layer: &Layer, bits: &[u32], root: &BlindRoot) -> Option<usize> {
    let vertex = layer.vertex(root.node)?;
    ways_into(layer, bits, vertex)
        .all(|bit| Some(bit) == root.known_way)
        .then_some(vertex)
}

/// How the old tree serves each router whose decap bit it has. The request's egresses play no part.
pub fn branch_health(graph: &Graph, request: TreeRequest) -> BTreeMap<IpAddr, Health> {
    let ingress = Node::Router(request.ingress);
    let mut all = BTreeMap::new();
    for (set, bits) in graph.by_set(request.old) {
        let layer = graph.layers.get(&set);
        let place = layer.and_then(|layer| Some((layer, layer.vertex(ingress)?)));
        let tree = place.map(|(layer, vertex)| OldTree::read(layer, vertex, bits, request));
        let is_blind = match &tree {
            Some(tree) => tree.has_blind_part(),
            None => request.silence.has_unknown_links(ingress),
        };
        let untraced = if is_blind {
            Health::Doubtful
        } else {
            Health::Broken
        };
        all.extend(graph.egresses(bits).map(|router| (router, untraced)));
        if let Some(tree) = &tree {
            let deliveries = tree.deliveries.iter();
            all.extend(deliveries.map(|(router, (_, arrival))| (*router, tree.health(*arrival))));
        }
    }
    all
}
