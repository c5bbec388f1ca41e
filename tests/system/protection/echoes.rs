//! What echoes find, and what they must not.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{BGP_LS, NO_HELP_FROM_PROBES, USERSPACE, protected_ring, tree, wait_link, wait_tree};
use crate::support::igmp::igmp_frame;
use crate::support::topologies::{FLOWS, LINE, PCE, WAY_ROUND};
use crate::support::{Lab, rows, wait_for};

#[test]
fn an_echo_holds_only_the_bit_back_and_returns_while_the_neighbours_agent_is_dead() {
    let lab = Lab::up(&[LINE, PCE]);
    let [a, b] = lab.nodes(["a", "b"]);
    wait_link(&a, 10, "echo", "up");
    let mut wire = a.capture_with_echoes("to-b");
    let requests = wire.wait_frames(1, |frame| frame.outgoing && frame.bits() == Some(vec![9]));
    let header = &requests[0].bytes[14..];
    // TTL 2; DSCP 48 and Proto 5; and after the BitString, the mark.
    assert_eq!(
        (header[3], &header[8..12], &header[44..48]),
        (2, &[0x0c, 5, 0, 0][..], &b"\0EC\x01"[..])
    );

    b.kill();
    wire.take();
    wire.wait_frames(100, |frame| {
        !frame.outgoing && frame.is_bier() && frame.bytes[17] == 1
    });
    let link = &a.ctl("show links")[0];
    assert!(
        link["state"] == "up" && link["round-trip-us"].is_u64(),
        "{link}"
    );
    assert_eq!(a.ctl("show counters")["packets"]["received"], 0);
}

#[test]
fn a_routed_adjacency_that_fails_one_way_is_found() {
    for prefixes in [["192.0.2.1", "192.0.2.3"], ["2001:db8::1", "2001:db8::3"]] {
        let [first, last] = prefixes;
        let middle = format!("{}2", &first[..first.len() - 1]);
        let routed = format!(
            "router = [{{ name = 'a', bfr-prefix = '{first}' }}, {{ name = 'b', bfr-prefix = '{middle}' }}, {{ name = 'c', bfr-prefix = '{last}' }}]
             link = [{{ ends = ['a', 'c'], bits = [[20, 19]], routed = true }}]"
        );
        let lab = Lab::up(&[LINE, &routed, NO_HELP_FROM_PROBES]);
        let [a, b] = lab.nodes(["a", "b"]);
        wait_link(&a, 20, "echo", "up");
        b.mute("to-c");
        a.wait_problem(&format!("The routed neighbour {last} is silent"));
        b.unmute("to-c");
        wait_link(&a, 20, "state", "up");
    }
}

#[test]
fn plain_bier_drops_a_silent_ecmp_member_with_no_pce_and_takes_it_back() {
    let plain = "sub-domain = [{ id = 0, mode = 'bier' }]";
    for forwarder in ["", USERSPACE] {
        let lab = Lab::up(&[LINE, PCE, WAY_ROUND, NO_HELP_FROM_PROBES, plain, forwarder]);
        let [a, b, d] = lab.nodes(["a", "b", "d"]);
        let wait_echoes = |states: [&str; 2]| {
            a.wait_ctl("show links", |table| {
                rows(table).iter().map(|row| &row["echo"]).eq(&states)
            });
        };
        a.sh("ip route replace 192.0.2.3 nexthop via 10.0.1.2 nexthop via 10.0.3.2");
        a.wait_ctl("show bift", |table| {
            rows(table).iter().filter(|row| row["bit"] == 3).count() == 2
        });
        wait_echoes(["up", "up"]);
        let mut channels =
            Vec::from_iter((1..=8).map(|n| lab.channel((FLOWS[0].0, &format!("232.1.1.{n}")))));
        lab.node("pce").kill();
        let mut shares = || {
            let mut links = [&b, &d].map(|router| router.capture("to-a"));
            for (sender, receiver) in &mut channels {
                receiver.expect(sender.send(10));
            }
            links.each_mut().map(|link| link.datagrams())
        };
        let before = shares();
        assert!(before[0] > 0 && before[1] > 0, "{before:?}");

        a.mute("to-b");
        wait_echoes(["failed", "up"]);
        assert_eq!(shares(), [0, 80]);
        a.unmute("to-b");
        wait_echoes(["up", "up"]);
        assert_eq!(shares(), before);
    }
}

#[test]
fn a_lossy_link_is_measured_and_left() {
    let (lab, mut sender, receiver) = protected_ring(&[BGP_LS]);
    let [a, b, pce] = lab.nodes(["a", "b", "pce"]);
    b.lose_three_in_ten("to-c");
    wait_tree(&a, &[3, 14, 16]);
    b.wait_problem("% of echoes do not return");
    pce.wait_problem("% of its echoes, and is avoided");
    pce.wait_ctl("show links", |table| {
        let is_measured = |loss| (20..=40).contains(&loss);
        rows(table).iter().any(|row| {
            row["bit"] == 12
                && row["state"] == "poor"
                && row["loss"].as_u64().is_some_and(is_measured)
        })
    });
    receiver.take();
    receiver.expect(sender.send(200));
}

