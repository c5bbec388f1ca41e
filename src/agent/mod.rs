//! The router's decisions.
//!
//! ```text
//!         hellos ─► discovery ─► numbering ─► the config and adjacencies that the rest work by
//! links, routes ──► fabric ────► ports, BIFTs ─┐      adverts ─► speaker
//! IGMP, MLD, MDB ─► receivers ─► deliveries ───┼─► dataplane ─► forwarder
//!          joins ─► pcc ───────► flows ────────┘
//! ```
//!
//! [`Agent`] owns the parts, and none of them owns another: one that needs the dataplane borrows it
//! for the call. Each part takes events and only notes what they change. [`Agent::advance`] then
//! passes the results along, once for each batch of events. `northbound` reads them all.

mod dataplane;
mod diagnostics;
mod discovery;
mod examiner;
mod fabric;
mod meters;
mod names;
mod northbound;
mod numbering;
mod oam;
mod pcc;
mod receivers;
mod records;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use self::dataplane::Dataplane;
use self::diagnostics::{Client, Diagnostics, Effect};
use self::discovery::Discovery;
use self::fabric::{Discovered, Fabric};
use self::meters::{ChannelMeter, LinkMeter, News};
use self::names::Names;
use self::northbound::{DeferredQueries, RecentReadings};
use self::numbering::{Numbering, report};
use self::oam::Clock;
use self::pcc::Pcc;
use self::receivers::Receivers;
use self::records::SavedTable;
use crate::api::{
    self, Answer, Clearable, Page, Query, Reply, Request, Sample, Service, Table, Ticket,
};
use crate::bgpls::Speaker;
use crate::bier::Flow;
use crate::config::agent::AgentConfig;
use crate::model::Forwarder;
use crate::model::echo::{EchoPlan, EchoReport};
use crate::model::inquiry::Finding;
use crate::model::network::{Interest, Links, MdbExpiries, NetworkEvent, Tap};
use crate::model::stream::{Protocol, StreamAction, StreamEvent, StreamId};
use crate::model::tables::HANDOVER_HOLD;
use crate::model::{Json, Records};
use crate::pcep::CodePoints;
use crate::pcep::model::Drains;

/// The one record of its table.
const DRAINS: &str = "all";

/// What the agent needs of its daemon, beside streams.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Interest(Interest),
    Tap(u32, Option<Tap>),
    /// A whole Ethernet frame for this ifindex, which may be marked as `INWARD`.
    Frame(u32, Vec<u8>),
    Echoes(EchoPlan),
    /// By UDP, from the BFR-prefix.
    Datagram(SocketAddr, Vec<u8>),
    /// A record for the state file; `None` deletes it.
    Save(String, Option<Json>),
    /// To be answered with one call of `handle_bridge_timers`.
    ReadBridgeTimers,
}

pub struct Agent {
    /// These two are what `numbering` last gave the other parts.
    config: Arc<AgentConfig>,
    discovered: Discovered,
    started: Instant,
    names: Names,
    numbering: Numbering,
    discovery: Discovery,
    fabric: Fabric,
    receivers: Receivers,
    dataplane: Dataplane,
    pcc: Pcc,
    speaker: Speaker,
    diagnostics: Diagnostics,
    channel_meter: ChannelMeter,
    link_meter: LinkMeter,
    drains: SavedTable<Drains>,
    /// The records of membership, until there are links to restore them on.
    saved_members: Option<Records>,
    outputs: VecDeque<Output>,
    /// Something has happened since the last `advance`.
    pending: bool,
    /// The links or the config have changed since the LANs were configured.
    lans_stale: bool,
    /// The links have changed since the config was made effective.
    patterns_stale: bool,

    /// Problems that only the daemon can see, by a name of its choosing.
    alarms: BTreeMap<&'static str, String>,
    readings: RecentReadings,
    deferred: DeferredQueries,
}

