//! Agents and PCEs, joined by connections that take a millisecond, and by links that carry BIER.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::router::LAN;
use super::{Machine, Router};
use crate::api::Request;
use crate::bier::{Action, Flow, Rd};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::network::{NetworkEvent, NextHop};
use crate::model::stream::{StreamAction, StreamEvent, StreamId};
use crate::model::tables::DeliveryKey;
use crate::pce::Pce;

const LATENCY: Duration = Duration::from_millis(1);

/// Router n is 192.0.2.(n+1), with BFR-id and decap bit n+1. Link k has bits 20+2k and 21+2k.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// For each router, more keys for each of its `[[pce]]`.
    pub routers: Vec<String>,
    pub links: Vec<[usize; 2]>,
    /// Each router, with the N of its source prefix 10.N.0.0/24.
    pub sources: Vec<(usize, u8)>,
    /// For each PCE, more keys for its `[pce]`, and more tables.
    pub pces: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Router(usize),
    Pce(usize),
}

type End = (Node, StreamId);

pub struct Network {
    pub now: Instant,
    pub layout: Layout,
    pub routers: Vec<Router>,
    /// The routers whose attempts to connect are refused.
    pub barred: BTreeSet<Node>,
    /// Of the routers.
    configs: Vec<String>,
    pces: Vec<Option<Pce>>,
    /// From each end of a connection to the other, which may have gone without a word.
    connections: BTreeMap<End, End>,
    in_flight: VecDeque<(Instant, End, StreamEvent)>,
    accepted: u64,
}

impl Node {
    fn address(self) -> IpAddr {
        let (Self::Router(number) | Self::Pce(number)) = self;
        [
            198,
            51,
            100,
            number as u8 + if self == Self::Pce(number) { 1 } else { 11 },
        ]
        .into()
    }
}

impl Layout {
    /// The links of one router, as (link, its end of it), in the order of their ifindexes.
    fn ports(&self, router: usize) -> impl Iterator<Item = (usize, usize)> {
        self.links
            .iter()
            .enumerate()
            .filter_map(move |(link, ends)| {
                Some((link, ends.iter().position(|&end| end == router)?))
            })
    }

    fn router_config(&self, router: usize) -> String {
        let (id, pces) = (
            router + 1,
            (0..self.pces.len()).map(|pce| Node::Pce(pce).address()),
        );
        let mut config = format!(
            "router = {{ name = 'r{router}', bfr-prefix = '192.0.2.{id}', neighbor-timeout = 0 }}
             [[interface]]\nname = 'lan'\nreceivers = 'querier'\nfast-leave = true
             [[interface]]\nname = 'studio'\nsources = {:?}
             [bgp]\nas = 65000\n",
            Vec::from_iter(
                self.sources
                    .iter()
                    .filter(|(at, _)| *at == router)
                    .map(|(_, n)| format!("10.{n}.0.0/24"))
            )
        );
        for pce in pces {
            let _ = write!(
                config,
                "[[bgp.neighbors]]\naddress = '{pce}'\nas = 65000\n[[pce]]\naddress = '{pce}'\n{}\n",
                self.routers[router]
            );
        }
        let _ = write!(
            config,
            "[[sub-domain]]\nid = 0\nbift-id = 1000\nbfr-id = {id}\nadjacencies = [{{ bit = {id}, type = 'decap' }}"
        );
        for (link, end) in self.ports(router) {
            let (bit, far) = (20 + 2 * link + end, self.links[link][1 - end] + 1);
            let _ = write!(
                config,
                ", {{ bit = {bit}, type = 'connected', interface = 'to{link}', next-hop = '10.0.{link}.{}', remote-prefix = '192.0.2.{far}' }}",
                2 - end
            );
        }
        config + "]"
    }

    fn start_router(&self, now: Instant, router: usize) -> Router {
        let links = Vec::from_iter(self.ports(router).map(|(link, _)| format!("to{link}")));
        let names = ["lan", "studio"]
            .into_iter()
            .chain(links.iter().map(String::as_str));
        Router::new(now, &self.router_config(router), &Vec::from_iter(names))
    }

    fn pce_config(&self, pce: usize) -> (PceConfig, Domain) {
        let address = Node::Pce(pce).address();
        let text = format!(
            "bgp = {{ as = 65000, listen = ['{address}:179'] }}\n[pce]\nlisten = ['{address}:4189']\nallow = ['198.51.100.0/24']\n{}",
            self.pces[pce]
        );
        PceConfig::parse(&text).unwrap_or_else(|error| panic!("{error}\n{text}"))
    }

    fn start_pce(&self, now: Instant, pce: usize) -> Pce {
        let (config, domain) = self.pce_config(pce);
        Pce::new(now, config.into(), domain)
    }
}

