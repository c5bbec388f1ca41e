//! The objectives: each is a way of choosing where the waiting egresses are grafted on.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::request::Constraints;
use super::set_tree::{ALL_BITS, Labels, Offer, Pricing, SetTree};
use crate::bier::Objective;
use crate::pce::topology::{Graph, Node};

/// `min-bit-distance` is exact unless more windows than this cannot be narrowed.
const MAX_WINDOWS: usize = 64;

/// One search in each set.
struct Searches<'a> {
    labels: BTreeMap<u32, Labels<'a>>,
    window: RangeInclusive<u32>,
}

/// Moves egresses from `waiting` on to the trees of their sets.
pub struct Grafter<'a, 'b> {
    pub graph: &'a Graph,
    pub sets: &'b mut BTreeMap<u32, SetTree<'a>>,
    pub waiting: &'b mut BTreeSet<IpAddr>,
}

impl<'a> Grafter<'a, '_> {
    pub fn graft(&mut self, constraints: &Constraints) {
        if self.waiting.is_empty() {
            return;
        }
        match constraints.objective {
            Objective::ShortestPath | Objective::MinDelay => {
                self.graft_each(Pricing::Distance, ALL_BITS)
            }
            Objective::MinCost => self.graft_nearest_first(),
            Objective::MinBitSets => self.graft_set_by_set(),
            Objective::MinBitDistance => self.graft_each(Pricing::Distance, self.best_window()),
        }
        // The preferred way may be over `max-cost` where the cheapest is not.
        if constraints.max_cost.is_some() && !self.waiting.is_empty() {
            self.graft_each(Pricing::BareDistance, ALL_BITS);
        }
    }

    fn search(&self, pricing: Pricing, window: RangeInclusive<u32>) -> Searches<'a> {
        let mut labels = BTreeMap::new();
        for &router in self.waiting.iter() {
            for set in self.graph.decap_sets(Node::Router(router)) {
                if let Some(tree) = self.sets.get(set) {
                    labels
                        .entry(*set)
                        .or_insert_with(|| tree.search(pricing, &window));
                }
            }
        }
        Searches { labels, window }
    }

    /// What each set can do for an egress.
    fn offers(&self, searches: &Searches, router: IpAddr) -> impl Iterator<Item = (u32, Offer)> {
        let node = Node::Router(router);
        self.graph.decap_sets(node).iter().filter_map(move |set| {
            let (tree, labels) = (self.sets.get(set)?, searches.labels.get(set)?);
            Some((*set, tree.offer(labels, node, &searches.window)?))
        })
    }

    /// Of equal offers, one in a set that is already sent saves a packet.
    fn best_offer(&self, searches: &Searches, router: IpAddr) -> Option<(u32, Offer)> {
        let offers = self.offers(searches, router);
        offers.min_by_key(|(set, offer)| (offer.weight, !self.is_sent(set)))
    }

    fn accept(&mut self, searches: &Searches, router: IpAddr, (set, offer): (u32, Offer)) {
        if let Some((tree, labels)) = self.sets.get_mut(&set).zip(searches.labels.get(&set)) {
            tree.accept(labels, offer);
            self.waiting.remove(&router);
        }
    }

    fn graft_each(&mut self, pricing: Pricing, window: RangeInclusive<u32>) {
        let searches = self.search(pricing, window);
        for router in self.waiting.clone() {
            if let Some(offer) = self.best_offer(&searches, router) {
                self.accept(&searches, router, offer);
            }
        }
    }

    fn nearest(&self, searches: &Searches) -> Option<(IpAddr, (u32, Offer))> {
        let offer = |&router: &IpAddr| Some((router, self.best_offer(searches, router)?));
        let offers = self.waiting.iter().filter_map(offer);
        offers.min_by_key(|(_, (_, offer))| offer.weight)
    }

    fn is_sent(&self, set: &u32) -> bool {
        self.sets.get(set).is_some_and(SetTree::is_used)
    }

    /// The Steiner heuristic of Takahashi and Matsuyama.
    fn graft_nearest_first(&mut self) {
        let mut searches = self.search(Pricing::Addition, ALL_BITS);
        while let Some((router, (set, offer))) = self.nearest(&searches) {
            self.accept(&searches, router, (set, offer));
            if let Some(tree) = self.sets.get(&set).filter(|_| !self.waiting.is_empty()) {
                let labels = tree.search(Pricing::Addition, &ALL_BITS);
                searches.labels.insert(set, labels);
            }
        }
    }

    /// Greedy set cover: the sets that are sent anyway, then each time the one that serves most.
    fn graft_set_by_set(&mut self) {
        let searches = self.search(Pricing::Distance, ALL_BITS);
        loop {
            let mut served: BTreeMap<u32, Vec<(IpAddr, Offer)>> = BTreeMap::new();
            for &router in self.waiting.iter() {
                for (set, offer) in self.offers(&searches, router) {
                    served.entry(set).or_default().push((router, offer));
                }
            }
            let best = served
                .into_iter()
                .max_by_key(|(set, all)| (self.is_sent(set), all.len(), Reverse(*set)));
            let Some((set, offers)) = best else { return };
            for (router, offer) in offers {
                self.accept(&searches, router, (set, offer));
            }
        }
    }

    /// The narrowest range of bits that holds the tree so far and serves all who can be served.
    fn best_window(&self) -> RangeInclusive<u32> {
        let served = |window| {
            let searches = self.search(Pricing::Distance, window);
            let offered = |&&router: &&IpAddr| self.offers(&searches, router).next().is_some();
            self.waiting.iter().filter(offered).count()
        };
        let all = served(ALL_BITS);
        let kept = || self.sets.values().flat_map(SetTree::bits);
        let (lowest, highest) = (kept().min(), kept().max());
        let suffices = |low: u32, high: u32| {
            lowest.is_none_or(|bit| low <= bit)
                && highest.is_none_or(|bit| bit <= high)
                && served(low..=high) == all
        };
        let edges = self.sets.values().flat_map(|tree| &tree.layer.edges);
        let bits: Vec<u32> = edges.map(|edge| edge.adjacency.bit).collect();

        // Slide upwards: widen at the top until the window suffices, then narrow at the bottom.
        let (mut best, mut start) = (ALL_BITS, 0);
        for _ in 0..MAX_WINDOWS {
            let rest = &bits[start..];
            let top = rest.partition_point(|&high| !suffices(rest[0], high));
            let Some(&high) = rest.get(top) else { break };
            let spare = rest[..=top].partition_point(|&low| suffices(low, high));
            let low = rest[spare.saturating_sub(1)];
            if high - low < best.end() - best.start() {
                best = low..=high;
            }
            start += spare.max(1);
        }
        best
    }
}
