//! A path's name, number, flow and report, whichever draft it comes in.

use super::*;

#[test]
fn a_path_is_down_and_a_problem_for_as_long_as_it_has_no_flow() {
    let mut bench = synchronised(EVERYTHING, "");
    let (ero, ids) = (ietf_set(0, &[10]), identifiers(1, 1));
    let spec = format!("FLOWSPEC[00000001 0001 0000 T24['pce'] T52[{FLOW}]]");
    let change =
        |object: &str| format!("PCUpd[ SRP[00*7 01 {IETF}] LSP[00001009] ERO[{ero}] {object} ]");
    for (sent, flags, more) in [
        (initiate(1, "tv", "", &ero), "089", String::new()),
        (change(&spec), "099", format!("RRO[{ero}] {spec}")),
        (
            change("FLOWSPEC[00000001 0001 0001 T24['pce']]"),
            "089",
            String::new(),
        ),
    ] {
        let lsp = format!("LSP[00001{flags} T17['tv'] {ids}]");
        bench.exchange(
            1,
            &sent,
            &format!("PCRpt[ SRP[00*7 01 {IETF}] {lsp} ERO[{ero}] {more} ]"),
        );
        let is_shown = bench
            .problems()
            .contains("The path tv: the PCE gave it no flow.");
        assert_eq!([is_shown, bench.bits().is_empty()], [more.is_empty(); 2]);
    }
}

#[test]
fn one_pces_tree_that_does_not_fit_anothers_encoding_is_a_problem() {
    let mut bench = start(&config(TWO_PCES, ""));
    for (peer, offered) in [(1, ONLY_IETF), (2, ONLY_CHEN)] {
        bench.open(peer, offered);
        bench.take(peer);
    }
    let ero = |count: usize| ietf_set(0, &Vec::from_iter(1..=count));
    bench.send(1, &initiate(1, "tv", FLOW, &ero(125)));
    let lsp = format!("LSP[00001098 T17['tv'] {}]", identifiers(1, 1));
    bench.expect(2, &format!("PCRpt[ SRP[00*8 {CHEN} {FLOW}] {lsp} ERO[] ]"));
    assert!(
        bench
            .problems()
            .contains("does not fit an ERO for the PCE 198.51.100.2")
    );
    bench.send(1, &update(2, "00001009", &ero(124)));
    let route = format!(
        "3ffc 0000 {}",
        String::from_iter((1..=124).rev().map(|bit| format!("{bit:04x}")))
    );
    bench.expect(
        2,
        &format!("PCRpt[ SRP[00*8 {CHEN} {FLOW}] {lsp} ERO[{route}] RRO[{route}] ]"),
    );
    assert!(!bench.problems().contains("does not fit"));
}
