//! A distribution tree, as the bits that an ingress imposes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BitString, Bsl};

/// Bit numbers (SI x BSL + position) in one sub-domain. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Unsorted")]
pub struct Tree {
    pub sub_domain: u8,
    bits: Arc<[u32]>,
}

#[derive(Deserialize)]
struct Unsorted {
    sub_domain: u8,
    bits: Vec<u32>,
}

impl From<Unsorted> for Tree {
    fn from(tree: Unsorted) -> Self {
        Self::new(tree.sub_domain, tree.bits)
    }
}

impl Tree {
    /// Repeats are merged. There is no bit 0, so zeros are left out.
    pub fn new(sub_domain: u8, bits: impl IntoIterator<Item = u32>) -> Self {
        let mut bits: Vec<u32> = bits.into_iter().filter(|&bit| bit != 0).collect();
        bits.sort_unstable();
        bits.dedup();
        Self {
            sub_domain,
            bits: bits.into(),
        }
    }

    /// In ascending order.
    pub fn bits(&self) -> &[u32] {
        &self.bits
    }

    pub fn is_empty(&self) -> bool {
        self.bits.is_empty()
    }

    /// The bits of each non-empty set, lowest first.
    pub fn bits_by_set(&self, bsl: Bsl) -> impl Iterator<Item = &[u32]> {
        (self.bits).chunk_by(move |&a, &b| bsl.locate(a).0 == bsl.locate(b).0)
    }

    /// The non-empty sets, lowest first; `None` if a bit lies past set 255.
    pub fn sets(&self, bsl: Bsl) -> Option<Vec<(u8, BitString)>> {
        self.bits_by_set(bsl)
            .map(|set| {
                let si = u8::try_from(bsl.locate(set[0]).0).ok()?;
                Some((
                    si,
                    BitString::new(bsl, set.iter().map(|&bit| bsl.locate(bit).1)),
                ))
            })
            .collect()
    }
}
