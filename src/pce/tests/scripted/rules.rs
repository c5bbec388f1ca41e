//! What the RFCs ask of a PCE whose router is odd or wrong.

use super::*;

const CLOSE: &str = "Close[ CLOSE[00000001] ]";

/// Router 3 has joined, and router 1 has been sent the PCInitiate, with SRP-ID 1, for its tree.
fn initiating(offered: &str) -> Bench {
    let mut bench = start(SOURCE);
    bench.synchronise(1, offered, "");
    bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
    assert_eq!(bench.take(1).pop().map(|message| message[1]), Some(12));
    bench
}

/// Of that tree, as LSP 7.
fn tree_report(srp: u8, flags: &str) -> String {
    format!(
        "PCRpt[ SRP[00*7 {srp:02x} {IETF} {FLOW}] LSP[00007{flags} {}] ERO[{}] ]",
        identifiers(7, 1),
        ietf_set(0, &[3, 10, 12])
    )
}

#[test]
fn a_chen_encoding_that_we_do_not_speak_is_named() {
    let mut bench = start("");
    bench.synchronise(
        1,
        &ONLY_CHEN.replace("T65527[00000000]", "T65527[00000403]"),
        "",
    );
    assert_eq!(bench.show(Table::Pce)[0]["state"], "up, unusable");
    assert!(bench.problems().contains("has SILen 4 and BitStrLen 3"));
}

#[test]
fn a_router_that_clears_ietfs_u_flag_is_sent_no_update() {
    for (flag, updates) in [(1, 1), (0, 0)] {
        let sub_tlv = format!("T65526[0000000{flag}]");
        let mut bench = initiating(&ONLY_IETF.replace("T65526[00000001]", &sub_tlv));
        bench.send(1, &tree_report(1, "099"));
        bench.synchronise(2, ONLY_CHEN, &chen_join(2, true));
        assert_eq!(bench.take(1).len(), updates);
    }
}

#[test]
fn an_answer_under_another_path_setup_type_ends_the_session() {
    let under_chen = |srp: u8| {
        let lsp = format!("LSP[00007099 {}]", identifiers(7, 1));
        format!("PCRpt[ SRP[00*7 0{srp} {CHEN} {FLOW}] {lsp} ERO[3f0c 0000 000c 000a 0003 0000] ]")
    };
    let mut bench = initiating(EVERYTHING);
    bench.exchange(1, &(tree_report(1, "099") + &under_chen(0)), "");
    initiating(EVERYTHING).exchange(
        1,
        &under_chen(1),
        &format!("PCErr[ SRP[00*7 01 {CHEN}] ERROR[0000 15 02] ] {CLOSE}"),
    );
}

#[test]
fn a_router_may_remove_our_path_but_not_revoke_its_delegation() {
    let revoked = bytes(&format!("PCErr[ SRP[00*8 {IETF}] ERROR[0000 13 07] ]"));
    for (flags, expected) in [("098", vec![revoked]), ("084", vec![])] {
        let mut bench = initiating(ONLY_IETF);
        bench.exchange(1, &tree_report(1, "099"), "");
        bench.send(1, &tree_report(0, flags).repeat(2));
        let errors = bench.take(1).into_iter().filter(|message| message[1] == 6);
        assert_eq!(Vec::from_iter(errors), expected);
        assert!(!bench.peer(1).is_closed);
    }
}

#[test]
fn a_report_that_was_not_negotiated_or_is_not_whole_gets_its_error() {
    let stateless = "T34[00000001 fa000000 T65526[00000001]]";
    let p2mp = "T32[192.0.2.1 0001 0001 192.0.2.1 00000001]";
    for (offered, flags, tlv, state, code, then) in [
        (stateless, "018", "", "", "13 05", CLOSE),
        (ONLY_IETF, "118", p2mp, "S2LS[00000001]", "13 0b", CLOSE),
        (EVERYTHING, "118", "", "S2LS[00000001]", "06 0e", CLOSE),
        (EVERYTHING, "118", p2mp, "", "06 0d", ""),
        (EVERYTHING, "108", p2mp, "S2LS[00000001]", "0a 16", ""),
    ] {
        let mut bench = start("");
        bench.dial(1);
        bench.open(1, offered);
        let lsp = format!("LSP[00001{flags} {} {tlv}]", identifiers(1, 1));
        bench.exchange(
            1,
            &format!("PCRpt[ SRP[00*8 {IETF}] {lsp} ENDPOINTS.3[00000004 192.0.2.1 192.0.2.3] {state} ERO[] ]"),
            &format!("PCErr[ SRP[00*8 {IETF}] ERROR[0000 {code}] ] {then}"),
        );
    }
}

