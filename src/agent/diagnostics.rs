//! Does what an operator or a PCE asks for `ping`, `trace` and `why`, and says whom each result is for.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use super::dataplane::Dataplane;
use super::examiner::{self, Asker, Examiner};
use super::fabric::Fabric;
use super::oam::{Clock, Probed, Prober, Reply as OamReply, Responder};
use crate::api::probe::Reporter;
use crate::api::{Reply, Ticket, check_packet};
use crate::bier::{Flow, Mark};
use crate::model::catalog::Catalog;
use crate::model::inquiry::{Counts, Finding, Inquiry, Probe};
use crate::model::oam::Tally;
use crate::model::tables::Marking;

const INCAPABLE: &str = "its forwarder has no OAM";

pub struct Diagnostics {
    responder: Responder,
    prober: Prober<Client>,
    examiner: Examiner,
    catalog: Catalog,
    effects: VecDeque<Effect>,
}

#[derive(Clone, Copy)]
pub enum Client {
    Operator(Ticket),
    /// With its inquiry's id.
    Pce(SocketAddr, u32),
}

pub enum Effect {
    Answer(Ticket, Reply),
    Finding(SocketAddr, Finding),
    /// They still lack what the router itself sees wrong with the flow.
    Counts(SocketAddr, u32, Flow, Box<Counts>),
    Datagram(SocketAddr, Vec<u8>),
}

/// What the parts work on.
pub type Router<'a> = (&'a Fabric, &'a mut Dataplane);

impl Diagnostics {
    pub fn new(clock: Clock, seed: u64) -> Self {
        Self {
            responder: Responder::new(clock),
            prober: Prober::new(clock, seed),
            examiner: Examiner::default(),
            catalog: Catalog::default(),
            effects: VecDeque::new(),
        }
    }

    /// As the last PCE to speak has it.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn poll(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn probe(
        &mut self,
        now: Instant,
        (fabric, dataplane): Router,
        client: Client,
        probe: Probe,
    ) -> Result<(), String> {
        let packet = probe.flow;
        check_packet(packet.source.addr(), packet.group.addr())?;
        let tree = dataplane.flows().imposed_on(packet).ok_or_else(|| {
            format!("{packet} does not enter the domain at this router; ask its ingress or the PCE, or run `bierctl why`")
        })?;
        if self.prober.is_full() {
            return Err("too many pings and traces are running; try again".into());
        }
        dataplane.forwarder_mut().oam().ok_or(INCAPABLE)?;
        let label_bytes = match tree.marking {
            Marking::None => packet.rd.vpn().map_or(0, |_| 4),
            _ => Mark::LENGTH,
        };
        self.prober
            .start(now, fabric, client, probe, &tree, label_bytes);
        self.advance(now, (fabric, dataplane));
        Ok(())
    }

    /// What was counted of a flow's packets since the last call, if that was a moment ago.
    pub fn sample(
        &mut self,
        now: Instant,
        dataplane: &mut Dataplane,
        packet: Flow,
    ) -> Option<Tally> {
        let (port, asker) = (dataplane.forwarder_mut().oam()?, Asker::Local(packet));
        let last = self.examiner.end(port, asker);
        // If it cannot be counted, the next `why` judges the router as a whole.
        let _ = self.examiner.count(now, port, asker, packet, 0);
        last.map(|(_, tally)| tally)
    }

    pub fn take_inquiry(
        &mut self,
        now: Instant,
        router: Router,
        pce: SocketAddr,
        inquiry: Inquiry,
    ) {
        let id = match inquiry {
            Inquiry::Catalog { is_first, entries } => {
                if is_first {
                    self.catalog = Catalog::default();
                }
                return self.catalog.extend(entries);
            }
            Inquiry::Count { id, .. }
            | Inquiry::Mark { id }
            | Inquiry::Read { id }
            | Inquiry::Probe { id, .. } => id,
        };
        if let Err(cause) = self.carry_out(now, router, (pce, id), &inquiry) {
            self.effects
                .push_back(Effect::Finding(pce, Finding::Refused { id, cause }));
        }
    }

    fn carry_out(
        &mut self,
        now: Instant,
        (fabric, dataplane): Router,
        (pce, id): (SocketAddr, u32),
        inquiry: &Inquiry,
    ) -> Result<(), String> {
        const UNKNOWN: &str = "it is not counting that flow";
        let (port, asker) = (
            dataplane.forwarder_mut().oam().ok_or(INCAPABLE)?,
            Asker::Pce(pce, id),
        );
        match *inquiry {
            Inquiry::Count { flow, colour, .. } => {
                check_packet(flow.source.addr(), flow.group.addr())?;
                self.examiner.count(now, port, asker, flow, colour)?;
                self.effects
                    .push_back(Effect::Finding(pce, Finding::Done { id }));
            }
            Inquiry::Mark { .. } if !self.examiner.mark(now, port, fabric, asker) => {
                return Err(UNKNOWN.into());
            }
            Inquiry::Read { .. } => {
                let (flow, tally) = self.examiner.end(port, asker).ok_or(UNKNOWN)?;
                self.effects.push_back(Effect::Counts(
                    pce,
                    id,
                    flow,
                    examiner::counts(fabric, tally).into(),
                ));
            }
            Inquiry::Probe { probe, .. } => {
                self.probe(now, (fabric, dataplane), Client::Pce(pce, id), probe)?
            }
            Inquiry::Mark { .. } | Inquiry::Catalog { .. } => {}
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.prober
            .deadline()
            .into_iter()
            .chain(self.examiner.deadline())
            .min()
    }

    /// Handles the OAM packets that have come, and whatever is due.
    pub fn advance(&mut self, now: Instant, (fabric, dataplane): Router) {
        let Some(port) = dataplane.forwarder_mut().oam() else {
            return;
        };
        for arrival in port.take_arrivals() {
            let is_ours = |handle| self.prober.has_handle(handle);
            match self
                .responder
                .handle(now, (fabric, &mut *port), &arrival, is_ours)
            {
                Some(OamReply::Ours(reply)) => self.prober.take_reply(now, fabric, reply),
                Some(OamReply::Datagram(to, bytes)) => {
                    self.effects.push_back(Effect::Datagram(to, bytes))
                }
                None => {}
            }
        }
        for asker in self.examiner.handle_timeout(now, port) {
            if let Asker::Pce(pce, id) = asker {
                self.effects
                    .push_back(Effect::Finding(pce, Finding::Done { id }));
            }
        }
        for probed in self.prober.advance(now, fabric, port) {
            self.conclude(probed);
        }
    }

    fn conclude(
        &mut self,
        Probed {
            asker,
            probe,
            responses,
            outcome,
        }: Probed<Client>,
    ) {
        match asker {
            Client::Operator(ticket) => {
                let reporter = Reporter {
                    probe,
                    responses: &responses,
                    outcome: &outcome,
                    plan: None,
                    name_of: &|_| None,
                };
                self.effects
                    .push_back(Effect::Answer(ticket, Reply::of(reporter.report())));
            }
            Client::Pce(pce, id) => {
                let responses = responses.into_iter().map(|it| Finding::Response {
                    id,
                    response: it.into(),
                });
                let findings = responses.chain([Finding::Probed { id, outcome }]);
                self.effects
                    .extend(findings.map(|finding| Effect::Finding(pce, finding)));
            }
        }
    }
}
