//! How long each bit that is on its way out has been in no tree.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::bier::BitDigest;
use crate::pce::knowledge::Knowledge;

pub struct IdleBits {
    wait: Duration,
    since: BTreeMap<u32, Instant>,
    ripe: BTreeSet<u32>,
}

impl IdleBits {
    pub fn new(wait: Duration) -> Self {
        Self {
            wait,
            since: BTreeMap::new(),
            ripe: BTreeSet::new(),
        }
    }

    /// Those that had been idle for the whole wait at the last look.
    pub fn ripe(&self) -> &BTreeSet<u32> {
        &self.ripe
    }

    /// It takes a pass over the trees, unless there are no bits.
    pub fn look(
        &mut self,
        now: Instant,
        known: &Knowledge,
        sub_domain: u8,
        mut bits: BTreeSet<u32>,
    ) {
        let digest = BitDigest::of(&bits);
        let installs = (!bits.is_empty()).then(|| known.installs.iter());
        let trees = installs
            .into_iter()
            .flatten()
            .flat_map(|(.., install)| [install.held(), install.wanted()]);
        for tree in trees
            .flatten()
            .filter(|tree| tree.sub_domain == sub_domain && tree.may_use(digest))
        {
            for bit in tree.bits().iter().chain(tree.second_bits()) {
                bits.remove(bit);
            }
        }
        let since = bits
            .into_iter()
            .map(|bit| (bit, *self.since.get(&bit).unwrap_or(&now)));
        self.since = since.collect();
        let ripe = self
            .since
            .iter()
            .filter(|(_, since)| now >= **since + self.wait);
        self.ripe = ripe.map(|(bit, _)| *bit).collect();
    }
}
