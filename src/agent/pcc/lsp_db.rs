//! The LSPs by PLSP-ID, and the reports that each session is due (RFC 8231 section 5.6).

use std::collections::{BTreeMap, BTreeSet};

use tracing::warn;

use super::lsp::{Body, Lsp};
use super::path::Path;
use super::slot::Slot;
use super::source::Source;
use crate::agent::receivers::Membership;
use crate::bier::Flow;

const LAST_PLSP_ID: u32 = 0xf_fffe;

#[derive(Default)]
pub struct LspDb {
    lsps: BTreeMap<u32, Lsp>,
    last_plsp_id: u32,
    /// Also has the joins that are removed, so that one can return before anyone hears of that.
    joins: BTreeMap<Membership, u32>,
    /// One for each stateful session.
    queues: BTreeMap<Slot, ReportQueue>,
    /// Removed since the last `take_removed`.
    removed: Vec<u32>,
    /// The LSPs whose records in the state file are out of date.
    unsaved: BTreeSet<u32>,
}

struct ReportQueue {
    /// What is left of the state synchronisation; `None` once its end has been sent.
    unsynchronised: Option<BTreeSet<u32>>,
    changed: BTreeSet<u32>,
}

impl ReportQueue {
    /// The LSP's report is due, unless the synchronisation is yet to send it anyway.
    fn mark(&mut self, id: u32) {
        let rest = self.unsynchronised.as_ref();
        if !rest.is_some_and(|rest| rest.contains(&id)) {
            self.changed.insert(id);
        }
    }

    fn forget(&mut self, id: u32) {
        if let Some(rest) = &mut self.unsynchronised {
            rest.remove(&id);
        }
        self.changed.remove(&id);
    }
}

/// What a session is to be told next.
pub enum DueReport {
    Sync(u32),
    EndOfSync,
    Change(u32),
}

impl LspDb {
    /// Also one that is removed, while some session has yet to hear of that.
    pub fn get(&self, id: u32) -> Option<&Lsp> {
        self.lsps.get(&id)
    }

    pub fn live(&self, id: u32) -> Option<&Lsp> {
        self.get(id).filter(|lsp| !lsp.removed)
    }

    /// The live LSPs, from this PLSP-ID on.
    pub fn iter_from(&self, first: u32) -> impl Iterator<Item = (u32, &Lsp)> {
        let all = self.lsps.range(first..).map(|(&id, lsp)| (id, lsp));
        all.filter(|(_, lsp)| !lsp.removed)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Lsp)> {
        self.iter_from(0)
    }

    pub fn ids_where(&self, wanted: impl Fn(&Lsp) -> bool) -> Vec<u32> {
        let found = self.iter().filter(|(_, lsp)| wanted(lsp));
        found.map(|(id, _)| id).collect()
    }

    pub fn path(&self, id: u32) -> Option<&Path> {
        self.live(id)?.path()
    }

    pub fn source(&self, id: u32) -> Option<&Source> {
        self.live(id)?.source()
    }

    /// The caller says by `touch` or `mark` who must hear of the change.
    pub fn path_mut(&mut self, id: u32) -> Option<&mut Path> {
        match &mut self.live_mut(id)?.body {
            Body::Path(path) => Some(path),
            _ => None,
        }
    }

    /// The caller says by `touch` or `mark` who must hear of the change.
    pub fn source_mut(&mut self, id: u32) -> Option<&mut Source> {
        match &mut self.live_mut(id)?.body {
            Body::Source(source) => Some(source),
            _ => None,
        }
    }

    fn live_mut(&mut self, id: u32) -> Option<&mut Lsp> {
        self.lsps.get_mut(&id).filter(|lsp| !lsp.removed)
    }

    /// The PLSP-ID of a live join.
    pub fn join_id(&self, membership: &Membership) -> Option<u32> {
        let id = *self.joins.get(membership)?;
        self.live(id).map(|_| id)
    }

    /// The live joins.
    pub fn joins(&self) -> impl Iterator<Item = (&Membership, &Lsp)> {
        let joins = self.joins.iter();
        joins.filter_map(|(membership, &id)| Some((membership, self.live(id)?)))
    }

