//! UPDATEs: the draft's TLVs, and the faults of RFC 7606.

use super::*;
use crate::api;

fn learn(message: &str) -> Vec<Learned> {
    let mut bench = Bench::collector();
    bench.receive(&[message]);
    bench.expect(&[]);
    bench.learned()
}

#[test]
fn all_five_tlvs_are_sent_as_the_draft_draws_them_and_only_when_they_change() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(PEER_OPEN);
    bench.speaker.advertise(node());
    bench.speaker.advertise(link());
    bench.expect(&[
        &update(NODE, IBGP_PATH, NODE_TLVS),
        &update(LINK, IBGP_PATH, LINK_TLVS),
    ]);
    bench.speaker.advertise(link());
    bench.expect(&[]);
    bench.speaker.withdraw(&link().id());
    bench.expect(&[&withdrawal(LINK)]);
    assert_eq!(bench.row().advertised, 1);
}

#[test]
fn ebgp_carries_our_as_in_the_form_that_the_peer_reads() {
    let old_peer = "01 04 fde8 001e c0000209 (02 (01 (4004 00 47)))";
    for (asn, open, path) in [
        (65001, PEER_OPEN, "4002 (02 01 0000fde9)"),
        (65001, old_peer, "4002 (02 01 fde9)"),
        (70000, old_peer, "4002 (02 01 5ba0) c011 (02 01 00011170)"),
    ] {
        let mut bench = Bench::router(Local { asn, ..LOCAL }, 65000);
        bench.establish(open);
        bench.speaker.advertise(link());
        bench.expect(&[&update(LINK, &format!("4001 (00) {path}"), LINK_TLVS)]);
    }
}

#[test]
fn changes_coalesce_while_the_peer_does_not_read() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(PEER_OPEN);
    bench.speaker.advertise(node());
    bench.speaker.poll_stream(bench.now).unwrap();
    for _ in 0..1000 {
        bench.speaker.withdraw(&link().id());
        bench.speaker.advertise(link());
        bench.expect(&[]);
    }
    bench.event(StreamEvent::Writable);
    bench.expect(&[&update(LINK, IBGP_PATH, LINK_TLVS)]);
}

#[test]
fn a_node_with_too_many_bits_needs_extended_messages_and_is_never_cut_short() {
    let decaps = (1..=400)
        .map(|bit| DecapBit { sub_domain: 0, bit })
        .collect();
    let large = Advert::Node(
        router("192.0.2.1"),
        NodeAttributes {
            decaps,
            ..Default::default()
        },
    );
    let tlvs: String = (1..=400)
        .map(|bit| format!("fde0 [00000000 {bit:04x} 0000]"))
        .collect();
    for (open, expected, problems) in [
        (PEER_OPEN.into(), withdrawal(NODE), 1),
        (
            PEER_OPEN.replace("41 (", "06 () 41 ("),
            update(NODE, IBGP_PATH, &tlvs),
            0,
        ),
    ] {
        let mut bench = Bench::router(LOCAL, 65000);
        bench.establish(&open);
        bench.speaker.advertise(node());
        bench.output();
        bench.speaker.advertise(large.clone());
        bench.expect(&[&expected]);
        assert_eq!(api::bgp::problems(&bench.speaker).len(), problems);
    }
}

#[test]
fn a_reflected_table_is_learned_a_byte_at_a_time_and_a_lost_session_withdraws_nothing() {
    let path = format!("{IBGP_PATH} 8009 (c0000202) 800a (c0000209) c0c8 (0102)");
    let (first, second) = (
        update(NODE, &path, NODE_TLVS),
        update(LINK, &path, LINK_TLVS),
    );
    let mut bench = Bench::collector();
    for byte in messages(&[&first, &second, END_OF_RIB, &withdrawal(LINK)]) {
        bench.event(StreamEvent::Received(vec![byte].into()));
    }
    bench.event(StreamEvent::Closed("reset".into()));
    let expected = [
        Learned::Advert(node()),
        Learned::Advert(link()),
        Learned::EndOfRib,
        Learned::Withdrawn(link().id()),
        Learned::SessionDown,
    ];
    assert_eq!(bench.learned(), expected);
}

