//! draft-li-pce-based-bier.

use super::*;

/// The source is accepted, and its flow has bits 2 and 10.
fn forwarding() -> Bench {
    let mut bench = synchronised(ONLY_LI, SOURCES);
    bench.exchange(
        1,
        &on_registration(1, &msr(7)),
        &registration(1, "019", "", ""),
    );
    bench.exchange(
        1,
        &on_registration(2, &fi(0, &[2, 10])),
        &registration(2, "029", "", ""),
    );
    bench
}

#[test]
fn a_join_is_an_mri_then_a_count_each_interval_and_a_leave_has_a_count_of_zero() {
    for (offered, setup, ids) in [
        (ONLY_LI, "", NO_RSVP.into()),
        (EVERYTHING, IETF, identifiers(1, 1)),
    ] {
        let mut bench = synchronised(offered, "");
        let report = |flags: &str, objects: &str| {
            format!(
                "PCRpt[ SRP[00*8 {setup}] LSP[00001{flags} {JOIN_NAME} {ids}] ERO[] {objects} ]"
            )
        };
        let mri = |flags: u8| {
            format!(
                "MRI[000{flags} 0000 {SOURCE_AND_GROUP} {} {GLOBAL}]",
                bier_info(1)
            )
        };
        let mrs = |count: u8| format!("MRS[0004 0000 0000000{count} {SOURCE_AND_GROUP}]");
        bench.set_member(true);
        bench.wait(59.0);
        bench.expect(1, &report("018", &mri(3)));
        bench.wait(62.0);
        bench.expect(1, &report("018", &mrs(1)).repeat(2));
        bench.set_member(false);
        bench.expect(1, &report("004", &(mri(2) + &mrs(0))));
    }
}

#[test]
fn a_vpn_puts_its_rd_and_label_in_joins_and_registrations_with_the_key() {
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, "sesame\n").unwrap();
    let vpn = "vpn = { rd = '65000:1', label = 100 }";
    let mut bench = start(&config(
        ONE_PCE,
        &format!(
            "{vpn}\n{SOURCES}\n{vpn}\nsource-key-file = {:?}",
            key.path()
        ),
    ));
    bench.with(|router, now| router.set_member(now, ([239, 1, 1, 1].into(), None), true));
    bench.open(1, ONLY_LI);
    let tlvs = format!(
        "{} T65523[0000fde8 00000001 0020 0000 00064000]",
        bier_info(1)
    );
    bench.expect(
        1,
        &format!(
            "PCRpt[ SRP[00*8] LSP[0000101b T17['source/0/10.1.0.0/24@65000:1'] {NO_RSVP}] ERO[] MSR[00000006 0006 0000 'sesame' 0000 {PREFIX} {tlvs}] ]
             PCRpt[ SRP[00*8] LSP[0000201a T17['join/0/(*,239.1.1.1)@65000:1'] {NO_RSVP}] ERO[]
                    MRI[0003 0000 T65521[0000 0000 0.0.0.0] T65524[0020 0000 239.1.1.1] {tlvs}] ] {END_OF_SYNC}"
        ),
    );
    // The label's length in octets, and no BIER TLV.
    bench.send(
        1,
        &on_registration(
            1,
            &fi(0, &[10]).replace(GLOBAL, "T65523[0000fde8 00000001 0004 0000 00064000]"),
        ),
    );
    assert_eq!(
        Vec::from_iter(
            bench
                .machine
                .tables
                .borrow()
                .flows
                .keys()
                .map(|key| key.label)
        ),
        [100]
    );
    assert!(!bench.show(Table::Config).to_string().contains("sesame"));
}

