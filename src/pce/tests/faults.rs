//! Routers that are late, dead or misconfigured, and links that flap or are removed.

use super::*;

#[test]
fn a_restart_keeps_a_routed_branch_until_its_far_end_has_told_its_bfr_id() {
    for offer in OFFERS {
        let mut layout = ring_layout(offer, &[0], "", &[""]);
        layout.routers.truncate(3);
        layout.links = vec![[0, 1], [0, 2]];
        layout.routed = vec![1];
        let mut network = with_member(Network::new(layout));
        hold(&mut network, 1.0, &[3, 22]);
        network.stop_pce(0);
        network.connections.barred.insert(Node::Router(2));
        network.start_pce(0);
        hold(&mut network, 10.0, &[3, 22]);
        assert!(problems(&mut network).contains("no router is known to have BFR-id 3"));
        network.connections.barred.clear();
        hold(&mut network, 200.0, &[3, 22]);
        assert_eq!(problems(&mut network), "[]");
    }
}

#[test]
fn a_join_shuns_a_flapping_link_until_it_has_held_for_a_minute() {
    let mut network = ring("", &[0], "", &[""]);
    for up in [false, true, false, true] {
        network.set_link(0, up);
        network.run(1.0, |_| ());
    }
    set_member(&mut network, 1, true);
    hold(&mut network, 60.0, &[2, 3, 23, 25, 27, 29]);
    set_member(&mut network, 1, false);
    set_member(&mut network, 1, true);
    assert_eq!(bits(&network, 0), [2, 3, 20, 25, 27, 29]);
}

#[test]
fn the_first_trees_wait_for_routers_that_the_pce_does_not_list() {
    let mut network = Network::new(ring_layout("", &[0], "", &[""]));
    network.connections.barred.insert(Node::Router(1));
    network.run(0.1, |_| ());
    set_member(&mut network, 2, true);
    network.run(1.0, |_| ());
    network.connections.barred.clear();
    network.run(2.0, |_| ());
    assert_eq!(bits(&network, 0), SHORT);
}

#[test]
fn a_router_with_the_wrong_bsl_is_outvoted_and_named_until_it_is_corrected() {
    for offer in OFFERS {
        let mut network = Network::new(ring_layout(offer, &[0], "", &[""]));
        network.edit(3, "bift-id = 1000", "bift-id = 1000\nbsl = 512");
        let mut network = with_member(network);
        set_member(&mut network, 3, true);
        set_member(&mut network, 3, false);
        set_member(&mut network, 1, true);
        assert_eq!(bits(&network, 0), [2, 3, 20, 22], "{offer}");
        assert!(
            problems(&mut network)
                .contains("r3 has BSL 512 in sub-domain 0, whose trees have BSL 256")
        );
        network.edit(3, "bsl = 512", "");
        hold(&mut network, 5.0, &[2, 3, 20, 22]);
        assert_eq!(problems(&mut network), "[]", "{offer}");
    }
}

#[test]
fn a_reload_forgets_a_link_that_has_gone_and_learns_it_again_if_it_returns() {
    let mut network = ring("", &[0], "", &[""]);
    network.set_link(1, false);
    network.run(1.0, |_| ());
    assert!(problems(&mut network).contains("The link r1 - r2 is down"));
    network.reload_pce(0);
    hold(&mut network, 1.0, &LONG);
    assert_eq!(problems(&mut network), "[]");
    network.set_link(1, true);
    network.set_link(3, false);
    network.run(1.0, |_| ());
    assert_eq!(bits(&network, 0), SHORT);
}

#[test]
fn a_routed_adjacency_to_a_router_that_has_lost_all_its_links_is_a_last_resort() {
    // Router 1 is reached by routed adjacencies, and its one link is to router 3.
    let mut layout = ring_layout("", &[0], "", &[""]);
    layout.links.push([1, 3]);
    layout.routed = vec![0, 1];
    let mut network = with_member(Network::new(layout));
    // A join tells its BFR-id.
    [true, false]
        .into_iter()
        .for_each(|joined| set_member(&mut network, 1, joined));
    [false, true]
        .into_iter()
        .for_each(|joined| set_member(&mut network, 2, joined));
    assert_eq!(bits(&network, 0), SHORT);
    // Only its neighbour speaks, as when it has died.
    network.routers[3].set_link(network.now, "to5", false);
    network.run(0.05, |_| ());
    assert_eq!(bits(&network, 0), LONG);
    set_member(&mut network, 1, true);
    assert_eq!(bits(&network, 0), [2, 3, 20, 25, 27, 29]);
}
