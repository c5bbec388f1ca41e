//! The rows of `show channels`, which both daemons have.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::FlowColumns;
use crate::model::keywords;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct ChannelRow {
    pub name: Option<String>,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub state: ChannelState,
    pub ingress: Vec<String>,
    /// At the ingress, in bits a second of IP packets.
    pub rate: Option<u64>,
    pub egress: Vec<EgressRow>,
    /// Only on an egress that merges copies of the channel.
    #[serde(flatten)]
    #[schemars(skip)]
    pub merged: Option<Merged>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EgressRow {
    pub router: String,
    pub rate: Option<u64>,
    /// RTP packets, for a channel with `rtp = true`.
    pub lost: Option<u64>,
}

/// The sums over a channel's streams.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Merged {
    pub delivered: u64,
    /// Second copies.
    pub discarded: u64,
    /// Copies that came after the window had moved on.
    pub late: u64,
    /// By each tree, or for RTP by each of `feeds`.
    pub missed: [u64; 2],
    /// The BFR-ids of the ingresses.
    pub feeds: Vec<u16>,
}

keywords! {
    /// From worst to best.
    pub enum ChannelState {
        /// It enters the domain, and some egress gets none of it.
        Dark,
        /// It has members, and no packet has come for its `silence-time`.
        Silent,
        Live,
        /// No packet has come yet, or none for a moment.
        Idle,
        /// A source sends it, and nobody has joined.
        Unwatched,
    }
}

pub fn bits_a_second(kbps: u32) -> u64 {
    u64::from(kbps) * 1000
}
