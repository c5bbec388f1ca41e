//! Our own extension for numbering: what a router has discovered, and what a PCE assigns it.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bier::hello::Stamp;
use crate::bier::{Bitmap, Bsl, Encapsulation, Mode};
use crate::model::keywords;

/// What a router needs to know of a sub-domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Parameters {
    pub sub_domain: u8,
    pub mode: Mode,
    pub bsl: Bsl,
    pub encapsulation: Encapsulation,
    pub bift_id: u32,
}

impl Parameters {
    /// BIFT-ids may differ, for each router tells its neighbours its own.
    pub fn fits(&self, other: &Self) -> bool {
        let bift_id = self.bift_id;
        *self == Self { bift_id, ..*other }
    }

    /// BGP-LS and chen's ERO have 16 bits for a bit number, and a BIFT-id has 20.
    pub fn most_sets(&self) -> u32 {
        let ids = (1u32 << 20).saturating_sub(self.bift_id);
        (0xffff / self.bsl.bits()).min(256).min(ids)
    }
}

/// The part of an assignment that every router of a domain holds, so that any can give it back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Charter {
    #[serde(flatten)]
    pub stamp: Stamp,
    /// An assignment of a lower age is void: its bits may have gone to others.
    pub floor: u32,
    #[serde(flatten)]
    pub parameters: Parameters,
    /// The BFR-ids of the routers that hold it.
    pub members: Bitmap,
    /// The bits that are in use, or may still be somewhere.
    pub ledger: Bitmap,
    /// The sets that others are replacing.
    pub superseded: Vec<u8>,
    /// The new sets are in place, and trees are to leave the superseded ones.
    pub is_switched: bool,
    /// In plain BIER, each BFR-id with its BFR-prefix.
    pub bfers: Vec<(u16, IpAddr)>,
}

impl Charter {
    pub const MOST_BFERS: usize = 2048;

    pub fn max_si(&self) -> u8 {
        let last = self.ledger.iter().next_back();
        let set = last.map_or(0, |bit| self.parameters.bsl.locate(bit).0);
        set.min(self.parameters.most_sets().saturating_sub(1)) as u8
    }

    pub fn supersedes(&self, bit: u32) -> bool {
        let set = self.parameters.bsl.locate(bit).0;
        self.superseded.iter().any(|&old| u32::from(old) == set)
    }
}

/// The part that is one router's own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Grant {
    pub bfr_id: u16,
    /// Its bits in the superseded sets are another domain's.
    pub is_joining: bool,
    pub decaps: Vec<u32>,
    pub links: Vec<GrantedLink>,
}

impl Grant {
    /// Of all its links together. With so many, an assignment still fits one message.
    pub const MOST_LINK_BITS: usize = 8192;

    pub fn link_bits(&self) -> impl Iterator<Item = u32> {
        self.links.iter().flat_map(|link| link.bits.iter().copied())
    }

    pub fn bits(&self) -> impl Iterator<Item = u32> {
        self.decaps.iter().copied().chain(self.link_bits())
    }

    pub fn link(&self, cable: &Cable) -> Option<&GrantedLink> {
        self.links.iter().find(|link| link.cable == *cable)
    }
}

/// A link as one of its ends names it. Unlike indexes, interfaces' names outlast a reboot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Cable {
    pub interface: String,
    /// By its BFR-prefix.
    pub neighbor: IpAddr,
    pub far_interface: String,
}

impl Cable {
    /// The same link as the neighbour names it.
    pub fn reversed(&self, own_prefix: IpAddr) -> Self {
        Self {
            interface: self.far_interface.clone(),
            neighbor: own_prefix,
            far_interface: self.interface.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct GrantedLink {
    #[serde(flatten)]
    pub cable: Cable,
    pub far_bfr_id: u16,
    /// The two ends exchange BIER only while they hold the same.
    pub stamp: Stamp,
    pub bits: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub charter: Arc<Charter>,
    pub grant: Grant,
}

/// A router's assignment, given back to every PCE.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Holding {
    /// The router takes its assignments from the PCE of this session.
    pub is_obeyed: bool,
    pub assignment: Option<Assignment>,
}

/// A router that discovers, and all its neighbours. It counts from the [`Holding`] that follows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Neighborhood {
    pub bfr_prefix: IpAddr,
    pub name: String,
    /// A random number, from which a PCE draws the identity of a new domain.
    pub nonce: u32,
    pub is_ingress: bool,
    pub is_egress: bool,
    /// It has lost its state file, and may be sending on trees that it cannot report.
    pub has_leftovers: bool,
    pub neighbors: Vec<Sighting>,
    pub written: Option<Written>,
}

impl Neighborhood {
    /// Of neighbours, and of hand-written adjacencies. With so many, it still fits one message.
    pub const MOST: usize = 256;

    pub fn sighting(&self, cable: &Cable) -> Option<&Sighting> {
        self.neighbors.iter().find(|one| one.cable == *cable)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Sighting {
    #[serde(flatten)]
    pub cable: Cable,
    pub state: SightingState,
    pub metric: u32,
    /// The lower of the two ends'.
    pub mtu: u32,
    /// In bits a second; 0 is unknown.
    pub bandwidth: u64,
}

/// A router's hand-written sub-domain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Written {
    #[serde(flatten)]
    pub parameters: Parameters,
    pub bfr_id: Option<u16>,
    /// It is no longer in the config, so a PCE may take its bits into an assignment.
    pub is_inherited: bool,
    pub adjacencies: Vec<WrittenBit>,
    /// The BFR-ids in its `bfers`.
    pub bfer_ids: Bitmap,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct WrittenBit {
    pub bit: u32,
    #[serde(rename = "type")]
    pub kind: WrittenKind,
    pub is_sound: bool,
    pub metric: u32,
    pub interface: String,
    pub remote_prefix: Option<IpAddr>,
    /// The near and the far one, as in BGP-LS.
    pub addresses: [Option<IpAddr>; 2],
}

impl WrittenBit {
    pub fn is_on(&self, cable: &Cable) -> bool {
        self.kind == WrittenKind::Connected
            && (&self.interface, self.remote_prefix) == (&cable.interface, Some(cable.neighbor))
    }
}

keywords! {
    pub enum SightingState {
        /// Both ends hold the same assignment for it, and it is not known to have failed.
        Up,
        /// The two hear each other, and have no assignment in common.
        Heard,
        Down,
        /// Its interface does not exist, or no longer discovers.
        Gone,
    }

    pub enum WrittenKind {
        Decap,
        Connected,
        Routed,
        /// DNC or ECMP, which no tree is computed on.
        Other,
    }
}
