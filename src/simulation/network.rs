//! Agents and PCEs on one clock, with the faults that can befall them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::connections::Connections;
use super::layout::{Layout, Node, bfr_prefix};
use super::machine::Machine;
use super::packets::{Imposed, Wiring};
use super::router::Router;
use crate::api::Request;
use crate::model::echo::{EchoReport, EchoState};
use crate::model::network::NextHop;
use crate::pce::Pce;

/// The ifindex of a router's first link, after its two LANs.
const FIRST_LINK: u32 = 3;

/// The longest that a network in which nothing happens goes unwatched, while timers fire.
const UNWATCHED: Duration = Duration::from_secs(3);

pub struct Network {
    pub now: Instant,
    pub start: Instant,
    pub layout: Layout,
    pub routers: Vec<Router>,
    pub connections: Connections,
    /// Of the routers.
    configs: Vec<String>,
    pces: Vec<Option<Pce>>,
    /// Whether each link carries packets.
    links: Vec<bool>,
}

fn start_router(layout: &Layout, now: Instant, number: usize) -> Router {
    let links = Vec::from_iter(layout.ports(number).map(|port| format!("to{}", port.link)));
    let mut names = vec!["lan", "studio"];
    names.extend(links.iter().map(String::as_str));
    let mut router = Router::new(now, &layout.router_config(number), &names);
    for (ifindex, port) in (FIRST_LINK..).zip(layout.ports(number)) {
        if layout.routed.contains(&port.link) {
            let address = port.next_hop;
            router.add_route(now, bfr_prefix(port.far), NextHop { ifindex, address });
        }
    }
    router
}

fn start_pce(layout: &Layout, now: Instant, pce: usize) -> Pce {
    let (config, domain) = layout.pce_config(pce);
    Pce::new(now, config.into(), domain)
}

impl Network {
    /// With `BIERD_TRACE` set, the daemons' logs are printed.
    pub fn new(layout: Layout) -> Self {
        if std::env::var_os("BIERD_TRACE").is_some() {
            let logs = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
            // Only the first network of a process need do it.
            let _ = logs.without_time().with_test_writer().try_init();
        }
        let (now, routers, pces) = (
            Instant::now(),
            0..layout.routers.len(),
            0..layout.pces.len(),
        );
        Self {
            now,
            start: now,
            routers: Vec::from_iter(routers.clone().map(|n| start_router(&layout, now, n))),
            connections: Connections::default(),
            configs: routers.map(|n| layout.router_config(n)).collect(),
            pces: pces.map(|n| Some(start_pce(&layout, now, n))).collect(),
            links: vec![true; layout.links.len()],
            layout,
        }
    }

    /// Whether its daemon is a process, frozen or not.
    pub fn has_daemon(&self, node: Node) -> bool {
        match node {
            Node::Router(router) => self.routers[router].has_agent(),
            Node::Pce(pce) => self.pces[pce].is_some(),
        }
    }

    pub fn is_running(&self, node: Node) -> bool {
        self.has_daemon(node) && !self.connections.is_frozen(node)
    }

    pub fn pce_nodes(&self) -> impl Iterator<Item = Node> + use<> {
        (0..self.pces.len()).map(Node::Pce)
    }

    /// Whether a router and a PCE hear each other, in PCEP and in BGP.
    pub fn is_attached(&self, router: usize, pce: Node) -> bool {
        self.connections.are_open(Node::Router(router), pce)
    }

    pub fn is_attached_to_all(&self, router: usize) -> bool {
        self.pce_nodes().all(|pce| self.is_attached(router, pce))
    }

    pub fn hears_all(&self, pce: Node) -> bool {
        (0..self.routers.len()).all(|router| self.is_attached(router, pce))
    }

    pub fn hears_source(&self, ingress: usize) -> bool {
        self.routers[ingress].is_link_up("studio")
    }

    fn log_as(&self, node: Node) -> tracing::span::EnteredSpan {
        tracing::debug_span!("at", time = ?self.now - self.start, ?node).entered()
    }

