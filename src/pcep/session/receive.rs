//! From the bytes received to events, on a session that is up.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{CloseReason, Event, PeerError, Phase, Session};
use crate::model;
use crate::pcep::fault::Severity;
use crate::pcep::object::{Lsp, Object};
use crate::pcep::{ErrorCode, Fault, Item, Kind, Message, mapping, rules};

/// MAX-UNKNOWN-MESSAGES and MAX-UNKNOWN-REQUESTS, in a minute (RFC 5440 sections 6.9 and 7.4.2).
const MAX_UNKNOWN: usize = 5;
const MAX_FRAGMENTS: usize = 16;
const FRAGMENT_WAIT: Duration = Duration::from_secs(30);
const UNNAMED: &str = "a fragment lacks the object that says what it is part of";

/// An item whose last fragment has not come. There is one at a time.
pub(super) struct Fragments {
    kind: Kind,
    item: Item,
    count: usize,
    /// One fragment has had its PCErr, so the others are dropped as they come.
    refused: bool,
    pub deadline: Instant,
}

/// Records one more, and says whether that is too many.
fn too_many(times: &mut VecDeque<Instant>, now: Instant) -> bool {
    times.retain(|&time| now - time < Duration::from_secs(60));
    times.push_back(now);
    times.len() >= MAX_UNKNOWN
}