    /// Gives the LSP the next free PLSP-ID. A join that some session still knows gets its old one.
    pub fn insert(&mut self, body: Body) -> Option<u32> {
        if let Body::Join(membership) = &body
            && let Some(&id) = self.joins.get(membership)
        {
            if std::mem::take(&mut self.lsps.get_mut(&id)?.removed) {
                self.touch(id);
            }
            return Some(id);
        }
        if self.lsps.len() >= LAST_PLSP_ID as usize {
            warn!("every PLSP-ID is in use");
            return None;
        }
        let mut cycle = (self.last_plsp_id + 1..=LAST_PLSP_ID).chain(1..=self.last_plsp_id);
        let id = cycle.find(|id| !self.lsps.contains_key(id))?;
        self.last_plsp_id = id;
        self.store(id, Lsp::new(body));
        self.touch(id);
        Some(id)
    }

    /// Takes up an LSP from the state file. False if it cannot have that PLSP-ID.
    pub fn restore(&mut self, id: u32, body: Body, owner: Option<Slot>) -> bool {
        let is_free = (1..=LAST_PLSP_ID).contains(&id) && !self.lsps.contains_key(&id);
        if is_free {
            self.last_plsp_id = self.last_plsp_id.max(id);
            self.store(
                id,
                Lsp {
                    owner,
                    ..Lsp::new(body)
                },
            );
        }
        is_free
    }

    fn store(&mut self, id: u32, lsp: Lsp) {
        if let Body::Join(membership) = &lsp.body {
            self.joins.insert(**membership, id);
        }
        self.lsps.insert(id, lsp);
    }

    /// Ends an LSP. It keeps its PLSP-ID until each session that knows it has been told.
    pub fn remove(&mut self, id: u32) {
        let Some(lsp) = self.live_mut(id) else {
            return;
        };
        lsp.removed = true;
        let (reported, had_owner) = (lsp.reported, lsp.needs_owner());
        for (&slot, queue) in &mut self.queues {
            queue.forget(id);
            if reported.contains(slot) {
                queue.mark(id);
            }
        }
        self.removed.extend(had_owner.then_some(id));
        self.unsaved.insert(id);
        self.purge(id);
    }

