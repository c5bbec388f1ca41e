//! The controller: from the routers' joins and sources, and the topology, to trees.
//!
//! ```text
//! reports ─► router records ─► channels ─► plan ─► install ─► PCInitiate, PCUpd
//!                 sources, ask ─► ingress ──┤
//!            file, BGP-LS ─► topology ─► tree
//! ```
//!
//! An event only marks the flows that it affects. They are planned in slices, so that a large
//! change delays no keepalive, and messages are built when a session can take them, so that
//! changes coalesce. Nothing is stored: after a restart, the routers' reports tell all.

mod ask;
mod channels;
mod derive;
mod flow_map;
mod ingress;
mod inspect;
mod install;
mod plan;
mod presence;
mod queue;
mod recovery;
mod regrow;
mod reports;
mod requests;
mod router;
mod sessions;
mod sources;
#[cfg(test)]
mod tests;
mod topology;
mod tree;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use self::ask::Asker;
use self::channels::{Channels, Task};
use self::recovery::Recovery;
use self::regrow::Regrowth;
use self::router::{Job, Key, Router};
use self::sessions::Sessions;
use self::sources::Sources;
use self::topology::{Change, Topology};
use crate::api::{self, Answer, Page, Query, Reply, Request, Sample, Service};
use crate::bgpls::Speaker;
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::stream::{Dial, Protocol, StreamAction, StreamEvent, StreamId};
use crate::pcep::{CodePoints, Dialect, Role, Settings};

/// The planning done between two looks at the sockets, counted in bits of trees.
const SLICE: usize = 10_000;
/// What a flow costs to plan, beside its bits.
const FLOW_WORK: usize = 20;

pub struct Pce {
    config: Arc<PceConfig>,
    dialect: Dialect,
    started: Instant,
    closing: bool,
    speaker: Speaker,
    topology: Topology,
    sessions: Sessions,
    /// By the address of their sessions.
    routers: BTreeMap<IpAddr, Router>,
    /// The session address of each BFR-prefix.
    by_prefix: HashMap<IpAddr, IpAddr>,
    /// Why the last session from each address ended.
    last_failures: BTreeMap<IpAddr, String>,
    sources: Sources,
    asker: Asker,
    channels: Channels,
    recovery: Recovery,
    timers: BTreeSet<(Instant, Timer)>,
    regrowth: Regrowth,
    /// The time of the last event, and what is left of the slice that it granted.
    slice: (Instant, usize),
    counters: Counters,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Expiry(IpAddr),
    Retry(IpAddr, Key),
    Counts,
    Regrowth,
}

#[derive(Default)]
struct Counters {
    sessions: u64,
    refused_connections: u64,
    plans: u64,
    updates: u64,
    refusals: u64,
    requests: u64,
    epoch: u64,
}

impl Pce {
    pub fn new(now: Instant, config: Arc<PceConfig>, domain: Domain) -> Self {
        let mut pce = Self {
            config: config.clone(),
            dialect: Dialect::default(),
            started: now,
            closing: false,
            speaker: Speaker::collector(),
            topology: Topology::default(),
            sessions: Sessions::default(),
            routers: BTreeMap::new(),
            by_prefix: HashMap::new(),
            last_failures: BTreeMap::new(),
            sources: Sources::default(),
            asker: Asker::default(),
            channels: Channels::default(),
            recovery: Recovery::new(now, config.pce.hold_time.0),
            timers: BTreeSet::new(),
            regrowth: Regrowth::default(),
            slice: (now, SLICE),
            counters: Counters::default(),
        };
        pce.configure(now, config, domain);
        pce
    }

