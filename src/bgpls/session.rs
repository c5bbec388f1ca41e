//! One connection, from its OPEN to its end (RFC 4271 section 8).

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::Local;
use super::advert::{Advert, AdvertId, Adverts, Learned};
use super::codec::open::{self, Open};
use super::codec::read::{self, Update};
use super::codec::{self, Notification, code, write};
use super::rib::Rib;

/// The hold time until one is agreed (section 8.2.2).
const OPEN_WAIT: Duration = Duration::from_secs(240);
/// UPDATEs are built this many octets at a time, so that a later change can overtake them.
const BATCH: usize = 16 * 1024;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Idle,
    OpenSent,
    OpenConfirm,
    Established,
}

pub enum Event {
    /// The peer's OPEN is acceptable.
    Opened(Open),
    Established,
    Update(Box<Update>),
}

pub enum End {
    Send(Notification),
    Received(Notification),
    Lost(String),
}

impl From<Notification> for End {
    fn from(notification: Notification) -> Self {
        Self::Send(notification)
    }
}

#[derive(Default)]
pub struct RouteCounts {
    pub advertised: usize,
    pub too_long: usize,
    pub received: usize,
}

pub struct Session {
    state: State,
    /// The peer's OPEN, once it has been accepted.
    peer: Option<Open>,
    since: Instant,
    writable: bool,
    rib: Rib,
    advertised: BTreeSet<AdvertId>,
    /// What does not fit this peer's longest message.
    oversized: BTreeSet<AdvertId>,
    local: Local,
    peer_asn: u32,
    next_hop: IpAddr,
    input: BytesMut,
    /// OPEN and KEEPALIVE, which go ahead of any UPDATE.
    urgent: Vec<u8>,
    changed: BTreeSet<AdvertId>,
    end_of_rib_due: bool,
    hold_time: Option<Duration>,
    heard: Instant,
    keepalive_due: Option<Instant>,
}

impl Session {
    pub fn new(now: Instant, local: Local, peer_asn: u32, next_hop: IpAddr) -> Self {
        Self {
            state: State::OpenSent,
            peer: None,
            since: now,
            writable: true,
            rib: Rib::default(),
            advertised: BTreeSet::new(),
            oversized: BTreeSet::new(),
            local,
            peer_asn,
            next_hop,
            input: BytesMut::new(),
            urgent: open::encode(&local),
            changed: BTreeSet::new(),
            end_of_rib_due: true,
            hold_time: Some(OPEN_WAIT),
            heard: now,
            keepalive_due: None,
        }
    }

