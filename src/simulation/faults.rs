//! Random mixes of faults, under the rules of `oracle.rs`. Once the faults stop, each member has
//! exactly one copy, nobody else has any, and no daemon shows a problem.
//!
//! `BIERD_SEEDS=FIRST..END` chooses the seeds, and `BIERD_TRACE=1` prints the daemons' logs.

use std::collections::BTreeSet;
use std::time::Duration;

use super::dice::{Dice, try_seeds};
use super::layout::{Layout, Node, bfr_prefix};
use super::machine::Machine;
use super::network::Network;
use super::oracle::{self, GROUPS, Oracle, source};
use crate::api::{Request, Table};

const OFFERS: [&str; 5] = [
    "",
    "offer = ['chen']",
    "offer = ['li']",
    "offer = ['ietf', 'li']",
    "joins = 'srp'",
];
const PAUSES: [f64; 12] = [
    0.0, 0.001, 0.003, 0.1, 0.1, 1.0, 2.0, 5.0, 5.0, 20.0, 50.0, 270.0,
];
/// A PCE that has started plans nothing for this long.
const LEARNING: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    ConnectionCut,
    AgentRestart,
    StateLoss,
    PceStop,
    PceCutOff,
    Partition,
    OneWayPartition,
    Freeze,
    AgentStop,
    Crash,
    Reboot,
    LinkFailure,
    SourceLoss,
    Mistake,
    Renumbering,
}

const KINDS: [Kind; 15] = [
    Kind::ConnectionCut,
    Kind::AgentRestart,
    Kind::StateLoss,
    Kind::PceStop,
    Kind::PceCutOff,
    Kind::Partition,
    Kind::OneWayPartition,
    Kind::Freeze,
    Kind::AgentStop,
    Kind::Crash,
    Kind::Reboot,
    Kind::LinkFailure,
    Kind::SourceLoss,
    Kind::Mistake,
    Kind::Renumbering,
];

/// A fault that lasts until it is mended.
#[derive(Clone, Debug, PartialEq)]
enum Fault {
    PceStopped(usize),
    /// Each pair as (from, to).
    Blocked(Vec<(Node, Node)>),
    Frozen(Node),
    AgentStopped(usize),
    LinksDown(Vec<usize>),
    /// With the links that lost their carrier.
    PoweredOff(usize, Vec<usize>),
    SourceLost(usize),
    Mistake {
        router: usize,
        right: String,
        wrong: String,
    },
}

struct Scenario {
    dice: Dice,
    network: Network,
    oracle: Oracle,

    faults: Vec<Fault>,
    /// The next bit that no router has.
    spare_bit: usize,
    decap_bits: Vec<usize>,
}

/// A ring with chords, so that no one link's failure divides it.
fn layout(dice: &mut Dice, hold_time: u64) -> Layout {
    let size = 3 + dice.below(4);
    let ring = (0..size).map(|router| [router, (router + 1) % size]);
    let chords = (2..size - 1).filter(|_| dice.one_in(2));
    let links = Vec::from_iter(ring.chain(chords.map(|router| [0, router])));
    let objective = dice.pick(&["shortest-path", "min-cost"]);
    let mut common = format!("objective = '{objective}'\nhold-time = {hold_time}\n");
    let mut sources = Vec::new();
    for prefix in [1, 2] {
        let first = dice.below(size);
        let standby = (first + 1 + dice.below(size - 1)) % size;
        let ingresses = &[first, standby][..1 + dice.below(2)];
        let names = Vec::from_iter(ingresses.iter().map(|&at| bfr_prefix(at).to_string()));
        let mode = dice.pick(&["cold", "cold", "hot"]);
        common += &format!(
            "[[source]]\nprefix = '10.{prefix}.0.0/24'\ningress = {names:?}\nstandby = '{mode}'\n"
        );
        sources.extend(ingresses.iter().map(|&at| (at, prefix)));
    }
    let standby = dice.one_in(3).then(|| format!("standby = true\n{common}"));
    let has_file = dice.one_in(3);
    Layout {
        routers: (0..size).map(|_| dice.pick(&OFFERS).into()).collect(),
        routed: Vec::from_iter((0..links.len()).filter(|_| has_file && dice.one_in(3))),
        links,
        sources,
        pces: [common].into_iter().chain(standby).collect(),
        has_file,
        has_echoes: false,
        assigned_bsl: None,
    }
}

