//! What a PCE has given each adjacency: its detours, and the bit that returns its echoes.
//!
//! They stay until a PCE replaces them, or the adjacency goes or leads elsewhere. Neither a lost
//! session nor a restart ends them, for that is when they are needed.

use std::collections::{BTreeMap, BTreeSet};

use super::adjacencies::{Adjacencies, Adjacency};
use crate::agent::records::SavedTable;
use crate::bier::Detours;
use crate::model::{Json, Records};
use crate::pcep::model::Instruction;

pub struct Instructions {
    return_bits: SavedTable<u32>,
    detours: SavedTable<Detours>,
    /// The bytes by which the MTU falls short. It is advice, so it is not saved.
    shortfalls: BTreeMap<String, u32>,
    /// Detours were dropped or passed over, which the PCE may not see from any change in a report.
    has_lost_detours: bool,
}

impl Instructions {
    pub fn restore(saved: &mut Records) -> Self {
        Self {
            return_bits: SavedTable::restore("return-bit/", saved),
            detours: SavedTable::restore("detours/", saved),
            shortfalls: BTreeMap::new(),
            has_lost_detours: false,
        }
    }

    pub fn configure(&mut self, adjacencies: &Adjacencies) {
        let names = BTreeSet::from_iter(adjacencies.protectable().map(|one| one.name()));
        self.return_bits.retain(|name| names.contains(name));
        self.has_lost_detours |= self.detours.retain(|name| names.contains(name));
        self.shortfalls.retain(|name, _| names.contains(name));
    }

    /// Says whether it calls for a refresh. One for a bit that this router lacks crossed a reload.
    pub fn take(&mut self, adjacencies: &Adjacencies, instruction: Instruction) -> bool {
        let Instruction {
            sub_domain,
            bit,
            return_bit,
            detours,
            mtu_shortfall,
        } = instruction;
        let mut all = adjacencies.protectable();
        let Some(adjacency) = all.find(|one| (one.sub_domain, one.bit) == (sub_domain, Some(bit)))
        else {
            self.has_lost_detours |= detours.is_some();
            return self.has_lost_detours;
        };
        let has_new_bit = return_bit.is_some_and(|bit| self.return_bits.set(adjacency.name(), bit));
        let earlier = self.shortfalls.insert(adjacency.name(), mtu_shortfall);
        detours.is_some_and(|detours| self.detours.set(adjacency.name(), detours))
            || has_new_bit
            || earlier.unwrap_or(0) != mtu_shortfall
    }

    /// Whether the PCE needs a report, even one like the last, to send detours again.
    pub fn take_need_of_report(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_detours)
    }

    pub fn mtu_shortfall(&self, adjacency: &Adjacency) -> Option<u32> {
        self.shortfalls
            .get(&adjacency.name())
            .copied()
            .filter(|bytes| *bytes > 0)
    }

    /// Says whether there were any.
    pub fn drop_detours(&mut self) -> bool {
        self.detours.retain(|_| false)
    }

    pub fn return_bit(&self, adjacency: &Adjacency) -> Option<u32> {
        self.return_bits.get(&adjacency.name()).copied()
    }

    pub fn detours(&self, adjacency: &Adjacency) -> Option<&Detours> {
        let detours = self.detours.get(&adjacency.name());
        detours.filter(|detours| !detours.tunnels.is_empty())
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.detours
            .poll_save()
            .or_else(|| self.return_bits.poll_save())
    }
}
