//! Opening, keeping and losing a session (RFC 5440), and messages that are wrong.

use super::*;
use crate::model::stream::StreamEvent;

#[test]
fn the_open_offers_what_the_config_says() {
    for (keys, offered) in [
        ("", &*format!("{EVERYTHING} {OUR_EXTENSIONS}")),
        (
            ", offer = ['li']",
            "T16[800001c5] T34[00000001 00] T51[0000] T65525[0000003f]",
        ),
        (
            ", offer = ['ietf']",
            "T16[000001c5] T34[00000002 00fa0000 T65526[00000001]] T51[0000] T65525[0000003e]",
        ),
        (
            ", offer = ['chen'], chen-encoding = 'sets'",
            "T16[000001c5] T34[00000002 00fb0000 T65527[00000803]] T51[0000] T65525[0000003e]",
        ),
        (
            ", offer = ['chen', 'li'], code-points = { chen-pst = 2, chen-capability = 1, multicast-flag = 0x10000, extensions-tlv = 65504 }",
            "T16[000101c5] T34[00000002 00020000 T1[00000000]] T51[0000] T65504[0000003f]",
        ),
    ] {
        let mut bench = start(&config(
            &format!("pce = [{{ address = '198.51.100.1'{keys} }}]"),
            "",
        ));
        assert_eq!(
            words(&bench.connect(1)),
            words(&bytes(&open(offered))),
            "{keys}"
        );
    }
}

#[test]
fn code_points_for_one_pce_override_those_for_all() {
    let top = "code-points = { ietf-pst = 7, ietf-ero = 40, ietf-rro = 41, identifiers-tlv = 900 }
               pce = [{ address = '198.51.100.1', code-points.ietf-pst = 8 }, { address = '198.51.100.2' }]";
    let mut bench = start(&config(top, ""));
    let set = |kind: u8| format!("{kind:02x} {}", &ietf_set(0, &[10])[2..]);
    for (peer, pst) in [(1, 8), (2, 7)] {
        bench.open(
            peer,
            &format!("T16[00000005] T34[00000001 0{pst}000000 T65526[00000001]]"),
        );
        bench.take(peer);
    }
    bench.send(
        1,
        &format!(
            "PCInitiate[ SRP[00*7 01 T28[00000008] {FLOW}] LSP[00000009 T17['tv']] ERO[{}] ]",
            set(40)
        ),
    );
    for (peer, srp, flags) in [
        (1, "01 T28[00000008]", "099"),
        (2, "00 T28[00000007]", "098"),
    ] {
        let lsp = format!("LSP[00001{flags} T17['tv'] T900[00000001 192.0.2.1 0001 0000]]");
        bench.expect(
            peer,
            &format!(
                "PCRpt[ SRP[00*7 {srp} {FLOW}] {lsp} ERO[{}] RRO[{}] ]",
                set(40),
                set(41)
            ),
        );
    }
}

#[test]
fn an_open_that_cannot_be_used_gets_its_error_and_ends_the_session() {
    for (sent, code) in [
        (open("T16[00000005] T34[00000001 fa]"), "0a f0"),
        (open("T16[00000005] T34[00000000]"), "0a 0b"),
        ("Open[ OPEN[40 1e 78 00] ]".into(), "01 08"),
        ("Keepalive[]".into(), "01 01"),
        ("M13[]".into(), "19 04"),
    ] {
        let mut bench = start(&config(ONE_PCE, ""));
        bench.connect(1);
        bench.exchange(1, &sent, &format!("PCErr[ ERROR[0000 {code}] ]"));
        assert!(bench.peer(1).is_closed);
    }
}

#[test]
fn a_peer_that_stalls_while_opening_is_dropped_after_a_minute() {
    for (sent, code) in [(String::new(), 2), (open(EVERYTHING), 7)] {
        let mut bench = start(&config(ONE_PCE, ""));
        bench.connect(1);
        bench.send(1, &sent);
        bench.wait(59.9);
        bench.expect(1, "");
        bench.wait(0.1);
        bench.expect(1, &format!("PCErr[ ERROR[0000 01 0{code}] ]"));
    }
}

