//! Local repair on random domains, with real agents and a real PCE, and the echoes' verdicts given.

use std::collections::BTreeSet;

use super::dice::Dice;
use super::layout::{Layout, Node, bfr_prefix};
use super::network::Network;
use super::oracle::{GROUPS, source};
use crate::api::{Filter, Request, Table};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
    Carrier(usize),
    SilentLink(usize),
    /// With its links up.
    Router(usize),
}

struct Domain {
    network: Network,
    members: BTreeSet<usize>,
}

/// Router 0 is the ingress. Some links are bridges, some parallel and some routed.
fn layout(dice: &mut Dice) -> Layout {
    let size = 3 + dice.below(6);
    let mut links = Vec::from_iter((1..size).map(|router| [dice.below(router), router]));
    for _ in 0..dice.below(size + 1) {
        let first = dice.below(size);
        links.push([first, (first + 1 + dice.below(size - 1)) % size]);
    }
    let is_alone = |link: &usize| {
        let ends = BTreeSet::from(links[*link]);
        links
            .iter()
            .filter(|other| BTreeSet::from(**other) == ends)
            .count()
            == 1
    };
    let (has_file, ingress) = (dice.one_in(2), bfr_prefix(0));
    let routed = (0..links.len())
        .filter(is_alone)
        .filter(|_| has_file && dice.one_in(4));
    Layout {
        routers: vec![String::new(); size],
        routed: routed.collect(),
        sources: vec![(0, 1)],
        pces: vec![format!(
            "[[source]]\nprefix = '10.1.0.0/24'\ningress = ['{ingress}']"
        )],
        links,
        has_file,
        has_echoes: true,
        assigned_bsl: None,
    }
}

impl Domain {
    fn new(dice: &mut Dice) -> Self {
        let mut network = Network::new(layout(dice));
        println!("{:?}", network.layout);
        let size = network.routers.len();
        let members = BTreeSet::from_iter((0..size).filter(|at| at + 1 == size || dice.one_in(2)));
        for &router in &members {
            network.routers[router].set_member(network.now, (GROUPS[0], Some(source(1))), true);
        }
        let mut domain = Self { network, members };
        domain.settle();
        domain.network.run(5.0, |_| {});
        domain
    }

    /// Every running agent has the verdicts of its echoes, and has acted on them.
    fn settle(&mut self) {
        self.network.run(0.0, |_| {});
        self.network.judge_echoes();
        self.network.run(0.0, |_| {});
    }

    fn failures(&self) -> Vec<Failure> {
        let links = 0..self.network.layout.links.len();
        let of_links = links.flat_map(|link| [Failure::Carrier(link), Failure::SilentLink(link)]);
        of_links
            .chain((1..self.network.routers.len()).map(Failure::Router))
            .collect()
    }

    fn set(&mut self, failure: Failure, holds: bool) {
        match failure {
            Failure::Carrier(link) => self.network.set_link(link, !holds),
            Failure::SilentLink(link) => self.network.set_passing(link, !holds),
            Failure::Router(router) if holds => self.network.crash(router),
            Failure::Router(router) => self.network.restart_router(router, true, true),
        }
        self.settle();
    }

    /// For each router, 1 if it is a member that working links and routers join to the ingress.
    fn due(&self) -> Vec<usize> {
        let (network, mut connected, mut next) = (&self.network, BTreeSet::new(), vec![0]);
        while let Some(router) = next.pop() {
            if network.has_daemon(Node::Router(router)) && connected.insert(router) {
                let ports = network.layout.ports(router);
                next.extend(
                    ports
                        .filter(|port| network.is_link_up(port.link))
                        .map(|port| port.far),
                );
            }
        }
        let is_due = |router| self.members.contains(&router) && connected.contains(&router);
        (0..network.routers.len())
            .map(|router| is_due(router).into())
            .collect()
    }
}

fn copies(network: &Network) -> Vec<usize> {
    let counts = network.send(0, source(1), GROUPS[0]).into_iter();
    counts.map(|(decapsulated, _)| decapsulated).collect()
}

