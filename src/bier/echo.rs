//! The payload of a BIER echo, which `docs/protection.md` draws.
//!
//! A request has TTL 2, and comes back with TTL 1. So an echo goes one hop out and one hop back,
//! whatever its bits say.

pub const REQUEST_TTL: u8 = 2;
pub const RETURN_TTL: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Echo {
    /// The first word of the BIER header on the way back. Our forwarders swap the two, which
    /// leaves a UDP checksum right.
    pub other_word: u32,
    /// The rest means something to the sender alone.
    pub adjacency: u32,
    pub sequence: u32,
    pub token: u64,
}

impl Echo {
    pub const LENGTH: usize = 24;
    /// OAM version 0, which BIER ping does not use; "EC"; and the version of this format.
    const MARK: [u8; 4] = [0, b'E', b'C', 1];

    pub fn parse(payload: &[u8]) -> Option<Self> {
        let words: [[u8; 4]; 6] = zerocopy::transmute!(*payload.first_chunk::<{ Self::LENGTH }>()?);
        let [_, other_word, adjacency, sequence, high, low] = words.map(u32::from_be_bytes);
        (words[0] == Self::MARK).then_some(Self {
            other_word,
            adjacency,
            sequence,
            token: u64::from(high) << 32 | u64::from(low),
        })
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let words = [
            u32::from_be_bytes(Self::MARK),
            self.other_word,
            self.adjacency,
            self.sequence,
            (self.token >> 32) as u32,
            self.token as u32,
        ];
        zerocopy::transmute!(words.map(u32::to_be_bytes))
    }
}