#[test]
fn timers_are_negotiated_once_each_way_and_never_loop() {
    let timers = |keepalive: u8, dead: u8| {
        format!("OPEN[20 {keepalive:02x} {dead:02x} 00 {EVERYTHING} {OUR_EXTENSIONS}]")
    };
    let proposal =
        |keepalive, dead| format!("PCErr[ ERROR[0000 01 04] {} ]", timers(keepalive, dead));
    let unsound = format!("Open[ {} ]", timers(30, 10));

    let mut bench = start(&config(ONE_PCE, ""));
    bench.connect(1);
    bench.exchange(1, &unsound, &proposal(30, 120));
    bench.exchange(1, &proposal(5, 20), &format!("Open[ {} ]", timers(5, 20)));
    bench.exchange(1, &(open(EVERYTHING) + "Keepalive[]"), END_OF_SYNC);
    bench.wait(50.0);
    bench.expect(1, "");
    assert_eq!(bench.peer(1).keepalives, 1 + 10);

    for (again, code) in [(unsound.clone(), 5), (proposal(6, 24), 6)] {
        let mut bench = start(&config(ONE_PCE, ""));
        bench.connect(1);
        bench.send(1, &(unsound.clone() + &proposal(5, 20)));
        bench.take(1);
        bench.exchange(1, &again, &format!("PCErr[ ERROR[0000 01 0{code}] ]"));
        assert!(bench.peer(1).is_closed);
    }
}

#[test]
fn the_dead_timer_ends_a_silent_session_and_the_path_forwards_on() {
    let mut bench = synchronised(EVERYTHING, "");
    create_tv(&mut bench);
    bench.peer(1).is_alive = false;
    bench.wait(119.9);
    bench.expect(1, "");
    assert_eq!(bench.peer(1).keepalives, 1 + 3);
    bench.wait(0.1);
    bench.expect(1, &close(2));
    bench.wait(86_400.0);
    assert_eq!(bench.bits(), [2, 10]);
    assert!(bench.problems().contains("dead timer"));
}

#[test]
fn a_pce_that_lacks_what_we_need_stays_up_and_is_shown_as_unusable() {
    for (keys, offered, reason) in [
        (
            "",
            "T16[00000005] T34[00000001 01]",
            "no BIER-TE path setup type (it lists [1])",
        ),
        (
            "",
            "T34[00000001 fa000000 T65526[00000001]]",
            "not stateful",
        ),
        (
            "",
            "T16[00000005] T34[00000001 fb]",
            "unusable: the peer lists chen's path setup type without capability sub-TLV 65527.",
        ),
        (
            "",
            "T16[00000005] T34[00000001 fb000000 T1[00000000]]",
            "without capability sub-TLV 65527 (it has sub-TLVs [1]; see `chen-capability`)",
        ),
        (
            ", paths = 'chen'",
            "T16[80000005] T34[00000001 fb]",
            "`paths` asks for: the peer lists chen's path setup type without",
        ),
        (
            ", offer = ['ietf']",
            ONLY_CHEN,
            "offers chen, which `offer` leaves out",
        ),
        (
            ", offer = ['ietf']",
            ONLY_LI,
            "offers li, which `offer` leaves out",
        ),
        (
            "",
            "T16[00000005] T34[00000001 fa000000 T65526[00000000]]",
            "the U flag of ietf's capability",
        ),
        (", paths = 'chen'", ONLY_IETF, "chen's path setup type"),
        (", joins = 'mri'", ONLY_CHEN, "li's multicast flag"),
    ] {
        let mut bench = start(&config(
            &format!("pce = [{{ address = '198.51.100.1'{keys} }}]"),
            "",
        ));
        bench.open(1, offered);
        bench.wait(600.0);
        assert_eq!(bench.show(Table::Pce)[0]["state"], "up, unusable");
        let problems = bench.problems();
        assert!(
            problems.contains("up, unusable") && problems.contains(reason),
            "{problems}"
        );
    }
    let mut bench = synchronised(ONLY_IETF, "");
    bench.set_member(true);
    bench.expect(1, "");
    assert!(bench.problems().contains("is not told of joins"));
}

#[test]
fn messages_give_the_same_result_however_they_are_cut_and_however_slowly_answers_are_read() {
    let flow = |n: u32| format!("T257[0000 20 20 10.1.0.10 232.1.1.{n}]");
    let stream =
        bytes(&String::from_iter((1..=50).map(|n| {
            initiate(n, &format!("p{n}"), &flow(n), &ietf_set(0, &[10]))
        })));
    let outcomes = [(stream.len(), true), (1, true), (7, false)].map(|(size, is_reading)| {
        let mut bench = synchronised(EVERYTHING, "");
        bench.set_reading(1, is_reading);
        stream
            .chunks(size)
            .for_each(|piece| bench.event(1, StreamEvent::Received(piece.to_vec().into())));
        bench.set_reading(1, true);
        (bench.take(1), bench.machine.flows())
    });
    assert_eq!((outcomes[0].0.len(), outcomes[0].1.len()), (50, 50));
    assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]));
}

