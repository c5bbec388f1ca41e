//! PIM in one family on one link: hellos, and the passing of each message to the part that it is for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::asserts::Asserts;
use super::codec;
use super::downstream::{Downstream, Room};
use super::message::{Channel, Entry, Hello, JoinPrune, Message, Tree};
use super::neighbors::{Neighbors, News, PRIORITY, PRUNE_DELAY};
use super::upstream::Upstream;
use crate::membership::{Host, Ignored, Policy, Want};

const HELLO_PERIOD: Duration = Duration::from_secs(30);
/// Neighbours answer a new router within this time.
const TRIGGERED_HELLO_DELAY: Duration = Duration::from_secs(5);
const LEAST_HELLO_GAP: Duration = Duration::from_millis(100);
pub const JOIN_HOLDTIME: u16 = 210;

/// This router on the link.
#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub host: Host,
    pub secondary_addresses: Vec<IpAddr>,
}

#[derive(Debug)]
pub struct Router {
    /// `None` while the link is down, or has no address to speak from.
    identity: Option<Identity>,
    generation: u32,
    next_hello: Option<Instant>,
    last_hello: Option<Instant>,
    /// Some neighbour has not heard us, and would ignore anything else.
    owes_hello: bool,
    /// Until then, or until a hello comes, there may be a designated router that we have not heard.
    listening_until: Option<Instant>,
    neighbors: Neighbors,
    downstream: Downstream,
    asserts: Asserts,
    upstream: Upstream,
    /// By source: where the kernel's routes lead on this link.
    gateways: BTreeMap<IpAddr, Vec<IpAddr>>,
    frames: Vec<Vec<u8>>,
    messages: Vec<Message>,
    changes: Changes,
}

/// What the owner has to follow up.
#[derive(Debug, Default)]
pub struct Changes {
    pub groups: BTreeSet<IpAddr>,
    pub neighbors: bool,
    /// Each with its group and its sender.
    pub refusals: Vec<(Ignored, IpAddr, IpAddr)>,
}

impl Router {
    pub fn new(generation: u32) -> Self {
        Self {
            identity: None,
            generation,
            next_hello: None,
            last_hello: None,
            owes_hello: false,
            listening_until: None,
            neighbors: Neighbors::default(),
            downstream: Downstream::default(),
            asserts: Asserts::default(),
            upstream: Upstream::default(),
            gateways: BTreeMap::new(),
            frames: Vec::new(),
            messages: Vec::new(),
            changes: Changes::default(),
        }
    }

    pub fn configure(&mut self, now: Instant, identity: Option<Identity>, policy: &Policy) {
        self.downstream.expire(now, |group| !policy.allows(group));
        if identity == self.identity {
            return;
        }
        let address = identity.as_ref().map(|it| it.host.address);
        if address != self.address() {
            if address.is_some() {
                self.send_hello(now, 0);
            }
            // A new generation has the neighbours repeat the joins that we may have missed.
            self.generation = self.generation.wrapping_add(1);
            self.listening_until = address.map(|_| now + TRIGGERED_HELLO_DELAY);
            for &neighbor in self.neighbors.all().keys() {
                self.upstream.renew(now, neighbor, None);
            }
        }
        (self.identity, self.owes_hello) = (identity, true);
        self.next_hello = address.map(|_| now);
        self.changes.neighbors = true;
    }

    /// Takes up an earlier run's neighbours, so that the election stands.
    pub fn resume(&mut self, now: Instant, hellos: BTreeMap<IpAddr, Hello>) {
        for (address, hello) in hellos {
            // One past the limit is heard again, or refused, at its next hello.
            let _ = self.neighbors.hear(now, address, hello);
        }
        self.listening_until = None;
        self.follow_neighbors(now);
    }

    /// Takes up an earlier run's state for a group. What it forwarded, we forward at once.
    pub fn resume_group(
        &mut self,
        now: Instant,
        group: IpAddr,
        joined: &[IpAddr],
        withheld: &[IpAddr],
    ) {
        let until = now + Duration::from_secs(JOIN_HOLDTIME.into());
        for &source in joined {
            self.downstream.join(Channel { group, source }, until);
        }
        for &source in withheld {
            self.asserts.contest(now, Channel { group, source });
        }
        self.changes.groups.insert(group);
    }

