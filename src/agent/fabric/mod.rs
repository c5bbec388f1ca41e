//! The router's place in the domain: its ports, adjacencies and BIFTs.
//!
//! All of it is a function of the config and of the kernel's links, neighbours and routes. After
//! any change the function is worked out again, once per batch of events, and only the difference
//! goes out. So whatever happens to an interface, the result is that of a new start. The cost
//! depends on the number of adjacencies and BFERs, never on the number of flows.

mod adverts;
mod arp;
mod installed;
mod legs;
mod ndp;
mod plan;
mod ports;
mod probe;
mod problems;
mod report;
#[cfg(test)]
mod tests;
mod view;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use self::installed::{Installed, difference};
use self::legs::{Leg, Reach};
use self::plan::{Plan, Planner, State};
use self::probe::Prober;
use self::view::View;
use crate::bgpls::advert::{Advert, AdvertId};
use crate::bier::Bift;
use crate::config::agent::{AgentConfig, Interface, ReceiverMode};
use crate::model::Event;
use crate::model::network::{Interest, Links, NetworkEvent, NextHop, Tap};
use crate::model::tables::{Forwarder, Port};

/// How long the BIFTs of an earlier agent stay while next hops are resolved.
const PATIENCE_AT_START: Duration = Duration::from_secs(1);
/// The same for our own BIFTs, when a reload or a route brings a new next hop.
const PATIENCE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    Interest(Interest),
    Tap(u32, Option<Tap>),
    Frame(u32, Vec<u8>),
    Advertise(Advert),
    Withdraw(AdvertId),
}

pub struct Fabric {
    now: Instant,
    config: Arc<AgentConfig>,
    legs: Vec<Leg>,
    view: View,
    prober: Prober,
    has_links: bool,

    /// The inputs have changed since `plan` was made.
    stale: bool,
    plan: Plan,
    ports: BTreeMap<u32, Port>,
    warnings: Vec<String>,

    interest: Option<Interest>,
    taps: BTreeMap<u32, Tap>,
    adverts: BTreeMap<AdvertId, Advert>,
    outputs: VecDeque<Output>,

    /// The forwarder may differ from the plan.
    unapplied: bool,
    programmed: bool,
    installed_ports: Installed<Port>,
    installed_bifts: Installed<Bift>,
    /// Until then, a plan that awaits answers from the kernel replaces no BIFT.
    patient_until: Option<Instant>,
    failures: Vec<String>,
    retry_at: Option<Instant>,
}

impl Fabric {
    pub fn new(now: Instant, config: Arc<AgentConfig>) -> Self {
        let mut fabric = Self {
            now,
            config: config.clone(),
            legs: Vec::new(),
            view: View::default(),
            prober: Prober::default(),
            has_links: false,
            stale: false,
            plan: Plan::default(),
            ports: BTreeMap::new(),
            warnings: Vec::new(),
            interest: None,
            taps: BTreeMap::new(),
            adverts: BTreeMap::new(),
            outputs: VecDeque::new(),
            unapplied: false,
            programmed: false,
            installed_ports: Installed::default(),
            installed_bifts: Installed::default(),
            patient_until: None,
            failures: Vec::new(),
            retry_at: None,
        };
        fabric.configure(now, config);
        fabric
    }

    pub fn configure(&mut self, now: Instant, config: Arc<AgentConfig>) {
        self.now = now;
        self.legs = legs::of(&config);
        self.config = config;
        // The old plan's indexes mean nothing among the new legs.
        self.plan = Plan::default();
        self.stale = true;
        self.refresh();
    }

    pub fn handle_network(&mut self, now: Instant, event: &NetworkEvent) {
        self.now = now;
        self.stale |= self.view.update(event);
        if *event == NetworkEvent::Settled && !self.has_links {
            self.has_links = true;
            self.patient_until = Some(now + PATIENCE_AT_START);
            self.stale = true;
        }
    }

    pub fn handle_frame(&mut self, now: Instant, ifindex: u32, frame: &[u8]) {
        self.now = now;
        self.stale |= self.prober.handle_frame(&self.view, ifindex, frame);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        self.refresh();
        for timer in [&mut self.patient_until, &mut self.retry_at] {
            self.unapplied |= timer.take_if(|at| *at <= now).is_some();
        }
        let send = |ifindex, frame| self.outputs.push_back(Output::Frame(ifindex, frame));
        self.stale |= self.prober.handle_timeout(now, &self.view, send);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = [self.patient_until, self.retry_at, self.prober.deadline()];
        timers.into_iter().flatten().min()
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.refresh();
        self.outputs.pop_front()
    }

    pub fn links(&self) -> &Links {
        &self.view.links
    }

    /// The kernel has listed its links.
    pub fn has_links(&self) -> bool {
        self.has_links
    }

    /// The forwarder has had its ports and its first BIFTs.
    pub fn is_programmed(&self) -> bool {
        self.programmed
    }

