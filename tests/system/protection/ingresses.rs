//! One source with two ingresses, `a` and `d`.

use super::USERSPACE;
use crate::support::topologies::{FLOWS, LINE, SECOND_INGRESS};
use crate::support::{Lab, Node, rows, wait_for};

fn standby(mode: &str, more: &str) -> String {
    format!("pce = [{{ name = 'pce', config = {{ source.standby = '{mode}'{more} }} }}]")
}

#[test]
fn hot_standby_turns_to_the_ingress_that_loses_less_and_doubles_nothing() {
    for forwarder in ["", USERSPACE] {
        let no_repair = "lab.config.router.echo-interval = 0";
        let lab = Lab::up(&[
            LINE,
            SECOND_INGRESS,
            &standby("hot", ""),
            no_repair,
            forwarder,
        ]);
        let [a, d, pce] = lab.nodes(["a", "d", "pce"]);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        pce.wait_ctl("show paths", |table| {
            rows(table)
                .iter()
                .filter(|row| row["state"] == "up")
                .count()
                == 2
        });
        pce.kill();
        let _stream = sender.stream(1000);
        // Whichever ingress the egress has, one of the two rounds makes it the lossy one.
        for (router, interface) in [(&a, "to-b"), (&d, "to-c")] {
            router.lose_three_in_ten(interface);
            let whole_run = || {
                receiver.wait_more(300);
                receiver.take()
            };
            wait_for("a run with no loss", whole_run, |tally| {
                assert_eq!(tally.duplicated, 0);
                tally.lost == 0
            });
            router.stop_losing(interface);
        }
    }
}

#[test]
fn cold_standby_moves_to_the_ingress_that_hears_the_source() {
    for forwarder in ["", USERSPACE] {
        let lab = Lab::up(&[LINE, SECOND_INGRESS, &standby("cold", ""), forwarder]);
        let [a, d, pce] = lab.nodes(["a", "d", "pce"]);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let _stream = sender.stream(200);
        receiver.wait_more(600);
        assert_eq!(rows(&d.ctl("show paths")).len(), 0);
        // The switch's first port to `a` is on the management LAN.
        lab.node("switch").mute("to-a-2");
        pce.wait_problem("a does not hear (10.1.0.10,232.1.1.1), which its other ingress does");
        a.wait_ctl("show paths", |table| rows(table).is_empty());
        receiver.wait_more(100);
        assert_eq!(receiver.tally().duplicated, 0);
    }
}

/// The sequence numbers of the RTP packets that have reached a host, and the continuity counters of
/// the transport stream in them (ISO 13818-1 section 2.4.3.3), have no gap and no repeat.
fn assert_continuous(frames: &[crate::support::Frame]) {
    let mut packets = Vec::from_iter(frames.iter().map(|frame| &frame.bytes[42..]));
    let first = u16::from_be_bytes([packets[0][2], packets[0][3]]).wrapping_sub(100);
    let number = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]).wrapping_sub(first);
    packets.sort_by_key(|packet| number(packet));
    assert!(
        packets
            .windows(2)
            .all(|two| number(two[0]) + 1 == number(two[1]))
    );
    let mut counters = std::collections::BTreeMap::new();
    for cell in packets
        .iter()
        .flat_map(|packet| packet[12..].chunks(188))
        .filter(|cell| cell[3] & 0x10 != 0)
    {
        let (pid, counter) = ([cell[1] & 0x1f, cell[2]], cell[3] & 0xf);
        let last = counters.insert(pid, counter);
        assert!(
            last.is_none_or(|last| (last + 1) & 0xf == counter),
            "a continuity error in PID {pid:?}"
        );
    }
}

#[test]
fn ffmpegs_rtp_through_two_ingresses_has_no_continuity_error_when_either_is_cut() {
    let channel = ", channel = [{ group = '232.1.1.1', rtp = true }]";
    let no_repair = "lab.config.router.echo-interval = 0";
    let lab = Lab::up(&[LINE, SECOND_INGRESS, &standby("hot", channel), no_repair]);
    let [src, a, c, d, pce, rx] = lab.nodes(["src", "a", "c", "d", "pce", "rx"]);
    let _member = rx.join_source(FLOWS[0].0, FLOWS[0].1);
    pce.wait_ctl("show paths", |table| {
        rows(table)
            .iter()
            .filter(|row| row["state"] == "up")
            .count()
            == 2
    });
    pce.kill();
    let mut lan = rx.capture("eth0");
    let _ffmpeg = src.spawn(
        "ffmpeg -v error -re -t 120 -f lavfi -i testsrc=size=160x120:rate=50 -c:v mpeg2video -g 1 -q 1 \
         -f rtp_mpegts 'rtp://232.1.1.1:5004?ttl=16&localaddr=10.1.0.10'",
    );
    let is_rtp = |frame: &crate::support::Frame| {
        frame.ethertype() == 0x0800
            && frame.bytes[23] == 17
            && frame.bytes[36..38] == 5004u16.to_be_bytes()
    };
    let mut seen = lan.wait_frames(200, is_rtp).len();
    let mut cut = |router: &Node, interface: &str, id: u32| {
        router.mute(interface);
        c.wait_problem(&format!("the ingress with BFR-id {id} has missed"));
        router.unmute(interface);
        seen = lan.wait_frames(seen, is_rtp).len() + 200;
        lan.wait_frames(seen, is_rtp)
    };
    cut(&a, "to-b", 1);
    assert_continuous(&cut(&d, "to-c", 4));
}
