//! One neighbour: dialling it, its sessions, and which of two survives.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::advert::{Advert, AdvertId, Learned};
use super::codec::Cease;
use super::codec::open::Open;
use super::session::{End, Event, Session, State};
use super::{Local, Neighbor};
use crate::model;
use crate::model::Dialer;
use crate::model::stream::{Protocol, StreamAction, StreamEvent, StreamId};

/// What all peers of a speaker read and write.
#[derive(Default)]
pub struct Shared {
    pub collecting: bool,
    pub adverts: BTreeMap<AdvertId, Advert>,
    pub streams: BTreeMap<StreamId, IpAddr>,
    pub actions: VecDeque<(StreamId, StreamAction)>,
    pub learned: VecDeque<(IpAddr, Learned)>,
    last_serial: u64,
}

impl Shared {
    fn learn(&mut self, from: IpAddr, learned: Learned) {
        if self.collecting {
            self.learned.push_back((from, learned));
        }
    }

    fn close(&mut self, id: StreamId, last: Bytes) {
        self.streams.remove(&id);
        self.actions.push_back((id, StreamAction::Close(last)));
    }
}

/// A row of `show bgp`. Times are in seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PeerView {
    pub neighbor: IpAddr,
    #[serde(rename = "as")]
    pub asn: u32,
    pub state: State,
    pub uptime: Option<u64>,
    pub router_id: Option<Ipv4Addr>,
    pub hold_time: Option<u64>,
    /// In the config, not merely allowed to connect.
    pub listed: bool,
    pub advertised: usize,
    pub too_long: usize,
    pub received: usize,
    pub faulty_updates: u64,
    pub sessions_lost: u64,
    pub last_error: Option<String>,
}

pub struct Peer {
    address: IpAddr,
    local: Local,
    /// `None` for a router of our own AS that came by itself.
    listed: Option<(Neighbor, Dialer)>,
    dialing: Option<StreamId>,
    sessions: BTreeMap<StreamId, Session>,
    dial_error: Option<String>,
    session_error: Option<String>,
    faulty_updates: u64,
    sessions_lost: u64,
}

impl Peer {
    pub fn new(address: IpAddr, local: Local) -> Self {
        Self {
            address,
            local,
            listed: None,
            dialing: None,
            sessions: BTreeMap::new(),
            dial_error: None,
            session_error: None,
            faulty_updates: 0,
            sessions_lost: 0,
        }
    }

    fn asn(&self) -> u32 {
        (self.listed.as_ref()).map_or(self.local.asn, |(neighbor, _)| neighbor.asn)
    }

    pub fn is_needed(&self) -> bool {
        self.listed.is_some() || !self.sessions.is_empty()
    }

    /// Ends only the sessions that the change makes wrong.
    pub fn configure(
        &mut self,
        now: Instant,
        local: Local,
        neighbor: Option<&Neighbor>,
        shared: &mut Shared,
    ) {
        if (local, neighbor) == (self.local, self.listed.as_ref().map(|(old, _)| old)) {
            return;
        }
        let asn = neighbor.map_or(local.asn, |neighbor| neighbor.asn);
        let keep_accepted = local == self.local && asn == self.asn();
        let cease = neighbor.map_or(Cease::Deconfigured, |_| Cease::Reconfigured);
        self.end_where(now, cease, shared, |id| !(id.accepted && keep_accepted));
        self.local = local;
        self.listed = neighbor.map(|neighbor| (neighbor.clone(), Dialer::new(now)));
    }

    pub fn end_all(&mut self, now: Instant, cease: Cease, shared: &mut Shared) {
        self.end_where(now, cease, shared, |_| true);
        if let Some((_, dialer)) = &mut self.listed {
            *dialer = Dialer::new(now);
            dialer.ended(now);
        }
    }

