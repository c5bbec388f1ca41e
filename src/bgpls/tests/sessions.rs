//! RFC 4271's state machine.

use super::*;
use crate::api;

#[test]
fn the_open_offers_link_state_and_four_octet_numbers() {
    let capabilities = |asn| format!("(02 (01 (4004 00 47) 41 ({asn}) 06 ()))");
    let narrow = format!("01 04 fde8 005a c0000201 {}", capabilities("0000fde8"));
    Bench::router(LOCAL, 65000).expect(&[&narrow]);
    let wide = format!("01 04 5ba0 005a c0000201 {}", capabilities("fa56ea00"));
    Bench::router(
        Local {
            asn: 4_200_000_000,
            ..LOCAL
        },
        65000,
    )
    .expect(&[&wide]);
}

#[test]
fn each_bad_start_gets_its_notification() {
    let with = |old, new| PEER_OPEN.replacen(old, new, 1);
    for (message, notification) in [
        (with("01 04", "01 03"), "02 01 0004"),
        (with("0000fde8", "0000fde9"), "02 02"),
        (with("c0000209", "00000000"), "02 03"),
        (with("c0000209", "c0000201"), "02 03"),
        (with("(02 (", "(07 ("), "02 04"),
        (with("001e", "0002"), "02 06"),
        (with("4004 00 47", "0001 00 01"), "02 07 0104 4004 00 47"),
        (format!("{PEER_OPEN} 00"), "02 00"),
        (KEEPALIVE.into(), "05 01 04"),
        (END_OF_RIB.into(), "05 01 02"),
        ("04 00".into(), "01 02 0014"),
        ("09".into(), "01 03 09"),
        (format!("02 {}", "00".repeat(4078)), "01 02 1001"),
    ] {
        let mut bench = Bench::router(LOCAL, 65000);
        bench.output();
        bench.receive(&[&message]);
        bench.expect_end(notification);
        assert!(api::bgp::problems(&bench.speaker)[0].contains("sent NOTIFICATION"));
    }
    let mut bench = Bench::collector();
    bench.event(StreamEvent::Received(
        "GET / HTTP/1.1\r\nHost: x\r\n".into(),
    ));
    bench.expect_end("01 01");
}

#[test]
fn unknown_capabilities_are_ignored() {
    let open = PEER_OPEN.replace("41 (", "c8 (0102) 01 (7777 00 77) 41 (");
    Bench::router(LOCAL, 65000).establish(&open);
}

#[test]
fn an_open_with_extended_lengths_is_accepted() {
    // RFC 9072 section 2, with two parameters that are too long together for the plain form.
    let unknown = format!("c8 ({})", "00".repeat(250));
    let open = format!(
        "01 04 fde8 001e c0000209 ff ff 010e 02 00fc {unknown} 02 000c 0104 4004 00 47 4104 0000fde8"
    );
    Bench::router(LOCAL, 65000).establish(&open);
    for (broken, notification) in [
        (open.replace("010e", "010f"), "02 00"),
        (open.replace("02 000c", "07 000c"), "02 04"),
    ] {
        let mut bench = Bench::router(LOCAL, 65000);
        bench.output();
        bench.receive(&[&broken]);
        bench.expect_end(notification);
    }
}

#[test]
fn keepalives_go_at_a_third_of_the_lower_hold_time_and_silence_ends_the_session() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(PEER_OPEN);
    for round in 0..102 {
        assert_eq!(bench.wait(), 10.0);
        bench.expect(&[KEEPALIVE]);
        if round < 100 {
            bench.receive(&[KEEPALIVE]);
        }
    }
    assert_eq!(bench.wait(), 10.0);
    bench.expect_end("04 00");
    assert_eq!(bench.wait(), 0.25);
    bench.answer_dial();
}

#[test]
fn hold_time_zero_runs_no_timer() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(&PEER_OPEN.replace("001e", "0000"));
    assert_eq!(bench.speaker.deadline(), None);
}

#[test]
fn a_peer_that_never_opens_is_dropped_and_forgotten() {
    let mut bench = Bench::new(Speaker::collector(), settings(LOCAL, &[]));
    bench.accept();
    bench.output();
    assert_eq!(bench.wait(), 240.0);
    bench.expect_end("04 00");
    assert_eq!(
        (api::bgp::rows(&bench.speaker, bench.now), bench.learned()),
        (vec![], vec![])
    );
}

