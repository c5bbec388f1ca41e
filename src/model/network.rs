//! The kernel's view of the network, and what the agent asks of it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::bier::Mac;
use crate::model::keywords;

/// Every interface, by ifindex.
pub type Links = BTreeMap<u32, Link>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// `None` unless the link is Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// Administratively up, with a carrier.
    pub up: bool,
    /// The bridge or bond that this link is a port of.
    pub master: Option<u32>,
    /// With their prefix lengths; tentative ones are left out.
    pub addresses: Vec<IpNet>,
    pub bridge: Option<Bridge>,
    pub is_veth: bool,
    /// In bits a second, if its driver says.
    pub speed: Option<u64>,
}

/// The multicast settings of a Linux bridge.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bridge {
    pub snooping: bool,
    pub querier: bool,
    /// `mcast_router 2`.
    pub permanent_router: bool,
    pub igmp_version: u8,
    pub mld_version: u8,
    pub hash_max: u32,
    /// With VLAN filtering, the VLAN of the bridge device's own untagged frames.
    pub vlan: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NetworkEvent {
    /// A link is new, or it or its addresses changed.
    Link(Link),
    LinkGone(u32),
    /// Only for next hops that are watched.
    Neighbor(NextHop, Neighbor),
    /// The present next hops to a watched address, in a stable order; none if it has no route.
    Route(IpAddr, Vec<NextHop>),
    Mdb(MdbEvent),
    /// Everything that the latest [`Interest`] asks about has been reported once.
    Settled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbor {
    Known(Mac),
    /// Not in the kernel's table, or being resolved.
    Pending,
    /// The kernel asked, and nobody answered.
    Failed,
}

/// What the agent needs beyond links and addresses. Each replaces the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interest {
    /// Reported, and kept resolved although the kernel itself sends them nothing.
    pub neighbors: BTreeSet<NextHop>,
    pub routes: BTreeSet<IpAddr>,
    /// Bridges whose snooping tables are followed.
    pub bridges: BTreeSet<u32>,
    /// Links that must receive every group. The flag outlives the agent, as forwarding does.
    pub all_multicast: BTreeSet<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MdbEvent {
    Set(MdbEntry),
    Deleted(MdbEntry),
    /// The whole table of one bridge, which replaces what was known of it.
    Table {
        bridge: u32,
        entries: Vec<MdbEntry>,
    },
}

/// One port's entry in a bridge's snooping table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MdbEntry {
    pub bridge: u32,
    pub port: u32,
    pub vlan: u16,
    pub group: IpAddr,
    pub source: Option<IpAddr>,
    /// The filter mode is INCLUDE. With no source, the port wants only its (S,G) entries.
    pub include: bool,
    /// The port has excluded this source.
    pub blocked: bool,
}

/// How long the ports' last entry for a group has left, by bridge, VLAN and group. `None` is for ever.
pub type MdbExpiries = BTreeMap<(u32, u16, IpAddr), Option<Duration>>;

/// The control frames that the agent wants from one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tap {
    /// IGMP and MLD.
    pub membership: bool,
    /// ARP replies and neighbour advertisements.
    pub probes: bool,
    pub hellos: bool,
}

keywords! {
    /// Of one of a router's own adjacencies, from best to worst.
    pub enum AdjacencyState {
        Up,
        /// Its echoes return again, but it has failed more than once of late.
        HeldDown,
        /// It loses echoes steadily.
        Lossy,
        /// Without a detour it is still forwarded on, for the fault may lie only in the way back.
        Silent,
        Resolving,
        Unresolved,
        /// No hello has shown that the neighbour holds the same assignment for it.
        Unconfirmed,
        LinkDown,
        NotEthernet,
        NoInterface,
        NoRoute,
    }
}

impl AdjacencyState {
    /// It is not known to have failed.
    pub fn is_sound(self) -> bool {
        self.is_working() || self == Self::Resolving
    }

    /// It carries packets, if not all of them.
    pub fn is_working(self) -> bool {
        self <= Self::Lossy
    }
}