    fn end_where(
        &mut self,
        now: Instant,
        cease: Cease,
        shared: &mut Shared,
        chosen: impl Fn(&StreamId) -> bool,
    ) {
        if let Some(id) = self.dialing.take() {
            shared.close(id, Bytes::new());
        }
        for id in Vec::from_iter(self.sessions.keys().copied().filter(chosen)) {
            self.end(now, id, End::Send(cease.into()), shared);
        }
    }

    fn end(&mut self, now: Instant, id: StreamId, end: End, shared: &mut Shared) {
        let Some(session) = self.sessions.remove(&id) else {
            return;
        };
        let was_up = session.state == State::Established;
        let (cause, last) = match end {
            End::Send(why) => (format!("sent {why}"), session.farewell(&why)),
            End::Received(why) => (format!("received {why}"), Bytes::new()),
            End::Lost(cause) => (cause, Bytes::new()),
        };
        shared.close(id, last);
        if was_up {
            self.sessions_lost += 1;
            shared.learn(self.address, Learned::SessionDown);
            model::Event::BgpSessionDown {
                neighbor: self.address,
                cause: cause.clone(),
            }
            .emit();
        } else if self.sessions.is_empty() && self.session_error.as_ref() != Some(&cause) {
            model::Event::NoBgpSession {
                neighbor: self.address,
                cause: cause.clone(),
            }
            .emit();
        }
        if was_up || self.established().is_none() {
            self.session_error = Some(cause);
        }
        self.dial_later(now);
    }

    fn is_idle(&self) -> bool {
        self.dialing.is_none() && self.sessions.is_empty()
    }

    fn dial_later(&mut self, now: Instant) {
        if self.is_idle()
            && let Some((_, dialer)) = &mut self.listed
        {
            dialer.ended(now);
        }
    }

    fn established(&self) -> Option<&Session> {
        (self.sessions.values()).find(|session| session.state == State::Established)
    }

    pub fn handle_stream(
        &mut self,
        now: Instant,
        id: StreamId,
        event: StreamEvent,
        shared: &mut Shared,
    ) {
        let dialed = self.dialing.take_if(|dialing| *dialing == id).is_some();
        match (event, self.sessions.get_mut(&id)) {
            (StreamEvent::Opened { local, .. }, _) => {
                let session = Session::new(now, self.local, self.asn(), local.ip());
                self.sessions.insert(id, session);
                self.dial_error = None;
            }
            (StreamEvent::Closed(cause), _) if dialed => {
                shared.streams.remove(&id);
                if self.sessions.is_empty() && self.dial_error.as_ref() != Some(&cause) {
                    model::Event::NoBgpSession {
                        neighbor: self.address,
                        cause: cause.clone(),
                    }
                    .emit();
                    self.dial_error = Some(cause);
                }
                self.dial_later(now);
            }
            (StreamEvent::Closed(cause), _) => self.end(now, id, End::Lost(cause), shared),
            (StreamEvent::Writable, Some(session)) => session.writable = true,
            (StreamEvent::Received(bytes), Some(session)) => {
                session.feed(&bytes);
                if let Err(end) = self.read(now, id, shared) {
                    self.end(now, id, end, shared);
                }
            }
            (_, None) => {}
        }
    }

    fn read(&mut self, now: Instant, id: StreamId, shared: &mut Shared) -> Result<(), End> {
        let neighbor = self.address;
        while let Some(session) = self.sessions.get_mut(&id)
            && let Some(event) = session.poll_event(now)?
        {
            match event {
                Event::Opened(open) => self.resolve_collision(now, id, &open, shared),
                Event::Established => {
                    shared
                        .adverts
                        .keys()
                        .for_each(|id| session.mark_changed(id));
                    shared.learn(neighbor, Learned::SessionUp);
                    if let Some((_, dialer)) = &mut self.listed {
                        dialer.session_up(now);
                    }
                    model::Event::BgpSessionUp { neighbor }.emit();
                }
                Event::Update(update) => {
                    if let Some(fault) = &update.fault {
                        self.faulty_updates += 1;
                        model::Event::FaultyUpdate {
                            neighbor,
                            fault: fault.to_string(),
                        }
                        .emit();
                    }
                    if shared.collecting {
                        (session.rib).apply(update, |learned| shared.learn(neighbor, learned))?;
                    }
                }
            }
        }
        Ok(())
    }

