//! Opening and losing sessions, and passing what they bring to its handler.

use std::time::Instant;

use bytes::Bytes;

use super::Pcc;
use super::peer::{Peer, Terms, Work};
use crate::agent::dataplane::Dataplane;
use crate::agent::receivers::Membership;
use crate::model;
use crate::model::Dialer;
use crate::model::stream::{Protocol, StreamAction, StreamEvent, StreamId};
use crate::pcep::{CloseReason, Event, Item, Kind, Session};

impl Pcc {
    pub(super) fn configure_peers(&mut self) {
        let config = self.config.clone();
        let wanted: Vec<Terms> = config
            .pces
            .iter()
            .map(|pce| Terms::of(pce, &config))
            .collect();
        let place = |peer: &Peer| {
            wanted
                .iter()
                .position(|terms| terms.dial.remote == peer.address())
        };
        for index in (0..self.peers.len()).rev() {
            match place(&self.peers[index]).map(|at| &wanted[at]) {
                Some(terms) if *terms == self.peers[index].terms => {}
                Some(terms) => {
                    self.close(index, "its settings changed");
                    self.peers[index].terms = terms.clone();
                    self.peers[index].dialer = Dialer::new(self.now);
                }
                None => {
                    self.close(index, "it is no longer configured");
                    let removed = self.peers.remove(index);
                    self.redelegate_from(removed.slot);
                }
            }
        }
        for terms in &wanted {
            if !self
                .peers
                .iter()
                .any(|peer| peer.address() == terms.dial.remote)
            {
                let slot = (0..=u8::MAX)
                    .find(|&slot| self.peer(slot).is_none())
                    .unwrap_or_default();
                self.peers.push(Peer::new(self.now, slot, terms.clone()));
            }
        }
        self.peers.sort_by_key(place);
    }

    /// Closes every session. Each is opened again at once.
    pub fn clear(&mut self, now: Instant, cause: &str) {
        self.now = now;
        for index in 0..self.peers.len() {
            self.close(index, cause);
            self.peers[index].dialer = Dialer::new(now);
        }
    }

    pub fn shut_down(&mut self, now: Instant) {
        self.dialing = false;
        self.clear(now, "the agent is stopping");
    }

    pub fn handle_stream(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        id: StreamId,
        event: StreamEvent,
    ) {
        self.now = now;
        let Some(index) = self.peers.iter().position(|peer| peer.stream == Some(id)) else {
            return;
        };
        let peer = &mut self.peers[index];
        match (&mut peer.session, event) {
            (Some(session), event) => session.handle_stream(now, event),
            (None, StreamEvent::Opened { .. }) => {
                let (settings, name) = (peer.terms.settings.clone(), peer.address().to_string());
                peer.session = Some(Session::new(now, settings, name, peer.sessions as u8));
            }
            (None, StreamEvent::Closed(cause)) => self.lose(index, cause),
            (None, _) => {}
        }
        self.drain_session(dataplane, index);
    }

    /// `members` counts the hosts of a membership.
    pub fn poll_stream(
        &mut self,
        dataplane: &mut Dataplane,
        now: Instant,
        members: &dyn Fn(&Membership) -> u32,
    ) -> Option<(StreamId, StreamAction)> {
        self.now = now;
        for index in 0..self.peers.len() {
            self.fill(dataplane, index, members);
            self.drain_session(dataplane, index);
            if let Some(closing) = self.closing.pop_front() {
                return Some(closing);
            }
            let peer = &mut self.peers[index];
            if let (Some(id), Some(session)) = (peer.stream, &mut peer.session) {
                if let Some(action) = session.poll_transmit(now) {
                    return Some((id, action));
                }
            } else if self.dialing && peer.dialer.take_due(now) {
                self.streams_dialed += 1;
                let id = StreamId {
                    protocol: Protocol::Pcep,
                    accepted: false,
                    serial: self.streams_dialed,
                };
                peer.stream = Some(id);
                return Some((id, StreamAction::Connect(Box::new(peer.terms.dial.clone()))));
            }
        }
        self.closing.pop_front()
    }

