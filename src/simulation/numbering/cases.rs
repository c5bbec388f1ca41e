//! What is promised of a domain that numbers itself, one case at a time.

use std::collections::BTreeSet;

use super::{Domain, ladder, layout};
use crate::api::{Filter, Request, Table};
use crate::simulation::layout::Node;
use crate::simulation::oracle::{GROUPS, source};

const PCE: Node = Node::Pce(0);

/// With router 0 as its ingress, and the last that has power as its member.
fn running(routers: usize, on: usize, pces: usize) -> Domain {
    let mut domain = Domain::new(layout(routers, ladder(routers), &[0], pces), on);
    domain.join(on - 1, 1, true);
    domain.run(5.0);
    domain
}

fn has_problem(domain: &mut Domain, node: Node, text: &str) -> bool {
    domain.problems(node).iter().any(|one| one.contains(text))
}

fn sets_in_use(domain: &Domain) -> BTreeSet<u32> {
    let bits = domain.all_bits().into_iter().enumerate();
    let own = bits.filter(|(router, _)| !domain.off.contains(router));
    own.flat_map(|(_, bits)| bits)
        .map(|bit| (bit - 1) / 64)
        .collect()
}

#[test]
fn a_link_takes_one_bit_and_a_tree_is_shown_as_hops() {
    let mut domain = Domain::new(layout(4, vec![[0, 1], [1, 2], [1, 3]], &[0], 1), 4);
    [2, 3]
        .into_iter()
        .for_each(|router| domain.join(router, 1, true));
    domain.run(1.0);
    domain.run_serving(1.0, &[2, 3]);
    domain.assert_no_problems();
    let (table, filter) = (Table::Paths, Filter::default());
    let paths = domain.network.ask(PCE, Request::Show { table, filter });
    assert_eq!(paths[0]["hops"], "r0 → r1 → {r2, r3}");
    let set = &domain.status(PCE)["sets"][0];
    assert_eq!([&set["egresses"], &set["used"], &set["free"]], [4, 7, 57]);
}

#[test]
fn restarts_and_a_standby_change_nothing_and_a_reboot_needs_no_pce() {
    let mut domain = running(30, 30, 2);
    domain.run_serving(20.0, &[29]);
    let all = |domain: &Domain| Vec::from_iter((0..30).map(|router| domain.assignment(router)));
    let before = all(&domain);
    assert!(sets_in_use(&domain).len() > 1);
    domain.network.stop_pce(0);
    domain.run_serving(40.0, &[29]);
    domain.network.start_pce(0);
    for router in 0..30 {
        domain.network.restart_router(router, true, true);
        domain.run_serving(0.1, &[29]);
    }
    domain.run_serving(30.0, &[29]);
    assert_eq!(all(&domain), before);

    (0..2).for_each(|pce| domain.network.stop_pce(pce));
    for is_on in [false, true] {
        (0..30).for_each(|router| domain.set_power(router, is_on));
        domain.run(2.0);
    }
    domain.run_serving(1.0, &[29]);
}

#[test]
fn a_domain_outgrows_its_set_and_shrinks_again_with_no_loss_though_the_pce_restarts() {
    let mut domain = running(40, 6, 1);
    let mut divisions = 0;
    for router in 6..40 {
        let (before, sets) = (domain.all_bits(), sets_in_use(&domain));
        domain.set_power(router, true);
        domain.run_serving(0.011 * (router % 7) as f64, &[5]);
        if router % 3 == 0 {
            domain.network.stop_pce(0);
            domain.network.start_pce(0);
        }
        domain.run_serving(8.0, &[5]);
        let is_kept = before
            .iter()
            .zip(domain.all_bits())
            .all(|(old, new)| old.is_subset(&new));
        assert!(is_kept || sets != sets_in_use(&domain), "router {router}");
        divisions += usize::from(!is_kept);
    }
    assert!(divisions > 0);
    domain.join(39, 1, true);
    domain.run_serving(1.0, &[5]);
    domain.run_serving(1.0, &[5, 39]);
    domain.assert_no_problems();

    let (kept, sets) = (domain.bits(5), sets_in_use(&domain));
    for router in (8..40).rev() {
        domain.network.stop_agent(router, true);
        domain.set_power(router, false);
        domain.run_serving(0.5, &[5]);
        assert_eq!(domain.forget(0, router), "forgotten");
    }
    domain.run_serving(30.0, &[5]);
    assert!(domain.bits(5).is_subset(&kept) && sets_in_use(&domain).len() < sets.len());
    assert_eq!(
        domain.status(PCE)["sets"].as_array().unwrap().len(),
        sets_in_use(&domain).len()
    );
    domain.assert_no_problems();
}