    /// RFC 4271 section 6.8, with RFC 6286's tie-break.
    fn resolve_collision(&mut self, now: Instant, new: StreamId, open: &Open, shared: &mut Shared) {
        let mut others = self.sessions.iter_mut();
        let Some((&old, rival)) = others.find(|(id, it)| **id != new && it.peer.is_some()) else {
            return;
        };
        let same_router = rival
            .peer
            .is_some_and(|peer| peer.router_id == open.router_id);
        let peer_is_higher = (open.router_id, open.asn) > (self.local.router_id, self.local.asn);
        let new_wins = match (old.accepted == new.accepted, rival.state) {
            (true, _) => same_router,
            (false, State::Established) => false,
            (false, _) => new.accepted == peer_is_higher,
        };
        if !new_wins {
            // If the old connection is dead, this draws the reset that ends it.
            rival.send_keepalive(now);
        }
        let loser = if new_wins { old } else { new };
        self.end(now, loser, End::Send(Cease::Collision.into()), shared);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let dialer = self.listed.as_ref().filter(|_| self.is_idle());
        let dial = dialer.and_then(|(_, dialer)| dialer.deadline());
        (self
            .sessions
            .values()
            .filter_map(Session::deadline)
            .chain(dial))
        .min()
    }

    pub fn handle_timeout(&mut self, now: Instant, shared: &mut Shared) {
        let sessions = self.sessions.iter_mut();
        let expired = sessions.filter_map(|(id, it)| Some((*id, it.handle_timeout(now).err()?)));
        for (id, end) in Vec::from_iter(expired) {
            self.end(now, id, end, shared);
        }
        if self.is_idle()
            && let Some((neighbor, dialer)) = &mut self.listed
            && dialer.take_due(now)
        {
            shared.last_serial += 1;
            let id = StreamId {
                protocol: Protocol::Bgp,
                accepted: false,
                serial: shared.last_serial,
            };
            self.dialing = Some(id);
            shared.streams.insert(id, self.address);
            let connect = StreamAction::Connect(neighbor.dial.clone().into());
            shared.actions.push_back((id, connect));
        }
    }

    pub fn mark_changed(&mut self, id: &AdvertId) {
        self.sessions
            .values_mut()
            .for_each(|it| it.mark_changed(id));
    }

    pub fn send(&mut self, shared: &mut Shared) {
        for (id, session) in &mut self.sessions {
            if let Some(bytes) = session.poll_output(&shared.adverts) {
                shared.actions.push_back((*id, StreamAction::Send(bytes)));
            }
        }
    }

    pub fn view(&self, now: Option<Instant>) -> PeerView {
        let up = self.established();
        let states = self.sessions.values().map(|session| session.state);
        let last_error = match (
            self.dial_error.as_ref().filter(|_| up.is_none()),
            &self.session_error,
        ) {
            (Some(dial), Some(session)) => Some(format!("{dial}; before that, {session}")),
            (dial, session) => dial.or(session.as_ref()).cloned(),
        };
        PeerView {
            neighbor: self.address,
            asn: self.asn(),
            state: states.max().unwrap_or(State::Idle),
            uptime: up.zip(now).map(|(up, now)| (now - up.since).as_secs()),
            router_id: up.and_then(|up| Some(up.peer?.router_id)),
            hold_time: up.map(|up| up.hold_time().unwrap_or_default().as_secs()),
            listed: self.listed.is_some(),
            advertised: up.map_or(0, |up| up.advertised.len()),
            too_long: up.map_or(0, |up| up.oversized.len()),
            received: up.map_or(0, |up| up.rib.len()),
            faulty_updates: self.faulty_updates,
            sessions_lost: self.sessions_lost,
            last_error,
        }
    }
}
