//! Random joins, leaves, lost connections, restarts and link failures.
//!
//! At no moment may a packet arrive twice. Unless links fail, a member that has been served is never
//! cut off. Once the faults stop, each tree reaches exactly its members.
//!
//! `BIERD_SEEDS=FIRST..END` chooses the seeds, and `BIERD_TRACE=1` prints the daemons' logs.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use super::router::Channel;
use super::{Dice, Layout, Network, Node};
use crate::api::Request;

const GROUPS: [Ipv4Addr; 2] = [Ipv4Addr::new(232, 1, 1, 1), Ipv4Addr::new(239, 1, 1, 1)];
const OFFERS: [&str; 5] = [
    "",
    "offer = ['chen']",
    "offer = ['li']",
    "offer = ['ietf', 'li']",
    "joins = 'srp'",
];

fn source(prefix: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, prefix, 0, 10)
}

/// A ring with chords, so that no one link's failure divides it.
fn layout(dice: &mut Dice) -> Layout {
    let size = 3 + dice.below(4);
    let ring = (0..size).map(|router| [router, (router + 1) % size]);
    let chords = (2..size - 1)
        .filter(|_| dice.one_in(2))
        .map(|router| [0, router]);
    let links = ring.chain(chords).collect();
    let sources = vec![(dice.below(size), 1), (dice.below(size), 2)];
    let entries = sources.iter().map(|(router, n)| {
        format!(
            "[[source]]\nprefix = '10.{n}.0.0/24'\ningress = ['192.0.2.{}']\n",
            router + 1
        )
    });
    let common = format!(
        "objective = '{}'\n{}",
        dice.pick(&["shortest-path", "min-cost"]),
        String::from_iter(entries)
    );
    let standby = dice.one_in(3).then(|| format!("standby = true\n{common}"));
    Layout {
        routers: (0..size).map(|_| dice.pick(&OFFERS).into()).collect(),
        links,
        sources,
        pces: [common].into_iter().chain(standby).collect(),
    }
}

/// Each as (source prefix, group, router).
type Served = BTreeSet<(u8, Ipv4Addr, usize)>;

fn members(network: &Network) -> Served {
    let packets = network
        .layout
        .sources
        .iter()
        .flat_map(|&(_, n)| GROUPS.map(|group| (n, group)));
    let all = packets
        .flat_map(|(n, group)| (0..network.routers.len()).map(move |router| (n, group, router)));
    all.filter(|&(n, group, router)| {
        [None, Some(source(n))]
            .iter()
            .any(|&from| network.routers[router].joined.contains(&(group, from)))
    })
    .collect()
}

/// Those that deliver, and those that decapsulate.
fn served(network: &Network) -> [Served; 2] {
    let [mut delivered, mut reached] = [Served::new(), Served::new()];
    for (&(ingress, n), group) in network
        .layout
        .sources
        .iter()
        .flat_map(|entry| GROUPS.map(|group| (entry, group)))
    {
        for (router, (decapsulated, deliveries)) in network
            .send(ingress, source(n), group)
            .into_iter()
            .enumerate()
        {
            assert!(
                decapsulated <= 1,
                "r{router} gets {decapsulated} copies of ({}, {group})",
                source(n)
            );
            reached.extend((decapsulated == 1).then_some((n, group, router)));
            delivered.extend((deliveries == 1).then_some((n, group, router)));
        }
    }
    [delivered, reached]
}

/// What goes wrong, beside lost connections and restarts of agents.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    PcesStop,
    StateFilesGo,
    /// Links fail too. And when a PCE and an ingress forget at once, nobody knows the tree.
    Everything,
}

fn inflict(dice: &mut Dice, network: &mut Network, weather: Weather) -> String {
    let (router, pce) = (
        dice.below(network.routers.len()),
        dice.below(network.layout.pces.len()),
    );
    match dice.below(match weather {
        Weather::StateFilesGo => 10,
        Weather::PcesStop => 11,
        Weather::Everything => 14,
    }) {
        0..6 => {
            let channel: Channel = dice.pick(&[
                (GROUPS[0], Some(source(1))),
                (GROUPS[0], Some(source(2))),
                (GROUPS[1], Some(source(1))),
                (GROUPS[1], None),
            ]);
            let joins = !network.routers[router].joined.contains(&channel);
            network.routers[router].set_member(network.now, channel, joins);
            format!("r{router} joins {channel:?}: {joins}")
        }
        6 | 7 => {
            network.cut_connection(dice.below(64));
            "a connection is cut".into()
        }
        8 | 9 => {
            let saved = weather == Weather::PcesStop || dice.one_in(2);
            network.restart_router(router, saved, !dice.one_in(4));
            format!("r{router} restarts, with its state: {saved}")
        }
        10 => {
            network.stop_pce(pce);
            format!("PCE {pce} stops")
        }
        _ => {
            let (link, up) = (dice.below(network.layout.links.len()), dice.one_in(2));
            network.set_link(link, up);
            format!("link {link} is up: {up}")
        }
    }
}

