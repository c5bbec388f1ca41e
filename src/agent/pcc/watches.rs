//! Whether this router hears the flows that a PCE has asked about, for cold standby.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::peer::Peer;
use super::peers::Peers;
use super::slot::Slot;
use crate::agent::dataplane::Dataplane;
use crate::bier::Flow;
use crate::model::tables::FlowKey;
use crate::pcep::model::{Hearing, Watch};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// So many samples in a row make a flow steady or silent, and one ends that. So a source that starts
/// or stops never makes one ingress steady while the other is silent.
const SAMPLES: u32 = 3;

#[derive(Default)]
pub struct Watches {
    flows: BTreeMap<Flow, Watched>,
    unsent: BTreeSet<(Slot, Flow)>,
    next_sample: Option<Instant>,
}

struct Watched {
    key: FlowKey,
    askers: BTreeSet<Slot>,
    packets: u64,
    /// Whether the last sample had packets, and how many in a row have been like it.
    run: (bool, u32),
}

impl Watched {
    fn hearing(&self) -> Hearing {
        match self.run {
            (_, ..SAMPLES) => Hearing::Unsure,
            (true, _) => Hearing::Steady,
            (false, _) => Hearing::Silent,
        }
    }
}

impl Watches {
    /// A flow that cannot be watched is never reported.
    pub fn ask(&mut self, dataplane: &mut Dataplane, now: Instant, slot: Slot, watch: Watch) {
        let flow = watch.flow;
        if watch.hearing.is_none() {
            return self.stop(dataplane, slot, flow);
        }
        if !self.flows.contains_key(&flow)
            && self.flows.len() < Watch::MOST
            && let Some(key) = dataplane.watch(flow)
        {
            let packets = dataplane.packets_heard(&key);
            let watched = Watched {
                key,
                askers: BTreeSet::new(),
                packets,
                run: (false, 0),
            };
            self.flows.insert(flow, watched);
            self.next_sample.get_or_insert(now + SAMPLE_INTERVAL);
        }
        if let Some(watched) = self.flows.get_mut(&flow) {
            watched.askers.insert(slot);
            self.unsent
                .extend((watched.hearing() != Hearing::Unsure).then_some((slot, flow)));
        }
    }

    fn stop(&mut self, dataplane: &mut Dataplane, slot: Slot, flow: Flow) {
        self.unsent.remove(&(slot, flow));
        if let Some(watched) = self.flows.get_mut(&flow)
            && watched.askers.remove(&slot)
            && watched.askers.is_empty()
        {
            dataplane.unwatch(watched.key);
            self.flows.remove(&flow);
        }
    }

    pub fn close_session(&mut self, dataplane: &mut Dataplane, slot: Slot) {
        for flow in Vec::from_iter(self.flows.keys().copied()) {
            self.stop(dataplane, slot, flow);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sample
    }

    pub fn handle_timeout(&mut self, dataplane: &Dataplane, now: Instant) {
        if self.next_sample.is_none_or(|due| now < due) {
            return;
        }
        self.next_sample = (!self.flows.is_empty()).then(|| now + SAMPLE_INTERVAL);
        for (&flow, watched) in &mut self.flows {
            let (before, packets) = (watched.hearing(), dataplane.packets_heard(&watched.key));
            let is_heard = std::mem::replace(&mut watched.packets, packets) != packets;
            let length = if watched.run.0 == is_heard {
                watched.run.1
            } else {
                0
            };
            watched.run = (is_heard, SAMPLES.min(length + 1));
            if watched.hearing() != before {
                self.unsent
                    .extend(watched.askers.iter().map(|&slot| (slot, flow)));
            }
        }
    }

    pub fn send(&mut self, peers: &mut Peers, slot: Slot) {
        let Some(session) = peers.get_mut(slot).and_then(Peer::session_mut) else {
            return;
        };
        self.unsent.retain(|&(asker, flow)| {
            let is_sent = asker == slot && session.has_room();
            if is_sent {
                let hearing = self.flows.get(&flow).map(Watched::hearing);
                session.send_watch(Watch { flow, hearing });
            }
            !is_sent
        });
    }
}
