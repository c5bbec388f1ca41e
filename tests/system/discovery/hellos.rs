//! Hellos on the wire, and those that must change nothing.

use std::fs;

use ring::hmac;

use super::{plug, ring as ring_lab, wait_neighbors};
use crate::support::{Node, rows, wait_for};

const KEY: &[u8] = b"correct horse";
/// Past the Ethernet header and the fixed part.
const ADDRESSES: usize = 14 + 128;

fn set_key(router: &Node, key: &[u8]) {
    fs::write(router.file("key"), [key, b"\r\n"].concat()).unwrap();
    router.reconfigure("router.discovery-key-file = 'key'");
}

fn mapped(last: u8) -> [u8; 16] {
    [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 192, 0, 2, last]
}

/// Unsigned, from 192.0.2.`last`, as `docs/discovery.md` draws it.
fn hello(last: u8, name: &str) -> Vec<u8> {
    let mut frame = [
        &b"\x03BIER\x00"[..],
        &[2, 0, 0, 0, 9, last],
        b"\x88\xb5BIER\x01\0\0\0",
    ]
    .concat();
    frame.extend(
        [
            [last; 8],
            [0, 0, 0, 0, 0, 0, 0, 1],
            [0, 0, 5, 0xdc, 0, 0, 3, 0xe8],
        ]
        .concat(),
    );
    frame.extend(mapped(last));
    frame.extend(format!("{:\0<16}{name:\0<64}", "eth0").bytes());
    frame
}

#[test]
fn a_signed_hello_is_as_drawn_and_one_that_is_replayed_makes_no_neighbour() {
    let (lab, sender, receiver) = ring_lab(&[]);
    let [a, b, c, d, pce] = lab.nodes(["a", "b", "c", "d", "pce"]);
    let stream = sender.stream(500);
    set_key(&a, KEY);
    set_key(&b, b"wrong");
    a.wait_problem("(192.0.2.2) on to-b is refused: the key is wrong");
    d.wait_problem("(192.0.2.1) on to-a is refused: the key is wrong");
    [&b, &c, &d]
        .into_iter()
        .for_each(|router| set_key(router, KEY));
    [&a, &b, &d]
        .into_iter()
        .for_each(|node| node.wait_healthy());
    receiver.expect(stream.stop());

    let mut wire = b.capture("to-a");
    let is_as = |frame: &[u8]| frame[12..14] == [0x88, 0xb5] && frame[46..62] == mapped(1);
    let frame = wire.wait_frames(1, |frame| is_as(&frame.bytes))[0]
        .bytes
        .clone();
    assert_eq!(
        [&frame[..6], &frame[14..22]],
        [&b"\x03BIER\x00"[..], b"BIER\x01\x01\x03\x01"]
    );
    assert_eq!(frame[38..46], [0, 0, 0x23, 0x28, 0, 0, 0x03, 0xe8]);
    assert_eq!([&frame[62..67], &frame[78..80]], [&b"to-b\0"[..], b"a\0"]);
    assert_eq!(frame[ADDRESSES + 10..][..6], [0xff, 0xff, 10, 0, 1, 1]);
    let (greeting, signature) = frame[ADDRESSES + 3 * 16..].split_at(40);
    let domain = pce.ctl("status")["assignment"].as_str().unwrap()[..8].to_string();
    assert_eq!(
        (&greeting[..16], hex::encode(&greeting[32..36])),
        (&mapped(2)[..], domain)
    );
    let key = hmac::Key::new(hmac::HMAC_SHA256, KEY);
    hmac::verify(&key, &frame[..frame.len() - 32], signature).unwrap();
    wire.save(&b.file("hellos.pcap"));
    let decoded = b.sh(&format!(
        "bierctl decode {}",
        b.file("hellos.pcap").display()
    ));
    assert!(
        decoded.contains("bfr-prefix=192.0.2.1 name=a interface=to-b mtu=9000"),
        "{decoded}"
    );

    // Once b has forgotten a, only a fresh answer to a challenge can bring it back.
    a.kill();
    pce.wait_problem("is lost");
    pce.ctl("forget a");
    wait_neighbors(&b, "up", 1);
    b.wait_ctl("show neighbors", |table| rows(table).len() == 1);
    let (replayer, mut answers) = (a.capture("to-b"), a.capture("to-b"));
    replayer.inject(&frame);
    answers.wait_frames(1, |answer| {
        answer.bytes[12..14] == [0x88, 0xb5]
            && answer.bytes[46..62] == mapped(2)
            && answer.bytes[21] == 1
    });
    replayer.inject(&frame);
    answers.take();
    answers.wait_frames(2, |answer| {
        answer.bytes[12..14] == [0x88, 0xb5] && answer.bytes[46..62] == mapped(2)
    });
    assert_eq!(rows(&b.ctl("show neighbors")).len(), 1);
}

#[test]
fn a_flood_a_loop_a_duplicate_and_an_odd_mtu_are_each_named_and_harm_no_traffic() {
    let (lab, sender, receiver) = ring_lab(&[]);
    let [a, b, c, pce, rx] = lab.nodes(["a", "b", "c", "pce", "rx"]);
    let (before, stream) = (pce.ctl("show topology"), sender.stream(500));
    let (into_b, into_lan) = (a.capture("to-b"), rx.capture("eth0"));
    c.reconfigure(
        "interface = [{ name = '*', discover = true }, { name = 'mgmt', discover = false }]",
    );
    wait_for(
        "the refusals",
        || {
            (1..250).for_each(|last| into_b.inject(&hello(last, "x\x1b[2J\n")));
            into_lan.inject(&hello(3, "host"));
            b.try_ctl("show neighbors").unwrap()
        },
        |text| text.contains("too many neighbours") && text.matches("is a duplicate").count() == 2,
    );
    assert!(!b.try_ctl("status").unwrap().contains('\x1b'));
    wait_neighbors(&b, "up", 2);
    assert_eq!(rows(&c.ctl("show neighbors")).len(), 2);
    b.wait_healthy();

    plug([(&b, "to-self"), (&b, "to-self-2")]);
    b.wait_problem("on to-self is refused: the cable is looped back");
    a.sh("ip link set to-b mtu 4000");
    b.wait_problem("its MTU is 4000 and ours is 9000, so the lower is used");
    pce.wait_ctl("show links", |table| {
        rows(table).iter().filter(|row| row["mtu"] == 4000).count() == 2
    });
    assert_eq!(pce.ctl("show topology"), before);
    receiver.expect(stream.stop());
}
