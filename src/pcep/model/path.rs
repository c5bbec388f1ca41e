//! A path's tree, traffic and leaves.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::bier::{Bsl, Flow, Objective, Tree};

/// RFC 8306 section 3.3.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LeafType {
    New = 1,
    Removed = 2,
    Movable = 3,
    Fixed = 4,
}

/// The point-to-point types are read as one new leaf. Every leaf has the source's family.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct EndPoints {
    pub leaf_type: LeafType,
    pub source: IpAddr,
    pub leaves: Vec<IpAddr>,
}

/// A flow as an SRP carries it (chen section 3.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SrpFlow {
    #[serde(flatten)]
    pub flow: Flow,
    /// Inside a Flow Filter TLV.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wrapped: bool,
}

impl SrpFlow {
    pub fn bare(flow: Flow) -> Self {
        Self {
            flow,
            wrapped: false,
        }
    }
}

/// RFC 9168 section 5. The speaker and the id together name it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flowspec {
    pub speaker: Vec<u8>,
    pub id: u32,
    pub ipv6: bool,
    /// `None` removes it.
    pub flow: Option<Flow>,
}

/// The tree in a route object. The message's path setup type chooses the encoding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Ero {
    #[default]
    Empty,
    Tree {
        /// Empty if it came as BitStrings that are all zero.
        tree: Tree,
        /// `None` if it came as bit numbers, which need none.
        bsl: Option<Bsl>,
    },
    /// What came is no single BIER tree, for this reason.
    Unusable(&'static str),
}

impl Ero {
    pub fn new(tree: Tree, bsl: Bsl) -> Self {
        Self::Tree {
            tree,
            bsl: Some(bsl),
        }
    }

    /// `None` when no bit is set. The error says why the route is no tree.
    pub fn tree(&self) -> Result<Option<&Tree>, &'static str> {
        match self {
            Self::Empty => Ok(None),
            Self::Tree { tree, .. } => Ok(Some(tree).filter(|tree| !tree.is_empty())),
            Self::Unusable(cause) => Err(cause),
        }
    }
}

/// What a report, an instantiation or an update says of a path. In an update, what is left out
/// stays as it was, but for the tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PathAttributes {
    pub ero: Ero,
    pub flow: Option<SrpFlow>,
    /// RFC 9168's way to name flows, which a path may use beside `flow`.
    pub flowspecs: Vec<Flowspec>,
    /// The N flag, with which a router keeps the leaves and reports them (RFC 8623 section 6.1).
    pub p2mp: bool,
    pub end_points: Vec<EndPoints>,
    pub objective: Option<Objective>,
}

impl PathAttributes {
    /// The flow of the path, unless it names none or only several FLOWSPECs.
    pub fn sole_flow(&self) -> Option<Flow> {
        sole_flow(self.flow, &self.flowspecs)
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        let specified = self.flowspecs.iter().filter_map(|flowspec| flowspec.flow);
        self.flow.map(|srp| srp.flow).into_iter().chain(specified)
    }

    /// The leaves that the path is to reach.
    pub fn leaves(&self) -> impl Iterator<Item = IpAddr> {
        wanted_leaves(&self.end_points)
    }
}

pub(in crate::pcep) fn sole_flow(in_srp: Option<SrpFlow>, flowspecs: &[Flowspec]) -> Option<Flow> {
    let mut specified = flowspecs.iter().filter_map(|flowspec| flowspec.flow);
    let only = specified.next().filter(|_| specified.next().is_none());
    in_srp.map(|srp| srp.flow).or(only)
}

pub(in crate::pcep) fn wanted_leaves(groups: &[EndPoints]) -> impl Iterator<Item = IpAddr> {
    groups
        .iter()
        .filter(|group| group.leaf_type != LeafType::Removed)
        .flat_map(|group| group.leaves.iter().copied())
}
