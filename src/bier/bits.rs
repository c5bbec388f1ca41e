//! BitStrings and their lengths.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A BitString length: a power of two from 64 to 4096.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Bsl(u8);

impl Bsl {
    /// From the wire form, log2(length) - 5 (RFC 8296 section 2.1.2).
    pub fn from_code(code: u8) -> Option<Self> {
        (1..=7).contains(&code).then_some(Self(code))
    }

    pub fn code(self) -> u8 {
        self.0
    }

    pub fn bits(self) -> u32 {
        32 << self.0
    }

    pub fn bytes(self) -> usize {
        4 << self.0
    }

    /// Splits a bit number (1 or more) into its set and its position there.
    pub fn locate(self, bit: u32) -> (u32, u32) {
        ((bit - 1) / self.bits(), (bit - 1) % self.bits() + 1)
    }

    /// The number of the bit at `position` in set `si`.
    pub fn number(self, si: u8, position: u32) -> u32 {
        u32::from(si) * self.bits() + position
    }
}

impl Default for Bsl {
    fn default() -> Self {
        Self(3)
    }
}

impl TryFrom<u32> for Bsl {
    type Error = String;

    fn try_from(bits: u32) -> Result<Self, String> {
        (1..=7)
            .map(Self)
            .find(|bsl| bsl.bits() == bits)
            .ok_or_else(|| {
                format!(
                    "{bits} is not a BitString length: use 64, 128, 256, 512, 1024, 2048 or 4096"
                )
            })
    }
}

impl From<Bsl> for u32 {
    fn from(bsl: Bsl) -> u32 {
        bsl.bits()
    }
}

impl fmt::Display for Bsl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bits().fmt(f)
    }
}

/// One set's bits, in wire order: position 1 is the last bit of the last byte.
///
/// For tables and messages. Packets are handled in place, as slices.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct BitString(Box<[u8]>);

impl BitString {
    /// Positions run from 1 to the length; any other is a bug in the caller.
    pub fn new(bsl: Bsl, positions: impl IntoIterator<Item = u32>) -> Self {
        let mut bytes = vec![0; bsl.bytes()];
        for position in positions {
            let offset = position as usize - 1;
            bytes[bsl.bytes() - 1 - offset / 8] |= 1 << (offset % 8);
        }
        Self(bytes.into())
    }

    /// `None` unless the slice is as long as some BSL.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let valid = bytes.len().is_power_of_two() && (8..=512).contains(&bytes.len());
        valid.then(|| Self(bytes.into()))
    }

    pub fn bsl(&self) -> Bsl {
        Bsl(self.0.len().ilog2() as u8 - 2)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&byte| byte == 0)
    }

    /// The positions that are set, lowest first.
    pub fn positions(&self) -> impl Iterator<Item = u32> + '_ {
        let used = (0u32..)
            .zip(self.0.iter().rev())
            .filter(|(_, byte)| **byte != 0);
        used.flat_map(|(index, byte)| {
            (0..8)
                .filter(move |bit| byte >> bit & 1 == 1)
                .map(move |bit| index * 8 + bit + 1)
        })
    }

    pub fn inverted(&self) -> Self {
        Self(self.0.iter().map(|byte| !byte).collect())
    }
}

impl std::ops::BitAnd for &BitString {
    type Output = BitString;

    fn bitand(self, other: Self) -> BitString {
        BitString(self.0.iter().zip(&other.0).map(|(a, b)| a & b).collect())
    }
}

impl fmt::Debug for BitString {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.positions()).finish()
    }
}

impl Serialize for BitString {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.positions())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_one_is_the_rightmost() {
        let bits = BitString::new(Bsl::try_from(64).unwrap(), [1, 10, 64]);
        assert_eq!(bits.as_bytes(), [0x80, 0, 0, 0, 0, 0, 0x02, 0x01]);
        assert_eq!(bits.positions().collect::<Vec<_>>(), [1, 10, 64]);
        assert_eq!(bits.bsl().code(), 1);
    }

    #[test]
    fn the_last_bit_of_a_set_stays_in_it() {
        let bsl = Bsl::default();
        assert_eq!((bsl.locate(256), bsl.locate(257)), ((0, 256), (1, 1)));
        assert_eq!(bsl.number(1, 1), 257);
    }
}