#[test]
fn the_bits_of_a_router_that_is_away_go_to_nobody_until_it_is_forgotten() {
    let mut domain = running(8, 6, 1);
    let away = domain.bits(4);
    domain.set_power(4, false);
    domain.network.stop_pce(0);
    domain.network.start_pce(0);
    domain.set_power(7, true);
    domain.run(60.0);
    assert!(has_problem(
        &mut domain,
        PCE,
        "192.0.2.5 holds bits and has not been heard"
    ));
    assert!(!domain.bits(7).is_empty() && domain.bits(7).is_disjoint(&away));

    assert_eq!(domain.forget(0, 4), "forgotten");
    domain.run_serving(20.0, &[5]);
    domain.set_power(6, true);
    domain.run_serving(2.0, &[5]);
    assert!(!domain.bits(6).is_disjoint(&away));
}

#[test]
fn an_ingress_that_returns_with_bits_that_have_gone_to_others_sends_nothing_until_it_is_renumbered()
{
    let links = vec![[0, 1], [1, 2], [1, 3], [2, 3], [2, 4], [1, 4]];
    let mut domain = Domain::new(layout(5, links, &[0, 3], 1), 4);
    domain.join(2, 2, true);
    domain.run(2.0);
    let old = domain.bits(3);
    domain.network.stop_agent(3, true);
    domain.set_power(3, false);
    domain.run(1.0);
    domain.forget(0, 3);
    domain.run(20.0);
    domain.set_power(4, true);
    domain.run(2.0);
    assert_eq!(domain.bits(4), old);

    domain.network.stop_pce(0);
    domain.set_power(3, true);
    domain.run(5.0);
    assert!(!domain.network.routers[3].flows().is_empty());
    assert_eq!(domain.network.send(3, source(2), GROUPS[0]), [(0, 0); 5]);
    assert!(has_problem(
        &mut domain,
        Node::Router(3),
        "on to2 is sent no BIER: its assignment for the link is none"
    ));
    domain.network.start_pce(0);
    domain.run(20.0);
    assert!(domain.bits(3).is_disjoint(&old));
    assert_eq!(domain.network.send(3, source(2), GROUPS[0])[2], (1, 1));
    domain.assert_no_problems();
}

/// Routers 0 to 3 hear only the first PCE, and the rest only the second.
fn split(domain: &mut Domain, is_split: bool) {
    for router in 0..domain.network.routers.len() {
        let other = Node::Pce((router < 4).into());
        domain
            .network
            .set_partition(Node::Router(router), other, is_split);
    }
}

#[test]
fn two_domains_that_are_cabled_together_become_one_and_neither_loses_a_packet() {
    let mut domain = Domain::new(layout(7, ladder(7), &[6, 0], 2), 7);
    split(&mut domain, true);
    domain.join(4, 1, true);
    domain.join(3, 2, true);
    domain.run(40.0);
    let identity =
        |domain: &Domain, router| domain.assignment(router).unwrap().charter.stamp.domain;
    assert_ne!(identity(&domain, 0), identity(&domain, 6));
    assert!(
        !domain
            .bits(0)
            .is_disjoint(&(&domain.bits(4) | &domain.bits(6)))
    );

    split(&mut domain, false);
    domain.network.run(90.0, |network| {
        domain.watch.observe(network);
        assert_eq!(network.send(6, source(1), GROUPS[0])[4], (1, 1));
        assert_eq!(network.send(0, source(2), GROUPS[0])[3], (1, 1));
    });
    assert_eq!(identity(&domain, 0), identity(&domain, 6));
    domain.join(1, 1, true);
    domain.run(2.0);
    assert_eq!(domain.network.send(6, source(1), GROUPS[0])[1], (1, 1));
    domain.assert_no_problems();
}

