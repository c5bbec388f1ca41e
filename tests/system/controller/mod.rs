//! `bier-pce` at work in real domains.

mod reflector;
mod silence;

use std::io::Write;
use std::process::{Command, Stdio};

use crate::support::topologies::{FIGURE_1, FLOWS, LINE, SECOND_INGRESS};
use crate::support::{Lab, Receiver, Sender, rows, wait_for};

const BGP_LS: &str = "lab.topology = 'bgp-ls'";

/// Figure 1, with members behind `h` and `f`.
fn two_members(layers: &[&str]) -> (Lab, Sender, [Receiver; 2]) {
    let lab = Lab::up(&[&[FIGURE_1], layers].concat());
    lab.node("pce").wait_ctl("show topology", |topology| {
        topology.to_string().matches("\"up\"").count() == 25
    });
    let (source, group) = FLOWS[0];
    let (sender, receivers) = (
        lab.node("src").sender(group),
        lab.nodes(["rx-h", "rx-f"])
            .map(|host| host.join_source(source, group)),
    );
    sender.reach(&receivers.each_ref());
    (lab, sender, receivers)
}

/// The router that `h` gets the flow from.
fn parent_of_h(lab: &Lab) -> &'static str {
    if rows(&lab.node("pce").ctl("show paths")[0]["bits"]).contains(&26.into()) {
        "g"
    } else {
        "c"
    }
}

#[test]
fn a_link_that_drops_every_frame_with_its_carrier_up_is_routed_round_and_costs_only_its_branch() {
    let (lab, sender, [h, f]) = two_members(&[BGP_LS, "lab.config.router.neighbor-timeout = 2"]);
    let (parent, stream) = (parent_of_h(&lab), sender.stream(500));
    h.wait_more(10);
    lab.node(parent).mute("to-h");
    wait_for("traffic to return", || h.tally(), |tally| tally.lost > 0);
    lab.node(parent).wait_problem("is silent");
    h.wait_more(100);
    assert!(parent_of_h(&lab) != parent && h.tally().duplicated == 0);
    lab.node("pce").wait_problem("is down");
    f.expect(stream.stop());
}

#[test]
fn a_pce_that_restarts_changes_no_tree_and_loses_no_packet_in_any_dialect() {
    for offer in ["'ietf', 'li'", "'chen'", "'li'"] {
        let (lab, sender, [h, f]) = two_members(&[
            BGP_LS,
            &format!("lab.config = {{ pce.offer = [{offer}], router.neighbor-timeout = 10 }}"),
        ]);
        let [a, pce] = lab.nodes(["a", "pce"]);
        let (tree, stream) = (a.ctl("show paths")[0]["bits"].clone(), sender.stream(500));
        pce.kill();
        h.wait_more(100);
        pce.start();
        pce.wait_ctl("show paths", |table| {
            table[0]["state"] == "up" && table[0]["receivers"] == 2
        });
        h.wait_more(1000);
        assert_eq!(
            (
                &a.ctl("show paths")[0]["bits"],
                &pce.ctl("show paths")[0]["bits"]
            ),
            (&tree, &tree)
        );
        let numbers = stream.stop();
        [h, f]
            .iter()
            .for_each(|receiver| receiver.expect(numbers.clone()));
    }
}

#[test]
fn hosts_that_join_and_leave_across_a_pce_restart_cost_the_others_nothing() {
    let (source, group) = FLOWS[0];
    for offer in ["'ietf', 'li'", "'chen'", "'li'"] {
        let keys =
            format!("lab.config = {{ pce.offer = [{offer}], router.neighbor-timeout = 10 }}");
        let (lab, sender, [h, f]) = two_members(&[BGP_LS, &keys]);
        let [a, pce] = lab.nodes(["a", "pce"]);
        let plsp_ids = || {
            Vec::from_iter(
                rows(&a.ctl("show paths"))
                    .iter()
                    .map(|row| row["plsp-id"].as_u64().unwrap()),
            )
        };
        let (before, stream) = (plsp_ids(), sender.stream(500));
        pce.kill();
        drop(f);
        let d = lab.node("rx-d").join_source(source, group);
        h.wait_more(100);
        pce.start();
        for _ in 0..5 {
            let passing = lab.node("rx-f").join_source(source, group);
            h.wait_more(150);
            assert_eq!(passing.tally().duplicated, 0);
            drop(passing);
            h.wait_more(150);
        }
        d.wait_more(100);
        // The decap bits of `d` and `h`, and not that of `f`.
        a.wait_ctl("show paths", |table| {
            let bits = rows(&table[0]["bits"])
                .iter()
                .filter_map(|bit| bit.as_u64());
            bits.filter(|bit| *bit <= 5).eq([1, 4])
        });
        assert_eq!(plsp_ids(), before);
        let numbers = stream.stop();
        d.expect(d.tally().first.unwrap()..numbers.end);
        h.expect(numbers);
    }
}

