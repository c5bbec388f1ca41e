//! Failures with no PCE to repair them, and what the PCE does afterwards.

use nix::sys::signal::Signal;
use serde_json::json;

use super::{BGP_LS, USERSPACE, protected_ring, tree, wait_link, wait_tree};
use crate::support::topologies::{LINE, PCE, WAY_ROUND};
use crate::support::{Lab, Receiver, rows};

const ROUND_B: [u32; 3] = [3, 14, 16];

/// Waits for traffic, and then for a long run of it. Says how much has been lost so far.
fn recovered(receiver: &Receiver) -> u64 {
    receiver.wait_more(300);
    let tally = receiver.tally();
    assert_eq!(tally.duplicated, 0);
    tally.lost
}

#[test]
fn a_silent_link_is_repaired_with_no_pce_and_nothing_more_is_lost_to_restarts_or_to_the_move() {
    let (lab, sender, receiver) = protected_ring(&[BGP_LS]);
    let [a, b, d, pce] = lab.nodes(["a", "b", "d", "pce"]);
    let _stream = sender.stream(500);
    pce.kill();
    let mut wire = d.capture("to-a");
    b.mute("to-c");
    b.wait_problem("has stopped returning echoes; its packets take a detour");
    let lost = recovered(&receiver);

    // The tunnel from b by a and d, which has only d's bit left, and then the packet for c.
    let frames = wire.wait_frames(1, |frame| frame.number(200).is_some());
    let (outer, inner) = (&frames[0].bytes[14..], &frames[0].bytes[14 + 44..]);
    assert_eq!(
        (outer[3], outer[9] & 0x3f, frames[0].bits()),
        (254, 1, Some(vec![16]))
    );
    assert_eq!(
        (inner[3], inner[4], inner[9] & 0x3f, &inner[40..44]),
        (63, 0x50, 4, &[0, 0, 0, 4][..])
    );

    for router in [&b, &d] {
        router.kill();
        router.start();
    }
    assert_eq!(recovered(&receiver), lost);
    assert_eq!(tree(&a), json!([3, 10, 12]));
    pce.start();
    wait_tree(&a, &ROUND_B);
    assert_eq!(recovered(&receiver), lost);

    b.unmute("to-c");
    wait_link(&b, 12, "diverted", false);
    assert_eq!(recovered(&receiver), lost);
}

#[test]
fn a_lost_carrier_is_repaired_with_no_pce_in_userspace_in_xdp_and_over_mpls() {
    let in_xdp = "router = [{ name = 'b', config.interface = [{ name = 'to-a', xdp = true }, { name = 'to-c', xdp = true }] }]";
    let mpls = "sub-domain = [{ id = 0, encapsulation = 'mpls' }]";
    for layer in [USERSPACE, in_xdp, mpls] {
        let (lab, sender, receiver) = protected_ring(&[layer]);
        let _stream = sender.stream(500);
        lab.node("pce").kill();
        lab.node("c").sh("ip link set to-b down");
        wait_link(&lab.node("b"), 12, "diverted", true);
        recovered(&receiver);
    }
}

#[test]
fn a_router_that_answers_arp_and_forwards_nothing_is_gone_round_and_gets_no_new_tree() {
    for topology in ["", BGP_LS] {
        let (lab, sender, receiver) = protected_ring(&[topology]);
        let [a, b, pce] = lab.nodes(["a", "b", "pce"]);
        let _stream = sender.stream(500);
        pce.signal(Signal::SIGSTOP);
        b.kill();
        b.sh("tc qdisc del dev to-a clsact; tc qdisc del dev to-c clsact");
        wait_link(&a, 10, "diverted", true);
        let lost = recovered(&receiver);

        pce.signal(Signal::SIGCONT);
        wait_tree(&a, &ROUND_B);
        let _second = lab.channel(("10.1.0.10", "232.1.1.2"));
        let paths = a.ctl("show paths");
        assert!(
            rows(&paths)
                .iter()
                .all(|path| path["bits"] == json!(ROUND_B)),
            "{paths}"
        );
        assert_eq!(recovered(&receiver), lost);
    }
}

#[test]
fn a_userspace_router_that_is_stopped_has_its_trees_moved_first() {
    let (lab, sender, receiver) = protected_ring(&[BGP_LS, USERSPACE]);
    let stream = sender.stream(500);
    receiver.wait_more(100);
    lab.node("b").stop();
    wait_tree(&lab.node("a"), &ROUND_B);
    receiver.wait_more(100);
    drop(stream);
    let tally = receiver.tally();
    assert_eq!((tally.lost, tally.duplicated), (0, 0));
}

#[test]
fn status_names_an_mtu_too_small_for_a_detour_and_show_links_a_router_that_cannot_end_one() {
    let narrow = WAY_ROUND.replacen("metric = 5", "mtu = 1550", 1);
    let lab = Lab::up(&[LINE, PCE, &narrow, "lab.stopped = ['b']"]);
    let pce = lab.node("pce");
    pce.wait_problem("The MTU of the link a - d is 1550, which is too small for a full-sized packet on a detour. Raise it to 1588.");
    let reason = "b cannot end a detour; it needs a [[pce]] and bierd 0.2";
    pce.wait_ctl("show links", |table| {
        rows(table)
            .iter()
            .any(|row| row["bit"] == 10 && row["reason"] == reason)
    });
}
