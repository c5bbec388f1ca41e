//! The controller: from the routers' joins and sources, and the topology, to trees.
//!
//! ```text
//!  PCEP ─► sessions ─► intake ─┬─► routers ──┐
//!                              ├─► demand ───┤
//!                              └─► install ──┼─► backlog ─► plan ─► install ─► sessions ─► PCEP
//!  BGP-LS, file ─────────────────► topology ─┘               └─► tree
//! ```
//!
//! Four components own the facts, and together they are the `Knowledge`, which also states how far
//! each fact is relied on. `Routers` has who is known and how freshly, `Demand` who wants what and
//! where the sources are, `Topology` the links, and `Installs` what each ingress holds.
//!
//! An event goes to the component that owns it, which says what has changed. The `Backlog` turns
//! that into flows, and has `plan`, a function of the knowledge alone, decide each. That is done in
//! slices, so that a large change delays no keepalive, and messages are built when a session can
//! take them, so that changes coalesce. When no tree waits, the `Numberer` gives routers their bits,
//! and then the `Protector` their detours. `Bookings` follow the installs, and the `Drainer` and the
//! `studies` and `Inquiries` do what an operator asks. `Rates` watches the channels. `northbound` only reads. `Pce` itself routes events and
//! time among them all, on one thread.
//!
//! Nothing is stored: after a restart, the routers' reports tell all.

mod backlog;
mod bookings;
mod change;
mod commands;
mod demand;
mod drainer;
mod gathering;
mod inquiries;
mod install;
mod intake;
mod knowledge;
mod lull;
mod manual;
mod northbound;
mod numbering;
mod partners;
mod plan;
mod presence;
mod protection;
mod queue;
mod rates;
mod routers;
mod sessions;
mod shares;
mod startup;
mod studies;
#[cfg(test)]
mod tests;
mod topology;
mod tree;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use tracing::info;

use self::backlog::Backlog;
use self::change::Change;
use self::commands::Commands;
use self::drainer::Drainer;
use self::inquiries::Inquiries;
use self::install::Context;
use self::intake::Rejection;
use self::knowledge::Knowledge;
use self::northbound::State;
use self::numbering::Numberer;
use self::protection::Protector;
use self::rates::Rates;
use self::sessions::{MAX_ROUTERS, Sessions};
use self::startup::Wait;
use self::studies::{Forecasts, Optimizer};
use self::topology::FLAP_MEMORY;
use crate::api::{self, Answer, Clearable, Page, Query, Reply, Request, Sample, Service, Ticket};
use crate::bgpls::Speaker;
use crate::bier::Flow;
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::Deadlines;
use crate::model::inquiry::Finding;
use crate::model::stream::{Dial, Protocol, StreamAction, StreamEvent, StreamId};
use crate::pcep::model::{LspReport, Notification};
use crate::pcep::{CloseReason, CodePoints, Dialect, ErrorCode, Event, Fault, Role, Settings};

/// The planning done between two looks at the sockets, counted in bits of trees.
const SLICE: usize = 10_000;

pub struct Pce {
    known: Knowledge,
    backlog: Backlog,
    numberer: Numberer,
    protector: Protector,
    drainer: Drainer,
    optimizer: Optimizer,
    forecasts: Forecasts,
    inquiries: Inquiries,
    rates: Rates,
    sessions: Sessions,
    speaker: Speaker,
    dialect: Dialect,
    timers: Deadlines<Timer>,
    slice: Slice,
    requests: u64,
    is_closing: bool,
}

/// Each event grants one.
struct Slice {
    granted: Instant,
    budget: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The receiver counts of li section 8.4.
    Counts,
    /// Hot trees part only once a healed link has held for a while, so a flapping link moves none.
    PartHotTrees,
}

impl Slice {
    fn new(granted: Instant) -> Self {
        Self {
            granted,
            budget: SLICE,
        }
    }
}

