//! The userspace forwarder's side of `ping`, `trace` and `why`.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::bier::header::{Header, PROTO_DOWNSTREAM_LABEL, PROTO_OAM};
use crate::forward::oam::{Arrivals, Departures};
use crate::forward::tally::{self, PLACE_COUNTED};
use crate::model::oam::{Arrival, Departure, MOST_UNWATCHED, Oam, Tag, Tally};
use crate::model::tables::{DeliveryKey, Traffic};

/// What the threads write and the agent reads.
#[derive(Default)]
pub struct Observations {
    pub arrivals: Arrivals,
    /// It spares other packets the lock.
    is_examining: AtomicBool,
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    marks: HashMap<u64, u64>,
    marked: BTreeMap<DeliveryKey, Tag>,
    unwatched: BTreeMap<DeliveryKey, Traffic>,
}

impl Observations {
    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn if_examining(&self) -> Option<MutexGuard<'_, Tables>> {
        self.is_examining.load(Relaxed).then(|| self.tables())
    }

    /// A detour's tunnel counts only where it ends.
    pub fn counted_tag(&self, header: &Header) -> Option<Tag> {
        let tag = Tag {
            entropy: header.entropy,
            colour: header.oam,
        };
        let is_counted = self
            .if_examining()?
            .marks
            .contains_key(&tally::key(tag, PLACE_COUNTED));
        (is_counted && ![PROTO_DOWNSTREAM_LABEL, PROTO_OAM].contains(&header.proto)).then_some(tag)
    }

    pub fn mark_of(&self, flow: &DeliveryKey) -> Option<Tag> {
        self.if_examining()?.marked.get(flow).copied()
    }

    pub fn tally(&self, tag: Tag, place: u32) {
        *self
            .tables()
            .marks
            .entry(tally::key(tag, place))
            .or_default() += 1;
    }

    pub fn note_unwatched(&self, flow: DeliveryKey, bytes: usize) {
        let unwatched = &mut self.tables().unwatched;
        if unwatched.len() < MOST_UNWATCHED || unwatched.contains_key(&flow) {
            let traffic = unwatched.entry(flow).or_default();
            traffic.packets += 1;
            traffic.bytes += bytes as u64;
        }
    }
}

pub struct UserspaceOam {
    observations: Arc<Observations>,
    departures: Departures,
}

impl UserspaceOam {
    pub fn new(observations: Arc<Observations>) -> Self {
        Self {
            observations,
            departures: Departures::default(),
        }
    }
}

impl Oam for UserspaceOam {
    fn listen(&mut self, wake: Box<dyn Fn() + Send + Sync>) {
        self.observations.arrivals.listen(wake);
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        self.observations.arrivals.take()
    }

    fn send(&mut self, departure: &Departure) {
        self.departures.send(departure);
    }

    fn set_counted(&mut self, tag: Tag, is_on: bool) -> bool {
        let marks = &mut self.observations.tables().marks;
        marks.retain(|key, _| !tally::is_of(tag, *key));
        marks.extend(is_on.then(|| (tally::key(tag, PLACE_COUNTED), 0)));
        let is_examining = marks.keys().any(|key| *key as u32 == PLACE_COUNTED);
        if !is_examining {
            marks.clear();
        }
        self.observations.is_examining.store(is_examining, Relaxed);
        is_on
    }

    fn set_marked(&mut self, flow: DeliveryKey, tag: Option<Tag>) {
        let marked = &mut self.observations.tables().marked;
        marked.remove(&flow);
        marked.extend(tag.map(|tag| (flow, tag)));
    }

    fn tally(&self, tag: Tag) -> Tally {
        let tables = self.observations.tables();
        tally::read(
            tag,
            tables.marks.iter().map(|(key, packets)| (*key, *packets)),
        )
    }

    fn take_unwatched(&mut self) -> Vec<(DeliveryKey, Traffic)> {
        Vec::from_iter(std::mem::take(&mut self.observations.tables().unwatched))
    }
}
