//! How an ingress's table is shared among the routers whose joins fill it.

use std::collections::{BTreeMap, BTreeSet};

use super::record::Placement;
use crate::bier::Flow;
use crate::pce::shares::{Account, Shares};

/// The paths, and the flows from FIs, that `bierd` takes. PCEP has no way to learn another PCC's.
const CAPACITY: usize = 131_072;

#[derive(Default)]
pub struct Quota {
    trees: usize,
    shares: Shares,
    /// The flows that have no tree because their sponsors have had their share.
    waiting: BTreeMap<Account, BTreeSet<Flow>>,
}

impl Quota {
    /// Whether a router reports more trees than it can hold, with `listed` still to be added.
    pub fn is_exceeded(&self, listed: usize) -> bool {
        self.trees.max(listed) > 2 * CAPACITY
    }

    pub fn least_charged(&self, accounts: impl Iterator<Item = Account>) -> Option<Account> {
        self.shares.least_charged(accounts)
    }

    pub fn admits(&self, sponsor: Account) -> bool {
        self.shares
            .admits(sponsor, CAPACITY.saturating_sub(self.trees))
    }

    pub fn add(&mut self, flow: Option<Flow>, placement: &Placement) {
        self.trees += usize::from(placement.tree.is_some());
        match placement.sponsor.zip(flow) {
            Some((sponsor, _)) if placement.tree.is_some() => self.shares.charge(sponsor),
            Some((sponsor, flow)) if placement.is_over_share() => {
                self.waiting.entry(sponsor).or_default().insert(flow);
            }
            _ => {}
        }
    }

    pub fn remove(&mut self, flow: Option<Flow>, placement: &Placement) {
        self.trees -= usize::from(placement.tree.is_some());
        let Some((sponsor, flow)) = placement.sponsor.zip(flow) else {
            return;
        };
        if placement.tree.is_some() {
            self.shares.release(sponsor);
        } else if let Some(flows) = self.waiting.get_mut(&sponsor) {
            flows.remove(&flow);
            if flows.is_empty() {
                self.waiting.remove(&sponsor);
            }
        }
    }

    /// One waiting flow of each sponsor that has room again.
    pub fn admissible(&self) -> impl Iterator<Item = Flow> {
        let with_room = self
            .waiting
            .iter()
            .filter(|(sponsor, _)| self.admits(**sponsor));
        with_room.filter_map(|(_, flows)| flows.first().copied())
    }
}
