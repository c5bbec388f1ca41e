//! A figure for each flow, of which every session is to have the latest.

use std::collections::{BTreeMap, BTreeSet};

use super::slot::Slot;
use crate::bier::Flow;

#[derive(Default)]
pub struct FlowTable<Figure> {
    figures: BTreeMap<Flow, Figure>,
    /// What each session lacks. One that is not listed lacks all.
    unsent: BTreeMap<Slot, BTreeSet<Flow>>,
}

impl<Figure: Copy> FlowTable<Figure> {
    /// With `None`, the sessions are told that it has gone.
    pub fn set(&mut self, flow: Flow, figure: Option<Figure>) {
        self.figures.remove(&flow);
        self.figures.extend(figure.map(|figure| (flow, figure)));
        self.unsent
            .values_mut()
            .for_each(|flows| _ = flows.insert(flow));
    }

    pub fn forget(&mut self, flow: Flow) {
        self.figures.remove(&flow);
        self.unsent
            .values_mut()
            .for_each(|flows| _ = flows.remove(&flow));
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.unsent.remove(&slot);
    }

    pub fn pop_unsent(&mut self, slot: Slot) -> Option<(Flow, Option<Figure>)> {
        let all = || self.figures.keys().copied().collect();
        let flow = self.unsent.entry(slot).or_insert_with(all).pop_first()?;
        Some((flow, self.figures.get(&flow).copied()))
    }
}