    fn machine(&mut self, node: Node) -> &mut dyn Machine {
        match node {
            Node::Router(router) => &mut self.routers[router],
            Node::Pce(pce) => self.pce(pce),
        }
    }

    pub fn pce(&mut self, pce: usize) -> &mut Pce {
        self.pces[pce].as_mut().expect("a PCE that runs")
    }

    pub fn ask(&mut self, node: Node, request: Request) -> Value {
        let now = self.now;
        self.machine(node).ask(now, request)
    }

    /// Lets time pass. `watch` sees the network after each moment at which anything happened.
    pub fn run(&mut self, seconds: f64, mut watch: impl FnMut(&Self)) {
        self.run_and_ask(seconds, |network| watch(network));
    }

    /// The same, for a `watch` that puts questions to the daemons.
    pub fn run_and_ask(&mut self, seconds: f64, mut watch: impl FnMut(&mut Self)) {
        let end = self.now + Duration::from_secs_f64(seconds);
        let nodes = (0..self.routers.len()).map(Node::Router);
        let running = nodes
            .chain(self.pce_nodes())
            .filter(|&n| self.is_running(n));
        let mut due = BTreeMap::from_iter(running.map(|node| (node, Some(self.now))));
        let mut watched = None;
        loop {
            let now = self.now;
            while let Some(((node, id), event)) = self.connections.next_arrival(now) {
                watched = None;
                if let Some(due) = due.get_mut(&node) {
                    let _span = self.log_as(node);
                    self.machine(node).service().handle_stream(now, id, event);
                    *due = Some(now);
                }
            }
            for (node, due) in &mut due {
                if due.is_some_and(|due| due <= now) {
                    *due = self.step(*node);
                }
            }
            for router in self.carry_hellos() {
                due.insert(Node::Router(router), Some(now));
            }
            // Most timers only read counters, and to watch after each would treble a test's time.
            let changes = self.table_changes();
            if !self.connections.is_idle()
                || watched.is_none_or(|(at, seen)| seen != changes || now >= at + UNWATCHED)
            {
                watch(self);
                watched = Some((now, changes));
            }
            let deadlines = due.values().flatten().copied();
            match deadlines.chain(self.connections.deadline()).min() {
                Some(next) if next <= end => self.now = next.max(now),
                _ => return self.now = end,
            }
        }
    }

    fn table_changes(&self) -> usize {
        let tables = self.routers.iter().map(|router| router.tables.borrow());
        tables.map(|it| it.changes + it.flow_changes).sum()
    }

    /// Returns the routers that have heard any.
    fn carry_hellos(&mut self) -> Vec<usize> {
        let mut hearers = Vec::new();
        for router in 0..self.routers.len() {
            for (ifindex, frame) in std::mem::take(&mut self.routers[router].hellos) {
                let port = self.wiring().port(router, ifindex);
                if self.links[port.link] && self.is_running(Node::Router(port.far)) {
                    let ifindex = self.wiring().ifindex(port.far, port.link);
                    self.routers[port.far]
                        .agent
                        .handle_frame(self.now, ifindex, &frame);
                    hearers.push(port.far);
                }
            }
        }
        hearers
    }

    /// Returns the node's next deadline.
    fn step(&mut self, node: Node) -> Option<Instant> {
        let (now, _span) = (self.now, self.log_as(node));
        let listeners = Vec::from_iter(self.pce_nodes().filter(|&pce| self.has_daemon(pce)));
        for _ in 0..100_000 {
            let machine = self.machine(node);
            machine.settle(now);
            let service = machine.service();
            match (service.poll_stream(now), service.deadline()) {
                (Some((id, action)), _) => {
                    self.connections
                        .carry_out(now, (node, id), action, &listeners);
                }
                (None, Some(due)) if due <= now => service.handle_timeout(now),
                (None, deadline) => return deadline,
            }
        }
        panic!("{node:?} never rests");
    }

    /// Makes the management network drop all that passes between two nodes, or mends it.
    pub fn set_partition(&mut self, a: Node, b: Node, parted: bool) {
        self.connections.set_blocked(a, b, parted);
        self.connections.set_blocked(b, a, parted);
    }

