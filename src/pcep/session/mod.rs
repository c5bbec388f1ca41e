//! One PCEP session, from an open stream to its end (RFC 5440 appendix A), for either role.
//!
//! The owner feeds it the stream's events, takes [`Event`]s until there are none, and then asks
//! for what to transmit. Faults in messages are answered here and never reach the owner.

mod ledger;
mod opening;
mod receive;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use serde::{Deserialize, Serialize};

use self::ledger::Ledger;
use self::opening::Opening;
use self::receive::Fragments;
use super::fault::Severity;
use super::mapping;
use super::model::{Answer, LspReport, LspUpdate, Reply, Request};
use super::object::{self, Notification, Open, Route, Setup, Srp};
use super::{Dialect, ErrorCode, Fault, Features, Item, Kind, Message, Role, capability};
use crate::bier::{Bsl, Tree};
use crate::model;
use crate::model::stream::{StreamAction, StreamEvent};

/// Messages that can wait are built only while less than this is queued.
const BATCH: usize = 64 << 10;
/// A peer that leaves this much unread, yet goes on asking, loses its session.
const MAX_QUEUED: usize = 32 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub role: Role,
    /// Rounded up to whole seconds, at most 255. Zero turns the timer off.
    pub keepalive: Duration,
    pub dead_timer: Duration,
    pub dialect: Dialect,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    Up,
    Item(Kind, Box<Item>),
    Report(Box<LspReport>),
    /// The router has reported all its LSPs (RFC 8231 section 5.6).
    EndOfSync,
    Request(Box<Request>),
    Reply(Box<Reply>),
    Error(PeerError),
    /// With the request that it concerns, if any.
    Notification(Notification, Option<u32>),
    /// The last event. Call `poll_transmit` once more, then drop the session.
    Down(String),
}

/// One error of a PCErr, with what it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerError {
    pub code: ErrorCode,
    pub srp_id: Option<u32>,
    pub request_id: Option<u32>,
    pub plsp_id: Option<u32>,
}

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
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    input: BytesMut,
    /// The message whose items are being handed out.
    reading: Option<Message>,
    fragments: Option<Fragments>,
    ledger: Ledger,
    /// What identifies the message that was last handed out.
    last_received: Item,
    unknown_messages: VecDeque<Instant>,
    unknown_requests: VecDeque<Instant>,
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
        let seconds = |time: Duration| time.as_secs_f64().ceil() as u8;
        let keepalive = seconds(settings.keepalive);
        let mut session = Self {
            peer,
            role: settings.role,
            our_open: Open {
                keepalive,
                // RFC 5440 section 7.3: with no keepalives, the dead timer is 0.
                dead_timer: if keepalive == 0 {
                    0
                } else {
                    seconds(settings.dead_timer)
                },
                session_id,
                ..capability::offer(&settings.dialect)
            },
            dialect: settings.dialect,
            phase: Phase::Opening(Opening::new(now)),
            peer_dead_timer: None,
            features: Features::default(),
            input: BytesMut::new(),
            reading: None,
            fragments: None,
            ledger: Ledger::default(),
            last_received: Item::default(),
            unknown_messages: VecDeque::new(),
            unknown_requests: VecDeque::new(),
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

    /// A tree as this session writes it under `setup`; `None` if it does not fit.
    pub fn route(&self, tree: &Tree, bsl: Bsl, setup: Setup) -> Option<Route> {
        Route::of(tree, bsl, setup, &self.dialect)
    }

    /// Whether [`Self::route`] would give a route, at no cost in memory.
    pub fn fits(&self, tree: &Tree, bsl: Bsl, setup: Setup) -> bool {
        Route::fits(tree, bsl, setup, &self.dialect)
    }

    pub fn handle_stream(&mut self, now: Instant, event: StreamEvent) {
        match event {
            _ if matches!(self.phase, Phase::Ended { .. }) => {}
            StreamEvent::Received(bytes) => {
                self.last_heard = now;
                self.input.extend_from_slice(&bytes);
            }
            StreamEvent::Writable => self.writable = true,
            StreamEvent::Closed(cause) => {
                self.end(cause);
                self.phase = Phase::Ended { must_close: false };
            }
            StreamEvent::Opened { .. } => {}
        }
    }

    /// Whether a message that can wait should be built now.
    pub fn has_room(&self) -> bool {
        self.up_since().is_some() && self.output.len() < BATCH
    }

    /// Queues one item as one message. False if it would pass 65,535 octets.
    #[must_use]
    pub fn send(&mut self, kind: Kind, item: &Item) -> bool {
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
        // The RRO only repeats the ERO, and the largest trees do not fit twice.
        self.send(Kind::Report, &item)
            || item.rro.take().is_some() && self.send(Kind::Report, &item)
    }

    /// False if its tree does not fit the encoding, or it does not fit a message.
    #[must_use]
    pub fn send_update(&mut self, update: &LspUpdate) -> bool {
        let message = mapping::update::write(update, &self.dialect);
        message.is_some_and(|(kind, item)| self.send(kind, &item))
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

    pub fn send_end_of_sync(&mut self) {
        let sent = self.send(Kind::Report, &Item::end_of_sync());
        debug_assert!(sent, "the end of synchronisation always fits a message");
    }

    /// Answers the message of the last event with a PCErr. A fatal fault closes the session.
    pub fn refuse(&mut self, fault: Fault) {
        let item = std::mem::take(&mut self.last_received);
        self.refuse_item(&item, fault);
    }

    fn refuse_item(&mut self, item: &Item, fault: Fault) {
        if fault.severity == Severity::Framing && self.up_since().is_some() {
            let cause = format!("malformed message: {}", fault.cause);
            return self.close(CloseReason::Malformed, cause);
        }
        model::Event::PcErrSent {
            peer: self.peer.clone(),
            fault: fault.to_string(),
        }
        .emit();
        self.queue(Kind::Error, |out, Dialect { points, .. }| {
            match (item.rp, item.srp) {
                (Some(rp), _) => rp.write(out, false, points),
                (_, Some(srp)) => Srp::new(srp.id, srp.setup).write(out, points),
                _ => {}
            }
            object::write_error(out, fault.code);
            // RFC 8231 section 8.5.
            if matches!(
                fault.code,
                ErrorCode::NOT_DELEGATED | ErrorCode::REPORT_REFUSED
            ) {
                let plsp_id = item.plsp_id();
                object::Lsp {
                    plsp_id,
                    ..Default::default()
                }
                .write(out, points);
            }
        });
        self.status.errors_out += 1;
        self.status.last_error = Some(format!("sent: {fault}"));
        if fault.severity != Severity::Request {
            self.close(CloseReason::Unexplained, fault.to_string());
        }
    }

    /// Sends a PCNtf of this type and value.
    pub fn notify(&mut self, notification: (u8, u8)) {
        self.queue(Kind::Notification, |out, _| {
            Notification::write(out, notification)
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
            Phase::Opening(opening) => Some(opening.deadline),
            Phase::Up { .. } => {
                let fragments = self.fragments.as_ref().map(|fragments| fragments.deadline);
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
        self.expire_fragments(now);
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