#[test]
fn a_lossy_link_that_is_the_only_way_still_gets_new_trees() {
    let lab = Lab::up(&[LINE, PCE, BGP_LS]);
    let [a, b, pce] = lab.nodes(["a", "b", "pce"]);
    wait_link(&b, 12, "echo", "up");
    b.lose_three_in_ten("to-c");
    pce.wait_problem("% of its echoes");
    let (sender, _receiver) = lab.channel(FLOWS[0]);
    assert_eq!(tree(&a), json!([3, 10, 12]));
    let _stream = sender.stream(500);
    pce.wait_ctl("why 10.1.0.10 232.1.1.1", |steps| {
        steps.to_string().contains("lost on the link b - c")
    });
    // A client that does not have the packets followed is told what the echoes show.
    let mut client = UnixStream::connect(pce.file("control.sock")).unwrap();
    writeln!(
        client,
        "{}",
        json!({ "command": "why", "source": FLOWS[0].0, "group": FLOWS[0].1 })
    )
    .unwrap();
    let answer = BufReader::new(client).lines().next().unwrap().unwrap();
    assert!(
        answer.contains("b - c, which is lossy or keeps failing"),
        "{answer}"
    );
}

#[test]
fn a_flood_of_reports_on_a_core_link_makes_no_neighbour_silent_by_echoes_or_by_probes() {
    let has_receivers = "router = [{ name = 'a', config.interface = [{ name = 'to-b', receivers = 'querier', max-groups = 1 }] }]";
    let mut report = vec![0x22, 0, 0, 0, 0, 0, 0, 180];
    report.extend((0..180).flat_map(|n| [2, 0, 0, 0, 239, 9, 9, n]));
    let flood = igmp_frame([0; 4], [224, 0, 0, 22], &report);
    for layer in [
        "",
        "lab.config.router = { echo-interval = 0, neighbor-timeout = 0.4 }",
    ] {
        let lab = Lab::up(&[LINE, has_receivers, layer]);
        let [a, b] = lab.nodes(["a", "b"]);
        wait_link(&a, 10, "state", "up");
        let flooder = b.sender_on("to-a");
        // That is many times what the agent's socket holds, and lasts longer than the timeout.
        for _ in 0..100 {
            (0..2000).for_each(|_| flooder.inject(&flood));
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        a.wait_problem("raise max-groups");
        assert!(!a.log().contains("silent"), "{}", a.log());
    }
}

#[test]
fn a_frozen_agent_accuses_nobody_and_replayed_echoes_hide_no_failure() {
    let lab = Lab::up(&[LINE, NO_HELP_FROM_PROBES]);
    let [a, b] = lab.nodes(["a", "b"]);
    wait_link(&a, 10, "echo", "up");
    let mut wire = b.capture_with_echoes("to-a");
    let is_return = |frame: &crate::support::Frame| frame.is_bier() && frame.bytes[17] == 1;
    let old = wire.wait_frames(20, |frame| frame.outgoing && is_return(frame));
    a.signal(Signal::SIGSTOP);
    wire.take();
    wire.wait_frames(50, |frame| !frame.outgoing && is_return(frame));
    a.signal(Signal::SIGCONT);
    wire.take();
    wire.wait_frames(20, |frame| frame.outgoing && is_return(frame));
    assert!(!a.log().contains("silent") && !b.log().contains("silent"));

    a.mute("to-b");
    let replay_and_look = || {
        for (step, frame) in (1u32..).zip(&old) {
            // As it was, and with a sequence number that may be under way.
            let (mut forged, field) = (frame.bytes.clone(), 14 + 44 + 12..14 + 44 + 16);
            forged[field].copy_from_slice(&(20 * step).to_be_bytes());
            wire.inject(&frame.bytes);
            wire.inject(&forged);
        }
        a.ctl("show links")[0]["echo"].clone()
    };
    wait_for("the failure", replay_and_look, |echo| echo == "failed");
}

#[test]
fn a_userspace_router_with_more_data_than_it_can_forward_is_not_taken_for_dead() {
    let layers = "lab.config.router.echo-misses = 20
        router = [{ name = 'b', config.router.forwarder = 'userspace' }]";
    let lab = Lab::up(&[LINE, PCE, layers]);
    let [a, b] = lab.nodes(["a", "b"]);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let mut link = a.capture("to-b");
    receiver.expect(sender.send(1));
    let frames = link.frames();
    let data = frames
        .iter()
        .find(|frame| frame.number(200).is_some())
        .expect("a datagram");
    let flood = data.bytes.clone();
    drop(link);
    let flooder = a.sender_on("to-b");
    wait_link(&a, 10, "state", "up");
    // Its socket holds far more than it forwards in 20 echoes.
    let overflow = || {
        (0..50_000).for_each(|_| flooder.inject(&flood));
        b.drops("queue-full")
    };
    wait_for("b's socket to overflow", overflow, |&lost| lost > 50_000);
    assert!(!a.log().contains("silent"), "{}", a.log());
}
