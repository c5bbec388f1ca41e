//! Routers whose agents have stopped, while their kernels forward on.

use super::{BGP_LS, two_members};
use crate::support::topologies::{FLOWS, LINE, PCE, SECOND_INGRESS};
use crate::support::{Lab, Node, rows};

fn has_bit(ingress: &Node, bit: u64) -> bool {
    rows(&ingress.ctl("show paths")[0]["bits"]).contains(&bit.into())
}

#[test]
fn a_silent_egress_keeps_its_flow_through_a_pce_restart_and_a_cut_until_it_is_forgotten() {
    for offer in ["'ietf', 'li'", "'li'"] {
        let keys = format!(
            "pce = [{{ name = 'pce', config.pce.hold-time = 2 }}]
             lab.config = {{ pce.offer = [{offer}], router.neighbor-timeout = 10 }}"
        );
        let (lab, sender, [h, f]) = two_members(&[BGP_LS, &keys]);
        let [a, pce] = lab.nodes(["a", "pce"]);
        let stream = sender.stream(500);
        lab.node("h").stop();
        pce.wait_problem("h has been silent for hold-time");
        h.wait_more(500);

        pce.kill();
        let used = if has_bit(&a, 24) { "to-c" } else { "to-e" };
        lab.node("f").sh(&format!("ip link set {used} down"));
        pce.start();
        pce.wait_problem("bierctl forget 192.0.2.8");
        f.wait_more(1000);
        let why = pce.ctl("why 10.1.0.10 232.1.1.1");
        assert!(rows(&why).iter().any(|step| step["ok"] == false), "{why}");
        h.expect(stream.stop());
        assert_eq!(f.tally().duplicated, 0);

        pce.ctl("forget 192.0.2.8");
        a.wait_ctl("show paths", |table| {
            !rows(&table[0]["bits"]).contains(&4.into())
        });
        assert!(has_bit(&a, 2), "f is served still");
    }
}

#[test]
fn the_standby_ingress_serves_a_member_that_a_stopped_one_has_lost() {
    let slow_probes = "lab.config.router.neighbor-timeout = 10";
    let lab = Lab::up(&[LINE, PCE, SECOND_INGRESS, BGP_LS, slow_probes]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let [a, d, pce] = lab.nodes(["a", "d", "pce"]);
    assert!(has_bit(&a, 12));
    let stream = sender.stream(500);
    a.stop();
    pce.wait_problem("is lost");
    receiver.wait_more(200);
    assert_eq!(receiver.tally().lost, 0);

    lab.node("b").sh("ip link set to-c down");
    d.wait_ctl("show paths", |table| rows(table).len() == 1);
    receiver.wait_more(200);
    let lost = receiver.tally().lost;
    lab.node("b").sh("ip link set to-c up");
    a.start();
    // A detour has kept the egress with the first ingress, so it is the standby that stops.
    d.wait_ctl("show paths", |table| rows(table).is_empty());
    receiver.wait_more(200);
    drop(stream);
    let tally = receiver.tally();
    assert_eq!((tally.lost, tally.duplicated), (lost, 0));
}