impl Agent {
    /// `saved` has the state file's records: none if there was no file that could be read.
    pub fn new(
        now: Instant,
        config: Arc<AgentConfig>,
        forwarder: Box<dyn Forwarder>,
        mut saved: Records,
        seed: u64,
    ) -> Self {
        let mut names = Names::default();
        names.configure(&config);
        let numbering = Numbering::new(config, &mut saved);
        let no_links = Links::new();
        let config = numbering.effective_config(&no_links);
        let mut discovery =
            Discovery::new(config.clone(), &mut saved, forwarder.was_running(), seed);
        discovery.configure(now, config.clone(), &no_links, numbering.granted_links());
        let discovered = numbering.discovered(&discovery);
        let fabric = Fabric::new(config.clone(), &discovered, &mut saved);
        let own_bits = fabric.adjacencies().te_bits();
        let mut dataplane = Dataplane::new(config.clone(), own_bits, forwarder, &mut saved);
        let members = Records::from_iter(saved.extract_if(.., |key, _| receivers::is_record(key)));
        let mut pcc = Pcc::new(now, config.clone());
        let drains = SavedTable::restore("drains/", &mut saved);
        pcc.traffic_mut()
            .take_drains(drains.get(DRAINS).cloned().unwrap_or_default());
        let useless = pcc.restore(&mut dataplane, now, saved);
        pcc.configure(&mut dataplane, now, config.clone());
        Self {
            discovered,
            started: now,
            names,
            numbering,
            discovery,
            fabric,
            receivers: Receivers::new(seed),
            dataplane,
            pcc,
            speaker: Speaker::new(),
            diagnostics: Diagnostics::new(Clock(now, SystemTime::now()), seed),
            channel_meter: ChannelMeter::default(),
            link_meter: LinkMeter::default(),
            drains,
            outputs: useless
                .into_iter()
                .map(|key| Output::Save(key, None))
                .collect(),
            saved_members: Some(members),
            pending: true,
            lans_stale: true,
            patterns_stale: true,
            alarms: BTreeMap::new(),
            readings: RecentReadings::default(),
            deferred: DeferredQueries::default(),
            config,
        }
    }

    pub fn configure(&mut self, now: Instant, config: Arc<AgentConfig>) {
        for renamed in self.names.configure(&config) {
            self.handle_network(now, renamed);
        }
        self.numbering.configure(config);
        self.follow_numbering(now, true);
        self.pending = true;
        self.advance(now);
        if self.is_started() {
            self.configure_speaker(now);
        }
    }

    /// Gives the other parts the config and the adjacencies that hold now, if those are new.
    fn follow_numbering(&mut self, now: Instant, is_reload: bool) {
        if let Some(assignment) = self.pcc.numbering_mut().take_received() {
            self.numbering.take(assignment);
        }
        let links = self.fabric.system().links();
        if self.numbering.take_changed() | std::mem::take(&mut self.patterns_stale) {
            let config = self.numbering.effective_config(links);
            self.discovery
                .configure(now, config, links, self.numbering.granted_links());
        }
        if !self.discovery.take_changed() {
            return;
        }
        self.numbering.retire_inherited(&self.discovery);
        let config = self.numbering.effective_config(links);
        let discovered = self.numbering.discovered(&self.discovery);
        let is_new = is_reload || !Arc::ptr_eq(&config, &self.config) && config != self.config;
        if is_new || discovered != self.discovered {
            self.discovered = discovered;
            self.reconfigure(now, is_new.then_some(config));
        }
        self.report_numbering(now);
    }

    fn report_numbering(&mut self, now: Instant) {
        let states = report::discovered_states(&self.fabric);
        self.discovery.set_failed(now, |interface, neighbor| {
            states
                .get(&(interface, neighbor))
                .is_some_and(|state| !state.is_working())
        });
        let has_leftovers = self.dataplane.has_leftovers();
        let build = || {
            report::neighborhood(
                &self.numbering,
                &self.discovery,
                &self.fabric,
                has_leftovers,
            )
        };
        let neighborhood = self.config.discovers().then(build);
        self.pcc
            .numbering_mut()
            .set(neighborhood, self.numbering.assignment());
    }