impl Network {
    pub fn new(layout: Layout) -> Self {
        let now = Instant::now();
        Self {
            now,
            routers: (0..layout.routers.len())
                .map(|router| layout.start_router(now, router))
                .collect(),
            pces: (0..layout.pces.len())
                .map(|pce| Some(layout.start_pce(now, pce)))
                .collect(),
            barred: BTreeSet::new(),
            configs: (0..layout.routers.len())
                .map(|router| layout.router_config(router))
                .collect(),
            connections: BTreeMap::new(),
            in_flight: VecDeque::new(),
            accepted: 0,
            layout,
        }
    }

    fn nodes(&self) -> Vec<Node> {
        let pces = (0..self.pces.len())
            .filter(|&pce| self.pces[pce].is_some())
            .map(Node::Pce);
        (0..self.routers.len())
            .map(Node::Router)
            .chain(pces)
            .collect()
    }

    fn machine(&mut self, node: Node) -> &mut dyn Machine {
        match node {
            Node::Router(router) => &mut self.routers[router],
            Node::Pce(pce) => self.pce(pce),
        }
    }

    pub fn ask(&mut self, node: Node, request: Request) -> Value {
        let now = self.now;
        self.machine(node).ask(now, request)
    }

    /// Lets time pass. `watch` sees the network after each moment at which anything happened.
    pub fn run(&mut self, seconds: f64, mut watch: impl FnMut(&Self)) {
        let end = self.now + Duration::from_secs_f64(seconds);
        let mut due: HashMap<Node, Option<Instant>> = self
            .nodes()
            .into_iter()
            .map(|node| (node, Some(self.now)))
            .collect();
        loop {
            while let Some((_, (node, id), event)) =
                self.in_flight.pop_front_if(|(at, ..)| *at <= self.now)
            {
                let now = self.now;
                self.machine(node).service().handle_stream(now, id, event);
                due.insert(node, Some(now));
            }
            for node in self.nodes() {
                if due[&node].is_some_and(|due| due <= self.now) {
                    due.insert(node, self.step(node));
                }
            }
            watch(self);
            match due
                .values()
                .flatten()
                .chain(self.in_flight.front().map(|(at, ..)| at))
                .min()
            {
                Some(&next) if next <= end => self.now = next.max(self.now),
                _ => return self.now = end,
            }
        }
    }

    /// Nothing is on its way, and every router has both its sessions with every PCE.
    pub fn is_quiet(&self) -> bool {
        self.in_flight.is_empty()
            && self.connections.len() == 4 * self.routers.len() * self.pces.len()
    }

    /// Returns the node's next deadline.
    fn step(&mut self, node: Node) -> Option<Instant> {
        let now = self.now;
        for _ in 0..100_000 {
            let machine = self.machine(node);
            machine.settle(now);
            match (
                machine.service().poll_stream(now),
                machine.service().deadline(),
            ) {
                (Some((id, action)), _) => self.carry_out((node, id), action),
                (None, Some(due)) if due <= now => machine.service().handle_timeout(now),
                (None, deadline) => return deadline,
            }
        }
        panic!("{node:?} never rests");
    }

    fn post(&mut self, to: End, event: StreamEvent) {
        self.in_flight.push_back((self.now + LATENCY, to, event));
    }

    fn carry_out(&mut self, near: End, action: StreamAction) {
        let far = self
            .connections
            .get(&near)
            .copied()
            .filter(|far| self.connections.contains_key(far));
        match (action, far) {
            (StreamAction::Connect(dial), _) => {
                let Some(server) = self
                    .nodes()
                    .into_iter()
                    .find(|node| node.address() == dial.remote.ip())
                    .filter(|_| !self.barred.contains(&near.0))
                else {
                    return self.post(near, StreamEvent::Closed("refused".into()));
                };
                self.accepted += 1;
                let far = (
                    server,
                    StreamId {
                        accepted: true,
                        serial: self.accepted,
                        ..near.1
                    },
                );
                let (local, remote) = (SocketAddr::new(near.0.address(), 4189), dial.remote);
                self.connections.extend([(near, far), (far, near)]);
                self.post(
                    far,
                    StreamEvent::Opened {
                        local: remote,
                        remote: local,
                    },
                );
                self.post(near, StreamEvent::Opened { local, remote });
            }
            (StreamAction::Send(bytes), Some(far)) => {
                self.post(far, StreamEvent::Received(bytes));
                self.post(near, StreamEvent::Writable);
            }
            (StreamAction::Send(_), None) => self.reset(near),
            (StreamAction::Close(last), far) => {
                self.connections.remove(&near);
                if let Some(far) = far {
                    self.post(far, StreamEvent::Received(last));
                    self.reset(far);
                }
            }
        }
    }

    fn reset(&mut self, end: End) {
        if self.connections.remove(&end).is_some() {
            self.post(end, StreamEvent::Closed("reset".into()));
        }
    }

    /// Breaks one connection, of those that there are, and loses what is on its way.
    pub fn cut_connection(&mut self, choice: usize) {
        if let Some((&near, &far)) = self.connections.iter().cycle().nth(choice) {
            self.in_flight.retain(|(_, to, event)| {
                ![near, far].contains(to) || !matches!(event, StreamEvent::Received(_))
            });
            self.reset(near);
            self.reset(far);
        }
    }

