//! Traffic through both forwarders.

mod adjacencies;
mod depth;
mod faults;
mod sizes;

use crate::main_job::three_receivers;
use crate::support::Lab;
use crate::support::topologies::{FLOWS, LINE, PCE};

const MPLS: &str = "sub-domain = [{ id = 0, encapsulation = 'mpls' }]";
/// Eight forwarders that share two cores can each wait for longer than three echoes.
const USERSPACE: &str = "lab.config.router = { forwarder = 'userspace', echo-misses = 30 }";

/// Runs the test in one lab for each forwarder, with probes that a loaded machine cannot make late.
#[track_caller]
pub fn with_each_forwarder(layers: &[&str], test: impl Fn(&Lab, &str)) {
    for forwarder in ["kernel", "userspace"] {
        println!("with the {forwarder} forwarder");
        let choice =
            format!("lab.config.router = {{ forwarder = '{forwarder}', neighbor-timeout = 10 }}");
        test(&Lab::up(&[layers, &[&choice]].concat()), forwarder);
    }
}

/// A static path on router `a` for both flows.
fn paths(bits: &str) -> String {
    let [v4, v6] =
        FLOWS.map(|(_, group)| format!("{{ name = '{group}', group = '{group}', bits = {bits} }}"));
    format!("router = [{{ name = 'a', config.path = [{v4}, {v6}] }}]")
}

#[track_caller]
pub fn both_flows_arrive(lab: &Lab) {
    for flow in FLOWS {
        let (mut sender, receiver) = lab.channel(flow);
        receiver.expect(sender.send(200));
    }
}

#[test]
fn the_main_job_over_mpls_in_the_kernel() {
    three_receivers(&[MPLS], "ero");
}

#[test]
fn the_main_job_over_ethernet_in_userspace() {
    three_receivers(&[USERSPACE], "ero");
}

#[test]
fn the_main_job_over_mpls_in_userspace() {
    three_receivers(&[USERSPACE, MPLS], "ero");
}

#[test]
fn the_main_job_in_a_domain_that_mixes_the_forwarders() {
    let some = ["b", "d", "e"]
        .map(|name| format!("{{ name = '{name}', config.router.forwarder = 'userspace' }}"));
    let patient = "lab.config.router.echo-misses = 30";
    three_receivers(
        &[patient, &format!("router = [{}]", some.join(", "))],
        "ero",
    );
}

#[test]
fn auto_falls_back_without_bpf_and_says_why() {
    let lab = Lab::up(&[LINE, &paths("[10, 12, 3]"), "lab.stopped = ['b']"]);
    let b = lab.node("b");
    let _agent = b.spawn(&format!(
        "setpriv --bounding-set -bpf,-perfmon,-sys_admin bierd --config {:?}",
        b.config_file()
    ));
    both_flows_arrive(&lab);
    let status = b.ctl("status");
    assert!(
        status["forwarder"] == "userspace"
            && status["forwarder-reason"].to_string().contains("CAP_BPF"),
        "{status}"
    );
}

#[test]
fn counters_add_up_by_flow_by_adjacency_and_by_stage() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        receiver.expect(sender.send(1));
        let [a, b, c] = lab.nodes(["a", "b", "c"]);
        [&a, &b, &c]
            .into_iter()
            .for_each(|router| drop(router.ctl("clear counters")));
        receiver.expect(sender.send(100));
        let counted = |row: &serde_json::Value| {
            [&row["packets"], &row["bytes"]].map(|value| value.as_u64().unwrap())
        };
        // IP and UDP add 28 bytes; Ethernet, the BIER header and its 256 bits add 58.
        assert_eq!(counted(&a.ctl("show paths")[0]), [100, 22_800]);
        assert_eq!(
            counted(&b.ctl("show bift --interface to-c")[0]),
            [100, 28_600]
        );
        assert_eq!(counted(&c.ctl("show groups")[0]), [100, 22_800]);
        let by_xdp = if b.sh("ip link").contains("prog/xdp") {
            100
        } else {
            0
        };
        let stages = serde_json::json!({ "delivered": 0, "ingress": 0, "received": 100, "sent": 100, "slow-path": 0, "xdp": by_xdp });
        assert_eq!(b.ctl("show counters")["packets"], stages);
    });
}
