//! The objectives: each is a way of choosing where the waiting egresses are grafted on.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::Growth;
use super::part::{ALL_BITS, Labels, Offer, Part, Pricing};
use crate::bier::Objective;
use crate::pce::topology::Node;

/// `min-bit-distance` is exact unless more windows than this cannot be narrowed.
const MAX_WINDOWS: usize = 64;

/// One search in each set.
struct Searches<'a> {
    labels: BTreeMap<u32, Labels<'a>>,
    window: RangeInclusive<u32>,
}

impl<'a> Growth<'a> {
    pub(super) fn graft_waiting(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        match self.order.constraints.objective {
            Objective::ShortestPath => self.graft_each(Pricing::Distance, ALL_BITS),
            Objective::MinCost => self.graft_nearest_first(),
            Objective::MinBitSets => self.graft_set_by_set(),
            Objective::MinBitDistance => self.graft_each(Pricing::Distance, self.best_window()),
        }
        // The preferred way may be over `max-cost` where the cheapest is not.
        if self.order.constraints.max_cost.is_some() && !self.waiting.is_empty() {
            self.graft_each(Pricing::BareDistance, ALL_BITS);
        }
    }

    fn search(&self, pricing: Pricing, window: RangeInclusive<u32>) -> Searches<'a> {
        let mut labels = BTreeMap::new();
        for &router in &self.waiting {
            for set in self.graph.decap_sets(Node::Router(router)) {
                if let Some(part) = self.parts.get(set) {
                    (labels.entry(*set)).or_insert_with(|| part.search(pricing, &window));
                }
            }
        }
        Searches { labels, window }
    }

    /// What each set can do for an egress.
    fn offers(&self, searches: &Searches, router: IpAddr) -> impl Iterator<Item = (u32, Offer)> {
        let node = Node::Router(router);
        self.graph.decap_sets(node).iter().filter_map(move |set| {
            let (part, labels) = (self.parts.get(set)?, searches.labels.get(set)?);
            Some((*set, part.offer(labels, node, &searches.window)?))
        })
    }

    /// Of equal offers, one in a set that is already sent saves a packet.
    fn best_offer(&self, searches: &Searches, router: IpAddr) -> Option<(u32, Offer)> {
        let offers = self.offers(searches, router);
        offers.min_by_key(|(set, offer)| (offer.weight, !self.parts[set].is_used()))
    }

    fn accept(&mut self, searches: &Searches, router: IpAddr, (set, offer): (u32, Offer)) {
        if let Some(part) = self.parts.get_mut(&set) {
            part.accept(&searches.labels[&set], offer);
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

    /// The Steiner heuristic of Takahashi and Matsuyama.
    fn graft_nearest_first(&mut self) {
        let mut searches = self.search(Pricing::Addition, ALL_BITS);
        while let Some((router, (set, offer))) = (self.waiting.iter())
            .filter_map(|&router| Some((router, self.best_offer(&searches, router)?)))
            .min_by_key(|(_, (_, offer))| offer.weight)
        {
            self.accept(&searches, router, (set, offer));
            if !self.waiting.is_empty() {
                let labels = self.parts[&set].search(Pricing::Addition, &ALL_BITS);
                searches.labels.insert(set, labels);
            }
        }
    }

    /// Greedy set cover: the sets that are sent anyway, then each time the one that serves most.
    fn graft_set_by_set(&mut self) {
        let searches = self.search(Pricing::Distance, ALL_BITS);
        loop {
            let mut served: BTreeMap<u32, Vec<(IpAddr, Offer)>> = BTreeMap::new();
            for &router in &self.waiting {
                for (set, offer) in self.offers(&searches, router) {
                    served.entry(set).or_default().push((router, offer));
                }
            }
            let best = (served.into_iter())
                .max_by_key(|(set, all)| (self.parts[set].is_used(), all.len(), Reverse(*set)));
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
        let kept = || self.parts.values().flat_map(Part::bits);
        let (lowest, highest) = (kept().min(), kept().max());
        let suffices = |low: u32, high: u32| {
            lowest.is_none_or(|bit| low <= bit)
                && highest.is_none_or(|bit| bit <= high)
                && served(low..=high) == all
        };
        let edges = self.parts.values().flat_map(|part| &part.layer.edges);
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
