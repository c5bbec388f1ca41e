//! OAM packets on their way between a forwarder and the agent.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use super::counters::Counters;
use super::headers::Original;
use super::ip::{ETHERNET_HEADER, Ip};
use super::output::{Envelope, Output};
use crate::bier::{Bift, Mac, Tunnel};
use crate::model::RateLimit;
use crate::model::oam::{Arrival, Departure};

/// As in `bpf/oam.h`. It holds two headers and any message, and leaves only padding out.
const LONGEST_FRAME: usize = 4000;
/// One reply from each router of the largest domain.
const MOST_WAITING: u32 = 4096;
const MOST_PER_SECOND: u32 = 20_000;
/// So many are handled before the agent's other inputs get a turn.
const BATCH: usize = 64;

#[derive(Default)]
pub struct Arrivals {
    waiting: Mutex<Waiting>,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[derive(Default)]
struct Waiting {
    arrivals: VecDeque<Arrival>,
    limit: RateLimit<MOST_PER_SECOND, MOST_WAITING>,
}

impl Arrivals {
    fn waiting(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn listen(&self, wake: Box<dyn Fn() + Send + Sync>) {
        self.wake.get_or_init(|| wake);
    }

    /// `header` is where the BIER header starts in the frame. False if there is no room.
    pub fn push(&self, ifindex: u32, frame: &[u8], header: usize, is_passing: bool) -> bool {
        let mut waiting = self.waiting();
        if waiting.arrivals.len() >= MOST_WAITING as usize || !waiting.limit.admits(Instant::now())
        {
            return false;
        }
        let frame = &frame[..frame.len().min(LONGEST_FRAME)];
        let Some(packet) = frame.get(header.max(ETHERNET_HEADER)..) else {
            return true;
        };
        waiting.arrivals.push_back(Arrival {
            ifindex,
            sender: Mac(std::array::from_fn(|index| frame[6 + index])),
            tunnel: Ip::addresses(frame).map(|[remote, local]| Tunnel { local, remote }),
            packet: packet.into(),
            is_passing,
        });
        self.wake.get().inspect(|wake| wake());
        true
    }

    pub fn take(&self) -> Vec<Arrival> {
        let arrivals = &mut self.waiting().arrivals;
        let batch = Vec::from_iter(arrivals.drain(..BATCH.min(arrivals.len())));
        if !arrivals.is_empty() {
            self.wake.get().inspect(|wake| wake());
        }
        batch
    }
}

/// Opens no socket until it is used. What it sends is no traffic, so it counts for itself.
#[derive(Default)]
pub struct Departures(Option<Output>);

impl Departures {
    pub fn send(&mut self, departure: &Departure) {
        let Departure { to, bits, .. } = departure;
        let original = Original {
            header: departure.header,
            form: None,
            bits: bits.as_bytes(),
            label: &[],
            payload: &departure.payload,
            own_dscp: Some(departure.dscp),
        };
        let bift = Bift {
            bsl: bits.bsl(),
            encapsulation: departure.encapsulation,
            nibble: departure.nibble,
            seed: 0,
            branches: Vec::new(),
        };
        let mut headers = Vec::new();
        original.write_headers(&mut headers, &bift, to, bits, departure.outer.as_ref());
        let envelope = Envelope {
            ifindex: to.hop.ifindex,
            mtu: to.hop.mtu,
            counter: Some(0),
            headers: &headers,
            may_fragment: false,
        };
        let output = self
            .0
            .get_or_insert_with(|| Output::new(Arc::new(Counters::new())));
        // One that does not fit is lost as the flow's own packets would be.
        let _ = output.send(&envelope, &departure.payload);
        output.flush();
    }
}
