//! The PCEP sessions that routers have opened, one for each address.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;

use super::queue::Queue;
use crate::model::stream::{StreamAction, StreamId};
use crate::model::{Deadlines, Event, SortedMap};
use crate::pcep::{Session, Settings};

/// Sessions, and routers that are held without one.
pub const MAX_ROUTERS: usize = 4096;

#[derive(Default)]
pub struct Sessions {
    peers: SortedMap<IpAddr, Peer>,
    addresses: HashMap<StreamId, IpAddr>,
    /// Why the last session from each address ended.
    last_failures: BTreeMap<IpAddr, String>,
    timers: Deadlines<IpAddr>,
    /// Those that may have an event, or something to send.
    awake: Queue<IpAddr>,
    actions: VecDeque<(StreamId, StreamAction)>,
    opened: u64,
    refused: u64,
}

struct Peer {
    stream: StreamId,
    session: Session,
}

impl Sessions {
    pub fn open(&mut self, now: Instant, stream: StreamId, address: IpAddr, settings: Settings) {
        self.opened += 1;
        let session = Session::new(now, settings, address.to_string(), self.opened as u8);
        self.peers.insert(address, Peer { stream, session });
        self.addresses.insert(stream, address);
        self.wake(address);
    }

    pub fn refuse(&mut self, stream: StreamId, peer: IpAddr, cause: &str) {
        let cause = cause.into();
        Event::SessionRefused { peer, cause }.emit();
        self.refused += 1;
        self.actions
            .push_back((stream, StreamAction::Close(Bytes::new())));
    }

    /// Refuses a second connection from a router whose session is up. False if it has none.
    pub fn refuse_second(&mut self, stream: StreamId, address: IpAddr) -> bool {
        let Some(first) = self
            .get_mut(address)
            .filter(|first| first.up_since().is_some())
        else {
            return false;
        };
        // If the first connection is half open, this brings the reset that frees it.
        first.send_keepalive();
        self.wake(address);
        self.actions
            .push_back((stream, Session::refuse_second_connection()));
        true
    }

    /// Sends a session's last bytes, and forgets all but why it ended.
    pub fn remove(&mut self, now: Instant, address: IpAddr, cause: String) {
        self.flush(now, address);
        if let Some(peer) = self.peers.remove(&address) {
            self.addresses.remove(&peer.stream);
            self.timers.cancel(&address);
        }
        if self.last_failures.len() >= MAX_ROUTERS {
            self.last_failures.pop_first();
        }
        self.last_failures.insert(address, cause.clone());
        let peer = address;
        Event::SessionDown { peer, cause }.emit();
    }

    pub fn address(&self, stream: StreamId) -> Option<IpAddr> {
        self.addresses.get(&stream).copied()
    }

    pub fn get(&self, address: IpAddr) -> Option<&Session> {
        self.peers.get(&address).map(|peer| &peer.session)
    }

    pub fn get_mut(&mut self, address: IpAddr) -> Option<&mut Session> {
        self.peers.get_mut(&address).map(|peer| &mut peer.session)
    }

    pub fn addresses(&self) -> impl ExactSizeIterator<Item = IpAddr> {
        self.peers.iter().map(|(address, _)| *address)
    }

    pub fn last_failures(&self) -> &BTreeMap<IpAddr, String> {
        &self.last_failures
    }

    /// The connections that became sessions, and those that did not.
    pub fn counters(&self) -> (u64, u64) {
        (self.opened, self.refused)
    }

    pub fn wake(&mut self, address: IpAddr) {
        self.awake.push(address);
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    /// Takes what a session has to send, and notes its next deadline.
    pub fn flush(&mut self, now: Instant, address: IpAddr) {
        if let Some(peer) = self.peers.get_mut(&address) {
            let action = peer.session.poll_transmit(now);
            self.actions
                .extend(action.map(|action| (peer.stream, action)));
            self.timers.set(address, peer.session.deadline());
        }
    }

    pub fn next_action(&mut self) -> Option<(StreamId, StreamAction)> {
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(address) = self.timers.pop_due(now) {
            if let Some(session) = self.get_mut(address) {
                session.handle_timeout(now);
            }
            self.wake(address);
        }
    }
}
