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
    /// Its alternative names.
    pub other_names: Vec<String>,
    pub kind: LinkKind,
    /// `None` if the link cannot be used. One that has no address of its own has a stand-in.
    pub mac: Option<Mac>,
    pub mtu: u32,
    /// Administratively up, with a carrier.
    pub up: bool,
    /// The bridge or bond that this link is a port of.
    pub master: Option<u32>,
    /// As a member of a bond, it carries traffic.
    pub is_active_member: bool,
    pub vrf: Option<u32>,
    /// With their prefix lengths; tentative ones are left out.
    pub addresses: Vec<IpNet>,
    /// The far sides of addresses that have a `peer`.
    pub peers: Vec<IpNet>,
    /// The IPv4 address and the link-local one that are best spoken from.
    pub preferred: Vec<IpAddr>,
    pub reverse_path_filter: ReversePathFilter,
    pub bridge: Option<Bridge>,
    /// In bits a second, if its driver says.
    pub speed: Option<u64>,
}

impl Link {
    /// The prefixes that are on the link.
    pub fn subnets(&self) -> impl Iterator<Item = &IpNet> {
        self.addresses.iter().chain(&self.peers)
    }

    /// All but the link-local ones, which the kernel makes even where the link cannot carry IPv6.
    pub fn given_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let is_link_local =
            |at: &IpAddr| matches!(at, IpAddr::V6(at) if at.is_unicast_link_local());
        self.addresses
            .iter()
            .map(IpNet::addr)
            .filter(move |at| !is_link_local(at))
    }

    /// Whether other machines can be on it.
    pub fn leads_out(&self) -> bool {
        !matches!(self.kind, LinkKind::Loopback | LinkKind::Vrf)
    }

    /// To send IGMP, MLD or PIM from.
    pub fn speaking_address(&self, is_ipv4: bool) -> Option<IpAddr> {
        let all = self.addresses.iter().map(IpNet::addr);
        let mut candidates = self.preferred.iter().copied().chain(all);
        candidates.find(|address| match address {
            IpAddr::V4(_) => is_ipv4,
            IpAddr::V6(address) => !is_ipv4 && address.is_unicast_link_local(),
        })
    }
}

/// The kinds that are treated differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkKind {
    #[default]
    Ethernet,
    Veth,
    Tap,
    /// A bond that gives each flow to one of its members.
    HashingBond,
    /// The device that stands for a VRF. What arrives there has already passed one of its members.
    Vrf,
    Loopback,
    /// It carries IP packets with no header before them, as TUN, WireGuard, GRE and IPIP do.
    Bare,
}

/// The kernel's `rp_filter`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReversePathFilter {
    #[default]
    Off,
    Strict,
    Loose,
}

/// How the kernel would treat a routed copy for one far end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TunnelPath {
    pub mtu: Option<u32>,
    pub needs_ipsec: bool,
}

/// What a link has sent, and its queue has dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkCounters {
    pub packets: u64,
    pub bytes: u64,
    pub drops: u32,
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
    /// Whether the route to that address has an `encap`.
    Encapsulated(IpAddr, bool),
    Tunnel(IpAddr, TunnelPath),
    /// The next hops to a watched source, in the VRF of this link.
    SourceRoute(u32, IpAddr, Vec<NextHop>),
    /// The router's own programs can now be reached on this link, or else why not.
    Programs(u32, Option<String>),
    /// Of the measured links, by ifindex, every two seconds.
    Counters(BTreeMap<u32, LinkCounters>),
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
    /// Routes are looked up from here.
    pub bfr_prefix: Option<IpAddr>,
    pub routes: BTreeSet<IpAddr>,
    /// The routers that routed copies go to or come from.
    pub tunnel_ends: BTreeSet<IpAddr>,
    /// Sources whose routes matter, each with the link that they matter on.
    pub sources: BTreeSet<(u32, IpAddr)>,
    /// Links on which the router's own programs may join or send.
    pub programs: BTreeSet<u32>,
    pub measured: BTreeSet<u32>,
    /// Bridges whose snooping tables are followed.
    pub bridges: BTreeSet<u32>,
    /// Links that must receive every group. The flag outlives the agent, as forwarding does.
    pub all_multicast: BTreeSet<u32>,
}

impl Interest {
    pub fn watches_routes(&self) -> bool {
        !self.routes.is_empty() || !self.sources.is_empty()
    }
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
    pub pim: bool,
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
        /// An IPsec policy covers its copies, which we could send only in clear.
        NeedsIpsec,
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
