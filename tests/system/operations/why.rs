//! `bierctl why` names each way in which a flow is broken.

use super::*;
use crate::support::wait_for;

/// Waits until `why` ends at this step, with this text in it. An empty step means no broken one.
#[track_caller]
fn blames(node: &Node, source: &str, step: &str, text: &str) {
    let last = || {
        rows(&node.ctl(&format!("why {source} {GROUP}")))
            .last()
            .cloned()
            .unwrap()
    };
    wait_for(
        &format!("`why` on {} to blame {step}", node.name()),
        last,
        |last| {
            last["ok"] == step.is_empty()
                && (step.is_empty() || last["step"] == step && last["advice"].is_string())
                && last.to_string().contains(text)
        },
    );
}

#[test]
fn it_follows_a_flow_that_works_and_names_faults_of_membership_and_control() {
    let lab = line(&["lab.config.pce.offer = ['li']"]);
    let [a, b, c, rx, pce] = lab.nodes(["a", "b", "c", "rx", "pce"]);
    blames(&c, SOURCE, "membership", "no host on lan1 has joined");
    blames(&pce, SOURCE, "membership", "No router has reported a join");
    blames(&a, SOURCE, "path", "No path carries");
    blames(&a, "10.9.9.9", "source", "in the `sources` of no interface");
    let stray = rx.join_source("10.9.9.9", GROUP);
    blames(
        &pce,
        "10.9.9.9",
        "ingress",
        "No router has registered 10.9.9.9",
    );
    drop(stray);

    let channel = Channel::start(&lab);
    [
        (&a, "entered"),
        (&b, "arrived"),
        (&c, "left"),
        (&pce, "marked packets reached 1 of 1"),
    ]
    .into_iter()
    .for_each(|(node, text)| blames(node, SOURCE, "", text));
    std::fs::write(pce.file("key"), "sesame").unwrap();
    pce.reconfigure("source.key-file = 'key'");
    blames(&pce, SOURCE, "registration", "its key differs");
    blames(&a, SOURCE, "registration", "refused 10.1.0.0/24");
    blames(&c, SOURCE, "packets", "does not reach this router");
    pce.stop();
    blames(&c, SOURCE, "report", "is down");
    c.reconfigure("interface = { allow-groups = ['239.0.0.0/8'] }");
    blames(&c, SOURCE, "membership", "allow-groups");
    drop(channel);
}

#[test]
fn it_names_faults_of_the_source_and_of_the_links() {
    // Echoes would find the wrong BIFT-id first.
    let lab = line(&["lab.config.router.echo-interval = 0"]);
    let [src, a, b, c, pce] = lab.nodes(["src", "a", "b", "c", "pce"]);
    let (_, _receiver) = lab.channel((SOURCE, GROUP));
    blames(&a, SOURCE, "packets", "See that the source is sending");
    let sender = src.sender(GROUP);
    sender.socket.set_multicast_ttl_v4(1).unwrap();
    let stream = sender.stream(200);
    blames(&a, SOURCE, "packets", "TTL ran out");
    drop(stream);

    let mut sender = src.sender(GROUP);
    sender.size = 1400;
    let _stream = sender.stream(200);
    a.sh("ip link set to-b mtu 1400");
    blames(&a, SOURCE, "packets", "too big");
    a.sh("ip link set to-b mtu 9000");
    pce.reconfigure("source.exclude = ['b']");
    blames(
        &pce,
        SOURCE,
        "tree",
        "c is not reached: every way to it is excluded",
    );
    pce.reconfigure("source.exclude = []");
    c.reconfigure("sub-domain = [{ id = 0, bift-id = 2000 }]");
    blames(&c, SOURCE, "drops", "unknown-bift-id");
    b.reconfigure(
        "sub-domain = [{ id = 0, adjacencies = [{ bit = 12, next-hop = '10.0.2.99' }] }]",
    );
    blames(&b, SOURCE, "neighbor", "10.0.2.99 on to-c is unresolved");
    b.sh("ip link set to-a down");
    blames(&a, SOURCE, "neighbor", "The link to-b is down");
    blames(
        &pce,
        SOURCE,
        "tree",
        "c is not reached: no set has working links",
    );
    a.sh("ip link set lan0 down");
    blames(&a, SOURCE, "source", "is down or missing");
}

#[test]
fn an_egress_that_has_lost_its_pce_says_so_while_the_flow_goes_on() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    let c = lab.node("c");
    blames(&c, SOURCE, "", "left the domain here");
    lab.node("pce").kill();
    blames(&c, SOURCE, "report", "No PCE has been told");
    c.wait_problem("198.51.100.1");
    channel.assert_whole();
}