#[test]
fn an_unsound_length_closes_the_session_with_its_reason_and_forwarding_goes_on() {
    for (sent, reason) in [
        ("PCUpd[ 21100000 ]", "object class 33 has length 0"),
        ("PCUpd[ 21100010 00*8 ]", "runs past its message"),
        (
            "PCUpd[ SRP[00*8 001c0008 000000fa] ]",
            "runs past its parent",
        ),
        ("PCUpd[ SRP[00*8 T28[]] ]", "4 octets are needed"),
        (
            "PCUpd[ SRP[00*8] LSP[00001009 T17[]] ]",
            "SYMBOLIC-PATH-NAME has length 0",
        ),
        ("200b0000", "a message of length 0"),
        ("400b0004", "PCEP version 2"),
    ] {
        let mut bench = synchronised(EVERYTHING, "");
        create_tv(&mut bench);
        bench.exchange(1, sent, &close(3));
        assert!(bench.problems().contains(reason), "{}", bench.problems());
        assert_eq!(bench.bits(), [2, 10]);
    }
}

#[test]
fn what_is_unknown_is_skipped_unless_it_has_the_p_flag() {
    let mut bench = synchronised(EVERYTHING, "");
    create_tv(&mut bench);
    let ero = ietf_set(0, &[3, 10]);
    let with = |object: &str| {
        format!(
            "PCUpd[ SRP[7ffffffe 00000002 T999[01] {IETF}] LSP[00001009 T998[]] ERO[{ero}] {object} ]"
        )
    };
    bench.exchange(1, &with("O200![00000000]"), &error(2, IETF, 3, 1));
    bench.exchange(1, &with("OF.9![00000000]"), &error(2, IETF, 3, 2));
    assert_eq!(bench.bits(), [2, 10]);
    bench.exchange(
        1,
        // BANDWIDTH, XRO, VENDOR-INFORMATION and ASSOCIATION.
        &with("O200[00000000] OF.9[] O5![00000000] O17![00000000] O34![00007ed9] O40![00000000 00010001 c0000201]"),
        &tv_report(2, "099", "", &ero),
    );
}

#[test]
fn unknown_messages_are_refused_and_five_in_a_minute_end_the_session() {
    let (mut bench, refusal) = (synchronised(EVERYTHING, ""), "PCErr[ ERROR[0000 02 00] ]");
    bench.exchange(1, &"M99[]".repeat(4), &refusal.repeat(4));
    bench.wait(60.0);
    bench.exchange(1, &"M99[]".repeat(4), &refusal.repeat(4));
    bench.exchange(1, "M99[]", &format!("{refusal} {}", close(5)));
}

#[test]
fn a_missing_object_is_named_and_the_session_stays() {
    let mut bench = synchronised(EVERYTHING, "");
    let srp = format!("SRP[00*7 05 {IETF}]");
    bench.exchange(
        1,
        "PCUpd[ LSP[00001009] ERO[] ]",
        "PCErr[ ERROR[0000 06 0a] ]",
    );
    bench.exchange(1, &format!("PCUpd[ {srp} ERO[] ]"), &error(5, IETF, 6, 8));
    bench.exchange(
        1,
        &format!("PCUpd[ {srp} LSP[00001009] ]"),
        &error(5, IETF, 6, 9),
    );
    bench.exchange(
        1,
        &format!("PCInitiate[ {srp} LSP[00000009] ERO[] ]"),
        &error(5, IETF, 10, 8),
    );
    bench.exchange(
        1,
        &format!("PCInitiate[ {srp} LSP[00007009 T17['x']] ERO[] ]"),
        &error(5, IETF, 19, 8),
    );
    bench.exchange(1, &update(5, "00007009", ""), &error(5, IETF, 19, 3));
    assert!(!bench.peer(1).is_closed);
}

#[test]
fn a_path_setup_type_that_we_do_not_run_is_refused_as_rfc_8408_says() {
    for setup in ["T28[00000001]", CHEN, ""] {
        let mut bench = synchronised(ONLY_IETF, "");
        let sent = format!(
            "PCInitiate[ SRP[00*7 01 {setup} {FLOW}] LSP[00000009 T17['x']] ERO[0108 192.0.2.9 2000] ]"
        );
        bench.exchange(1, &sent, &(error(1, setup, 21, 1) + &close(1)));
    }
}

#[test]
fn an_update_that_needs_a_capability_which_the_pce_lacks_ends_the_session() {
    let stateless = "T34[00000001 fa000000 T65526[00000001]]";
    for (offered, lsp, value) in [(stateless, "00001009", 2), (ONLY_IETF, "00001109", 12)] {
        let mut bench = start(&config(ONE_PCE, ""));
        bench.open(1, offered);
        bench.take(1);
        bench.exchange(
            1,
            &update(1, lsp, ""),
            &(error(1, IETF, 19, value) + &close(1)),
        );
    }
}