    /// Every flow is planned again, which sends nothing for a tree that is still right.
    pub fn configure(&mut self, now: Instant, config: Arc<PceConfig>, domain: Domain) {
        self.config = config.clone();
        let dialect = Dialect {
            // Loading has checked them.
            points: CodePoints::resolve(&[&config.code_points], &config.pce.offer)
                .unwrap_or_default(),
            drafts: config.pce.offer.clone(),
            chen_sets: None,
        };
        if std::mem::replace(&mut self.dialect, dialect) != self.dialect {
            self.close_all(now, "the drafts or their code points have changed");
        }
        let known = self
            .sessions
            .addresses()
            .chain(self.routers.keys().copied());
        for address in known.filter(|a| !self.allows(*a)).collect::<BTreeSet<_>>() {
            self.close(now, address, "the address is no longer in allow");
            self.expire(address);
        }
        let bgp = config.bgp.as_ref();
        (self.speaker).configure(
            now,
            bgp.map(|bgp| api::bgp::settings(bgp, &self.dialect.points)),
        );
        let settings = self.session_settings(Role::Pcc);
        self.asker.configure(now, self.dials(), &settings);
        self.topology.configure(domain);
        self.refresh_topology(now);
        self.sources = Sources::new(&config, &self.topology);
        for address in self.routers.keys().copied().collect::<Vec<_>>() {
            self.judge_registrations(address);
        }
        self.timers.retain(|(_, timer)| *timer != Timer::Counts);
        self.schedule_counts(now);
        self.schedule_regrowth(now);
        self.touch_all();
        self.advance_recovery(now);
        self.slice = (now, SLICE);
    }

    fn session_settings(&self, role: Role) -> Settings {
        Settings {
            role,
            keepalive: self.config.pce.keepalive.0,
            dead_timer: self.config.pce.dead_timer.0,
            dialect: self.dialect.clone(),
        }
    }

    /// Other PCEs are called from the address that we listen on, which is what they allow.
    fn dials(&self) -> Vec<Dial> {
        let pce = &self.config.pce;
        let dials = pce.ask.iter().map(|other| Dial {
            remote: other.0,
            source_address: (pce.listen.iter().map(|listen| listen.ip()))
                .find(|ours| !ours.is_unspecified() && ours.is_ipv4() == other.0.is_ipv4()),
            source_port: None,
            md5_key: pce.md5_key_file.as_ref().map(|file| file.content.clone()),
            tls: pce.tls.as_ref().map(|tls| tls.identity()),
        });
        dials.collect()
    }

    fn touch_all(&mut self) {
        let flows = self.channels.map.iter().map(|(flow, _)| Task::Flow(*flow));
        self.channels.dirty.extend(flows);
        for (address, router) in &self.routers {
            let flowless = router.installs.range(Key::Lsp(0)..);
            (self.channels.dirty).extend(flowless.map(|(key, _)| Task::of(*address, *key)));
        }
    }

    fn refresh_topology(&mut self, now: Instant) {
        while let Some((neighbor, learned)) = self.speaker.poll_learned() {
            let hold_time = self.config.pce.hold_time.0;
            self.topology.feed.handle(now, neighbor, learned, hold_time);
        }
        let Some(change) = self.topology.refresh(now, &self.config) else {
            return;
        };
        self.touch_broken(&change);
        if self.topology.has_probations() {
            self.schedule_regrowth(now);
        }
        let anonymous = self
            .routers
            .iter()
            .filter(|(_, r)| r.reported_prefix.is_none());
        for address in anonymous.map(|(address, _)| *address).collect::<Vec<_>>() {
            self.identify(address);
        }
        for source in self.config.sources.iter().filter(|s| !s.exclude.is_empty()) {
            if self.sources.resolve(source, &self.topology) {
                self.channels.touch_source(source.rd, source.prefix.0);
            }
        }
        if change.redefined {
            self.touch_all();
        } else if change.improved {
            self.channels.touch_incomplete();
        }
        if change.improved {
            self.recovery.router_returned();
        }
    }

    /// One pass over the trees costs less than an index from bits to flows would on every join.
    fn touch_broken(&mut self, change: &Change) {
        for (address, router) in self.routers.iter().filter(|_| !change.broken.is_empty()) {
            for (key, install) in &router.installs {
                if install
                    .wanted
                    .as_ref()
                    .is_some_and(|tree| change.breaks(tree))
                {
                    self.channels.dirty.push(Task::of(*address, *key));
                }
            }
        }
    }

    fn schedule_counts(&mut self, now: Instant) {
        let interval = self.config.pce.count_interval.0;
        if !interval.is_zero() {
            self.timers.insert((now + interval, Timer::Counts));
        }
    }

