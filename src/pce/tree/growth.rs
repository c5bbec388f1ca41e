//! Grows a tree from the old one: what stays, what moves, and why an egress is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::graft::Grafter;
use super::old_tree::{Arrival, Health, OldTree, ways_into};
use super::request::{AllHeard, BlindRoot, Constraints, Outcome, TreeRequest, Unreached};
use super::roots_first::reach_roots_first;
use super::set_tree::{self, Pricing, SetTree};
use crate::bier::Objective;
use crate::pce::topology::{Adjacency, Graph, Node, State};

/// Takes no account of bits that two routers claim.
pub fn grow_tree(graph: &Graph, request: TreeRequest) -> Outcome {
    let growth = Growth::new(graph, request);
    let blind = growth.blind;
    let mut outcome = growth.finish();
    if blind.entry_moved {
        // Reading it back shows whether a root now has two ways in.
        let moved = TreeRequest {
            old: &outcome.bits,
            fed_blindly: &outcome.fed_blindly,
            ..request
        };
        outcome = Growth::new(graph, moved).finish();
    }
    if blind.is_troubled && !blind.may_hide_members {
        let silence = &AllHeard;
        let bypass = Growth::new(graph, TreeRequest { silence, ..request }).finish();
        let shortfall = |tree: &Outcome| (tree.unreached.len(), tree.doubtful.len());
        outcome = std::cmp::min_by_key(bypass, outcome, shortfall);
    }
    let is_costly = |reason: &Unreached| matches!(reason, Unreached::TooCostly(_));
    let objective = Objective::ShortestPath;
    if request.constraints.objective == objective
        || !request.old.is_empty()
        || !outcome.unreached.values().any(is_costly)
    {
        return outcome;
    }
    // The detours of another objective must not cost an egress its service.
    let constraints = &Constraints {
        objective,
        ..request.constraints.clone()
    };
    let direct = Growth::new(
        graph,
        TreeRequest {
            constraints,
            ..request
        },
    )
    .finish();
    std::cmp::min_by_key(outcome, direct, |outcome| outcome.unreached.len())
}

/// What was found in the blind parts of the old tree.
#[derive(Clone, Copy, Default)]
struct BlindParts {
    entry_moved: bool,
    /// One is broken or overdue, so a tree without it would be better.
    is_troubled: bool,
    may_hide_members: bool,
}

/// A tree in the making.
struct Growth<'a> {
    graph: &'a Graph,
    request: TreeRequest<'a>,
    old: BTreeMap<u32, OldTree<'a>>,
    sets: BTreeMap<u32, SetTree<'a>>,
    /// The egresses that have no branch yet.
    waiting: BTreeSet<IpAddr>,
    blind: BlindParts,
    outcome: Outcome,
}

impl<'a> Growth<'a> {
    /// Starts with what can stay of the old tree.
    fn new(graph: &'a Graph, request: TreeRequest<'a>) -> Self {
        let mut growth = Self {
            graph,
            request,
            old: BTreeMap::new(),
            sets: BTreeMap::new(),
            waiting: request.egresses.clone(),
            blind: BlindParts::default(),
            outcome: Outcome::default(),
        };
        for (set, bits) in graph.by_set(request.old) {
            growth.keep_set(set, bits);
        }
        growth
    }

    fn keep_set(&mut self, set: u32, bits: &[u32]) {
        let request = self.request;
        let Some(mut tree) = self.new_set_tree(set) else {
            if request
                .silence
                .has_unknown_links(Node::Router(request.ingress))
            {
                self.blind.may_hide_members = true;
                self.keep_unread(bits);
            }
            return;
        };
        let old = OldTree::read(tree.layer, tree.ingress, bits, request);
        tree.barred.clone_from(&old.roots);
        self.outcome.tentative |= old.presumed;
        self.keep_branches(&old, &mut tree, |way| way.root.is_none());
        if old.has_blind_part() {
            self.keep_blind_part(&old, &mut tree);
        }
        self.old.insert(set, old);
        self.sets.insert(set, tree);
    }