#[test]
fn what_is_unknown_or_repeated_is_skipped() {
    let nlri = format!("0063 [010203] 0003 [05] 0001 [05 00] {NODE}");
    let tlvs = format!(
        "7777 [01] {NODE_TLVS} fde1 [00 3 00010] fde2 [00 1 00011] fde2 [00 f 00012] \
         fde0 [00 000000 0000 0000]"
    );
    let path = format!("{IBGP_PATH} 4001 (09) 4006 (ff) c007 (00)");
    assert_eq!(
        learn(&update(&nlri, &path, &tlvs)),
        [Learned::Advert(node())]
    );
    assert_eq!(learn("02 0000 [900f [0002 01 00]]"), []);
}

#[test]
fn a_faulty_or_looped_path_withdraws_the_route_and_keeps_the_session() {
    for path in [
        "4002 ()",
        "4001 (00)",
        "4001 (03) 4002 ()",
        "c001 (00) 4002 ()",
        "4001 (00) 4002 (02 02 0000fde9)",
        "4001 (00) 4002 (02 00)",
        "4001 (00) 4002 () 4005 (0064)",
        "4001 (00) 4002 () 8004 (00)",
        "4001 (00) 4002 () c008 (000000)",
        "4001 (00) 4002 () 800a ()",
        "4001 (00) 4002 () c008 ff",
        "4001 (00) 4002 (02 02 0000fde9 0000fde8)",
        "4001 (00) 4002 () 8009 (c0000201)",
    ] {
        let learned = learn(&update(LINK, path, LINK_TLVS));
        assert_eq!(learned, [Learned::Withdrawn(link().id())], "{path}");
    }
}

#[test]
fn a_malformed_link_state_attribute_is_discarded() {
    for tlvs in [
        "fdde [0300 000a]",
        "fdde 0009 03000000 000a0000",
        "fde1 [00]",
    ] {
        let learned = learn(&update(LINK, IBGP_PATH, &format!("{LINK_TLVS} {tlvs}")));
        assert!(
            matches!(&learned[..], [Learned::Advert(Advert::Link(_, it))] if it.bits.is_empty())
        );
    }
}

#[test]
fn the_session_ends_only_when_the_routes_cannot_be_found() {
    for (message, notification) in [
        ("02 0000 0009", "03 01"),
        ("02 0000 [4001 05 00]", "03 01"),
        ("02 0000 [800f (400447) 800f (400447)]", "03 01"),
        (
            "02 0000 [800f (400447 0001 0009 05)]",
            "03 09 800f (400447 0001 0009 05)",
        ),
        (
            "02 0000 [800e (400447 (0a) 00)]",
            "03 09 800e (400447 (0a) 00)",
        ),
        ("02 0000 [40c8 (01)]", "03 02 40c8 (01)"),
    ] {
        let mut bench = Bench::collector();
        bench.receive(&[message]);
        bench.expect_end(notification);
    }
}

#[test]
fn an_igp_copy_of_a_link_neither_replaces_nor_withdraws_it() {
    let copy = LINK.replacen("[05", "[03", 1);
    let mut bench = Bench::collector();
    bench.receive(&[&update(LINK, IBGP_PATH, LINK_TLVS)]);
    bench.receive(&[&update(&copy, IBGP_PATH, "0447 [01]"), &withdrawal(&copy)]);
    bench.receive(&[&update(&copy, IBGP_PATH, LINK_TLVS), &withdrawal(&copy)]);
    assert_eq!(bench.learned(), [link(), link()].map(Learned::Advert));
}

#[test]
fn a_neighbour_that_passes_a_limit_loses_its_session() {
    // 50 nodes in each message; with 100 bits each, the limit on bits comes first.
    for (bits, allowed) in [(0, 100_000), (100, 20_000)] {
        let tlvs = "fde0 [00000000 0001 0000]".repeat(bits);
        let template = messages(&[&update(&NODE.repeat(50), IBGP_PATH, &tlvs)]);
        let id_at = |index: usize| 36 + 33 * index + 29;
        let mut bench = Bench::collector();
        for first in (0..=allowed).step_by(50) {
            assert_eq!(bench.row().received, first);
            let mut message = template.clone();
            for index in 0..50 {
                message[id_at(index)..][..4]
                    .copy_from_slice(&((first + index) as u32).to_be_bytes());
            }
            bench.event(StreamEvent::Received(message.into()));
            bench.learned();
        }
        bench.expect_end("06 01");
    }
}
