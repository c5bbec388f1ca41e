//! The neighbours on one interface, and the handshake by which a hello comes to be believed.
//!
//! A hello counts only if it repeats a challenge that we have sent to that neighbour, or continues
//! the sequence of one that did. A challenge is used once, so no recorded hello can pass again, and
//! neither end needs a clock or a counter that outlasts it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::nonces::Nonces;
use crate::bier::Mac;
use crate::bier::hello::{Greeting, Hello, Sender, Stamp};
use crate::model::keywords;
use crate::pcep::model::GrantedLink;

/// Three hellos may be missed.
pub const HOLD: Duration = Duration::from_millis(3500);
/// The rest of a hello's greetings are for routers that have yet to answer their challenges.
pub const MOST_NEIGHBORS: usize = 16;
const MOST_REFUSALS: usize = 8;

keywords! {
    pub enum Cause {
        Looped,
        DuplicatePrefix,
        WrongKey,
        TooMany,
    }
}

#[derive(Default)]
pub struct Segment {
    /// By BFR-prefix.
    neighbors: BTreeMap<IpAddr, Neighbor>,
    refusals: BTreeMap<(Cause, Mac), (Sender, Instant)>,
}

pub struct Neighbor {
    /// `None` until it has answered a challenge.
    pub word: Option<LastWord>,
    /// Its hellos are coming, and say that ours are too.
    pub is_heard: bool,
    /// The far interface and the stamp of the link that we are assigned with it.
    granted: Option<(String, Stamp)>,
    challenge: u64,
    response: u64,
    /// The instance and the sequence number of its last hello.
    session: Option<(u64, u64)>,
    last_hello: Instant,
    failed_since: Option<Instant>,
}

/// What its last hello said.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastWord {
    pub sender: Sender,
    /// That of its link with us. It is dropped once it may be out of date.
    pub stamp: Option<Stamp>,
}

/// What a hello calls for.
#[derive(Default)]
pub struct Reaction {
    pub has_changed: bool,
    pub needs_answer: bool,
}

impl Neighbor {
    fn new(now: Instant, nonces: &mut Nonces, word: Option<LastWord>) -> Self {
        Self {
            word,
            is_heard: false,
            granted: None,
            challenge: nonces.draw(),
            response: 0,
            session: None,
            last_hello: now,
            failed_since: None,
        }
    }

    /// The stamp of our link with it, unless the cable has since been moved to another of its ports.
    pub fn own_stamp(&self) -> Option<Stamp> {
        let (far_interface, stamp) = self.granted.as_ref()?;
        let is_same = |word: &LastWord| word.sender.interface == *far_interface;
        self.word.as_ref().is_none_or(is_same).then_some(*stamp)
    }

    /// Whether BIER may be sent to it.
    pub fn agrees(&self) -> bool {
        let theirs = self.word.as_ref().and_then(|word| word.stamp);
        theirs.is_some() && theirs == self.own_stamp()
    }

    fn is_silent(&self, now: Instant) -> bool {
        now >= self.last_hello + HOLD
    }

    /// Whether the hello is from another router, or another port, than one that is still there.
    fn is_rivalled_by(&self, now: Instant, hello: &Hello, stamp: Option<Stamp>) -> bool {
        let Some(LastWord { sender, .. }) = &self.word else {
            return false;
        };
        let is_same_agent = self.session.is_some_and(|(at, _)| at == hello.instance);
        let is_same = sender.mac == hello.sender.mac
            || is_same_agent && sender.interface == hello.sender.interface;
        !is_same && (!self.is_silent(now) || self.agrees() && stamp != self.own_stamp())
    }
}

impl Segment {
    pub fn neighbors(&self) -> &BTreeMap<IpAddr, Neighbor> {
        &self.neighbors
    }

    pub fn refusals(&self) -> impl Iterator<Item = (Cause, &Sender)> {
        let all = self.refusals.iter();
        all.map(|((cause, _), (sender, _))| (*cause, sender))
    }

    /// Those that have answered, or that we have a link with.
    pub fn count(&self) -> usize {
        let all = self.neighbors.values();
        all.filter(|one| one.word.is_some() || one.granted.is_some())
            .count()
    }

    /// `recall` gives what a neighbour said to an earlier agent. Says whether our hello has changed.
    pub fn set_granted(
        &mut self,
        now: Instant,
        nonces: &mut Nonces,
        links: &[&GrantedLink],
        recall: impl Fn(&GrantedLink) -> Option<LastWord>,
    ) -> bool {
        let before = self.greetings();
        for neighbor in self.neighbors.values_mut() {
            neighbor.granted = None;
        }
        for link in links {
            let neighbor = self.neighbors.entry(link.cable.neighbor);
            let neighbor = neighbor.or_insert_with(|| Neighbor::new(now, nonces, recall(link)));
            neighbor.granted = Some((link.cable.far_interface.clone(), link.stamp));
        }
        before != self.greetings()
    }

