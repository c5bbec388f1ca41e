//! The program's side of `ping`, `trace` and `why`: the ring of OAM packets, and the marks.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use aya::Ebpf;
use aya::maps::{Array, HashMap, Map, MapData, RingBuf};
use tracing::error;
use zerocopy::FromBytes;

use super::layout::{AdjacencyTraffic, MatchKey, OamRecord};
use super::load::take_map;
use crate::forward::oam::{Arrivals, Departures};
use crate::forward::tally;
use crate::forward::worker::{Bell, Worker};
use crate::model::oam::{Arrival, Departure, MOST_UNWATCHED, Oam, Tag, Tally};
use crate::model::tables::{DeliveryKey, ForwardError, Traffic};

/// Under a flood the reader rests, and the full ring drops the copies at no cost.
const REST: Duration = Duration::from_millis(20);

pub struct KernelOam {
    arrivals: Arc<Arrivals>,
    departures: Departures,
    counted: BTreeSet<Tag>,
    examining: Array<MapData, u32>,
    marks: HashMap<MapData, u64, u64>,
    marked: HashMap<MapData, MatchKey, u32>,
    unwatched: HashMap<MapData, MatchKey, AdjacencyTraffic>,
    _reader: Worker,
}

impl KernelOam {
    /// Ends whatever an earlier agent was counting.
    pub fn adopt(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        let Some(Map::RingBuf(ring)) = ebpf.take_map("oam_queue") else {
            unreachable!("the object has this ring");
        };
        let arrivals = Arc::new(Arrivals::default());
        let queue = arrivals.clone();
        let mut oam = Self {
            arrivals,
            departures: Departures::default(),
            counted: BTreeSet::new(),
            examining: take_map(ebpf, "examining")?,
            marks: take_map(ebpf, "marks")?,
            marked: take_map(ebpf, "marked")?,
            unwatched: take_map(ebpf, "unwatched")?,
            _reader: Worker::spawn("oam", move |bell| read(ring, &queue, &bell))?,
        };
        oam.follow_counted();
        for key in Vec::from_iter(oam.marked.keys().flatten()) {
            let _ = oam.marked.remove(&key);
        }
        Ok(oam)
    }

    /// Says whether the program now counts.
    fn follow_counted(&mut self) -> bool {
        let is_examining = !self.counted.is_empty();
        let is_told = self.examining.set(0, u32::from(is_examining), 0).is_ok();
        for key in Vec::from_iter(self.marks.keys().flatten()) {
            if !self.counted.iter().any(|&tag| tally::is_of(tag, key)) {
                let _ = self.marks.remove(&key);
            }
        }
        is_told && is_examining
    }
}

fn read(map: MapData, arrivals: &Arrivals, bell: &Bell) {
    // Mapping the ring adds twice its size to the resident set.
    if !bell.wait_for(map.fd().as_fd()) {
        return;
    }
    let mut ring = match RingBuf::try_from(Map::RingBuf(map)) {
        Ok(ring) => ring,
        Err(error) => return error!(%error, "ping and trace will not be answered"),
    };
    while bell.wait_for(ring.as_fd()) {
        let Some(item) = ring.next() else { continue };
        if let Ok((record, data)) = OamRecord::ref_from_prefix(&item)
            && let Some(frame) = data.get(..record.length.into())
            && !arrivals.push(
                record.ifindex,
                frame,
                record.header.into(),
                record.is_passing != 0,
            )
        {
            std::thread::sleep(REST);
        }
    }
}

impl Oam for KernelOam {
    fn listen(&mut self, wake: Box<dyn Fn() + Send + Sync>) {
        self.arrivals.listen(wake);
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        self.arrivals.take()
    }

    fn send(&mut self, departure: &Departure) {
        self.departures.send(departure);
    }

    fn set_counted(&mut self, tag: Tag, is_on: bool) -> bool {
        self.counted.remove(&tag);
        self.follow_counted();
        let key = tally::key(tag, tally::PLACE_COUNTED);
        is_on
            && self.marks.insert(key, 0, 0).is_ok()
            && self.counted.insert(tag)
            && self.follow_counted()
    }

    fn set_marked(&mut self, flow: DeliveryKey, tag: Option<Tag>) {
        let key = MatchKey::of_delivery(&flow);
        // A flow that is not marked shows as one that has no packets.
        let _ = match tag {
            Some(tag) => self.marked.insert(key, tally::tag_word(tag), 0),
            None => self.marked.remove(&key),
        };
    }

    fn tally(&self, tag: Tag) -> Tally {
        tally::read(tag, self.marks.iter().flatten())
    }

    fn take_unwatched(&mut self) -> Vec<(DeliveryKey, Traffic)> {
        let all = Vec::from_iter(self.unwatched.iter().flatten().take(MOST_UNWATCHED));
        let take = |(key, AdjacencyTraffic { packets, bytes }): (MatchKey, _)| {
            let _ = self.unwatched.remove(&key);
            (key.delivery(), Traffic { packets, bytes })
        };
        all.into_iter().map(take).collect()
    }
}
