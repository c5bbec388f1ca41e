//! `why` on the PCE follows a channel's own packets through every router.

use std::cell::RefCell;

use serde_json::Value;

use super::{GROUP, NO_ECHOES, SOURCE, TV1};
use crate::support::topologies::{FLOWS, LINE, PCE, SEAMLESS, WAY_ROUND};
use crate::support::{Lab, Node, rows, wait_for};

/// Each link leads away from `r0`, and has the bits 20 + 2 x its place, and one more.
const LINKS: [[usize; 2]; 11] = [
    [0, 1],
    [1, 2],
    [2, 3],
    [3, 4],
    [1, 5],
    [5, 6],
    [2, 7],
    [7, 8],
    [5, 9],
    [7, 10],
    [10, 11],
];
const EGRESSES: [usize; 5] = [4, 6, 8, 9, 11];

/// A tree, so that no fault can be repaired. The forwarders alternate.
fn twelve_routers() -> String {
    let mut text =
        "[[lan]]\nname = 'lan0'\nrouters = ['r0']\nhosts = ['src']\nsources = true\n".to_string();
    for n in 0..12 {
        let (id, forwarder) = (n + 1, ["kernel", "userspace"][n % 2]);
        text += &format!(
            "[[router]]\nname = 'r{n}'\nbfr-prefix = '192.0.2.{id}'\nbfr-id = {id}\ndecap = [{id}]\nconfig.router.forwarder = '{forwarder}'\n"
        );
    }
    for ([a, b], bit) in LINKS.iter().zip((20..).step_by(2)) {
        text += &format!(
            "[[link]]\nends = ['r{a}', 'r{b}']\nbits = [[{bit}, {}]]\n",
            bit + 1
        );
    }
    for n in EGRESSES {
        text += &format!(
            "[[lan]]\nname = 'lan{n}'\nrouters = ['r{n}']\nhosts = ['h{n}']\nreceivers = 'querier'\n"
        );
    }
    text
}

/// Waits until one `why` ends as `is_ok` says, with all these words in its last step.
#[track_caller]
fn concludes(node: &Node, is_ok: bool, words: &[&str]) -> Vec<Value> {
    let ask = || node.ctl(&format!("why {SOURCE} {GROUP}")).to_string();
    let is_right = |text: &String| {
        let steps: Value = text.parse().unwrap();
        let last = rows(&steps).last().unwrap();
        last["ok"] == is_ok
            && words
                .iter()
                .all(|word| last["finding"].as_str().unwrap().contains(word))
    };
    serde_json::from_str(&wait_for(&format!("`why` to say {words:?}"), ask, is_right)).unwrap()
}

/// The first two numbers in the last step, which are what was lost and what was sent.
fn loss(steps: &[Value]) -> [u32; 2] {
    let words = steps.last().unwrap()["finding"]
        .as_str()
        .unwrap()
        .split(' ');
    Vec::from_iter(words.filter_map(|word| word.parse().ok()))[..2]
        .try_into()
        .unwrap()
}

#[test]
fn one_why_names_the_place_and_the_cause_of_each_of_fifteen_faults() {
    let lab = Lab::up(&[&twelve_routers(), TV1, NO_ECHOES]);
    let (pce, router) = (lab.node("pce"), |n: usize| lab.node(&format!("r{n}")));
    let members = EGRESSES.map(|n| lab.node(&format!("h{n}")).join_source(SOURCE, GROUP));
    lab.node("src").sender(GROUP).reach(&members.each_ref());
    let blames = |words: &[&str]| concludes(&pce, false, words);
    let stream = RefCell::new(None);
    let send = |ttl| {
        let mut sender = lab.node("src").sender(GROUP);
        sender.socket.set_multicast_ttl_v4(ttl).unwrap();
        sender.size = 1000;
        stream.replace(Some(sender.stream(200)));
    };
    let edited = |node: &Node, edit: &dyn Fn(), words: &[&str]| {
        let config = std::fs::read_to_string(node.config_file()).unwrap();
        edit();
        blames(words);
        std::fs::write(node.config_file(), config).unwrap();
        node.ctl("reload");
    };
    let overlaid = |node: &Node, overlay: &str, words: &[&str]| {
        edited(node, &|| node.reconfigure(overlay), words)
    };
    let renumbered = |n: usize, bit: u32, words: &[&str]| {
        let edit = || {
            let config = std::fs::read_to_string(router(n).config_file()).unwrap();
            let own = format!("bit = {bit}");
            let lines = config.lines().map(|line| {
                if line == own {
                    "bit = 99".into()
                } else {
                    line.replace(&format!("{own},"), "bit = 99,")
                }
            });
            std::fs::write(router(n).config_file(), Vec::from_iter(lines).join("\n")).unwrap();
            router(n).ctl("reload");
        };
        edited(&router(n), &edit, words);
    };
    let meanwhile = |n: usize, [fault, cure]: [&str; 2], words: &[&str]| {
        router(n).sh(fault);
        let steps = blames(words);
        router(n).sh(cure);
        steps
    };

    // At the ingress.
    blames(&[
        "No packet entered the domain at r0",
        "the source sends nothing",
    ]);
    send(1);
    blames(&["r0 drops", "as ttl-expired"]);
    send(16);
    overlaid(
        &pce,
        "channel = { bandwidth = '100k', police = true }",
        &["r0 drops", "as policed"],
    );
    let steps = concludes(&pce, true, &["reached 5 of 5"]);
    assert_eq!(
        steps.iter().filter(|step| step["step"] == "hop").count(),
        12,
        "{steps:?}"
    );

    // In transit.
    router(2).swallow_bier("to-r3");
    let [lost, sent] = loss(&blames(&["the link r2 - r3"]));
    assert!(lost == sent && sent > 0, "{lost} of {sent}");
    router(2).stop_losing("to-r3");
    router(5).lose_three_in_ten("to-r6");
    let [lost, sent] = loss(&blames(&["the link r5 - r6"]));
    assert!(0 < lost && lost < sent, "{lost} of {sent}");
    router(5).stop_losing("to-r6");
    meanwhile(
        10,
        [
            "tc qdisc add dev to-r11 root tbf rate 50kbit burst 2k limit 4k",
            "tc qdisc del dev to-r11 root",
        ],
        &["lost on the link r10 - r11, whose queue drops"],
    );
    meanwhile(
        7,
        ["ip link set to-r10 mtu 600", "ip link set to-r10 mtu 9000"],
        &["r7 drops", "the link r7 - r10 as too-big"],
    );
    overlaid(
        &router(3),
        "sub-domain = [{ id = 0, bift-id = 2000 }]",
        &["r3 drops", "from r2 as unknown-bift-id"],
    );
    overlaid(
        &router(10),
        "sub-domain = [{ id = 0, bsl = 512 }]",
        &["r10 drops", "from r7 as wrong-bsl"],
    );
    renumbered(
        2,
        32,
        &["r2 sends none", "to r7: it has no adjacency for bit 32"],
    );
    meanwhile(
        3,
        ["ip link set to-r4 down", "ip link set to-r4 up"],
        &["r4 is not reached", "The link r3 - r4 is down"],
    );

    // At the egress.
    meanwhile(
        4,
        ["ip link set lan4 mtu 600", "ip link set lan4 mtu 1500"],
        &["r4 drops", "as too-big"],
    );
    send(2);
    blames(&["r6 drops", "as ttl-expired", "also lost at r9"]);
    send(16);
    renumbered(9, 10, &["r9 drops", "as no-adjacency"]);
    concludes(&pce, true, &["reached 5 of 5"]);

    // A router that can say nothing.
    router(7).kill();
    blames(&["r8 misses", "at or beside r7, which gives no counts"]);
    let text = pce.try_ctl("why tv1").unwrap();
    assert!(
        text.contains("\nBROKEN  hop") && text.contains("(tv1)"),
        "{text}"
    );
}

