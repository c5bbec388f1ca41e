//! The last steps of `why`: whether packets flow now, and what drops them.
//!
//! Counters only ever grow, so one reading cannot say. The agent remembers what it read for the
//! last few questions, and a question that is repeated is judged on the difference.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::agent::dataplane::Dataplane;
use crate::api::{DROP_ADVICE, Stage, Step};
use crate::bier::Flow;
use crate::model::tables::{DeliveryKey, FlowCounters};

const MOST_READINGS: usize = 16;
const READING_LIFETIME: Duration = Duration::from_secs(3);

/// The counters that bear on one flow.
#[derive(Clone, Default)]
pub struct Reading {
    entered: FlowCounters,
    delivered: FlowCounters,
    /// These two are for the router as a whole.
    received: u64,
    drops: BTreeMap<&'static str, u64>,
}

/// The newest first, and one for each flow.
#[derive(Default)]
pub struct RecentReadings(VecDeque<(Flow, Instant, Reading)>);

/// What has been counted in some span of time.
pub struct Activity {
    /// As the end of a sentence.
    span: String,
    before: Reading,
    after: Reading,
}

impl Reading {
    pub fn of(dataplane: &Dataplane, packet: Flow, label: u32) -> Self {
        let forwarder = dataplane.forwarder();
        let flow = dataplane.flows().best_match(packet);
        let entered = flow.and_then(|flow| dataplane.flow_counters(flow));
        let group = packet.group.addr();
        let delivery = |source| {
            forwarder.delivery_counters(&DeliveryKey {
                label,
                group,
                source,
            })
        };
        let delivered = delivery(Some(packet.source.addr())).or_else(|| delivery(None));
        Self {
            entered: entered.unwrap_or_default(),
            delivered: delivered.unwrap_or_default(),
            received: forwarder.totals().get("received").copied().unwrap_or(0),
            drops: forwarder.drops(),
        }
    }

    fn dropped(&self, cause: &str) -> u64 {
        self.drops.get(cause).copied().unwrap_or(0)
    }
}

impl RecentReadings {
    /// Compares a reading with the flow's last, or else with zero, and remembers it.
    pub fn compare(&mut self, now: Instant, packet: Flow, after: Reading) -> Activity {
        self.0.retain(|(_, at, _)| now < *at + READING_LIFETIME);
        let index = self.0.iter().position(|(flow, ..)| *flow == packet);
        let (span, before) = match index.and_then(|index| self.0.remove(index)) {
            Some((_, at, before)) => {
                let seconds = (now - at).as_secs_f32();
                (format!("in the last {seconds:.1} s"), before)
            }
            None => ("so far".into(), Reading::default()),
        };
        self.0.truncate(MOST_READINGS - 1);
        self.0.push_front((packet, now, after.clone()));
        Activity {
            span,
            before,
            after,
        }
    }
}

impl Activity {
    pub fn ingress_step(&self) -> Step {
        let advice =
            "See that the source is sending. Behind a snooping switch, set upstream-join = true.";
        self.flow_step(
            "entered the domain here",
            self.before.entered,
            self.after.entered,
            advice,
        )
    }

    pub fn egress_step(&self) -> Step {
        let advice = "The flow does not reach this router. Run `bierctl why` on the PCE, then on the ingress.";
        self.flow_step(
            "left the domain here",
            self.before.delivered,
            self.after.delivered,
            advice,
        )
    }

    /// A transit router knows no flows, so all that can be judged is the router as a whole.
    pub fn transit_step(&self) -> Step {
        let span = &self.span;
        let received = self.after.received.saturating_sub(self.before.received);
        if let Some(drops) = self.drops_step() {
            drops
        } else if received > 0 {
            let finding = format!("{received} BIER packets of all flows arrived {span}");
            Step::ok(Stage::Packets, finding)
        } else {
            let finding = format!("No BIER packet of any flow arrived {span}");
            let advice = "Run `bierctl why` on the PCE, then on the ingress.";
            Step::broken(Stage::Packets, finding, advice)
        }
    }

    /// `if_silent` is the advice for when no packet has come.
    fn flow_step(
        &self,
        verb: &str,
        before: FlowCounters,
        after: FlowCounters,
        if_silent: &str,
    ) -> Step {
        let FlowCounters {
            traffic,
            ttl_expired,
            too_big,
        } = after;
        let (span, packets) = (
            &self.span,
            traffic.packets.saturating_sub(before.traffic.packets),
        );
        if ttl_expired > before.ttl_expired || ttl_expired > 0 && traffic.packets == 0 {
            let finding = format!("{ttl_expired} packets were dropped because their TTL ran out");
            let advice = "Have the source send with a TTL or hop limit of 3 or more.";
            Step::broken(Stage::Packets, finding, advice)
        } else if too_big > before.too_big {
            let finding =
                format!("{too_big} packets were too big for a link, and could not be fragmented");
            let advice = "Raise the MTU of the links, or have the source send smaller packets.";
            Step::broken(Stage::Packets, finding, advice)
        } else if packets > 0 {
            Step::ok(Stage::Packets, format!("{packets} packets {verb} {span}"))
        } else if let Some(drops) = self.drops_step() {
            drops
        } else {
            let finding = format!("No packet {verb} {span} ({} in all)", traffic.packets);
            Step::broken(Stage::Packets, finding, if_silent)
        }
    }

    /// Drops are counted for the router as a whole, so they are blamed only when nothing else is.
    fn drops_step(&self) -> Option<Step> {
        let rise = |cause| {
            self.after
                .dropped(cause)
                .saturating_sub(self.before.dropped(cause))
        };
        let rises = DROP_ADVICE.map(|(cause, _, advice)| (rise(cause), cause, advice));
        let (drops, cause, advice) = rises.into_iter().max().filter(|(drops, ..)| *drops > 0)?;
        let span = &self.span;
        let finding = format!("This router dropped {drops} packets of some flow as {cause} {span}");
        Some(Step::broken(Stage::Drops, finding, advice))
    }
}
