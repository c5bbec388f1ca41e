//! Sweeps the counters of flows or of deliveries a slice at a time, for each reading is a system call.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::has_moved;
use crate::model::tables::Traffic;
use crate::pcep::model::PacketRate;

pub const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
pub const SLICE: usize = 512;
const SLICE_INTERVAL: Duration = Duration::from_millis(50);

pub struct FlowMeter<Key> {
    readings: BTreeMap<Key, Reading>,
    last_read: Option<Key>,
    due: Option<Instant>,
}

pub struct Reading {
    at: Instant,
    traffic: Traffic,
    /// The last reading that found new packets.
    heard: Option<Instant>,
    /// As last reported, which is within 3% of the truth.
    pub rate: Option<PacketRate>,
}

impl Reading {
    /// For how long no packet is known to have come. It is 0 until the first.
    pub fn silence(&self) -> Duration {
        self.heard.map_or(Duration::ZERO, |heard| self.at - heard)
    }
}

impl<Key> Default for FlowMeter<Key> {
    fn default() -> Self {
        Self {
            readings: BTreeMap::new(),
            last_read: None,
            due: None,
        }
    }
}

pub fn rate_of(traffic: Traffic, time: Duration) -> PacketRate {
    let seconds = time.as_secs_f64();
    PacketRate {
        packets: (traffic.packets as f64 / seconds).round() as u32,
        kbps: (traffic.bytes as f64 / 125.0 / seconds).ceil() as u32,
    }
}

impl<Key: Copy + Ord> FlowMeter<Key> {
    pub fn follow(&mut self, now: Instant, key: Key, is_forwarded: bool) {
        if is_forwarded {
            self.due.get_or_insert(now + SWEEP_INTERVAL);
        } else {
            self.readings.remove(&key);
        }
    }

    pub fn readings(&self) -> &BTreeMap<Key, Reading> {
        &self.readings
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn is_about_to_sweep(&self, now: Instant) -> bool {
        self.last_read.is_none() && self.due.is_some_and(|due| due <= now)
    }

    /// The keys that are due to be read, of those that follow the given one.
    pub fn next_slice<Keys: Iterator<Item = Key>>(
        &mut self,
        now: Instant,
        keys_after: impl FnOnce(Option<Key>) -> Keys,
    ) -> Vec<Key> {
        if self.due.is_none_or(|due| now < due) {
            return Vec::new();
        }
        let slice = Vec::from_iter(keys_after(self.last_read).take(SLICE));
        let has_flows = !slice.is_empty() || self.last_read.is_some();
        self.last_read = slice.get(SLICE - 1).copied();
        let pause = self.last_read.map_or(SWEEP_INTERVAL, |_| SLICE_INTERVAL);
        self.due = has_flows.then(|| now + pause);
        slice
    }

    /// Returns the rate, and whether it is news.
    pub fn read(&mut self, now: Instant, key: Key, traffic: Traffic) -> Option<(PacketRate, bool)> {
        let Some(last) = self.readings.get_mut(&key) else {
            let first = Reading {
                at: now,
                traffic,
                heard: (traffic.packets > 0).then_some(now),
                rate: None,
            };
            self.readings.insert(key, first);
            return None;
        };
        let time = now - std::mem::replace(&mut last.at, now);
        let before = std::mem::replace(&mut last.traffic, traffic);
        if traffic.packets != before.packets && traffic.packets > 0 {
            last.heard = Some(now);
        }
        // The counters may have been cleared.
        let packets = traffic.packets.checked_sub(before.packets)?;
        let rate = rate_of(
            Traffic {
                packets,
                bytes: traffic.bytes.checked_sub(before.bytes)?,
            },
            time,
        );
        let is_news = last
            .rate
            .is_none_or(|old| has_moved(old.kbps, rate.kbps, 32));
        if is_news {
            last.rate = Some(rate);
        }
        last.rate.map(|rate| (rate, is_news))
    }
}
