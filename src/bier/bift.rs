//! The Bit Index Forwarding Table, in one form for BIER and BIER-TE.
//!
//! The replication rule is the same for both: for each branch, in order, whose `ways` has the
//! packet's way and whose `trigger` shares a bit with the packet, make a copy that carries
//! `bits & keep`. A packet is delivered locally at most once. While an adjacency is diverted, a
//! branch's `scope` must admit the packet too.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::header::{Header, PROTO_DOWNSTREAM_LABEL};
use super::{BitString, Bsl, Encapsulation, Mac};

/// Packets are spread over this many ways, which divide evenly among one to six ECMP members.
const WAYS: u32 = 60;
pub(super) const ALL_WAYS: u64 = (1 << WAYS) - 1;

/// The table of one set.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bift {
    pub bsl: Bsl,
    /// The form that is accepted and sent on links. Routed copies always take the MPLS form.
    pub encapsulation: Encapsulation,
    /// The first nibble of copies on links.
    pub nibble: u8,
    /// Differs between routers, so that ECMP does not polarise (RFC 9262 section 5.1.7).
    pub seed: u32,
    pub branches: Vec<Branch>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Branch {
    pub trigger: BitString,
    pub keep: BitString,
    /// A mask of the values of [`Bift::way`] that take this branch.
    pub ways: u64,
    pub target: Target,
    pub scope: Scope,
}

/// The packets that a branch is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    All,
    /// Other routers' tunnels. They are never diverted, so no packet has more than two headers.
    Tunnels,
    /// The other packets, if they have the bit of this diverted adjacency.
    Diverted {
        position: u32,
        tunnel: Option<OuterHeader>,
    },
}

/// What a tunnel puts in front of a packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OuterHeader {
    /// The rest of the way, after the first hop.
    pub bits: BitString,
    /// That of the packet's own set at the tunnel's end.
    pub inner_bift_id: u32,
}

impl Scope {
    /// `bits` is the packet's BitString.
    pub fn admits(&self, proto: u8, bits: &[u8]) -> bool {
        match self {
            Self::All => true,
            Self::Tunnels => proto == PROTO_DOWNSTREAM_LABEL,
            Self::Diverted { position, .. } => {
                let offset = *position as usize - 1;
                let byte = bits.iter().nth_back(offset / 8).unwrap_or(&0);
                proto != PROTO_DOWNSTREAM_LABEL && byte >> (offset % 8) & 1 == 1
            }
        }
    }

    pub fn tunnel(&self) -> Option<&OuterHeader> {
        match self {
            Self::Diverted { tunnel, .. } => tunnel.as_ref(),
            Self::All | Self::Tunnels => None,
        }
    }
}

/// Where a copy goes, and the adjacency counter that it is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub counter: u16,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Decap,
    Send(Egress),
    /// The branch stays in the table so that what it loses is counted.
    Drop(Unusable),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unusable {
    LinkDown,
    Unresolved,
    NoRoute,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Egress {
    /// The neighbour's BIFT-id or label for this set.
    pub bift_id: u32,
    pub hop: Hop,
    pub tunnel: Option<Tunnel>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub ifindex: u32,
    pub mtu: u32,
    pub source: Mac,
    pub destination: Mac,
}

/// MPLS in UDP (RFC 7510) between two BFR-prefixes of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tunnel {
    pub local: IpAddr,
    pub remote: IpAddr,
}

/// One BIER-TE adjacency. Each packet takes one of `targets`: several make it ECMP.
#[derive(Clone, Debug)]
pub struct Adjacency {
    pub position: u32,
    /// Each with its DNC flag (RFC 9262 section 4.2.1).
    pub targets: Vec<(Target, bool)>,
}

/// The next hops to one BFER in plain BIER. Each packet takes one of `targets`.
#[derive(Clone, Debug)]
pub struct Route {
    pub position: u32,
    pub targets: Vec<Target>,
}

impl Bift {
    /// The adjacency counters of one router are numbered below this.
    pub const COUNTERS: usize = 8192;

    /// The way, below 60, of packets with this 20-bit entropy.
    pub fn way(&self, entropy: u32) -> u32 {
        let mixed = (entropy ^ self.seed).wrapping_mul(0x9e37_79b1);
        ((mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 16) % WAYS
    }

    /// The branches that a packet takes.
    pub fn taken(&self, header: &Header, bits: &[u8]) -> impl Iterator<Item = &Branch> {
        let (way, proto) = (self.way(header.entropy), header.proto);
        self.branches.iter().filter(move |branch| {
            branch.ways >> way & 1 == 1
                && intersect(bits, branch.trigger.as_bytes())
                && branch.scope.admits(proto, bits)
        })
    }

    /// RFC 9262 section 4.4, Figure 6: every copy loses all of this router's bits, but for DNC.
    pub fn te_branches(bsl: Bsl, adjacencies: &[Adjacency]) -> Vec<Branch> {
        let ours = || adjacencies.iter().map(|adjacency| adjacency.position);
        let others = BitString::new(bsl, ours()).inverted();
        let mut branches = Vec::new();
        for Adjacency { position, targets } in adjacencies {
            for (member, &(target, dnc)) in targets.iter().enumerate() {
                let ways = (0..WAYS as usize).filter(|way| way % targets.len() == member);
                branches.push(Branch {
                    trigger: BitString::new(bsl, [*position]),
                    keep: match dnc {
                        true => {
                            BitString::new(bsl, ours().filter(|bit| bit != position)).inverted()
                        }
                        false => others.clone(),
                    },
                    ways: ways.map(|way| 1 << way).sum(),
                    target,
                    scope: Scope::All,
                });
            }
        }
        branches
    }

    /// RFC 8279 section 6.4, with the deterministic ECMP of section 6.7.2: each way has its own
    /// forwarding bit masks. Bits that have no route go to `unrouted`.
    pub fn plain_branches(bsl: Bsl, routes: &[Route], unrouted: Target) -> Vec<Branch> {
        let routes: Vec<_> = routes
            .iter()
            .filter(|route| !route.targets.is_empty())
            .collect();
        let mut ways_by_mask: BTreeMap<(Target, Vec<u32>), u64> = BTreeMap::new();
        for way in 0..WAYS as usize {
            let mut masks: BTreeMap<Target, Vec<u32>> = BTreeMap::new();
            for route in &routes {
                let target = route.targets[way % route.targets.len()];
                masks.entry(target).or_default().push(route.position);
            }
            for mask in masks {
                *ways_by_mask.entry(mask).or_default() |= 1 << way;
            }
        }
        let rest = BitString::new(bsl, routes.iter().map(|route| route.position)).inverted();
        ways_by_mask
            .into_iter()
            .map(|((target, positions), ways)| (BitString::new(bsl, positions), ways, target))
            .chain([(rest, ALL_WAYS, unrouted)])
            .filter(|(mask, ..)| !mask.is_empty())
            .map(|(mask, ways, target)| Branch {
                trigger: mask.clone(),
                keep: mask,
                ways,
                target,
                scope: Scope::All,
            })
            .collect()
    }
}

fn intersect(a: &[u8], b: &[u8]) -> bool {
    let mut words = a.as_chunks().0.iter().zip(b.as_chunks().0);
    words.any(|(a, b)| u64::from_ne_bytes(*a) & u64::from_ne_bytes(*b) != 0)
}