    fn reconfigure(&mut self, now: Instant, new_config: Option<Arc<AgentConfig>>) {
        let config = new_config.as_ref().unwrap_or(&self.config).clone();
        self.fabric.configure(config.clone(), &self.discovered);
        // A path may be for a BIFT that is new too.
        self.fabric.apply(now, self.dataplane.forwarder_mut());
        let own_bits = self.fabric.adjacencies().te_bits();
        self.dataplane.configure(config.clone(), own_bits);
        if new_config.is_some() {
            self.pcc.configure(&mut self.dataplane, now, config.clone());
            (self.config, self.lans_stale) = (config, true);
        }
    }

    fn configure_speaker(&mut self, now: Instant) {
        // Loading has refused code points that do not resolve.
        let points = CodePoints::resolve(&[&self.config.code_points], &[]).unwrap_or_default();
        let bgp = self.config.bgp.as_ref();
        let settings = bgp.map(|bgp| api::bgp::settings(bgp, &points));
        self.speaker.configure(now, settings);
    }

    pub fn handle_network(&mut self, now: Instant, mut event: NetworkEvent) {
        self.pending = true;
        self.names.translate(&mut event);
        self.fabric.handle_network(&event);
        match event {
            NetworkEvent::Link(_) | NetworkEvent::LinkGone(_) => {
                (self.lans_stale, self.patterns_stale) = (true, true);
            }
            NetworkEvent::Mdb(event) => {
                self.configure_lans(now);
                self.receivers.handle_mdb(now, event);
            }
            NetworkEvent::Counters(counters) => {
                self.link_meter.take_counters(now, &counters);
                self.report_loads();
            }
            NetworkEvent::SourceRoute(ifindex, source, hops) => {
                self.receivers.handle_route(now, ifindex, source, &hops);
            }
            NetworkEvent::Programs(ifindex, failure) => {
                self.configure_lans(now);
                self.receivers.handle_inward_way(now, ifindex, failure);
            }
            _ => {}
        }
    }

