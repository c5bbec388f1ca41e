//! `ping` and `trace` in whole domains.

use std::process::Command;

use serde_json::{Value, json};

use super::{GROUP, NO_ECHOES, SOURCE, TV1};
use crate::forwarding::with_each_forwarder;
use crate::support::topologies::{FIGURE_1, FLOWS, LINE, PCE, UNNUMBERED_RING, WAY_ROUND};
use crate::support::{Lab, Node, program, rows, wait_for};

/// The report, whether or not every egress answers, which the exit status must agree with.
fn probe(node: &Node, words: &str) -> Value {
    let mut command = Command::new(program("bierctl"));
    command
        .arg("--json")
        .arg("--socket")
        .arg(node.file("control.sock"));
    let output = command.args(words.split(' ')).output().unwrap();
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(
        |_| json!({ "ok": false, "error": String::from_utf8_lossy(&output.stderr) }),
    );
    assert_eq!(report["ok"], output.status.success(), "{report}");
    report
}

/// Each hop as its depth and name, with `*` for an egress and `?` for no answer.
fn outline(report: &Value) -> String {
    let hop = |hop: &Value| {
        let depth = hop["depth"]
            .as_u64()
            .map_or(String::new(), |depth| depth.to_string());
        let (egress, silent) = (hop["egress"] == true, hop["round-trip-us"].is_null());
        format!(
            "{depth}{}{}{}",
            hop["router"].as_str().unwrap(),
            "*".repeat(egress.into()),
            "?".repeat(silent.into())
        )
    };
    Vec::from_iter(report["hops"].as_array().into_iter().flatten().map(hop)).join(" ")
}

#[track_caller]
fn expect(node: &Node, words: &str, is_ok: bool, hops: &str, problem: &str) {
    let is_right = |report: &Value| {
        report["ok"] == is_ok
            && outline(report) == hops
            && report["problems"].to_string().contains(problem)
    };
    wait_for(
        &format!("`{words}` on {} to give {hops}", node.name()),
        || probe(node, words).to_string(),
        |text| is_right(&text.parse().unwrap()),
    );
}

#[test]
fn both_follow_the_tree_from_the_pce_and_the_ingress_with_no_unicast_routes() {
    let named =
        "pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.1', name = 'tv1' }] }]";
    with_each_forwarder(
        &[LINE, named, "lab.config.router.echo-interval = 0"],
        |lab, _| {
            let [a, b, c, pce] = lab.nodes(["a", "b", "c", "pce"]);
            let _members = FLOWS.map(|flow| lab.channel(flow));
            for router in [&a, &b, &c] {
                router.sh("ip route flush root 192.0.2.0/24; ! ip route get 192.0.2.2 | grep -q ' dev to-'");
            }
            for node in [&pce, &a] {
                expect(node, "ping tv1", true, "c*", "[]");
                expect(
                    node,
                    "ping 2001:db8:1::10 ff3e::8000:1 --size 8000",
                    true,
                    "c*",
                    "[]",
                );
                expect(node, "trace tv1", true, "0a 1b 2c*", "[]");
            }
            let drawn = pce.try_ctl("trace tv1").unwrap();
            assert!(
                drawn.contains("\n   └─ c  egress") && drawn.ends_with("Every egress answers.\n"),
                "{drawn}"
            );
            for router in [&a, &b, &c] {
                let drops = &router.ctl("show counters")["drops"];
                assert_eq!(
                    [
                        &drops["bier-ttl-expired"],
                        &drops["bad-payload"],
                        &drops["no-adjacency"]
                    ],
                    [0; 3]
                );
            }
            assert!(b.try_ctl("ping tv1").unwrap_err().contains("has no flow"));
            assert!(
                b.try_ctl(&format!("ping {SOURCE} {GROUP}"))
                    .unwrap_err()
                    .contains("does not enter the domain at this router")
            );
            assert!(
                pce.try_ctl("ping tv2")
                    .unwrap_err()
                    .contains("no channel is called")
            );

            // With the BIER header's 44 bytes, 1,356 is the most that fits.
            b.sh("ip link set to-c mtu 1400");
            expect(
                &pce,
                "trace tv1 --size 1357",
                false,
                "0a 1b 2c*?",
                "b has an MTU of 1400 towards c",
            );
            expect(&pce, "ping tv1 --size 1356", true, "c*", "[]");
            expect(
                &pce,
                "ping tv1 --size 1357",
                false,
                "c*?",
                "The egress c does not answer",
            );

            b.swallow_bier("to-c");
            expect(
                &pce,
                "trace tv1",
                false,
                "0a 1b 2c*?",
                "The trace stops between b and c",
            );
            expect(
                &a,
                "ping tv1",
                false,
                "",
                "No router has answered for the bits [3]",
            );
        },
    );
}

