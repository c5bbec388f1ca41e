//! What membership asks of the rest of the agent.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;

use super::saved::Key;
use crate::bier::Flow;
use crate::model::Json;
use crate::model::tables::DeliveryKey;

/// One report to the PCE, which all interfaces share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Membership {
    pub sub_domain: u8,
    pub flow: Flow,
}

impl Membership {
    /// `None` for an any-source join.
    pub fn source(&self) -> Option<IpAddr> {
        (!self.flow.is_any_source()).then(|| self.flow.source.addr())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// A whole Ethernet frame for this ifindex.
    Frame(u32, Vec<u8>),
    Delivery(DeliveryKey, Option<Vec<u32>>),
    Join(Membership),
    Leave(Membership),
    /// A record for the state file; `None` deletes it.
    Save(String, Option<Json>),
}

/// What the LANs leave to be done at the end of a batch of events.
#[derive(Debug, Default)]
pub struct Pending {
    pub outputs: VecDeque<Output>,
    /// Groups whose deliveries and joins may have changed, each with its VPN's label.
    pub groups: BTreeSet<(u32, IpAddr)>,
    /// Records of the state file that may have changed.
    pub records: BTreeSet<Key>,
    /// Some LAN may need the routes to other sources.
    pub has_new_sources: bool,
}
