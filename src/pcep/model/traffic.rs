//! Our own extension for traffic engineering: what links and flows carry, and what is drained.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::bier::Flow;

/// All of a router's links. Each report replaces the one before.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct LoadReport {
    pub bfr_prefix: IpAddr,
    pub links: Vec<LinkLoad>,
}

/// One adjacency, outwards. What is not known is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct LinkLoad {
    pub sub_domain: u8,
    pub bit: u32,
    /// Adjacencies with the same number leave by one interface, and share the next three.
    pub port: u32,
    pub capacity_kbps: u32,
    pub load_kbps: u32,
    /// By its queue, in a second.
    pub drops: u32,
    pub round_trip_us: u32,
    pub risk_groups: Vec<u32>,
}

impl LinkLoad {
    /// With so many, a report of the most links still fits one message.
    pub const MOST_RISK_GROUPS: usize = 8;
}

/// What comes to an ingress of one flow, before any policing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct FlowRate {
    #[serde(flatten)]
    pub flow: Flow,
    #[serde(flatten)]
    pub rate: PacketRate,
}

/// What an egress delivers of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct DeliveryRate {
    #[serde(flatten)]
    pub flow: Flow,
    /// `None` once it has no member for it.
    pub delivered: Option<Delivered>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Delivered {
    #[serde(flatten)]
    pub rate: PacketRate,
    /// The RTP packets that it has missed, modulo 2^32.
    pub lost: Option<u32>,
}

/// In a second. The bits are those of IP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PacketRate {
    pub packets: u32,
    pub kbps: u32,
}

/// Every router keeps the greatest that it has been sent, and every PCE the greatest that is reported.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Drains {
    pub version: u32,
    pub all: BTreeSet<Drain>,
}

impl Drains {
    pub const MOST: usize = 1024;
}

/// A router, or the links between two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Drain {
    pub router: IpAddr,
    /// The greater of the two.
    pub peer: Option<IpAddr>,
    /// Of a router, or 0. Egresses turn from it to another ingress with little wait.
    pub bfr_id: u16,
}

impl Drain {
    /// Whether it takes in the adjacency from one router to another. A router's own receivers need
    /// those that lead to it.
    pub fn covers(&self, from: IpAddr, to: Option<IpAddr>) -> bool {
        match self.peer {
            None => from == self.router,
            Some(peer) => {
                [(self.router, Some(peer)), (peer, Some(self.router))].contains(&(from, to))
            }
        }
    }
}
