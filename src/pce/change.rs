//! What the components tell the backlog: which trees may no longer be right.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::bier::{Flow, Rd};

/// Routers go by the addresses of their sessions.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// This flow alone.
    Flow(Flow),
    /// The egresses of this flow, and with them those of every narrower one.
    Egresses(Flow),
    /// The ingresses for this prefix.
    Source(Rd, IpNet),
    /// A router's path that has no one flow.
    Path(IpAddr, u32),
    /// All that this router is, or could be, the ingress of.
    Ingress(IpAddr),
    /// All that this router has joined.
    Joins(IpAddr),
    /// Something is known that was not, so trees that lacked something may be completed.
    News,
}

/// Names a tree within its ingress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TreeKey {
    Flow(Flow),
    /// A path with no flow or several, by its PLSP-ID.
    Path(u32),
}

impl TreeKey {
    pub fn flow(self) -> Option<Flow> {
        match self {
            Self::Flow(flow) => Some(flow),
            Self::Path(_) => None,
        }
    }

    pub fn change(self, ingress: IpAddr) -> Change {
        match self {
            Self::Flow(flow) => Change::Flow(flow),
            Self::Path(plsp_id) => Change::Path(ingress, plsp_id),
        }
    }
}

impl fmt::Display for TreeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flow(flow) => flow.fmt(f),
            Self::Path(plsp_id) => write!(f, "LSP {plsp_id}"),
        }
    }
}
