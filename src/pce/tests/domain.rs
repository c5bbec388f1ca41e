//! Repair, standby and restarts, with whole agents and topology from BGP-LS.

use super::*;

#[test]
fn a_failed_link_is_repaired_at_once_and_twenty_flaps_move_the_tree_once() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &[""]);
        hold(&mut network, 1.0, &SHORT);
        network.set_link(1, false);
        network.run(0.005, |_| ());
        for flap in 0..40 {
            hold(&mut network, 0.5, &LONG);
            network.set_link(1, flap % 2 == 0);
        }
    }
}

#[test]
fn an_egress_that_cannot_be_reached_is_shown_and_the_rest_are_served() {
    let mut network = ring("", &[0], "exclude = ['r3']\nmax-cost = 1", &[""]);
    [1, 3]
        .into_iter()
        .for_each(|router| set_member(&mut network, router, true));
    assert_eq!(bits(&network, 0), [2, 20]);
    let why = network.ask(
        Node::Pce(0),
        Request::Why {
            follow: false,
            source: SOURCE.into(),
            group: GROUP.into(),
            rd: Rd::GLOBAL,
        },
    );
    assert_eq!(
        why[2]["finding"],
        "r2 is not reached: the best way to it costs 2, which is over max-cost; nor are 1 more"
    );
}

#[test]
fn a_pce_that_restarts_keeps_a_tree_that_it_would_not_have_chosen_and_an_operators_path() {
    for offer in &OFFERS[..2] {
        let mut network = ring(offer, &[0], "", &[""]);
        let flow = Flow::new(
            Rd::GLOBAL,
            "10.1.0.10/32".parse().ok(),
            "232.9.9.9/32".parse().unwrap(),
        );
        let path = ManualPath {
            name: "news".into(),
            flow,
            sub_domain: None,
            ingress: None,
            egress: vec![[192, 0, 2, 5].into()],
            objective: None,
            booking: None,
        };
        network.ask(Node::Pce(0), Request::PathAdd(path));
        for up in [false, true] {
            network.set_link(1, up);
            network.run(1.0, |_| ());
        }
        network.stop_pce(0);
        hold(&mut network, 500.0, &LONG);
        network.start_pce(0);
        hold(&mut network, 500.0, &LONG);
        assert_eq!(network.routers[0].flows().len(), 2);
        assert_eq!(
            network.ask(
                Node::Pce(0),
                Request::PathDel {
                    name: "news".into()
                }
            ),
            "deleted"
        );
        network.run(0.1, |_| ());
        assert_eq!(network.routers[0].flows().len(), 1);
    }
}

#[test]
fn a_standby_pce_changes_nothing_until_it_is_handed_the_delegation_and_then_serves() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &["", "standby = true"]);
        let trees = network.ask(
            Node::Pce(1),
            Request::Show {
                table: Table::Paths,
                filter: Filter::default(),
            },
        );
        assert_eq!(trees[0]["state"], "standby");
        network.stop_pce(0);
        hold(&mut network, 200.0, &SHORT);
        network.start_pce(0);
        hold(&mut network, 200.0, &SHORT);
        set_member(&mut network, 1, true);
        hold(&mut network, 200.0, &[2, 3, 20, 22]);
    }
}

#[test]
fn a_cold_standby_sends_only_once_the_first_ingress_has_lost_the_source() {
    let mut network = ring("", &[0, 4], "", &[""]);
    assert_eq!(
        (bits(&network, 0), bits(&network, 4)),
        (SHORT.into(), vec![])
    );
    for up in [false, true] {
        network.routers[0].set_link(network.now, "studio", up);
        network.run(0.01, |_| ());
        assert_eq!(
            (bits(&network, 0), bits(&network, 4)),
            (vec![], vec![3, 25, 27])
        );
    }
}

#[test]
fn hot_trees_share_no_link() {
    // From router 1, the way to router 2 is one link, which router 0 would also like.
    let network = ring("", &[0, 1], "standby = 'hot'", &[""]);
    assert_eq!(
        (bits(&network, 0), bits(&network, 1)),
        (LONG.into(), vec![3, 22])
    );
}

#[test]
fn a_join_moves_no_branch_that_a_repair_has_made() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &[""]);
        for up in [false, true] {
            network.set_link(1, up);
            network.run(100.0, |_| ());
        }
        set_member(&mut network, 1, true);
        assert_eq!(bits(&network, 0), [2, 3, 20, 25, 27, 29], "{offer}");
    }
}

#[test]
fn a_standby_pce_installs_a_flow_that_was_joined_before_the_handover() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0], "", &["", "standby = true"]);
        network.stop_pce(0);
        let second = Ipv4Addr::new(232, 2, 2, 2);
        network.routers[1].set_member(network.now, (second, Some(SOURCE)), true);
        hold(&mut network, 31.0, &SHORT);
        assert_eq!(network.send(0, SOURCE, second)[1], (1, 1), "{offer}");
    }
}

#[test]
fn a_cold_standby_takes_over_from_an_ingress_that_reaches_only_its_own_member() {
    let mut network = ring("", &[0, 4], "", &[""]);
    set_member(&mut network, 0, true);
    [0, 4]
        .into_iter()
        .for_each(|link| network.set_link(link, false));
    network.run(0.1, |_| ());
    assert_eq!(network.send(4, SOURCE, GROUP)[2], (1, 1));
}

#[test]
fn hot_trees_part_again_once_a_failed_link_has_held_and_not_while_it_flaps() {
    for offer in OFFERS {
        let mut network = ring(offer, &[0, 1], "standby = 'hot'", &[""]);
        network.set_link(1, false);
        network.run(0.1, |_| ());
        let filter = Filter::default();
        let show = Request::Show {
            table: Table::Paths,
            filter,
        };
        assert_eq!(
            network.ask(Node::Pce(0), show.clone())[0]["problem"],
            "both copies for r2 depend on r0, the link r0 - r4, r4, the link r4 - r3"
        );
        for flap in 0..21 {
            network.set_link(1, flap % 2 == 0);
            network.run(10.0, |network| {
                assert_eq!(bits(network, 1), [3, 21, 25, 27, 29])
            });
        }
        network.run(180.0, |network| {
            assert_eq!(bits(network, 0), LONG);
            assert_eq!(network.send(1, SOURCE, GROUP)[2], (1, 1));
        });
        assert_eq!(bits(&network, 1), [3, 22], "{offer}");
        assert!(network.ask(Node::Pce(0), show)[0]["problem"].is_null());
    }
}