    /// Keeps the wanted branches that work, of those that `is_chosen` takes.
    fn keep_branches(
        &mut self,
        old: &OldTree,
        tree: &mut SetTree,
        is_chosen: impl Fn(&Arrival) -> bool,
    ) {
        let constraints = self.request.constraints;
        // A doubtful branch may find a better way from any sound one.
        for health in [Health::Sound, Health::Doubtful] {
            for (router, &(decap, way)) in &old.deliveries {
                let stays =
                    way.health == health && constraints.affords(way.cost) && is_chosen(&way);
                if stays && self.waiting.remove(router) {
                    let egress = tree.layer.edges[decap].from;
                    if health == Health::Doubtful {
                        self.lessen_doubt(old, tree, egress);
                    }
                    tree.extend(egress, |vertex| old.parent(vertex));
                    tree.deliver(decap);
                }
            }
        }
    }

    /// A doubtful way may well be working, so it is left only for links that are advertised now.
    fn lessen_doubt(&self, old: &OldTree, tree: &mut SetTree, egress: usize) {
        let request = self.request;
        let labels = tree.search_over(Pricing::Distance, |adjacency| {
            let is_confirmed = !request.silence.has_stale_links(adjacency.from);
            let is_in_use = request.old.binary_search(&adjacency.bit).is_ok();
            (is_confirmed || is_in_use) && adjacency.state.is_usable()
        });
        let new_way = |vertex: usize| labels[vertex]?.via;
        let is_affordable = labels[egress].is_some_and(|way| request.constraints.affords(way.cost));
        if is_affordable && tree.doubts(egress, new_way) < tree.doubts(egress, |at| old.parent(at))
        {
            tree.extend(egress, new_way);
        }
    }

    /// Unknown bits may be a silent router's decap, so they all stay, and packets must get to them.
    fn keep_blind_part(&mut self, old: &OldTree, tree: &mut SetTree<'a>) {
        let silence = self.request.silence;
        self.blind.may_hide_members |= old.may_hide_members();
        self.blind.is_troubled |= silence.is_overdue();
        if silence.is_overdue()
            && old.may_hide_members()
            && let Some(rerouted) = reach_roots_first(old, tree, silence)
        {
            *tree = rerouted;
            self.keep_branches(old, tree, |way| way.root.is_some());
        } else {
            self.keep_blind_ways(old, tree);
        }
        self.keep_unread(&old.unread);
        self.outcome.bits.extend(&old.shared);
    }

    /// Packets go on into the silent routers as they did, and come out at the roots.
    fn keep_blind_ways(&mut self, old: &OldTree, tree: &mut SetTree) {
        let known_entries = || old.entries.iter().filter(|(_, way)| way.root.is_none());
        for (entry, _) in known_entries().filter(|(_, way)| way.health != Health::Broken) {
            tree.extend(*entry, |vertex| old.parent(vertex));
        }
        for (entry, _) in known_entries().filter(|(_, way)| way.health == Health::Broken) {
            self.blind.is_troubled = true;
            self.move_entry(old, tree, *entry);
        }
        let is_fed = |&root: &usize| old.is_fed(root, |entry| tree.has_reached(entry));
        let fed = Vec::from_iter(old.roots.iter().copied().filter(is_fed));
        tree.barred.clear();
        for &root in &fed {
            tree.assume_reached(root);
        }
        let untraced = old.unread.iter().flat_map(|&bit| self.graph.owners(bit));
        for node in untraced.flat_map(|adjacency| [adjacency.from, adjacency.to]) {
            if let Some(vertex) = tree.layer.vertex(node) {
                tree.assume_reached(vertex);
            }
        }
        let is_under_fed_root = |way: &Arrival| way.root.is_some_and(|root| fed.contains(&root));
        for (entry, way) in &old.entries {
            if is_under_fed_root(way) && way.health != Health::Broken {
                tree.extend(*entry, |vertex| old.parent(vertex));
            }
        }
        self.keep_branches(old, tree, is_under_fed_root);
        self.blind.is_troubled |= fed.len() < old.roots.len();
    }

    /// A router forwards alike whichever link a packet came by, so any link into it will do.
    fn move_entry(&mut self, old: &OldTree, tree: &mut SetTree, entry: usize) {
        // The way may pass a root that only this router feeds: the root clears its own bits, so
        // the copy that comes back to it goes no further (RFC 9262 section 4.4).
        let has_other_feeder = |root: &usize| old.feeders(*root).any(|feeder| feeder != entry);
        tree.barred = old.roots.iter().copied().filter(has_other_feeder).collect();
        let node = tree.layer.vertices[entry].node;
        let leads_in = |to: &Adjacency| to.to == node && to.state == State::OneSided;
        let labels = tree.search_over(Pricing::Distance, |adjacency| {
            adjacency.state.is_usable() || leads_in(adjacency)
        });
        if labels[entry].is_some() {
            tree.extend(entry, |vertex| labels[vertex]?.via);
            self.blind.entry_moved = true;
        }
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

    fn new_set_tree(&self, set: u32) -> Option<SetTree<'a>> {
        SetTree::new(self.graph.layers.get(&set)?, self.request)
    }

