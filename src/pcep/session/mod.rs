//! One PCEP session, from an open stream to its end (RFC 5440 appendix A), for either role.
//!
//! The owner feeds it the stream's events, takes [`Event`]s until there are none, and then asks
//! for what to transmit. Faults in messages are answered here and never reach the owner.
//!
//! `Opening` negotiates. Once the session is up, the `Inbox` cuts the bytes into checked items,
//! `Reassembly` joins their fragments, and at a PCE the `Ledger` compares reports with requests.

mod event;
mod inbox;
mod ledger;
mod links;
mod notices;
mod opening;
mod reassembly;
mod settings;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use serde::{Deserialize, Serialize};

pub use self::event::Event;
use self::inbox::{Inbox, Received, UnknownRate};
use self::ledger::Ledger;
use self::opening::{Opening, Step};
use self::reassembly::Reassembly;
pub use self::settings::Settings;
use super::item::Item;
use super::model::{
    Answer, Assignment, DeliveryRate, Drains, FlowRate, Holding, Instruction, LinkReport,
    LoadReport, LspReport, LspUpdate, Neighborhood, Request, Setup, Watch,
};
use super::object::{self, Open, Route, insight};
use super::{Dialect, ErrorCode, Fault, Features, Kind, Message, Role, mapping, rules};
use crate::bier::{Bsl, Tree};
use crate::model;
use crate::model::inquiry::{Finding, Inquiry};
use crate::model::stream::{StreamAction, StreamEvent};

/// Messages that can wait are built only while less than this is queued.
const BATCH: usize = 64 << 10;
/// A peer that leaves this much unread, yet goes on asking, loses its session.
const MAX_QUEUED: usize = 32 << 20;

/// RFC 5440 section 7.17.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Unexplained = 1,
    DeadTimer = 2,
    Malformed = 3,
    UnknownRequests = 4,
    UnknownMessages = 5,
}

/// For `show pce`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct SessionStatus {
    pub messages_in: u64,
    pub messages_out: u64,
    pub errors_in: u64,
    pub errors_out: u64,
    pub last_error: Option<String>,
}

enum Phase {
    Opening(Opening),
    Up {
        since: Instant,
    },
    /// Whether the stream is still to be told.
    Ended {
        must_close: bool,
    },
}

pub struct Session {
    /// Names the peer in logs.
    peer: String,
    role: Role,
    dialect: Dialect,
    phase: Phase,
    our_open: Open,
    peer_dead_timer: Option<Duration>,
    features: Features,
    inbox: Inbox,
    reassembly: Reassembly,
    ledger: Ledger,
    /// What identifies the message that was last handed out.
    last_received: Item,
    unknown_messages: UnknownRate,
    unknown_requests: UnknownRate,
    events: VecDeque<Event>,
    output: BytesMut,
    writable: bool,
    last_heard: Instant,
    last_sent: Instant,
    status: SessionStatus,
}

impl Session {
    /// The stream has just opened. `session_id` should count the sessions with this peer.
    pub fn new(now: Instant, settings: Settings, peer: String, session_id: u8) -> Self {
        let mut session = Self {
            peer,
            role: settings.role,
            our_open: settings.open(session_id),
            dialect: settings.dialect,
            phase: Phase::Opening(Opening::new(now)),
            peer_dead_timer: None,
            features: Features::default(),
            inbox: Inbox::default(),
            reassembly: Reassembly::default(),
            ledger: Ledger::default(),
            last_received: Item::default(),
            unknown_messages: UnknownRate::default(),
            unknown_requests: UnknownRate::default(),
            events: VecDeque::new(),
            output: BytesMut::new(),
            writable: true,
            last_heard: now,
            last_sent: now,
            status: SessionStatus::default(),
        };
        session.send_open();
        session
    }

    /// The last bytes for a second connection from a peer that has a session (RFC 5440 7.15).
    pub fn refuse_second_connection() -> StreamAction {
        let mut out = BytesMut::new();
        Kind::Error.write(&mut out, |out| {
            object::write_error(out, ErrorCode::SECOND_SESSION)
        });
        StreamAction::Close(out.freeze())
    }

    pub fn up_since(&self) -> Option<Instant> {
        match self.phase {
            Phase::Up { since } => Some(since),
            _ => None,
        }
    }

    /// Nothing is in it before the peer's Open has come.
    pub fn features(&self) -> &Features {
        &self.features
    }

    pub fn status(&self) -> &SessionStatus {
        &self.status
    }

    /// Whether the encoding of `setup` has room for the tree on this session.
    pub fn fits(&self, tree: &Tree, bsl: Bsl, setup: Setup) -> bool {
        Route::fits(tree, bsl, setup, &self.dialect)
    }

