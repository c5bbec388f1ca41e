//! Trees that keep apart: a flow's from two ingresses, its two from one, and those of two feeds.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::job::{LONGEST_BSL, TreeJob};
use crate::bier::{Merge, Tree};
use crate::config::pce::ChannelPolicy;
use crate::pce::install::{Placement, Unmerged};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Graph, State};
use crate::pce::tree::{self, Outcome, Shared, TreeRequest};

/// `status` names no more of one pair.
const MOST_SHARED: usize = 4;

/// An ingress, with the egresses that it is to serve.
pub type Share<'a> = (&'a TreeJob<'a>, &'a BTreeSet<IpAddr>);

pub struct Pairing<'a> {
    pub known: &'a Knowledge,
    pub policy: ChannelPolicy<'a>,
    /// The trees of other flows with its `disjoint` word.
    pub partners: &'a [TreeJob<'a>],
    pub is_hot: bool,
    pub has_standby: bool,
    /// As in `Limits`.
    pub is_single: bool,
    /// Working branches of hot trees may move, though no egress has joined.
    pub may_part: bool,
}

/// One ingress's tree, and how it stands to the other of its pair.
#[derive(Default)]
pub struct Grown {
    pub outcome: Outcome,
    merge: Option<Merge>,
    shared: Vec<(IpAddr, Shared)>,
    unmerged: Option<Unmerged>,
}

impl Grown {
    pub fn alone(outcome: Outcome) -> Self {
        Self {
            outcome,
            ..Self::default()
        }
    }

    pub fn placement(mut self, job: &TreeJob) -> Placement {
        let mut placement = job.placement(self.outcome);
        placement.tree = placement.tree.map(|tree| tree.merged_by(self.merge));
        if !self.shared.is_empty() || self.unmerged.is_some() {
            self.shared.truncate(MOST_SHARED);
            let caveats = placement.caveats.get_or_insert_default();
            (caveats.shared, caveats.unmerged) = (self.shared, self.unmerged);
        }
        placement
    }
}

