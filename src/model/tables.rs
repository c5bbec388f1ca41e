//! The tables that the agent wants.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::bier::header::entropy;
use crate::bier::{BitString, Mac, Treatment};
use crate::model::keywords;
use crate::model::network::LinkKind;

/// The most flows, and the most deliveries, that a forwarder holds.
pub const MAX_ENTRIES: usize = 262_144;
/// Set in a delivery's ifindex: that copy arrives on the link, for the router's own programs.
pub const INWARD: u32 = 1 << 31;
/// The BIER TTL of a tree that needs no more.
pub const DEFAULT_TTL: u8 = 64;
/// Takes the place of `ingress-hold` after an ingress that is being drained.
pub const HANDOVER_HOLD: Duration = Duration::from_millis(5);

/// What the forwarder does with frames that arrive on one link.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Port {
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
    /// BIER frames are accepted here.
    pub core: bool,
    /// Routed copies are accepted here.
    pub routed: bool,
    /// Forwarding between such ports is done in their drivers, where that works.
    pub xdp: bool,
    /// The BIER flows that arrive here are shared among the CPUs.
    pub spread: bool,
    /// It is a port of a bridge or the like, which wants what arrives too.
    pub has_master: bool,
    pub kind: LinkKind,
    /// Virtual machines may send here, and leave a datagram for the card to cut into fragments.
    pub has_guests: bool,
    /// The VPN's label, or 0 for the global table.
    pub label: u32,
    /// Only these may send into the domain here.
    pub sources: Vec<IpNet>,
    /// Another port allows some of the same sources, so a packet may come in by both.
    pub shares_sources: bool,
    pub addresses: Vec<IpNet>,
    pub peers: Vec<IpNet>,
}

/// The packets a second that arrive on a port and are forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortLoad {
    pub by_tc: u64,
    pub by_xdp: u64,
}

impl PortLoad {
    /// Only all of them makes 100.
    pub fn percent_by_xdp(self) -> Option<u8> {
        (100 * self.by_xdp)
            .checked_div(self.by_tc + self.by_xdp)
            .map(|it| it as u8)
    }
}

impl Port {
    pub fn uses_driver(&self) -> bool {
        self.xdp || self.spread
    }

    /// A packet from these is never delivered here, for it would loop.
    pub fn on_link(&self) -> impl Iterator<Item = &IpNet> {
        self.sources
            .iter()
            .chain(&self.addresses)
            .chain(&self.peers)
    }

    /// The link carries only IP, so its neighbours send BIER as they would a routed copy.
    pub fn is_bare_core(&self) -> bool {
        self.core && self.kind == LinkKind::Bare
    }

    /// What the router's own programs send here must be caught on its way out. On `lo` it arrives.
    pub fn has_local_sources(&self) -> bool {
        !self.sources.is_empty() && self.kind != LinkKind::Loopback
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub bfr_prefix: IpAddr,
    pub ingress_hold: Duration,
    /// The addresses that may send routed copies.
    pub routed_from: Vec<IpAddr>,
}

/// Traffic that enters the domain. The longest group, then the longest source, wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowKey {
    pub label: u32,
    pub group: IpNet,
    pub source: IpNet,
}

/// What an ingress puts on a flow's packets: one packet for each set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Imposition {
    pub bfir_id: u16,
    /// The BIER TTL that the packets start with, which is how many hops they can go. Never 0.
    pub ttl: u8,
    /// Each with this router's BIFT-id for the set.
    pub sets: Vec<(u32, BitString)>,
    pub marking: Marking,
    pub treatment: Treatment,
}

/// The [`Mark`](crate::bier::Mark) that a flow's packets get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Marking {
    #[default]
    None,
    Rtp,
    /// So many sets are the first tree, and the rest are the second.
    Numbered {
        first_sets: usize,
    },
}

impl FlowKey {
    /// Names the counter of a watched flow: see `Forwarder::set_watch`.
    pub fn watch_id(&self) -> u32 {
        let is_one_source = self.source.prefix_len() == self.source.max_prefix_len();
        let any = IpNet::new_assert(self.source.addr(), 0).network();
        let source = if is_one_source {
            self.source.addr()
        } else {
            any
        };
        entropy(source, self.group.addr()) ^ self.label << 20
    }
}

/// Traffic that leaves the domain. An entry with the source wins over the one without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeliveryKey {
    pub label: u32,
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

/// Packets that are numbered together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stream {
    /// It has a source.
    pub flow: DeliveryKey,
    pub id: StreamId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum StreamId {
    Seamless { bfir_id: u16 },
    Rtp { port: u16, ssrc: u32 },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowCounters {
    pub traffic: Traffic,
    /// Packets dropped because their own TTL or hop limit ran out.
    pub ttl_expired: u64,
    pub too_big: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ForwarderChoice {
    #[default]
    Auto,
    Kernel,
    Userspace,
}

/// Which forwarder runs, for `status`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Backend {
    pub name: ForwarderKind,
    pub why: String,
    /// Why the kernel forwarder's maps are not pinned, when they are not.
    pub unpinned: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ForwardError(pub String);

impl ForwardError {
    pub fn full(limit: usize, of: &str) -> Self {
        Self(format!("the forwarder is full: it holds {limit} {of}"))
    }
}

keywords! {
    #[derive(Default)]
    pub enum ForwarderKind {
        Kernel,
        #[default]
        Userspace,
    }
}
