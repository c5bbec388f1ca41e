//! Which one router forwards a channel onto the link (RFC 7761 section 4.6.1).
//!
//! The RFC finds a second forwarder by its packets, so hosts get some twice. Where there could be
//! one, we assert *before* we forward, and wait a moment for an answer. We do so with a worse metric
//! than we have once we forward, so between two of us the one that already forwards goes on. One that
//! has only just won may not have the channel yet, and so still gives way to an answer that is late.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::message::{Channel, Message, Metric};
use crate::membership::{Share, Want};
use crate::model::Deadlines;

const ASSERT_TIME: Duration = Duration::from_secs(180);
const ASSERT_OVERRIDE_INTERVAL: Duration = Duration::from_secs(3);
const ANSWER_TIME: Duration = Duration::from_millis(250);
const LATE_ANSWER_TIME: Duration = Duration::from_secs(5);
/// No routing protocol has a worse preference, so a native router that also forwards wins.
const FORWARDING: Metric = Metric {
    preference: 255,
    cost: 0,
};
const JUST_STARTED: Metric = Metric {
    cost: 1,
    ..FORWARDING
};
const ABOUT_TO_FORWARD: Metric = Metric {
    cost: 2,
    ..FORWARDING
};

/// The lower wins.
type Rank = (Metric, Reverse<IpAddr>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Candidate,
    Newcomer,
    Winner,
    Loser(Rank),
}

#[derive(Debug, Default)]
pub struct Asserts {
    /// By group: what we would forward, if no other router did.
    wanted: BTreeMap<IpAddr, Want>,
    states: BTreeMap<Channel, State>,
    timers: Deadlines<Channel>,
    /// For the owner to take.
    pub to_send: Vec<Message>,
    pub changed: Vec<Channel>,
}

impl Asserts {
    fn could_assert(&self, channel: Channel) -> bool {
        let want = self.wanted.get(&channel.group);
        want.is_some_and(|want| want.admits(channel.source))
    }

    fn of_group(&self, group: IpAddr) -> impl Iterator<Item = (Channel, State)> {
        let source = IpAddr::from([0; 4]);
        let onward = self.states.range(Channel { group, source }..);
        let all = onward.map(|(&channel, &state)| (channel, state));
        all.take_while(move |(channel, _)| channel.group == group)
    }

    /// The sources of the group that we must not forward now.
    pub fn withheld(&self, group: IpAddr) -> impl Iterator<Item = IpAddr> {
        let others = self.of_group(group);
        others
            .filter(|(_, state)| !matches!(state, State::Newcomer | State::Winner))
            .map(|(channel, _)| channel.source)
    }

    /// Another router, if that has won.
    pub fn winner(&self, channel: Channel) -> Option<IpAddr> {
        match self.states.get(&channel)? {
            State::Loser((_, Reverse(winner))) => Some(*winner),
            _ => None,
        }
    }

    /// With `may_be_contested`, a source that is new must be won first.
    pub fn set_wanted(&mut self, now: Instant, group: IpAddr, want: Want, may_be_contested: bool) {
        let old = self.wanted.remove(&group).unwrap_or_default();
        for (channel, state) in Vec::from_iter(self.of_group(group)) {
            if !want.admits(channel.source) && !matches!(state, State::Loser(_)) {
                self.to_send.push(Message::Assert(channel, Metric::CANCEL));
                self.enter(now, channel, None);
            }
        }
        for &source in want.named.iter().filter(|source| !old.admits(**source)) {
            let channel = Channel { group, source };
            if may_be_contested && !self.states.contains_key(&channel) {
                self.enter(now, channel, Some(State::Candidate));
            }
        }
        if !want.is_empty() {
            self.wanted.insert(group, want);
        }
    }

    /// Asks again who forwards a channel that we do not.
    pub fn contest(&mut self, now: Instant, channel: Channel) {
        self.enter(now, channel, Some(State::Candidate));
    }

    /// A neighbour has joined the channel, through us or through another router.
    pub fn hear_join(&mut self, now: Instant, channel: Channel, is_for_us: bool) {
        match self.states.get(&channel) {
            Some(State::Loser(_)) if is_for_us => self.contest(now, channel),
            Some(State::Newcomer) if !is_for_us => {
                self.to_send.push(Message::Assert(channel, JUST_STARTED));
            }
            None | Some(State::Winner) if !is_for_us && self.could_assert(channel) => {
                self.enter(now, channel, Some(State::Winner));
            }
            _ => {}
        }
    }

    /// `is_joined` says that we take the channel from this link, and so must know who forwards it.
    pub fn hear(
        &mut self,
        now: Instant,
        channel: Channel,
        metric: Metric,
        (from, own): (IpAddr, IpAddr),
        is_joined: bool,
    ) {
        let (state, could_assert) = (
            self.states.get(&channel).copied(),
            self.could_assert(channel),
        );
        let own_metric = match state {
            _ if !could_assert => Metric::CANCEL,
            None | Some(State::Winner) => FORWARDING,
            Some(State::Newcomer) => JUST_STARTED,
            Some(_) => ABOUT_TO_FORWARD,
        };
        let theirs = (metric, Reverse(from));
        let is_acceptable = theirs < (own_metric, Reverse(own)) && !metric.is_for_shared_tree();
        match state {
            None if !could_assert && !is_joined || self.states.len() >= Share::POOL => {}
            Some(State::Loser(winner)) if winner.1.0 != from && theirs >= winner => {}
            _ if is_acceptable => self.enter(now, channel, Some(State::Loser(theirs))),
            Some(State::Loser(_)) => self.reopen(now, channel),
            Some(State::Candidate | State::Newcomer) => {
                self.to_send.push(Message::Assert(channel, own_metric));
            }
            _ if could_assert && metric != Metric::CANCEL => {
                self.enter(now, channel, Some(State::Winner));
            }
            _ => {}
        }
    }

    /// It has gone or restarted.
    pub fn forget_winner(&mut self, now: Instant, neighbor: IpAddr) {
        let channels = self.states.keys().copied();
        let won = Vec::from_iter(channels.filter(|&it| self.winner(it) == Some(neighbor)));
        won.into_iter().for_each(|it| self.reopen(now, it));
    }

    fn reopen(&mut self, now: Instant, channel: Channel) {
        let state = self.could_assert(channel).then_some(State::Candidate);
        self.enter(now, channel, state);
    }

    fn enter(&mut self, now: Instant, channel: Channel, state: Option<State>) {
        let (metric, lasts) = match state {
            None => (None, None),
            Some(State::Candidate) => (Some(ABOUT_TO_FORWARD), Some(ANSWER_TIME)),
            Some(State::Newcomer) => (Some(JUST_STARTED), Some(LATE_ANSWER_TIME)),
            Some(State::Winner) => (
                Some(FORWARDING),
                Some(ASSERT_TIME - ASSERT_OVERRIDE_INTERVAL),
            ),
            Some(State::Loser(_)) => (None, Some(ASSERT_TIME)),
        };
        self.to_send
            .extend(metric.map(|it| Message::Assert(channel, it)));
        self.timers.set(channel, lasts.map(|time| now + time));
        let old = match state {
            Some(state) => self.states.insert(channel, state),
            None => self.states.remove(&channel),
        };
        self.changed.extend((old != state).then_some(channel));
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(channel) = self.timers.pop_due(now) {
            if self.winner(channel).is_none() && self.could_assert(channel) {
                let next = match self.states.get(&channel) {
                    Some(State::Candidate) => State::Newcomer,
                    _ => State::Winner,
                };
                self.enter(now, channel, Some(next));
            } else {
                self.reopen(now, channel);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }
}
