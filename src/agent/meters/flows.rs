//! Sweeps the flows' counters a slice at a time, for each reading is a system call.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::has_moved;
use crate::agent::dataplane::Dataplane;
use crate::bier::Flow;
use crate::model::tables::Traffic;
use crate::pcep::model::{FlowRate, PacketRate};

const SWEEP_INTERVAL: Duration = Duration::from_secs(2);
const SLICE: usize = 512;
const SLICE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct FlowMeter {
    /// Only for the flows that have had packets.
    readings: BTreeMap<Flow, Reading>,
    last_read: Option<Flow>,
    due: Option<Instant>,
}

struct Reading {
    at: Instant,
    traffic: Traffic,
    reported: PacketRate,
}

impl FlowMeter {
    pub fn follow(&mut self, now: Instant, flow: Flow, is_forwarded: bool) {
        if is_forwarded {
            self.due.get_or_insert(now + SWEEP_INTERVAL);
        } else {
            self.readings.remove(&flow);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Returns the rates that are news.
    pub fn handle_timeout(&mut self, now: Instant, dataplane: &Dataplane) -> Vec<FlowRate> {
        if self.due.is_none_or(|due| now < due) {
            return Vec::new();
        }
        let slice = Vec::from_iter(
            dataplane
                .flows()
                .forwarded_after(self.last_read)
                .take(SLICE),
        );
        let has_flows = !slice.is_empty() || self.last_read.is_some();
        self.last_read = slice.get(SLICE - 1).copied();
        let pause = self.last_read.map_or(SWEEP_INTERVAL, |_| SLICE_INTERVAL);
        self.due = has_flows.then(|| now + pause);
        let read = |flow| self.read(now, flow, dataplane.flow_counters(flow)?.traffic);
        slice.into_iter().filter_map(read).collect()
    }

    fn read(&mut self, now: Instant, flow: Flow, traffic: Traffic) -> Option<FlowRate> {
        let Some(last) = self.readings.get_mut(&flow) else {
            let first = Reading {
                at: now,
                traffic,
                reported: PacketRate::default(),
            };
            self.readings
                .extend((traffic.packets > 0).then_some((flow, first)));
            return None;
        };
        let seconds = (now - std::mem::replace(&mut last.at, now)).as_secs_f64();
        let before = std::mem::replace(&mut last.traffic, traffic);
        // The counters may have been cleared.
        let rate = PacketRate {
            packets: (traffic.packets.checked_sub(before.packets)? as f64 / seconds).round() as u32,
            kbps: (traffic.bytes.checked_sub(before.bytes)? as f64 / 125.0 / seconds).ceil() as u32,
        };
        has_moved(last.reported.kbps, rate.kbps, 32).then(|| {
            last.reported = rate;
            FlowRate { flow, rate }
        })
    }
}
