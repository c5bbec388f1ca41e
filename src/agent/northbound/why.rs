//! `why`: the chain that a flow depends on at this router, up to its first broken link.
//!
//! Counters only ever grow, so they cannot say whether packets flow now. The agent remembers what
//! it read for the last few questions, and a question that is repeated is judged on the difference.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::agent::Agent;
use crate::api::{Stage, Step};
use crate::bier::{Flow, Rd};
use crate::config::agent::Interface;
use crate::model::tables::{DeliveryKey, FlowCounters};

const MOST_LOOKS: usize = 16;
const LOOK_LIFETIME: Duration = Duration::from_secs(3);

/// The causes of drops that a fault explains, with what to do. The rest happen in a healthy domain.
const DROP_ADVICE: [(&str, &str); 17] = [
    (
        "not-core",
        "BIER arrives on an interface that has no adjacency: add one, or set core = true.",
    ),
    (
        "not-admitted",
        "A routed copy comes from an unknown address: add it to routed-from.",
    ),
    (
        "unknown-bift-id",
        "A neighbour uses another bift-id, max-si or encapsulation; run `bierctl check` on both configs.",
    ),
    (
        "wrong-bsl",
        "A neighbour uses another bsl; run `bierctl check` on both configs.",
    ),
    (
        "wrong-nibble",
        "A neighbour sends another nibble under MPLS; set the same on both.",
    ),
    (
        "wrong-version",
        "A neighbour does not send RFC 8296's header.",
    ),
    (
        "malformed",
        "A neighbour sends broken frames; capture them, and read them with `bierctl decode`.",
    ),
    (
        "no-adjacency",
        "Packets arrive with none of this router's bits; compare `bierctl show bift` with the tree.",
    ),
    (
        "bier-ttl-expired",
        "The tree has a loop, or more hops than its TTL: raise `ttl` in the ingress's [[sub-domain]].",
    ),
    ("link-down", "See which link in `bierctl show bift`."),
    ("unresolved", "See which neighbour in `bierctl show bift`."),
    ("no-route", "See which BFER in `bierctl show bift`."),
    (
        "bad-payload",
        "The ingress sends something that is not IP multicast, or a broken VPN label.",
    ),
    (
        "too-big",
        "Raise the MTU of the links; see `bierctl status` on the ingress.",
    ),
    (
        "coalesced",
        "Turn off GRO and LRO on the interface, with ethtool -K.",
    ),
    (
        "queue-full",
        "The forwarder cannot keep up; use the kernel forwarder, and avoid GSO and oversize packets.",
    ),
    (
        "send-failed",
        "An interface's queue is full, or it went down; see `ip -s link`.",
    ),
];

#[derive(Clone, Default)]
struct Reading {
    entered: FlowCounters,
    delivered: FlowCounters,
    received: u64,
    drops: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub struct Looks(VecDeque<(Flow, Instant, Reading)>);

/// What has been counted in some span of time.
struct Activity {
    span: String,
    before: Reading,
    now: Reading,
}

impl Looks {
    fn take(&mut self, now: Instant, packet: Flow, reading: Reading) -> Activity {
        self.0.retain(|(_, at, _)| now < *at + LOOK_LIFETIME);
        let earlier = self.0.iter().find(|(flow, ..)| *flow == packet);
        let (span, before) =
            earlier.map_or(("so far".into(), Reading::default()), |(_, at, before)| {
                (
                    format!("in the last {:.1} s", (now - *at).as_secs_f32()),
                    before.clone(),
                )
            });
        self.0.retain(|(flow, ..)| *flow != packet);
        self.0.truncate(MOST_LOOKS - 1);
        self.0.push_front((packet, now, reading.clone()));
        Activity {
            span,
            before,
            now: reading,
        }
    }
}

impl Activity {
    /// Of one flow's packets. `silence` is the advice for when none has come.
    fn packets(&self, verb: &str, of: fn(&Reading) -> FlowCounters, silence: &str) -> Step {
        let (span, all, before) = (&self.span, of(&self.now), of(&self.before));
        let new = |count: fn(FlowCounters) -> u64| count(all).saturating_sub(count(before));
        let packets = new(|counters| counters.traffic.packets);
        if new(|counters| counters.ttl_expired) > 0
            || all.ttl_expired > 0 && all.traffic.packets == 0
        {
            let finding = format!(
                "{} packets were dropped because their TTL ran out",
                all.ttl_expired
            );
            Step::broken(
                Stage::Packets,
                finding,
                "Have the source send with a TTL or hop limit of 3 or more.",
            )
        } else if new(|counters| counters.too_big) > 0 {
            let finding = format!(
                "{} packets were too big for a link, and could not be fragmented",
                all.too_big
            );
            Step::broken(
                Stage::Packets,
                finding,
                "Raise the MTU of the links, or have the source send smaller packets.",
            )
        } else if packets > 0 {
            Step::ok(Stage::Packets, format!("{packets} packets {verb} {span}"))
        } else {
            let finding = format!("No packet {verb} {span} ({} in all)", all.traffic.packets);
            self.drops()
                .unwrap_or_else(|| Step::broken(Stage::Packets, finding, silence))
        }
    }

