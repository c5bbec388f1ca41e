//! draft-chen-pce-bier-te-path.

use super::*;

fn create(flags: &str, ero: &str) -> String {
    format!("PCInitiate[ SRP[{flags} 00000001 {CHEN} {FLOW}] LSP[00000009 T17['tv']] ERO[{ero}] ]")
}

fn report(srp: u32, ero: &str) -> String {
    format!(
        "PCRpt[ SRP[00000000 {srp:08x} {CHEN} {FLOW}] LSP[00001099 T17['tv'] {}] ERO[{ero}] RRO[{ero}] ]",
        identifiers(1, 1)
    )
}

#[test]
fn a_join_is_j_and_a_leave_is_l_and_nothing_comes_between() {
    let mut bench = synchronised(ONLY_CHEN, "");
    let ids = identifiers(1, 1);
    bench.set_member(true);
    bench.wait(300.0);
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00000004 00000000 {CHEN} {FLOW}] LSP[00001018 {JOIN_NAME} {ids}] ERO[] ]"
        ),
    );
    bench.set_member(false);
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00000008 00000000 {CHEN} {FLOW}] LSP[00001004 {JOIN_NAME} {ids}] ERO[] ]"
        ),
    );
}

#[test]
fn an_any_source_join_sets_the_s_bit() {
    let mut bench = synchronised(ONLY_CHEN, "");
    bench.with(|router, now| router.set_member(now, ([239, 1, 1, 1].into(), None), true));
    let lsp = format!(
        "LSP[00001018 T17['join/0/(*,239.1.1.1)'] {}]",
        identifiers(1, 1)
    );
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00000004 00000000 {CHEN} T257[0002 00 20 0.0.0.0 239.1.1.1]] {lsp} ERO[] ]"
        ),
    );
}

#[test]
fn numbers_are_read_in_any_order_from_the_first_subobject_and_sent_descending() {
    let mut bench = synchronised(ONLY_CHEN, "");
    let sent = "3f0c 0000 0002 010a 000a 0000  3f08 0000 0001 0000";
    bench.exchange(
        1,
        &create("00000000", sent),
        &report(1, "3f0c 0000 010a 000a 0002 0000"),
    );
    assert_eq!(bench.bits(), [2, 10, 266]);
}

#[test]
fn sets_are_used_both_ways_when_the_agent_offers_them() {
    let mut bench = start(&config(
        "pce = [{ address = '198.51.100.1', chen-encoding = 'sets' }]",
        "",
    ));
    bench.open(1, ONLY_CHEN);
    bench.take(1);
    let [zero, one] = [
        format!("00 {}", bit_string(256, &[2, 10])),
        format!("01 {}", bit_string(256, &[10])),
    ];
    bench.exchange(
        1,
        &create("00000000", &format!("3f48 0000 {zero} {one} 0000")),
        &report(1, &format!("3f48 0000 {one} {zero} 0000")),
    );
    assert_eq!(bench.bits(), [2, 10, 266]);
}

#[test]
fn wrong_operations_and_subobjects_are_refused() {
    let (mut bench, ero) = (synchronised(EVERYTHING, ""), "3f08 0000 000a 0000");
    for flags in ["00000010", "00000014", "00000018", "0000001c"] {
        bench.exchange(1, &create(flags, ero), &error(1, CHEN, 10, 247));
    }
    bench.exchange(
        1,
        &create("00000000", "3f04 0000"),
        &error(1, CHEN, 10, 242),
    );
    bench.exchange(
        1,
        &create("00000000", &format!("{ero} 0108 192.0.2.9 2000")),
        &error(1, CHEN, 10, 245),
    );
    // Under another path setup type the same flags mean nothing.
    let set = ietf_set(0, &[10]);
    bench.exchange(
        1,
        &initiate(1, "tv", FLOW, &set).replace("SRP[00000000", "SRP[0000001c"),
        &tv_report(1, "099", "", &set),
    );
}

#[test]
fn a_path_with_egresses_is_delegated_bare_and_then_updated_and_deleted_by_pcupd() {
    let mut bench = start(&config(
        ONE_PCE,
        "[[path]]\nname = 'tv'\nsource = '10.1.0.10'\ngroup = '232.1.1.1'\negress = ['192.0.2.3']\nobjective = 'min-bit-sets'",
    ));
    bench.open(1, ONLY_CHEN);
    let report = |srp: u8, flags: &str, routes: &str| {
        let lsp = format!("LSP[00001{flags} T17['tv'] {}]", identifiers(1, 1));
        format!(
            "PCRpt[ SRP[00*7 {srp:02x} {CHEN} {FLOW}] {lsp} ENDPOINTS.3[00000003 192.0.2.1 192.0.2.3] {routes} OF[8000 0000] ]"
        )
    };
    bench.expect(1, &(report(0, "00b", "ERO[]") + END_OF_SYNC));
    let ero = "3f08 0000 000a 0003";
    let update = |srp: u8, ero: &str| {
        format!("PCUpd[ SRP[00*7 {srp:02x} {CHEN}] LSP[00001009] ERO[{ero}] ]")
    };
    bench.exchange(
        1,
        &update(1, ero),
        &report(1, "019", &format!("ERO[{ero}] RRO[{ero}]")),
    );
    assert_eq!(bench.bits(), [3, 10]);
    bench.exchange(1, &update(2, ""), &report(2, "009", "ERO[]"));
    assert!(bench.bits().is_empty());
}

#[test]
fn a_tree_too_large_for_one_subobject_is_never_cut_short() {
    let path = format!(
        "[[path]]\nname = 'tv'\nsource = '10.1.0.10'\ngroup = '232.1.1.1'\nbits = {:?}",
        Vec::from_iter(1..=125)
    );
    let mut bench = start(&config(ONE_PCE, &path));
    bench.open(1, ONLY_CHEN);
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00*8 {CHEN} {FLOW}] LSP[0000101a T17['tv'] {}] ERO[] ] {END_OF_SYNC}",
            identifiers(1, 1)
        ),
    );
    assert_eq!(bench.bits().len(), 125);
    assert!(bench.problems().contains("does not fit an ERO"));
}

#[test]
fn a_host_that_widens_its_join_is_reported_to_join_before_it_leaves() {
    let mut bench = synchronised(ONLY_CHEN, "");
    let group = Ipv4Addr::new(239, 1, 1, 1);
    for (source, joined) in [(CHANNEL.1, true), (None, true), (CHANNEL.1, false)] {
        bench.with(|router, now| router.set_member(now, (group, source), joined));
    }
    // The last octet of the SRP's flags.
    assert_eq!(
        Vec::from_iter(bench.take(1).iter().map(|report| report[11])),
        [4, 4, 8]
    );
}

#[test]
fn the_operation_and_the_objective_follow_their_code_points() {
    let top = format!("code-points = {{ aop-shift = 8, of-min-bit-sets = 0x9000 }}\n{ONE_PCE}");
    let mut bench = start(&config(&top, ""));
    bench.open(1, ONLY_CHEN);
    bench.take(1);
    let ero = "3f08 0000 000a 0000";
    bench.exchange(1, &create("00000400", ero), &error(1, CHEN, 10, 247));
    let with_objective =
        |message: String| format!("{} OF[9000 0000] ]", &message[..message.len() - 1]);
    bench.exchange(
        1,
        &with_objective(create("0000001c", ero)),
        &with_objective(report(1, ero)),
    );
    for (joined, flags) in [(true, "00000100"), (false, "00000200")] {
        bench.set_member(joined);
        assert_eq!(words(&bench.take(1)[0][8..12]), flags);
    }
}
