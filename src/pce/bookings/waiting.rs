//! The flows that would do better with more room, and which of them to try again when some is freed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use foldhash::HashMap;

use super::{Bookings, Reach, Terms};
use crate::bier::Flow;
use crate::pce::topology::{Lane, Pipes};

/// A priority, and a number that is lower for one that has waited longer.
type Place = (u8, u64);

#[derive(Default)]
pub struct Waiting {
    line: BTreeMap<Place, (Flow, u64)>,
    places: HashMap<Flow, Place>,
    last_number: u64,
    /// The lanes that have been too full for somebody since room was last offered on them.
    sought: BTreeSet<Lane>,
    /// Those of them that have gained room since the present round began.
    freed: BTreeSet<Lane>,
    /// The lanes on offer, and how far down the line they have come.
    round: Option<(BTreeSet<Lane>, Bound<Place>)>,
}

impl Waiting {
    pub fn add(&mut self, flow: Flow, terms: Terms, full: impl IntoIterator<Item = Lane>) {
        self.last_number += 1;
        let number = self
            .places
            .get(&flow)
            .map_or(self.last_number, |place| place.1);
        self.remove(flow);
        self.places.insert(flow, (terms.priority, number));
        self.line
            .insert((terms.priority, number), (flow, terms.rate));
        self.sought.extend(full);
    }

    pub fn remove(&mut self, flow: Flow) {
        if let Some(place) = self.places.remove(&flow) {
            self.line.remove(&place);
        }
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        self.line.values().map(|(flow, _)| *flow)
    }

    pub fn note_freed(&mut self, lanes: BTreeSet<Lane>) {
        self.freed
            .extend(lanes.into_iter().filter(|lane| self.sought.remove(lane)));
    }

    pub fn has_offers(&self) -> bool {
        self.round.is_some() || !self.freed.is_empty()
    }

    /// The next in line for whom some freed lane still has room.
    pub fn next_offer(&mut self, bookings: &Bookings, pipes: &Pipes) -> Option<Flow> {
        let start = || (std::mem::take(&mut self.freed), Bound::Unbounded);
        let (lanes, after) = self.round.get_or_insert_with(start);
        let (mut most, mut has_passed_over) = (None, false);
        let next =
            self.line
                .range((*after, Bound::Unbounded))
                .find(|&(&(priority, _), &(flow, rate))| {
                    most.take_if(|(level, _)| *level != priority);
                    let room =
                        |lane| Some(bookings.room(None, pipes.of(lane)?, Reach::Below(priority)));
                    let (_, most) = most.get_or_insert_with(|| {
                        (priority, lanes.iter().copied().filter_map(room).max())
                    });
                    // One that has a claim is counted in what is planned already.
                    let fits = *most >= Some(rate) || bookings.has_claim(flow);
                    has_passed_over |= !fits;
                    fits
                });
        if has_passed_over {
            self.sought.extend(&*lanes);
        }
        let Some((&place, &(flow, _))) = next else {
            self.round = None;
            return None;
        };
        *after = Bound::Excluded(place);
        Some(flow)
    }
}
