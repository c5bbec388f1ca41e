//! The addresses that the program checks sources against.

use std::collections::{HashMap, HashSet};

use aya::Ebpf;
use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};
use zerocopy::transmute;

use super::epoch::Epoch;
use super::layout::PrefixKey;
use super::load::{retrying, take_map};
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

/// A [`PrefixKey`] after its length.
type Data = [u32; 6];

pub struct Prefixes {
    trie: LpmTrie<MapData, Data, u8>,
    /// By ifindex; 0 has those of the router as a whole.
    stored: HashMap<u32, HashSet<PrefixKey>>,
}

fn trie_key(prefix: PrefixKey) -> Key<Data> {
    let [length, data @ ..]: [u32; 7] = transmute!(prefix);
    Key::new(length, data)
}

impl Prefixes {
    pub fn adopt(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        let trie: LpmTrie<MapData, Data, u8> = take_map(ebpf, "prefixes")?;
        let mut stored: HashMap<_, HashSet<_>> = HashMap::new();
        for key in trie.keys() {
            let key = key.map_err(cannot("read the pinned maps"))?;
            let mut words = [key.prefix_len(); 7];
            words[1..].copy_from_slice(&key.data());
            let prefix: PrefixKey = transmute!(words);
            stored.entry(prefix.ifindex).or_default().insert(prefix);
        }
        Ok(Self { trie, stored })
    }

    pub fn links(&self) -> Vec<u32> {
        let indexes = self.stored.keys().copied();
        indexes.filter(|&ifindex| ifindex != 0).collect()
    }

    /// Adds before it removes, so an address that is in the old and the new is never missing.
    pub fn set(
        &mut self,
        epoch: &mut Epoch,
        ifindex: u32,
        wanted: HashSet<PrefixKey>,
    ) -> Result<(), ForwardError> {
        let stored = self.stored.entry(ifindex).or_default();
        for prefix in &wanted - stored {
            retrying(|| self.trie.insert(&trie_key(prefix), 1, 0))
                .map_err(cannot("add a prefix to the kernel's table"))?;
            stored.insert(prefix);
            epoch.advance();
        }
        for prefix in &*stored - &wanted {
            self.trie
                .remove(&trie_key(prefix))
                .map_err(cannot("remove a prefix from the kernel's table"))?;
            stored.remove(&prefix);
            epoch.advance();
        }
        if wanted.is_empty() {
            self.stored.remove(&ifindex);
        }
        Ok(())
    }
}
