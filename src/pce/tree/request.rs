//! What a tree is computed from, and what comes of it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use crate::bier::Objective;
use crate::pce::topology::{Adjacency, Graph, Node};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Constraints {
    pub objective: Objective,
    /// Of the way from the ingress to any one egress.
    pub max_cost: Option<u64>,
    pub max_hops: Option<u64>,
    pub excluded_routers: Vec<Node>,
    pub excluded_links: Vec<[Node; 2]>,
    pub excluded_bits: BTreeSet<u32>,
    /// Each an [`Adjacency::lane`].
    pub excluded_lanes: BTreeSet<u32>,
}

impl Constraints {
    pub(super) fn excludes_nothing(&self) -> bool {
        self.excluded_routers.is_empty()
            && self.excluded_links.is_empty()
            && self.excluded_bits.is_empty()
            && self.excluded_lanes.is_empty()
    }

    pub(super) fn admits(&self, adjacency: &Adjacency) -> bool {
        let Adjacency { from, to, bit, .. } = *adjacency;
        let is_an_end = |node: &Node| [from, to].contains(node);
        let is_the_link = |ends: &[Node; 2]| [[from, to], [to, from]].contains(ends);
        !self.excluded_routers.iter().any(is_an_end)
            && !self.excluded_links.iter().any(is_the_link)
            && !self.excluded_bits.contains(&bit)
            && !self.excluded_lanes.contains(&adjacency.lane())
    }

    pub(super) fn affords(&self, cost: u64) -> bool {
        self.max_cost.is_none_or(|most| cost <= most)
    }
}

/// Where the graph may differ from the network, because a router has not been heard.
pub trait Silence {
    /// The node may have adjacencies that the graph lacks, so unknown bits behind it stay.
    fn has_unknown_links(&self, node: Node) -> bool;
    /// The node's adjacencies are as it last told them, so no working branch moves on to them.
    fn has_stale_links(&self, node: Node) -> bool;
    /// The nodes with unknown links have had `hold-time` to tell them, and are now avoided.
    fn is_overdue(&self) -> bool;
}

/// Takes the graph for the whole truth.
pub struct AllHeard;

impl Silence for AllHeard {
    fn has_unknown_links(&self, _: Node) -> bool {
        false
    }

    fn has_stale_links(&self, _: Node) -> bool {
        false
    }

    fn is_overdue(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct TreeRequest<'a> {
    pub ingress: IpAddr,
    pub egresses: &'a BTreeSet<IpAddr>,
    pub constraints: &'a Constraints,
    /// The tree as it is, in ascending order.
    pub old: &'a [u32],
    /// [`Outcome::fed_blindly`] of that tree.
    pub fed_blindly: &'a [BlindRoot],
    /// Links that new branches take only where there is no other way.
    pub avoid: &'a HashSet<u32>,
    pub silence: &'a dyn Silence,
}

/// A router that an unknown bit leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlindRoot {
    pub node: Node,
    /// The known bit by which the tree comes to it as well.
    pub known_way: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub bits: Vec<u32>,
    pub unreached: BTreeMap<IpAddr, Unreached>,
    /// The egresses that are reached only through a router that may be dead.
    pub doubtful: BTreeSet<IpAddr>,
    /// The bits do not show these once their branches are pruned, or they have another way in.
    pub fed_blindly: Vec<BlindRoot>,
    /// Some bits are there only because a router's links are not known.
    pub tentative: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreached {
    #[error("it is not in the topology")]
    Unknown,
    #[error("its adverts have no BIER attribute")]
    Stripped,
    #[error("it has no usable decap bit")]
    NoDecap,
    #[error("it has no BFR-id")]
    NoBfrId,
    #[error("it joined in sub-domain {0}, and an ingress sends a flow into only one")]
    OtherSubDomain(u8),
    #[error("no set has working links all the way from the ingress to it")]
    NoPath,
    #[error("every way to it is excluded")]
    Excluded,
    #[error("the best way to it costs {0}, which is over max-cost")]
    TooCostly(u64),
    #[error("the way to it has more hops than a TTL allows")]
    TooFar,
    #[error("the tree would meet both routers that claim bit {0}")]
    Contested(u32),
    #[error("its joins have reached their limit of trees at this ingress")]
    OverShare,
    /// With a link of the way that it would have had.
    #[error("no way to it has the bandwidth")]
    NoRoom([Node; 2]),
}

/// The sum of the metrics of a tree's adjacencies.
pub fn cost(graph: &Graph, bits: &[u32]) -> u64 {
    let owners = bits.iter().filter_map(|&bit| graph.owners(bit).first());
    owners.map(|adjacency| u64::from(adjacency.metric)).sum()
}
