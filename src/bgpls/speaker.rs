//! All of a daemon's BGP neighbours. An event costs the same however many there are.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use super::advert::{Advert, AdvertId, Adverts, Learned};
use super::codec::{Cease, Notification};
use super::peer::{Peer, PeerView};
use super::queues::Queues;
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
    adverts: Adverts,
    queues: Queues,
}

impl Speaker {
    /// A router's speaker, which has no use for what its neighbours advertise.
    pub fn new() -> Self {
        Self::default()
    }

    /// The controller's speaker. Its owner must drain [`Self::poll_learned`].
    pub fn collector() -> Self {
        Self {
            queues: Queues::collecting(),
            ..Self::default()
        }
    }

    pub fn configure(&mut self, now: Instant, settings: Option<Settings>) {
        let Some(Settings { local, neighbors }) = settings else {
            return self.stop(now, Cease::Deconfigured);
        };
        self.local = Some(local);
        let by_address = neighbors.iter().map(|it| (it.dial.remote.ip(), it));
        let listed: BTreeMap<_, _> = by_address.collect();
        for &address in listed.keys() {
            self.add_peer(address, local);
        }
        for address in self.addresses() {
            self.with_peer(address, |peer, _, queues| {
                peer.configure(now, local, listed.get(&address).copied(), queues);
                peer.handle_timeout(now, queues);
            });
        }
    }

    fn add_peer(&mut self, address: IpAddr, local: Local) {
        let new_peer = || Peer::new(address, local);
        self.peers.entry(address).or_insert_with(new_peer);
    }

    fn addresses(&self) -> Vec<IpAddr> {
        self.peers.keys().copied().collect()
    }

    /// Every change to a peer goes through here, which keeps its timer true.
    fn with_peer(
        &mut self,
        address: IpAddr,
        change: impl FnOnce(&mut Peer, &Adverts, &mut Queues),
    ) {
        let Some(peer) = self.peers.get_mut(&address) else {
            return;
        };
        change(peer, &self.adverts, &mut self.queues);
        self.timers.set(address, peer.deadline());
        self.touched.insert(address);
        if !peer.is_needed() {
            self.peers.remove(&address);
        }
    }

    pub fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        if id.accepted
            && let StreamEvent::Opened { remote, .. } = &event
        {
            let Some(local) = self.local else {
                let refusal = Notification::from(Cease::Rejected).encode();
                return self.queues.close(id, refusal.into());
            };
            self.add_peer(remote.ip(), local);
            self.queues.add_stream(id, remote.ip());
        }
        if let Some(address) = self.queues.neighbor_of(id) {
            self.with_peer(address, |peer, adverts, queues| {
                peer.handle_stream(now, id, event, adverts, queues)
            });
        }
    }

    pub fn poll_stream(&mut self, _now: Instant) -> Option<(StreamId, StreamAction)> {
        loop {
            if let Some(action) = self.queues.pop_action() {
                return Some(action);
            }
            if let Some(peer) = self.peers.get_mut(&self.touched.pop_first()?) {
                peer.send(&self.adverts, &mut self.queues);
            }
        }
    }

    pub fn poll_learned(&mut self) -> Option<(IpAddr, Learned)> {
        self.queues.pop_learned()
    }

    /// Nothing is sent if this is what is advertised already.
    pub fn advertise(&mut self, advert: Advert) {
        let id = advert.id();
        if self.adverts.get(&id) != Some(&advert) {
            self.mark_changed(&id);
            self.adverts.insert(id, advert);
        }
    }

    pub fn withdraw(&mut self, id: &AdvertId) {
        if self.adverts.remove(id).is_some() {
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
            self.with_peer(address, |peer, _, queues| peer.handle_timeout(now, queues));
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
            self.with_peer(address, |peer, _, queues| peer.end_all(now, cease, queues));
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