/// The first PCE stops for good, and hosts join before the standby has the delegation.
fn fail_over(dice: &mut Dice, network: &mut Network, watch: &mut impl FnMut(&Network)) {
    // Without li, an ingress needs a path to have anything to delegate.
    for (_, n) in network.layout.sources.clone() {
        network.routers[0].set_member(network.now, (GROUPS[0], Some(source(n))), true);
    }
    network.run(5.0, &mut *watch);
    network.stop_pce(0);
    for n in [1, 2] {
        let router = dice.below(network.routers.len());
        network.routers[router].set_member(network.now, (GROUPS[1], Some(source(n))), true);
    }
    network.run(100.0, watch);
}

fn simulate(seed: u64) {
    let mut dice = Dice(seed);
    let mut network = Network::new(layout(&mut dice));
    let weather = dice.pick(&[
        Weather::PcesStop,
        Weather::StateFilesGo,
        Weather::Everything,
    ]);
    let links_fail = weather == Weather::Everything;
    let (start, mut steady) = (network.now, Served::new());
    println!("seed {seed}: {weather:?} {:?}", network.layout);
    let mut watch = |network: &Network| {
        let ([delivered, _], members) = (served(network), members(network));
        let cut_off = Vec::from_iter(
            steady
                .intersection(&members)
                .filter(|member| !delivered.contains(member)),
        );
        assert!(
            links_fail || cut_off.is_empty(),
            "{cut_off:?} cut off at {:?}",
            network.now - start
        );
        // What still comes after a leave is on its way out, and a new join cannot count on it.
        steady = steady
            .intersection(&members)
            .copied()
            .chain(
                delivered
                    .intersection(&members)
                    .copied()
                    .filter(|_| is_calm(network)),
            )
            .collect();
    };
    network.run(dice.pick(&[0.0, 5.0, 130.0]), &mut watch);
    for _ in 0..40 {
        let fault = inflict(&mut dice, &mut network, weather);
        println!("{:8.3?} {fault}", network.now - start);
        let pause = dice.pick(&[0.0, 0.001, 0.003, 0.1, 0.1, 1.0, 2.0, 5.0, 35.0]);
        network.run(pause, &mut watch);
        (0..network.layout.pces.len())
            .filter(|_| pause > 30.0 || dice.one_in(2))
            .for_each(|pce| network.start_pce(pce));
    }
    (0..network.layout.pces.len()).for_each(|pce| network.start_pce(pce));
    let broken = links_fail.then(|| dice.below(network.layout.links.len()));
    (0..network.layout.links.len()).for_each(|link| network.set_link(link, Some(link) != broken));
    network.run(200.0, &mut watch);
    if network.layout.pces.len() == 2 && dice.one_in(2) {
        fail_over(&mut dice, &mut network, &mut watch);
    }
    let (members, trees) = (
        members(&network),
        network.ask(
            Node::Pce(network.layout.pces.len() - 1),
            Request::Show {
                table: crate::api::Table::Paths,
                filter: Default::default(),
            },
        ),
    );
    assert_eq!(served(&network), [members.clone(), members], "{trees}");
}

/// Every router has a synchronised PCE that has heard all that it has to tell.
fn is_calm(network: &Network) -> bool {
    network.is_quiet() && members(network) == served(network)[1]
}

#[test]
fn whatever_happens_each_tree_ends_up_reaching_exactly_its_members() {
    let seeds = std::env::var("BIERD_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").expect("BIERD_SEEDS=FIRST..END");
    if std::env::var_os("BIERD_TRACE").is_some() {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .without_time()
            .with_test_writer()
            .init();
    }
    let fails = |seed: &u64| std::panic::catch_unwind(|| simulate(*seed)).is_err();
    let failed = Vec::from_iter(
        (first.parse().unwrap()..end.parse().unwrap())
            .filter(fails)
            .take(10),
    );
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
