//! The PCEP sessions that routers have opened, one for each address.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use super::queue::Queue;
use crate::model::stream::{StreamAction, StreamId};
use crate::pcep::Session;

#[derive(Default)]
pub struct Sessions {
    peers: BTreeMap<IpAddr, Peer>,
    addresses: HashMap<StreamId, IpAddr>,
    timers: BTreeSet<(Instant, IpAddr)>,
    /// Those that may have an event, or something to send.
    awake: Queue<IpAddr>,
    actions: VecDeque<(StreamId, StreamAction)>,
}

struct Peer {
    stream: StreamId,
    session: Session,
    timer: Option<Instant>,
}

impl Sessions {
    pub fn open(&mut self, stream: StreamId, address: IpAddr, session: Session) {
        let peer = Peer {
            stream,
            session,
            timer: None,
        };
        self.peers.insert(address, peer);
        self.addresses.insert(stream, address);
        self.wake(address);
    }

    pub fn refuse(&mut self, stream: StreamId, close: StreamAction) {
        self.actions.push_back((stream, close));
    }

    /// Sends a session's last bytes, and forgets it.
    pub fn remove(&mut self, now: Instant, address: IpAddr) {
        self.flush(now, address);
        if let Some(peer) = self.peers.remove(&address) {
            self.addresses.remove(&peer.stream);
            peer.timer.map(|due| self.timers.remove(&(due, address)));
        }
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
        self.peers.keys().copied()
    }

    pub fn wake(&mut self, address: IpAddr) {
        self.awake.push(address);
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    /// Takes what a session has to send, and notes its next deadline.
    pub fn flush(&mut self, now: Instant, address: IpAddr) {
        let Some(peer) = self.peers.get_mut(&address) else {
            return;
        };
        let action = peer.session.poll_transmit(now);
        (self.actions).extend(action.map(|action| (peer.stream, action)));
        if let Some(old) = std::mem::replace(&mut peer.timer, peer.session.deadline()) {
            self.timers.remove(&(old, address));
        }
        self.timers.extend(peer.timer.map(|due| (due, address)));
    }

    pub fn next_action(&mut self) -> Option<(StreamId, StreamAction)> {
        self.actions.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(_, address)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            if let Some(session) = self.get_mut(address) {
                session.handle_timeout(now);
            }
            self.wake(address);
        }
    }
}