impl Pce {
    pub fn new(now: Instant, config: Arc<PceConfig>, domain: Domain) -> Self {
        let mut pce = Self {
            known: Knowledge::new(now, config.clone()),
            backlog: Backlog::default(),
            numberer: Numberer::default(),
            protector: Protector::default(),
            drainer: Drainer::default(),
            optimizer: Optimizer::default(),
            forecasts: Forecasts::default(),
            inquiries: Inquiries::default(),
            rates: Rates::default(),
            sessions: Sessions::default(),
            speaker: Speaker::collector(),
            dialect: Dialect::default(),
            timers: Deadlines::default(),
            slice: Slice::new(now),
            requests: 0,
            is_closing: false,
        };
        pce.configure(now, config, domain);
        pce
    }

    /// Every flow is planned again, which sends nothing for a tree that is still right.
    pub fn configure(&mut self, now: Instant, config: Arc<PceConfig>, domain: Domain) {
        if self.known.config.channels != config.channels {
            self.known.catalog = config.catalog();
            self.sessions
                .addresses()
                .for_each(|address| self.inquiries.outbox.send_catalog(address));
        }
        self.known.config = config.clone();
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
        let routers = self.known.routers.iter().map(|router| router.address);
        for address in BTreeSet::from_iter(routers.chain(self.sessions.addresses())) {
            if !allows(&config, address) {
                self.close(now, address, "the address is no longer in allow");
                presence::drop_router(&mut self.known, address);
            }
        }
        let bgp = config.bgp.as_ref();
        self.speaker.configure(
            now,
            bgp.map(|bgp| api::bgp::settings(bgp, &self.dialect.points)),
        );
        let settings = self.session_settings(Role::Pcc);
        self.known
            .demand
            .asker
            .configure(now, dials(&config), &settings);
        self.numberer.configure(&mut self.known, &domain);
        self.known.topology.configure(domain);
        self.refresh_topology(now);
        self.known
            .demand
            .sources
            .configure(&config, &self.known.topology);
        for address in Vec::from_iter(self.known.routers.iter().map(|router| router.address)) {
            presence::judge_registrations(&mut self.known, address);
        }
        self.optimizer
            .configure(now, config.pce.optimize_interval.0);
        self.schedule_counts(now);
        self.schedule_parting(now);
        self.backlog.mark_all(&self.known);
        self.protector.follow_routers(&mut self.known);
        self.protector.mark_all();
        self.note_topology_learnt();
        self.slice = Slice::new(now);
    }

    fn session_settings(&self, role: Role) -> Settings {
        Settings {
            role,
            keepalive: self.known.config.pce.keepalive.0,
            dead_timer: self.known.config.pce.dead_timer.0,
            dialect: self.dialect.clone(),
        }
    }

    fn accept(&mut self, now: Instant, stream: StreamId, address: IpAddr) {
        let routers = &self.known.routers;
        let is_full = self.sessions.addresses().len().max(routers.iter().len()) >= MAX_ROUTERS;
        if self.is_closing {
            self.sessions.refuse(stream, address, "the PCE is stopping");
        } else if !allows(&self.known.config, address) {
            self.sessions
                .refuse(stream, address, "the address is not in allow");
        } else if is_full && routers.get(address).is_none() {
            self.sessions
                .refuse(stream, address, "there are too many routers");
        } else if !self.sessions.refuse_second(stream, address) {
            self.close(now, address, "the peer connected again");
            self.sessions
                .open(now, stream, address, self.session_settings(Role::Pce));
        }
    }

    fn close(&mut self, now: Instant, address: IpAddr, cause: &str) {
        if let Some(session) = self.sessions.get_mut(address) {
            session.close(CloseReason::Unexplained, cause);
        }
        self.take_events(now, address);
    }

    fn close_all(&mut self, now: Instant, cause: &str) {
        for address in Vec::from_iter(self.sessions.addresses()) {
            self.close(now, address, cause);
        }
    }

    fn take_bytes(&mut self, now: Instant, address: IpAddr, event: StreamEvent) {
        if matches!(event, StreamEvent::Received(_)) {
            self.known.routers.heard(now, address);
            if let Some(router) = self
                .known
                .routers
                .get(address)
                .filter(|router| router.is_current())
            {
                self.backlog.heard(router.prefix);
            }
        }
        if let Some(session) = self.sessions.get_mut(address) {
            session.handle_stream(now, event);
        }
        self.take_events(now, address);
        self.sessions.wake(address);
    }