    pub(super) fn drain_session(&mut self, dataplane: &mut Dataplane, index: usize) {
        let now = self.now;
        while let Some(event) =
            (self.peers[index].session.as_mut()).and_then(|open| open.poll_event(now))
        {
            match event {
                Event::Up => self.gain(index),
                Event::Down(cause) => self.lose(index, cause),
                Event::Item(kind, item) => self.handle_item(dataplane, index, kind, &item),
                Event::Reply(reply) => {
                    let outcome = self.handle_reply(dataplane, index, *reply);
                    if let (Err(fault), Some(session)) = (outcome, &mut self.peers[index].session) {
                        session.refuse(fault);
                    }
                }
                Event::Report(_) | Event::EndOfSync | Event::Request(_) => {}
                Event::Error(error) => {
                    let cause = format!("the PCE answered with error {}", error.code);
                    self.request_failed(dataplane, index, error.request_id, cause);
                }
                Event::Notification(notice, request) => {
                    self.handle_notice(dataplane, index, notice, request)
                }
            }
        }
    }

    fn handle_item(&mut self, dataplane: &mut Dataplane, index: usize, kind: Kind, item: &Item) {
        let outcome = match kind {
            Kind::Initiate => self.handle_initiate(dataplane, index, item),
            _ => self.handle_update(dataplane, index, item),
        };
        if let (Err(fault), Some(session)) = (outcome, &mut self.peers[index].session) {
            session.refuse(fault);
        }
    }

    fn gain(&mut self, index: usize) {
        let peer = &mut self.peers[index];
        let Some(session) = &peer.session else {
            return;
        };
        let mut work = Work::new(&peer.terms, session.features());
        let (pce, features) = (peer.address(), session.features().names().join(" "));
        match &work.unusable {
            None => model::Event::PceUp { pce, features }.emit(),
            Some(reason) => model::Event::PceUnusable {
                pce,
                reason: reason.clone(),
            }
            .emit(),
        }
        let live = self.lsps.iter().filter(|(_, lsp)| !lsp.gone);
        work.unsynchronised = work.stateful.then(|| live.map(|(&id, _)| id).collect());
        peer.work = Some(work);
        peer.sessions += 1;
        peer.dialer.session_up(self.now);
        self.resume_delegations(index);
    }

    fn close(&mut self, index: usize, cause: &str) {
        let peer = &mut self.peers[index];
        match (&mut peer.session, peer.stream) {
            (Some(session), _) => session.close(CloseReason::Unexplained, cause),
            (None, Some(id)) => self
                .closing
                .push_back((id, StreamAction::Close(Bytes::new()))),
            (None, None) => return,
        }
        self.lose(index, cause.into());
    }

    fn lose(&mut self, index: usize, cause: String) {
        let (now, peer) = (self.now, &mut self.peers[index]);
        let last_words = peer
            .session
            .take()
            .and_then(|mut ended| ended.poll_transmit(now));
        self.closing.extend(peer.stream.take().zip(last_words));
        peer.dialer.ended(now);
        let (pce, slot, was_usable) = (peer.address(), peer.slot, peer.is_usable());
        let was_up = peer.work.take().is_some();
        if was_up {
            model::Event::PceDown {
                pce,
                cause: cause.clone(),
            }
            .emit();
        } else if peer.last_failure.as_ref() != Some(&cause) {
            model::Event::PceUnreachable {
                pce,
                cause: cause.clone(),
            }
            .emit();
        }
        peer.last_failure = Some(cause);
        if was_up {
            let timeout = self.config.pcep.redelegation_timeout.0;
            // A PCE that came back unusable gains no time by it.
            peer.held_until = peer
                .held_until
                .filter(|_| !was_usable)
                .or(Some(now + timeout));
            let mut gone = Vec::new();
            for (&id, lsp) in &mut self.lsps {
                lsp.reported.set(slot, false);
                lsp.returned_by.set(slot, false);
                gone.extend(lsp.gone.then_some(id));
            }
            gone.into_iter().for_each(|id| self.purge(id));
            self.run_clock();
        }
        self.elect();
    }

    pub(super) fn run_clock(&mut self) {
        let mut peers = self.peers.iter();
        let served = peers.any(|peer| peer.is_usable() && peer.is_synchronised());
        self.clock.set_running(self.now, served);
    }
}
