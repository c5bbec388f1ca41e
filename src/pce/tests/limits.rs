//! Bounds on a tree's cost and depth, and on what one router's joins may use up.

use super::*;

#[test]
fn a_metric_that_is_raised_past_max_cost_moves_the_tree_and_then_is_reported() {
    let mut network = ring("", &[0], "max-cost = 5", &[""]);
    network.edit(1, "bit = 22,", "bit = 22, metric = 4,");
    hold(&mut network, 1.0, &SHORT);
    network.edit(1, "metric = 4,", "metric = 5,");
    network.run(0.1, |_| ());
    assert_eq!(bits(&network, 0), LONG);
    network.edit(4, "bit = 27,", "bit = 27, metric = 9,");
    network.run(0.1, |_| ());
    assert!(problems(&mut network).contains("over max-cost"));
}

#[test]
fn an_egress_that_a_cut_puts_70_hops_away_is_served() {
    let mut layout = ring_layout("", &[0], "", &[""]);
    layout.routers = vec![String::new(); 100];
    layout.links = (0..100).map(|at| [at, (at + 1) % 100]).collect();
    let mut network = Network::new(layout);
    network.run(5.0, |_| ());
    set_member(&mut network, 30, true);
    for up in [false, true] {
        network.set_link(10, up);
        network.run(0.1, |_| ());
        assert_eq!(copies(&network, GROUP, 30), 1);
    }
}
