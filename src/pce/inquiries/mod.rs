//! Asks the routers on an operator's behalf: for a `ping` or a `trace`, and for the counts of `why`.
//!
//! An `Examination` takes the routers of a flow through its steps, and `verdict` says from their
//! counts where packets were lost. A probe is the ingress's work, to which the PCE adds its plan. A
//! router that does not answer in time is left out, and the result says so.

mod examination;
mod outbox;
mod subject;
mod verdict;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use self::examination::Examination;
use self::outbox::Outbox;
pub use self::subject::Subject;
use super::knowledge::Knowledge;
use super::topology::Node;
use crate::api::probe::Reporter;
use crate::api::{Answer, Reply, Step, Ticket};
use crate::model::inquiry::{Finding, Inquiry, Outcome, Probe, Response};

const MOST_RUNNING: usize = 16;
const MOST_RESPONSES: usize = 32_768;
/// Longer than an ingress takes.
const PROBE_TIME: Duration = Duration::from_secs(25);
/// Keeps these tickets apart from those of `what-if`.
const FIRST_TICKET: u64 = 1 << 63;

#[derive(Default)]
pub struct Inquiries {
    last_id: u32,
    examinations: BTreeMap<u32, (Examination, Vec<Waiter>)>,
    probes: BTreeMap<u32, RunningProbe>,
    pub outbox: Outbox,
    answers: VecDeque<(Ticket, Answer)>,
}

/// A `why` that waits for the counts.
struct Waiter {
    ticket: Ticket,
    before: Vec<Step>,
    /// It stands only if the counts show no fault.
    doubt: Option<Step>,
}

struct RunningProbe {
    ticket: Ticket,
    probe: Probe,
    subject: Subject,
    /// The ingresses that have yet to finish, by the addresses of their sessions, and numbered.
    awaited: BTreeMap<IpAddr, usize>,
    responses: Vec<Response>,
    outcome: Outcome,
    end: Instant,
}

impl Inquiries {
    fn admit(&mut self) -> Result<(u32, Ticket), String> {
        let waiters = self.examinations.values().map(|(_, waiters)| waiters.len());
        if waiters.sum::<usize>() + self.probes.len() >= MOST_RUNNING {
            return Err(format!(
                "{MOST_RUNNING} inquiries are running already; try again"
            ));
        }
        self.last_id = self.last_id.wrapping_add(1);
        Ok((self.last_id, Ticket(FIRST_TICKET | u64::from(self.last_id))))
    }

    /// Those who ask about one flow at one time share its examination.
    pub fn examine(
        &mut self,
        now: Instant,
        known: &Knowledge,
        subject: Subject,
        before: Vec<Step>,
        doubt: Option<Step>,
    ) -> Result<Ticket, String> {
        let (id, ticket) = self.admit()?;
        let waiter = Waiter {
            ticket,
            before,
            doubt,
        };
        match self
            .examinations
            .values_mut()
            .find(|(it, _)| it.subject.packet == subject.packet)
        {
            Some((_, waiters)) => waiters.push(waiter),
            None => {
                let examination = Examination::start(now, known, id, subject, &mut self.outbox);
                self.examinations.insert(id, (examination, vec![waiter]));
            }
        }
        Ok(ticket)
    }

    pub fn probe(
        &mut self,
        now: Instant,
        known: &Knowledge,
        subject: Subject,
        probe: Probe,
    ) -> Result<Ticket, String> {
        let sessions = subject
            .ingresses
            .iter()
            .filter_map(|&at| subject::session_of(known, at));
        let awaited = BTreeMap::from_iter(sessions.zip(0..));
        if awaited.is_empty() {
            return Err(match subject.ingresses.first() {
                Some(&at) => format!(
                    "the ingress {} cannot be asked; it needs a session and bierd 0.2",
                    known.topology.router_name(at)
                ),
                None => format!(
                    "no ingress has a tree for {}; run `bierctl why`",
                    probe.flow
                ),
            });
        }
        let (id, ticket) = self.admit()?;
        for &address in awaited.keys() {
            self.outbox.push(address, Inquiry::Probe { id, probe });
        }
        let (responses, outcome) = Default::default();
        self.probes.insert(
            id,
            RunningProbe {
                ticket,
                probe,
                subject,
                awaited,
                responses,
                outcome,
                end: now + PROBE_TIME,
            },
        );
        Ok(ticket)
    }

