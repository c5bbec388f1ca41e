//! A path's name, number, flow and report, whichever draft it comes in.

use super::*;
use crate::api::Request;
use crate::bier::Rd;
use crate::model::Json;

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

#[test]
fn plsp_ids_wrap_after_ffffe_and_skip_those_in_use() {
    let create = |bench: &mut Bench, n: u8| {
        let flow = FLOW.replace("232.1.1.1", &format!("232.2.2.{n}"));
        bench.send(
            1,
            &initiate(2, &format!("p{n}"), &flow, &ietf_set(0, &[10])),
        );
        // The LSP object follows an SRP of 36 octets.
        let report = bench.take(1).pop().unwrap();
        u32::from_be_bytes(report[44..48].try_into().unwrap()) >> 12
    };
    let mut bench = synchronised(ONLY_IETF, "");
    assert_eq!([1, 2].map(|n| create(&mut bench, n)), [1, 2]);
    // As if a million LSPs had come and gone between the two.
    let disk = &mut bench.machine.disk;
    let mut record: serde_json::Value = disk.remove("lsp/2").unwrap().parse().unwrap();
    record["path"]["id"] = 0xffffd.into();
    disk.insert(format!("lsp/{}", 0xffffd), Json::of(&record).unwrap());
    bench.peers.clear();
    bench.with(|router, now| router.restart(now, true));
    bench.open(1, ONLY_IETF);
    assert_eq!([3, 4, 5].map(|n| create(&mut bench, n)), [0xffffe, 2, 3]);
}

#[test]
fn an_orphan_is_adopted_by_its_name_and_the_agents_own_names_are_refused() {
    let mut bench = synchronised(ONLY_IETF, "");
    let (old, new) = (create_tv(&mut bench), ietf_set(0, &[3, 10]));
    bench.exchange(
        1,
        &update(2, "00001008", ""),
        &tv_report(2, "098", "", &old),
    );
    bench.exchange(
        1,
        &initiate(3, "tv", FLOW, &new),
        &tv_report(3, "099", "", &new),
    );
    bench.wait(600.0);
    let other_flow = FLOW.replace("232.1.1.1", "232.2.2.2");
    for name in ["tv", "join/x", "source/x"] {
        bench.exchange(
            1,
            &initiate(4, name, &other_flow, &new),
            &error(4, IETF, 23, 1),
        );
    }
    assert_eq!(
        (bench.bits(), bench.machine.flows().len()),
        (vec![3, 10], 1)
    );
}

#[test]
fn a_path_from_the_config_cannot_be_removed_by_a_pce() {
    let path = "[[path]]\nname = 'tv'\ngroup = '239.1.1.1'\negress = ['192.0.2.3']";
    let mut bench = synchronised(ONLY_CHEN, path);
    bench.exchange(
        1,
        &format!("PCInitiate[ SRP[00000001 00000001 {CHEN}] LSP[00001009] ]"),
        &error(1, CHEN, 19, 9),
    );
    assert_eq!(bench.show(Table::Paths)[0]["name"], "tv");
}

#[test]
fn the_rro_is_left_out_of_a_report_that_it_would_make_too_long() {
    // A set takes 136 octets, and all else in the report 80.
    for (sets, has_rro) in [(240, true), (241, false)] {
        let mut bench = synchronised(ONLY_IETF, &many_sets(1024, 241));
        let ero = String::from_iter(
            (0..sets).map(|si| format!("3e88 05 01 {si:02x} 00 00*127 01 0000 ")),
        );
        let rro = if has_rro {
            format!("RRO[{ero}]")
        } else {
            String::new()
        };
        let lsp = "LSP[00001099 T17['tv'] T65520[00000001 192.0.2.1 0001 01 00]]";
        bench.exchange(
            1,
            &initiate(1, "tv", FLOW, &ero),
            &format!("PCRpt[ SRP[00*7 01 {IETF} {FLOW}] {lsp} ERO[{ero}] {rro} ]"),
        );
    }
}

