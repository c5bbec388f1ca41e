//! draft-ietf-pce-bier-te, and the rules for paths that all three drafts share.

use super::*;

const UNACCEPTABLE: &str = "T20[00000004]";

#[test]
fn a_path_is_created_changed_stopped_and_removed() {
    let mut bench = synchronised(ONLY_IETF, "");
    create_tv(&mut bench);
    assert_eq!(bench.bits(), [2, 10]);
    let two_sets = ietf_set(0, &[10]) + &ietf_set(1, &[4, 10]);
    bench.exchange(
        1,
        &update(2, "00001009", &two_sets),
        &tv_report(2, "099", "", &two_sets),
    );
    assert_eq!(bench.bits(), [10, 260, 266]);
    bench.exchange(1, &update(3, "00001009", ""), &tv_report(3, "089", "", ""));
    assert!(bench.machine.flows().is_empty());
    let removal = format!("PCInitiate[ SRP[00000001 00000004 {IETF}] LSP[00001000] ]");
    let removed = format!(
        "PCRpt[ SRP[00000001 00000004 {IETF} {FLOW}] LSP[00001085 T17['tv'] {}] ERO[] ]",
        identifiers(1, 1)
    );
    bench.exchange(1, &removal, &removed);
    assert_eq!(bench.show(Table::Paths), serde_json::json!([]));
}

#[test]
fn every_bsl_to_1024_is_read_padded_or_not_in_any_sub_domain_with_an_ipv6_prefix() {
    for (code, bsl, length) in [
        (1, 64, 16),
        (2, 128, 24),
        (3, 256, 40),
        (4, 512, 72),
        (5, 1024, 136),
    ] {
        let other = format!(
            "[[sub-domain]]\nid = 7\nbift-id = 2000\nbfr-id = 9\nbsl = {bsl}\nmax-si = 1\nadjacencies = [{{ bit = {}, type = 'decap' }}]",
            2 * bsl
        );
        let mut bench = start(&config(ONE_PCE, &other).replace("'192.0.2.1'", "'2001:db8::1'"));
        bench.open(1, ONLY_IETF);
        bench.take(1);
        let bits = bit_string(bsl, &[1, bsl]);
        let padded = format!("3e {length:02x} 0{code} 07 01 00 {bits} 0000");
        let unpadded = format!("be {:02x} 0{code} 07 01 ff {bits}", length - 2);
        let report = format!(
            "LSP[00001099 T17['tv'] T65520[00000001 2001:db8::1 0009 07 00]] ERO[{padded}] RRO[{padded}] OF[8001 0000]"
        );
        let create = format!(
            "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000009 T17['tv']] ERO[{padded}] OF[8001 0000] ]"
        );
        for sent in [create, update(1, "00001009", &unpadded)] {
            bench.exchange(
                1,
                &sent,
                &format!("PCRpt[ SRP[00*7 01 {IETF} {FLOW}] {report} ]"),
            );
            assert_eq!(bench.bits(), [bsl as u32 + 1, 2 * bsl as u32]);
        }
    }
}

#[test]
fn each_fault_in_a_subobject_has_its_own_error_and_the_old_path_stays() {
    let mut bench = synchronised(ONLY_IETF, "");
    let good = create_tv(&mut bench);
    for (ero, value) in [
        ("3e02 0000", 241),
        ("3e04 0300", 243),
        ("3e10 0000 0000 00*10", 244),
        ("3e10 0600 0000 00*10", 244),
        ("3e10 0300 0000 00*10", 242),
        (&format!("{good} 0108 192.0.2.9 2000"), 245),
    ] {
        bench.exchange(1, &update(2, "00001009", ero), &error(2, IETF, 10, value));
    }
    assert_eq!(bench.bits(), [2, 10]);
}

