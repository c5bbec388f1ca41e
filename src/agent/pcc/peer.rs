//! One configured PCE, and the connection to it.

use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;

use super::agreement::Agreement;
use super::lsp::Lsp;
use super::slot::Slot;
use crate::config::agent::{AgentConfig, JoinsChoice, PathsChoice, Pce};
use crate::model::stream::{Dial, Protocol, Security, StreamAction, StreamEvent, StreamId};
use crate::model::{Dialer, Event};
use crate::pcep::model::Setup;
use crate::pcep::{ChenEncoding, CloseReason, CodePoints, Dialect, Role, Session, Settings};

/// How to reach a PCE and what to offer it. A reload that changes any of it restarts the session.
#[derive(Clone, PartialEq)]
pub struct PeerSettings {
    dial: Dial,
    session: Settings,
    paths: PathsChoice,
    joins: JoinsChoice,
}

impl PeerSettings {
    pub fn new(pce: &Pce, config: &AgentConfig) -> Self {
        // Loading has refused code points that do not resolve.
        let layers = [&config.code_points, &pce.code_points];
        let points = CodePoints::resolve(&layers, &pce.offer).unwrap_or_default();
        // The Open has room for one BSL, and chen's sets stop at 1024.
        let mut lengths = config.sub_domains.iter().map(|sub_domain| sub_domain.bsl);
        let chen_sets = (pce.chen_encoding == ChenEncoding::Sets)
            .then(|| lengths.find(|bsl| bsl.bits() <= 1024).unwrap_or_default());
        Self {
            dial: Dial {
                remote: SocketAddr::new(pce.address, pce.port),
                source_address: pce.source_address,
                source_port: Some(pce.source_port),
                md5_key: pce.md5_key_file.as_ref().map(|file| file.content.clone()),
                tls: pce.tls.as_ref().map(|tls| tls.identity()),
            },
            session: Settings {
                role: Role::Pcc,
                keepalive: pce.keepalive.0,
                dead_timer: pce.dead_timer.0,
                dialect: Dialect {
                    points,
                    drafts: pce.offer.clone(),
                    chen_sets,
                },
            },
            paths: pce.paths,
            joins: pce.joins,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.dial.remote
    }
}

/// What a PCE's connection has come to.
pub enum PeerEvent {
    Up,
    Down {
        was_usable: bool,
    },
    /// An attempt ended before its session was up.
    Unreachable,
    /// It is no longer configured, and its slot is free.
    Removed,
    /// Whatever else the session has brought.
    Message(crate::pcep::Event),
}

pub struct Peer {
    slot: Slot,
    settings: PeerSettings,
    dialer: Dialer,
    /// From the attempt to connect until the session ends.
    stream: Option<StreamId>,
    session: Option<Session>,
    /// While the session is up.
    agreement: Option<Agreement>,
    /// Closes the stream of a connection that has ended.
    farewell: Option<(StreamId, StreamAction)>,
    /// How many sessions have come up.
    sessions: u64,
    /// Why the last attempt or session ended.
    last_failure: Option<String>,
}

impl Peer {
    pub fn new(now: Instant, slot: Slot, settings: PeerSettings) -> Self {
        Self {
            slot,
            settings,
            dialer: Dialer::new(now),
            stream: None,
            session: None,
            agreement: None,
            farewell: None,
            sessions: 0,
            last_failure: None,
        }
    }

    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn address(&self) -> SocketAddr {
        self.settings.address()
    }

    pub fn security(&self) -> Security {
        self.settings.dial.security()
    }

    pub fn settings(&self) -> &PeerSettings {
        &self.settings
    }

    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    pub fn session_mut(&mut self) -> Option<&mut Session> {
        self.session.as_mut()
    }

    pub fn agreement(&self) -> Option<&Agreement> {
        self.agreement.as_ref()
    }

    /// Both halves of a session that is up.
    pub fn established(&mut self) -> Option<(&mut Session, &Agreement)> {
        self.session.as_mut().zip(self.agreement.as_ref())
    }

    pub fn sessions(&self) -> u64 {
        self.sessions
    }

    pub fn last_failure(&self) -> Option<&str> {
        self.last_failure.as_deref()
    }

    pub fn is_usable(&self) -> bool {
        self.agreement()
            .is_some_and(|agreement| agreement.unusable.is_none())
    }

    /// Its first attempt has neither succeeded nor failed.
    pub fn is_untried(&self) -> bool {
        self.agreement.is_none() && self.last_failure.is_none()
    }

