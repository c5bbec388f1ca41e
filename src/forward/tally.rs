//! The counts of marked packets, which both forwarders keep under the keys of `bpf/tally.h`.

use super::counters::Count;
use crate::model::oam::{Tag, Tally};

pub const PLACE_COUNTED: u32 = 0;
pub const PLACE_ENTERED: u32 = 1;
pub const PLACE_DELIVERED: u32 = 2;
pub const PLACE_DIVERTED: u32 = 3;
/// With an adjacency's counter in it.
pub const PLACE_TAKEN: u32 = 0x10000;
/// With a [`Count`] in it.
pub const PLACE_DROPPED: u32 = 0x20000;
/// With an interface's index in it.
pub const PLACE_ARRIVED: u32 = 0x4000_0000;

pub fn tag_word(tag: Tag) -> u32 {
    1 << 31 | u32::from(tag.colour) << 20 | tag.entropy
}

pub fn key(tag: Tag, place: u32) -> u64 {
    u64::from(tag_word(tag)) << 32 | u64::from(place)
}

pub fn is_of(tag: Tag, key: u64) -> bool {
    key >> 32 == u64::from(tag_word(tag))
}

/// `counts` has those of every tag.
pub fn read(tag: Tag, counts: impl Iterator<Item = (u64, u64)>) -> Tally {
    let mut tally = Tally::default();
    for (key, packets) in counts.filter(|(key, _)| is_of(tag, *key)) {
        let (place, number) = (key as u32, key as u16);
        match place {
            PLACE_ENTERED => tally.entered = packets,
            PLACE_DELIVERED => tally.delivered = packets,
            PLACE_DIVERTED => tally.diverted = packets,
            PLACE_ARRIVED.. => drop(tally.arrived.insert(place - PLACE_ARRIVED, packets)),
            PLACE_DROPPED.. => {
                let cause = Count::ALL.get(usize::from(number));
                tally.drops.extend(cause.map(|&(_, name)| (name, packets)));
            }
            PLACE_TAKEN.. => drop(tally.taken.insert(number, packets)),
            _ => {}
        }
    }
    tally
}
