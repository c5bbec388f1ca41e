//! Frames against bytes laid out from the RFCs, and the decoder against bad input.

use proptest::prelude::*;

use super::*;

/// RFC 3376 section 4.1, from 10.0.0.100.
const GENERAL_QUERY: &str = "01005e000001 020000000064 0800
    46c00024 00004000 0102f9ae 0a000064 e0000001 94040000
    1164ec1e 00000000 027d0000";

/// RFC 3810 section 5.1, with the S flag.
const SOURCE_QUERY: &str = "333300000001 020000000064 86dd
    6c000000 0034 00 01 fe800000000000000000000000000064 ff3e0000000000000000000000000001
    3a00 05020000 0100
    820051cc 03e80000 ff3e0000000000000000000000000001 0a7d0001
    20010000000000000000000000000001";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

fn sender(family: Family) -> Sender {
    Sender {
        host: host(numbered(family, [10, 0], 0xfe80, 100)),
        mtu: 1500,
        local_only: false,
        region: 0,
    }
}

fn message(frame: &[u8]) -> Result<Message, Ignored> {
    decode(frame).map(|packet| packet.expect("IGMP or MLD").message)
}

/// Sets the checksums right, so that damage gets as far as the parser.
fn mend(frame: &mut [u8]) {
    let sum = |bytes: &[u8]| -> usize {
        let weighted = bytes.iter().zip([256, 1].into_iter().cycle());
        weighted
            .map(|(&byte, weight)| usize::from(byte) * weight)
            .sum()
    };
    let end = frame.len();
    let fields = match frame[12] {
        0x08 => vec![(24, 14..38, 0), (40, 38..end, 0)],
        _ => vec![(64, 62..end, sum(&frame[22..54]) + end - 62 + 58)],
    };
    for (at, covered, pseudo_header) in fields {
        frame[at..at + 2].fill(0);
        let folded = (sum(&frame[covered]) + pseudo_header + 0xfffe) % 0xffff + 1;
        frame[at..at + 2].copy_from_slice(&(!(folded as u16)).to_be_bytes());
    }
}

#[test]
fn queries_have_the_bytes_of_the_rfcs() {
    let specific = Query {
        group: Some(ip("ff3e::1")),
        sources: vec![ip("2001::1")],
        max_response: secs(1.0),
        suppress: true,
        ..general_query(Version::V3)
    };
    for (family, query, wire) in [
        (Family::V4, general_query(Version::V3), GENERAL_QUERY),
        (Family::V6, specific, SOURCE_QUERY),
    ] {
        let query = Message::Query(query);
        assert_eq!(sender(family).frames(query.clone()), [bytes(wire)]);
        assert_eq!(message(&bytes(wire)), Ok(query));
    }
}

#[test]
fn an_ingress_marks_its_reports_in_a_reserved_field_or_else_in_the_ip_header() {
    // RFC 3810 section 5.2, with 0x00b1 in the second Reserved field.
    let mut wire = bytes(
        "333300000016 020000000064 86dd
        6c000000 0024 00 01 fe800000000000000000000000000064 ff020000000000000000000000000016
        3a00 05020000 0100
        8f000000 00b10001 04000000 ff0e0000000000000000000000000001",
    );
    mend(&mut wire);
    let frame = |family, version, local_only| {
        let record = Record {
            kind: RecordKind::ToExclude,
            group: numbered(family, [239, 1], 0xff0e, 1),
            sources: Vec::new(),
        };
        let sender = Sender {
            local_only,
            ..sender(family)
        };
        sender
            .frames(Message::Report(version, vec![record]))
            .remove(0)
    };
    assert_eq!(frame(Family::V6, Version::V3, true), wire);
    for family in Family::BOTH {
        for marked in [false, true] {
            let packet = decode(&frame(family, Version::V3, marked));
            assert_eq!(packet.unwrap().unwrap().local_only, marked);
        }
        let [marked, plain] = [true, false].map(|mark| frame(family, Version::V2, mark));
        let at = if family == Family::V4 { 18 } else { 16 };
        assert_eq!(
            [&marked[at..at + 2], &plain[at..at + 2]],
            [[0, 0xb1], [0, 0]]
        );
        assert!(decode(&marked).unwrap().unwrap().local_only);
    }
}

#[test]
fn older_queries_are_shorter() {
    for (family, version, length) in [
        (Family::V4, Version::V1, 38 + 8),
        (Family::V4, Version::V2, 38 + 8),
        (Family::V6, Version::V2, 62 + 24),
    ] {
        let query = Message::Query(general_query(version));
        let frame = &sender(family).frames(query.clone())[0];
        assert_eq!((frame.len(), message(frame)), (length, Ok(query)));
    }
}

