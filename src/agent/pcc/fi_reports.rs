//! What one session has yet to be told of the FIs that the router holds.
//!
//! A registration's FIs are replayed from a cursor once its MSR has been reported. After that, a
//! flow that changes keeps the tree that the PCE last knew, and the difference is worked out when
//! the socket has room. A flow that changes back leaves the backlog, which therefore never holds
//! more than the flows that the PCE knows and those that the router has.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::bier::{Bsl, Flow, Tree};
use crate::pcep::model::Forwarding;

/// Names the FIs of one flow on a registration: the flow as it was sent, and the sub-domain.
pub type FiKey = (Flow, u8);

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
    /// The registrations whose MSR the session has been sent, by PLSP-ID.
    registrations: BTreeMap<u32, Reported>,
    /// The registration that is being replayed, and where its next flow is to be looked for.
    replay: Option<(u32, Bound<FiKey>)>,
}

struct Reported {
    /// The D flag of its last MSR, which a report of FIs repeats.
    delegated: bool,
    /// The flows that have changed, each with the tree that the PCE knows.
    changed: BTreeMap<FiKey, Tree>,
}

impl FiBacklog {
    /// The first MSR of a registration starts its replay, so no other replay may be under way.
    pub fn note_msr(&mut self, plsp_id: u32, delegated: bool) {
        let reported = self.registrations.entry(plsp_id).or_insert_with(|| {
            self.replay = Some((plsp_id, Bound::Unbounded));
            Reported {
                delegated,
                changed: BTreeMap::new(),
            }
        });
        reported.delegated = delegated;
    }

    /// The report that removes a registration says that its FIs are gone.
    pub fn forget(&mut self, plsp_id: u32) {
        self.registrations.remove(&plsp_id);
        self.replay.take_if(|(replayed, _)| *replayed == plsp_id);
    }

    /// `is_author` if this session's PCE made the change, and so needs no report of it.
    pub fn note_change(&mut self, change: &FiChange, is_author: bool) {
        let awaits_replay = match self.replay {
            Some((plsp_id, _)) if plsp_id != change.plsp_id => false,
            Some((_, Bound::Excluded(last))) => change.key > last,
            Some(_) => true,
            None => false,
        };
        let reported = self.registrations.get_mut(&change.plsp_id);
        let Some(reported) = reported.filter(|_| !awaits_replay) else {
            return;
        };
        let known = match reported.changed.remove(&change.key) {
            None if is_author => return,
            None => change.old.clone(),
            Some(known) if is_author => {
                let sets = changed_sets(change.key.0, None, change.bsl, &change.old, &change.new);
                sets.iter().fold(known, |tree, set| set.applied_to(&tree))
            }
            Some(known) => known,
        };
        if known != change.new {
            reported.changed.insert(change.key, known);
        }
    }

    pub fn is_delegated(&self, plsp_id: u32) -> bool {
        let reported = self.registrations.get(&plsp_id);
        reported.is_some_and(|reported| reported.delegated)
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
        let reported = self.registrations.get(&plsp_id);
        reported.is_some_and(|reported| !reported.changed.is_empty())
    }

    pub fn first_with_changes(&self) -> Option<u32> {
        let mut plsp_ids = self.registrations.keys().copied();
        plsp_ids.find(|&plsp_id| self.has_changes(plsp_id))
    }

    /// A flow of the registration that has changed, and the tree that the PCE knows.
    pub fn pop_change(&mut self, plsp_id: u32) -> Option<(FiKey, Tree)> {
        self.registrations.get_mut(&plsp_id)?.changed.pop_first()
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