    pub fn handle(
        &mut self,
        now: Instant,
        from: IpAddr,
        message: Message,
        room: Room,
    ) -> Result<(), Ignored> {
        let Some(own) = self.address() else {
            return Ok(());
        };
        match message {
            Message::Hello(hello) => self.handle_hello(now, from, hello)?,
            _ if !self.neighbors.contains(from) => return Err(Ignored::NotANeighbor),
            Message::JoinPrune(message) => self.handle_join_prune(now, from, &message, room),
            Message::Assert(channel, metric) => {
                let is_joined = self.upstream.joins().contains_key(&channel);
                self.asserts
                    .hear(now, channel, metric, (from, own), is_joined);
            }
        }
        self.follow_asserts(now);
        Ok(())
    }

    fn handle_hello(&mut self, now: Instant, from: IpAddr, hello: Hello) -> Result<(), Ignored> {
        let news = self.neighbors.hear(now, from, hello)?;
        if news == News::Started {
            let soonest = self
                .last_hello
                .map_or(now, |at| now.max(at + LEAST_HELLO_GAP));
            (self.next_hello, self.owes_hello) = (self.next_hello.min(Some(soonest)), true);
            self.upstream.renew(now, from, None);
        }
        if news == News::Started || news == News::Changed && !self.neighbors.contains(from) {
            self.asserts.forget_winner(now, from);
        }
        if self.listening_until.take().is_some() || news != News::None {
            self.follow_neighbors(now);
        }
        Ok(())
    }

    fn handle_join_prune(&mut self, now: Instant, from: IpAddr, message: &JoinPrune, room: Room) {
        let is_for_us = self.identity.as_ref().is_some_and(|own| {
            own.host.address == message.upstream
                || own.secondary_addresses.contains(&message.upstream)
        });
        let target = self.neighbors.owner_of(message.upstream);
        let until = now + Duration::from_secs(message.holdtime.into());
        let override_time = self.neighbors.override_time();
        let mut overridden = BTreeSet::new();
        for &Entry {
            channel,
            is_prune,
            tree,
        } in &message.entries
        {
            let mut refuse = |cause| self.changes.refusals.push((cause, channel.group, from));
            match (is_for_us, is_prune, tree) {
                (false, true, _) => _ = overridden.insert(channel.group),
                (false, false, Tree::Source) => self.asserts.hear_join(now, channel, false),
                (true, true, Tree::Source) => self.downstream.prune(now, channel, override_time),
                (true, false, Tree::Source) => match self.downstream.admit(channel, room) {
                    Err(cause) => refuse(cause),
                    Ok(()) if self.downstream.join(channel, until) => {
                        self.changes.groups.insert(channel.group);
                    }
                    Ok(()) => self.asserts.hear_join(now, channel, true),
                },
                (true, false, Tree::Shared) => refuse(Ignored::SharedTreeJoin),
                _ => {}
            }
        }
        if let Some(neighbor) = target {
            for group in overridden {
                self.upstream.renew(now, neighbor, Some(group));
            }
        }
    }

    /// Says what we would deliver of a group, to hosts and to neighbours together. `is_running` if an
    /// earlier run has been delivering it.
    pub fn set_wanted(&mut self, now: Instant, group: IpAddr, want: Want, is_running: bool) {
        // With one neighbour, either it or a host has asked, and nobody else can have been asked.
        let may_be_contested = self.neighbors.all().len() > 1 && !is_running;
        self.asserts.set_wanted(now, group, want, may_be_contested);
        self.follow_asserts(now);
    }

    /// Says whether this router takes the channel from the link.
    pub fn set_joined(&mut self, now: Instant, channel: Channel, is_joined: bool) {
        if is_joined {
            self.aim(now, channel, true);
        } else {
            self.upstream.leave(now, channel);
        }
    }

    /// `None` forgets the source.
    pub fn set_gateways(&mut self, now: Instant, source: IpAddr, gateways: Option<Vec<IpAddr>>) {
        match gateways {
            None => _ = self.gateways.remove(&source),
            Some(new) if self.gateways.get(&source) == Some(&new) => {}
            Some(new) => {
                self.gateways.insert(source, new);
                self.aim_all(now, Some(source));
            }
        }
    }

    /// At RPF'(S,G), of section 4.1.5.
    fn aim(&mut self, now: Instant, channel: Channel, prunes_old: bool) {
        let gateways = self.gateways.get(&channel.source).into_iter().flatten();
        let by_route = gateways.filter_map(|&at| self.neighbors.owner_of(at)).max();
        let target = by_route.map(|neighbor| self.asserts.winner(channel).unwrap_or(neighbor));
        self.upstream.aim(now, channel, target, prunes_old);
    }

