//! Packets of which an egress gets two copies, and the mark that lets it keep the first.
//!
//! The mark is a label and a control word behind the BitString, as RFC 8964 section 4.2 has them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// How the egresses of a tree tell copies apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Merge {
    /// The ingress numbers each packet, and sends it down these bits too. They are in order.
    SecondTree(Arc<[u32]>),
    /// By their RTP sequence numbers, whichever ingress they come from.
    Rtp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Mark {
    pub is_second_tree: bool,
    /// From 1 to 127, and drawn anew with each counter. With 0, the packet's own RTP header counts.
    pub epoch: u8,
    pub sequence: u32,
}

impl Mark {
    /// With the label.
    pub const LENGTH: usize = 8;
    pub const SEQUENCE_MASK: u32 = (1 << 28) - 1;
    pub const RTP: Self = Self {
        is_second_tree: false,
        epoch: 0,
        sequence: 0,
    };

    /// An ingress's counter starts at random, and its top bits are the epoch.
    pub fn numbered(counter: u64, is_second_tree: bool) -> Self {
        Self {
            is_second_tree,
            epoch: ((counter >> 57) as u8).max(1),
            sequence: counter as u32 & Self::SEQUENCE_MASK,
        }
    }

    /// `bytes` follow the BitString of a packet with Proto 2. IP starts with 4 or 6, never with 0.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let &[_, _, _, ttl, a, b, c, d] = bytes.first_chunk()?;
        (a >> 4 == 0).then_some(Self {
            is_second_tree: ttl >> 7 == 1,
            epoch: ttl & 0x7f,
            sequence: u32::from_be_bytes([a, b, c, d]),
        })
    }

    /// The mark takes the place of the TTL in the label's stack entry.
    pub fn to_bytes(self, entry: u32) -> [u8; Self::LENGTH] {
        let ttl = u32::from(self.is_second_tree) << 7 | u32::from(self.epoch);
        zerocopy::transmute!([entry & !0xff | ttl, self.sequence].map(u32::to_be_bytes))
    }
}