impl Scenario {
    fn new(seed: u64) -> Self {
        let mut dice = Dice(seed);
        let hold_time = dice.pick(&[10, 120]);
        let network = Network::new(layout(&mut dice, hold_time));
        println!("seed {seed}: {:?}", network.layout);
        let mut oracle = Oracle::new(network.now, Duration::from_secs(hold_time));
        oracle.disturb(network.now + LEARNING);
        Self {
            decap_bits: (1..=network.routers.len()).collect(),
            spare_bit: 100,
            faults: Vec::new(),
            dice,
            oracle,
            network,
        }
    }

    fn note(&mut self, what: impl std::fmt::Debug) {
        println!("{:10.3?} {what:?}", self.network.now - self.network.start);
        self.oracle.disturb(self.network.now);
    }

    fn pause(&mut self, seconds: f64) {
        let oracle = &mut self.oracle;
        self.network
            .run_and_ask(seconds, |network| oracle.observe(network));
        self.oracle.observe(&mut self.network);
        self.oracle.check_alarms(&mut self.network);
    }

    fn change_membership(&mut self) {
        let router = self.dice.below(self.network.routers.len());
        let channel = self.dice.pick(&[
            (GROUPS[0], Some(source(1))),
            (GROUPS[0], Some(source(2))),
            (GROUPS[1], Some(source(1))),
            (GROUPS[1], None),
        ]);
        let joins = !self.network.routers[router].joined.contains(&channel);
        self.note(("member", router, channel, joins));

        self.network.routers[router].set_member(self.network.now, channel, joins);
    }

    fn inflict(&mut self, kind: Kind) {
        let (network, dice) = (&mut self.network, &mut self.dice);
        let router = dice.below(network.routers.len());
        let pce = dice.below(network.layout.pces.len());
        let (agent, controller) = (Node::Router(router), Node::Pce(pce));
        let both_ways = |a: Node, b: Node| [(a, b), (b, a)];
        let is_running = network.is_running(agent);
        let fault = match kind {
            Kind::ConnectionCut => {
                network.connections.cut(network.now, dice.below(64));
                None
            }
            Kind::AgentRestart | Kind::StateLoss if is_running => {
                network.restart_router(router, kind == Kind::AgentRestart, !dice.one_in(4));
                self.oracle.allowances.state_lost |= kind == Kind::StateLoss;
                None
            }
            Kind::PceStop => Some(Fault::PceStopped(pce)),
            Kind::PceCutOff => {
                let agents = (0..network.routers.len()).map(Node::Router);
                let pairs = agents.flat_map(|agent| both_ways(agent, controller));
                Some(Fault::Blocked(pairs.collect()))
            }
            Kind::Partition => Some(Fault::Blocked(both_ways(agent, controller).into())),
            Kind::OneWayPartition => Some(Fault::Blocked(vec![
                dice.pick(&both_ways(agent, controller)),
            ])),
            Kind::Freeze => Some(Fault::Frozen(dice.pick(&[agent, agent, controller]))),
            Kind::AgentStop if is_running => Some(Fault::AgentStopped(router)),
            Kind::Crash if is_running => Some(Fault::PoweredOff(router, Vec::new())),
            Kind::Reboot if is_running => {
                let links = network.layout.ports(router).map(|port| port.link);
                Some(Fault::PoweredOff(router, links.collect()))
            }
            Kind::LinkFailure => Some(Fault::LinksDown(vec![
                dice.below(network.layout.links.len()),
            ])),
            // Without li, no message tells the PCE.
            Kind::SourceLoss if !network.layout.lacks_li(router) => Some(Fault::SourceLost(router)),
            Kind::Mistake if is_running => self.mistake(router),
            Kind::Renumbering if is_running && self.oracle.allowances.misconfigured.is_empty() => {
                self.renumber(router);
                None
            }
            _ => return,
        };
        self.note((kind, router, &fault));
        if let Some(fault) = fault.filter(|fault| !self.faults.contains(fault)) {
            self.apply(&fault, true);
            self.faults.push(fault);
        }
    }