    fn take_events(&mut self, now: Instant, address: IpAddr) {
        while let Some(session) = self.sessions.get_mut(address)
            && let Some(event) = session.poll_event(now)
        {
            let known = &mut self.known;
            match event {
                Event::Up => presence::session_up(known, now, address, session.features().clone()),
                Event::Links(report) => {
                    self.protector
                        .take_report(&mut known.topology, address, *report)
                }
                Event::Neighborhood(router) => self.numberer.take_neighborhood(address, *router),
                Event::Holding(holding) => self.numberer.take_holding(known, address, *holding),
                Event::Watch(watch) => known.demand.hearings.take_report(address, watch),
                Event::Loads(report) => {
                    let has_new_capacities = known.topology.note_loads(address, *report);
                    if has_new_capacities {
                        self.backlog.mark_capacities(known);
                    }
                }
                Event::Rate(rate) => {
                    self.rates.wake(now);
                    if rate.rate.kbps > 0 {
                        self.rates.note_packets(rate.flow);
                    }
                    known.installs.take_rate(address, rate)
                }
                Event::Delivery(rate) => {
                    self.rates.wake(now);
                    self.rates
                        .take_delivery(address, rate, known.config.pce.max_lsps)
                }
                Event::Finding(Finding::Unwatched { flows }) => {
                    self.rates.take_unwatched(address, flows)
                }
                Event::Finding(finding) => {
                    self.inquiries.take_finding(now, known, address, finding)
                }
                Event::Drains(drains) => {
                    self.drainer
                        .take_report(&mut known.topology, address, drains)
                }
                Event::Report(report) => self.take_report(now, address, &report),
                Event::EndOfSync => {
                    presence::end_sync(known, now, address);
                    self.backlog.gather(known, now);
                    self.numberer.end_sync(known, address);
                    self.inquiries.outbox.send_catalog(address);
                    self.protector.follow_routers(known);
                    self.protector.mark_all();
                }
                Event::Request(request) => {
                    self.requests += 1;
                    plan::answer_request(known, session, &request);
                }
                Event::Error(error) => {
                    let cause = Some(format!("error {}", error.code));
                    intake::take_answer(known, now, address, error.srp_id.unwrap_or(0), cause);
                }
                Event::Down(cause) => {
                    self.sessions.remove(now, address, cause);
                    presence::session_lost(known, now, address);
                    known.demand.hearings.session_lost(address);
                    self.numberer.session_lost(known, address);
                    self.protector.session_lost(address);
                    self.drainer.session_lost(address);
                    self.rates.session_lost(address);
                    self.inquiries.session_lost(now, known, address);
                }
                // A request is answered at once, so no notification can cancel one. The session
                // refuses what is meant for a PCC.
                _ => {}
            }
        }
        let router = self.known.routers.get(address);
        if router.is_some_and(|router| router.is_synchronising()) {
            self.backlog.gather(&mut self.known, now);
        } else {
            self.backlog.collect(&mut self.known);
        }
        self.backlog.end_gathering_if_due(&self.known, now);
    }

    fn take_report(&mut self, now: Instant, address: IpAddr, report: &LspReport) {
        let rejection = intake::take_report(&mut self.known, now, address, report).err();
        match rejection.zip(self.sessions.get_mut(address)) {
            Some((Rejection::Unusable(cause), session)) => {
                session.refuse(Fault::new(ErrorCode::REPORT_REFUSED, cause));
            }
            // RFC 8231 section 5.6.
            Some((Rejection::TooMany, session)) => {
                session.notify(Notification::RESOURCE_LIMIT);
                session.close(CloseReason::Unexplained, "it has more LSPs than max-lsps");
            }
            None => {}
        }
    }