#[test]
fn marks_are_counted_in_plain_bier_and_in_xdp_and_cost_no_packet() {
    let xdp = "link.mtu = 1600\nrouter = [{ name = 'b', config.interface = [{ name = 'to-a', xdp = true }, { name = 'to-c', xdp = true }] }]";
    for layer in ["sub-domain = [{ id = 0, mode = 'bier' }]", xdp] {
        let lab = Lab::up(&[LINE, PCE, NO_ECHOES, layer]);
        let [a, b, c, pce] = lab.nodes(["a", "b", "c", "pce"]);
        // A veth takes XDP's frames only if its other end has NAPI.
        c.sh("ethtool -K to-b gro on");
        lab.node("src").sh("ethtool -K eth0 tx off");
        let (sender, receiver) = lab.channel(FLOWS[0]);
        if layer == xdp {
            wait_for(
                "XDP to forward",
                || (sender.reach(&[&receiver]), b.ctl("show counters")).1,
                |it| it["packets"]["xdp"] != 0,
            );
        }
        let (mut link, stream) = (a.capture("to-b"), sender.stream(200));
        let steps = concludes(&pce, true, &["reached 1 of 1"]);
        let sent = stream.stop();
        receiver.expect_in_any_order(sent.clone());
        // RFC 8296 section 2.1.2: the OAM field is the first two bits of the third word.
        let marked = link
            .frames()
            .iter()
            .filter(|frame| frame.number(200).is_some() && frame.bytes[22] >> 6 != 0)
            .count();
        assert!(marked > 0 && marked < sent.count());
        let at_b = format!("b receives {marked}, sends {marked} to c");
        assert!(
            steps.iter().any(|step| step["finding"] == at_b),
            "{at_b}: {steps:?}"
        );

        let _stream = lab.node("src").sender(GROUP).stream(200);
        a.lose_three_in_ten("to-b");
        concludes(&pce, false, &["the link a - b"]);
    }
}

#[test]
fn a_loss_that_a_seamless_channel_hides_is_named_too() {
    let lab = Lab::up(&[LINE, WAY_ROUND, SEAMLESS, NO_ECHOES]);
    let (pce, (sender, _receiver)) = (lab.node("pce"), lab.channel(FLOWS[0]));
    let _stream = sender.stream(200);
    concludes(&pce, true, &["reached 1 of 1"]);
    lab.node("d").swallow_bier("to-c");
    concludes(
        &pce,
        false,
        &["lost on the link d - c.", "The second copy makes up for it"],
    );
}

#[test]
fn a_router_with_receivers_that_only_passes_the_flow_on_gives_the_transit_steps() {
    let lan =
        "lan = [{ name = 'lan2', routers = ['b'], hosts = ['other'], receivers = 'querier' }]";
    crate::forwarding::with_each_forwarder(&[LINE, PCE, lan], |lab, _| {
        let (b, (sender, _receiver)) = (lab.node("b"), lab.channel(FLOWS[0]));
        let _stream = sender.stream(200);
        let steps = concludes(
            &b,
            true,
            &["packets of this flow arrived, and were passed on"],
        );
        assert!(
            steps.iter().any(|step| step["step"] == "neighbor"),
            "{steps:?}"
        );
        // Another flow, which does not pass here, is still one that no host has joined.
        let other = b.ctl(&format!("why {SOURCE} 232.1.1.2"));
        assert_eq!(
            (&other[0]["step"], &other[0]["ok"]),
            (&"membership".into(), &false.into())
        );
    });
}