#[test]
fn with_no_pce_any_single_failure_leaves_each_connected_member_exactly_one_copy() {
    let mut repaired = 0;
    for seed in 0..60 {
        let mut domain = Domain::new(&mut Dice(seed));
        domain.network.stop_pce(0);
        for failure in domain.failures() {
            domain.set(failure, true);
            assert_eq!(
                copies(&domain.network),
                domain.due(),
                "seed {seed}, {failure:?}"
            );
            repaired += usize::from(domain.network.takes_detour(0, source(1), GROUPS[0]));
            domain.set(failure, false);
            assert_eq!(
                copies(&domain.network),
                domain.due(),
                "seed {seed}, after {failure:?}"
            );
        }
    }
    assert!(repaired > 200, "{repaired}");
}

#[test]
fn a_second_failure_doubles_nothing_and_costs_no_more_than_with_no_detours() {
    for seed in 0..30 {
        let mut dice = Dice(seed);
        let mut protected = Domain::new(&mut dice);
        let mut bare = Domain::new(&mut Dice(seed));
        bare.network.layout.pces[0].insert_str(0, "protection = 'none'\n");
        bare.network.reload_pce(0);
        bare.network.run(1.0, |_| {});
        for _ in 0..20 {
            let pair = [(); 2].map(|()| dice.pick(&protected.failures()));
            let [with, without] = [&mut protected, &mut bare].map(|domain| {
                domain.network.stop_pce(0);
                pair.iter().for_each(|&failure| domain.set(failure, true));
                let took_detour = domain.network.takes_detour(0, source(1), GROUPS[0]);
                let copies = copies(&domain.network);
                pair.iter().for_each(|&failure| domain.set(failure, false));
                (copies, took_detour)
            });
            let is_fair = with
                .0
                .iter()
                .zip(&without.0)
                .all(|(with, without)| (*without..=1).contains(with));
            assert!(
                is_fair && !without.1,
                "seed {seed}, {pair:?}: {with:?} against {without:?}"
            );
        }
    }
}

#[test]
fn detours_outlast_restarts_and_the_pce_moves_trees_off_them_with_no_loss() {
    for seed in 0..60 {
        let mut dice = Dice(seed);
        let mut domain = Domain::new(&mut dice);
        domain.network.stop_pce(0);
        let failure = dice.pick(&domain.failures());
        domain.set(failure, true);
        let due = domain.due();
        let check =
            |network: &Network| assert_eq!(copies(network), due, "seed {seed}, {failure:?}");
        for router in (0..due.len()).filter(|&router| failure != Failure::Router(router)) {
            domain.network.restart_router(router, true, true);
            domain.network.run(0.1, check);
        }
        domain.network.start_pce(0);
        domain.network.run(200.0, check);
        if !matches!(failure, Failure::Router(_)) {
            assert!(
                !domain.network.takes_detour(0, source(1), GROUPS[0]),
                "seed {seed}, {failure:?}"
            );
        }
    }
}

#[test]
fn show_links_says_what_is_unprotected_and_why() {
    let mut network = Network::new(Layout {
        routers: vec![String::new(); 4],
        links: vec![[0, 1], [1, 2], [2, 0], [2, 3]],
        pces: vec![String::new()],
        ..Layout::default()
    });
    network.run(5.0, |_| {});
    let (table, filter) = (Table::Links, Filter::default());
    let rows = network.ask(Node::Pce(0), Request::Show { table, filter });
    let lines = rows.as_array().unwrap().iter().map(|row| {
        ["from", "to", "protection", "reason"]
            .map(|key| row[key].as_str().unwrap_or("-"))
            .join(" ")
    });
    assert_eq!(
        Vec::from_iter(lines),
        [
            "r0 r1 node -",
            "r0 r2 link no way leads to r3 without r2",
            "r1 r0 node -",
            "r1 r2 link no way leads to r3 without r2",
            "r2 r0 node -",
            "r2 r1 node -",
            "r2 r3 none no way leads to r3 without this link",
            "r3 r2 none no way leads to r2 without this link",
        ]
    );
}
