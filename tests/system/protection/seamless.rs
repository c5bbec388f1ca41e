//! Channels that go down two trees, and lose nothing.

use serde_json::json;

use super::{BGP_LS, USERSPACE, protected_ring};
use crate::support::topologies::{FLOWS, LINE, PCE, SEAMLESS};
use crate::support::{Lab, Node, rows};

/// So that whatever is not lost is owed to the second tree.
const NO_ECHOES: &str = "lab.config.router.echo-interval = 0";

fn wait_second_tree(pce: &Node, is_there: bool) {
    pce.wait_ctl("show paths", |table| {
        table[0]["state"] == "up" && table[0]["second-bits"].is_array() == is_there
    });
}

fn seamless_ring(layers: &[&str]) -> Lab {
    let ring = [
        LINE,
        PCE,
        crate::support::topologies::WAY_ROUND,
        SEAMLESS,
        NO_ECHOES,
        super::NO_HELP_FROM_PROBES,
    ];
    Lab::up(&[&ring, layers].concat())
}

#[test]
fn with_no_pce_a_cut_or_a_lossy_way_costs_nothing_and_is_reported() {
    for (forwarder, flow) in [("", FLOWS[1]), (USERSPACE, FLOWS[0])] {
        let lab = seamless_ring(&[forwarder]);
        let [b, c, d, pce] = lab.nodes(["b", "c", "d", "pce"]);
        let (sender, receiver) = lab.channel(flow);
        let path = &pce.ctl("show paths")[0];
        assert_eq!(
            (&path["bits"], &path["second-bits"]),
            (&json!([3, 10, 12]), &json!([3, 14, 16]))
        );
        pce.kill();
        let stream = sender.stream(1000);
        receiver.wait_more(200);

        b.mute("to-c");
        c.wait_problem("the first tree has missed");
        b.unmute("to-c");
        receiver.wait_more(200);
        d.lose_three_in_ten("to-c");
        c.wait_problem("the second tree has missed");
        receiver.wait_more(500);
        receiver.expect_in_any_order(stream.stop());
        let missed = &c.ctl("show channels")[0]["missed"];
        assert!(
            rows(missed).iter().all(|count| count.as_u64() > Some(50)),
            "{missed}"
        );
    }
}

#[test]
fn nothing_is_lost_or_doubled_as_it_is_turned_on_and_off_or_as_any_daemon_restarts() {
    let (lab, sender, receiver) = protected_ring(&[BGP_LS]);
    let [a, b, c, pce] = lab.nodes(["a", "b", "c", "pce"]);
    let stream = sender.stream(1000);
    let set = |protection| {
        pce.reconfigure(&format!(
            "channel = [{{ name = 'tv', group = '232.1.1.0/24', protection = '{protection}' }}]"
        ));
        wait_second_tree(&pce, protection == "seamless");
        receiver.wait_more(200);
    };
    ["seamless", "local", "seamless"].into_iter().for_each(set);
    for daemon in [&a, &c, &pce] {
        daemon.kill();
        daemon.start();
        wait_second_tree(&pce, true);
    }
    b.sh("ip link set to-c down");
    pce.wait_problem(
        "(tv) is not wholly protected: both copies for c depend on the link a - d, d, the link d - c",
    );
    b.sh("ip link set to-c up");
    pce.wait_ctl("show paths", |table| table[0]["problem"].is_null());
    lab.node("d").sh("ip link set to-c down");
    receiver.wait_more(500);
    receiver.expect_in_any_order(stream.stop());
}

#[test]
fn each_datagram_of_a_coalesced_send_gets_its_own_number() {
    for forwarder in ["", USERSPACE] {
        let lab = seamless_ring(&[forwarder]);
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        for _ in 0..3 {
            receiver.expect_in_any_order(sender.send_coalesced(20));
        }
    }
}

#[test]
fn a_rebooted_ingress_is_taken_at_once() {
    let lab = seamless_ring(&[USERSPACE]);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect_in_any_order(sender.send(100));
    // A userspace forwarder's counters end with it.
    lab.node("a").kill();
    lab.node("a").start();
    sender.reach(&[&receiver]);
    receiver.expect_in_any_order(sender.send(100));
}