    fn finish(mut self) -> Outcome {
        for &router in &self.waiting {
            for &set in self.graph.decap_sets(Node::Router(router)) {
                if !self.sets.contains_key(&set) {
                    self.sets
                        .extend(self.new_set_tree(set).map(|tree| (set, tree)));
                }
            }
        }
        let mut grafter = Grafter {
            graph: self.graph,
            sets: &mut self.sets,
            waiting: &mut self.waiting,
        };
        grafter.graft(self.request.constraints);
        for &router in &self.waiting {
            self.outcome.unreached.insert(router, self.diagnose(router));
        }
        self.note_doubts();
        self.keep_broken_branches();
        self.mark_roots();
        let mut outcome = self.outcome;
        outcome
            .bits
            .extend(self.sets.values().flat_map(SetTree::bits));
        outcome.bits.sort_unstable();
        outcome.bits.dedup();
        for (set, old) in &self.old {
            let Some(layer) = self.graph.layers.get(set) else {
                continue;
            };
            for &root in old.roots.iter().chain(&old.remembered) {
                outcome.fed_blindly.push(BlindRoot {
                    node: layer.vertices[root].node,
                    known_way: ways_into(layer, &outcome.bits, root).next(),
                });
            }
        }
        outcome.fed_blindly.sort_unstable();
        outcome.fed_blindly.dedup();
        outcome
    }

    fn note_doubts(&mut self) {
        if !self.graph.has_suspects() && !self.outcome.tentative {
            return;
        }
        for tree in self.sets.values() {
            let bits = Vec::from_iter(tree.bits());
            let egresses = self.graph.egresses(&bits);
            self.outcome
                .doubtful
                .extend(egresses.filter(|&to| tree.is_doubtful(Node::Router(to))));
        }
    }

    /// With no other way, a broken branch stays: it carries traffic again as soon as it heals.
    fn keep_broken_branches(&mut self) {
        for (set, old) in &self.old {
            let Some(tree) = self.sets.get_mut(set) else {
                continue;
            };
            for (router, &(decap, way)) in &old.deliveries {
                let is_broken = way.health == Health::Broken || way.root.is_some();
                if is_broken && self.waiting.remove(router) {
                    tree.extend(tree.layer.edges[decap].from, |vertex| old.parent(vertex));
                    tree.deliver(decap);
                }
            }
            for (entry, _) in &old.entries {
                tree.extend(*entry, |vertex| old.parent(vertex));
            }
        }
    }

    /// Leaves each root a bit of its own, so that a PCE that reads the tree back still finds it.
    fn mark_roots(&mut self) {
        for (set, old) in &self.old {
            let Some(tree) = self.sets.get_mut(set) else {
                continue;
            };
            for &root in &old.roots {
                let layer = tree.layer;
                let mut own = layer.edges_from(root).map(|(_, edge)| edge.adjacency.bit);
                let has_bit = own.any(|own| {
                    tree.bits()
                        .chain(self.outcome.bits.iter().copied())
                        .any(|bit| bit == own)
                });
                let decap = set_tree::decaps(layer, layer.vertices[root].node).next();
                if let Some((decap, _)) = decap.filter(|_| !has_bit) {
                    tree.deliver(decap);
                }
            }
        }
    }

    fn diagnose(&self, router: IpAddr) -> Unreached {
        let node = Node::Router(router);
        let sets = self.graph.decap_sets(node).iter();
        let mut layers = sets.clone().filter_map(|set| self.graph.layers.get(set));
        if !layers.any(|layer| set_tree::decaps(layer, node).next().is_some()) {
            return Unreached::NoDecap;
        }
        let verdicts = sets.filter_map(|set| Some(self.sets.get(set)?.diagnose(node)));
        let nearest = verdicts.min_by_key(|(cost, _)| *cost);
        nearest.map_or(Unreached::NoPath, |(_, reason)| reason)
    }
}