    /// Sends a router what it is due, for as long as its session takes it.
    fn transmit(&mut self, now: Instant, address: IpAddr) {
        let known = &mut self.known;
        if let Some((session, router)) = self
            .sessions
            .get_mut(address)
            .zip(known.routers.get(address))
        {
            let context = Context {
                router,
                demand: &known.demand,
                topology: &known.topology,
                is_standby: known.config.pce.standby,
                delays_fis: known.startup.waits_for(Wait::Joins),
            };
            // A tree may need the bits that go with it.
            self.numberer.transmit(address, session);
            self.drainer.transmit(&known.topology, address, session);
            known.installs.transmit(now, session, context);
            self.protector.transmit(address, session);
            known.demand.hearings.transmit(address, session);
            self.inquiries
                .outbox
                .transmit(&known.catalog, address, session);
        }
        if known.installs.awaits_answer(address) {
            known.routers.await_answer(now, address);
        }
        self.take_events(now, address);
        self.sessions.flush(now, address);
    }

    fn refresh_topology(&mut self, now: Instant) {
        let known = &mut self.known;
        while let Some((neighbor, learned)) = self.speaker.poll_learned() {
            known
                .topology
                .learn(now, neighbor, learned, known.hold_time());
        }
        // A rebuild may show who a router is, which calls for another at once.
        while let Some(rebuild) = known.topology.refresh(now, &known.config) {
            self.backlog.mark_rebuild(known, &rebuild);
            self.backlog.mark_capacities(known);
            presence::follow_topology(known, &rebuild);
            self.numberer.mark();
            self.protector.follow_routers(known);
            self.protector.mark_all();
            let sources = &mut known.demand.sources;
            sources.resolve_names(&known.config, &known.topology);
        }
        if known.topology.has_probations() {
            self.schedule_parting(now);
        }
    }

    fn note_topology_learnt(&mut self) {
        let known = &mut self.known;
        // With no neighbour listed, nothing tells how many are still to connect.
        let has_topology = known.config.bgp.as_ref().is_none_or(|bgp| {
            let mut neighbors = bgp.neighbors.iter();
            neighbors.len() > 0 && neighbors.all(|one| known.topology.has_all_from(one.address))
        });
        if has_topology {
            known.startup.end(Wait::Topology);
        }
    }

    fn wait_expired(&mut self, wait: Wait) {
        match wait {
            Wait::Topology | Wait::Ingresses => {}
            Wait::Joins => self.backlog.mark_waiting_fis(&self.known),
            Wait::HoldTime => {
                info!("hold-time has passed: routers that have not returned now count as silent");
                presence::review_silence(&mut self.known);
                self.numberer.mark();
                self.protector.mark_all();
            }
        }
        self.backlog.mark(&self.known, Change::News);
    }

    fn schedule_counts(&mut self, now: Instant) {
        let interval = self.known.config.pce.count_interval.0;
        self.timers
            .set(Timer::Counts, (!interval.is_zero()).then(|| now + interval));
    }

    fn schedule_parting(&mut self, now: Instant) {
        if self.timers.get(&Timer::PartHotTrees).is_none() {
            self.timers.set(Timer::PartHotTrees, now + FLAP_MEMORY);
        }
    }

    fn handle_timer(&mut self, now: Instant, timer: Timer) {
        match timer {
            Timer::Counts => {
                self.known.installs.send_counts();
                self.schedule_counts(now);
            }
            Timer::PartHotTrees => {
                self.known.topology.end_probations(now);
                if self.known.topology.has_probations()
                    || self.known.startup.waits_for(Wait::HoldTime)
                {
                    self.schedule_parting(now);
                }
                self.backlog.mark_entangled(&self.known);
            }
        }
    }

    fn may_plan(&self) -> bool {
        let known = &self.known;
        !known.startup.waits_for(Wait::Topology)
            && !known.topology.is_catching_up()
            && !self.is_closing
    }

    /// Trees come first, so these two have only a slice that they have not touched.
    fn plan_bits(&mut self, now: Instant) {
        self.numberer.watch_arrivals(now);
        if self.slice.budget == SLICE && self.numberer.has_work() {
            self.slice.budget = 0;
            let is_calm = self.known.topology.is_fresh() && self.protector.is_settled();
            self.numberer.work(&mut self.known, now, is_calm);
        }
    }

    fn plan_detours(&mut self, now: Instant) {
        if self.slice.budget == SLICE
            && let Some(address) = self.protector.work(&self.known, now)
        {
            self.slice.budget = 0;
            self.sessions.wake(address);
        }
    }

