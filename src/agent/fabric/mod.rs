//! The router's place in the domain: its ports, adjacencies and BIFTs.
//!
//! # What goes in
//!
//! [`Fabric`] keeps three kinds of state apart, and none of them is ever changed by another:
//!
//! - *Configured:* the config, and [`Adjacencies`], the one table of the ways out of this router.
//!   It is filled from the config and from what is [`Discovered`], and nothing else reads those.
//! - *System:* `System` has the links, neighbours and routes that the kernel has told us of.
//! - *Learnt:* `Echoes` knows which neighbours forward, `Prober` which of the others still answer ARP
//!   or ND, and `Instructions` what a PCE has given each adjacency for its repair.
//!
//! # What comes out
//!
//! [`Resolution`] joins the three: for each adjacency its state and its Ethernet hops, and for each
//! bit the adjacencies that it takes. The diversions, the BIFTs, the echoes to send, the BGP-LS adverts,
//! the link report, the warnings about the set-up and all that `bierctl` shows are plain functions of it.
//!
//! An event only marks the resolution as stale. It is then made again from nothing, once for each
//! batch of events, and only the difference goes out: to the forwarder through `Programmer`, and to
//! the daemon and the BGP speaker as [`Output`]s. So whatever happens to an interface, the result is
//! that of a new start. The cost depends on the number of adjacencies and BFERs, never on that of
//! the flows.
//!
//! # Waiting for the kernel
//!
//! The kernel tells us only of the neighbours and routes in our [`Interest`], which is itself a
//! result of resolving. So the first resolution after a start, or after a new next hop, is
//! incomplete. A BIFT built from it would drop what the present one forwards, and `Programmer` holds
//! it back until the answers have come, or for a short time at most.

mod adjacencies;
mod adverts;
mod arp;
mod bifts;
mod echo_plan;
mod echoes;
mod installed;
mod instructions;
mod link_report;
mod ndp;
mod ports;
mod probe;
mod programmer;
mod repair;
mod resolution;
mod setup;
mod system;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tracing::warn;

pub use self::adjacencies::{Adjacencies, Adjacency, Discovered, DiscoveredLink, Kind, Peering};
use self::echoes::Echoes;
use self::installed::difference;
use self::instructions::Instructions;
use self::probe::Prober;
use self::programmer::{Programmer, Wanted};
use self::repair::Diversions;
pub use self::resolution::{BitEntry, Resolution, Resolved};
pub use self::system::{System, address_towards};
use crate::bgpls::advert::{Advert, AdvertId};
use crate::bier::Bift;
use crate::config::agent::{AgentConfig, Interface, ReceiverMode};
use crate::model::Forwarder;
use crate::model::echo::{EchoPlan, EchoReport, EchoState};
use crate::model::network::{AdjacencyState, Interest, Link, LinkKind, NetworkEvent, NextHop, Tap};
use crate::model::{Event, Json, Records};
use crate::pcep::model::{Instruction, LinkReport};

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Interest(Interest),
    Tap(u32, Option<Tap>),
    Frame(u32, Vec<u8>),
    Advertise(Advert),
    Withdraw(AdvertId),
    Echoes(EchoPlan),
    Links(LinkReport),
    /// The resolution is new, on a router that discovers.
    Resolved,
}

pub struct Fabric {
    config: Arc<AgentConfig>,
    adjacencies: Adjacencies,
    system: System,
    prober: Prober,
    echoes: Echoes,
    instructions: Instructions,
    /// The sources whose routes the LANs need, each with its link.
    watched_sources: BTreeSet<(u32, IpAddr)>,
    /// The forwarder is about to stop, so the links are withdrawn.
    is_leaving: bool,

    /// One of the above has changed since `resolution` was made.
    is_stale: bool,
    resolution: Resolution,
    diversions: Diversions,
    warnings: Vec<String>,
    programmer: Programmer,

    /// These five are the sum of the outputs so far.
    interest: Option<Interest>,
    taps: BTreeMap<u32, Tap>,
    adverts: BTreeMap<AdvertId, Advert>,
    echo_plan: EchoPlan,
    link_report: Option<LinkReport>,
    outputs: VecDeque<Output>,
}

