//! The LSPs that one router has reported: what each stands for, and whether it is still confirmed.
//!
//! Their content is with its owner: joins and registrations in `demand`, paths in `install`.

use std::collections::BTreeMap;

use crate::bier::Flow;
use crate::pce::change::TreeKey;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LspRole {
    Join(Flow),
    Registration,
    Path(TreeKey),
}

#[derive(Default)]
pub struct Ledger {
    lsps: BTreeMap<u32, Entry>,
    /// Counts the router's sessions.
    session: u32,
    size: usize,
    confirmed_size: usize,
    joins: usize,
}

struct Entry {
    role: LspRole,
    /// What it counts for against `max-lsps`: one, and one more for each KiB that it holds.
    size: u32,
    /// The last one to report it.
    session: u32,
}

impl Ledger {
    pub fn role(&self, plsp_id: u32) -> Option<LspRole> {
        self.lsps.get(&plsp_id).map(|entry| entry.role)
    }

    /// The role of an LSP that this session has reported.
    pub fn confirmed_role(&self, plsp_id: u32) -> Option<LspRole> {
        let entry = self.lsps.get(&plsp_id)?;
        (entry.session == self.session).then_some(entry.role)
    }

    pub fn unconfirmed(&self) -> Vec<u32> {
        let stale = self
            .lsps
            .iter()
            .filter(|(_, entry)| entry.session != self.session);
        stale.map(|(plsp_id, _)| *plsp_id).collect()
    }

    pub fn joins(&self) -> impl Iterator<Item = Flow> {
        self.lsps.values().filter_map(|entry| match entry.role {
            LspRole::Join(flow) => Some(flow),
            _ => None,
        })
    }

    pub fn join_count(&self) -> usize {
        self.joins
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn confirmed_size(&self) -> usize {
        self.confirmed_size
    }

    pub(super) fn confirm(&mut self, plsp_id: u32, role: LspRole, octets: usize) {
        let (size, session) = (1 + (octets / 1024) as u32, self.session);
        self.size += size as usize;
        self.joins += usize::from(matches!(role, LspRole::Join(_)));
        self.confirmed_size += size as usize;
        if let Some(old) = self.lsps.insert(
            plsp_id,
            Entry {
                role,
                size,
                session,
            },
        ) {
            self.discount(&old);
        }
    }

    pub(super) fn remove(&mut self, plsp_id: u32) -> Option<LspRole> {
        let entry = self.lsps.remove(&plsp_id)?;
        self.discount(&entry);
        Some(entry.role)
    }

    fn discount(&mut self, entry: &Entry) {
        self.size -= entry.size as usize;
        self.joins -= usize::from(matches!(entry.role, LspRole::Join(_)));
        if entry.session == self.session {
            self.confirmed_size -= entry.size as usize;
        }
    }

    pub(super) fn lose_session(&mut self) {
        self.session = self.session.wrapping_add(1);
        self.confirmed_size = 0;
    }
}
