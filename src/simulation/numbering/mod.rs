//! Domains that number themselves, with real agents and PCEs, whose hellos cross the simulated links.

mod cases;
mod faults;
mod strays;

use std::collections::BTreeSet;

use serde_json::Value;

use self::strays::StrayWatch;
use super::layout::{Layout, Node};
use super::network::Network;
use super::oracle::{GROUPS, source};
use crate::api::Request;
use crate::pcep::model::Assignment;

/// The sessions' timers and `hold-time`, short so that a run can pass them many times.
const TIMERS: &str = "keepalive = 5\ndead-timer = 20";
const HOLD_TIME: &str = "hold-time = 20";

/// Every run of it is watched for strays.
struct Domain {
    network: Network,
    watch: StrayWatch,
    /// The routers that have no power. Their links are down.
    off: BTreeSet<usize>,
    /// The links that are unplugged.
    cut: BTreeSet<usize>,
}

/// The first of `ingresses` has source 1, and so on.
fn layout(routers: usize, links: Vec<[usize; 2]>, ingresses: &[usize], pces: usize) -> Layout {
    let pce = |number| format!("{TIMERS}\n{HOLD_TIME}\nstandby = {}", number > 0);
    Layout {
        routers: vec![TIMERS.into(); routers],
        links,
        sources: ingresses.iter().copied().zip(1..).collect(),
        pces: (0..pces).map(pce).collect(),
        assigned_bsl: Some(64),
        ..Layout::default()
    }
}

/// Two rails with a rung at every step: each router is linked to one or two earlier ones.
fn ladder(routers: usize) -> Vec<[usize; 2]> {
    let rails = (2..routers).map(|router| [router - 2, router]);
    let rungs = (1..routers).step_by(2).map(|router| [router - 1, router]);
    rails.chain(rungs).collect()
}

impl Domain {
    /// Only the first `on` routers have power.
    fn new(layout: Layout, on: usize) -> Self {
        let mut domain = Self {
            network: Network::new(layout),
            watch: StrayWatch::default(),
            off: BTreeSet::new(),
            cut: BTreeSet::new(),
        };
        for router in on..domain.network.routers.len() {
            domain.set_power(router, false);
        }
        domain
    }

    fn run(&mut self, seconds: f64) {
        self.run_serving(seconds, &[]);
    }

    /// These members of source 1 must get exactly one copy at every moment.
    fn run_serving(&mut self, seconds: f64, members: &[usize]) {
        self.network.run(seconds, |network| {
            self.watch.observe(network);
            let counts = (!members.is_empty()).then(|| network.send(0, source(1), GROUPS[0]));
            for (member, counts) in members.iter().zip(counts.iter().cycle()) {
                let time = network.now - network.start;
                assert_eq!(counts[*member], (1, 1), "router {member} at {time:?}");
            }
        });
    }

    fn set_power(&mut self, router: usize, is_on: bool) {
        if is_on && self.off.remove(&router) {
            self.network.restart_router(router, true, true);
        } else if !is_on && self.off.insert(router) {
            self.network.crash(router);
        }
        self.follow_links();
    }

    fn set_plugged(&mut self, link: usize, is_plugged: bool) {
        self.cut.retain(|other| *other != link);
        self.cut.extend((!is_plugged).then_some(link));
        self.follow_links();
    }

    fn follow_links(&mut self) {
        for (link, ends) in self.network.layout.links.clone().into_iter().enumerate() {
            let is_up = !self.cut.contains(&link) && !ends.iter().any(|end| self.off.contains(end));
            if self.network.is_link_up(link) != is_up {
                self.network.set_link(link, is_up);
            }
        }
    }

    fn join(&mut self, router: usize, prefix: u8, joined: bool) {
        let channel = (GROUPS[0], Some(source(prefix)));
        self.watch.note_member(prefix, router);
        self.network.routers[router].set_member(self.network.now, channel, joined);
    }

    fn forget(&mut self, pce: usize, router: usize) -> Value {
        let router = super::layout::bfr_prefix(router).to_string();
        self.network.ask(Node::Pce(pce), Request::Forget { router })
    }

    fn status(&mut self, node: Node) -> Value {
        self.network.ask(node, Request::Status)
    }

    fn problems(&mut self, node: Node) -> Vec<String> {
        serde_json::from_value(self.status(node)["problems"].clone()).unwrap()
    }

    #[track_caller]
    fn assert_no_problems(&mut self) {
        let routers = (0..self.network.routers.len()).map(Node::Router);
        for node in Vec::from_iter(routers.chain(self.network.pce_nodes())) {
            if self.network.is_running(node) {
                assert_eq!(self.problems(node), [""; 0], "on {node:?}");
            }
        }
    }

    /// As its state file has it.
    fn assignment(&self, router: usize) -> Option<Assignment> {
        strays::assignment(&self.network, router)
    }

    fn bits(&self, router: usize) -> BTreeSet<u32> {
        self.assignment(router)
            .iter()
            .flat_map(|held| held.grant.bits())
            .collect()
    }

    fn all_bits(&self) -> Vec<BTreeSet<u32>> {
        (0..self.network.routers.len())
            .map(|router| self.bits(router))
            .collect()
    }
}
