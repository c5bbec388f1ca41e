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
    /// The egresses that it serves with narrower flows.
    pub narrower: BTreeSet<IpAddr>,
}

#[derive(Default)]
pub struct Assignment {
    /// In the order of the bidders.
    pub egresses: Vec<BTreeSet<IpAddr>>,
    /// For each bidder, those of its egresses that another had first.
    pub seconded: Vec<Vec<IpAddr>>,
    /// Some egress has an ingress too many, or waits for one that cannot be counted on.
    pub is_provisional: bool,
}

/// The bidders come in order of preference.
pub fn assign(bidders: &[Bidder], egresses: &BTreeSet<IpAddr>, copies: usize) -> Assignment {
    let mut auction = Auction {
        bidders,
        copies,
        lacking: egresses.iter().map(|&egress| (egress, copies)).collect(),
        shares: vec![BTreeSet::new(); bidders.len()],
        broken: Vec::new(),
    };
    auction.keep_branches();
    // A host that turns from (S,G) to (*,G) keeps its ingress.
    auction.graft(|bidder, egress| bidder.narrower.contains(&egress));
    auction.graft(|_, _| true);
    auction.place_the_rest();
    // Our news of a failure may be stale, so a branch stays until its replacement is confirmed.
    for (bidder, egress) in std::mem::take(&mut auction.broken) {
        auction.give(bidder, egress, Health::Broken);
    }
    let has_unable = bidders.iter().any(|bidder| !bidder.is_able);
    let is_open =
        |&egress: &IpAddr| auction.holders(egress) > copies || has_unable && auction.lacks(egress);
    Assignment {
        is_provisional: egresses.iter().any(is_open),
        seconded: Vec::from_iter((0..bidders.len()).map(|bidder| auction.seconded(bidder))),
        egresses: auction.shares,
    }
}

/// A bidder's way to an egress.
type Branch = (usize, IpAddr, Health);

struct Auction<'a> {
    bidders: &'a [Bidder<'a>],
    copies: usize,
    /// How many more sound branches each egress needs.
    lacking: BTreeMap<IpAddr, usize>,
    shares: Vec<BTreeSet<IpAddr>>,
    /// The installed branches that their able bidders cannot repair, and that no other replaces yet.
    broken: Vec<(usize, IpAddr)>,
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

    fn seconded(&self, bidder: usize) -> Vec<IpAddr> {
        let job = &self.bidders[bidder].job;
        let share = self.shares[bidder].iter().copied();
        let mut doubled = Vec::from_iter(share.filter(|&at| self.holders(at) > self.copies));
        if !doubled.is_empty() {
            let had = job.egresses();
            doubled.retain(|egress| !had.contains(egress) || job.seconds(*egress));
        }
        doubled
    }

    /// An egress is likely to be taking its oldest branch, so that comes first. Two PCEs do not
    /// agree on ages, though, and must not each leave the egress to the other.
    fn by_seniority(&self, mut branches: Vec<Branch>) -> Vec<Branch> {
        let mut jobs = self.bidders.iter().map(|bidder| &bidder.job);
        if !jobs.any(TreeJob::is_delegated_elsewhere) {
            branches.sort_by_key(|&(bidder, egress, _)| {
                let job = &self.bidders[bidder].job;
                (job.seconds(egress), job.serial())
            });
        }
        branches
    }

    fn keep_branches(&mut self) {
        let (mut confirmed, mut unconfirmed, mut frozen) = (Vec::new(), Vec::new(), Vec::new());
        let mut broken = Vec::new();
        for (bidder, Bidder { job, is_able, .. }) in self.bidders.iter().enumerate() {
            let mut planned = job.egresses();
            planned.retain(|&egress| self.lacks(egress));
            if planned.is_empty() {
                continue;
            }
            if !is_able {
                let held = job.health();
                let health = |egress| held.get(&egress).copied().unwrap_or(Health::Broken);
                frozen.extend(planned.into_iter().map(|at| (bidder, at, health(at))));
                continue;
            }
            let (outcome, held) = (job.grow(&planned), job.egresses_of(job.held()));
            // Another PCE may not know that a branch needs repair.
            let as_held = job.is_delegated_elsewhere().then(|| job.health());
            let is_whole = |egress| {
                as_held
                    .as_ref()
                    .is_none_or(|all| all.get(&egress) != Some(&Health::Broken))
            };
            for egress in planned {
                let is_held = held.contains(&egress);
                match health(&outcome, egress) {
                    Health::Broken => broken.extend(is_held.then_some((bidder, egress))),
                    health if is_held && is_whole(egress) => {
                        confirmed.push((bidder, egress, health))
                    }
                    health => unconfirmed.push((bidder, egress, health)),
                }
            }
        }
        // A drained ingress keeps an egress only until another is known to serve it.
        let mut confirmed = self.by_seniority(confirmed);
        confirmed.sort_by_key(|&(bidder, _, health)| {
            health != Health::Sound && self.bidders[bidder].job.is_drained()
        });
        for (bidder, egress, health) in confirmed {
            if self.lacks(egress) {
                self.give(bidder, egress, health);
            }
        }
        unconfirmed.retain(|&(_, egress, _)| self.lacks(egress));
        self.broken = broken
            .into_iter()
            .filter(|&(_, egress)| self.holders(egress) < self.copies)
            .collect();
        // An ingress that cannot be told keeps its plan until another is known to have taken over.
        let mut frozen = self.by_seniority(frozen);
        frozen.sort_by_key(|&(.., health)| health);
        for (bidder, egress, health) in frozen {
            let is_being_replaced = unconfirmed.iter().any(|(_, at, _)| *at == egress);
            if is_being_replaced {
                self.give(bidder, egress, Health::Doubtful);
            } else if health != Health::Broken || self.lacks(egress) {
                self.give(bidder, egress, health);
            }
        }
        for (bidder, egress, health) in self.by_seniority(unconfirmed) {
            if self.lacks(egress) {
                self.give(bidder, egress, health);
            }
        }
    }

    /// An ingress that is in use comes before one that is preferred.
    fn by_preference(&self) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.bidders.len());
        order.sort_by_key(|&bidder| {
            let Bidder { job, narrower, .. } = &self.bidders[bidder];
            job.planned().is_none() && narrower.is_empty()
        });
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

    /// Gives out the egresses that `is_suited` matches with a bidder that has a sound way to them.
    fn graft(&mut self, is_suited: impl Fn(&Bidder, IpAddr) -> bool) {
        for bidder in self.by_preference() {
            let one = &self.bidders[bidder];
            if !one.is_able || !self.lacking.keys().any(|&egress| is_suited(one, egress)) {
                continue;
            }
            for (egress, health) in self.offers(bidder) {
                if health == Health::Sound && is_suited(one, egress) {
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
