//! The rows of a router's `show bift`, `show links` and `show neighbors`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::AdjacencyKind;
use crate::model::echo::EchoState;
use crate::model::keywords;
use crate::model::network::AdjacencyState;

/// One way out for one bit. An ECMP bit has a row for each member.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct BiftRow {
    pub sub_domain: u8,
    pub bift_id: u32,
    pub bit: u32,
    #[serde(rename = "type")]
    pub kind: AdjacencyKind,
    pub interface: Option<String>,
    pub next_hop: Option<IpAddr>,
    pub mac: Option<String>,
    /// The BFR-prefix of the neighbour, or in plain BIER of the BFER.
    pub remote_prefix: Option<IpAddr>,
    pub dnc: bool,
    pub state: AdjacencyState,
    /// In plain BIER, all that went to this next hop, whichever BFERs it was for.
    pub packets: u64,
    pub bytes: u64,
}

/// One connected or routed adjacency, ECMP member or plain BIER neighbour.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct NeighborRow {
    pub sub_domain: u8,
    pub bit: Option<u32>,
    pub to: String,
    pub state: AdjacencyState,
    /// `None` if it is sent no echoes.
    pub echo: Option<EchoState>,
    /// In per cent of recent echoes.
    pub loss: Option<u8>,
    pub round_trip_us: Option<u64>,
    pub detours: usize,
    pub diverted: bool,
}

/// A router that was discovered, or whose hellos are refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct DiscoveredRow {
    pub interface: String,
    pub name: Option<String>,
    pub bfr_prefix: IpAddr,
    pub far_interface: String,
    pub state: NeighborState,
    pub bits: Vec<u32>,
    pub metric: Option<u32>,
    /// The lower of the two ends'.
    pub mtu: Option<u32>,
    /// In bits a second.
    pub bandwidth: Option<u64>,
    pub reason: Option<String>,
}

keywords! {
    pub enum NeighborState {
        Up,
        /// For a PCE to assign the link.
        Waiting,
        /// The two ends hold different assignments for the link.
        Conflict,
        Down,
        Refused,
    }
}