#[test]
fn when_the_first_pce_fails_the_standby_takes_over_with_no_loss_and_keeps_the_delegation() {
    let second = "pce = [{ name = 'spare', config.pce.standby = true }]\nlab.config = { pcep.redelegation-timeout = 1, router.neighbor-timeout = 10 }";
    let (lab, sender, [h, f]) = two_members(&[second]);
    let [a, pce] = lab.nodes(["a", "pce"]);
    let stream = sender.stream(500);
    pce.kill();
    a.wait_ctl("show pce", |table| table[1]["delegate"] == true);
    pce.start();
    a.wait_ctl("show pce", |table| table[0]["state"] == "up");
    lab.node("rx-d")
        .join_source(FLOWS[0].0, FLOWS[0].1)
        .wait_more(100);
    assert_eq!(a.ctl("show paths")[0]["pce"], "198.51.100.2:4189");
    let numbers = stream.stop();
    [h, f]
        .iter()
        .for_each(|receiver| receiver.expect(numbers.clone()));
}

#[test]
fn a_pce_finds_the_ingress_by_asking_another() {
    let two = "
        pce = [{ name = 'pce', config = { source = [], pce.ask = ['198.51.100.2'] } }, { name = 'other' }]
        lab.config.pce = []";
    let first_only = ["a", "b", "c"].map(|name| {
        format!(
            "{{ name = '{name}', config.pce = [{{ address = '198.51.100.1', offer = ['chen'] }}] }}"
        )
    });
    let lab = Lab::up(&[LINE, two, &format!("router = [{}]", first_only.join(", "))]);
    crate::forwarding::both_flows_arrive(&lab);
    let source = &lab.node("pce").ctl("show sources")[0];
    assert!(
        source["learnt-from"] == "198.51.100.2:4189" && source["ingress"] == "a",
        "{source}"
    );
}

#[test]
fn two_domains_with_their_own_pces_are_joined_by_a_lan() {
    let border = "
        router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4 }, { name = 'e', bfr-prefix = '192.0.2.5', bfr-id = 5, decap = [5] }]
        link = [{ ends = ['d', 'e'], bits = [[14, 13]] }]
        lan = [{ name = 'lan1', routers = ['c', 'd'] }, { name = 'lan2', routers = ['e'], hosts = ['far'], receivers = 'querier' }]
        pce = [{ name = 'pce' }, { name = 'other', config.source = [] }]
        lab = { stopped = ['a', 'b', 'c', 'd', 'e'], config.pce = [] }";
    let lab = Lab::up(&[LINE, border]);
    let d = lab.node("d");
    d.configure("interface = []");
    d.configure("interface = [{ name = 'lan1', sources = ['10.1.0.0/24'], upstream-join = true }]");
    for (router, pce) in lab
        .nodes(["a", "b", "c", "d", "e"])
        .iter()
        .zip([1, 1, 1, 2, 2])
    {
        router.configure(&format!("pce = [{{ address = '198.51.100.{pce}' }}]"));
        router.start();
    }
    let (source, group) = FLOWS[0];
    let (mut sender, receiver) = (
        lab.node("src").sender(group),
        lab.node("far").join_source(source, group),
    );
    sender.reach(&[&receiver]);
    receiver.expect(sender.send(100));
}