    fn aim_all(&mut self, now: Instant, of_source: Option<IpAddr>) {
        let all = self.upstream.joins().keys().copied();
        for channel in Vec::from_iter(all.filter(|it| of_source.is_none_or(|at| at == it.source))) {
            self.aim(now, channel, true);
        }
    }

    fn follow_neighbors(&mut self, now: Instant) {
        self.changes.neighbors = true;
        self.follow_asserts(now);
        self.aim_all(now, None);
    }

    fn follow_asserts(&mut self, now: Instant) {
        self.messages.append(&mut self.asserts.to_send);
        for channel in std::mem::take(&mut self.asserts.changed) {
            self.changes.groups.insert(channel.group);
            if self.upstream.joins().contains_key(&channel) {
                self.aim(now, channel, false);
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(gone) = self.neighbors.pop_expired(now) {
            self.asserts.forget_winner(now, gone);
            self.follow_neighbors(now);
        }
        self.changes.neighbors |= self.listening_until.take_if(|end| *end <= now).is_some();
        let mut echoes = Vec::new();
        while let Some((channel, is_pruned)) = self.downstream.pop_ended(now) {
            self.changes.groups.insert(channel.group);
            echoes.extend(is_pruned.then(|| Entry::prune(channel)));
        }
        // The PruneEcho gives a router whose override was lost another chance.
        if let Some(own) = self.address().filter(|_| self.neighbors.all().len() > 1) {
            self.messages.push(join_prune(own, echoes));
        }
        self.asserts.handle_timeout(now);
        self.follow_asserts(now);
        self.upstream.handle_timeout(now);
        if self.next_hello.is_some_and(|due| due <= now) {
            self.send_hello(now, Hello::DEFAULT_HOLDTIME);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.next_hello,
            self.listening_until,
            self.neighbors.deadline(),
            self.downstream.deadline(),
            self.asserts.deadline(),
            self.upstream.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn send_hello(&mut self, now: Instant, holdtime: u16) {
        let Some(own) = &self.identity else { return };
        let hello = Hello {
            holdtime,
            prune_delay: Some(PRUNE_DELAY),
            priority: Some(PRIORITY),
            generation: Some(self.generation),
            secondary_addresses: own.secondary_addresses.clone(),
        };
        self.frames
            .extend(codec::encode(own.host, Message::Hello(hello)));
        (self.last_hello, self.owes_hello) = (Some(now), false);
        self.next_hello = Some(now + HELLO_PERIOD);
    }

    pub fn take_frames(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let joins = self.upstream.take_entries();
        let joins = joins.map(|(to, entries)| join_prune(to, entries));
        let messages = std::mem::take(&mut self.messages).into_iter().chain(joins);
        if let Some(host) = self.identity.as_ref().map(|own| own.host) {
            let frames = Vec::from_iter(messages.flat_map(|it| codec::encode(host, it)));
            if self.owes_hello && !frames.is_empty() {
                self.send_hello(now, Hello::DEFAULT_HOLDTIME);
            }
            self.frames.extend(frames);
        }
        std::mem::take(&mut self.frames)
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.identity.as_ref().map(|own| own.host.address)
    }

    /// `None` until it is known.
    pub fn designated_router(&self) -> Option<IpAddr> {
        let own = self.address().filter(|_| self.listening_until.is_none())?;
        Some(self.neighbors.designated_router(own))
    }

    /// Whether it falls to us to serve the link's hosts. It does in a family that we cannot speak.
    pub fn serves_hosts(&self) -> bool {
        self.designated_router() == self.address()
    }

    pub fn neighbors(&self) -> &Neighbors {
        &self.neighbors
    }

    pub fn downstream(&self) -> &Downstream {
        &self.downstream
    }

    pub fn asserts(&self) -> &Asserts {
        &self.asserts
    }

    pub fn upstream(&self) -> &Upstream {
        &self.upstream
    }

    /// `None` until the kernel has been asked.
    pub fn gateways(&self, source: IpAddr) -> Option<&[IpAddr]> {
        self.gateways.get(&source).map(Vec::as_slice)
    }
}

fn join_prune(upstream: IpAddr, entries: Vec<Entry>) -> Message {
    Message::JoinPrune(JoinPrune {
        upstream,
        holdtime: JOIN_HOLDTIME,
        entries,
    })
}
