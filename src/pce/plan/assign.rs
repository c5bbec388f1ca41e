//! Gives each egress of a flow to an ingress, or under hot standby to two.
//!
//! An egress that changes its ingress loses `ingress-hold` of traffic. So the choice is made for
//! each egress, and one that is being served stays where it is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::job::TreeJob;
use crate::pce::tree::{Health, Outcome};

/// An ingress that could take the flow.
pub struct Bidder<'a> {
    pub job: TreeJob<'a>,
    /// It can be counted on to install a new plan.
    pub is_able: bool,
    /// It has a tree for this flow or for one that overlaps it.
    pub is_in_use: bool,
}

pub struct Assignment {
    /// In the order of the bidders.
    pub egresses: Vec<BTreeSet<IpAddr>>,
    /// Some egress is left with an ingress that has yet to install it, and given to another too.
    pub is_racing: bool,
}

/// The bidders come in order of preference.
pub fn assign(bidders: &[Bidder], egresses: &BTreeSet<IpAddr>, copies: usize) -> Assignment {
    let mut auction = Auction {
        bidders,
        copies,
        lacking: egresses.iter().map(|&egress| (egress, copies)).collect(),
        shares: vec![BTreeSet::new(); bidders.len()],
    };
    auction.keep_branches();
    auction.graft();
    auction.place_the_rest();
    Assignment {
        is_racing: egresses
            .iter()
            .any(|&egress| auction.holders(egress) > copies),
        egresses: auction.shares,
    }
}

struct Auction<'a> {
    bidders: &'a [Bidder<'a>],
    copies: usize,
    /// How many more sound branches each egress needs.
    lacking: BTreeMap<IpAddr, usize>,
    shares: Vec<BTreeSet<IpAddr>>,
}

fn health(outcome: &Outcome, egress: IpAddr) -> Health {
    if outcome.unreached.contains_key(&egress) {
        Health::Broken
    } else if outcome.doubtful.contains(&egress) {
        Health::Doubtful
    } else {
        Health::Sound
    }
}

impl Auction<'_> {
    fn lacks(&self, egress: IpAddr) -> bool {
        self.lacking.get(&egress).is_some_and(|count| *count > 0)
    }

    fn holders(&self, egress: IpAddr) -> usize {
        self.shares
            .iter()
            .filter(|share| share.contains(&egress))
            .count()
    }

    /// Only a sound branch meets the egress's need. One in doubt is kept beside another.
    fn give(&mut self, bidder: usize, egress: IpAddr, health: Health) {
        if let Some(count) = self.lacking.get_mut(&egress)
            && self.shares[bidder].insert(egress)
            && health == Health::Sound
        {
            *count = count.saturating_sub(1);
        }
    }

    /// Of two ingresses that serve an egress, the egress is likely to be taking the older one. Two
    /// PCEs do not agree on ages, though, and must not each leave the egress to the other.
    fn by_seniority(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.bidders.len());
        if !self
            .bidders
            .iter()
            .any(|bidder| bidder.job.is_delegated_elsewhere())
        {
            order.sort_by_key(|&bidder| self.bidders[bidder].job.serial());
        }
        order
    }

    fn keep_branches(&mut self) {
        let bidders = self.bidders;
        let (able, unable): (Vec<usize>, Vec<usize>) = self
            .by_seniority()
            .into_iter()
            .partition(|&bidder| bidders[bidder].is_able);
        let mut unconfirmed = Vec::new();
        for bidder in able {
            let job = &bidders[bidder].job;
            let mut planned = job.egresses();
            planned.retain(|&egress| self.lacks(egress));
            if planned.is_empty() {
                continue;
            }
            let (outcome, held) = (job.grow(&planned), job.egresses_of(job.held()));
            for egress in planned {
                match health(&outcome, egress) {
                    Health::Broken => {}
                    health if held.contains(&egress) => self.give(bidder, egress, health),
                    health => unconfirmed.push((bidder, egress, health)),
                }
            }
        }
        // An ingress that cannot be told keeps its plan until another is known to have taken over.
        for bidder in unable {
            let job = &bidders[bidder].job;
            let held = job.health();
            for egress in job.egresses() {
                let health = held.get(&egress).copied().unwrap_or(Health::Broken);
                let is_being_replaced = unconfirmed.iter().any(|(_, at, _)| *at == egress);
                if health != Health::Broken || self.lacks(egress) {
                    let counted = if is_being_replaced {
                        Health::Doubtful
                    } else {
                        health
                    };
                    self.give(bidder, egress, counted);
                }
            }
        }
        for (bidder, egress, health) in unconfirmed {
            if self.lacks(egress) {
                self.give(bidder, egress, health);
            }
        }
    }

    /// An ingress that is in use comes before one that is preferred.
    fn by_preference(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.bidders.len());
        order.sort_by_key(|&bidder| !self.bidders[bidder].is_in_use);
        order
    }

    /// What a bidder could do for each egress that lacks a branch and is not yet its own.
    fn offers(&self, bidder: usize) -> Vec<(IpAddr, Health)> {
        let share = &self.shares[bidder];
        let egresses = self.lacking.keys().copied();
        let open =
            BTreeSet::from_iter(egresses.filter(|at| self.lacks(*at) && !share.contains(at)));
        if open.is_empty() {
            return Vec::new();
        }
        let outcome = self.bidders[bidder].job.grow(&(share | &open));
        open.into_iter()
            .map(|at| (at, health(&outcome, at)))
            .collect()
    }

    fn graft(&mut self) {
        for bidder in self.by_preference() {
            if !self.bidders[bidder].is_able {
                continue;
            }
            for (egress, health) in self.offers(bidder) {
                if health == Health::Sound {
                    self.give(bidder, egress, health);
                }
            }
        }
    }

    /// Egresses that no able ingress has a sound way to go to the best that there is, so that they
    /// are served as soon as can be, and shown until then.
    fn place_the_rest(&mut self) {
        let mut offers = Vec::new();
        for (rank, bidder) in self.by_preference().into_iter().enumerate() {
            let Bidder { job, is_able, .. } = &self.bidders[bidder];
            let planned = job.egresses();
            for (egress, health) in self.offers(bidder) {
                let merit = (
                    health == Health::Broken,
                    !is_able,
                    !planned.contains(&egress),
                    rank,
                );
                offers.push((merit, bidder, egress));
            }
        }
        offers.sort_unstable();
        for ((is_broken, is_unable, ..), bidder, egress) in offers {
            let holders = self.bidders.iter().zip(&self.shares);
            let able_holders =
                holders.filter(|(one, share)| one.is_able && share.contains(&egress));
            let rivals = if is_broken || is_unable {
                self.holders(egress)
            } else {
                able_holders.count()
            };
            if rivals < self.copies {
                self.give(bidder, egress, Health::Doubtful);
            }
        }
    }
}
