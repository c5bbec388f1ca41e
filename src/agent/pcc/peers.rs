//! The configured PCEs, in order of preference.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use super::peer::{Peer, PeerEvent, PeerSettings};
use super::slot::{Slot, Slots};
use crate::config::agent::AgentConfig;
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

#[derive(Default)]
pub struct Peers {
    peers: Vec<Peer>,
    /// Sessions are opened only between `start` and `stop`.
    is_dialing: bool,
    streams_dialed: u64,
    events: VecDeque<(Slot, PeerEvent)>,
    /// Close the streams of the PCEs that are no longer configured.
    farewells: VecDeque<(StreamId, StreamAction)>,
}

impl Peers {
    /// A PCE whose settings stay the same keeps its session.
    pub fn configure(&mut self, now: Instant, config: &AgentConfig) {
        let settings_of = |pce| PeerSettings::new(pce, config);
        let wanted: Vec<PeerSettings> = config.pces.iter().map(settings_of).collect();
        let rank = |peer: &Peer| {
            wanted
                .iter()
                .position(|pce| pce.address() == peer.address())
        };
        for mut peer in self.peers.extract_if(.., |peer| rank(peer).is_none()) {
            let ended = peer.restart(now, "it is no longer configured");
            let events = ended.into_iter().chain([PeerEvent::Removed]);
            self.events.extend(events.map(|event| (peer.slot(), event)));
            self.farewells.extend(peer.take_farewell());
        }
        for settings in &wanted {
            let mut peers = self.peers.iter_mut();
            match peers.find(|peer| peer.address() == settings.address()) {
                Some(peer) if peer.settings() == settings => {}
                Some(peer) => {
                    let ended = peer.reconfigure(now, settings.clone());
                    self.events.extend(ended.map(|event| (peer.slot(), event)));
                }
                None => {
                    // Loading has refused more PCEs than there are slots.
                    let free = (0..=Slot::MAX).find(|&slot| self.get(slot).is_none());
                    let peer = free.map(|slot| Peer::new(now, slot, settings.clone()));
                    self.peers.extend(peer);
                }
            }
        }
        self.peers.sort_by_key(rank);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter()
    }

    pub fn slots(&self) -> Slots {
        self.iter().map(Peer::slot).collect()
    }

    pub fn get(&self, slot: Slot) -> Option<&Peer> {
        self.iter().find(|peer| peer.slot() == slot)
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.slot() == slot)
    }

    pub fn address_of(&self, slot: Option<Slot>) -> Option<SocketAddr> {
        self.get(slot?).map(Peer::address)
    }

    pub fn slot_of(&self, address: SocketAddr) -> Option<Slot> {
        self.iter()
            .find(|peer| peer.address() == address)
            .map(Peer::slot)
    }

    pub fn start(&mut self) {
        self.is_dialing = true;
    }

    pub fn stop(&mut self) {
        self.is_dialing = false;
    }

    /// Closes every session. Each is opened again at once.
    pub fn restart(&mut self, now: Instant, cause: &str) {
        for peer in &mut self.peers {
            let ended = peer.restart(now, cause);
            self.events.extend(ended.map(|event| (peer.slot(), event)));
        }
    }

    pub fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.owns_stream(id)) {
            let ended = peer.handle_stream(now, event);
            self.events.extend(ended.map(|event| (peer.slot(), event)));
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for session in self.peers.iter_mut().filter_map(Peer::session_mut) {
            session.handle_timeout(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.iter()
            .filter_map(|peer| peer.deadline(self.is_dialing))
            .min()
    }

    /// To be called until it returns `None`, after every change to a peer or its session.
    pub fn poll_event(&mut self, now: Instant) -> Option<(Slot, PeerEvent)> {
        let of_session = |peer: &mut Peer| Some((peer.slot(), peer.poll_event(now)?));
        let queued = self.events.pop_front();
        queued.or_else(|| self.peers.iter_mut().find_map(of_session))
    }

    pub fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        if let Some(farewell) = self.farewells.pop_front() {
            return Some(farewell);
        }
        for peer in &mut self.peers {
            if let Some(sent) = peer.poll_transmit(now) {
                return Some(sent);
            }
            if self.is_dialing
                && let Some(dial) = peer.poll_dial(now, self.streams_dialed + 1)
            {
                self.streams_dialed += 1;
                return Some(dial);
            }
        }
        None
    }
}