#[test]
fn a_tree_that_cannot_start_here_is_refused_whole() {
    let mut bench = synchronised(ONLY_IETF, "");
    let good = create_tv(&mut bench);
    let other_flow = "T257[0000 20 20 10.1.0.10 232.2.2.2]";
    for ero in [
        ietf_set(0, &[10]).replacen("03 00", "03 09", 1),
        format!("3e 10 01 00 00 00 {} 0000", bit_string(64, &[10])),
        ietf_set(3, &[10]),
        ietf_set(0, &[10]) + &ietf_set(0, &[1]),
        ietf_set(0, &[10]) + &ietf_set(1, &[5]),
    ] {
        bench.exchange(
            1,
            &initiate(2, "new", other_flow, &ero),
            &error(2, IETF, 24, 1),
        );
        bench.exchange(
            1,
            &update(3, "00001009", &ero),
            &tv_report(3, "099", UNACCEPTABLE, &good),
        );
    }
    bench.exchange(
        1,
        &initiate(4, "rival", FLOW, &good),
        &error(4, IETF, 24, 1),
    );
    bench.exchange(
        1,
        &initiate(5, "tv", other_flow, &good),
        &error(5, IETF, 23, 1),
    );
    assert_eq!(bench.machine.flows().len(), 1);
    assert!(bench.problems().contains("owns no bit in set 1"));
}

#[test]
fn ten_or_two_hundred_subobjects_are_installed_whole_or_not_at_all() {
    let mut bench = synchronised(ONLY_IETF, &many_sets(256, 200));
    create_tv(&mut bench);
    for (count, installed) in [(10, 10), (200, 200), (201, 200)] {
        let ero = String::from_iter(
            (0..count).map(|si| ietf_set(si, &[1]).replacen("03 00", "03 01", 1)),
        );
        bench.send(1, &update(2, "00001009", &ero));
        assert_eq!(
            bench.bits(),
            Vec::from_iter((0..installed).map(|si| 256 * si + 1))
        );
    }
}

#[test]
fn a_flow_is_taken_in_each_form_and_echoed_in_the_same() {
    let vpn = "[[interface]]\nname = 'studio'\nvpn = { rd = '65000:1', label = 100 }";
    let (ero, ids) = (ietf_set(0, &[10]), identifiers(1, 1));
    for (in_srp, object, key) in [
        (format!("T52[{FLOW}]"), String::new(), "10.1.0.10,232.1.1.1"),
        (
            String::new(),
            format!("FLOWSPEC[00000009 0001 0000 T24['pce'] T52[{FLOW}]]"),
            "10.1.0.10,232.1.1.1",
        ),
        (
            "T257[0002 00 18 0.0.0.0 239.1.1.0]".into(),
            String::new(),
            "*,239.1.1.0/24",
        ),
        (
            "T258[0000 40 80 2001:db8:: ff3e::1]".into(),
            String::new(),
            "2001:db8::/64,ff3e::1",
        ),
        (
            format!("T256[0000fde8 00000001] {FLOW}"),
            String::new(),
            "10.1.0.10,232.1.1.1",
        ),
    ] {
        let mut bench = synchronised(EVERYTHING, vpn);
        let srp = format!("SRP[00*7 01 {IETF} {in_srp}]");
        bench.exchange(
            1,
            &format!("PCInitiate[ {srp} LSP[00000009 T17['tv']] ERO[{ero}] {object} ]"),
            &format!("PCRpt[ {srp} LSP[00001099 T17['tv'] {ids}] ERO[{ero}] RRO[{ero}] {object} ]"),
        );
        assert_eq!(
            Vec::from_iter(bench.machine.flows()),
            [(key.into(), vec![10])]
        );
        let label = bench
            .machine
            .tables
            .borrow()
            .flows
            .keys()
            .next()
            .unwrap()
            .label;
        assert_eq!(label, if in_srp.starts_with("T256") { 100 } else { 0 });
    }
}