    /// li section 8.4.
    fn send_counts(&mut self) {
        for (address, router) in &mut self.routers {
            let counted = (router.installs.iter())
                .filter(|(_, install)| install.wanted.is_some() && install.registration.is_some());
            for flow in counted
                .filter_map(|(key, _)| key.flow())
                .collect::<Vec<_>>()
            {
                router.enqueue(Job::Count(flow));
            }
            self.sessions.wake(*address);
        }
    }

    fn has_backlog(&self) -> bool {
        !self.channels.dirty.is_empty() && !self.recovery.is_learning() && !self.closing
    }

    /// Does as much planning as the slice allows.
    fn work(&mut self, now: Instant) {
        self.refresh_topology(now);
        while let Some((rd, source)) = self.asker.changed.pop() {
            self.channels.touch_source(rd, source);
        }
        self.advance_recovery(now);
        while self.slice.1 > 0
            && self.has_backlog()
            && let Some(task) = self.channels.dirty.pop()
        {
            let work = FLOW_WORK + self.plan(now, task);
            self.slice.1 = self.slice.1.saturating_sub(work);
            if self.channels.dirty.is_empty() {
                self.advance_recovery(now);
            }
        }
        // That takes many searches, so one is all that a slice gets.
        if self.slice.1 > 0 && self.can_regrow() {
            self.regrow_one(now);
            self.slice.1 = 0;
        }
    }
}

impl Service for Pce {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        self.slice = (now, SLICE);
        match (id.protocol, event) {
            (Protocol::Bgp, event) => self.speaker.handle_stream(now, id, event),
            (Protocol::Pcep, event) if !id.accepted => self.asker.handle_stream(now, id, event),
            (Protocol::Pcep, StreamEvent::Opened { remote, .. }) => {
                self.accept(now, id, remote.ip().to_canonical());
            }
            (Protocol::Pcep, event) => {
                if let Some(address) = self.sessions.address(id)
                    && let Some(session) = self.sessions.get_mut(address)
                {
                    session.handle_stream(now, event);
                    self.take_events(now, address);
                    self.sessions.wake(address);
                }
            }
        }
    }

    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        if let Some(action) = self.sessions.next_action() {
            return Some(action);
        }
        self.work(now);
        while let Some(address) = self.sessions.next_awake() {
            self.drain_outbox(now, address);
            self.take_events(now, address);
            self.sessions.flush(now, address);
        }
        (self.sessions.next_action())
            .or_else(|| self.asker.poll_stream(now))
            .or_else(|| self.speaker.poll_stream(now))
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.slice = (now, SLICE);
        self.sessions.handle_timeout(now);
        self.speaker.handle_timeout(now);
        self.topology.handle_timeout(now);
        let is_wanted = |rd, source| self.channels.sourced_in(rd, source).next().is_some();
        self.asker.handle_timeout(now, is_wanted);
        while let Some(&(_, timer)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            match timer {
                Timer::Expiry(address) => self.expire(address),
                Timer::Retry(address, key) => {
                    if let Some(router) = self.routers.get_mut(&address) {
                        router.enqueue(Job::Install(key));
                    }
                    self.sessions.wake(address);
                }
                Timer::Regrowth => self.start_regrowth(now),
                Timer::Counts => {
                    self.send_counts();
                    self.schedule_counts(now);
                }
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            (self.has_backlog() || self.can_regrow()).then_some(self.slice.0),
            self.timers.first().map(|(due, _)| *due),
            self.sessions.deadline(),
            self.speaker.deadline(),
            self.topology.deadline(),
            self.asker.deadline(),
            self.recovery.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn answer(&mut self, now: Instant, request: &Request) -> Answer {
        self.slice = (now, SLICE);
        self.inspect(now, request)
            .unwrap_or_else(|error| Answer::Whole(Reply::Error(error)))
    }

    fn list(&self, now: Instant, query: &Query, page: &mut Page) {
        self.list_rows(now, query, page);
    }

    fn samples(&self, _now: Instant) -> Vec<Sample> {
        self.metrics()
    }

    fn shut_down(&mut self, now: Instant) {
        self.closing = true;
        self.close_all(now, "the PCE is stopping");
        let settings = self.session_settings(Role::Pcc);
        self.asker.configure(now, Vec::new(), &settings);
        self.speaker.shut_down(now);
    }
}