    pub fn handle_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.pending = true;
        self.fabric.handle_frame(ifindex, frame);
        self.configure_lans(now);
        self.discovery.handle_frame(now, ifindex, frame);
        self.receivers.handle_frame(now, ifindex, frame);
    }

    /// For a frame that something else on this router has sent.
    pub fn handle_local_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.pending = true;
        self.configure_lans(now);
        self.receivers.handle_local_frame(now, ifindex, frame);
    }

    /// So many reports came faster than they could be read, and are lost.
    pub fn handle_overflow(&mut self, now: Instant, ifindex: u32, frames: u32) {
        self.pending = true;
        self.receivers.handle_overflow(now, ifindex, frames);
    }

    pub fn handle_echo(&mut self, neighbor_id: u32, report: EchoReport) {
        self.pending = true;
        self.fabric.handle_echo(neighbor_id, report);
    }

    /// The forwarder has OAM packets.
    pub fn handle_oam(&mut self, now: Instant) {
        self.diagnostics
            .advance(now, (&self.fabric, &mut self.dataplane));
        self.pending = true;
    }

    /// Withdraws the links while they still work, for the forwarder is about to stop. Says whether
    /// a PCE is there to move trees off them.
    pub fn withdraw_links(&mut self) -> bool {
        self.pending = true;
        self.fabric.withdraw_links();
        self.pcc.is_in_service() || self.config.bgp.is_some()
    }

    /// Called until it returns `None`, after every batch of events.
    pub fn poll(&mut self, now: Instant) -> Option<Output> {
        self.advance(now);
        if let Some(output) = self.outputs.pop_front() {
            return Some(output);
        }
        let record = self
            .fabric
            .poll_save()
            .or_else(|| self.numbering.poll_save())
            .or_else(|| self.discovery.poll_save())
            .or_else(|| self.drains.poll_save())
            .or_else(|| self.dataplane.poll_save());
        let (key, value) = record.or_else(|| self.pcc.poll_save())?;
        Some(Output::Save(key, value))
    }

    pub fn handle_bridge_timers(&mut self, timers: MdbExpiries) {
        self.deferred.supply(timers);
    }

    pub fn set_alarm(&mut self, name: &'static str, problem: Option<String>) {
        match problem {
            Some(problem) => self.alarms.insert(name, problem),
            None => self.alarms.remove(name),
        };
    }

    pub fn is_started(&self) -> bool {
        self.dataplane.is_started()
    }

    /// Without a state file, the forwarder's own deliveries say who the members were.
    fn recall_members(&mut self, now: Instant) {
        let Some(records) = self.saved_members.take() else {
            return;
        };
        for (key, value) in records {
            self.receivers.restore(now, &key, value);
        }
        if let Some(deliveries) = self.dataplane.unrecorded_deliveries() {
            self.receivers.presume_from(now, deliveries);
        }
    }

    fn configure_lans(&mut self, now: Instant) {
        if self.patterns_stale {
            self.follow_numbering(now, false);
        }
        if self.fabric.system().has_links() && std::mem::take(&mut self.lans_stale) {
            self.receivers
                .configure(now, &self.config, self.fabric.system().links());
            self.recall_members(now);
            self.channel_meter.configure(now, &self.config);
            self.pcc
                .configure_sources(&mut self.dataplane, now, self.fabric.system().links());
        }
    }

    fn advance(&mut self, now: Instant) {
        if !std::mem::take(&mut self.pending) {
            return;
        }
        self.follow_numbering(now, false);
        self.advance_fabric(now);
        self.configure_lans(now);
        self.pcc.take_forwarded(&mut self.dataplane, |flow, held| {
            self.receivers.set_upstream(now, flow, held);
            self.channel_meter.entering.follow(now, flow, held);
        });
        self.follow_drains();
        self.advance_receivers(now);
        if let Some(sources) = self.receivers.take_watched_sources() {
            self.fabric.watch_sources(sources);
            self.advance_fabric(now);
        }
        if !self.is_started() && self.fabric.is_programmed() {
            self.dataplane.start(now);
            self.pcc.start(now);
            self.configure_speaker(now);
        }
        self.advance_diagnostics(now);
        let had_leftovers = self.dataplane.has_leftovers();
        self.dataplane
            .advance(now, |time| self.pcc.when_served_for(time));
        if had_leftovers != self.dataplane.has_leftovers() {
            self.report_numbering(now);
        }
    }

    fn advance_fabric(&mut self, now: Instant) {
        use fabric::Output::*;

        for instruction in self.pcc.links_mut().take_instructions() {
            self.fabric.instruct(instruction);
        }
        if self.pcc.lacks_protection() {
            self.fabric.drop_detours();
        }

        self.fabric.apply(now, self.dataplane.forwarder_mut());
        while let Some(output) = self.fabric.poll() {
            match output {
                Interest(interest) => self.outputs.push_back(Output::Interest(interest)),
                Tap(ifindex, tap) => self.outputs.push_back(Output::Tap(ifindex, tap)),
                Frame(ifindex, frame) => self.outputs.push_back(Output::Frame(ifindex, frame)),
                Advertise(advert) => self.speaker.advertise(advert),
                Withdraw(id) => self.speaker.withdraw(&id),
                Echoes(plan) => self.outputs.push_back(Output::Echoes(plan)),
                Links(report) => self.pcc.links_mut().set_report(report),
                Resolved => {
                    self.report_loads();
                    if self.config.discovers() {
                        self.report_numbering(now);
                    }
                }
            }
        }
    }

    fn advance_diagnostics(&mut self, now: Instant) {
        for (pce, inquiry) in self.pcc.insight_mut().take_inquiries() {
            self.diagnostics
                .take_inquiry(now, (&self.fabric, &mut self.dataplane), pce, inquiry);
        }
        while let Some(effect) = self.diagnostics.poll() {
            match effect {
                Effect::Answer(ticket, reply) => self.deferred.answer(ticket, Answer::Whole(reply)),
                Effect::Finding(pce, finding) => self.pcc.insight_mut().answer(pce, finding),
                Effect::Counts(pce, id, flow, mut counts) => {
                    northbound::add_faults(&self.state(now), flow, &mut counts);
                    self.pcc
                        .insight_mut()
                        .answer(pce, Finding::Counts { id, counts });
                }
                Effect::Datagram(to, bytes) => self.outputs.push_back(Output::Datagram(to, bytes)),
            }
        }
    }

    fn report_rates(&mut self, now: Instant) {
        let has_rtp = self.diagnostics.catalog().has_rtp();
        for news in
            self.channel_meter
                .handle_timeout(now, &self.config, &mut self.dataplane, has_rtp)
        {
            match news {
                News::Entering(rate) => self.pcc.traffic_mut().set_rate(rate),
                News::Leaving(rate) => self.pcc.insight_mut().set_delivery(rate),
                News::Unwatched(flows) => self.pcc.insight_mut().set_unwatched(flows),
            }
        }
    }

    fn report_loads(&mut self) {
        self.pcc
            .traffic_mut()
            .set_loads(self.link_meter.report(&self.fabric));
    }

    fn follow_drains(&mut self) {
        if let Some(drains) = self
            .pcc
            .traffic_mut()
            .poll_drains()
            .filter(|it| it.version > 0)
        {
            let ids = drains
                .all
                .iter()
                .map(|drain| drain.bfr_id)
                .filter(|id| *id != 0);
            let is_held = self.config.router.ingress_hold.0 > HANDOVER_HOLD;
            self.dataplane
                .forwarder_mut()
                .set_leaving(&Vec::from_iter(ids.filter(|_| is_held)));
            self.drains.set(DRAINS.into(), drains.clone());
        }
    }

    fn advance_receivers(&mut self, now: Instant) {
        use receivers::Output::*;

        while let Some(output) = self.receivers.poll(now) {
            match output {
                Frame(ifindex, frame) => self.outputs.push_back(Output::Frame(ifindex, frame)),
                Save(key, value) => self.outputs.push_back(Output::Save(key, value)),
                Delivery(key, ports) => {
                    self.dataplane.set_delivery(key, ports);
                    let has_ports = self.dataplane.delivers(&key);
                    if let Some(gone) =
                        self.channel_meter
                            .follow_delivery(now, &self.config, key, has_ports)
                    {
                        self.pcc.insight_mut().set_delivery(gone);
                    }
                }
                Join(membership) => self.pcc.join(now, membership),
                Leave(membership) => self.pcc.leave(membership),
            }
        }
    }

    fn clear(&mut self, now: Instant, what: &Clearable) {
        match what {
            Clearable::Pce => self
                .pcc
                .clear(&mut self.dataplane, now, "an operator cleared it"),
            Clearable::Inherited => {
                self.numbering.drop_inherited();
                self.pending = true;
            }
            Clearable::Bgp => self.speaker.clear(now),
            Clearable::Counters => {
                self.dataplane.clear_counters();
                self.receivers.clear_counters();
                self.readings = RecentReadings::default();
            }
        }
    }

    fn state(&self, now: Instant) -> northbound::State<'_> {
        northbound::State {
            now,
            started: self.started,
            config: &self.config,
            numbering: &self.numbering,
            discovery: &self.discovery,
            fabric: &self.fabric,
            receivers: &self.receivers,
            dataplane: &self.dataplane,
            channel_meter: &self.channel_meter,
            catalog: self.diagnostics.catalog(),
            pcc: &self.pcc,
            speaker: &self.speaker,
            alarms: &self.alarms,
        }
    }
}

