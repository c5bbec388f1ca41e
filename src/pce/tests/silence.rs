//! Not having heard from a router takes no traffic away, and leaves no channel dark.

use super::*;

const OTHER_GROUP: Ipv4Addr = Ipv4Addr::new(232, 2, 2, 2);
const PCE: Node = Node::Pce(0);

fn cut_off(network: &mut Network, routers: &[usize], parted: bool) {
    for &router in routers {
        network.set_partition(Node::Router(router), PCE, parted);
    }
}

#[test]
fn a_pce_that_was_unplugged_keeps_the_tree_though_the_ingress_returns_first() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &[""]);
        cut_off(&mut network, &[0, 1, 2, 3, 4], true);
        hold(&mut network, 400.0, &SHORT);
        for router in 0..5 {
            cut_off(&mut network, &[router], false);
            network.run(25.0, |network| assert_eq!(copies(network, GROUP, 2), 1));
        }
        assert_eq!(problems(&mut network), "[]", "{offer}");
    }
}

#[test]
fn what_flows_goes_on_while_routers_reach_only_the_standby_and_status_names_the_split() {
    for offer in OFFERS {
        for half in [&[2][..], &[2, 3], &[0, 1]] {
            let mut network = ring(offer, &[0], "", &["", "standby = true"]);
            cut_off(&mut network, half, true);
            for router in (0..5).filter(|router| half.len() > 1 && !half.contains(router)) {
                network.set_partition(Node::Router(router), Node::Pce(1), true);
            }
            network.run(600.0, |network| assert_eq!(copies(network, GROUP, 2), 1));
            assert!(problems(&mut network).contains("split"), "{offer} {half:?}");
        }
    }
}

#[test]
fn a_standby_that_takes_over_keeps_a_branch_whose_join_it_may_have_missed() {
    let mut network = ring("", &[0], "", &["", "standby = true"]);
    network.set_partition(Node::Router(1), Node::Pce(1), true);
    network.run(5.0, |_| ());
    set_member(&mut network, 1, true);
    network.stop_pce(0);
    network.run(400.0, |network| assert_eq!(copies(network, GROUP, 1), 1));
}

#[test]
fn the_standby_ingress_serves_what_a_stopped_one_has_lost_and_the_rest_lose_nothing() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0, 4], "", &["protection = 'none'"]);
        set_member(&mut network, 1, true);
        network.stop_agent(0, true);
        hold(&mut network, 5.0, &[2, 3, 20, 22]);
        assert!(bits(&network, 4).is_empty());
        network.set_link(1, false);
        network.run(0.1, |_| ());
        assert_eq!([1, 2].map(|at| copies(&network, GROUP, at)), [1, 1]);
        network.set_link(1, true);
        network.restart_router(0, true, true);
        network.run(200.0, |network| {
            assert_eq!(network.send(0, SOURCE, GROUP)[1], (1, 1));
            assert_eq!(network.send(4, SOURCE, GROUP)[2], (1, 1));
        });
        assert_eq!([1, 2].map(|at| copies(&network, GROUP, at)), [1, 1]);
        assert_eq!(problems(&mut network), "[]", "{offer}");
    }
}

#[test]
fn the_standby_ingress_serves_a_new_channel_when_the_first_does_not_answer() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0, 4], "", &[""]);
        cut_off(&mut network, &[0], true);
        network.routers[3].set_member(network.now, (OTHER_GROUP, Some(SOURCE)), true);
        hold(&mut network, 2.0, &SHORT);
        assert_eq!(copies(&network, OTHER_GROUP, 3), 1, "{offer}");
        assert!(problems(&mut network).contains("r0"));
        cut_off(&mut network, &[0], false);
        network.run(60.0, |network| {
            assert_eq!(network.send(4, SOURCE, OTHER_GROUP)[3], (1, 1));
        });
        assert_eq!(copies(&network, OTHER_GROUP, 3), 1, "{offer}");
    }
}

#[test]
fn why_is_broken_while_the_only_ingress_cannot_be_told() {
    let mut network = ring("", &[0], "", &[""]);
    network.stop_agent(0, true);
    network.set_link(1, false);
    network.run(1.0, |_| ());
    assert!(why(&mut network).contains("\"ok\":false"));
}

#[test]
fn after_a_restart_joins_and_cuts_are_served_at_once_and_a_stopped_egress_keeps_its_flow() {
    for (offer, has_file) in OFFERS.into_iter().flat_map(|o| [(o, false), (o, true)]) {
        let mut layout = ring_layout(offer, &[0], "", &[""]);
        layout.has_file = has_file;
        layout.links.push([4, 1]);
        let mut network = with_member(Network::new(layout));
        network.stop_agent(2, true);
        network.stop_pce(0);
        network.start_pce(0);
        hold(&mut network, 4.0, &SHORT);
        set_member(&mut network, 4, true);
        assert_eq!([2, 4].map(|at| copies(&network, GROUP, at)), [1, 1]);
        // The first cut is on the way to the stopped router, and the second is its own link.
        for link in [0, 1] {
            network.set_link(link, false);
            network.run(0.1, |_| ());
            network.run(300.0, |network| {
                assert_eq!([2, 4].map(|at| copies(network, GROUP, at)), [1, 1]);
            });
        }
    }
}