impl Session {
    /// To be called until it returns `None`, after every call that takes `&mut self`.
    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            let handled = match self.phase {
                Phase::Ended { .. } => return None,
                Phase::Opening(opening) => {
                    let message = self.next_message()?;
                    self.handle_opening(now, opening, message);
                    Ok(())
                }
                Phase::Up { .. } => match self.reading.take() {
                    Some(message) => self.read_item(now, message),
                    None => self
                        .next_message()?
                        .and_then(|message| self.dispatch(now, message)),
                },
            };
            if let Err(fault) = handled {
                self.refuse_item(&Item::default(), fault);
            }
        }
    }

    /// Answers a PCRep that matches no request.
    pub fn refuse_unknown_reply(&mut self, now: Instant) {
        self.refuse(Fault::new(
            ErrorCode::UNKNOWN_REQUEST,
            "a reply to no request",
        ));
        if too_many(&mut self.unknown_requests, now) {
            self.close(
                CloseReason::UnknownRequests,
                "too many replies to no request",
            );
        }
    }

    fn next_message(&mut self) -> Option<Result<Message, Fault>> {
        let message = Message::split(&mut self.input).transpose()?;
        self.status.messages_in += 1;
        Some(message)
    }

    fn dispatch(&mut self, now: Instant, mut message: Message) -> Result<(), Fault> {
        match message.kind {
            Kind::Keepalive => while message.next_object(&self.dialect)?.is_some() {},
            Kind::Error | Kind::Notification => self.read_notices(message)?,
            Kind::Close => {
                let reason = match message
                    .next_object(&self.dialect)?
                    .map(|found| found.object)
                {
                    Some(Object::Close(2)) => ": its dead timer expired",
                    Some(Object::Close(3)) => ": it found a message of ours malformed",
                    Some(Object::Close(4 | 5)) => ": it met too many unknown messages",
                    _ => "",
                };
                self.end(format!("the peer sent Close{reason}"));
            }
            Kind::Open => return Err(Fault::fatal(ErrorCode::INVALID_OPEN, "a second Open came")),
            // RFC 8253 section 3.2.
            Kind::StartTls => {
                return Err(Fault::fatal(
                    ErrorCode::TLS_TOO_LATE,
                    "StartTLS came too late",
                ));
            }
            Kind::Unknown(_) => {
                let cause = format!("{} is unknown", message.kind);
                self.refuse_item(
                    &Item::default(),
                    Fault::new(ErrorCode::NOT_SUPPORTED, cause),
                );
                if too_many(&mut self.unknown_messages, now) {
                    self.close(CloseReason::UnknownMessages, "too many unknown messages");
                }
            }
            _ => self.reading = Some(message),
        }
        Ok(())
    }

    /// PCErr and PCNtf are both lists of requests, each followed by what is said of them.
    fn read_notices(&mut self, mut message: Message) -> Result<(), Fault> {
        let mut requests: Vec<(Option<u32>, Option<u32>)> = Vec::new();
        while let Some(decoded) = message.next_object(&self.dialect)? {
            // Each request gets the first notice after it, which keeps the events linear in number.
            let mut subjects = || match std::mem::take(&mut requests) {
                none if none.is_empty() => vec![(None, None)],
                some => some,
            };
            match decoded.object {
                Object::Srp(srp) => requests.push((Some(srp.id), None)),
                Object::Rp(rp) => requests.push((None, Some(rp.id))),
                Object::Error(code) => {
                    model::Event::PcErrReceived {
                        peer: self.peer.clone(),
                        error: code.to_string(),
                    }
                    .emit();
                    self.status.errors_in += 1;
                    self.status.last_error = Some(format!("received: error {code}"));
                    self.events
                        .extend(subjects().into_iter().map(|(srp_id, request_id)| {
                            Event::Error(PeerError {
                                code,
                                srp_id,
                                request_id,
                                plsp_id: None,
                            })
                        }));
                }
                Object::Lsp(lsp) => {
                    if let Some(Event::Error(error)) = self.events.back_mut() {
                        error.plsp_id = Some(lsp.plsp_id);
                    }
                }
                Object::Notification(notice) => {
                    let subjects = subjects().into_iter();
                    self.events
                        .extend(subjects.map(|(_, id)| Event::Notification(notice, id)));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn read_item(&mut self, now: Instant, mut message: Message) -> Result<(), Fault> {
        let kind = message.kind;
        let (item, fault) = Item::read(&mut message, &self.dialect)?;
        self.reading = message.next_class().map(|_| message);
        let points = &self.dialect.points;
        let allowed = rules::check_negotiated(kind, &item, self.role, &self.features, points);
        // What closes the session comes first; then a faulty object, which may be why one is missing.
        let fault = match (allowed.err(), fault) {
            (Some(grave), _) if grave.severity != Severity::Request => Some(grave),
            (unwelcome, faulty) => faulty.or(unwelcome),
        };
        let refused = fault.is_some();
        if let Some(fault) = fault {
            self.refuse_item(&item, fault);
        }
        if self.up_since().is_some()
            && let Some(item) = self.reassemble(now, kind, item, refused)
        {
            self.accept(kind, item);
        }
        Ok(())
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
        self.last_received = Item {
            rp: item.rp,
            srp: item.srp,
            lsp: Some(Lsp {
                plsp_id: item.plsp_id(),
                ..Lsp::default()
            }),
            ..Item::default()
        };
        let event = match kind {
            Kind::Report => {
                let sync = item.lsp.as_ref().is_some_and(|lsp| lsp.sync);
                match mapping::report::read(item, &self.features) {
                    Some(report) => Event::Report(Box::new(report)),
                    None if sync => return,
                    None => Event::EndOfSync,
                }
            }
            Kind::Request => Event::Request(Box::new(mapping::request::read_request(item))),
            Kind::Reply => Event::Reply(Box::new(mapping::request::read_reply(item))),
            _ => Event::Item(kind, Box::new(item)),
        };
        self.events.push_back(event);
    }

    /// The whole item, once its last fragment is here, unless any of them was refused.
    fn reassemble(
        &mut self,
        now: Instant,
        kind: Kind,
        mut item: Item,
        mut refused: bool,
    ) -> Option<Item> {
        let (mut count, more) = (1, item.is_fragment(kind));
        let is_named = item.is_named(kind);
        let continued = |earlier: &mut Fragments| {
            earlier.kind == kind && (!is_named || item.continues(&earlier.item, kind))
        };
        if let Some(mut earlier) = self.fragments.take_if(continued) {
            if !is_named {
                return self.give_up(earlier, UNNAMED);
            }
            refused |= earlier.refused;
            if !refused && let Err(fault) = earlier.item.append(item) {
                return self.give_up(earlier, &fault.cause);
            }
            (item, count) = (earlier.item, earlier.count + 1);
        }
        if !more {
            return (!refused).then_some(item);
        }
        let deadline = now + FRAGMENT_WAIT;
        let waiting = Fragments {
            kind,
            item,
            count,
            refused,
            deadline,
        };
        if !is_named {
            return self.give_up(waiting, UNNAMED);
        }
        if count >= MAX_FRAGMENTS {
            return self.give_up(waiting, "there are too many fragments");
        }
        let displaced = self.fragments.replace(waiting)?;
        self.give_up(displaced, "the fragments of two items are interleaved")
    }

    pub(super) fn expire_fragments(&mut self, now: Instant) {
        if let Some(expired) = self
            .fragments
            .take_if(|fragments| fragments.deadline <= now)
        {
            self.give_up(expired, "the last fragment did not come");
        }
    }

    /// The session ends, for the fragments still to come would pass for a whole, shorter item.
    fn give_up(&mut self, fragments: Fragments, cause: &str) -> Option<Item> {
        let code = match fragments.kind {
            Kind::Report => ErrorCode::REPORT_FRAGMENT_LOST,
            Kind::Update => ErrorCode::UPDATE_FRAGMENT_LOST,
            Kind::Initiate => ErrorCode::INITIATE_FRAGMENT_LOST,
            _ => ErrorCode::REQUEST_FRAGMENT_LOST,
        };
        self.refuse_item(&fragments.item, Fault::fatal(code, cause));
        None
    }
}