#[test]
fn a_standby_ingress_takes_over_with_no_duplicate_hot_or_cold() {
    for standby in ["hot", "cold"] {
        let keys = format!(
            "pce = [{{ name = 'pce', config.source.standby = '{standby}' }}]
             lab.config.router = {{ ingress-hold = 0.5, neighbor-timeout = 10 }}"
        );
        let lab = Lab::up(&[LINE, SECOND_INGRESS, &keys]);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let [c, pce] = lab.nodes(["c", "pce"]);
        let (trees, stream) = (pce.ctl("show paths"), sender.stream(500));
        if standby == "hot" {
            assert_eq!(
                [&trees[0]["bits"], &trees[1]["bits"]].map(ToString::to_string),
                ["[3,10,12]", "[3,16]"]
            );
            wait_for(
                "both ingresses to send",
                || c.drops("other-ingress"),
                |&drops| drops > 50,
            );
        }
        // Whichever ingress the egress has chosen, one of these cuts it off.
        for (router, state) in [("a", "down"), ("a", "up"), ("d", "down")] {
            receiver.wait_more(400);
            lab.node(router).sh(&format!("ip link set lan0 {state}"));
        }
        receiver.wait_more(400);
        drop(stream);
        let tally = receiver.tally();
        assert!(
            tally.duplicated == 0 && tally.lost > 0 && tally.longest_gap >= 0.45,
            "{tally:?}"
        );
    }
}

#[test]
fn paths_from_the_config_and_from_path_add_carry_traffic_with_no_join_reported() {
    let own = |name: &str, keys: &str| {
        format!(
            "{{ name = '{name}', source = '10.1.0.10', group = '232.5.5.{name}', egress = ['192.0.2.3'], {keys} }}"
        )
    };
    let paths = [
        own("1", "delegate = true"),
        own("2", "delegate = false, objective = 'min-cost'"),
    ]
    .join(", ");
    for offer in ["ietf", "chen"] {
        let routers = format!(
            "router = [{{ name = 'a', config = {{ path = [{paths}], pce.offer = ['{offer}'] }} }}, {{ name = 'c', config.pce = [] }}]"
        );
        let lab = Lab::up(&[LINE, crate::support::topologies::PCE, &routers]);
        let [a, pce] = lab.nodes(["a", "pce"]);
        pce.ctl("path add news --source 10.1.0.10 --group 232.5.5.3 --egress 192.0.2.3");
        for group in ["232.5.5.1", "232.5.5.2", "232.5.5.3"] {
            let (mut sender, receiver) = lab.channel(("10.1.0.10", group));
            receiver.expect(sender.send(50));
        }
        pce.ctl("path del news");
        a.wait_ctl("show paths", |table| rows(table).len() == 2);
        assert!(
            pce.try_ctl("path del news")
                .unwrap_err()
                .contains("no path named")
        );
    }
}

#[test]
fn a_clash_names_both_routers_and_graphviz_draws_the_tree_with_names_kept_as_text() {
    let (lab, _sender, _receivers) = two_members(&[BGP_LS]);
    let [e, pce] = lab.nodes(["e", "pce"]);
    e.reconfigure("router.name = 'e\"]; x [label=\\N&lt;'\nsub-domain = [{ id = 0, adjacencies = [{ bit = 1, type = 'decap' }] }]");
    pce.wait_problem("Bit 1 of sub-domain 0 clashes: d and e");
    pce.wait_problem("It is used only for d");
    let dot = pce
        .try_ctl("show topology --dot --group 232.1.1.1")
        .unwrap();
    let mut graphviz = Command::new("dot")
        .arg("-Tsvg")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("Graphviz");
    graphviz
        .stdin
        .take()
        .unwrap()
        .write_all(dot.as_bytes())
        .unwrap();
    let svg = String::from_utf8(graphviz.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(
        (
            svg.matches("class=\"node\"").count(),
            svg.matches("class=\"edge\"").count()
        ),
        (8, 10)
    );
    assert!(svg.contains(r"e&quot;]; x [label=\N&amp;lt;"), "{svg}");
    assert_eq!(
        dot.matches("#c2410c\", penwidth").count(),
        rows(&pce.ctl("show paths")[0]["bits"]).len() - 2
    );
}
