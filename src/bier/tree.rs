//! A distribution tree, as the bits that an ingress imposes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{BitString, Bsl, Merge};

/// Bit numbers (SI x BSL + position) in one sub-domain. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Unsorted")]
pub struct Tree {
    pub sub_domain: u8,
    /// Of `bits` and the second tree's. It fits in what would be padding.
    #[serde(skip)]
    digest: BitDigest,
    bits: Arc<[u32]>,
    /// Few trees have one, and there may be very many trees.
    #[serde(skip_serializing_if = "Option::is_none")]
    merge: Option<Arc<Merge>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    treatment: Option<Arc<Treatment>>,
}

/// What an ingress does to a flow's packets before it sends them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Treatment {
    /// The most of one source and group, as [`Self::overhead`] counts it; 0 for no limit.
    pub police_kbps: u32,
    pub dscp: Option<u8>,
    /// The ingress only keeps it, for a later PCE to read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub booking: Option<Booking>,
}

/// The bandwidth of an operator's path, which no `[[channel]]` has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Booking {
    pub kbps: u32,
    pub priority: u8,
}

impl Treatment {
    /// How far a policed flow may run ahead of its rate.
    pub const BURST: Duration = Duration::from_millis(100);
    /// Ethernet's preamble, checksum and gap, which take a link's time and are in no counter.
    pub const UNSEEN_FRAMING: u32 = 24;

    /// The bytes that a link spends on a packet beside the IP packet itself.
    pub fn overhead(bsl: Bsl) -> u32 {
        Self::UNSEEN_FRAMING + 14 + 12 + bsl.bytes() as u32
    }
}

/// Bit numbers modulo 32. It rules most small trees out of a search without a look at their bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct BitDigest(u32);

impl BitDigest {
    pub fn of<'a>(bits: impl IntoIterator<Item = &'a u32>) -> Self {
        Self(bits.into_iter().fold(0, |all, bit| all | 1 << (bit % 32)))
    }
}

#[derive(Deserialize)]
struct Unsorted {
    sub_domain: u8,
    bits: Vec<u32>,
    merge: Option<Merge>,
    treatment: Option<Treatment>,
}

impl From<Unsorted> for Tree {
    fn from(tree: Unsorted) -> Self {
        Self::new(tree.sub_domain, tree.bits)
            .merged_by(tree.merge)
            .treated(tree.treatment.unwrap_or_default())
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
            digest: BitDigest::of(&bits),
            bits: bits.into(),
            merge: None,
            treatment: None,
        }
    }

    pub fn merged_by(self, merge: Option<Merge>) -> Self {
        let merge = merge.map(|merge| match merge {
            Merge::SecondTree(bits) => Merge::SecondTree(Self::new(0, bits.iter().copied()).bits),
            Merge::Rtp => Merge::Rtp,
        });
        let mut tree = Self {
            merge: merge.map(Arc::new),
            ..self
        };
        tree.digest = BitDigest::of(tree.bits.iter().chain(tree.second_bits()));
        tree
    }

    pub fn treated(self, treatment: Treatment) -> Self {
        Self {
            treatment: (treatment != Treatment::default()).then(|| treatment.into()),
            ..self
        }
    }

    pub fn treatment(&self) -> Treatment {
        self.treatment.as_deref().copied().unwrap_or_default()
    }

    /// False only if neither it nor its second tree has one of the digest's bits.
    pub fn may_use(&self, bits: BitDigest) -> bool {
        self.digest.0 & bits.0 != 0
    }

    pub fn merge(&self) -> Option<&Merge> {
        self.merge.as_deref()
    }

    /// The other tree of a seamless channel.
    pub fn second(&self) -> Option<Self> {
        let Merge::SecondTree(bits) = self.merge()? else {
            return None;
        };
        Some(Self {
            sub_domain: self.sub_domain,
            digest: BitDigest::of(&**bits),
            bits: bits.clone(),
            merge: None,
            treatment: self.treatment.clone(),
        })
    }

    pub fn second_bits(&self) -> &[u32] {
        match self.merge() {
            Some(Merge::SecondTree(bits)) => bits,
            Some(Merge::Rtp) | None => &[],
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
