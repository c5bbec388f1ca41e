//! Tells the programs that their copies of roots and prefixes are stale: see `bpf/recent.h`.

use aya::Ebpf;
use aya::maps::{Array, MapData};

use super::load::take_map;
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

pub struct Epoch {
    map: Array<MapData, u64>,
    number: u64,
}

impl Epoch {
    /// An earlier agent may have died between a change and its epoch.
    pub fn adopt(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        let map: Array<_, _> = take_map(ebpf, "epoch")?;
        let number = map.get(&0, 0).map_err(cannot("read the pinned maps"))?;
        let mut epoch = Self { map, number };
        epoch.advance();
        Ok(epoch)
    }

    pub fn advance(&mut self) {
        self.number += 1;
        // An array has room for it, and nothing else can fail.
        let _ = self.map.set(0, self.number, 0);
    }
}
