//! The messages of PIM that source-specific multicast needs (RFC 7761 sections 4.8.2 and 4.9).

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// An (S,G). Those of one group sort together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel {
    pub group: IpAddr,
    pub source: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    JoinPrune(JoinPrune),
    Assert(Channel, Metric),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Hello {
    /// In seconds. 0 is a goodbye.
    pub holdtime: u16,
    /// The propagation delay and the override interval, in milliseconds.
    pub prune_delay: Option<(u16, u16)>,
    pub priority: Option<u32>,
    pub generation: Option<u32>,
    pub secondary_addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    pub upstream: IpAddr,
    pub holdtime: u16,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    /// In a (*,G) entry, the source is the rendezvous point.
    pub channel: Channel,
    pub is_prune: bool,
    pub tree: Tree,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tree {
    /// (S,G).
    Source,
    /// (S,G,rpt).
    SourceOnShared,
    /// (*,G).
    Shared,
}

/// The lower wins (section 4.6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    /// Its top bit is the RPT bit.
    pub preference: u32,
    pub cost: u32,
}

impl Hello {
    pub const DEFAULT_HOLDTIME: u16 = 105;
    /// Further ones are ignored.
    pub const MOST_ADDRESSES: usize = 32;
}

impl Entry {
    pub fn join(channel: Channel) -> Self {
        Self {
            channel,
            is_prune: false,
            tree: Tree::Source,
        }
    }

    pub fn prune(channel: Channel) -> Self {
        Self {
            is_prune: true,
            ..Self::join(channel)
        }
    }
}

impl Metric {
    /// Section 4.6.4.
    pub const CANCEL: Self = Self {
        preference: u32::MAX,
        cost: u32::MAX,
    };

    pub fn is_for_shared_tree(self) -> bool {
        self.preference >> 31 == 1
    }
}
