//! A `[[path]]` with `egress`: PCReq, PCRep and PCNtf.

use super::*;

const PATH: &str = "[[path]]\nname = 'tv'\nsource = '10.1.0.10'\ngroup = '232.1.1.1'\negress = ['192.0.2.3', '192.0.2.4']\nobjective = 'min-cost'";
const LEAVES: &str = "192.0.2.1 192.0.2.3 192.0.2.4";

fn request(id: u8) -> String {
    format!(
        "PCReq[ RP![00001000 000000{id:02x} {IETF}] ENDPOINTS.3![00000001 {LEAVES}] OF[0008 0000] ]"
    )
}

fn reply(id: u8, objects: &str) -> String {
    format!("PCRep[ RP![00001000 000000{id:02x} {IETF}] {objects} ]")
}

/// Its first request has been sent.
fn asking(offered: &str) -> Bench {
    let mut bench = start(&config(ONE_PCE, &format!("{PATH}\ndelegate = false")));
    bench.open(1, offered);
    assert_eq!(bench.take(1).last().map(|message| message[1]), Some(3));
    bench
}

#[test]
fn under_ietf_a_request_comes_first_and_the_answer_is_delegated_with_the_n_flag() {
    let mut bench = start(&config(ONE_PCE, PATH));
    bench.open(1, EVERYTHING);
    bench.expect(1, &format!("{END_OF_SYNC} {}", request(1)));
    let (ero, ids) = (ietf_set(0, &[3, 4, 10]), identifiers(1, 1));
    let lsp = format!("LSP[00001119 T17['tv'] {ids} T32[192.0.2.1 0001 0001 192.0.2.1 00000001]]");
    bench.exchange(
        1,
        &reply(1, &format!("ERO[{ero}]")),
        &format!("PCRpt[ SRP[00*8 {IETF} {FLOW}] {lsp} ENDPOINTS.3[00000003 {LEAVES}] S2LS[00000001] ERO[{ero}] RRO[{ero}] OF[0008 0000] ]"),
    );
    assert_eq!(bench.bits(), [3, 4, 10]);
}

#[test]
fn under_chen_the_type_is_in_an_srp_too_and_is_accepted_from_either() {
    for (rp, srp) in [(CHEN, String::new()), ("", format!("SRP[00*8 {CHEN}]"))] {
        let mut bench = start(&config(ONE_PCE, &format!("{PATH}\ndelegate = false")));
        bench.open(1, ONLY_CHEN);
        let expected = format!(
            "PCReq[ RP![00001000 00000001 {CHEN}] SRP[00*8 {CHEN} {FLOW}] ENDPOINTS.3![00000001 {LEAVES}] OF[0008 0000] ]"
        );
        assert_eq!(bench.take(1).pop(), Some(bytes(&expected)));
        bench.send(
            1,
            &format!("PCRep[ RP![00001000 00000001 {rp}] {srp} ERO[3f08 0000 000a 0003] ]"),
        );
        assert_eq!(bench.bits(), [3, 10]);
    }
}

#[test]
fn no_path_an_error_a_cancellation_and_silence_are_each_shown_and_asked_again() {
    for (answer, wait, shown) in [
        (
            reply(1, "NOPATH[00000000 T1[00000002]]"),
            5.0,
            "does not know an egress",
        ),
        (
            reply(1, "NOPATH[00000000 T1[00000080]] UNREACH[192.0.2.4]"),
            5.0,
            "192.0.2.4 among them",
        ),
        (
            "PCErr[ RP[00001000 00000001] ERROR[0000 05 01] ]".into(),
            5.0,
            "error 5/1",
        ),
        (
            "PCNtf[ RP[00001000 00000001] NOTIFICATION[0000 01 02] ]".into(),
            5.0,
            "cancelled",
        ),
        (
            "PCNtf[ RP[00001000 00000001] NOTIFICATION[0000 02 01 T2[00000014]] ]".into(),
            20.0,
            "overloaded",
        ),
        (String::new(), 30.0, "has given it no tree"),
    ] {
        let mut bench = asking(ONLY_IETF);
        bench.send(1, &answer);
        assert!(bench.problems().contains(shown), "{}", bench.problems());
        bench.take(1);
        bench.wait(wait - 0.1);
        bench.expect(1, "");
        bench.wait(0.1);
        bench.expect(1, &request(2));
    }
}

