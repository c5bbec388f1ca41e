//! What the egresses deliver, and which channels have gone silent or do not get through.
//!
//! Routers measure at their own pace, so one report proves nothing. The flows are swept a slice at a
//! time, and a trouble counts only once it has lasted its channel's `silence-time`.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::knowledge::Knowledge;
use crate::bier::Flow;
use crate::model::catalog::USUAL_SILENCE;
use crate::model::oam::MOST_UNWATCHED;
use crate::pcep::model::{Delivered, DeliveryRate};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SLICE: usize = 128;
const SLICE_INTERVAL: Duration = Duration::from_millis(25);
/// An egress's rate may be so much older than its ingress's.
const LAG: Duration = Duration::from_secs(4);

/// Routers go by the addresses of their sessions.
#[derive(Default)]
pub struct Rates {
    delivered: HashMap<IpAddr, HashMap<Flow, Delivered>>,
    /// In kbit/s.
    unwatched: BTreeMap<(IpAddr, Flow), u32>,
    suspects: BTreeMap<Flow, Suspect>,
    last_swept: Option<Flow>,
    due: Option<Instant>,
}

#[derive(Clone, PartialEq)]
pub enum Trouble {
    /// No packet enters the domain.
    Silent,
    /// Packets enter, and these egresses get none.
    Dark(Vec<IpAddr>),
}

struct Suspect {
    trouble: Trouble,
    since: Instant,
    has_lasted: bool,
}

impl Rates {
    /// Until some router measures, there is nothing to sweep.
    pub fn wake(&mut self, now: Instant) {
        self.due.get_or_insert(now + SWEEP_INTERVAL);
    }

    /// A flow that has a packet now and then may have none whenever it is swept.
    pub fn note_packets(&mut self, flow: Flow) {
        if self
            .suspects
            .get(&flow)
            .is_some_and(|it| it.trouble == Trouble::Silent)
        {
            self.suspects.remove(&flow);
        }
    }

    /// A router has at most `limit` rates.
    pub fn take_delivery(
        &mut self,
        address: IpAddr,
        DeliveryRate { flow, delivered }: DeliveryRate,
        limit: usize,
    ) {
        let rates = self.delivered.entry(address).or_default();
        match delivered {
            Some(delivered) if rates.len() < limit || rates.contains_key(&flow) => {
                rates.insert(flow, delivered)
            }
            _ => rates.remove(&flow),
        };
    }

    pub fn take_unwatched(&mut self, address: IpAddr, flows: Vec<(Flow, u32)>) {
        let of_router = self
            .unwatched
            .range((address, Flow::LEAST)..)
            .map(|(key, _)| *key);
        for key in Vec::from_iter(of_router.take_while(|(at, _)| *at == address)) {
            self.unwatched.remove(&key);
        }
        let flows = flows.into_iter().take(MOST_UNWATCHED);
        self.unwatched
            .extend(flows.map(|(flow, kbps)| ((address, flow), kbps)));
    }

    pub fn session_lost(&mut self, address: IpAddr) {
        self.delivered.remove(&address);
        self.take_unwatched(address, Vec::new());
    }

    /// A router that takes the group from any source has one rate for them all.
    pub fn delivered(&self, address: IpAddr, flow: Flow) -> Option<Delivered> {
        let rates = self.delivered.get(&address)?;
        rates
            .get(&flow)
            .or_else(|| rates.get(&Flow::new(flow.rd, None, flow.group)))
            .copied()
    }

    pub fn deliveries(&self) -> impl Iterator<Item = (IpAddr, Flow, Delivered)> {
        let routers = self.delivered.iter();
        routers.flat_map(|(&address, rates)| {
            rates
                .iter()
                .map(move |(&flow, &rate)| (address, flow, rate))
        })
    }

    pub fn unwatched(&self) -> &BTreeMap<(IpAddr, Flow), u32> {
        &self.unwatched
    }

    pub fn trouble(&self, flow: Flow) -> Option<&Trouble> {
        self.suspects
            .get(&flow)
            .filter(|it| it.has_lasted)
            .map(|it| &it.trouble)
    }

    pub fn troubles(&self) -> impl Iterator<Item = (Flow, &Trouble)> {
        let lasting = self.suspects.iter().filter(|(_, it)| it.has_lasted);
        lasting.map(|(&flow, it)| (flow, &it.trouble))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn handle_timeout(&mut self, now: Instant, known: &Knowledge) {
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        let flows = known.demand.channels.flows();
        let slice = Vec::from_iter(
            flows
                .after(self.last_swept)
                .map(|(flow, _)| *flow)
                .take(SLICE),
        );
        self.last_swept = slice.get(SLICE - 1).copied();
        self.due = Some(now + self.last_swept.map_or(SWEEP_INTERVAL, |_| SLICE_INTERVAL));
        for flow in slice {
            self.examine(now, known, flow);
        }
        if self.last_swept.is_none() {
            self.suspects.retain(|flow, _| flows.get(flow).is_some());
        }
    }

    fn examine(&mut self, now: Instant, known: &Knowledge, flow: Flow) {
        let old = self.suspects.remove(&flow);
        let Some(trouble) = self.diagnose(known, flow) else {
            return;
        };
        let Some(allowed) = known.catalog.silence_time(flow, USUAL_SILENCE) else {
            return;
        };
        let is_silent = trouble == Trouble::Silent;
        let since = old
            .filter(|old| is_silent == (old.trouble == Trouble::Silent))
            .map_or(now, |old| old.since);
        let has_lasted = now >= since + if is_silent { allowed } else { allowed.max(LAG) };
        self.suspects.insert(
            flow,
            Suspect {
                trouble,
                since,
                has_lasted,
            },
        );
    }

    fn diagnose(&self, known: &Knowledge, flow: Flow) -> Option<Trouble> {
        let channels = &known.demand.channels;
        let mut installs = known
            .installs
            .of_flow(flow)
            .filter(|(_, it)| it.held().is_some())
            .peekable();
        let &(first, install) = installs.peek()?;
        let kbps = installs
            .filter_map(|(_, install)| install.rate)
            .map(|rate| rate.kbps)
            .max();
        if kbps > Some(0) {
            let is_unreached = |address: IpAddr| {
                let prefix = known.routers.get(address).map(|router| router.prefix);
                install
                    .planned
                    .caveats()
                    .unreached
                    .iter()
                    .any(|(at, _)| Some(*at) == prefix)
            };
            let gets_none = |&address: &IpAddr| {
                self.delivered(address, flow)
                    .is_some_and(|it| it.rate.kbps == 0)
                    && !is_unreached(address)
            };
            let mut dark =
                Vec::from_iter(channels.members(flow).map(|it| it.router).filter(gets_none));
            dark.sort_unstable();
            dark.dedup();
            return (!dark.is_empty()).then_some(Trouble::Dark(dark));
        }
        // A named channel is meant to run, whether or not it ever has.
        let is_expected = || {
            flow.is_exact()
                && known.catalog.name(flow).is_some()
                && known
                    .routers
                    .get(first)
                    .is_some_and(|it| it.is_current() && it.features.traffic)
        };
        // A member of any source is content while some other source sends.
        let lacks_it = |address| {
            self.delivered(address, flow)
                .is_none_or(|it| it.rate.kbps == 0)
        };
        let is_missed = || channels.members(flow).any(|member| lacks_it(member.router));
        ((kbps.is_some() || is_expected()) && is_missed()).then_some(Trouble::Silent)
    }
}