#[test]
fn a_trace_draws_a_branching_tree_under_mpls() {
    let lab = Lab::up(&[
        FIGURE_1,
        NO_ECHOES,
        "sub-domain = [{ id = 0, encapsulation = 'mpls' }]",
    ]);
    let members = ["rx-h", "rx-d", "rx-f"].map(|host| lab.node(host).join_source(SOURCE, GROUP));
    lab.node("src").sender(GROUP).reach(&members.each_ref());
    let (pce, words) = (lab.node("pce"), format!("trace {SOURCE} {GROUP}"));
    let report = wait_for(
        "a whole trace",
        || probe(&pce, &words),
        |report| report["ok"] == true,
    );
    assert_eq!(report["problems"], json!([]));
    let hops = rows(&report["hops"]);
    let planned = pce.ctl("show paths")[0].clone();
    assert_eq!(
        hops.len() - 1 + 3,
        rows(&planned["bits"]).len(),
        "{report} {planned}"
    );
    assert_eq!(hops.iter().filter(|hop| hop["egress"] == true).count(), 3);
    assert!(pce.try_ctl(&words).unwrap().contains("├─ "));
}

#[test]
fn a_trace_marks_where_a_routed_hop_departs_from_the_plan() {
    let lab = Lab::up(&[LINE, WAY_ROUND, TV1, NO_ECHOES]);
    let [a, c, pce] = lab.nodes(["a", "c", "pce"]);
    let _member = lab.channel(FLOWS[0]);
    pce.reconfigure("source.exclude = ['b']");
    expect(&pce, "trace tv1", true, "0a 1d 2c*", "[]");
    // The bit that should lead to d now leads, in a tunnel, past it.
    let config = std::fs::read_to_string(a.config_file()).unwrap();
    std::fs::write(a.config_file(), config.replace("bit = 14", "bit = 77")).unwrap();
    c.reconfigure("sub-domain = [{ id = 0, routed-from = ['192.0.2.1'] }]");
    a.reconfigure("sub-domain = [{ id = 0, adjacencies = [{ bit = 14, type = 'routed', remote-prefix = '192.0.2.3', bift-id = 1000 }] }]");
    expect(
        &pce,
        "trace tv1",
        true,
        "0a 1d? 1c*",
        "c is reached off the plan, which has it behind d",
    );
}

#[test]
fn in_plain_bier_each_egress_answers_and_the_trace_finds_the_way() {
    with_each_forwarder(
        &[
            LINE,
            PCE,
            "sub-domain = [{ id = 0, mode = 'bier' }]\nlab.config.router.echo-interval = 0",
        ],
        |lab, _| {
            let [a, b, pce] = lab.nodes(["a", "b", "pce"]);
            let _member = lab.channel(FLOWS[0]);
            let [ping, trace] = ["ping", "trace"].map(|verb| format!("{verb} {SOURCE} {GROUP}"));
            expect(&pce, &ping, true, "c*", "[]");
            expect(&pce, &trace, true, "0a 1b 2c*", "[]");
            expect(&a, &trace, true, "0a 1192.0.2.2 2192.0.2.3*", "[]");
            b.swallow_bier("to-c");
            expect(
                &a,
                &ping,
                false,
                "192.0.2.3*?",
                "The egress 192.0.2.3 does not answer",
            );
        },
    );
}

#[test]
fn with_the_pce_dead_an_ingress_that_has_restarted_traces_through_a_detour() {
    let lab = Lab::up(&[UNNUMBERED_RING, "lab.config.router.echo-misses = 250"]);
    let [a, pce] = lab.nodes(["a", "pce"]);
    let _member = lab.channel(FLOWS[0]);
    pce.wait_protected(8);
    let via = pce.ctl("show paths")[0]["hops"]
        .as_str()
        .unwrap()
        .split(' ')
        .nth(2)
        .unwrap()
        .to_string();
    let trace = format!("trace {SOURCE} {GROUP}");
    pce.kill();
    a.stop();
    a.start();
    expect(&a, &trace, true, &format!("0a 1{via} 2c*"), "[]");
    lab.node(&via).sh("ip link set to-c down");
    expect(
        &a,
        &trace,
        true,
        &format!("0a 1{via} 2c*"),
        &format!("c is reached by a detour from {via}"),
    );
    expect(&a, &format!("ping {SOURCE} {GROUP}"), true, "c*", "[]");
}
