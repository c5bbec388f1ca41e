//! The flows that have trees and a `disjoint` word, by that word.

use std::collections::{BTreeSet, HashMap};

use crate::bier::Flow;

/// Few networks could keep more apart, and each is looked at in every plan of the others.
const MOST_PARTNERS: usize = 8;

#[derive(Default)]
pub struct Partners {
    by_word: HashMap<String, BTreeSet<Flow>>,
    words: HashMap<Flow, String>,
}

impl Partners {
    pub fn set(&mut self, flow: Flow, word: Option<&str>) {
        if let Some(old) = self.words.remove(&flow)
            && let Some(flows) = self.by_word.get_mut(&old)
            && flows.remove(&flow)
            && flows.is_empty()
        {
            self.by_word.remove(&old);
        }
        if let Some(word) = word {
            self.words.insert(flow, word.into());
            self.by_word.entry(word.into()).or_default().insert(flow);
        }
    }

    /// Flows that overlap share packets, and so are no pair of feeds.
    pub fn of(&self, flow: Flow, word: Option<&str>) -> impl Iterator<Item = Flow> {
        let all = word
            .and_then(|word| self.by_word.get(word))
            .into_iter()
            .flatten();
        all.copied()
            .filter(move |other| !other.covers(&flow) && !flow.covers(other))
            .take(MOST_PARTNERS)
    }
}