    /// Gives the forwarder what has changed.
    pub fn apply(&mut self, now: Instant, forwarder: &mut dyn Forwarder) {
        self.now = now;
        self.refresh();
        if !std::mem::take(&mut self.unapplied) {
            return;
        }
        let mut refused = Vec::new();
        if let Err(error) = forwarder.set_settings(ports::settings(&self.config, &self.legs)) {
            refused.push(("its settings".to_owned(), error));
        }

        let waiting = self.plan.incomplete && self.patient_until.is_some();
        let may_change =
            |bifts: &Installed<_>, id| !waiting || self.programmed && !bifts.contains(id);
        let set = |id, bift| forwarder.set_bift(id, bift);
        for (id, error) in (self.installed_bifts).update(&self.plan.bifts, may_change, set) {
            refused.push((format!("BIFT {id}"), error));
        }
        if !waiting {
            self.programmed = true;
            self.patient_until = None;
        }

        let set = |index, port| forwarder.set_port(index, port);
        for (index, error) in self.installed_ports.update(&self.ports, |_, _| true, set) {
            refused.push((format!("interface {}", self.link_name(index)), error));
        }

        let failures: Vec<_> = (refused.iter())
            .map(|(what, error)| {
                format!("The forwarder refused {what}, which is tried again every second: {error}.")
            })
            .collect();
        self.retry_at = (!failures.is_empty()).then(|| now + RETRY);
        warn_of_new(&mut self.failures, failures);
    }

    fn link_name(&self, index: u32) -> String {
        (self.view.links.get(&index)).map_or_else(|| format!("#{index}"), |link| link.name.clone())
    }

    fn refresh(&mut self) {
        if !self.has_links || !std::mem::take(&mut self.stale) {
            return;
        }
        let timeout = self.config.router.neighbor_timeout.0;
        self.prober.configure(self.now, timeout, self.probed_hops());
        let planner = Planner {
            config: &self.config,
            legs: &self.legs,
            view: &self.view,
            prober: &self.prober,
            plan: Plan::default(),
        };
        let plan = planner.run();
        self.log_changes(&plan);
        self.plan = plan;
        self.ports = ports::ports(&self.config, &self.legs, &self.view.links);
        self.unapplied = true;

        self.update_interest();
        self.update_taps();
        self.update_adverts();
        let warnings = self.setup_problems();
        warn_of_new(&mut self.warnings, warnings);
    }

    fn probed_hops(&self) -> BTreeSet<NextHop> {
        let hop = |leg: &Leg| match &leg.reach {
            &Reach::Connected {
                ref interface,
                address,
            } => {
                let link = self.view.link(interface).filter(|link| link.mac.is_some());
                link.map(|link| link.index)
                    .map(|ifindex| NextHop { ifindex, address })
            }
            _ => None,
        };
        self.legs.iter().filter_map(hop).collect()
    }

    fn log_changes(&self, new: &Plan) {
        let courses = self.plan.courses.iter().zip(&new.courses);
        for (leg, (old, new)) in self.legs.iter().zip(courses) {
            if old.state != new.state && new.state != State::Resolving {
                Event::AdjacencyChanged {
                    sub_domain: leg.sub_domain,
                    bit: leg.bit,
                    to: leg.destination().to_string(),
                    state: new.state,
                }
                .emit();
            }
        }
    }

    /// The Ethernet links whose `[[interface]]` passes the test.
    fn links_where(&self, test: fn(&Interface) -> bool) -> impl Iterator<Item = u32> {
        (self.config.interfaces.iter())
            .filter(move |interface| test(interface))
            .filter_map(|interface| self.view.link(&interface.name))
            .filter_map(|link| link.mac.and(Some(link.index)))
    }

    fn update_interest(&mut self) {
        let interest = Interest {
            neighbors: self.plan.neighbors.clone(),
            routes: self.plan.routes.clone(),
            bridges: (self.links_where(|lan| lan.receivers == Some(ReceiverMode::Bridge)))
                .filter(|index| self.view.links[index].bridge.is_some())
                .collect(),
            all_multicast: self.links_where(|lan| !lan.sources.is_empty()).collect(),
        };
        if self.interest.as_ref() == Some(&interest) {
            return;
        }
        self.patient_until.get_or_insert(self.now + PATIENCE);
        self.view.retain(&interest);
        self.interest = Some(interest.clone());
        self.outputs.push_back(Output::Interest(interest));
    }

    fn update_taps(&mut self) {
        let mut taps = BTreeMap::<u32, Tap>::new();
        for index in self.links_where(|lan| lan.receivers.is_some() || lan.upstream_join) {
            taps.entry(index).or_default().membership = true;
        }
        for index in self.prober.interfaces() {
            taps.entry(index).or_default().probes = true;
        }
        let changes = difference(&self.taps, &taps).into_iter();
        (self.outputs).extend(changes.map(|(index, tap)| Output::Tap(index, tap)));
        self.taps = taps;
    }

    fn update_adverts(&mut self) {
        let adverts = adverts::of(&self.config, &self.legs, &self.plan.courses, &self.view);
        for (id, advert) in difference(&self.adverts, &adverts) {
            let output = advert.map_or(Output::Withdraw(id), Output::Advertise);
            self.outputs.push_back(output);
        }
        self.adverts = adverts;
    }
}

fn warn_of_new(known: &mut Vec<String>, present: Vec<String>) {
    for problem in present.iter().filter(|problem| !known.contains(problem)) {
        warn!("{problem}");
    }
    *known = present;
}