    /// Drops are counted for the router as a whole, so they are blamed only when nothing else is.
    fn drops(&self) -> Option<Step> {
        let count = |reading: &Reading, cause| reading.drops.get(cause).copied().unwrap_or(0);
        let risen = DROP_ADVICE.map(|(cause, advice)| {
            (
                count(&self.now, cause).saturating_sub(count(&self.before, cause)),
                cause,
                advice,
            )
        });
        let (drops, cause, advice) = risen.into_iter().max().filter(|(drops, ..)| *drops > 0)?;
        let finding = format!(
            "This router dropped {drops} packets of some flow as {cause} {}",
            self.span
        );
        Some(Step::broken(Stage::Drops, finding, advice))
    }
}

impl Agent {
    pub(super) fn why(&mut self, now: Instant, rd: Rd, source: IpAddr, group: IpAddr) -> Vec<Step> {
        let packet = Flow::new(rd, Some(source.into()), group.into());
        let Some(label) = self.config.label(rd) else {
            return vec![Step::broken(
                Stage::Vpn,
                format!("No interface is in the VPN {rd}"),
                "Ask the ingress or an egress.",
            )];
        };
        let activity = self
            .looks
            .take(now, packet, self.read_counters(packet, label));
        let members = self.receivers.explain(now, rd, source, group);
        let is_wanted = members.iter().any(|step| step.ok);
        let is_source_lan = |lan: &&Interface| {
            lan.rd() == rd && lan.sources.iter().any(|net| net.0.contains(&source))
        };
        let lan = self.config.interfaces.iter().find(is_source_lan);
        let has_path = self
            .dataplane
            .flows()
            .best_match(packet)
            .is_some_and(|flow| !flow.is_any_source());
        let only_sends = members.is_empty()
            && self
                .config
                .interfaces
                .iter()
                .any(|lan| !lan.sources.is_empty());

        let mut steps = Vec::new();
        if lan.is_some() || !is_wanted && (has_path || only_sends) {
            steps.push(self.explain_source(lan, source));
            self.explain_ingress(packet, &activity, &mut steps);
        }
        if is_wanted || steps.is_empty() && !members.is_empty() {
            let silence = "The flow does not reach this router. Run `bierctl why` on the PCE, then on the ingress.";
            let packets =
                activity.packets("left the domain here", |reading| reading.delivered, silence);
            steps.extend(members);
            // A lost session stops no traffic.
            steps.extend(
                Some(self.pcc.explain_report(packet)).filter(|report| report.ok || !packets.ok),
            );
            steps.extend(self.fabric.explain_arrival().filter(|_| !packets.ok));
            steps.push(packets);
        }
        if steps.is_empty() {
            self.explain_transit(&activity, &mut steps);
        }
        Step::up_to_the_break(steps)
    }

    fn read_counters(&self, packet: Flow, label: u32) -> Reading {
        let (forwarder, ingress) = (self.forwarder(), self.dataplane.flows());
        let delivery = |source| {
            forwarder.delivery_counters(&DeliveryKey {
                label,
                group: packet.group.addr(),
                source,
            })
        };
        Reading {
            entered: ingress
                .best_match(packet)
                .and_then(|flow| self.dataplane.flow_counters(flow))
                .unwrap_or_default(),
            delivered: delivery(Some(packet.source.addr()))
                .or_else(|| delivery(None))
                .unwrap_or_default(),
            received: forwarder.totals().get("received").copied().unwrap_or(0),
            drops: forwarder.drops(),
        }
    }

    fn explain_source(&self, lan: Option<&Interface>, source: IpAddr) -> Step {
        let Some(Interface { name, .. }) = lan else {
            let finding = format!(
                "{source} is in the `sources` of no interface, so it may not enter the domain here"
            );
            return Step::broken(
                Stage::Source,
                finding,
                "Add it to `sources`, or ask the router that it is behind.",
            );
        };
        match self
            .fabric
            .links()
            .values()
            .any(|link| link.name == *name && link.up)
        {
            true => Step::ok(Stage::Source, format!("{source} may send on {name}")),
            false => Step::broken(
                Stage::Source,
                format!("{name}, where {source} is, is down or missing"),
                "Bring it up.",
            ),
        }
    }

    fn explain_ingress(&self, packet: Flow, activity: &Activity, steps: &mut Vec<Step>) {
        let (path, carried) = self.pcc.explain_path(&self.dataplane, packet);
        // A path from the config, or an ERO, works whatever became of the registration.
        let registration = self
            .pcc
            .explain_registration(packet.rd, packet.source.addr());
        steps.extend(registration.filter(|step| step.ok || !path.ok));
        steps.push(path);
        for tree in carried.iter().flat_map(|(_, trees)| trees) {
            steps.extend(self.fabric.explain(tree));
        }
        let silence =
            "See that the source is sending. Behind a snooping switch, set upstream-join = true.";
        steps.push(activity.packets(
            "entered the domain here",
            |reading| reading.entered,
            silence,
        ));
    }

    /// A transit router knows no flows, so all that can be judged is the router as a whole.
    fn explain_transit(&self, activity: &Activity, steps: &mut Vec<Step>) {
        steps.push(self.fabric.explain_all());
        let (span, received) = (
            &activity.span,
            activity
                .now
                .received
                .saturating_sub(activity.before.received),
        );
        steps.push(activity.drops().unwrap_or_else(|| match received {
            0 => Step::broken(
                Stage::Packets,
                format!("No BIER packet of any flow arrived {span}"),
                "Run `bierctl why` on the PCE, then on the ingress.",
            ),
            _ => Step::ok(
                Stage::Packets,
                format!("{received} BIER packets of all flows arrived {span}"),
            ),
        }));
    }
}
