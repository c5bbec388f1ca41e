//! The vocabulary of BIER (RFC 8279) and BIER-TE (RFC 9262): bits, trees, flows and BIFTs.

mod bift;
mod bitmap;
mod bits;
mod detour;
pub mod echo;
pub mod fields;
mod flow;
pub mod header;
pub mod hello;
mod merge;
pub mod oam;
pub mod on_link;
mod tree;

pub use bift::{
    Action, Adjacency, Bift, Branch, Egress, Hop, OuterHeader, Route, Scope, Target, Tunnel,
    Unusable,
};
pub use bitmap::Bitmap;
pub use bits::{BitString, Bsl};
pub use detour::{Bypass, Detour, Detours, Diversion};
pub use flow::{Flow, Mac, Rd, is_link_local_group, is_routable_source, is_ssm_group, prefix_text};
pub use merge::{Mark, Merge};
pub use tree::{BitDigest, Booking, Treatment, Tree};

use serde::{Deserialize, Serialize};

/// What the bits of a sub-domain stand for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Adjacencies (RFC 9262).
    #[default]
    Te,
    /// BFR-ids (RFC 8279).
    Bier,
}

/// How a BIER packet crosses a link (RFC 8296).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Encapsulation {
    #[default]
    Ethernet,
    Mpls,
}

/// What a computed tree should minimise.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    #[default]
    ShortestPath,
    MinCost,
    MinBitSets,
    MinBitDistance,
    MinDelay,
}
