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
