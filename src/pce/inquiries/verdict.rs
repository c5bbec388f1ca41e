//! Where a flow's marked packets were lost, from the counts of the routers on its way.
//!
//! What the neighbours sent a router must have arrived, what arrived must have left on each planned
//! adjacency, and each egress must have delivered it all. Each breach is a loss, and the one nearest
//! to the ingress is blamed.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::examination::Readings;
use super::subject::Subject;
use crate::api::{DROP_ADVICE, Stage, Step};
use crate::model::inquiry::{Counts, Sent};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::Node;

/// In a larger tree, the routers that lose nothing are only counted.
const MOST_LISTED: usize = 32;
/// A packet that is dropped for one of these has not counted as received.
const ON_ARRIVAL: [&str; 7] = [
    "not-core",
    "not-admitted",
    "unknown-bift-id",
    "wrong-bsl",
    "wrong-nibble",
    "wrong-version",
    "malformed",
];
/// A copy that is dropped for one of these may have counted as taking its adjacency.
const ON_DEPARTURE: [&str; 7] = [
    "link-down",
    "unresolved",
    "no-route",
    "bier-ttl-expired",
    "too-big",
    "send-failed",
    "queue-full",
];

/// A router, its counts, and one of its adjacencies.
type Sender<'a> = (IpAddr, &'a Counts, &'a Sent);

struct Verdict<'a> {
    known: &'a Knowledge,
    subject: &'a Subject,
    readings: &'a Readings,
    /// By each router's addresses.
    owners: BTreeMap<IpAddr, IpAddr>,
    /// For each router, the neighbours that sent it packets, and the adjacencies that those took.
    senders: BTreeMap<IpAddr, Vec<Sender<'a>>>,
    /// The most that entered at one ingress.
    total: u32,
}

struct Loss {
    place: String,
    step: Step,
}

pub fn steps(known: &Knowledge, subject: &Subject, readings: &Readings) -> Vec<Step> {
    let counted = readings
        .iter()
        .filter_map(|(router, it)| Some((*router, it.as_ref().ok()?)));
    let addresses = counted
        .clone()
        .flat_map(|(router, counts)| counts.addresses.iter().map(move |at| (*at, router)));
    let mut verdict = Verdict {
        senders: BTreeMap::new(),
        known,
        subject,
        readings,
        owners: addresses
            .chain(readings.keys().map(|router| (*router, *router)))
            .collect(),
        total: counted
            .clone()
            .map(|(_, counts)| counts.entered)
            .max()
            .unwrap_or(0),
    };
    for (from, counts) in counted {
        for sent in &counts.sent {
            for end in verdict.ends(from, sent) {
                verdict
                    .senders
                    .entry(end)
                    .or_default()
                    .push((from, counts, sent));
            }
        }
    }
    verdict.steps()
}

fn dropped(counts: &Counts, causes: &[&'static str]) -> Option<(&'static str, u32)> {
    let all = causes
        .iter()
        .filter_map(|cause| Some((*cause, *counts.drops.get(*cause)?)));
    all.max_by_key(|(_, packets)| *packets)
}

fn advice_on(cause: &str) -> &'static str {
    let listed = DROP_ADVICE.iter().find(|(known, ..)| *known == cause);
    listed.map(|(.., advice)| *advice).unwrap_or(match cause {
        "policed" => "The source sends more than its channel's bandwidth; correct either.",
        "no-flow" => "The router does not forward the flow; run `bierctl why` there.",
        "source-on-link" => "The source's address is in the subnets or `sources` of the members' LAN.",
        "other-ingress" => "The router takes the flow from an ingress that this PCE has not chosen; look for a [[path]].",
        _ => "Run `bierctl why` on that router.",
    })
}