impl Fabric {
    /// Takes its own records out of `saved`.
    pub fn new(config: Arc<AgentConfig>, discovered: &Discovered, saved: &mut Records) -> Self {
        let mut fabric = Self {
            adjacencies: Adjacencies::default(),
            config: config.clone(),
            echoes: Echoes::restore(saved),
            instructions: Instructions::restore(saved),
            watched_sources: BTreeSet::new(),
            is_leaving: false,
            diversions: Diversions::new(),
            echo_plan: EchoPlan::default(),
            link_report: None,
            system: System::default(),
            prober: Prober::default(),
            is_stale: true,
            resolution: Resolution::default(),
            warnings: Vec::new(),
            programmer: Programmer::default(),
            interest: None,
            taps: BTreeMap::new(),
            adverts: BTreeMap::new(),
            outputs: VecDeque::new(),
        };
        fabric.configure(config, discovered);
        fabric
    }

    pub fn configure(&mut self, config: Arc<AgentConfig>, discovered: &Discovered) {
        self.adjacencies = Adjacencies::new(&config, discovered);
        self.echoes
            .configure(&self.adjacencies, config.router.sends_echoes());
        self.instructions.configure(&self.adjacencies);
        self.config = config;
        self.is_stale = true;
    }

    pub fn handle_network(&mut self, event: &NetworkEvent) {
        self.is_stale |= self.system.update(event);
    }

    pub fn handle_frame(&mut self, ifindex: u32, frame: &[u8]) {
        self.is_stale |= self.prober.handle_frame(&self.system, ifindex, frame);
    }

    pub fn handle_echo(&mut self, neighbor_id: u32, report: EchoReport) {
        self.is_stale |= self.echoes.take_report(neighbor_id, report);
    }

    pub fn instruct(&mut self, instruction: Instruction) {
        self.is_stale |= self.instructions.take(&self.adjacencies, instruction);
    }

    pub fn watch_sources(&mut self, sources: BTreeSet<(u32, IpAddr)>) {
        self.is_stale |= sources != self.watched_sources;
        self.watched_sources = sources;
    }

    pub fn drop_detours(&mut self) {
        self.is_stale |= self.instructions.drop_detours();
    }