#[test]
fn a_path_that_is_not_delegated_takes_no_update_and_no_stray_reply() {
    let (mut bench, ero) = (asking(ONLY_IETF), ietf_set(0, &[3, 10]));
    bench.exchange(
        1,
        &reply(9, &format!("ERO[{ero}]")),
        &format!("PCErr[ RP[00001000 00000009 {IETF}] ERROR[0000 08 00] ]"),
    );
    bench.send(1, &reply(1, &format!("ERO[{ero}]")));
    bench.take(1);
    bench.exchange(
        1,
        &update(1, "00001009", ""),
        &format!("PCErr[ SRP[00*7 01 {IETF}] ERROR[0000 13 01] LSP[00001000] ]"),
    );
    bench.wait(3600.0);
    assert_eq!(bench.bits(), [3, 10]);
}

#[test]
fn a_reply_in_fragments_is_used_only_when_it_is_whole() {
    let first =
        reply(1, &format!("ERO[{}]", ietf_set(0, &[10]))).replace("RP![00001000", "RP![00003000");
    let mut bench = asking(ONLY_IETF);
    bench.send(1, &first);
    assert!(bench.bits().is_empty());
    bench.send(1, &reply(1, &format!("ERO[{}]", ietf_set(1, &[10]))));
    assert_eq!(bench.bits(), [10, 266]);

    let mut bench = asking(ONLY_IETF);
    bench.exchange(
        1,
        &first.repeat(16),
        &format!(
            "PCErr[ RP[00003000 00000001 {IETF}] ERROR[0000 12 01] ] {}",
            close(1)
        ),
    );
    assert!(bench.bits().is_empty());
}

#[test]
fn the_rest_of_a_reply_is_dropped_after_a_faulty_fragment() {
    let mut bench = asking(ONLY_IETF);
    let first = reply(1, "ERO[3e04 0300]").replace("RP![00001000", "RP![00003000");
    bench.exchange(
        1,
        &(first + &reply(1, &format!("ERO[{}]", ietf_set(1, &[10])))),
        &format!("PCErr[ RP[00003000 00000001 {IETF}] ERROR[0000 0a f3] ]"),
    );
    assert!(bench.bits().is_empty());
    bench.wait(30.0);
    bench.expect(1, &request(2));
}

#[test]
fn a_reply_is_refused_without_the_p_flag_or_under_another_path_setup_type() {
    let chen = "ERO[3f08 0000 000a 0003]";
    let ietf = format!("ERO[{}]", ietf_set(0, &[3, 10]));
    for (offered, flag, setup, ero, code, then) in [
        (ONLY_IETF, "", IETF, &*ietf, "0a 01", String::new()),
        (ONLY_IETF, "!", CHEN, chen, "15 02", close(1)),
        (EVERYTHING, "!", CHEN, chen, "15 02", close(1)),
    ] {
        let (mut bench, rp) = (asking(offered), format!("[00001000 00000001 {setup}]"));
        bench.exchange(
            1,
            &format!("PCRep[ RP{flag}{rp} {ero} ]"),
            &format!("PCErr[ RP{rp} ERROR[0000 {code}] ] {then}"),
        );
        assert!(bench.bits().is_empty());
    }
}

#[test]
fn a_request_waits_until_the_pce_says_that_its_overload_has_ended() {
    let mut bench = asking(ONLY_IETF);
    bench.send(1, "PCNtf[ RP[00001000 00000001] NOTIFICATION[0000 02 01] ]");
    bench.take(1);
    bench.wait(300.0);
    bench.expect(1, "");
    bench.exchange(1, "PCNtf[ NOTIFICATION[0000 02 02] ]", &request(2));
}

#[test]
fn five_replies_to_no_request_in_a_minute_end_the_session() {
    let (mut bench, stray) = (synchronised(ONLY_IETF, ""), reply(9, "NOPATH[00000000]"));
    let refusal = format!("PCErr[ RP[00001000 00000009 {IETF}] ERROR[0000 08 00] ]");
    bench.exchange(1, &stray.repeat(4), &refusal.repeat(4));
    bench.wait(60.0);
    bench.exchange(1, &stray.repeat(5), &(refusal.repeat(5) + &close(4)));
}