#[test]
fn fis_start_change_and_stop_a_flow_one_set_at_a_time() {
    let mut bench = forwarding();
    assert_eq!(bench.bits(), [2, 10]);
    let count = format!("MRS[0063 0000 0000002a {SOURCE_AND_GROUP}]");
    for (srp, (objects, bits)) in (3..).zip([
        (fi(1, &[4, 10]), vec![2, 10, 260, 266]),
        (fi(0, &[3, 10]) + &fi(1, &[10]) + &count, vec![3, 10, 266]),
        (String::new(), vec![3, 10, 266]),
        (fi(0, &[10]).replace("30 03", "30 02"), vec![266]),
    ]) {
        bench.exchange(
            1,
            &on_registration(srp, &objects),
            &registration(srp, "029", "", ""),
        );
        assert_eq!(bench.bits(), bits);
    }
    assert_eq!(bench.show(Table::Paths)[0]["receivers"], 42);
    // The ERO of a registration is ignored, and an all-zero BitString stops the set.
    let stop = on_registration(9, &fi(1, &[]).replace("30 02", "30 03"))
        .replace("ERO[]", "ERO[0108 192.0.2.9 2000]");
    bench.exchange(1, &stop, &registration(9, "019", "", ""));
    assert!(bench.machine.flows().is_empty());
}

#[test]
fn an_fi_matches_only_inside_its_registration() {
    let mut bench = forwarding();
    let any_source = format!(
        "FI[00 00 30 03 {} T65524[0020 0000 239.1.1.1]]",
        bit_string(256, &[10])
    );
    bench.exchange(
        1,
        &on_registration(3, &any_source),
        &registration(3, "029", "", ""),
    );
    assert_eq!(bench.machine.flows()["10.1.0.0/24,239.1.1.1"], [10]);
    for wrong in [
        fi(0, &[10]).replace("10.1.0.10", "10.9.0.10"),
        fi(0, &[5]),
        fi(3, &[10]),
        fi(0, &[1]) + &fi(1, &[5]),
    ] {
        bench.exchange(
            1,
            &on_registration(4, &wrong),
            &registration(4, "029", "T20[00000004]", ""),
        );
    }
    assert_eq!(
        (bench.bits(), bench.machine.flows().len()),
        (vec![2, 10], 2)
    );
}

#[test]
fn a_refusal_drops_the_fis_and_shows_in_status() {
    let mut bench = forwarding();
    bench.exchange(
        1,
        &on_registration(3, &msr(6)),
        &registration(3, "009", "", ""),
    );
    bench.exchange(
        1,
        &on_registration(4, &fi(0, &[10])),
        &registration(4, "009", "T20[00000004]", ""),
    );
    assert!(bench.bits().is_empty() && bench.problems().contains("refused the source 10.1.0.0/24"));
}

#[test]
fn a_link_that_goes_down_revokes_its_source_until_the_answer_or_for_30_seconds() {
    for is_answered in [true, false] {
        let mut bench = forwarding();
        bench.with(|router, now| router.set_link(now, "studio", false));
        bench.expect(1, &registration(0, "009", "", &msr(5)));
        assert!(bench.bits().is_empty());
        bench.wait(29.0);
        bench.expect(1, "");
        let removed = registration(0, "005", "", "");
        if is_answered {
            bench.exchange(
                1,
                &on_registration(3, &msr(4)),
                &(registration(3, "009", "", "") + &removed),
            );
        } else {
            bench.wait(1.0);
            bench.expect(1, &removed);
        }
    }
}

#[test]
fn after_a_resynchronisation_fis_forward_until_they_are_sent_again_or_time_out() {
    let mut bench = forwarding();
    bench.send(1, &on_registration(3, &fi(1, &[10])));
    bench.hang_up(1);
    bench.wait(20.0);
    bench.open(1, ONLY_LI);
    bench.expect(1, &(registration(0, "02b", "", &msr(6)) + END_OF_SYNC));
    assert_eq!(bench.show(Table::Paths)[0]["state"], "stale");
    bench.send(1, &on_registration(1, &fi(0, &[2, 10])));
    bench.wait(59.0);
    assert_eq!(bench.bits(), [2, 10, 266]);
    bench.wait(1.0);
    assert_eq!(bench.bits(), [2, 10]);
}

