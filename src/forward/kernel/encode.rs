//! Trees, BIFTs and lists as the cells that the program reads.

use std::hash::{DefaultHasher, Hash, Hasher};

use zerocopy::{FromZeros, IntoBytes};

use super::layout::{self, *};
use crate::bier::{Action, Bift, BitString, Branch, Encapsulation, Scope};
use crate::forward::counters::Count;
use crate::model::tables::{DEFAULT_TTL, Imposition, Marking};

/// The cells that share one id, back to back.
pub struct Content {
    is_large: bool,
    bytes: Vec<u8>,
}

impl Content {
    fn new(is_large: bool) -> Self {
        Self {
            is_large,
            bytes: Vec::new(),
        }
    }

    fn cell_size(&self) -> usize {
        if self.is_large {
            LARGE_CELL
        } else {
            SMALL_CELL
        }
    }

    fn push(&mut self, cell: &[u8]) {
        let end = self.bytes.len() + self.cell_size();
        self.bytes.extend_from_slice(cell);
        self.bytes.resize(end, 0);
    }

    pub fn cells(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.bytes.chunks(self.cell_size())
    }

    /// Never 0, and odd if the cells are large.
    pub fn id(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.bytes.hash(&mut hasher);
        hasher.finish().max(2) & !1 | u64::from(self.is_large)
    }

    pub fn list(items: &[u32]) -> Self {
        let mut content = Self::new(false);
        for start in (0..items.len().max(1)).step_by(ITEMS_PER_LIST) {
            let list = List {
                total: items.len() as u32,
                items: std::array::from_fn(|index| *items.get(start + index).unwrap_or(&0)),
            };
            content.push(list.as_bytes());
        }
        content
    }

    pub fn tree(tree: &Imposition) -> Self {
        let room = SMALL_CELL - std::mem::offset_of!(Set, bits);
        let mut content = Self::new(tree.sets.iter().any(|(_, bits)| bits.bsl().bytes() > room));
        let kbps = tree.treatment.police_kbps;
        let police_shift = 17u32.saturating_sub(kbps.leading_zeros());
        for (index, (bift_id, bits)) in tree.sets.iter().enumerate() {
            let set = Set {
                total: tree.sets.len().try_into().unwrap_or(u16::MAX),
                ttl: if tree.ttl == DEFAULT_TTL { 0 } else { tree.ttl },
                marking: match tree.marking {
                    Marking::None => MARKING_NONE,
                    Marking::Rtp => MARKING_RTP,
                    Marking::Numbered { first_sets } if index < first_sets => MARKING_FIRST_TREE,
                    Marking::Numbered { .. } => MARKING_SECOND_TREE,
                },
                bift_id: *bift_id,
                bfir_id: tree.bfir_id,
                dscp: tree.treatment.dscp.map_or(0, |dscp| dscp + 1),
                police_shift: police_shift as u8,
                police: kbps.div_ceil(1 << police_shift) as u16,
                words: (bits.bsl().bits() / 64) as u16,
                bits: padded(bits.as_bytes()),
            };
            content.push(set.as_bytes());
        }
        if tree.sets.is_empty() {
            content.push(&[]);
        }
        content
    }

    /// Pages of triggers come first, so that a packet reads only the branches that it takes.
    pub fn bift(bift: &Bift) -> Self {
        let mut triggers = Vec::new();
        let mut index = 0;
        for branch in &bift.branches {
            triggers.extend(used_words(&branch.trigger).map(|(word, mask)| Trigger {
                mask,
                ways: branch.ways,
                word,
                branch: index,
            }));
            index += 1 + u32::from(branch.scope.tunnel().is_some());
        }
        let pages = triggers.len().div_ceil(TRIGGERS_PER_PAGE).max(1) as u32;
        for trigger in &mut triggers {
            trigger.branch += pages;
        }
        let mut content = Self::new(true);
        let mut chunks = triggers.chunks(TRIGGERS_PER_PAGE);
        for _ in 0..pages {
            let chunk = chunks.next().unwrap_or_default();
            let later_triggers = chunks.clone().flatten();
            let mut page = Page {
                later: later_triggers
                    .fold(0, |all, trigger| all | u64::from_ne_bytes(trigger.mask)),
                pages,
                triggers: chunk.len() as u32,
                seed: bift.seed,
                bsl: bift.bsl.code(),
                mpls: (bift.encapsulation == Encapsulation::Mpls).into(),
                nibble: bift.nibble,
                ..Page::new_zeroed()
            };
            page.trigger[..chunk.len()].copy_from_slice(chunk);
            content.push(page.as_bytes());
        }
        for branch in &bift.branches {
            content.push(branch_cell(branch).as_bytes());
            if let Some(outer) = branch.scope.tunnel() {
                let cell = OuterHeaderCell {
                    inner_bift_id: outer.inner_bift_id,
                    unused: 0,
                    bits: padded(outer.bits.as_bytes()),
                };
                content.push(cell.as_bytes());
            }
        }
        content
    }
}

/// Each with its index.
fn used_words(bits: &BitString) -> impl Iterator<Item = (u32, [u8; 8])> {
    let words = (0..).zip(bits.as_bytes().as_chunks().0.iter().copied());
    words.filter(|(_, mask)| *mask != [0; 8])
}

fn branch_cell(branch: &Branch) -> BranchCell {
    let mut cell = BranchCell {
        counter: branch.target.counter,
        keep: padded(branch.keep.as_bytes()),
        ..BranchCell::new_zeroed()
    };
    cell.scope = match branch.scope {
        Scope::All => SCOPE_ALL,
        Scope::Tunnels => SCOPE_TUNNELS,
        Scope::Diverted { tunnel: None, .. } => SCOPE_DIVERTED,
        Scope::Diverted { .. } => SCOPE_WRAPPED,
    };
    if let Scope::Diverted { position, .. } = branch.scope {
        let guard = BitString::new(branch.keep.bsl(), [position]);
        (cell.guard_word, cell.guard_mask) = used_words(&guard).next().unwrap_or_default();
    }
    match branch.target.action {
        Action::Decap => cell.action = ACTION_DECAP,
        Action::Drop(why) => (cell.action, cell.cause) = (ACTION_DROP, Count::from(why) as u8),
        Action::Send(egress) => {
            cell.action = ACTION_SEND;
            cell.macs = [egress.hop.destination.0, egress.hop.source.0];
            (cell.ifindex, cell.mtu) = (egress.hop.ifindex, egress.hop.mtu);
            cell.bift_id = egress.bift_id;
            if let Some(tunnel) = egress.tunnel {
                let (version, local) = layout::address(tunnel.local);
                (cell.tunnel, cell.local) = (version.into(), local);
                cell.remote = layout::address(tunnel.remote).1;
            }
        }
    }
    cell
}
