//! Nodes and links as BGP-LS carries them, apart from their encoding.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::bier::{Bsl, Encapsulation};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NodeId {
    /// By its BFR-prefix, which is its IGP Router-ID.
    Router { asn: u32, prefix: IpAddr },
    /// A LAN, by its IGP Router-ID of 7 or 8 octets (RFC 7752 section 3.2.1.4).
    Pseudonode { asn: u32, id: Vec<u8> },
}

/// One router's half of a link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub local: NodeId,
    pub remote: NodeId,
    pub interface_address: Option<IpAddr>,
    pub neighbor_address: Option<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AdvertId {
    Node(NodeId),
    Link(LinkId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advert {
    Node(NodeId, NodeAttributes),
    Link(LinkId, LinkAttributes),
}

pub type Adverts = BTreeMap<AdvertId, Advert>;

impl Advert {
    pub fn id(&self) -> AdvertId {
        match self {
            Self::Node(id, _) => AdvertId::Node(id.clone()),
            Self::Link(id, _) => AdvertId::Link(id.clone()),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeAttributes {
    pub name: Option<String>,
    pub decaps: Vec<DecapBit>,
    pub routed: Vec<RoutedBit>,
    /// Without repeats: of one encapsulation and BSL, only the first counts.
    pub ranges: Vec<BiftRange>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkAttributes {
    pub metric: Option<u32>,
    /// In bits a second.
    pub capacity: Option<u64>,
    pub risk_groups: Vec<u32>,
    pub bits: Vec<LinkBit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DecapBit {
    pub sub_domain: u8,
    pub bit: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoutedBit {
    pub sub_domain: u8,
    pub bit: u16,
    pub remote_bfr_id: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkBit {
    pub sub_domain: u8,
    pub bit: u16,
    /// On a link to a pseudonode, the bit from the LAN back to this router; else 0.
    pub end_bit: u16,
}

/// An encapsulation TLV.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BiftRange {
    pub encapsulation: Encapsulation,
    pub bsl: Bsl,
    pub max_si: u8,
    pub first_id: u32,
}

/// What a speaker has heard from one neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Learned {
    SessionUp,
    Advert(Advert),
    Withdrawn(AdvertId),
    /// The neighbour has sent all that it had at the start (RFC 4724 section 2).
    EndOfRib,
    /// No withdrawals come with this: a lost session is not a failure of the network.
    SessionDown,
}