    /// A prefix, an id or a bit that is a typing error, or that was copied from another router.
    fn mistake(&mut self, router: usize) -> Option<Fault> {
        if !self.oracle.allowances.misconfigured.is_empty() {
            return None;
        }
        let size = self.network.routers.len();
        let other = (router + 1 + self.dice.below(size - 1)) % size;
        // The router's own check refuses the prefix of a neighbour.
        let is_neighbor = self
            .network
            .layout
            .ports(router)
            .any(|port| port.far == other);
        let prefix = |number: usize| format!("bfr-prefix = '192.0.2.{}'", number + 1);
        let id = |number: usize| format!("\nbfr-id = {}\n", number + 1);
        let decap = |number: usize| format!("bit = {}, type = 'decap'", self.decap_bits[number]);
        let (right, wrong, victim) = match self.dice.below(4) {
            1 if !is_neighbor => (prefix(router), prefix(other), Some(other)),
            0 | 1 => (prefix(router), prefix(router + 100), None),
            2 => (id(router), id(other), Some(other)),
            _ => (decap(router), decap(other), Some(other)),
        };
        self.oracle.allowances.misconfigured.extend(victim);
        self.oracle.allowances.victim = victim;
        Some(Fault::Mistake {
            router,
            right,
            wrong,
        })
    }

    fn renumber(&mut self, router: usize) {
        let decap = |bit| format!("bit = {bit}, type = 'decap'");
        let old = std::mem::replace(&mut self.decap_bits[router], self.spare_bit);
        self.network
            .edit(router, &decap(old), &decap(self.spare_bit));
        self.oracle.allowances.reconfigured.insert(router);
        self.spare_bit += 1;
    }

    /// Brings a fault about, or ends it.
    fn apply(&mut self, fault: &Fault, holds: bool) {
        let (network, oracle) = (&mut self.network, &mut self.oracle);
        match *fault {
            Fault::PceStopped(pce) => {
                oracle.allowances.pce_started = true;
                if holds {
                    network.stop_pce(pce);
                } else {
                    network.start_pce(pce);
                    oracle.disturb(network.now + LEARNING);
                }
            }
            Fault::Blocked(ref pairs) => {
                for &(from, to) in pairs {
                    network.connections.set_blocked(from, to, holds);
                }
            }
            Fault::Frozen(node) => network.set_frozen(node, holds),
            Fault::AgentStopped(router) if holds => network.stop_agent(router, true),
            Fault::AgentStopped(router) => network.restart_router(router, true, true),
            Fault::LinksDown(ref links) => {
                oracle.allowances.links_changed = true;
                for &link in links {
                    network.set_link(link, !holds);
                }
            }
            Fault::PoweredOff(router, ref links) => {
                if holds {
                    network.crash(router);
                } else {
                    network.restart_router(router, true, false);
                }
                self.apply(&Fault::LinksDown(links.clone()), holds);
            }
            Fault::SourceLost(router) => {
                oracle.allowances.links_changed = true;
                network.routers[router].set_link(network.now, "studio", !holds);
            }
            Fault::Mistake {
                router,
                ref right,
                ref wrong,
            } => {
                oracle.allowances.misconfigured.insert(router);
                oracle
                    .allowances
                    .reconfigured
                    .extend(&oracle.allowances.misconfigured);
                if holds {
                    network.edit(router, right, wrong);
                } else {
                    network.edit(router, wrong, right);
                    oracle.allowances.misconfigured.clear();
                }
            }
        }
    }

