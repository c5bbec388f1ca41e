//! An agent, with a stand-in for its kernel, its disk and the one host on its LAN.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use etherparse::checksum::Sum16BitWords;

use super::forwarder::{Holder, Tables};
use super::machine::Machine;
use crate::agent::{Agent, Output};
use crate::api::Service;
use crate::bier::Mac;
use crate::bier::fields::address_field;
use crate::bier::hello::Hello;
use crate::config::agent::AgentConfig;
use crate::model::Records;
use crate::model::echo::EchoPlan;
use crate::model::network::{Link, Neighbor, NetworkEvent, NextHop};

/// The ifindex of the link that the host is on.
pub const LAN: u32 = 1;
const HOST: [u8; 4] = [10, 200, 0, 10];

/// A group, and its source unless any will do.
pub type Channel = (Ipv4Addr, Option<Ipv4Addr>);

pub struct Router {
    pub agent: Agent,
    pub tables: Rc<RefCell<Tables>>,
    pub disk: Records,
    pub joined: BTreeSet<Channel>,
    pub echo_plan: EchoPlan,
    /// Those that it has sent, with their links, for whoever wants to carry them.
    pub hellos: Vec<(u32, Vec<u8>)>,
    /// Differs between routers that discover, and between their starts.
    seed: u64,
    config: Arc<AgentConfig>,
    links: Vec<Link>,
    routes: Vec<(IpAddr, NextHop)>,
    process: Process,
}

enum Process {
    Running,
    /// With the groups whose reports wait in its socket.
    Frozen(BTreeSet<Ipv4Addr>),
    Stopped,
}

impl Router {
    /// The links are numbered from [`LAN`], in the order of their names here.
    pub fn new(now: Instant, config: &str, names: &[&str]) -> Self {
        Self::with_config(now, parse(config), names)
    }

    pub fn with_config(now: Instant, config: Arc<AgentConfig>, names: &[&str]) -> Self {
        let [.., last] = address_field(config.router.bfr_prefix);
        let own = last * u8::from(config.discovers());
        let seed = u64::from(own) << 32 | 1;
        let link = |(index, name): (u32, &&str)| Link {
            index,
            name: name.to_string(),
            mac: Some(Mac([2, 0, 0, 0, own, index as u8])),
            mtu: if name.starts_with("to") { 9000 } else { 1500 },
            up: true,
            addresses: Vec::from_iter((index == LAN).then(|| "10.200.0.1/24".parse().unwrap())),
            ..Link::default()
        };
        let tables = Rc::default();
        let mut router = Self {
            agent: Agent::new(
                now,
                config.clone(),
                Box::new(Holder::adopt(&tables)),
                Records::new(),
                seed,
            ),
            tables,
            disk: BTreeMap::new(),
            joined: BTreeSet::new(),
            echo_plan: EchoPlan::default(),
            hellos: Vec::new(),
            seed,
            config,
            links: (LAN..).zip(names).map(link).collect(),
            routes: Vec::new(),
            process: Process::Running,
        };
        router.list_links(now);
        router
    }

    /// Replaces the agent, as after a kill. Without `saved`, the state file is lost.
    pub fn restart(&mut self, now: Instant, saved: bool) {
        self.process = Process::Running;
        self.disk.retain(|_, _| saved);
        self.echo_plan = EchoPlan::default();
        self.seed += u64::from(self.config.discovers());
        self.agent = Agent::new(
            now,
            self.config.clone(),
            Box::new(Holder::adopt(&self.tables)),
            self.disk.clone(),
            self.seed,
        );
        self.list_links(now);
    }

    pub fn has_agent(&self) -> bool {
        !matches!(self.process, Process::Stopped)
    }

    fn is_running(&self) -> bool {
        matches!(self.process, Process::Running)
    }

    pub fn stop(&mut self) {
        self.process = Process::Stopped;
    }

    /// As a reboot does.
    pub fn clear_kernel(&mut self) {
        self.tables.take();
    }

    pub fn set_frozen(&mut self, now: Instant, frozen: bool) {
        match &mut self.process {
            Process::Running if frozen => self.process = Process::Frozen(BTreeSet::new()),
            Process::Frozen(unread) if !frozen => {
                let groups = std::mem::take(unread);
                self.process = Process::Running;
                self.list_links(now);
                for group in groups {
                    self.report(now, group, true);
                }
            }
            _ => {}
        }
    }

    pub fn reload(&mut self, now: Instant, config: &str) {
        self.config = parse(config);
        self.agent.configure(now, self.config.clone());
    }

    pub fn add_route(&mut self, now: Instant, to: IpAddr, hop: NextHop) {
        self.routes.push((to, hop));
        self.list_links(now);
    }

    fn list_links(&mut self, now: Instant) {
        let links = self.links.iter().cloned().map(NetworkEvent::Link);
        for event in Vec::from_iter(links.chain(self.route_events())) {
            self.agent.handle_network(now, event);
        }
        self.agent.handle_network(now, NetworkEvent::Settled);
    }