#[test]
fn long_times_take_the_floating_point_form() {
    let query = |max_response, interval| {
        Message::Query(Query {
            max_response: secs(max_response),
            interval: secs(interval),
            ..general_query(Version::V3)
        })
    };
    // 0xaf is (16 + 15) << (2 + 3) tenths, and 0x93 is (16 + 3) << (1 + 3) seconds.
    let frame = &sender(Family::V4).frames(query(99.2, 300.0))[0];
    assert_eq!((frame[39], frame[47]), (0xaf, 0x93));
    assert_eq!(message(frame), Ok(query(99.2, 304.0)));
    // 0x8388 is (4096 + 0x388) << 3 milliseconds.
    let frame = &sender(Family::V6).frames(query(40.0, 1e6))[0];
    assert_eq!((&frame[66..68], frame[87]), (&[0x83, 0x88][..], 0xff));
    assert_eq!(message(frame), Ok(query(40.0, 31_744.0)));
}

#[test]
fn each_fault_has_its_cause() {
    let (v4, v6) = (GENERAL_QUERY, SOURCE_QUERY);
    for (wire, at, value, mended, expected) in [
        (v4, 25, &[0][..], false, Ignored::Checksum),
        (v4, 39, &[1], false, Ignored::Checksum),
        (v4, 22, &[2], true, Ignored::Ttl),
        (v4, 20, &[0x20], true, Ignored::Malformed),
        (v4, 17, &[0x25], true, Ignored::Malformed),
        (v4, 26, &[224], true, Ignored::OffLink),
        (v4, 38, &[0x13], true, Ignored::UnknownType),
        (v4, 42, &[10], true, Ignored::BadGroup),
        (v4, 49, &[1], true, Ignored::Malformed),
        (v6, 67, &[0], false, Ignored::Checksum),
        (v6, 21, &[255], true, Ignored::Ttl),
        (v6, 56, &[1], true, Ignored::NoRouterAlert),
        (v6, 22, &[0x20], true, Ignored::OffLink),
        (v6, 22, &[0; 16], true, Ignored::NoAddress),
        (v6, 90, &[0xff], true, Ignored::BadSource),
        (v6, 89, &[2], true, Ignored::Malformed),
        (v6, 55, &[200], true, Ignored::Malformed),
    ] {
        let mut frame = bytes(wire);
        frame[at..at + value.len()].copy_from_slice(value);
        if mended {
            mend(&mut frame);
        }
        assert_eq!(message(&frame), Err(expected), "{value:?} at {at}");
    }
}

#[test]
fn igmp_needs_no_router_alert_and_skips_what_it_does_not_know() {
    // A record of type 9, a record with a word of auxiliary data, and Ethernet padding.
    let mut frame = bytes(
        "01005e000016 020000000001 0800 46000038 00000000 01020000 0a000001 e0000016 01010101
        22000000 00000002 09000000 ef010101 05010001 e8010101 0a090909 deadbeef",
    );
    mend(&mut frame);
    frame.extend([0xaa; 4]);
    let record = Record {
        kind: RecordKind::Allow,
        group: ip("232.1.1.1"),
        sources: vec![ip("10.9.9.9")],
    };
    assert_eq!(
        message(&frame),
        Ok(Message::Report(Version::V3, vec![record]))
    );
}

fn any_report() -> impl Strategy<Value = (Family, Vec<Record>)> {
    let record = (
        0..6usize,
        any::<u16>(),
        prop_oneof![9 => 0..4u16, 1 => 0..800u16],
    );
    (0..2usize, prop::collection::vec(record, 1..12)).prop_map(|(family, records)| {
        let family = Family::BOTH[family];
        let records = records.into_iter().map(|(kind, group, sources)| Record {
            kind: RecordKind::ALL[kind],
            group: numbered(family, [239, 1], 0xff0e, group),
            sources: Vec::from_iter((0..sources).map(|n| numbered(family, [10, 9], 0x2001, n))),
        });
        (family, records.collect())
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn reports_are_split_to_the_mtu_and_lose_nothing((family, records) in any_report()) {
        let flat = |records: Vec<Record>| {
            Vec::from_iter(records.into_iter().flat_map(|record| {
                let sources = Want::new(record.sources.clone(), record.sources.is_empty().then(Vec::new));
                Vec::from_iter(sources.joins().map(|source| (record.kind, record.group, source)))
            }))
        };
        let mut decoded = Vec::new();
        for frame in sender(family).frames(Message::Report(Version::V3, records.clone())) {
            assert!(frame.len() <= 1514);
            let Ok(Message::Report(Version::V3, part)) = message(&frame) else {
                panic!("not a report");
            };
            decoded.extend(part);
        }
        assert_eq!(flat(decoded), flat(records));
    }

    #[test]
    fn damage_never_panics_and_a_cut_frame_is_refused(
        (family, records) in any_report(),
        damage in prop::collection::vec((14..120usize, any::<u8>()), 1..5),
        cut: prop::sample::Index,
    ) {
        let mut frame = sender(family).frames(Message::Report(Version::V3, records)).remove(0);
        assert_eq!(decode(&frame[..cut.index(frame.len())]), Err(Ignored::Malformed));
        for (at, value) in damage {
            let at = at.min(frame.len() - 1);
            frame[at] = value;
        }
        mend(&mut frame);
        if let Ok(Some(Packet { message: Message::Report(_, records), .. })) = decode(&frame) {
            assert!(records.iter().all(|r| r.group.is_multicast() && r.sources.is_sorted()));
        }
    }
}