#[test]
fn identifiers_name_a_router_with_or_without_their_padding() {
    for (network, tail, routers) in [
        ("192.0.2.", "00", json!(["c"])),
        ("2001:db8::", "00", json!(["c"])),
        ("2001:db8::", "00 00", json!(["c"])),
        ("192.0.2.", "", json!(null)),
    ] {
        let mut bench = start_in(&DOMAIN.replace("192.0.2.", network), "");
        let tlv = format!("T65520[00000001 {network}3 0003 {tail}]");
        // No router is known by this session's address.
        let join = chen_join(3, true).replace(&identifiers(1, 3), &tlv);
        bench.synchronise(9, ONLY_CHEN, &join);
        bench.expect(
            9,
            if tail.is_empty() {
                "Close[ CLOSE[00000003] ]"
            } else {
                ""
            },
        );
        assert_eq!(bench.show(Table::Groups)[0]["routers"], routers);
    }
}

#[test]
fn a_report_in_fragments_counts_only_when_it_is_whole_and_sound() {
    let piece = |srp: u8, flags: &str, leaf: u8, ero: &str| {
        let lsp = format!("LSP[00001{flags} T17['tv'] {}]", identifiers(1, 1));
        format!(
            "PCRpt[ SRP[00*7 0{srp} {CHEN} {FLOW}] {lsp} ENDPOINTS.3[00000003 192.0.2.1 192.0.2.{leaf}] ERO[{ero}] ]"
        )
    };
    let last = piece(0, "009", 3, "");
    let error = |code: &str| format!("PCErr[ SRP[00*8 {CHEN}] ERROR[0000 {code}] ]");
    let both = format!(
        "PCUpd[ SRP[00*7 01 {CHEN}] LSP[00001009] ERO[3f0c 0000 000c 000a 0003 0002] OF[0007 0000] ]"
    );
    for (sent, answer) in [
        (piece(0, "209", 2, "") + &last, both.clone()),
        (piece(9, "209", 2, "") + &last, both),
        (piece(0, "209", 2, "3f04 0000") + &last, error("0a f2")),
        (piece(0, "209", 2, ""), error("12 02") + CLOSE),
    ] {
        let mut bench = start(SOURCE);
        bench.synchronise(1, ONLY_CHEN, "");
        bench.send(1, &sent);
        bench.wait(30.0);
        bench.expect(1, &answer);
    }
}

#[test]
fn an_objective_function_goes_by_its_configured_code() {
    let mut bench = start_in(
        &DOMAIN.replace("[[14, 13]]", "[[4, 5]]"),
        "[code-points]\nof-min-bit-distance = 0x9000",
    );
    bench.synchronise(1, ONLY_IETF, "");
    let rp = format!("[00001000 00000001 {IETF}]");
    let request = |code: &str| {
        format!("PCReq[ RP!{rp} ENDPOINTS.3![00000001 192.0.2.1 192.0.2.3] OF![{code} 0000] ]")
    };
    let direct = ietf_set(0, &[3, 4]);
    bench.exchange(
        1,
        &request("9000"),
        &format!("PCRep[ RP!{rp} ERO[{direct}] OF[9000 0000] ]"),
    );
    bench.exchange(
        1,
        &request("8001"),
        &format!("PCErr[ RP{rp} ERROR[0000 04 04] ]"),
    );
}

#[test]
fn the_connection_of_a_4097th_router_is_closed() {
    let mut bench = start("");
    for number in 0..=4096u16 {
        let [high, low] = number.to_be_bytes();
        bench.dial(1);
        bench.establish(1, [10, 99, high, low].into());
        let opens = bench.take(1).len();
        let expected = if number < 4096 { (1, false) } else { (0, true) };
        assert_eq!((opens, bench.peer(1).is_closed), expected);
    }
}

#[test]
fn a_new_flow_waits_for_routers_that_are_synchronising_but_not_for_long() {
    for (is_slow, bits) in [(false, &[2, 3, 10, 12][..]), (true, &[3, 10, 12])] {
        let mut bench = start(SOURCE);
        bench.synchronise(1, ONLY_IETF, "");
        bench.dial(2);
        bench.open(2, ONLY_CHEN);
        bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
        bench.wait(0.05);
        bench.expect(1, "");
        if is_slow {
            bench.wait(0.06);
        } else {
            bench.send(2, &format!("{} {END_OF_SYNC}", chen_join(2, true)));
        }
        let ero = ietf_set(0, bits);
        bench.expect(
            1,
            &format!(
                "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000009 {TREE_NAME}] ERO[{ero}] ]"
            ),
        );
    }
}

#[test]
fn a_waiting_flow_that_its_ingress_has_had_planned_is_not_planned_again() {
    let mut bench = start(SOURCE);
    bench.dial(2);
    bench.open(2, ONLY_CHEN);
    bench.synchronise(3, ONLY_CHEN, &chen_join(3, true));
    assert_eq!(bench.machine.backlog.len(), 1);
    bench.synchronise(1, ONLY_IETF, "");
    assert_eq!(bench.take(1).pop().map(|message| message[1]), Some(12));
    let plans = bench.machine.backlog.plans();
    bench.wait(0.2);
    assert_eq!(bench.machine.backlog.plans(), plans);
}
