//! Immutable content, shared by every entry that points to it.

use std::collections::HashMap;
use std::io;

use aya::Ebpf;
use aya::maps::MapError;

use super::encode::Content;
use super::garbage::Garbage;
use super::layout::{CellKey, LARGE_CELL, List, SMALL_CELL, padded};
use super::load::os_error;
use super::pins::Pins;
use super::tiered::Tiered;
use crate::forward::error::cannot;
use crate::model::tables::ForwardError;

const MOST_SMALL: usize = 1 << 20;
const MOST_LARGE: usize = 1 << 19;

pub struct Cells {
    small: Tiered<CellKey, [u8; SMALL_CELL]>,
    large: Tiered<CellKey, [u8; LARGE_CELL]>,
    stored: HashMap<u64, Stored>,
    garbage: Garbage<u64>,
}

#[derive(Default)]
struct Stored {
    cells: u32,
    users: u32,
}

fn key(id: u64, index: u32) -> CellKey {
    CellKey {
        id_low: id as u32,
        id_high: (id >> 32) as u32,
        index,
    }
}

impl Cells {
    /// Whatever the maps hold is garbage until [`Cells::retain`] says otherwise.
    pub fn adopt(ebpf: &mut Ebpf, pins: Option<&Pins>) -> Result<Self, ForwardError> {
        let mut cells = Self {
            small: Tiered::adopt(ebpf, pins, "small_cells", MOST_SMALL)?,
            large: Tiered::adopt(ebpf, pins, "large_cells", MOST_LARGE)?,
            stored: HashMap::new(),
            garbage: Garbage::new(),
        };
        for key in cells.small.keys().chain(cells.large.keys()) {
            let key = key.map_err(cannot("read the pinned maps"))?;
            let id = u64::from(key.id_high) << 32 | u64::from(key.id_low);
            let stored = cells.stored.entry(id).or_default();
            stored.cells = stored.cells.max(key.index + 1);
            cells.garbage.insert(id);
        }
        Ok(cells)
    }

    pub fn read_list(&self, id: u64) -> Option<Vec<u32>> {
        let mut items = Vec::new();
        for index in 0.. {
            let list: List = zerocopy::transmute!(self.small.get(&key(id, index))?);
            items.extend(list.items);
            if items.len() >= list.total as usize {
                items.truncate(list.total as usize);
                break;
            }
        }
        Some(items)
    }

    pub fn retain(&mut self, id: u64) {
        self.garbage.revive(&id);
        self.stored.entry(id).or_default().users += 1;
    }

    /// Stores the content if need be, and counts one more user of it.
    pub fn acquire(&mut self, id: u64, content: &Content) -> Result<(), ForwardError> {
        self.retain(id);
        let stored = self.stored.entry(id).or_default();
        if stored.users > 1 {
            return Ok(());
        }
        // Garbage may be incomplete, if an agent died while writing or deleting it.
        stored.cells = content.cells().len() as u32;
        let mut cells = (0..).zip(content.cells());
        let written = cells.try_for_each(|(index, cell)| self.write(key(id, index), cell));
        if written.is_err() {
            self.release(id);
        }
        written.map_err(cannot("store a table in the kernel"))
    }

    fn write(&mut self, key: CellKey, cell: &[u8]) -> Result<(), MapError> {
        let written = match key.id_low & 1 {
            0 => self.small.insert(key, padded(cell)),
            _ => self.large.insert(key, padded(cell)),
        };
        match &written {
            Err(error) if os_error(error) == Some(io::ErrorKind::AlreadyExists) => Ok(()),
            _ => written,
        }
    }

    pub fn release(&mut self, id: u64) {
        if let Some(stored) = self.stored.get_mut(&id) {
            stored.users -= 1;
            if stored.users == 0 {
                self.garbage.insert(id);
            }
        }
    }

    /// Says how much garbage is left.
    pub fn collect_garbage(&mut self) -> usize {
        for id in self.garbage.turn() {
            for index in 0..self.stored.remove(&id).map_or(0, |stored| stored.cells) {
                match id & 1 {
                    0 => self.small.remove(&key(id, index)),
                    _ => self.large.remove(&key(id, index)),
                }
            }
        }
        self.garbage.len()
    }
}
