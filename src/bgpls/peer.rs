//! One neighbour: dialling it, its sessions, and which of two survives.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::advert::{AdvertId, Adverts, Learned};
use super::codec::Cease;
use super::codec::open::Open;
use super::queues::Queues;
use super::session::{End, Event, Session, State};
use super::{Local, Neighbor};
use crate::model;
use crate::model::Dialer;
use crate::model::stream::{StreamEvent, StreamId};

/// A row of `show bgp`. Times are in seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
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
        let listed = self.listed.as_ref();
        listed.map_or(self.local.asn, |(neighbor, _)| neighbor.asn)
    }

    pub fn is_needed(&self) -> bool {
        self.listed.is_some() || !self.sessions.is_empty()
    }

    /// Ends only the sessions that the change makes wrong, and dials again with no back-off.
    pub fn configure(
        &mut self,
        now: Instant,
        local: Local,
        neighbor: Option<&Neighbor>,
        queues: &mut Queues,
    ) {
        if (local, neighbor) == (self.local, self.listed.as_ref().map(|(old, _)| old)) {
            return;
        }
        let asn = neighbor.map_or(local.asn, |neighbor| neighbor.asn);
        let keep_accepted = local == self.local && asn == self.asn();
        let cease = neighbor.map_or(Cease::Deconfigured, |_| Cease::Reconfigured);
        self.end_where(now, cease, queues, |id| !(id.accepted && keep_accepted));
        self.local = local;
        self.listed = neighbor.map(|neighbor| (neighbor.clone(), Dialer::new(now)));
    }

    pub fn end_all(&mut self, now: Instant, cease: Cease, queues: &mut Queues) {
        self.end_where(now, cease, queues, |_| true);
        if let Some((_, dialer)) = &mut self.listed {
            *dialer = Dialer::new(now);
            dialer.ended(now);
        }
    }

    fn end_where(
        &mut self,
        now: Instant,
        cease: Cease,
        queues: &mut Queues,
        chosen: impl Fn(&StreamId) -> bool,
    ) {
        if let Some(id) = self.dialing.take() {
            queues.close(id, Bytes::new());
        }
        for id in Vec::from_iter(self.sessions.keys().copied().filter(chosen)) {
            self.end(now, id, End::Send(cease.into()), queues);
        }
    }

    fn end(&mut self, now: Instant, id: StreamId, end: End, queues: &mut Queues) {
        let Some(session) = self.sessions.remove(&id) else {
            return;
        };
        let was_up = session.state() == State::Established;
        let (cause, last) = match end {
            End::Send(why) => (format!("sent {why}"), session.close_with(&why)),
            End::Received(why) => (format!("received {why}"), Bytes::new()),
            End::Lost(cause) => (cause, Bytes::new()),
        };
        queues.close(id, last);
        if was_up {
            self.sessions_lost += 1;
            queues.learn(self.address, Learned::SessionDown);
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
        let mut sessions = self.sessions.values();
        sessions.find(|session| session.state() == State::Established)
    }

    pub fn handle_stream(
        &mut self,
        now: Instant,
        id: StreamId,
        event: StreamEvent,
        adverts: &Adverts,
        queues: &mut Queues,
    ) {
        let dialed = self.dialing.take_if(|dialing| *dialing == id).is_some();
        match (event, self.sessions.get_mut(&id)) {
            (StreamEvent::Opened { local, .. }, _) => {
                let session = Session::new(now, self.local, self.asn(), local.ip());
                self.sessions.insert(id, session);
                self.dial_error = None;
            }
            (StreamEvent::Closed(cause), _) if dialed => {
                queues.remove_stream(id);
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
            (StreamEvent::Closed(cause), _) => self.end(now, id, End::Lost(cause), queues),
            (StreamEvent::Writable, Some(session)) => session.handle_writable(),
            (StreamEvent::Received(bytes), Some(session)) => {
                session.feed(&bytes);
                if let Err(end) = self.read(now, id, adverts, queues) {
                    self.end(now, id, end, queues);
                }
            }
            (_, None) => {}
        }
    }

    fn read(
        &mut self,
        now: Instant,
        id: StreamId,
        adverts: &Adverts,
        queues: &mut Queues,
    ) -> Result<(), End> {
        let neighbor = self.address;
        while let Some(session) = self.sessions.get_mut(&id)
            && let Some(event) = session.poll_event(now)?
        {
            match event {
                Event::Opened(open) => self.resolve_collision(now, id, &open, queues),
                Event::Established => {
                    adverts.keys().for_each(|id| session.mark_changed(id));
                    queues.learn(neighbor, Learned::SessionUp);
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
                    if queues.is_collecting() {
                        session.apply(*update, |learned| queues.learn(neighbor, learned))?;
                    }
                }
            }
        }
        Ok(())
    }

    /// RFC 4271 section 6.8, with RFC 6286's tie-break.
    fn resolve_collision(&mut self, now: Instant, new: StreamId, open: &Open, queues: &mut Queues) {
        let is_rival = |id: StreamId, it: &Session| id != new && it.peer_router_id().is_some();
        let mut others = self.sessions.iter_mut();
        let Some((&old, rival)) = others.find(|(id, it)| is_rival(**id, it)) else {
            return;
        };
        let new_wins = if old.accepted == new.accepted {
            // One end made both: it has restarted, unless this is another router at its address.
            rival.peer_router_id() == Some(open.router_id)
        } else {
            let peer_is_higher =
                (open.router_id, open.asn) > (self.local.router_id, self.local.asn);
            rival.state() != State::Established && new.accepted == peer_is_higher
        };
        if !new_wins {
            // If the old connection is dead, this draws the reset that ends it.
            rival.send_keepalive(now);
        }
        let loser = if new_wins { old } else { new };
        self.end(now, loser, End::Send(Cease::Collision.into()), queues);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let dialer = self.listed.as_ref().filter(|_| self.is_idle());
        let dial = dialer.and_then(|(_, dialer)| dialer.deadline());
        let timers = self.sessions.values().filter_map(Session::deadline);
        timers.chain(dial).min()
    }

    pub fn handle_timeout(&mut self, now: Instant, queues: &mut Queues) {
        let sessions = self.sessions.iter_mut();
        let expired = sessions.filter_map(|(id, it)| Some((*id, it.handle_timeout(now).err()?)));
        for (id, end) in Vec::from_iter(expired) {
            self.end(now, id, end, queues);
        }
        if self.is_idle()
            && let Some((neighbor, dialer)) = &mut self.listed
            && dialer.take_due(now)
        {
            self.dialing = Some(queues.connect(neighbor.dial.clone()));
        }
    }

    pub fn mark_changed(&mut self, id: &AdvertId) {
        self.sessions
            .values_mut()
            .for_each(|it| it.mark_changed(id));
    }

    pub fn send(&mut self, adverts: &Adverts, queues: &mut Queues) {
        for (id, session) in &mut self.sessions {
            if let Some(bytes) = session.poll_output(adverts) {
                queues.send(*id, bytes);
            }
        }
    }

    pub fn view(&self, now: Option<Instant>) -> PeerView {
        let up = self.established();
        let states = self.sessions.values().map(|session| session.state());
        let counts = up.map(Session::route_counts).unwrap_or_default();
        let dial_error = self.dial_error.as_ref().filter(|_| up.is_none());
        let last_error = match (dial_error, &self.session_error) {
            (Some(dial), Some(session)) => Some(format!("{dial}; before that, {session}")),
            (dial, session) => dial.or(session.as_ref()).cloned(),
        };
        PeerView {
            neighbor: self.address,
            asn: self.asn(),
            state: states.max().unwrap_or(State::Idle),
            uptime: up.zip(now).map(|(up, now)| up.uptime(now).as_secs()),
            router_id: up.and_then(Session::peer_router_id),
            hold_time: up.map(|up| up.hold_time().unwrap_or_default().as_secs()),
            listed: self.listed.is_some(),
            advertised: counts.advertised,
            too_long: counts.too_long,
            received: counts.received,
            faulty_updates: self.faulty_updates,
            sessions_lost: self.sessions_lost,
            last_error,
        }
    }
}