    /// The kernel has a route only while its link is up.
    fn route_events(&self) -> Vec<NetworkEvent> {
        let event = |&(to, hop): &(IpAddr, NextHop)| {
            let mut links = self.links.iter();
            let is_up = links.any(|link| link.index == hop.ifindex && link.up);
            NetworkEvent::Route(to, Vec::from_iter(is_up.then_some(hop)))
        };
        self.routes.iter().map(event).collect()
    }

    pub fn is_link_up(&self, name: &str) -> bool {
        self.links.iter().any(|link| link.name == name && link.up)
    }

    pub fn set_link(&mut self, now: Instant, name: &str, up: bool) {
        let mut links = self.links.iter_mut();
        let link = links.find(|link| link.name == name).unwrap();
        link.up = up;
        let change = NetworkEvent::Link(link.clone());
        if self.is_running() {
            for event in [change].into_iter().chain(self.route_events()) {
                self.agent.handle_network(now, event);
            }
        }
    }

    /// The host joins or leaves.
    pub fn set_member(&mut self, now: Instant, channel: Channel, joined: bool) {
        if joined {
            self.joined.insert(channel);
        } else {
            self.joined.remove(&channel);
        }
        match &mut self.process {
            Process::Running => self.report(now, channel.0, true),
            Process::Frozen(unread) => drop(unread.insert(channel.0)),
            Process::Stopped => {}
        }
    }

    /// An IGMPv3 report of the host's filter for one group (RFC 3376 section 4.2).
    fn report(&mut self, now: Instant, group: Ipv4Addr, is_change: bool) {
        let wanted = self
            .joined
            .range((group, None)..=(group, Some(Ipv4Addr::BROADCAST)));
        let sources: Option<Vec<Ipv4Addr>> = wanted.map(|(_, source)| *source).collect();
        let record = 1 + u8::from(sources.is_none()) + 2 * u8::from(is_change);
        let sources = sources.unwrap_or_default();
        let mut igmp = vec![0x22, 0, 0, 0, 0, 0, 0, 1, record, 0, 0, sources.len() as u8];
        igmp.extend([group].iter().chain(&sources).flat_map(Ipv4Addr::octets));
        let mut ip = [
            &[0x46, 0xc0, 0, 24 + igmp.len() as u8, 0, 0, 0, 0, 1, 2, 0, 0][..],
            &HOST,
            &[224, 0, 0, 22, 0x94, 4, 0, 0],
        ]
        .concat();
        for (part, field) in [(&mut igmp, 2), (&mut ip, 10)] {
            let checksum = Sum16BitWords::new().add_slice(part).ones_complement();
            part[field..field + 2].copy_from_slice(&checksum.to_ne_bytes());
        }
        let ethernet = [1, 0, 0x5e, 0, 0, 22, 2, 0, 0, 0, 0, 99, 8, 0];
        self.agent
            .handle_frame(now, LAN, &[&ethernet[..], &ip, &igmp].concat());
    }

    /// The bit numbers that are imposed on each flow, by "source,group", at the first BIFT-id 1000.
    pub fn flows(&self) -> BTreeMap<String, Vec<u32>> {
        let tables = self.tables.borrow();
        let flows = tables.flows.iter().map(|(key, tree)| {
            let sets = tree.sets.iter().flat_map(|(bift_id, bits)| {
                bits.positions()
                    .map(move |at| bits.bsl().number((bift_id % 1000) as u8, at))
            });
            let [source, group] = [key.source, key.group].map(crate::bier::prefix_text);
            (format!("{source},{group}"), sets.collect())
        });
        flows.collect()
    }
}

pub fn parse(config: &str) -> Arc<AgentConfig> {
    AgentConfig::parse(config)
        .unwrap_or_else(|error| panic!("{error}\n{config}"))
        .into()
}

impl Machine for Router {
    fn service(&mut self) -> &mut dyn Service {
        &mut self.agent
    }

    fn settle(&mut self, now: Instant) {
        while let Some(output) = self.agent.poll(now) {
            match output {
                Output::Interest(interest) => {
                    let known = interest
                        .neighbors
                        .into_iter()
                        .map(|hop| NetworkEvent::Neighbor(hop, Neighbor::Known(Mac([2; 6]))));
                    let ends = interest.tunnel_ends.into_iter();
                    known
                        .chain(ends.map(|end| NetworkEvent::Tunnel(end, Default::default())))
                        .chain([NetworkEvent::Settled])
                        .for_each(|event| self.agent.handle_network(now, event));
                }
                // Whatever the query, the host tells all.
                Output::Frame(LAN, _) => {
                    let groups = BTreeSet::from_iter(self.joined.iter().map(|(group, _)| *group));
                    groups
                        .into_iter()
                        .for_each(|group| self.report(now, group, false));
                }
                Output::Save(key, Some(value)) => drop(self.disk.insert(key, value)),
                Output::Save(key, None) => drop(self.disk.remove(&key)),
                Output::ReadBridgeTimers => self.agent.handle_bridge_timers(Default::default()),
                Output::Echoes(plan) => self.echo_plan = plan,
                Output::Frame(ifindex, frame) if Hello::parse(&frame).is_some() => {
                    self.hellos.push((ifindex, frame))
                }
                Output::Frame(..) | Output::Tap(..) | Output::Datagram(..) => {}
            }
        }
    }
}
