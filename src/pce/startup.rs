//! The waits that follow a start, while the routers and the topology come back.

use std::time::{Duration, Instant};

use crate::model::Deadlines;

const LEARNING: Duration = Duration::from_secs(3);
/// A router drops FIs that are not sent again within its `state-timeout`, 60 s by default.
const LONGEST_FI_DELAY: Duration = Duration::from_secs(45);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// For BGP-LS, before the first trees, which would stay as they were computed.
    Topology,
    /// For a source's preferred ingress, before a new flow goes to another and stays there.
    Ingresses,
    /// For the joins that FIs may serve, on a router that cannot report its FIs.
    Joins,
    /// For routers that have not been heard, before they count as silent.
    HoldTime,
}

pub struct Startup {
    pub time: Instant,
    waits: Deadlines<Wait>,
}

impl Startup {
    pub fn new(now: Instant, hold_time: Duration) -> Self {
        let mut waits = Deadlines::default();
        waits.set(Wait::Topology, now + LEARNING);
        waits.set(Wait::Ingresses, now + LEARNING);
        waits.set(Wait::Joins, now + hold_time.min(LONGEST_FI_DELAY));
        waits.set(Wait::HoldTime, now + hold_time);
        Self { time: now, waits }
    }

    pub fn waits_for(&self, wait: Wait) -> bool {
        self.waits.get(&wait).is_some()
    }

    pub fn end(&mut self, wait: Wait) {
        self.waits.cancel(&wait);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waits.next()
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<Wait> {
        self.waits.pop_due(now)
    }
}