    pub fn set_failed(&mut self, now: Instant, has_failed: impl Fn(IpAddr) -> bool) {
        for (&prefix, neighbor) in &mut self.neighbors {
            neighbor.failed_since =
                has_failed(prefix).then(|| neighbor.failed_since.unwrap_or(now));
        }
    }

    pub fn greetings(&self) -> Vec<Greeting> {
        let mut neighbors = Vec::from_iter(&self.neighbors);
        neighbors.sort_by_key(|(_, neighbor)| neighbor.granted.is_none());
        let greet = |(&bfr_prefix, neighbor): (&IpAddr, &Neighbor)| Greeting {
            bfr_prefix,
            challenge: neighbor.challenge,
            response: neighbor.response,
            stamp: neighbor.own_stamp(),
        };
        let first = neighbors.into_iter().take(Hello::MOST_GREETINGS);
        first.map(greet).collect()
    }

    pub fn refuse(&mut self, now: Instant, cause: Cause, sender: Sender) -> Reaction {
        let key = (cause, Mac(sender.mac));
        let alike = self.refusals.keys().filter(|(other, _)| *other == cause);
        if self.refusals.contains_key(&key) || alike.count() < MOST_REFUSALS {
            self.refusals.insert(key, (sender, now));
        }
        Reaction::default()
    }

    /// Takes an authentic hello of another router. `has_room` is false at the router's own limit.
    pub fn hear(
        &mut self,
        now: Instant,
        nonces: &mut Nonces,
        hello: Hello,
        (own_prefix, has_room): (IpAddr, bool),
    ) -> Reaction {
        let prefix = hello.sender.bfr_prefix;
        let mut greetings = hello.greetings.iter();
        let greeting = greetings.find(|one| one.bfr_prefix == own_prefix).copied();
        let stamp = greeting.and_then(|greeting| greeting.stamp);
        let is_admitted = match self.neighbors.get(&prefix) {
            Some(known) if known.is_rivalled_by(now, &hello, stamp) => {
                return self.refuse(now, Cause::DuplicatePrefix, hello.sender);
            }
            Some(known) if known.word.is_some() || known.granted.is_some() => true,
            None if self.neighbors.len() >= Hello::MOST_GREETINGS => false,
            _ => has_room && self.count() < MOST_NEIGHBORS,
        };
        if !is_admitted {
            return self.refuse(now, Cause::TooMany, hello.sender);
        }
        let neighbor = self.neighbors.entry(prefix);
        let neighbor = neighbor.or_insert_with(|| Neighbor::new(now, nonces, None));
        let mut needs_answer = true;
        match neighbor.session {
            Some((instance, last)) if instance == hello.instance && hello.sequence <= last => {
                return Reaction::default();
            }
            Some((instance, _)) if instance == hello.instance => needs_answer = false,
            _ if greeting.is_some_and(|greeting| greeting.response == neighbor.challenge) => {
                neighbor.challenge = nonces.draw();
            }
            session => {
                // A replayed challenge must not displace that of a neighbour which is believed.
                if let Some(greeting) = greeting.filter(|_| session.is_none()) {
                    neighbor.response = greeting.challenge;
                }
                return Reaction {
                    has_changed: false,
                    needs_answer,
                };
            }
        }
        let response = greeting.map_or(neighbor.response, |greeting| greeting.challenge);
        needs_answer |= std::mem::replace(&mut neighbor.response, response) != response;
        let word = Some(LastWord {
            sender: hello.sender,
            stamp,
        });
        let has_changed = (&neighbor.word, neighbor.is_heard) != (&word, greeting.is_some());
        (neighbor.word, neighbor.is_heard) = (word, greeting.is_some());
        (neighbor.session, neighbor.last_hello) = (Some((hello.instance, hello.sequence)), now);
        Reaction {
            has_changed,
            needs_answer,
        }
    }

    /// Silence alone ends no assigned link, for the neighbour's kernel forwards without its agent.
    /// One that has failed as well may have been given up, and must be agreed on again.
    pub fn expire(&mut self, now: Instant, nonces: &mut Nonces) -> bool {
        self.refusals.retain(|_, (_, time)| now < *time + HOLD);
        let mut has_changed = false;
        self.neighbors.retain(|_, neighbor| {
            if !neighbor.is_silent(now) {
                return true;
            }
            has_changed |= std::mem::take(&mut neighbor.is_heard);
            if neighbor.session.take().is_some() {
                neighbor.challenge = nonces.draw();
            }
            let is_lost = neighbor.failed_since.is_some_and(|at| now >= at + HOLD);
            if let Some(word) = neighbor.word.as_mut().filter(|_| is_lost) {
                has_changed |= word.stamp.take().is_some();
            }
            neighbor.granted.is_some()
        });
        has_changed
    }
}
