//! Questions to a PCE that leave no state behind, and their answers (RFC 5440 sections 6.4, 6.5).

use std::net::IpAddr;

use super::constraints::{Constraint, Metric};
use super::notice::NoPath;
use super::path::{EndPoints, Ero, wanted_leaves};
use super::setup::Setup;
use crate::bier::{Flow, Objective, Tree};
use crate::pcep::item::Item;

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub id: u32,
    pub setup: Setup,
    pub query: Query,
    /// The objects of a request that was received, which its reply must repeat.
    pub(in crate::pcep) echo: Box<Item>,
}

impl Request {
    pub fn new(id: u32, setup: Setup, query: Query) -> Self {
        Self {
            id,
            setup,
            query,
            echo: Box::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    Tree(TreeQuery),
    /// Where does the flow's source enter the domain? Only chen's path setup type can ask this
    /// (chen section 2.2). `None` if the request named several flows.
    Ingress(Option<Flow>),
}

/// RFC 8306 section 3.4.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreeQuery {
    /// At least one. The source of the first is the ingress.
    pub end_points: Vec<EndPoints>,
    pub flow: Option<Flow>,
    pub objective: Option<Objective>,
    /// Read, but never written.
    pub sub_domain: Option<u8>,
    /// The tree in use, whose branches should stay (RFC 8306 section 3.10). Read, but never written.
    pub current: Option<Tree>,
    /// Read, but never written.
    pub constraints: Vec<Constraint>,
}

impl TreeQuery {
    pub fn leaves(&self) -> impl Iterator<Item = IpAddr> {
        wanted_leaves(&self.end_points)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// That of its request.
    pub id: u32,
    pub setup: Setup,
    pub answer: Answer,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Tree(TreeAnswer),
    /// None is sent as NO-PATH, and so is read as a `Tree` that was not found.
    Ingresses(Vec<IngressCandidate>),
}

/// A tree that reaches only some leaves has both `ero` and `no_path`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreeAnswer {
    pub ero: Option<Ero>,
    pub objective: Option<Objective>,
    pub unreachable: Vec<IpAddr>,
    pub no_path: Option<NoPath>,
    /// Written, but never read.
    pub metrics: Vec<Metric>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IngressCandidate {
    pub address: IpAddr,
    pub cost: u32,
}
