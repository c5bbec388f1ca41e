//! Random domains that grow, shrink, split and fail.

use super::{Domain, layout};
use crate::simulation::dice::{Dice, try_seeds};
use crate::simulation::layout::Node;
use crate::simulation::oracle::{GROUPS, source};

const STEPS: usize = 25;

/// One in eight needs several sets.
fn random_domain(dice: &mut Dice) -> Domain {
    let size = if dice.one_in(8) {
        24 + dice.below(8)
    } else {
        3 + dice.below(6)
    };
    let near = |dice: &mut Dice, router: usize| router - 1 - dice.below(router.min(4));
    let mut links = Vec::from_iter((1..size).map(|router| [near(dice, router), router]));
    for router in 1..size {
        links.extend((!dice.one_in(3)).then(|| [near(dice, router), router]));
    }
    let ingresses = [0, 1 + dice.below(size - 1)];
    let layout = layout(size, links, &ingresses, 1 + dice.below(2));
    println!("{layout:?}");
    Domain::new(layout, size - dice.below(size / 2 + 1))
}

fn disturb(domain: &mut Domain, dice: &mut Dice) {
    let network = &mut domain.network;
    let (size, pces) = (network.routers.len(), network.layout.pces.len());
    let (router, pce) = (dice.below(size), dice.below(pces));
    let (link, kind) = (dice.below(network.layout.links.len()), dice.below(16));
    let off = Vec::from_iter(domain.off.iter().copied());
    let is_on = !domain.off.contains(&router);
    println!(
        "{:?}: {kind} with router {router}, link {link}, PCE {pce}",
        network.now - network.start
    );
    match kind {
        0..3 => domain.join(router, 1 + dice.below(2) as u8, kind > 0),
        3 | 4 if !off.is_empty() => domain.set_power(dice.pick(&off), true),
        5 => domain.set_power(router, false),
        6 | 7 if !off.is_empty() && network.has_daemon(Node::Pce(pce)) => {
            println!("forget: {}", domain.forget(pce, dice.pick(&off)));
        }
        8 => domain.set_plugged(link, false),
        9 => domain
            .cut
            .clone()
            .into_iter()
            .for_each(|link| domain.set_plugged(link, true)),
        10 if network.has_daemon(Node::Pce(pce)) => network.reload_pce(pce),
        11 => {
            network.stop_pce(pce);
            if !dice.one_in(3) {
                network.start_pce(pce);
            }
        }
        12 if is_on => network.restart_router(router, !dice.one_in(3), true),
        // Each PCE is left with one side of the domain.
        13 => (0..size).for_each(|at| {
            let other = Node::Pce(usize::from(at < router) % pces);
            network.set_partition(Node::Router(at), other, pces > 1 || at < router);
        }),
        14 | 15 => mend_management(domain),
        _ => {}
    }
}

fn mend_management(domain: &mut Domain) {
    let network = &mut domain.network;
    for pce in 0..network.layout.pces.len() {
        network.start_pce(pce);
        for router in 0..network.routers.len() {
            network.set_partition(Node::Router(router), Node::Pce(pce), false);
        }
    }
}

fn run(seed: u64) {
    println!("seed {seed}");
    let mut dice = Dice(seed);
    let mut domain = random_domain(&mut dice);
    let size = domain.network.routers.len();
    for _ in 0..4 {
        domain.join(dice.below(size), 1 + dice.below(2) as u8, true);
    }
    for _ in 0..STEPS {
        disturb(&mut domain, &mut dice);
        domain.run(dice.pick(&[0.0, 0.002, 0.011, 0.03, 0.3, 2.0, 5.0, 14.0, 25.0]));
    }
    println!("mending at {:?}", domain.network.now - domain.network.start);
    mend_management(&mut domain);
    (0..size).for_each(|router| domain.set_power(router, true));
    domain
        .cut
        .clone()
        .into_iter()
        .for_each(|link| domain.set_plugged(link, true));
    domain.run(130.0);
    for (ingress, prefix) in domain.network.layout.sources.clone() {
        let counts = domain.network.send(ingress, source(prefix), GROUPS[0]);
        for (router, (copies, _)) in counts.into_iter().enumerate() {
            let joined = &domain.network.routers[router].joined;
            let is_member = joined.contains(&(GROUPS[0], Some(source(prefix))));
            assert_eq!(
                copies,
                usize::from(is_member),
                "source {prefix} at router {router}"
            );
        }
    }
    domain.assert_no_problems();
}

#[test]
fn no_packet_strays_and_every_member_is_served_in_the_end() {
    try_seeds(40, run);
}