    /// A config is corrected only on a router whose agent can read it.
    fn mend(&mut self, place: usize) {
        if let Fault::Mistake { router, .. } = self.faults[place]
            && !self.network.is_running(Node::Router(router))
        {
            return;
        }
        let fault = self.faults.remove(place);
        self.note(("mended", &fault));
        self.apply(&fault, false);
    }

    fn assert_all_is_well(&mut self) {
        let network = &mut self.network;
        let (members, reached) = (oracle::members(network), oracle::reached(network));
        assert!(reached.keys().eq(&members), "{reached:?} for {members:?}");
        for (member, copies) in reached {
            let entry = network.layout.pces[0]
                .split("[[source]]")
                .nth(member.prefix.into());
            let ingresses = network
                .layout
                .sources
                .iter()
                .filter(|(_, n)| *n == member.prefix);
            // An ingress with a wide tree sends what a narrower one at the other has too.
            let may_overlap = member.has_overlapping_flows();
            let wanted = if entry.unwrap().contains("hot") || may_overlap {
                ingresses.count()
            } else {
                1
            };
            assert!(copies <= wanted, "{member:?} is in {copies} trees");
        }
        // No PCE parts two hot trees of which it has only one.
        let owners = (0..network.routers.len()).flat_map(|at| oracle::owners(network, at));
        let owners = Vec::from_iter(BTreeSet::from_iter(owners));
        let is_about_split_pair = |problem: &str| {
            let mut flows = owners.chunk_by(|a, b| a.0 == b.0);
            problem.contains("both copies for")
                && flows.any(|pair| pair.len() > 1 && problem.starts_with(&pair[0].0))
        };
        let routers = (0..network.routers.len()).map(Node::Router);
        for node in routers.chain(network.pce_nodes()) {
            let status = network.ask(node, Request::Status);
            let mut problems: Vec<String> =
                serde_json::from_value(status["problems"].clone()).unwrap();
            let has_split_pair = problems.iter().any(|problem| is_about_split_pair(problem));
            problems.retain(|problem| {
                let is_rest = has_split_pair && problem.ends_with("trees have such problems.");
                !is_about_split_pair(problem) && !is_rest
            });
            assert!(problems.is_empty(), "on {node:?}: {problems:?}");
        }
    }
}

impl Drop for Scenario {
    /// A failure ends with what each PCE knew.
    fn drop(&mut self) {
        let network = &mut self.network;
        for pce in 0..network.layout.pces.len() {
            if std::thread::panicking() && network.has_daemon(Node::Pce(pce)) {
                for table in [Table::Topology, Table::Paths] {
                    let now = network.now;
                    println!("PCE {pce}: {}", network.pce(pce).show(now, table));
                }
            }
        }
    }
}

fn simulate(seed: u64) {
    let mut scenario = Scenario::new(seed);
    // Few kinds at a time meet each other more often, and leave more members that must be served.
    let count = 1 + scenario.dice.below(5);
    let kinds = Vec::from_iter((0..count).map(|_| scenario.dice.pick(&KINDS)));
    (0..4).for_each(|_| scenario.change_membership());
    let age = scenario.dice.pick(&[0.0, 5.0, 130.0]);
    scenario.pause(age);
    for _ in 0..30 {
        let standing = scenario.faults.len();
        if scenario.dice.below(6) < standing {
            let place = scenario.dice.below(standing);
            scenario.mend(place);
        } else if scenario.dice.one_in(2) {
            scenario.change_membership();
        } else {
            let kind = scenario.dice.pick(&kinds);
            scenario.inflict(kind);
        }
        let pause = scenario.dice.pick(&PAUSES);
        scenario.pause(pause);
    }
    while !scenario.faults.is_empty() {
        let place = scenario.dice.below(scenario.faults.len());
        scenario.mend(place);
        scenario.pause(0.0);
    }
    scenario.pause(300.0);
    scenario.assert_all_is_well();
}

#[test]
fn under_any_mix_of_faults_no_member_is_wronged() {
    try_seeds(300, simulate);
}