    /// The LSPs that needed an owner, and have been removed since the last call.
    pub fn take_removed(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.removed)
    }

    fn purge(&mut self, id: u32) {
        let is_forgotten = |lsp: &Lsp| lsp.removed && lsp.reported.is_empty();
        if self.get(id).is_some_and(is_forgotten)
            && let Some(Body::Join(membership)) = self.lsps.remove(&id).map(|lsp| lsp.body)
        {
            self.joins.remove(&membership);
        }
    }

    /// Every session and the state file must hear of this LSP again.
    pub fn touch(&mut self, id: u32) {
        self.unsaved.insert(id);
        self.mark(id, |_| true);
    }

    /// These sessions must hear of this LSP again.
    pub fn mark(&mut self, id: u32, is_concerned: impl Fn(Slot) -> bool) {
        for (&slot, queue) in &mut self.queues {
            if is_concerned(slot) {
                queue.mark(id);
            }
        }
    }

    /// The owner is new, or has a new session. It is told so, and so is the one before it.
    pub fn delegate(&mut self, id: u32, owner: Option<Slot>) {
        let Some(lsp) = self.live_mut(id) else {
            return;
        };
        let before = std::mem::replace(&mut lsp.owner, owner);
        lsp.newly_delegated = true;
        if before != owner {
            if let Body::Path(path) = &mut lsp.body {
                path.setup = None;
            }
            self.unsaved.insert(id);
        }
        self.mark(id, |slot| [before, owner].contains(&Some(slot)));
    }

    /// The PCE owns what it has just created, and needs no telling.
    pub fn set_creator(&mut self, id: u32, creator: Slot) {
        if let Some(lsp) = self.live_mut(id) {
            lsp.owner = Some(creator);
            lsp.newly_delegated = false;
            self.unsaved.insert(id);
        }
    }

    /// The owner has sent an update. True if that is its first since it got the LSP.
    pub fn note_update(&mut self, id: u32) -> bool {
        let lsp = self.live_mut(id);
        lsp.is_some_and(|lsp| std::mem::take(&mut lsp.newly_delegated))
    }

    pub fn note_returned(&mut self, id: u32, by: Slot) {
        if let Some(lsp) = self.live_mut(id) {
            lsp.returned_by.set(by, true);
        }
    }

    /// Whether a session knows of the LSP, now that it has been sent a report.
    pub fn set_reported(&mut self, id: u32, slot: Slot, is_known: bool) {
        if let Some(lsp) = self.lsps.get_mut(&id) {
            lsp.reported.set(slot, is_known);
        }
        self.purge(id);
    }

    /// A stateful session has come up, and is due every LSP.
    pub fn open_session(&mut self, slot: Slot) {
        let queue = ReportQueue {
            unsynchronised: Some(self.iter().map(|(id, _)| id).collect()),
            changed: BTreeSet::new(),
        };
        self.queues.insert(slot, queue);
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.queues.remove(&slot);
        let mut removed = Vec::new();
        for (&id, lsp) in &mut self.lsps {
            lsp.reported.set(slot, false);
            lsp.returned_by.set(slot, false);
            removed.extend(lsp.removed.then_some(id));
        }
        removed.into_iter().for_each(|id| self.purge(id));
    }

    pub fn is_synchronised(&self, slot: Slot) -> bool {
        let queue = self.queues.get(&slot);
        queue.is_some_and(|queue| queue.unsynchronised.is_none())
    }

    /// The LSP of the `DueReport::Change` that `pop_due` would give.
    pub fn next_change(&self, slot: Slot) -> Option<u32> {
        let queue = self.queues.get(&slot)?;
        queue
            .changed
            .first()
            .copied()
            .filter(|_| queue.unsynchronised.is_none())
    }

    pub fn pop_due(&mut self, slot: Slot) -> Option<DueReport> {
        let queue = self.queues.get_mut(&slot)?;
        let Some(rest) = &mut queue.unsynchronised else {
            return queue.changed.pop_first().map(DueReport::Change);
        };
        let next = rest.pop_first();
        if next.is_none() {
            queue.unsynchronised = None;
        }
        Some(next.map_or(DueReport::EndOfSync, DueReport::Sync))
    }

    /// An answer has told the session all that the report of a change would.
    pub fn unmark(&mut self, id: u32, slot: Slot) -> bool {
        let queue = self.queues.get_mut(&slot);
        queue.is_some_and(|queue| queue.changed.remove(&id))
    }

    /// For a leave, takes the joins of the same group that a session has yet to hear. When a host
    /// turns from (S,G) to (*,G) or back, the PCE must not prune its branch in between.
    pub fn take_joins_to_precede(&mut self, id: u32, slot: Slot) -> Vec<u32> {
        let leave = self.get(id).filter(|lsp| lsp.removed).map(|lsp| &lsp.body);
        let Some(Body::Join(membership)) = leave else {
            return Vec::new();
        };
        let Membership { sub_domain, flow } = **membership;
        let any_source = Membership {
            sub_domain,
            flow: Flow::new(flow.rd, None, flow.group),
        };
        // Only (*,G) can stand in for an (S,G), and it comes first.
        let most = if flow.is_any_source() { usize::MAX } else { 1 };
        let group = self.joins.range(any_source..).take(most);
        let group = group.take_while(|(join, _)| any_source.flow.covers(&join.flow));
        let mut heirs: Vec<u32> = group.map(|(_, &id)| id).collect();
        heirs.retain(|&id| self.live(id).is_some() && self.unmark(id, slot));
        heirs
    }

    pub fn pop_unsaved(&mut self) -> Option<u32> {
        self.unsaved.pop_first()
    }

    /// What was just read from the state file need not be written.
    pub fn clear_unsaved(&mut self) {
        self.unsaved.clear();
    }
}