    fn study(&mut self, now: Instant) {
        if self.slice.budget < SLICE {
            return;
        }
        if self.forecasts.has_work() {
            self.slice.budget = 0;
            self.forecasts.work(&self.known);
        } else if self.optimizer.deadline().is_some_and(|due| due <= now) {
            self.slice.budget = 0;
            if let Some(flow) = self.optimizer.work(&mut self.known, now) {
                self.backlog.mark(&self.known, Change::Flow(flow));
            }
        }
    }

    fn carry_out(&mut self, now: Instant, request: &Request) -> Result<Answer, String> {
        let cleared = || Ok(Answer::Whole(Reply::of("cleared")));
        match request {
            Request::Clear {
                what: Clearable::Pce,
            } => {
                self.close_all(now, "an operator cleared it");
                cleared()
            }
            Request::Clear {
                what: Clearable::Bgp,
            } => {
                self.speaker.clear(now);
                cleared()
            }
            Request::WhatIf { router, peer } => {
                let failure = drainer::resolve(&self.known.topology, router, peer.as_deref())?;
                let ticket = self.forecasts.ask(failure)?;
                self.study(now);
                Ok(Answer::Deferred(ticket))
            }
            &Request::Why {
                source,
                group,
                rd,
                follow: true,
            } => {
                let packet = Flow::exact(rd, source, group);
                let steps = northbound::certain_steps(&self.state(), packet);
                if steps.iter().any(|step| !step.ok) {
                    return Ok(Answer::Whole(Reply::of(steps)));
                }
                let (subject, doubt) = (
                    northbound::subject(&self.known, packet),
                    northbound::doubt(&self.known, packet),
                );
                self.inquiries
                    .examine(now, &self.known, subject, steps, doubt)
                    .map(Answer::Deferred)
            }
            Request::Probe(probe) => {
                let subject = northbound::subject(&self.known, probe.flow);
                self.inquiries
                    .probe(now, &self.known, subject, *probe)
                    .map(Answer::Deferred)
            }
            _ => {
                let commands = Commands {
                    known: &mut self.known,
                    backlog: &mut self.backlog,
                    numberer: &mut self.numberer,
                    drainer: &mut self.drainer,
                    optimizer: &mut self.optimizer,
                };
                match commands.carry_out(now, request)? {
                    Some(reply) => Ok(Answer::Whole(reply)),
                    None => northbound::answer(&self.state(), now, request),
                }
            }
        }
    }

    fn state(&self) -> State<'_> {
        State {
            known: &self.known,
            backlog: &self.backlog,
            numberer: &self.numberer,
            protector: &self.protector,
            drainer: &self.drainer,
            rates: &self.rates,
            sessions: &self.sessions,
            speaker: &self.speaker,
            requests: self.requests,
        }
    }
}

fn allows(config: &PceConfig, address: IpAddr) -> bool {
    config
        .pce
        .allow
        .iter()
        .any(|prefix| prefix.0.contains(&address))
}

/// Other PCEs are called from the address that we listen on, which is what they allow.
fn dials(config: &PceConfig) -> Vec<Dial> {
    let pce = &config.pce;
    let own_addresses = || {
        pce.listen
            .iter()
            .map(|listen| listen.ip())
            .filter(|ours| !ours.is_unspecified())
    };
    let dials = pce.ask.iter().map(|other| Dial {
        remote: other.0,
        source_address: own_addresses().find(|ours| ours.is_ipv4() == other.0.is_ipv4()),
        source_port: None,
        md5_key: pce.md5_key_file.as_ref().map(|file| file.content.clone()),
        tls: pce.tls.as_ref().map(|tls| tls.identity()),
    });
    dials.collect()
}