#[test]
fn a_refusal_is_shown_and_a_new_session_is_told_everything_again() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.speaker.advertise(link());
    bench.output();
    bench.receive(&["03 02 02"]);
    assert_eq!(bench.output(), (vec![], vec![bench.id]));
    assert!(
        api::bgp::problems(&bench.speaker)[0].contains("received NOTIFICATION 2/2: the AS number")
    );
    for _ in 0..2 {
        bench.wait();
        bench.answer_dial();
        bench.output();
        bench.receive(&[PEER_OPEN, KEEPALIVE]);
        bench.expect(&[KEEPALIVE, &update(LINK, IBGP_PATH, LINK_TLVS), END_OF_RIB]);
        assert_eq!(api::bgp::problems(&bench.speaker), [""; 0]);
        bench.event(StreamEvent::Closed("reset".into()));
        bench.output();
    }
}

#[test]
fn a_collision_keeps_the_connection_that_the_higher_router_id_began() {
    for (peer_id, accepted_wins) in [("c0000209", true), ("c0000109", false)] {
        let open = PEER_OPEN.replace("c0000209", peer_id);
        let mut bench = Bench::router(LOCAL, 65000);
        let dialed = bench.id;
        bench.receive(&[&open]);
        bench.accept();
        bench.output();
        bench.receive(&[&open]);
        let (sent, closed) = bench.output();
        assert!(sent.starts_with(&messages(&["03 06 07"])));
        assert_eq!(closed, [if accepted_wins { dialed } else { bench.id }]);
    }
}

#[test]
fn a_restarted_router_replaces_its_session_but_another_router_does_not() {
    let mut bench = Bench::collector();
    let old = bench.id;
    for (peer_id, replaces) in [("c0000208", false), ("c0000209", true)] {
        bench.accept();
        bench.output();
        bench.receive(&[&PEER_OPEN.replace("c0000209", peer_id), KEEPALIVE]);
        assert_eq!(bench.output().1, [if replaces { old } else { bench.id }]);
    }
    assert_eq!(bench.learned(), [Learned::SessionDown, Learned::SessionUp]);
}

#[test]
fn an_unlisted_router_must_be_of_our_as() {
    let mut bench = Bench::new(Speaker::collector(), settings(LOCAL, &[]));
    bench.accept();
    bench.output();
    bench.receive(&[&PEER_OPEN.replace("fde8", "fde9")]);
    bench.expect_end("02 02");
}

#[test]
fn a_reload_ends_only_the_sessions_that_it_changes() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(PEER_OPEN);
    let both = settings(LOCAL, &[("10.0.0.9", 65000), ("10.0.0.8", 65000)]);
    bench.speaker.configure(bench.now, both);
    let (other, _) = bench.speaker.poll_stream(bench.now).unwrap();
    bench.expect(&[]);
    bench
        .speaker
        .configure(bench.now, settings(LOCAL, &[("10.0.0.9", 65000)]));
    assert_eq!(bench.output(), (vec![], vec![other]));
    bench.speaker.configure(bench.now, settings(LOCAL, &[]));
    bench.expect_end("06 03");

    let mut bench = Bench::collector();
    bench
        .speaker
        .configure(bench.now, settings(LOCAL, &[("10.0.0.9", 65000)]));
    bench.expect(&[]);
    bench
        .speaker
        .configure(bench.now, settings(LOCAL, &[("10.0.0.9", 65001)]));
    let (_, end) = bench.speaker.poll_stream(bench.now).unwrap();
    assert_eq!(end, StreamAction::Close(messages(&["03 06 06"]).into()));
}

#[test]
fn clear_dials_again_and_shutting_down_does_not() {
    let mut bench = Bench::router(LOCAL, 65000);
    bench.establish(PEER_OPEN);
    bench.speaker.clear(bench.now);
    bench.expect_end("06 04");
    bench.wait();
    bench.answer_dial();
    bench.establish(PEER_OPEN);
    bench.speaker.shut_down(bench.now);
    bench.expect_end("06 02");
    bench.accept();
    bench.expect_end("06 05");
    assert_eq!(bench.speaker.deadline(), None);
}