#[test]
fn members_behind_a_router_that_was_never_heard_are_repaired_and_get_no_second_copy() {
    let mut layout = ring_layout("", &[0], "", &[""]);
    layout.routers.push(String::new());
    layout.links.extend([[2, 5], [3, 5]]);
    let mut network = with_member(Network::new(layout));
    set_member(&mut network, 1, true);
    network.stop_agent(1, true);
    network.stop_pce(0);
    network.start_pce(0);
    network.run(4.0, |_| ());
    for (router, joined) in [(2, false), (2, true), (5, true)] {
        set_member(&mut network, router, joined);
    }
    for (link, up) in [(5, false), (5, true), (6, false), (6, true), (0, false)] {
        network.set_link(link, up);
        network.run(0.1, |_| ());
        assert_eq!([1, 2, 5].map(|at| copies(&network, GROUP, at)), [1; 3]);
    }
}

#[test]
fn a_router_that_dies_on_routed_adjacencies_is_routed_round_though_the_file_lists_them() {
    let mut layout = ring_layout("", &[0], "", &[""]);
    (layout.routed, layout.has_file) = (vec![0, 1], true);
    let mut network = with_member(Network::new(layout));
    network.crash(1);
    network.run(241.0, |_| ());
    hold(&mut network, 500.0, &LONG);
    assert!(problems(&mut network).contains("r1 has been silent"));
    assert_eq!(forget(&mut network, "r1"), "forgotten");
    hold(&mut network, 500.0, &LONG);
    set_member(&mut network, 2, false);
    set_member(&mut network, 2, true);
    assert_eq!(bits(&network, 0), LONG);
}

#[test]
fn a_silent_member_keeps_its_branch_until_it_returns_is_cut_off_or_is_forgotten() {
    let endings: [fn(&mut Network); 3] = [
        |network| {
            set_member(network, 2, false);
            network.crash(2);
            network.restart_router(2, false, true);
        },
        |network| {
            [1, 2]
                .into_iter()
                .for_each(|link| network.set_link(link, false))
        },
        |network| assert_eq!(forget(network, "192.0.2.3"), "forgotten"),
    ];
    for (ending, restarts) in endings.into_iter().flat_map(|e| [(e, false), (e, true)]) {
        let mut network = ring("", &[0], "", &[""]);
        network.stop_agent(2, true);
        if restarts {
            network.stop_pce(0);
            network.start_pce(0);
        }
        hold(&mut network, 1000.0, &SHORT);
        assert!(problems(&mut network).contains("has been silent"));
        ending(&mut network);
        network.run(1.0, |_| ());
        assert_eq!(bits(&network, 0), [0; 0], "restarts: {restarts}");
    }
}

#[test]
fn forget_refuses_a_router_that_is_heard_or_unknown() {
    let mut network = ring("", &[0], "", &[""]);
    for (name, cause) in [("r2", "has a session"), ("r9", "no router is called")] {
        assert!(forget(&mut network, name).to_string().contains(cause));
    }
    hold(&mut network, 1.0, &SHORT);
}

#[test]
fn an_ingress_that_is_cut_off_from_the_core_goes_on_serving_its_own_members() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0, 4], "", &[""]);
        set_member(&mut network, 0, true);
        for link in [0, 4] {
            network.set_link(link, false);
        }
        network.run(300.0, |network| assert_eq!(copies(network, GROUP, 0), 1));
        assert_eq!(copies(&network, GROUP, 2), 1);
    }
}

#[test]
fn a_frozen_standby_that_becomes_the_delegate_ends_no_flow() {
    let mut network = ring("offer = ['li']", &[0], "", &["", "standby = true"]);
    network.stop_pce(0);
    network.run(25.0, |_| ());
    network.set_frozen(Node::Pce(1), true);
    hold(&mut network, 400.0, &SHORT);
}

#[test]
fn a_router_that_is_dropped_for_having_no_links_is_a_problem_until_it_is_forgotten() {
    let mut network = ring("", &[0], "", &[""]);
    network.crash(2);
    network.set_link(1, false);
    network.set_link(2, false);
    network.run(300.0, |_| ());
    assert_eq!(bits(&network, 0), [0; 0]);
    assert!(problems(&mut network).contains("bierctl forget 192.0.2.3"));
    forget(&mut network, "192.0.2.3");
    network.run(0.1, |_| ());
    assert_eq!(problems(&mut network), "[]");
}

#[test]
fn an_overdue_router_that_was_never_heard_keeps_its_members_and_carries_nobody_elses() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &[""]);
        set_member(&mut network, 1, true);
        network.stop_agent(1, true);
        network.stop_pce(0);
        network.start_pce(0);
        let both_served = |network: &Network| {
            assert_eq!([1, 2].map(|at| copies(network, GROUP, at)), [1, 1]);
        };
        network.run(130.0, both_served);
        // Round the ring to router 2, and on into router 1, whose bits 2 and 22 stay.
        assert_eq!(bits(&network, 0), [2, 3, 22, 23, 25, 27, 29], "{offer}");
        network.restart_router(1, true, true);
        network.run(30.0, both_served);
        assert_eq!(problems(&mut network), "[]", "{offer}");
    }
}