#[test]
fn flowspecs_are_added_and_removed_one_by_one_and_have_their_own_errors() {
    let mut bench = synchronised(EVERYTHING, "");
    let ero = create_tv(&mut bench);
    let spec = |id: u8, flags: u8, filter: &str| {
        format!("FLOWSPEC[000000{id:02x} 0001 00{flags:02x} T24['pce'] {filter}]")
    };
    let group = |n: u8| format!("T52[T257[0000 20 20 10.1.0.10 232.1.1.{n}]]");
    bench.send(
        1,
        &format!(
            "PCInitiate[ SRP[00*7 02 {IETF}] LSP[00000009 T17['two']] ERO[{ero}] {} {} ]",
            spec(1, 0, &group(2)),
            spec(2, 0, &group(3))
        ),
    );
    assert_eq!(bench.machine.flows().len(), 3);
    let change =
        |object: String| format!("PCUpd[ SRP[00*7 03 {IETF}] LSP[00002009] ERO[{ero}] {object} ]");
    bench.send(1, &change(spec(1, 1, "")));
    assert_eq!(
        Vec::from_iter(bench.machine.flows().into_keys()),
        ["10.1.0.10,232.1.1.1", "10.1.0.10,232.1.1.3"]
    );
    bench.take(1);
    for (object, value) in [
        (spec(3, 0, "T52[T3[8111]]"), 1),
        (spec(3, 0, ""), 2),
        (spec(3, 0, &group(1)), 3),
        (spec(1, 1, ""), 4),
        (spec(3, 2, &group(9)), 5),
    ] {
        bench.exchange(1, &change(object), &error(3, IETF, 30, value));
    }
    assert_eq!(bench.machine.flows().len(), 2);
}

#[test]
fn the_n_flag_is_echoed_with_what_rfc_8623_then_requires() {
    let (ero, ids) = (ietf_set(0, &[10]), identifiers(1, 1));
    let sent = format!(
        "PCInitiate[ SRP[00*7 01 {IETF} {FLOW}] LSP[00000109 T17['tv']] ENDPOINTS.3[00000001 192.0.2.1 192.0.2.3] ERO[{ero}] ]"
    );
    let mut bench = synchronised(EVERYTHING, "");
    let lsp = format!("LSP[00001199 T17['tv'] {ids} T32[192.0.2.1 0001 0001 192.0.2.1 00000001]]");
    let leaves = "ENDPOINTS.3[00000003 192.0.2.1 192.0.2.3] S2LS[00000001]";
    bench.exchange(
        1,
        &sent,
        &format!("PCRpt[ SRP[00*7 01 {IETF} {FLOW}] {lsp} {leaves} ERO[{ero}] RRO[{ero}] ]"),
    );
    synchronised(ONLY_IETF, "").exchange(1, &sent, &(error(1, IETF, 19, 13) + &close(1)));
}

#[test]
fn a_path_is_up_only_once_the_forwarder_holds_it() {
    let mut bench = synchronised(ONLY_IETF, "");
    bench.machine.tables.borrow_mut().is_full = true;
    bench.exchange(
        1,
        &initiate(1, "new", FLOW, &ietf_set(0, &[10])),
        &error(1, IETF, 24, 2),
    );
    let own = config(
        ONE_PCE,
        "[[path]]\nname = 'tv'\nsource = '10.1.0.10'\ngroup = '232.1.1.1'\nbits = [10]",
    );
    bench.with(|router, now| router.reload(now, &own));
    assert_eq!(
        (bench.take(1).len(), &bench.show(Table::Paths)[0]["state"]),
        (1, &"down".into())
    );
    assert!(bench.problems().contains("the forwarder is full"));
    bench.machine.tables.borrow_mut().is_full = false;
    bench.wait(1.0);
    let ero = ietf_set(0, &[10]);
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00*8 {IETF} {FLOW}] LSP[00002018 T17['tv'] {}] ERO[{ero}] RRO[{ero}] ]",
            identifiers(2, 1)
        ),
    );
}

#[test]
fn a_pce_that_clears_the_u_flag_may_create_a_path_but_not_update_it() {
    let mut bench = synchronised(
        &ONLY_IETF.replace("T65526[00000001]", "T65526[00000000]"),
        "",
    );
    create_tv(&mut bench);
    bench.exchange(
        1,
        &update(2, "00001009", &ietf_set(0, &[10])),
        &format!("PCErr[ SRP[00*7 02 {IETF}] ERROR[0000 13 01] LSP[00001000] ]"),
    );
    assert_eq!(bench.bits(), [2, 10]);
}