#[test]
fn in_a_split_only_the_pce_with_most_of_the_routers_gives_bits() {
    let mut links = ladder(7);
    links.extend([[0, 3], [5, 6]]);
    let (larger, smaller) = (links.len() - 2, links.len() - 1);
    let mut domain = Domain::new(layout(7, links, &[0], 2), 7);
    [larger, smaller]
        .into_iter()
        .for_each(|link| domain.set_plugged(link, false));
    domain.join(6, 1, true);
    domain.run(5.0);
    let counts = |domain: &Domain| [0, 6].map(|router| domain.bits(router).len());
    let [first, last] = counts(&domain);
    split(&mut domain, true);
    domain.run_serving(30.0, &[6]);
    [larger, smaller]
        .into_iter()
        .for_each(|link| domain.set_plugged(link, true));
    domain.run_serving(30.0, &[6]);
    assert_eq!(counts(&domain), [first + 1, last]);
    assert!(has_problem(
        &mut domain,
        Node::Pce(1),
        "only 3 of the domain's 7 routers"
    ));
    split(&mut domain, false);
    domain.run_serving(60.0, &[6]);
    assert_eq!(counts(&domain), [first + 1, last + 1]);
    domain.assert_no_problems();
}

#[test]
fn a_router_that_loses_its_state_file_gets_its_links_and_its_id_back_from_its_neighbours() {
    let mut domain = running(6, 6, 1);
    let before = domain.assignment(2).unwrap().grant;
    domain.network.stop_pce(0);
    domain.network.restart_router(2, false, true);
    domain.network.start_pce(0);
    domain.run(5.0);
    let after = domain.assignment(2).unwrap().grant;
    assert_eq!((after.bfr_id, after.links), (before.bfr_id, before.links));
    domain.run_serving(1.0, &[5]);
}

#[test]
fn running_out_of_bits_is_named_and_harms_no_traffic() {
    let line = Vec::from_iter((1..66).map(|router| [router - 1, router]));
    let mut domain = Domain::new(layout(66, line, &[0], 1), 64);
    domain.join(63, 1, true);
    domain.run(20.0);
    assert!(!has_problem(&mut domain, PCE, "run out"));
    domain.set_power(64, true);
    domain.run_serving(5.0, &[63]);
    assert!(has_problem(
        &mut domain,
        PCE,
        "The bits have run out: no set has room for a way from r0 to r64"
    ));
}

#[test]
fn a_duplicate_prefix_is_named_and_given_nothing_even_by_a_pce_that_hears_it_first() {
    let mut domain = running(7, 6, 1);
    domain.network.edit(6, "192.0.2.7", "192.0.2.2");
    domain.set_power(6, true);
    domain.run_serving(10.0, &[5]);
    assert!(has_problem(
        &mut domain,
        PCE,
        "both have the BFR-prefix 192.0.2.2"
    ));
    domain.network.stop_pce(0);
    domain.network.set_partition(Node::Router(1), PCE, true);
    domain.network.start_pce(0);
    domain.run_serving(15.0, &[5]);
    domain.network.set_partition(Node::Router(1), PCE, false);
    domain.run_serving(40.0, &[5]);
    assert_eq!(domain.assignment(6), None);
}

#[test]
fn routers_that_lose_their_state_and_are_made_a_domain_of_their_own_are_taken_back() {
    let mut domain = running(7, 7, 1);
    let identity =
        |domain: &Domain, router| domain.assignment(router).unwrap().charter.stamp.domain;
    let cut_off = |domain: &mut Domain, is_cut| {
        for router in 2..7 {
            let ends = (Node::Router(router), Node::Pce(0));
            domain.network.set_partition(ends.0, ends.1, is_cut);
        }
    };
    domain.network.stop_pce(0);
    cut_off(&mut domain, true);
    (0..2).for_each(|router| domain.network.restart_router(router, false, true));
    domain.network.start_pce(0);
    domain.join(1, 1, true);
    domain.run(60.0);
    assert_ne!(identity(&domain, 0), identity(&domain, 6));
    cut_off(&mut domain, false);
    domain.run(130.0);
    domain.run_serving(1.0, &[1, 6]);
    domain.assert_no_problems();
}
