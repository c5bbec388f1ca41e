//! What one session has yet to be told of the FIs that the router holds.
//!
//! A registration's FIs are replayed from a cursor once its MSR has been reported. After that, a
//! flow that changes keeps the tree that the PCE last knew, and the difference is worked out when
//! the socket has room. A flow that changes back leaves the backlog, which therefore never holds
//! more than the flows that the PCE knows and those that the router has.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::source::FiKey;
use crate::bier::{Bsl, Flow, Tree};
use crate::pcep::model::Forwarding;

/// One flow's tree before and after a change. An empty tree stands for none.
pub struct FiChange {
    pub plsp_id: u32,
    pub key: FiKey,
    pub bsl: Bsl,
    pub old: Tree,
    pub new: Tree,
}

#[derive(Default)]
pub struct FiBacklog {
    /// The registrations whose MSR the session has been sent, each with the D flag of the last.
    delegated: BTreeMap<u32, bool>,
    /// By registration, the flows that have changed, each with the tree that the PCE knows.
    changed: BTreeMap<u32, BTreeMap<FiKey, Tree>>,
    /// The registration that is being replayed, and where its next flow is to be looked for.
    replay: Option<(u32, Bound<FiKey>)>,
}

impl FiBacklog {
    /// The first MSR of a registration starts its replay, so no other replay may be under way.
    pub fn note_msr(&mut self, plsp_id: u32, delegated: bool) {
        if self.delegated.insert(plsp_id, delegated).is_none() {
            self.replay = Some((plsp_id, Bound::Unbounded));
        }
    }

    pub fn forget(&mut self, plsp_id: u32) {
        self.delegated.remove(&plsp_id);
        self.changed.remove(&plsp_id);
        self.replay.take_if(|(replayed, _)| *replayed == plsp_id);
    }

    /// `is_author` if this session's PCE made the change, and so needs no report of it.
    pub fn note_change(&mut self, change: &FiChange, is_author: bool) {
        if self.awaits_replay(change) || is_author && !self.has_changes(change.plsp_id) {
            return;
        }
        let changed = self.changed.entry(change.plsp_id).or_default();
        let known = match changed.remove(&change.key) {
            None if is_author => change.new.clone(),
            None => change.old.clone(),
            Some(known) if is_author => {
                let sets = changed_sets(change.key.0, None, change.bsl, &change.old, &change.new);
                sets.iter().fold(known, |tree, set| set.applied_to(&tree))
            }
            Some(known) => known,
        };
        if known != change.new {
            changed.insert(change.key, known);
        } else if changed.is_empty() {
            self.changed.remove(&change.plsp_id);
        }
    }

    /// Whether the session has yet to hear of the flow at all, and will then hear how it is.
    fn awaits_replay(&self, change: &FiChange) -> bool {
        match self.replay {
            Some((id, Bound::Excluded(last))) if id == change.plsp_id => change.key > last,
            Some((id, _)) if id == change.plsp_id => true,
            _ => !self.delegated.contains_key(&change.plsp_id),
        }
    }

    /// The D flag of the registration's last MSR, which a report of its FIs repeats.
    pub fn is_delegated(&self, plsp_id: u32) -> bool {
        self.delegated.get(&plsp_id) == Some(&true)
    }

    pub fn replay(&self) -> Option<(u32, Bound<FiKey>)> {
        self.replay
    }

    /// The replay has sent the flows up to `last`; `None` ends it.
    pub fn advance_replay(&mut self, last: Option<FiKey>) {
        let plsp_id = self.replay.map(|(plsp_id, _)| plsp_id);
        self.replay = plsp_id.zip(last.map(Bound::Excluded));
    }

    pub fn has_changes(&self, plsp_id: u32) -> bool {
        self.changed.contains_key(&plsp_id)
    }

    pub fn first_with_changes(&self) -> Option<u32> {
        self.changed.keys().next().copied()
    }

    /// A flow of the registration that has changed, and the tree that the PCE knows.
    pub fn pop_change(&mut self, plsp_id: u32) -> Option<(FiKey, Tree)> {
        let changed = self.changed.get_mut(&plsp_id)?;
        let first = changed.pop_first();
        if changed.is_empty() {
            self.changed.remove(&plsp_id);
        }
        first
    }
}

/// The FIs that turn one tree of a flow into another.
pub fn changed_sets(
    flow: Flow,
    label: Option<u32>,
    bsl: Bsl,
    old: &Tree,
    new: &Tree,
) -> Vec<Forwarding> {
    let sets = |tree| Forwarding::of_tree(flow, label, tree, bsl).unwrap_or_default();
    let mut before = BTreeMap::from_iter(sets(old).into_iter().map(|set| (set.si, set)));
    let mut changed = sets(new);
    changed.retain(|set| before.remove(&set.si).as_ref() != Some(set));
    changed.extend(before.into_values().map(|set| Forwarding {
        bits: Vec::new(),
        ..set
    }));
    changed
}