    pub fn withdraw_links(&mut self) {
        (self.is_leaving, self.is_stale) = (true, true);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.refresh(now);
        let is_answered = || self.interest.iter().all(|it| self.system.has_answers(it));
        self.programmer.handle_timeout(now, is_answered);
        let send = |ifindex, frame| self.outputs.push_back(Output::Frame(ifindex, frame));
        self.is_stale |= self.prober.handle_timeout(now, &self.system, send);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.programmer.deadline(), self.prober.deadline()];
        deadlines.into_iter().flatten().min()
    }

    /// Ends a batch of events: gives the forwarder what has changed, and queues the outputs.
    pub fn apply(&mut self, now: Instant, forwarder: &mut dyn Forwarder) {
        self.refresh(now);
        self.programmer.apply(now, forwarder, &self.system);
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        self.echoes
            .poll_save()
            .or_else(|| self.instructions.poll_save())
    }

    /// The forwarder has had its ports and its first BIFTs.
    pub fn is_programmed(&self) -> bool {
        self.programmer.is_programmed()
    }

    pub fn bift(&self, id: u32) -> Option<&Bift> {
        self.programmer.bift(id)
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    pub fn config(&self) -> &AgentConfig {
        &self.config
    }

    pub fn adjacencies(&self) -> &Adjacencies {
        &self.adjacencies
    }

    pub fn system(&self) -> &System {
        &self.system
    }

    pub fn resolution(&self) -> &Resolution {
        &self.resolution
    }

    /// `None` if it is sent no echoes.
    pub fn echo(&self, adjacency: &Adjacency) -> Option<EchoReport> {
        self.echoes.of(adjacency)
    }

    pub fn detour_count(&self, adjacency: &Adjacency) -> usize {
        self.instructions
            .detours(adjacency)
            .map_or(0, |detours| detours.tunnels.len())
    }

    pub fn is_diverted(&self, adjacency: &Adjacency) -> bool {
        let key = adjacency.bit.map(|bit| (adjacency.sub_domain, bit));
        key.is_some_and(|key| self.diversions.contains_key(&key))
    }

    /// Sentences on mistakes in how the router is set up.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Sentences on what the forwarder has refused.
    pub fn refusals(&self) -> &[String] {
        self.programmer.refusals()
    }

    fn refresh(&mut self, now: Instant) {
        if !self.system.has_links() || !std::mem::take(&mut self.is_stale) {
            return;
        }
        let timeout = self.config.router.neighbor_timeout.0;
        self.prober.configure(now, timeout, self.probed_hops());
        let resolution = Resolution::new(
            &self.config,
            &self.adjacencies,
            &self.system,
            &self.prober,
            &self.echoes,
        );
        log_changes(&self.resolution, &resolution);
        self.resolution = resolution;
        let diversions = repair::diversions(&self.config, &self.resolution, &self.instructions);
        log_diversions(&self.diversions, &diversions);
        self.diversions = diversions;

        let ports = ports::ports(&self.config, &self.adjacencies, self.system.links());
        self.update_echoes(
            ports
                .iter()
                .filter(|(_, port)| port.routed)
                .map(|(ifindex, _)| *ifindex),
        );

        let ends = ports::tunnel_ends(&self.config, &self.adjacencies);
        self.programmer.set_wanted(Wanted {
            settings: ports::settings(&self.config, &ends, &self.system),
            awaits_policies: ends.iter().any(|&end| self.system.tunnel(end).is_none()),
            ports,
            bifts: bifts::build(&self.config, &self.resolution, &self.diversions),
            is_incomplete: self.resolution.is_incomplete(),
        });
        self.update_interest(now, ends);
        self.update_taps();
        self.update_adverts();
        self.update_link_report();
        self.update_warnings();
        self.outputs.push_back(Output::Resolved);
    }

    /// Those whose echoes are not returning. Probes find a neighbour's new MAC address too.
    fn probed_hops(&self) -> BTreeSet<NextHop> {
        let next_hop = |adjacency: &Rc<Adjacency>| {
            let link = self.system.usable_link(adjacency.interface()?);
            Some(NextHop {
                ifindex: link.filter(|link| link.kind != LinkKind::Bare)?.index,
                address: adjacency.next_hop()?,
            })
        };
        let lacks_echoes = |adjacency: &&Rc<Adjacency>| {
            matches!(
                self.echoes.state_of(adjacency),
                EchoState::Unproven | EchoState::Failed
            )
        };
        self.adjacencies
            .iter()
            .filter(lacks_echoes)
            .filter_map(next_hop)
            .collect()
    }

    /// The usable links whose `[[interface]]` passes the test.
    fn links_where(&self, test: fn(&Interface) -> bool) -> impl Iterator<Item = &Link> {
        let chosen = self.config.interfaces.iter().filter(move |lan| test(lan));
        chosen.filter_map(|lan| self.system.usable_link(&lan.name))
    }

    fn update_interest(&mut self, now: Instant, tunnel_ends: BTreeSet<IpAddr>) {
        let followed = self.links_where(|lan| lan.receivers == Some(ReceiverMode::Bridge));
        let bridges = followed.filter(|link| link.bridge.is_some());
        let source_lans = self.links_where(|lan| !lan.sources.is_empty());
        let with_receivers = self.links_where(|lan| lan.receivers.is_some());
        let loopback = self
            .links_where(Interface::is_lan)
            .filter(|link| link.kind == LinkKind::Loopback);
        let reported = self
            .resolution
            .adjacencies()
            .filter(|_| !self.config.pces.is_empty());
        let interest = Interest {
            measured: reported
                .flat_map(|via| &via.hops)
                .map(|hop| hop.ifindex)
                .collect(),
            bfr_prefix: Some(self.config.router.bfr_prefix),
            tunnel_ends,
            sources: self.watched_sources.clone(),
            programs: with_receivers
                .chain(loopback)
                .map(|link| link.index)
                .collect(),
            neighbors: self.resolution.neighbors().clone(),
            routes: self.resolution.routes().clone(),
            bridges: bridges.map(|link| link.index).collect(),
            all_multicast: source_lans
                .filter(|link| link.leads_out())
                .map(|link| link.index)
                .collect(),
        };
        if self.interest.as_ref() != Some(&interest) {
            self.programmer.await_answers(now);
            self.system.retain(&interest);
            self.interest = Some(interest.clone());
            self.outputs.push_back(Output::Interest(interest));
        }
    }

    fn update_taps(&mut self) {
        let mut taps = BTreeMap::<u32, Tap>::new();
        for link in self.links_where(|lan| lan.receivers.is_some() || lan.upstream_join) {
            taps.entry(link.index).or_default().membership = true;
        }
        for link in self.links_where(|lan| lan.pim) {
            taps.entry(link.index).or_default().pim = true;
        }
        for ifindex in self.prober.interfaces() {
            taps.entry(ifindex).or_default().probes = true;
        }
        for link in self
            .system
            .links()
            .values()
            .filter(|link| link.mac.is_some())
        {
            if self
                .config
                .interface_of(link)
                .is_some_and(|own| own.discover)
            {
                taps.entry(link.index).or_default().hellos = true;
            }
        }
        for (ifindex, tap) in difference(&self.taps, &taps) {
            self.outputs.push_back(Output::Tap(ifindex, tap));
        }
        self.taps = taps;
    }

    fn update_adverts(&mut self) {
        let adverts = adverts::build(
            &self.config,
            &self.resolution,
            &self.system,
            self.is_leaving,
        );
        for (id, advert) in difference(&self.adverts, &adverts) {
            let output = advert.map_or(Output::Withdraw(id), Output::Advertise);
            self.outputs.push_back(output);
        }
        self.adverts = adverts;
    }

    fn update_echoes(&mut self, routed_ports: impl Iterator<Item = u32>) {
        let learnt = (&self.echoes, &self.instructions);
        let plan = echo_plan::build(&self.config, &self.resolution, learnt, routed_ports);
        if plan != self.echo_plan {
            self.echo_plan = plan.clone();
            self.outputs.push_back(Output::Echoes(plan));
        }
    }

    fn update_link_report(&mut self) {
        let report = link_report::build(&link_report::Sources {
            config: &self.config,
            system: &self.system,
            resolution: &self.resolution,
            echoes: &self.echoes,
            instructions: &self.instructions,
            diversions: &self.diversions,
            is_leaving: self.is_leaving,
        });
        if self.instructions.take_need_of_report() || self.link_report.as_ref() != Some(&report) {
            self.link_report = Some(report.clone());
            self.outputs.push_back(Output::Links(report));
        }
    }

    fn update_warnings(&mut self) {
        let warnings = setup::warnings(
            &self.config,
            &self.resolution,
            &self.system,
            &self.instructions,
        );
        for warning in warnings.iter().filter(|new| !self.warnings.contains(new)) {
            warn!("{warning}");
        }
        self.warnings = warnings;
    }
}

/// An adjacency that is new has no earlier state, and so no event.
fn log_changes(old: &Resolution, new: &Resolution) {
    let key = |adjacency: &Adjacency| (adjacency.bit, adjacency.neighbor_id);
    let before = BTreeMap::from_iter(
        old.adjacencies()
            .map(|via| (key(&via.adjacency), via.state)),
    );
    for new in new.adjacencies() {
        let adjacency = &new.adjacency;
        let has_changed = before
            .get(&key(adjacency))
            .is_some_and(|was| *was != new.state);
        if has_changed && new.state != AdjacencyState::Resolving {
            Event::AdjacencyChanged {
                sub_domain: adjacency.sub_domain,
                bit: adjacency.bit,
                to: adjacency.destination(),
                state: new.state,
            }
            .emit();
        }
    }
}

fn log_diversions(old: &Diversions, new: &Diversions) {
    for &(sub_domain, bit) in new.keys().filter(|key| !old.contains_key(key)) {
        Event::Diverted { sub_domain, bit }.emit();
    }
    for &(sub_domain, bit) in old.keys().filter(|key| !new.contains_key(key)) {
        Event::Reverted { sub_domain, bit }.emit();
    }
}