impl Verdict<'_> {
    fn name(&self, router: IpAddr) -> String {
        self.known.topology.router_name(router)
    }

    fn counts(&self, router: IpAddr) -> Option<&Counts> {
        self.readings.get(&router)?.as_ref().ok()
    }

    fn steps(&self) -> Vec<Step> {
        let mut ingresses = self.subject.ingresses.iter();
        let Some(&ingress) = ingresses.find(|&&at| self.counts(at).is_some()) else {
            let cause = self
                .subject
                .ingresses
                .iter()
                .find_map(|at| self.readings.get(at)?.as_ref().err());
            let cause = cause.map_or("it cannot be asked", String::as_str);
            let finding = format!(
                "The packets are not followed, for the ingress marks none ({cause}); `bierctl why` on each router does that"
            );
            return vec![Step::ok(Stage::Packets, finding)];
        };
        let mut steps = Vec::new();
        let mut losses = Vec::new();
        for &router in &self.subject.routers {
            losses.extend(self.losses_into(router));
            let own = self.losses_at(router);
            if losses.is_empty() && own.is_empty() && self.total > 0 {
                steps.extend(self.hop_step(router));
            }
            losses.extend(own);
        }
        if steps.len() > MOST_LISTED {
            steps = vec![Step::ok(
                Stage::Hop,
                format!("{} routers lose none of its packets", steps.len()),
            )];
        }
        if losses.is_empty() {
            losses.extend(
                self.subject
                    .plan
                    .egresses
                    .iter()
                    .filter_map(|&at| self.unexplained_loss(at)),
            );
        }
        let mut losses = losses.into_iter();
        steps.push(match losses.next() {
            Some(first) => self.blame(first, losses),
            None if self.total == 0 => self.silence_step(ingress),
            None => self.success_step(),
        });
        steps
    }

    fn blame(&self, first: Loss, others: impl Iterator<Item = Loss>) -> Step {
        let mut step = first.step;
        let mut places = Vec::from_iter(
            others
                .map(|loss| loss.place)
                .filter(|it| *it != first.place),
        );
        places.dedup();
        places.truncate(5);
        if !places.is_empty() {
            step.finding += &format!(". Packets are also lost at {}", places.join(", "));
        }
        let is_whole = |&at: &IpAddr| self.counts(at).is_some_and(|it| it.delivered >= self.total);
        if self.subject.is_doubled
            && self.total > 0
            && self.subject.plan.egresses.iter().all(is_whole)
        {
            step.finding += ". The second copy makes up for it";
        }
        step
    }

    fn silence_step(&self, ingress: IpAddr) -> Step {
        let counts = self.counts(ingress);
        let fault = counts.and_then(|it| it.source_fault.as_ref().or(it.forwarder_fault.as_ref()));
        let cause = fault.map_or("the source sends nothing that gets there", String::as_str);
        let finding = format!(
            "No packet entered the domain at {} in a second: {cause}",
            self.name(ingress)
        );
        Step::broken(
            Stage::Packets,
            finding,
            "See that the source is sending. Behind a snooping switch, set upstream-join = true.",
        )
    }

    fn success_step(&self) -> Step {
        let egresses = &self.subject.plan.egresses;
        let unheard = egresses
            .iter()
            .filter(|&&at| self.counts(at).is_none())
            .count();
        let mut finding = format!(
            "All {} marked packets reached {} of {} egress(es)",
            self.total,
            egresses.len() - unheard,
            egresses.len()
        );
        if unheard > 0 {
            finding += "; the rest give no counts";
        }
        Step::ok(Stage::Packets, finding)
    }

    /// `None` for a router of plain BIER that the packets do not pass.
    fn hop_step(&self, router: IpAddr) -> Option<Step> {
        let name = self.name(router);
        let counts = match self.readings.get(&router)? {
            Ok(counts) => counts,
            Err(cause) => {
                return Some(Step::ok(
                    Stage::Hop,
                    format!("{name} gives no counts: {cause}"),
                ));
            }
        };
        let mut parts = Vec::new();
        parts.extend((counts.entered > 0).then(|| format!("takes in {}", counts.entered)));
        parts.extend((counts.received > 0).then(|| format!("receives {}", counts.received)));
        for sent in &counts.sent {
            let ends = Vec::from_iter(self.ends(router, sent).into_iter().map(|at| self.name(at)));
            let ends = if ends.is_empty() {
                sent.to.to_string()
            } else {
                ends.join(" and ")
            };
            parts.push(format!("sends {} to {ends}", sent.packets));
        }
        parts.extend(
            (counts.diverted > 0).then(|| format!("sends {} into detours", counts.diverted)),
        );
        // Copies are counted before they are merged.
        let verb = if self.subject.is_doubled {
            "merges"
        } else {
            "delivers"
        };
        parts.extend((counts.delivered > 0).then(|| format!("{verb} {}", counts.delivered)));
        parts.extend(
            self.stands_by(counts)
                .then(|| "leaves its members to another router".into()),
        );
        (!parts.is_empty()).then(|| Step::ok(Stage::Hop, format!("{name} {}", parts.join(", "))))
    }

    /// The routers that an adjacency leads to.
    fn ends(&self, router: IpAddr, sent: &Sent) -> Vec<IpAddr> {
        let planned = sent
            .bit
            .and_then(|bit| self.subject.bits.get(&(router, bit)));
        planned
            .cloned()
            .unwrap_or_else(|| Vec::from_iter(self.owners.get(&sent.to).copied()))
    }

    fn stands_by(&self, counts: &Counts) -> bool {
        counts.stands_by
            && self
                .readings
                .values()
                .flatten()
                .any(|other| other.delivered > 0)
    }

    fn losses_into(&self, router: IpAddr) -> Option<Loss> {
        let (counts, senders) = (self.counts(router)?, self.senders.get(&router)?);
        let expected = senders
            .iter()
            .fold(0u32, |sum, (.., sent)| sum.saturating_add(sent.packets));
        let lost = expected
            .checked_sub(counts.received)
            .filter(|lost| *lost > 0)?;
        let (senders, expected) = self
            .suspects(counts, senders, lost)
            .unwrap_or((senders.clone(), expected));
        let to = self.name(router);
        let names = Vec::from_iter(senders.iter().map(|(from, ..)| self.name(*from)));
        let place = format!("the link {} - {to}", names.join(&format!(" - {to} or ")));
        let at_sender = senders
            .iter()
            .find_map(|&(from, counts, _)| Some((from, dropped(counts, &ON_DEPARTURE)?.0)));
        let (finding, advice) = if let Some((cause, packets)) = dropped(counts, &ON_ARRIVAL) {
            (
                format!(
                    "{to} drops {packets} of {expected} packets from {} as {cause}",
                    names.join(" and ")
                ),
                advice_on(cause),
            )
        } else if let Some((from, cause)) = at_sender {
            (
                format!(
                    "{} drops {lost} of {expected} packets for {place} as {cause}",
                    self.name(from)
                ),
                advice_on(cause),
            )
        } else if let Some(fault) = &counts.forwarder_fault {
            (
                format!(
                    "{lost} of {expected} packets are lost on {place}, or before the forwarder of {to}, which says: {fault}"
                ),
                "See `bierctl status` there.",
            )
        } else if senders
            .iter()
            .any(|&(from, _, sent)| self.queue_drops(from, sent))
        {
            (
                format!("{lost} of {expected} packets are lost on {place}, whose queue drops"),
                "Give the link and its channels their true bandwidth, or drain it.",
            )
        } else {
            (
                format!("{lost} of {expected} packets are lost on {place}"),
                "Check its cable, optics and MTU, any switch in it, and the tc filters at both ends. `bierctl drain` takes trees off it.",
            )
        };
        Some(Loss {
            place,
            step: Step::broken(Stage::Hop, finding, advice),
        })
    }

    /// The senders whose own links fall short, and what they sent, if those account for the loss.
    fn suspects<'s>(
        &self,
        counts: &Counts,
        senders: &[Sender<'s>],
        lost: u32,
    ) -> Option<(Vec<Sender<'s>>, u32)> {
        let sent_by = |router: IpAddr| {
            let own = senders.iter().filter(|(from, ..)| *from == router);
            own.map(|(.., sent)| u64::from(sent.packets)).sum::<u64>()
        };
        let arrived_from = |router: IpAddr| {
            let own = counts
                .arrived
                .iter()
                .filter(|(at, _)| self.owners.get(at) == Some(&router));
            own.map(|(_, packets)| u64::from(*packets))
                .max()
                .unwrap_or(0)
        };
        let short = senders
            .iter()
            .filter(|(from, ..)| arrived_from(*from) < sent_by(*from));
        let short = Vec::from_iter(short.copied());
        let expected = short
            .iter()
            .fold(0u32, |sum, (.., sent)| sum.saturating_add(sent.packets));
        (expected >= lost).then_some((short, expected))
    }

    fn queue_drops(&self, from: IpAddr, sent: &Sent) -> bool {
        let (topology, id) = (&self.known.topology, self.subject.sub_domain);
        let owners = topology
            .graph(id)
            .zip(sent.bit)
            .map_or(&[][..], |(graph, bit)| graph.owners(bit));
        let mut own = owners.iter().filter(|link| link.from == Node::Router(from));
        own.any(|link| {
            topology
                .properties()
                .reported(id, link)
                .is_some_and(|load| load.drops > 0)
        })
    }

    /// Whether some neighbour's shortfall accounts for a router's drops on departure.
    fn is_blamed_downstream(&self, router: IpAddr, counts: &Counts) -> bool {
        let mut ends = counts.sent.iter().flat_map(|sent| self.ends(router, sent));
        ends.any(|end| self.losses_into(end).is_some())
    }

    fn losses_at(&self, router: IpAddr) -> Vec<Loss> {
        let Some(counts) = self.counts(router) else {
            return Vec::new();
        };
        let (name, mut findings) = (self.name(router), Vec::new());
        let had = counts.entered.saturating_add(counts.received);
        for (cause, &packets) in &counts.drops {
            let is_excused = match &**cause {
                "other-ingress" => self.subject.is_doubled,
                "other-interface" => counts.entered > 0,
                // A path of the operator's may lead to a router with no members.
                "no-receiver" => self.stands_by(counts) || !self.has_members(router),
                cause if ON_ARRIVAL.contains(&cause) => self.losses_into(router).is_some(),
                cause => ON_DEPARTURE.contains(&cause) && self.is_blamed_downstream(router, counts),
            };
            if !is_excused {
                let mut finding = format!(
                    "{name} drops {packets} of {} packets as {cause}",
                    had.max(packets)
                );
                let remark = counts
                    .member_fault
                    .as_ref()
                    .filter(|_| cause == "no-receiver");
                finding.extend(remark.map(|fault| format!(": {fault}")));
                findings.push((finding, advice_on(cause)));
            }
        }
        let planned = self.subject.bits.range((router, 0)..=(router, u32::MAX));
        let unused =
            planned.filter(|((_, bit), _)| counts.sent.iter().all(|sent| sent.bit != Some(*bit)));
        let unused = unused.filter(|(_, ends)| {
            ends.iter()
                .any(|&end| self.counts(end).is_none_or(|it| it.received == 0))
        });
        if had > 0 && counts.diverted == 0 && findings.is_empty() && !self.subject.is_doubled {
            findings.extend(unused.filter(|((_, bit), _)| self.has_set_of(counts, *bit)).map(|((_, bit), ends)| {
                let finding = format!("{name} sends none of {had} packets to {}: it has no adjacency for bit {bit}", self.name(ends[0]));
                (finding, "Compare `bierctl show bift` there with `bierctl show topology`.")
            }));
        }
        let loss = |(finding, advice): (String, &str)| Loss {
            place: name.clone(),
            step: Step::broken(Stage::Hop, finding, advice),
        };
        findings.into_iter().map(loss).collect()
    }

    /// A router on several sets may have lost one set's packets further up.
    fn has_set_of(&self, counts: &Counts, bit: u32) -> bool {
        let bsl = self.known.topology.bsl(self.subject.sub_domain);
        let mut all = self
            .subject
            .bits
            .keys()
            .map(|(_, other)| bsl.locate(*other).0);
        let set = bsl.locate(bit).0;
        all.all(|other| other == set)
            || counts.entered > 0
            || counts
                .sent
                .iter()
                .filter_map(|sent| sent.bit)
                .any(|other| other > 0 && bsl.locate(other).0 == set)
    }

    fn has_members(&self, router: IpAddr) -> bool {
        let address = self.known.routers.with_prefix(router).map(|it| it.address);
        self.known
            .demand
            .channels
            .members(self.subject.packet)
            .any(|it| Some(it.router) == address)
    }

    /// For an egress that falls short though no count shows why.
    fn unexplained_loss(&self, egress: IpAddr) -> Option<Loss> {
        let counts = self.counts(egress)?;
        let entered = self
            .subject
            .ingresses
            .iter()
            .filter_map(|&at| Some(self.counts(at)?.entered));
        let least = entered.filter(|packets| *packets > 0).min()?;
        let arrived = counts
            .delivered
            .saturating_add(counts.drops.get("no-receiver").copied().unwrap_or(0));
        let lost = least.checked_sub(arrived).filter(|lost| *lost > 0)?;
        let name = self.name(egress);
        let blind = self
            .readings
            .iter()
            .find_map(|(&at, it)| Some((at, it.as_ref().err()?)));
        let diverting = self
            .readings
            .iter()
            .find(|(_, it)| it.as_ref().is_ok_and(|it| it.diverted > 0));
        let cause = match (diverting, blind) {
            _ if counts.received >= least => {
                format!("{name} receives them, and has no bit that delivers them")
            }
            (Some((&at, _)), _) => format!("they are lost on a detour from {}", self.name(at)),
            (_, Some((at, why))) => format!(
                "they are lost at or beside {}, which gives no counts: {why}",
                self.name(at)
            ),
            _ => "no router on the plan has counted them".into(),
        };
        let finding = format!("{name} misses {lost} of {least} packets: {cause}");
        Some(Loss {
            place: name,
            step: Step::broken(
                Stage::Hop,
                finding,
                "`bierctl trace` shows how far they get.",
            ),
        })
    }
}