impl Service for Pce {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        self.slice = Slice::new(now);
        match (id.protocol, event) {
            (Protocol::Bgp, event) => self.speaker.handle_stream(now, id, event),
            (Protocol::Pcep, event) if !id.accepted => {
                self.known.demand.asker.handle_stream(now, id, event)
            }
            (Protocol::Pcep, StreamEvent::Opened { remote, .. }) => {
                self.accept(now, id, remote.ip().to_canonical());
            }
            (Protocol::Pcep, event) => {
                if let Some(address) = self.sessions.address(id) {
                    self.take_bytes(now, address, event);
                }
            }
        }
    }

    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        if let Some(action) = self.sessions.next_action() {
            return Some(action);
        }
        self.refresh_topology(now);
        self.note_topology_learnt();
        self.backlog.collect(&mut self.known);
        if self.may_plan() {
            self.backlog
                .work(&mut self.known, now, &mut self.slice.budget);
            self.plan_bits(now);
            self.plan_detours(now);
            self.study(now);
        }
        if self.drainer.take_news() {
            for address in Vec::from_iter(self.sessions.addresses()) {
                self.sessions.wake(address);
            }
        }
        while let Some(address) = self.known.installs.next_awake() {
            self.sessions.wake(address);
        }
        while let Some(address) = self
            .numberer
            .next_awake()
            .or_else(|| self.inquiries.outbox.next_awake())
        {
            self.sessions.wake(address);
        }
        while let Some(address) = self.known.demand.hearings.next_awake() {
            self.sessions.wake(address);
        }
        while let Some(address) = self.sessions.next_awake() {
            self.transmit(now, address);
        }
        let action = self.sessions.next_action();
        let action = action.or_else(|| self.known.demand.asker.poll_stream(now));
        action.or_else(|| self.speaker.poll_stream(now))
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.slice = Slice::new(now);
        self.sessions.handle_timeout(now);
        self.speaker.handle_timeout(now);
        self.numberer.handle_timeout(&self.known, now);
        self.inquiries.handle_timeout(now, &self.known);
        self.rates.handle_timeout(now, &self.known);
        let known = &mut self.known;
        known.topology.handle_timeout(now);
        known.installs.handle_timeout(now);
        if known.routers.handle_timeout(now) {
            presence::review_silence(known);
        }
        self.backlog.end_gathering_if_due(known, now);
        let channels = &known.demand.channels;
        let is_wanted = |rd, source| channels.sourced_in(rd, source).next().is_some();
        known.demand.asker.handle_timeout(now, is_wanted);
        while let Some(wait) = self.known.startup.pop_expired(now) {
            self.wait_expired(wait);
        }
        while let Some(timer) = self.timers.pop_due(now) {
            self.handle_timer(now, timer);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let known = &self.known;
        let has_plans =
            self.backlog.has_work(known) || self.numberer.has_work() || self.forecasts.has_work();
        let detours = self.protector.deadline(self.slice.granted);
        let arrivals = self.numberer.arrivals_deadline(self.slice.granted);
        let has_work = self.may_plan() && has_plans || known.installs.has_awake();
        let deadlines = [
            has_work.then_some(self.slice.granted),
            detours.filter(|_| self.may_plan()),
            arrivals.filter(|_| self.may_plan()),
            self.optimizer.deadline().filter(|_| self.may_plan()),
            self.timers.next(),
            self.backlog.deadline(),
            self.inquiries.deadline(),
            self.rates.deadline(),
            self.numberer.deadline(),
            self.sessions.deadline(),
            self.speaker.deadline(),
            known.startup.deadline(),
            known.routers.deadline(),
            known.demand.asker.deadline(),
            known.topology.deadline(),
            known.installs.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn answer(&mut self, now: Instant, request: &Request) -> Answer {
        self.slice = Slice::new(now);
        let answer = self.carry_out(now, request);
        answer.unwrap_or_else(|error| Answer::Whole(Reply::Error(error)))
    }

    fn poll_answer(&mut self) -> Option<(Ticket, Answer)> {
        self.forecasts
            .poll_answer()
            .or_else(|| self.inquiries.poll_answer())
    }

    fn list(&self, now: Instant, query: &Query, page: &mut Page) {
        northbound::list(&self.state(), now, query, page);
    }

    fn samples(&self, _now: Instant) -> Vec<Sample> {
        northbound::samples(&self.state())
    }

    fn shut_down(&mut self, now: Instant) {
        self.is_closing = true;
        self.close_all(now, "the PCE is stopping");
        let settings = self.session_settings(Role::Pcc);
        self.known
            .demand
            .asker
            .configure(now, Vec::new(), &settings);
        self.speaker.shut_down(now);
    }
}