    /// Whether the LSP can be given to this PCE now.
    pub fn would_take(&self, lsp: &Lsp) -> bool {
        let can_own = self
            .agreement()
            .is_some_and(|agreement| agreement.can_own(lsp));
        can_own && !lsp.returned_by.contains(self.slot)
    }

    /// The encoding in which this PCE is told of a path.
    pub fn path_setup(&self, lsp: &Lsp) -> Option<Setup> {
        self.agreement()?.path_setup(self.slot, lsp)
    }

    pub fn owns_stream(&self, id: StreamId) -> bool {
        self.stream == Some(id)
    }

    pub fn handle_stream(&mut self, now: Instant, event: StreamEvent) -> Option<PeerEvent> {
        match (&mut self.session, event) {
            (Some(session), event) => session.handle_stream(now, event),
            (None, StreamEvent::Opened { .. }) => {
                let (settings, name) = (self.settings.session.clone(), self.address().to_string());
                self.session = Some(Session::new(now, settings, name, self.sessions as u8));
            }
            (None, StreamEvent::Closed(cause)) => return Some(self.end(now, cause)),
            (None, _) => {}
        }
        None
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<PeerEvent> {
        let session = self.session.as_mut()?;
        Some(match session.poll_event(now)? {
            crate::pcep::Event::Up => {
                let PeerSettings { paths, joins, .. } = self.settings;
                let agreement = Agreement::new(paths, joins, session.features().clone());
                self.begin(now, agreement)
            }
            crate::pcep::Event::Down(cause) => self.end(now, cause),
            other => PeerEvent::Message(other),
        })
    }

    fn begin(&mut self, now: Instant, agreement: Agreement) -> PeerEvent {
        let (pce, features) = (self.address(), agreement.features.names().join(" "));
        match agreement.unusable.clone() {
            None => Event::PceUp { pce, features }.emit(),
            Some(reason) => Event::PceUnusable { pce, reason }.emit(),
        }
        self.agreement = Some(agreement);
        self.sessions += 1;
        self.dialer.session_up(now);
        PeerEvent::Up
    }

    fn end(&mut self, now: Instant, cause: String) -> PeerEvent {
        let last_bytes = self
            .session
            .take()
            .and_then(|mut ended| ended.poll_transmit(now));
        if let Some(farewell) = self.stream.take().zip(last_bytes) {
            self.farewell = Some(farewell);
        }
        self.dialer.ended(now);
        let (pce, was_usable) = (self.address(), self.is_usable());
        let is_repeat = self.last_failure.replace(cause.clone()).as_ref() == Some(&cause);
        if self.agreement.take().is_some() {
            Event::PceDown { pce, cause }.emit();
            return PeerEvent::Down { was_usable };
        }
        if !is_repeat {
            Event::PceUnreachable { pce, cause }.emit();
        }
        PeerEvent::Unreachable
    }

    /// Ends the connection, if there is one. The next attempt is due at once.
    pub fn restart(&mut self, now: Instant, cause: &str) -> Option<PeerEvent> {
        let event = self.stream.map(|id| {
            match &mut self.session {
                Some(session) => session.close(CloseReason::Unexplained, cause),
                None => self.farewell = Some((id, StreamAction::Close(Bytes::new()))),
            }
            self.end(now, cause.into())
        });
        self.dialer = Dialer::new(now);
        event
    }

    pub fn reconfigure(&mut self, now: Instant, settings: PeerSettings) -> Option<PeerEvent> {
        self.settings = settings;
        self.restart(now, "its settings changed")
    }

    pub fn take_farewell(&mut self) -> Option<(StreamId, StreamAction)> {
        self.farewell.take()
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        let sent = || Some((self.stream?, self.session.as_mut()?.poll_transmit(now)?));
        self.farewell.take().or_else(sent)
    }

    /// Starts an attempt on a stream with this serial number, if one is due.
    pub fn poll_dial(&mut self, now: Instant, serial: u64) -> Option<(StreamId, StreamAction)> {
        if !self.dialer.take_due(now) {
            return None;
        }
        let id = StreamId {
            protocol: Protocol::Pcep,
            accepted: false,
            serial,
        };
        self.stream = Some(id);
        Some((
            id,
            StreamAction::Connect(Box::new(self.settings.dial.clone())),
        ))
    }

    pub fn deadline(&self, is_dialing: bool) -> Option<Instant> {
        let dial = self.dialer.deadline().filter(|_| is_dialing);
        let session = self.session().and_then(Session::deadline);
        dial.into_iter().chain(session).min()
    }
}