/// The PCInitiate of the path "wide", with the flow and two leaves but no tree.
fn initiate_placeholder() -> String {
    format!(
        "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000109 T17['wide']] ENDPOINTS.3[00000001 {LEAVES}] ERO[] ]"
    )
}

/// With their source.
const LEAVES: &str = "192.0.2.1 192.0.2.3 192.0.2.4";

#[test]
fn a_path_with_leaves_and_no_tree_is_kept_saved_and_reported_to_every_pce() {
    let ids = identifiers(1, 1);
    let to_owner = |srp: u32, flags: &str| {
        format!(
            "PCRpt[ SRP[00000000 {srp:08x} {IETF} {FLOW}]
                    LSP[00001{flags} T17['wide'] {ids} T32[192.0.2.1 0001 0001 192.0.2.1 00000001]]
                    ENDPOINTS.3[00000003 {LEAVES}] S2LS[00000000] ERO[] ]"
        )
    };
    // This PCE does not know RFC 8623.
    let to_other = |flags: &str, leaf_type: u8| {
        format!(
            "PCRpt[ SRP[00*8 {CHEN} {FLOW}] LSP[00001{flags} T17['wide'] {ids}] ENDPOINTS.3[0000000{leaf_type} {LEAVES}] ERO[] ]"
        )
    };
    let mut bench = start(&config(TWO_PCES, ""));
    for (peer, offered) in [(1, EVERYTHING), (2, ONLY_CHEN)] {
        bench.open(peer, offered);
        bench.take(peer);
    }
    bench.exchange(1, &initiate_placeholder(), &to_owner(1, "189"));
    bench.expect(2, &to_other("088", 4));
    bench.wait(600.0);
    assert_eq!(bench.problems(), "[]");
    assert!(bench.show(Table::Paths)[0]["problem"].is_null());

    bench.peers.clear();
    bench.with(|router, now| router.restart(now, true));
    bench.open(1, EVERYTHING);
    bench.expect(1, &(to_owner(0, "18b") + END_OF_SYNC));
    bench.open(2, ONLY_CHEN);
    bench.expect(2, &(to_other("08a", 4) + END_OF_SYNC));
    assert!(bench.show(Table::Paths)[0]["problem"].is_null());

    bench.hang_up(1);
    bench.wait(600.0);
    bench.expect(2, &to_other("089", 3));
}

#[test]
fn a_path_that_never_had_a_tree_leaves_its_flow_to_others() {
    let path_step = |bench: &mut Bench| {
        let steps = bench.ask(Request::Why {
            follow: false,
            source: [10, 1, 0, 10].into(),
            group: CHANNEL.0.into(),
            rd: Rd::GLOBAL,
        });
        let mut steps = steps.as_array().unwrap().iter();
        steps.find(|step| step["step"] == "path").unwrap().clone()
    };
    let mut bench = synchronised(EVERYTHING, SOURCES);
    let without = path_step(&mut bench);
    bench.send(1, &initiate_placeholder());
    assert_eq!(path_step(&mut bench), without);

    bench.send(1, &on_registration(2, &fi(0, &[2, 10])));
    assert_eq!(bench.bits(), [2, 10]);
    bench.send(1, &initiate(3, "tv", FLOW, &ietf_set(0, &[3, 10])));
    assert_eq!(bench.bits(), [3, 10]);
    bench.send(1, &initiate_placeholder().replace("wide", "also"));
    assert_eq!(bench.show(Table::Paths)[3]["name"], "also");
    assert_eq!(
        (path_step(&mut bench)["ok"].as_bool(), &*bench.problems()),
        (Some(true), "[]")
    );

    // With a tree it is a path like any other, which cannot take the flow of "tv".
    let give_tree = update(4, "00002009", &ietf_set(0, &[4, 10]));
    bench.send(1, &give_tree);
    assert!(bench.problems().contains("LSP 3 carries"));
    bench.send(
        1,
        &format!("PCInitiate[ SRP[00000001 00000005 {IETF}] LSP[00003000] ]"),
    );
    bench.send(1, &give_tree);
    assert_eq!((bench.bits(), &*bench.problems()), (vec![4, 10], "[]"));
}