    /// Unless it `resets` its connections, they are left half open.
    fn disconnect(&mut self, node: Node, resets: bool) {
        self.in_flight.retain(|(_, to, _)| to.0 != node);
        for (_, far) in Vec::from_iter(self.connections.extract_if(.., |near, _| near.0 == node)) {
            if resets {
                self.reset(far);
            }
        }
    }

    pub fn restart_router(&mut self, router: usize, saved: bool, resets: bool) {
        self.disconnect(Node::Router(router), resets);
        self.routers[router].restart(self.now, saved);
    }

    pub fn stop_pce(&mut self, pce: usize) {
        self.disconnect(Node::Pce(pce), true);
        self.pces[pce] = None;
    }

    pub fn start_pce(&mut self, pce: usize) {
        self.pces[pce].get_or_insert_with(|| self.layout.start_pce(self.now, pce));
    }

    pub fn pce(&mut self, pce: usize) -> &mut Pce {
        self.pces[pce].as_mut().expect("a PCE that runs")
    }

    pub fn reload_pce(&mut self, pce: usize) {
        let (now, (config, domain)) = (self.now, self.layout.pce_config(pce));
        self.pce(pce).configure(now, config.into(), domain);
    }

    /// Changes some text in a router's config, and has it reload.
    pub fn edit(&mut self, router: usize, old: &str, new: &str) {
        let config = &mut self.configs[router];
        assert!(config.contains(old), "no {old:?} in {config}");
        *config = config.replace(old, new);
        self.routers[router].reload(self.now, config);
        self.routers[router].settle(self.now);
    }

    /// Turns both ends of a link into routed adjacencies, whose routes lead over that link.
    pub fn make_routed(&mut self, link: usize) {
        for end in 0..2 {
            let [near, far] = [end, 1 - end].map(|end| self.layout.links[link][end]);
            let address = IpAddr::from([10, 0, link as u8, 2 - end as u8]);
            self.edit(
                near,
                &format!("'connected', interface = 'to{link}', next-hop = '{address}'"),
                &format!("'routed', bift-id = 1000, remote-bfr-id = {}", far + 1),
            );
            let earlier = self.layout.ports(near).filter(|(other, _)| *other < link);
            let ifindex = 3 + earlier.count() as u32;
            let route = NetworkEvent::Route(
                [192, 0, 2, far as u8 + 1].into(),
                vec![NextHop { ifindex, address }],
            );
            self.routers[near].agent.handle_network(self.now, route);
        }
    }

    pub fn set_link(&mut self, link: usize, up: bool) {
        for router in self.layout.links[link] {
            self.routers[router].set_link(self.now, &format!("to{link}"), up);
        }
    }

    /// Sends a packet in at one router. For each router: the copies that it decapsulates, and those
    /// that it delivers.
    pub fn send(&self, ingress: usize, source: Ipv4Addr, group: Ipv4Addr) -> Vec<(usize, usize)> {
        let (source, group) = (IpAddr::V4(source), IpAddr::V4(group));
        let packet = Flow::new(Rd::GLOBAL, Some(source.into()), group.into());
        let tables = self.routers[ingress].tables.borrow();
        let flows = tables
            .flows
            .iter()
            .filter(|(key, _)| Flow::new(Rd::GLOBAL, Some(key.source), key.group).covers(&packet));
        let best = flows.max_by_key(|(key, _)| (key.group.prefix_len(), key.source.prefix_len()));
        let mut copies = Vec::from_iter(
            best.iter()
                .flat_map(|(_, tree)| &tree.sets)
                .map(|(_, bits)| (ingress, bits.as_bytes().to_vec())),
        );
        let mut arrivals = vec![(0, 0); self.routers.len()];
        while let Some((router, bits)) = copies.pop() {
            let tables = self.routers[router].tables.borrow();
            let both = |mask: &[u8]| Vec::from_iter(bits.iter().zip(mask).map(|(a, b)| a & b));
            let branches = tables
                .bifts
                .get(&1000)
                .into_iter()
                .flat_map(|bift| &bift.branches);
            for branch in branches.filter(|branch| {
                both(branch.trigger.as_bytes())
                    .iter()
                    .any(|&byte| byte != 0)
            }) {
                match branch.target.action {
                    Action::Decap => {
                        let ports = |source| {
                            tables.deliveries.get(&DeliveryKey {
                                label: 0,
                                group,
                                source,
                            })
                        };
                        let delivers = ports(Some(source))
                            .or(ports(None))
                            .is_some_and(|ports| ports.contains(&LAN));
                        arrivals[router] = (
                            arrivals[router].0 + 1,
                            arrivals[router].1 + usize::from(delivers),
                        );
                    }
                    Action::Send(egress) => {
                        let (link, end) = self
                            .layout
                            .ports(router)
                            .nth(egress.hop.ifindex as usize - 3)
                            .unwrap();
                        copies.push((
                            self.layout.links[link][1 - end],
                            both(branch.keep.as_bytes()),
                        ));
                    }
                    Action::Drop(_) => {}
                }
            }
        }
        arrivals
    }
}
