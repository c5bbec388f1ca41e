//! A set of bit numbers or BFR-ids that is small to send and to store.

use serde::{Deserialize, Serialize};

/// Number 1 is the high bit of the first octet. The last octet is never zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bitmap(#[serde(with = "hex")] Vec<u8>);

fn place(number: u32) -> Option<(usize, u8)> {
    let offset = number.checked_sub(1)?;
    Some((offset as usize / 8, 0x80 >> (offset % 8)))
}

impl Bitmap {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let last = bytes.iter().rposition(|&byte| byte != 0);
        Self(bytes[..last.map_or(0, |last| last + 1)].into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn contains(&self, number: u32) -> bool {
        place(number).is_some_and(|(at, mask)| self.0.get(at).is_some_and(|byte| byte & mask != 0))
    }

    /// In ascending order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u32> {
        (1..=8 * self.0.len() as u32).filter(|&number| self.contains(number))
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|byte| byte.count_ones() as usize).sum()
    }
}

/// Only 1 to 65,535 are kept: no other number is assigned.
impl Extend<u32> for Bitmap {
    fn extend<I: IntoIterator<Item = u32>>(&mut self, numbers: I) {
        let small = numbers.into_iter().filter(|&number| number <= 0xffff);
        for (at, mask) in small.filter_map(place) {
            self.0.resize(self.0.len().max(at + 1), 0);
            self.0[at] |= mask;
        }
    }
}

impl FromIterator<u32> for Bitmap {
    fn from_iter<I: IntoIterator<Item = u32>>(numbers: I) -> Self {
        let mut bitmap = Self::default();
        bitmap.extend(numbers);
        bitmap
    }
}
