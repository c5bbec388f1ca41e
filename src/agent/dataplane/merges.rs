//! Follows the streams that this egress merges, so that a failure which cost nothing is still told.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::model::Forwarder;
use crate::model::merge::MergeCounters;
use crate::model::tables::{DeliveryKey, Stream, StreamId};

/// A stream's counters and its window are freed after so long with no packet.
const LONGEST_IDLE: Duration = Duration::from_secs(60);
/// How long after a feed's last miss it is still a problem.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Merges {
    streams: BTreeMap<Stream, Followed>,
}

#[derive(Clone, Copy, Default)]
pub struct Followed {
    pub counters: MergeCounters,
    /// When each feed was last seen to have missed more, and the stream to have had a late copy.
    missed_at: [Option<Instant>; 2],
    late_at: Option<Instant>,
}

impl Followed {
    pub fn has_missed_lately(&self, feed: usize, now: Instant) -> bool {
        self.missed_at[feed].is_some_and(|at| now < at + MEMORY)
    }

    pub fn was_late_lately(&self, now: Instant) -> bool {
        self.late_at.is_some_and(|at| now < at + MEMORY)
    }
}

impl Merges {
    pub fn sample(&mut self, now: Instant, forwarder: &mut dyn Forwarder) {
        let old = std::mem::take(&mut self.streams);
        for (stream, counters) in forwarder.collect_merges(LONGEST_IDLE) {
            let mut followed = old.get(&stream).copied().unwrap_or_default();
            let before = std::mem::replace(&mut followed.counters, counters);
            for (feed, at) in followed.missed_at.iter_mut().enumerate() {
                if counters.feeds[feed].missed() > before.feeds[feed].missed() {
                    *at = Some(now);
                }
            }
            if counters.late > before.late {
                followed.late_at = Some(now);
            }
            self.streams.insert(stream, followed);
        }
    }

    /// The operator has seen the misses so far.
    pub fn acknowledge(&mut self) {
        for followed in self.streams.values_mut() {
            (followed.missed_at, followed.late_at) = Default::default();
        }
    }

    /// The streams that a delivery takes in.
    pub fn of(&self, key: DeliveryKey) -> impl Iterator<Item = (&Stream, &Followed)> {
        let first = Stream {
            flow: key,
            id: StreamId::Seamless { bfir_id: 0 },
        };
        self.streams.range(first..).take_while(move |(stream, _)| {
            key == DeliveryKey {
                source: key.source.and(stream.flow.source),
                ..stream.flow
            }
        })
    }

    pub fn streams(&self) -> &BTreeMap<Stream, Followed> {
        &self.streams
    }
}
