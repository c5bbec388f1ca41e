//! All of a daemon's BGP neighbours. An event costs the same however many there are.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::advert::{Advert, AdvertId, Learned};
use super::codec::{Cease, Notification};
use super::peer::{Peer, PeerView, Shared};
use super::{Local, Settings};
use crate::model::Deadlines;
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

#[derive(Default)]
pub struct Speaker {
    local: Option<Local>,
    peers: BTreeMap<IpAddr, Peer>,
    timers: Deadlines<IpAddr>,
    /// Peers that may have something to send.
    touched: BTreeSet<IpAddr>,
    shared: Shared,
}

impl Speaker {
    /// A router's speaker, which has no use for what its neighbours advertise.
    pub fn new() -> Self {
        Self::default()
    }

    /// The controller's speaker. Its owner must drain [`Self::poll_learned`].
    pub fn collector() -> Self {
        let mut speaker = Self::new();
        speaker.shared.collecting = true;
        speaker
    }

    pub fn configure(&mut self, now: Instant, settings: Option<Settings>) {
        let Some(Settings { local, neighbors }) = settings else {
            return self.stop(now, Cease::Deconfigured);
        };
        self.local = Some(local);
        let listed: BTreeMap<_, _> = (neighbors.iter())
            .map(|neighbor| (neighbor.dial.remote.ip(), neighbor))
            .collect();
        listed
            .keys()
            .for_each(|address| self.add_peer(*address, local));
        for address in self.addresses() {
            self.with_peer(address, |peer, shared| {
                peer.configure(now, local, listed.get(&address).copied(), shared);
                peer.handle_timeout(now, shared);
            });
        }
    }

    fn add_peer(&mut self, address: IpAddr, local: Local) {
        (self.peers.entry(address)).or_insert_with(|| Peer::new(address, local));
    }

    fn addresses(&self) -> Vec<IpAddr> {
        self.peers.keys().copied().collect()
    }

    /// Every change to a peer goes through here, which keeps its timer true.
    fn with_peer(&mut self, address: IpAddr, change: impl FnOnce(&mut Peer, &mut Shared)) {
        let Some(peer) = self.peers.get_mut(&address) else {
            return;
        };
        change(peer, &mut self.shared);
        self.timers.set(address, peer.deadline());
        self.touched.insert(address);
        if !peer.is_needed() {
            self.peers.remove(&address);
        }
    }

    pub fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        if let (true, StreamEvent::Opened { remote, .. }) = (id.accepted, &event) {
            let Some(local) = self.local else {
                let refusal = Notification::from(Cease::Rejected).encode();
                return (self.shared.actions).push_back((id, StreamAction::Close(refusal.into())));
            };
            self.add_peer(remote.ip(), local);
            self.shared.streams.insert(id, remote.ip());
        }
        if let Some(&address) = self.shared.streams.get(&id) {
            self.with_peer(address, |peer, shared| {
                peer.handle_stream(now, id, event, shared)
            });
        }
    }

    pub fn poll_stream(&mut self, _now: Instant) -> Option<(StreamId, StreamAction)> {
        while self.shared.actions.is_empty() {
            if let Some(peer) = self.peers.get_mut(&self.touched.pop_first()?) {
                peer.send(&mut self.shared);
            }
        }
        self.shared.actions.pop_front()
    }

    pub fn poll_learned(&mut self) -> Option<(IpAddr, Learned)> {
        self.shared.learned.pop_front()
    }

    /// Nothing is sent if this is what is advertised already.
    pub fn advertise(&mut self, advert: Advert) {
        let id = advert.id();
        if self.shared.adverts.get(&id) != Some(&advert) {
            self.mark_changed(&id);
            self.shared.adverts.insert(id, advert);
        }
    }

    pub fn withdraw(&mut self, id: &AdvertId) {
        if self.shared.adverts.remove(id).is_some() {
            self.mark_changed(id);
        }
    }

    fn mark_changed(&mut self, id: &AdvertId) {
        self.peers
            .values_mut()
            .for_each(|peer| peer.mark_changed(id));
        self.touched.extend(self.peers.keys());
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for address in Vec::from_iter(std::iter::from_fn(|| self.timers.pop_due(now))) {
            self.with_peer(address, |peer, shared| peer.handle_timeout(now, shared));
        }
    }

    /// Restarts every session.
    pub fn clear(&mut self, now: Instant) {
        self.end_sessions(now, Cease::Reset);
    }

    pub fn shut_down(&mut self, now: Instant) {
        self.stop(now, Cease::Shutdown);
    }

    fn end_sessions(&mut self, now: Instant, cease: Cease) {
        for address in self.addresses() {
            self.with_peer(address, |peer, shared| peer.end_all(now, cease, shared));
        }
    }

    fn stop(&mut self, now: Instant, cease: Cease) {
        self.end_sessions(now, cease);
        self.local = None;
        self.peers.clear();
        self.timers = Deadlines::default();
    }

    /// Without the time, there are no uptimes.
    pub fn views(&self, now: Option<Instant>) -> impl Iterator<Item = PeerView> {
        self.peers.values().map(move |peer| peer.view(now))
    }
}