impl Pairing<'_> {
    pub fn grow(&self, shares: &[Share]) -> Vec<Grown> {
        let hot = <[Share; 2]>::try_from(shares).ok().filter(|_| self.is_hot);
        // With a cold standby, the mark makes the move from a drained ingress lose nothing.
        // With one ingress, it only has the egresses count what they miss.
        let (is_rtp, has_two) = (self.policy.rtp, self.is_hot || self.has_standby);
        if self.policy.is_seamless && !(is_rtp && hot.is_some()) {
            return shares
                .iter()
                .map(|&share| self.grow_seamless(share))
                .collect();
        }
        let mut all = match hot.and_then(|pair| self.grow_hot(pair)) {
            Some(pair) => pair.into(),
            None => Vec::from_iter(shares.iter().map(|&share @ (job, egresses)| {
                self.grow_feed(share)
                    .unwrap_or_else(|| Grown::alone(job.grow(egresses)))
            })),
        };
        if is_rtp {
            // An egress that one ingress marks for, and the other does not, would not merge.
            let unmerged = shares.iter().find_map(|&share| self.obstacle(share));
            for grown in &mut all {
                (grown.merge, grown.unmerged) = (
                    unmerged.is_none().then_some(Merge::Rtp),
                    unmerged.filter(|_| has_two),
                );
            }
        }
        all
    }

    fn grow_hot(&self, [(a, to_a), (b, to_b)]: [Share; 2]) -> Option<[Grown; 2]> {
        let topology = &self.known.topology;
        let graph = a.graph()?;
        let egresses = [a.with_configured(to_a), b.with_configured(to_b)];
        let requests = [a.request(&egresses[0]), b.request(&egresses[1])];
        let mut trees = tree::grow_apart(graph, requests);
        let has_joined = !to_a.is_subset(&a.egresses()) || !to_b.is_subset(&b.egresses());
        let has_changed = (0..2).any(|n| trees[n].bits != requests[n].old);
        let are_ours = !a.is_delegated_elsewhere() && !b.is_delegated_elsewhere();
        if are_ours && has_joined {
            trees = tree::regrow_apart(graph, requests, trees, |bit| {
                self.is_within(graph, bit, State::Up)
            });
        } else if are_ours && (self.may_part || has_changed) {
            let is_proven = |bit| topology.is_proven(a.sub_domain, bit);
            trees = tree::regrow_apart(graph, requests, trees, is_proven);
        }
        let shared = tree::shared(graph, &requests, &trees);
        let [first, second] = trees.map(Grown::alone);
        Some([Grown { shared, ..first }, second])
    }

    /// Its half of the best pair with the one other feed, whose own plan then follows.
    fn grow_feed(&self, share @ (job, egresses): Share) -> Option<Grown> {
        let [partner] = self.partners else {
            return None;
        };
        let (own, theirs) = (usize::from(job.key > partner.key), partner.egresses());
        let mut pair = [(partner, &theirs); 2];
        pair[own] = share;
        let grown = self.grow_hot(pair)?.into_iter().nth(own)?;
        let other = Outcome {
            bits: partner.planned()?.bits().into(),
            ..Outcome::default()
        };
        let trees = [grown.outcome, other];
        let shared = tree::shared(
            job.graph()?,
            &[job.request(egresses), partner.request(&theirs)],
            &trees,
        );
        let [outcome, _] = trees;
        Some(Grown {
            shared,
            ..Grown::alone(outcome)
        })
    }

    /// The egresses merge the copies, so these trees may move at any time, at no cost.
    fn grow_seamless(&self, share @ (job, egresses): Share) -> Grown {
        let graph = job.graph().ok_or(Unmerged::PlainBier);
        let obstacle = self
            .obstacle(share)
            .or(self.is_single.then_some(Unmerged::NoRoom));
        let graph = match obstacle.map_or(graph, Err) {
            Ok(graph) => graph,
            Err(why) => {
                return Grown {
                    unmerged: Some(why),
                    ..Grown::alone(job.grow(egresses))
                };
            }
        };
        let egresses = job.with_configured(egresses);
        let first = job.request(&egresses);
        let requests = [
            first,
            TreeRequest {
                old: job.old_second_bits(),
                ..first
            },
        ];
        let trees = tree::grow_apart(graph, requests);
        let trees = tree::regrow_apart(graph, requests, trees, |bit| {
            self.is_within(graph, bit, State::Flapping)
        });
        let shared = tree::shared(graph, &requests, &trees);
        let [outcome, second] = trees;
        let merge = (!second.bits.is_empty()).then(|| Merge::SecondTree(second.bits.into()));
        Grown {
            outcome,
            merge,
            shared,
            unmerged: None,
        }
    }

    /// Whether a bit is known now to be in no worse a state.
    fn is_within(&self, graph: &Graph, bit: u32, worst: State) -> bool {
        graph.owners(bit).iter().all(|link| {
            let is_heard = !link
                .from
                .router()
                .is_some_and(|router| self.known.is_unheard(router));
            link.state <= worst && is_heard
        })
    }

    /// An egress that cannot read the mark would get nothing. One that has not been heard since our
    /// start can read it, if the tree that it is on has it.
    fn obstacle(&self, (job, egresses): Share) -> Option<Unmerged> {
        let (known, features) = (self.known, &job.router.features);
        if !(features.merge && features.ietf && features.initiate) {
            return Some(Unmerged::Ingress(job.router.prefix));
        }
        if known.topology.bsl(job.sub_domain).bits() > LONGEST_BSL {
            return Some(Unmerged::LongBitString);
        }
        let merging = job.egresses_of(job.held().filter(|held| Tree::merge(held).is_some()));
        let can_merge = |egress: &IpAddr| match known.routers.with_prefix(*egress) {
            Some(router) => router.features.merge,
            None => merging.contains(egress),
        };
        let egresses = job.with_configured(egresses);
        egresses
            .iter()
            .find(|egress| !can_merge(egress))
            .map(|&egress| Unmerged::Egress(egress))
    }
}
