//! One block of marked packets (RFC 9341): all count, the ingresses mark, and all are read.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::outbox::Outbox;
use super::subject::{Subject, session_of};
use crate::model::inquiry::{Counts, Finding, Inquiry, MARKING_TIME};
use crate::pce::knowledge::Knowledge;

const ANSWER_TIME: Duration = Duration::from_secs(3);
/// For the last marked packet to arrive.
const SETTLING_TIME: Duration = Duration::from_millis(500);

/// By BFR-prefix: a router's counts, or why it has given none.
pub type Readings = BTreeMap<IpAddr, Result<Counts, String>>;

pub struct Examination {
    id: u32,
    pub subject: Subject,
    pub readings: Readings,
    phase: Phase,
    due: Instant,
    /// The routers that still take part: their BFR-prefixes, by the addresses of their sessions.
    counters: BTreeMap<IpAddr, IpAddr>,
    awaited: BTreeSet<IpAddr>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Starting,
    Marking,
    Settling,
    Reading,
}

impl Examination {
    pub fn start(
        now: Instant,
        known: &Knowledge,
        id: u32,
        subject: Subject,
        outbox: &mut Outbox,
    ) -> Self {
        let (mut counters, mut readings) = (BTreeMap::new(), Readings::new());
        // Alternate colours keep a late packet of one block out of the next.
        let (flow, colour) = (subject.packet, 1 + (id % 2) as u8);
        for &router in &subject.routers {
            match session_of(known, router) {
                Some(address) => {
                    counters.insert(address, router);
                    outbox.push(address, Inquiry::Count { id, flow, colour });
                }
                None => drop(readings.insert(
                    router,
                    Err("it has no session, or is older than bierd 0.2".into()),
                )),
            }
        }
        Self {
            id,
            subject,
            readings,
            phase: Phase::Starting,
            due: if counters.is_empty() {
                now
            } else {
                now + ANSWER_TIME
            },
            awaited: counters.keys().copied().collect(),
            counters,
        }
    }

    pub fn take_finding(&mut self, address: IpAddr, finding: Finding) {
        match finding {
            Finding::Done { .. } if self.phase != Phase::Reading => {
                self.awaited.remove(&address);
            }
            Finding::Counts { counts, .. } => self.conclude(address, Ok(*counts)),
            Finding::Refused { cause, .. } => self.conclude(address, Err(cause)),
            _ => {}
        }
    }

    fn conclude(&mut self, address: IpAddr, reading: Result<Counts, String>) {
        self.awaited.remove(&address);
        self.readings.extend(
            self.counters
                .remove(&address)
                .map(|router| (router, reading)),
        );
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Says whether it has ended.
    pub fn advance(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        while self.due <= now || self.awaited.is_empty() && self.phase != Phase::Settling {
            for address in std::mem::take(&mut self.awaited) {
                self.conclude(address, Err("it does not answer".into()));
            }
            let id = self.id;
            let (phase, time, inquiry) = match self.phase {
                Phase::Starting => (
                    Phase::Marking,
                    MARKING_TIME + ANSWER_TIME,
                    Some(Inquiry::Mark { id }),
                ),
                Phase::Marking => (Phase::Settling, SETTLING_TIME, None),
                Phase::Settling => (Phase::Reading, ANSWER_TIME, Some(Inquiry::Read { id })),
                Phase::Reading => return true,
            };
            (self.phase, self.due) = (phase, now + time);
            for (&address, router) in &self.counters {
                let is_asked = phase == Phase::Reading || self.subject.ingresses.contains(router);
                if let Some(inquiry) = inquiry.as_ref().filter(|_| is_asked) {
                    outbox.push(address, inquiry.clone());
                    self.awaited.insert(address);
                }
            }
        }
        false
    }
}