    pub fn hold_time(&self) -> Option<Duration> {
        self.hold_time
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn peer_router_id(&self) -> Option<Ipv4Addr> {
        self.peer.map(|open| open.router_id)
    }

    pub fn uptime(&self, now: Instant) -> Duration {
        now - self.since
    }

    pub fn route_counts(&self) -> RouteCounts {
        RouteCounts {
            advertised: self.advertised.len(),
            too_long: self.oversized.len(),
            received: self.rib.len(),
        }
    }

    /// Adds an UPDATE to the session's routes, and hands over what has changed.
    pub fn apply(&mut self, update: Update, learn: impl FnMut(Learned)) -> Result<(), End> {
        Ok(self.rib.apply(update, learn)?)
    }

    pub fn handle_writable(&mut self) {
        self.writable = true;
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Reads on to the next message that the owner must know of.
    pub fn poll_event(&mut self, now: Instant) -> Result<Option<Event>, End> {
        loop {
            let longest = self
                .peer
                .map_or(codec::LONGEST, |peer| peer.longest_message());
            let Some((kind, body)) = codec::take_message(&mut self.input, longest)? else {
                return Ok(None);
            };
            self.heard = now;
            let event = match (kind, self.state, &self.peer) {
                (codec::NOTIFICATION, ..) => {
                    return Err(End::Received(Notification::decode(&body)));
                }
                (codec::OPEN, State::OpenSent, _) => Event::Opened(self.accept_open(now, &body)?),
                (codec::KEEPALIVE, State::OpenConfirm, _) => {
                    (self.state, self.since) = (State::Established, now);
                    Event::Established
                }
                // Route refresh was not offered, so it is ignored (RFC 2918 section 4).
                (codec::KEEPALIVE | codec::ROUTE_REFRESH, State::Established, _) => continue,
                (codec::UPDATE, State::Established, Some(peer)) => {
                    Event::Update(Box::new(read::update(&body, &self.local, peer)?))
                }
                // The subcodes of RFC 6608 are in the order of the states.
                (_, state, _) => {
                    return Err(Notification::new((code::FSM_ERROR, state as u8), [kind]).into());
                }
            };
            return Ok(Some(event));
        }
    }

    fn accept_open(&mut self, now: Instant, body: &[u8]) -> Result<Open, Notification> {
        let peer = open::decode(body)?;
        if peer.asn != self.peer_asn {
            return Err(Notification::new(code::BAD_PEER_AS, []));
        }
        if (peer.asn, peer.router_id) == (self.local.asn, self.local.router_id) {
            return Err(Notification::new(code::BAD_BGP_IDENTIFIER, []));
        }
        let seconds = peer.hold_time.min(self.local.hold_time);
        self.hold_time = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        (self.state, self.peer) = (State::OpenConfirm, Some(peer));
        self.urgent.extend(codec::frame(codec::KEEPALIVE, &[]));
        self.restart_keepalive(now);
        Ok(peer)
    }

    fn restart_keepalive(&mut self, now: Instant) {
        self.keepalive_due = self.peer.and(self.hold_time).map(|hold| now + hold / 3);
    }

    pub fn send_keepalive(&mut self, now: Instant) {
        if self.urgent.is_empty() {
            self.urgent = codec::frame(codec::KEEPALIVE, &[]);
        }
        self.restart_keepalive(now);
    }

    fn hold_due(&self) -> Option<Instant> {
        self.hold_time.map(|hold| self.heard + hold)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.hold_due().into_iter().chain(self.keepalive_due).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), End> {
        if self.hold_due().is_some_and(|due| due <= now) {
            return Err(Notification::new(code::HOLD_TIMER_EXPIRED, []).into());
        }
        if self.keepalive_due.is_some_and(|due| due <= now) {
            self.send_keepalive(now);
        }
        Ok(())
    }

    pub fn mark_changed(&mut self, id: &AdvertId) {
        if self.state == State::Established {
            self.changed.insert(id.clone());
        }
    }

    pub fn poll_output(&mut self, adverts: &Adverts) -> Option<Bytes> {
        if !self.writable {
            return None;
        }
        let mut output = std::mem::take(&mut self.urgent);
        if let (State::Established, Some(peer)) = (self.state, self.peer) {
            while output.len() < BATCH
                && let Some(id) = self.changed.pop_first()
            {
                output.extend(self.update_for(adverts.get(&id), id, &peer));
            }
            if self.changed.is_empty() && std::mem::take(&mut self.end_of_rib_due) {
                output.extend(write::end_of_rib());
            }
        }
        self.writable = output.is_empty();
        (!output.is_empty()).then(|| output.into())
    }

    fn update_for(&mut self, advert: Option<&Advert>, id: AdvertId, peer: &Open) -> Vec<u8> {
        let message = advert.map(|it| write::advertisement(it, &self.local, peer, self.next_hop));
        match message {
            Some(None) => self.oversized.insert(id.clone()),
            _ => self.oversized.remove(&id),
        };
        match message.flatten() {
            Some(message) => {
                self.advertised.insert(id);
                message
            }
            None if self.advertised.remove(&id) => write::withdrawal(&id),
            None => Vec::new(),
        }
    }

    /// The last bytes of the stream. An OPEN that is still waiting goes first.
    pub fn close_with(mut self, notification: &Notification) -> Bytes {
        if self.state == State::OpenConfirm {
            // The KEEPALIVE would tell the peer that its OPEN was accepted.
            self.urgent
                .truncate(self.urgent.len().saturating_sub(codec::HEADER));
        }
        self.urgent.extend(notification.encode());
        self.urgent.into()
    }
}