#[test]
fn another_pces_session_starts_no_timer_and_is_not_delegated_to() {
    let mut bench = start(&config(TWO_PCES, SOURCES));
    bench.open(1, ONLY_LI);
    bench.send(1, &on_registration(1, &fi(0, &[10])));
    bench.open(2, ONLY_LI);
    bench.expect(2, &(registration(0, "02a", "", &msr(6)) + END_OF_SYNC));
    bench.exchange(
        2,
        &on_registration(1, &fi(0, &[])),
        "PCErr[ SRP[00*7 01] ERROR[0000 13 01] LSP[00001000] ]",
    );
    bench.wait(600.0);
    assert_eq!(bench.bits(), [10]);
}

#[test]
fn for_one_flow_config_beats_an_ero_which_beats_an_fi() {
    let mut bench = synchronised(EVERYTHING, SOURCES);
    bench.send(1, &on_registration(1, &fi(0, &[2, 10])));
    bench.send(1, &initiate(2, "ero", FLOW, &ietf_set(0, &[3, 10])));
    assert_eq!(bench.bits(), [3, 10]);
    let own = format!(
        "{SOURCES}\n[[path]]\nname = 'own'\nsource = '10.1.0.10'\ngroup = '232.1.1.1'\nbits = [4, 10]"
    );
    bench.with(|router, now| router.reload(now, &config(ONE_PCE, &own)));
    assert_eq!(bench.bits(), [4, 10]);
    bench.with(|router, now| router.reload(now, &config(ONE_PCE, SOURCES)));
    assert_eq!(bench.bits(), [3, 10]);
    bench.send(
        1,
        &format!("PCInitiate[ SRP[00000001 00000003 {IETF}] LSP[00000000] ]"),
    );
    assert_eq!(bench.bits(), [2, 10]);
}

#[test]
fn its_objects_without_the_b_flag_end_the_session() {
    let mut bench = synchronised(ONLY_IETF, SOURCES);
    bench.exchange(
        1,
        &on_registration(1, &fi(0, &[10])),
        &(error(1, "", 10, 246) + &close(1)),
    );
}

#[test]
fn sets_that_a_reload_spoiled_are_mended_or_stopped_one_by_one_while_the_others_forward() {
    for (first, second, between, after) in [
        (fi(0, &[2, 11]), fi(1, &[11]), vec![2, 11], vec![2, 11, 267]),
        (fi(0, &[]), fi(1, &[11]), vec![], vec![267]),
    ] {
        let mut bench = forwarding();
        bench.send(1, &on_registration(3, &fi(1, &[10])));
        let renumbered = config(ONE_PCE, SOURCES)
            .replace("bit = 10,", "bit = 11,")
            .replace("bit = 266,", "bit = 267,");
        bench.with(|router, now| router.reload(now, &renumbered));
        bench.take(1);
        let taken = |srp| registration(srp, "029", "", "");
        bench.exchange(1, &on_registration(4, &first), &taken(4));
        assert_eq!(bench.bits(), between);
        assert_eq!(
            bench.show(Table::Paths)[0]["problem"],
            "this router owns no bit in set 1 of the tree"
        );
        bench.exchange(1, &on_registration(5, &second), &taken(5));
        assert_eq!(bench.bits(), after);
    }
}

#[test]
fn a_vpns_new_label_is_reported_in_a_new_synchronisation() {
    let labelled = |label: u32| {
        let vpn = format!("vpn = {{ rd = '65000:1', label = {label} }}");
        config(ONE_PCE, &format!("{vpn}\n{SOURCES}\n{vpn}"))
    };
    let mut bench = start(&labelled(100));
    bench.with(|router, now| router.set_member(now, ([239, 1, 1, 1].into(), None), true));
    bench.open(1, ONLY_LI);
    bench.take(1);
    bench.with(|router, now| router.reload(now, &labelled(100)));
    bench.expect(1, "");
    bench.with(|router, now| router.reload(now, &labelled(101)));
    bench.open(1, ONLY_LI);
    // The MSR and the MRI both end with the VPN TLV.
    let tlv = bytes("T65523[0000fde8 00000001 0020 0000 00065000]");
    assert_eq!(
        Vec::from_iter(bench.take(1).iter().map(|report| report.ends_with(&tlv))),
        [true, true, false]
    );
}