    pub fn take_finding(
        &mut self,
        now: Instant,
        known: &Knowledge,
        address: IpAddr,
        finding: Finding,
    ) {
        let (Finding::Done { id }
        | Finding::Refused { id, .. }
        | Finding::Counts { id, .. }
        | Finding::Response { id, .. }
        | Finding::Probed { id, .. }) = finding
        else {
            return;
        };
        if let Some((examination, _)) = self.examinations.get_mut(&id) {
            examination.take_finding(address, finding);
        } else if let Some(running) = self.probes.get_mut(&id) {
            running
                .take_finding(address, finding)
                .unwrap_or_else(|cause| self.fail_probe(known, id, address, &cause));
        }
        self.handle_timeout(now, known);
    }

    pub fn session_lost(&mut self, now: Instant, known: &Knowledge, address: IpAddr) {
        self.outbox.session_lost(address);
        let ids = self.examinations.keys().chain(self.probes.keys());
        for id in Vec::from_iter(ids.copied()) {
            let cause = "its session was lost".into();
            self.take_finding(now, known, address, Finding::Refused { id, cause });
        }
    }

    fn fail_probe(&mut self, known: &Knowledge, id: u32, address: IpAddr, cause: &str) {
        let name = known
            .topology
            .router_name(known.routers.get(address).map_or(address, |it| it.prefix));
        let failure = |running: RunningProbe| {
            (
                running.ticket,
                Answer::Whole(Reply::Error(format!("{name}: {cause}"))),
            )
        };
        self.answers.extend(self.probes.remove(&id).map(failure));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let examinations = self.examinations.values().map(|(it, _)| it.deadline());
        examinations
            .chain(self.probes.values().map(|it| it.end))
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant, known: &Knowledge) {
        let ended = self
            .examinations
            .extract_if(.., |_, (it, _)| it.advance(now, &mut self.outbox));
        for (_, (examination, waiters)) in ended {
            let found = verdict::steps(known, &examination.subject, &examination.readings);
            for Waiter {
                ticket,
                before,
                doubt,
            } in waiters
            {
                let steps =
                    Step::up_to_the_break([before, found.clone(), Vec::from_iter(doubt)].concat());
                self.answers
                    .push_back((ticket, Answer::Whole(Reply::of(steps))));
            }
        }
        for (_, running) in self
            .probes
            .extract_if(.., |_, it| it.awaited.is_empty() || it.end <= now)
        {
            self.answers
                .push_back((running.ticket, Answer::Whole(running.reply(known))));
        }
    }

    pub fn poll_answer(&mut self) -> Option<(Ticket, Answer)> {
        self.answers.pop_front()
    }
}

impl RunningProbe {
    fn take_finding(&mut self, address: IpAddr, finding: Finding) -> Result<(), String> {
        let Some(&place) = self.awaited.get(&address) else {
            return Ok(());
        };
        match finding {
            Finding::Response { response, .. } if self.responses.len() < MOST_RESPONSES => {
                // Two ingresses number their packets alike.
                let packet = usize::from(response.packet as u16) | place << 16;
                self.responses.push(Response {
                    packet,
                    ..*response
                });
            }
            Finding::Probed { outcome, .. } => {
                self.outcome = outcome;
                self.awaited.remove(&address);
            }
            Finding::Refused { cause, .. } => return Err(cause),
            _ => {}
        }
        Ok(())
    }

    fn reply(&self, known: &Knowledge) -> Reply {
        if !self.awaited.is_empty() {
            return Reply::Error("the ingress does not answer".into());
        }
        let topology = &known.topology;
        let name_of = |address| {
            let router = topology.site(Node::Router(address)).map(|_| address);
            Some(topology.router_name(router.or_else(|| topology.owner_of(address))?))
        };
        let (probe, plan) = (self.probe, Some(&self.subject.plan));
        Reply::of(
            Reporter {
                probe,
                responses: &self.responses,
                outcome: &self.outcome,
                plan,
                name_of: &name_of,
            }
            .report(),
        )
    }
}