impl Service for Agent {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent) {
        self.pending = true;
        match id.protocol {
            Protocol::Pcep => self.pcc.handle_stream(&mut self.dataplane, now, id, event),
            Protocol::Bgp => self.speaker.handle_stream(now, id, event),
        }
    }

    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)> {
        self.advance(now);
        // A link's withdrawal goes ahead of any number of reports.
        let members = |membership: &_| self.receivers.members(membership);
        self.speaker
            .poll_stream(now)
            .or_else(|| self.pcc.poll_stream(&mut self.dataplane, now, &members))
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.pending = true;
        self.fabric.handle_timeout(now);
        let send = |ifindex, frame| self.outputs.push_back(Output::Frame(ifindex, frame));
        self.discovery.handle_timeout(now, send);
        self.receivers.handle_timeout(now);
        self.pcc.handle_timeout(&mut self.dataplane, now);
        self.speaker.handle_timeout(now);
        self.dataplane.handle_timeout(now);
        self.report_rates(now);
        self.handle_oam(now);
    }

    fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.fabric.deadline(),
            self.discovery.deadline(),
            self.receivers.deadline(),
            self.pcc.deadline(),
            self.speaker.deadline(),
            self.channel_meter.deadline(),
            self.diagnostics.deadline(),
            self.dataplane
                .deadline(|time| self.pcc.when_served_for(time)),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn answer(&mut self, now: Instant, request: &Request) -> Answer {
        self.advance(now);
        if matches!(
            request,
            Request::Status
                | Request::Show {
                    table: Table::Channels,
                    ..
                }
        ) {
            self.dataplane.sample_merges(now);
        }
        let reply = match request {
            Request::Status => Reply::of(northbound::status(&self.state(now))),
            Request::Show {
                table: Table::Groups,
                filter,
            } if self.receivers.follows_a_bridge() => {
                self.outputs.push_back(Output::ReadBridgeTimers);
                return self.deferred.defer(Query::new(Table::Groups, filter));
            }
            Request::Show { table, filter } => {
                return northbound::show(&self.state(now), *table, filter);
            }
            Request::Why {
                source, group, rd, ..
            } => {
                let packet = Flow::exact(*rd, *source, *group);
                let passing = self.diagnostics.sample(now, &mut self.dataplane, packet);
                let mut readings = std::mem::take(&mut self.readings);
                let steps = northbound::why(&self.state(now), &mut readings, packet, passing);
                self.readings = readings;
                Reply::of(steps)
            }
            Request::Probe(probe) => {
                let (ticket, router) = (
                    self.deferred.new_ticket(),
                    (&self.fabric, &mut self.dataplane),
                );
                self.pending = true;
                match self
                    .diagnostics
                    .probe(now, router, Client::Operator(ticket), *probe)
                {
                    Ok(()) => return Answer::Deferred(ticket),
                    Err(cause) => Reply::Error(cause),
                }
            }
            Request::Resolve { name } => {
                let state = self.state(now);
                state
                    .catalog
                    .resolve(name, northbound::in_use(&state))
                    .map_or_else(Reply::Error, Reply::of)
            }
            Request::Clear { what } => {
                self.clear(now, what);
                Reply::of("cleared")
            }
            _ => Reply::Error(northbound::FOR_THE_PCE.into()),
        };
        Answer::Whole(reply)
    }

    fn poll_answer(&mut self) -> Option<(Ticket, Answer)> {
        self.deferred.poll()
    }

    fn list(&self, now: Instant, query: &Query, page: &mut Page) {
        northbound::list(&self.state(now), query, page);
    }

    fn samples(&self, now: Instant) -> Vec<Sample> {
        northbound::samples(&self.state(now))
    }

    fn shut_down(&mut self, now: Instant) {
        self.pcc.shut_down(&mut self.dataplane, now);
        self.speaker.shut_down(now);
    }
}