    pub fn handle_stream(&mut self, now: Instant, event: StreamEvent) {
        match event {
            _ if matches!(self.phase, Phase::Ended { .. }) => {}
            StreamEvent::Received(bytes) => {
                self.last_heard = now;
                self.inbox.extend(&bytes);
            }
            StreamEvent::Writable => self.writable = true,
            StreamEvent::Closed(cause) => {
                self.end(cause);
                self.phase = Phase::Ended { must_close: false };
            }
            StreamEvent::Opened { .. } => {}
        }
    }

    /// To be called until it returns `None`, after every call that takes `&mut self`.
    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        while self.events.is_empty() && !matches!(self.phase, Phase::Ended { .. }) {
            let handled = match self
                .inbox
                .next_item(self.role, &self.features, &self.dialect)
            {
                Ok(Some(received)) => {
                    self.handle_item(now, received);
                    Ok(())
                }
                Ok(None) => {
                    let message = self.inbox.next_message()?;
                    self.status.messages_in += 1;
                    self.handle_message(now, message)
                }
                Err(fault) => Err(fault),
            };
            if let Err(fault) = handled {
                self.refuse_item(&Item::default(), fault);
            }
        }
        self.events.pop_front()
    }

    fn handle_message(
        &mut self,
        now: Instant,
        message: Result<Message, Fault>,
    ) -> Result<(), Fault> {
        let Phase::Opening(opening) = &mut self.phase else {
            return self.dispatch(now, message?);
        };
        let step = opening.negotiate(now, message, self.role, &self.dialect)?;
        if opening.is_complete() {
            self.phase = Phase::Up { since: now };
            self.events.push_back(Event::Up);
        }
        match step {
            Step::Accept {
                features,
                dead_timer,
            } => {
                self.peer_dead_timer = dead_timer;
                self.dialect.chen_sets = features.chen_sets;
                self.features = features;
                self.send_keepalive();
            }
            Step::Propose(proposal) => {
                self.queue(Kind::Error, |out, dialect| {
                    object::write_error(out, ErrorCode::NEGOTIABLE);
                    proposal.write(out, &dialect.points);
                });
            }
            Step::Reopen {
                keepalive,
                dead_timer,
            } => {
                self.our_open.keepalive = keepalive;
                self.our_open.dead_timer = dead_timer;
                self.send_open();
            }
            Step::Nothing => {}
            Step::End(cause) => self.end(cause),
        }
        Ok(())
    }

    fn send_open(&mut self) {
        let open = self.our_open.clone();
        self.queue(Kind::Open, |out, dialect| open.write(out, &dialect.points));
    }

    fn dispatch(&mut self, now: Instant, mut message: Message) -> Result<(), Fault> {
        match message.kind {
            Kind::Keepalive => while message.next_object(&self.dialect)?.is_some() {},
            Kind::Error | Kind::Notification => {
                notices::read(message, &self.dialect, &mut self.events, |code| {
                    let (peer, error) = (self.peer.clone(), code.to_string());
                    self.status.errors_in += 1;
                    self.status.last_error = Some(format!("received: error {error}"));
                    model::Event::PcErrReceived { peer, error }.emit();
                })?;
            }
            Kind::Close => self.end(notices::read_close(message, &self.dialect)?),
            Kind::Open => return Err(Fault::fatal(ErrorCode::INVALID_OPEN, "a second Open came")),
            // RFC 8253 section 3.2.
            Kind::StartTls => {
                return Err(Fault::fatal(
                    ErrorCode::TLS_TOO_LATE,
                    "StartTLS came too late",
                ));
            }
            kind if kind == Kind::links(&self.dialect) && self.features.links => {
                links::read(message, self.role, &self.dialect, &mut self.events)?;
            }
            Kind::Unknown(_) => {
                let fault = Fault::new(
                    ErrorCode::NOT_SUPPORTED,
                    format!("{} is unknown", message.kind),
                );
                self.refuse_item(&Item::default(), fault);
                if self.unknown_messages.is_exceeded_by_another(now) {
                    self.close(CloseReason::UnknownMessages, "too many unknown messages");
                }
            }
            _ => self.inbox.start_reading(message),
        }
        Ok(())
    }

    fn handle_item(&mut self, now: Instant, Received { kind, item, fault }: Received) {
        let is_refused = fault.is_some();
        if let Some(fault) = fault {
            self.refuse_item(&item, fault);
        }
        if self.up_since().is_none() {
            return;
        }
        match self.reassembly.add(now, kind, item, is_refused) {
            Ok(Some(whole)) => self.accept(kind, whole),
            Ok(None) => {}
            Err(abandoned) => self.refuse_item(&abandoned.item, abandoned.fault),
        }
    }

    fn accept(&mut self, kind: Kind, item: Item) {
        let same_setup = match kind {
            Kind::Report => self.ledger.check_setup(&item),
            _ => Ok(()),
        };
        let complete = || rules::check_complete(kind, &item, &self.dialect.points);
        if let Err(fault) = same_setup.and_then(|()| complete()) {
            return self.refuse_item(&item, fault);
        }
        // The report counts all the same, for the router will heed no more updates.
        if kind == Kind::Report
            && let Some(fault) = self.ledger.note_delegation(&item)
        {
            self.refuse_item(&item, fault);
        }
        self.last_received = notices::subject_of(&item);
        self.events
            .extend(event::of_item(kind, item, &self.features));
    }

    /// Whether a message that can wait should be built now.
    pub fn has_room(&self) -> bool {
        self.up_since().is_some() && self.output.len() < BATCH
    }

    /// Queues one item as one message. False if it would pass 65,535 octets.
    #[must_use]
    fn send(&mut self, kind: Kind, item: &Item) -> bool {
        let fits = self.queue(kind, |out, dialect| item.write(out, kind, &dialect.points));
        if fits {
            self.ledger.note_sent(kind, item);
        }
        fits
    }

    /// False if it does not fit a message. A tree that does not fit the encoding is left out.
    #[must_use]
    pub fn send_report(&mut self, report: &LspReport) -> bool {
        let mut item = mapping::report::write(report, &self.dialect);
        item.drop_unagreed(&self.features);
        // The RRO only repeats the ERO, and the largest trees do not fit twice.
        self.send(Kind::Report, &item)
            || item.rro.take().is_some() && self.send(Kind::Report, &item)
    }

    /// False if its tree does not fit the encoding, or it does not fit a message.
    #[must_use]
    pub fn send_update(&mut self, update: &LspUpdate) -> bool {
        let message = mapping::update::write(update, &self.dialect);
        message.is_some_and(|(kind, mut item)| {
            item.drop_unagreed(&self.features);
            self.send(kind, &item)
        })
    }

    /// False if it does not fit a message.
    #[must_use]
    pub fn send_request(&mut self, request: &Request) -> bool {
        self.send(Kind::Request, &mapping::request::write_request(request))
    }

    /// An answer that does not fit is sent as NO-PATH.
    pub fn send_reply(&mut self, request: &Request, answer: &Answer) {
        let reply = mapping::request::write_reply(request, answer, &self.dialect);
        let sent = reply.is_some_and(|reply| self.send(Kind::Reply, &reply))
            || self.send(Kind::Reply, &mapping::request::no_path(request));
        debug_assert!(sent, "NO-PATH always fits a message");
    }

    /// These three need [`Features::links`]. The model's limits make each fit a message.
    pub fn send_link_report(&mut self, report: &LinkReport) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::links::write_report(out, report, &dialect.points)
        });
    }

    pub fn send_instruction(&mut self, instruction: &Instruction) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::links::write_instruction(out, instruction, &dialect.points)
        });
    }

    pub fn send_watch(&mut self, watch: Watch) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::links::write_watch(out, watch, &dialect.points)
        });
    }

    /// These three need [`Features::traffic`].
    pub fn send_loads(&mut self, report: &LoadReport) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::traffic::write_loads(out, report, &dialect.points)
        });
    }

    pub fn send_rate(&mut self, rate: FlowRate) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::traffic::write_rate(out, rate, &dialect.points)
        });
    }

    pub fn send_drains(&mut self, drains: &Drains) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::traffic::write_drains(out, drains, &dialect.points)
        });
    }

    /// These three need [`Features::insight`].
    pub fn send_delivery(&mut self, rate: DeliveryRate) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            insight::write_delivery(out, rate, &dialect.points)
        });
    }

    pub fn send_inquiry(&mut self, inquiry: &Inquiry) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            insight::write_json(out, insight::INQUIRY, inquiry, &dialect.points)
        });
    }

    pub fn send_finding(&mut self, finding: &Finding) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            insight::write_json(out, insight::FINDING, finding, &dialect.points)
        });
    }

    /// These three need [`Features::numbering`].
    pub fn send_neighborhood(&mut self, router: &Neighborhood) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::numbering::write_neighborhood(out, router, &dialect.points)
        });
    }

    pub fn send_holding(&mut self, holding: &Holding) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::numbering::write_holding(out, holding, &dialect.points)
        });
    }

    pub fn send_assignment(&mut self, assignment: &Assignment) {
        self.queue(Kind::links(&self.dialect), |out, dialect| {
            object::numbering::write_assignment(out, assignment, &dialect.points)
        });
    }

    pub fn send_end_of_sync(&mut self) {
        let sent = self.send(Kind::Report, &Item::end_of_sync());
        debug_assert!(sent, "the end of synchronisation always fits a message");
    }

    /// Answers the message of the last event with a PCErr. A fatal fault closes the session.
    pub fn refuse(&mut self, fault: Fault) {
        let item = std::mem::take(&mut self.last_received);
        self.refuse_item(&item, fault);
    }

    /// Answers the reply of the last event, which matches no request.
    pub fn refuse_unknown_reply(&mut self, now: Instant) {
        self.refuse(Fault::new(
            ErrorCode::UNKNOWN_REQUEST,
            "a reply to no request",
        ));
        if self.unknown_requests.is_exceeded_by_another(now) {
            self.close(
                CloseReason::UnknownRequests,
                "too many replies to no request",
            );
        }
    }

    fn refuse_item(&mut self, item: &Item, fault: Fault) {
        if fault.is_framing() && self.up_since().is_some() {
            let cause = format!("malformed message: {}", fault.cause);
            return self.close(CloseReason::Malformed, cause);
        }
        model::Event::PcErrSent {
            peer: self.peer.clone(),
            fault: fault.to_string(),
        }
        .emit();
        self.queue(Kind::Error, |out, dialect| {
            notices::write_error(out, item, fault.code, &dialect.points)
        });
        self.status.errors_out += 1;
        self.status.last_error = Some(format!("sent: {fault}"));
        if fault.ends_session() {
            self.close(CloseReason::Unexplained, fault.to_string());
        }
    }

    /// Sends a PCNtf of this type and value.
    pub fn notify(&mut self, notification: (u8, u8)) {
        self.queue(Kind::Notification, |out, _| {
            object::write_notification(out, notification)
        });
    }

    /// Also finds out whether a connection is half open: the peer's kernel then resets it.
    pub fn send_keepalive(&mut self) {
        self.queue(Kind::Keepalive, |_, _| {});
    }

    /// A Close is sent only on a session that is up.
    pub fn close(&mut self, reason: CloseReason, cause: impl Into<String>) {
        if self.up_since().is_some() {
            self.queue(Kind::Close, |out, _| object::write_close(out, reason as u8));
        }
        self.end(cause.into());
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<StreamAction> {
        if let Phase::Ended { must_close } = &mut self.phase {
            let last = self.output.split().freeze();
            return std::mem::take(must_close).then_some(StreamAction::Close(last));
        }
        if !self.writable || self.output.is_empty() {
            return None;
        }
        self.writable = false;
        self.last_sent = now;
        // Taken whole, so that one burst does not leave a large buffer behind.
        Some(StreamAction::Send(
            std::mem::take(&mut self.output).freeze(),
        ))
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Opening(opening) => Some(opening.deadline()),
            Phase::Up { .. } => {
                let fragments = self.reassembly.deadline();
                [self.keepalive_due(), self.dead_at(), fragments]
                    .into_iter()
                    .flatten()
                    .min()
            }
            Phase::Ended { .. } => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let passed = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        if !passed(self.deadline()) {
            return;
        }
        if let Phase::Opening(opening) = &self.phase {
            return self.refuse_item(&Item::default(), opening.timed_out());
        }
        if passed(self.dead_at()) {
            return self.close(CloseReason::DeadTimer, "the dead timer expired");
        }
        if passed(self.keepalive_due()) {
            self.send_keepalive();
        }
        if let Some(abandoned) = self.reassembly.handle_timeout(now) {
            self.refuse_item(&abandoned.item, abandoned.fault);
        }
    }

    /// Whatever is waiting to be sent does a Keepalive's job.
    fn keepalive_due(&self) -> Option<Instant> {
        let interval = Duration::from_secs(self.our_open.keepalive.into());
        (!interval.is_zero() && self.output.is_empty()).then(|| self.last_sent + interval)
    }

    fn dead_at(&self) -> Option<Instant> {
        self.peer_dead_timer.map(|timer| self.last_heard + timer)
    }

    fn queue(&mut self, kind: Kind, body: impl FnOnce(&mut BytesMut, &Dialect)) -> bool {
        if matches!(self.phase, Phase::Ended { .. }) {
            return true;
        }
        let fits = kind.write(&mut self.output, |out| body(out, &self.dialect));
        self.status.messages_out += u64::from(fits);
        if self.output.len() > MAX_QUEUED {
            self.output = BytesMut::new();
            let cause = format!("the peer left {} MiB unread", MAX_QUEUED >> 20);
            self.close(CloseReason::Unexplained, cause);
        }
        fits
    }

    fn end(&mut self, cause: String) {
        if !matches!(self.phase, Phase::Ended { .. }) {
            self.phase = Phase::Ended { must_close: true };
            self.events.push_back(Event::Down(cause));
        }
    }
}
