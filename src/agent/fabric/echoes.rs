//! What echoes have shown of each neighbour. `forward::echo` sends and judges them.
//!
//! The adjacencies of one sub-domain that lead to the same place share their echoes. That a
//! neighbour returns them, and whether it has stopped, is saved: a restart must neither take packets
//! off a detour nor mistake a router that does not forward for one that cannot echo.

use std::collections::{BTreeMap, BTreeSet};

use super::adjacencies::{Adjacencies, Adjacency, Kind};
use crate::agent::records::SavedTable;
use crate::model::echo::{EchoReport, EchoState};
use crate::model::{Json, Records};

/// Each takes 100 frames a second by default. ARP and ND serve the rest.
const MOST_NEIGHBORS: usize = 256;

pub struct Echoes {
    /// The neighbours that are sent echoes, with their names.
    names: BTreeMap<u32, String>,
    reports: BTreeMap<u32, EchoReport>,
    /// Of those that have returned one: whether they have stopped.
    has_failed: SavedTable<bool>,
}

impl Echoes {
    pub fn restore(saved: &mut Records) -> Self {
        Self {
            names: BTreeMap::new(),
            reports: BTreeMap::new(),
            has_failed: SavedTable::restore("echo/", saved),
        }
    }

    pub fn configure(&mut self, adjacencies: &Adjacencies, is_on: bool) {
        self.names.clear();
        for adjacency in adjacencies.iter().filter(|_| is_on) {
            let has_neighbor = matches!(adjacency.kind, Kind::Connected { .. } | Kind::Routed(_));
            if has_neighbor && self.names.len() < MOST_NEIGHBORS {
                self.names
                    .insert(adjacency.neighbor_id, adjacency.neighbor_name());
            }
        }
        let names = BTreeSet::from_iter(self.names.values());
        self.has_failed.retain(|name| names.contains(name));
        self.reports.retain(|id, _| self.names.contains_key(id));
        for (&id, name) in &self.names {
            let state = match self.has_failed.get(name) {
                None => EchoState::Unproven,
                Some(false) => EchoState::Up,
                Some(true) => EchoState::Failed,
            };
            let first = EchoReport {
                state,
                ..EchoReport::default()
            };
            self.reports.entry(id).or_insert(first);
        }
    }

    /// Says whether anything follows from it.
    pub fn take_report(&mut self, id: u32, report: EchoReport) -> bool {
        let Some((known, name)) = self.reports.get_mut(&id).zip(self.names.get(&id)) else {
            return false;
        };
        if report.state != EchoState::Unproven {
            self.has_failed
                .set(name.clone(), report.state == EchoState::Failed);
        }
        let old = std::mem::replace(known, report);
        old.state != report.state || report.state == EchoState::Lossy && old.loss != report.loss
    }

    /// `None` if it is sent no echoes.
    pub fn of(&self, adjacency: &Adjacency) -> Option<EchoReport> {
        self.reports.get(&adjacency.neighbor_id).copied()
    }

    pub fn state_of(&self, adjacency: &Adjacency) -> EchoState {
        self.of(adjacency).unwrap_or_default().state
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.has_failed.poll_save()
    }
}