    /// As SIGSTOP and SIGCONT do.
    pub fn set_frozen(&mut self, node: Node, frozen: bool) {
        if !self.has_daemon(node) {
            return;
        }
        self.connections.set_frozen(node, frozen);
        if let Node::Router(router) = node {
            self.routers[router].set_frozen(self.now, frozen);
        }
    }

    /// The kernel goes on forwarding. Unless it `resets` the connections, they are left half open.
    pub fn stop_agent(&mut self, router: usize, resets: bool) {
        self.connections
            .disconnect(self.now, Node::Router(router), resets);
        self.routers[router].stop();
    }

    /// Without `saved`, the state file is lost.
    pub fn restart_router(&mut self, router: usize, saved: bool, resets: bool) {
        self.stop_agent(router, resets);
        self.routers[router].restart(self.now, saved);
    }

    /// The router stops forwarding and speaking, and its neighbours' links stay up.
    pub fn crash(&mut self, router: usize) {
        self.stop_agent(router, false);
        self.routers[router].clear_kernel();
    }

    pub fn stop_pce(&mut self, pce: usize) {
        self.connections.disconnect(self.now, Node::Pce(pce), true);
        self.pces[pce] = None;
    }

    pub fn start_pce(&mut self, pce: usize) {
        self.pces[pce].get_or_insert_with(|| start_pce(&self.layout, self.now, pce));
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

    pub fn is_link_up(&self, link: usize) -> bool {
        self.links[link]
    }

    pub fn set_link(&mut self, link: usize, up: bool) {
        self.links[link] = up;
        for router in self.layout.links[link] {
            self.routers[router].set_link(self.now, &format!("to{link}"), up);
        }
    }

    /// Its carrier stays as it is.
    pub fn set_passing(&mut self, link: usize, passes: bool) {
        self.links[link] = passes;
    }

    /// Tells each running agent what its echoes would show by now.
    pub fn judge_echoes(&mut self) {
        for router in 0..self.routers.len() {
            for (id, target) in self.routers[router].echo_plan.targets.clone() {
                let returns = target.ways.first().is_some_and(|way| {
                    let port = self.wiring().port(router, way.hop.ifindex);
                    self.links[port.link]
                        && !self.routers[port.far].tables.borrow().bifts.is_empty()
                });
                let state = match (returns, target.last_state) {
                    (true, _) => EchoState::Up,
                    (false, EchoState::Unproven) => EchoState::Unproven,
                    (false, _) => EchoState::Failed,
                };
                if self.is_running(Node::Router(router)) {
                    self.routers[router].agent.handle_echo(
                        id,
                        EchoReport {
                            state,
                            ..EchoReport::default()
                        },
                    );
                }
            }
        }
    }

    /// Whether some member gets its copy through a detour.
    pub fn takes_detour(&self, ingress: usize, source: Ipv4Addr, group: Ipv4Addr) -> bool {
        let packet = Imposed::at(&self.routers, ingress, source, group);
        let mut arrivals = packet.iter().flat_map(|packet| self.wiring().carry(packet));
        arrivals.any(|arrival| arrival.was_diverted)
    }

    pub fn wiring(&self) -> Wiring<'_> {
        Wiring {
            layout: &self.layout,
            routers: &self.routers,
            links: &self.links,
            first_link: FIRST_LINK,
        }
    }

    /// Sends a packet in at one router. For each router: the copies that it decapsulates, and those
    /// that it delivers.
    pub fn send(&self, ingress: usize, source: Ipv4Addr, group: Ipv4Addr) -> Vec<(usize, usize)> {
        let mut counts = vec![(0, 0); self.routers.len()];
        let packet = Imposed::at(&self.routers, ingress, source, group);
        for arrival in packet.iter().flat_map(|packet| self.wiring().carry(packet)) {
            counts[arrival.router].0 += 1;
            counts[arrival.router].1 += usize::from(arrival.delivered);
        }
        counts
    }
}
