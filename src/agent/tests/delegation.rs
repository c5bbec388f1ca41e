//! Several PCEs, their failures, and restarts of the agent.

use super::*;

/// Both PCEs are synchronised, and the first has created the path "tv". Returns its ERO too.
fn two_pces() -> (Bench, String) {
    let mut bench = start(&config(TWO_PCES, ""));
    // The second is quicker, but the first is preferred.
    for peer in [2, 1] {
        bench.open(peer, ONLY_IETF);
        bench.expect(peer, END_OF_SYNC);
    }
    let ero = create_tv(&mut bench);
    bench.expect(2, &tv_report(0, "098", "", &ero));
    (bench, ero)
}

fn delegates(bench: &mut Bench) -> [bool; 2] {
    let rows = bench.show(Table::Pce);
    [0, 1].map(|index| rows[index]["delegate"] == true)
}

#[test]
fn each_pce_is_told_in_its_own_encoding() {
    let mut bench = start(&config(TWO_PCES, ""));
    bench.open(1, ONLY_IETF);
    bench.take(1);
    create_tv(&mut bench);
    bench.open(2, ONLY_CHEN);
    let ero = "3f08 0000 000a 0002";
    bench.expect(2, &format!("PCRpt[ SRP[00*8 {CHEN} {FLOW}] LSP[0000109a T17['tv'] {}] ERO[{ero}] RRO[{ero}] ] {END_OF_SYNC}", identifiers(1, 1)));
}

#[test]
fn the_second_pce_takes_over_after_the_timeout_and_the_first_does_not_pre_empt() {
    let (mut bench, ero) = two_pces();
    bench.hang_up(1);
    bench.wait(29.9);
    bench.expect(2, "");
    assert_eq!(delegates(&mut bench), [true, false]);
    bench.wait(0.1);
    bench.expect(2, &tv_report(0, "099", "", &ero));
    // An empty update only accepts the delegation.
    bench.exchange(
        2,
        &update(1, "00001009", ""),
        &tv_report(1, "099", "", &ero),
    );
    bench.open(1, ONLY_IETF);
    bench.wait(600.0);
    bench.expect(1, &(tv_report(0, "09a", "", &ero) + END_OF_SYNC));
    bench.expect(2, "");
    assert_eq!(
        (delegates(&mut bench), bench.bits()),
        ([false, true], vec![2, 10])
    );
}

#[test]
fn a_delegate_that_returns_in_time_keeps_its_paths() {
    let (mut bench, ero) = two_pces();
    bench.hang_up(1);
    bench.wait(20.0);
    bench.open(1, ONLY_IETF);
    bench.wait(600.0);
    bench.expect(1, &(tv_report(0, "09b", "", &ero) + END_OF_SYNC));
    bench.expect(2, "");
}

#[test]
fn a_path_that_all_give_back_is_an_orphan_until_it_is_adopted_or_times_out() {
    for is_adopted in [true, false] {
        let (mut bench, ero) = two_pces();
        bench.exchange(
            1,
            &update(2, "00001008", ""),
            &tv_report(2, "098", "", &ero),
        );
        bench.expect(2, &tv_report(0, "099", "", &ero));
        bench.exchange(
            2,
            &update(1, "00001008", ""),
            &tv_report(1, "098", "", &ero),
        );
        bench.wait(59.0);
        assert_eq!(bench.bits(), [2, 10]);
        if is_adopted {
            bench.exchange(
                2,
                &format!("PCInitiate[ SRP[00*7 02 {IETF}] LSP[00001009] ]"),
                &tv_report(2, "099", "", &ero),
            );
        }
        bench.wait(1.0);
        assert_eq!(bench.bits().is_empty(), !is_adopted);
    }
}

#[test]
fn the_state_timeout_does_not_run_without_a_pce() {
    let mut bench = synchronised(ONLY_IETF, "");
    let ero = create_tv(&mut bench);
    bench.hang_up(1);
    bench.wait(86_400.0);
    bench.open(1, ONLY_IETF);
    bench.wait(600.0);
    bench.expect(1, &(tv_report(0, "09b", "", &ero) + END_OF_SYNC));
    assert_eq!(bench.bits(), [2, 10]);
}

#[test]
fn a_pce_that_restarts_gets_the_present_membership_under_the_same_numbers() {
    let mut bench = synchronised(ONLY_CHEN, "");
    let set = |bench: &mut Bench, group: u8, joined| {
        bench.with(|router, now| {
            router.set_member(now, ([232, 1, 1, group].into(), CHANNEL.1), joined)
        })
    };
    for group in [9, 1] {
        set(&mut bench, group, true);
    }
    bench.hang_up(1);
    for (group, joined) in [(9, false), (8, true), (8, false), (7, true)] {
        set(&mut bench, group, joined);
    }
    bench.open(1, ONLY_CHEN);
    let join = |plsp_id: u32, group: &str| {
        let (flow, name) = (
            FLOW.replace("232.1.1.1", group),
            JOIN_NAME.replace("232.1.1.1", group),
        );
        format!(
            "PCRpt[ SRP[00000004 00000000 {CHEN} {flow}] LSP[0000{plsp_id}01a {name} {}] ERO[] ]",
            identifiers(plsp_id, 1)
        )
    };
    bench.expect(
        1,
        &(join(2, "232.1.1.1") + &join(4, "232.1.1.7") + END_OF_SYNC),
    );
}

#[test]
fn an_agent_that_restarts_reports_the_same_lsps_and_changes_no_table() {
    let mut bench = synchronised(EVERYTHING, SOURCES);
    bench.set_member(true);
    bench.send(1, &initiate(1, "tv", FLOW, &ietf_set(0, &[2, 10])));
    bench.send(
        1,
        &format!(
            "PCUpd[ SRP[00*7 02] LSP[00001009] ERO[] {} ]",
            fi(0, &[10]).replace("232.1.1.1", "232.2.2.2")
        ),
    );
    bench.hang_up(1);
    bench.open(1, EVERYTHING);
    let before = (
        bench.take(1),
        bench.machine.flows(),
        bench.machine.tables.borrow().deliveries.clone(),
    );
    assert_eq!((before.0.len(), before.1.len(), before.2.len()), (4, 2, 1));
    // The host is slow to answer the new agent's query.
    bench.machine.joined.clear();
    bench.peers.clear();
    bench.with(|router, now| router.restart(now, true));
    bench.open(1, EVERYTHING);
    bench.wait(30.0);
    assert_eq!(
        (
            bench.take(1),
            bench.machine.flows(),
            bench.machine.tables.borrow().deliveries.clone()
        ),
        before
    );
}

#[test]
fn without_its_state_file_an_agent_keeps_members_and_flows_until_the_pce_has_had_its_time() {
    let mut bench = synchronised(EVERYTHING, "");
    create_tv(&mut bench);
    bench.set_member(true);
    bench.machine.joined.clear();
    bench.peers.clear();
    bench.with(|router, now| router.restart(now, false));
    bench.wait(15.0);
    // The next agent finds a file, but one that knows nothing of the flow.
    bench.peers.clear();
    bench.with(|router, now| router.restart(now, true));
    bench.wait(15.0);
    bench.open(1, EVERYTHING);
    assert_eq!(
        bench.take(1).len(),
        2,
        "the join, and the end of the synchronisation"
    );
    bench.wait(59.0);
    assert_eq!(bench.bits(), [2, 10]);
    bench.wait(1.0);
    assert!(bench.bits().is_empty());
}

#[test]
fn a_state_file_is_trusted_from_the_first_start_and_again_after_a_sweep() {
    for was_lost in [false, true] {
        let mut bench = synchronised(EVERYTHING, "");
        let restart = |bench: &mut Bench, saved| {
            bench.peers.clear();
            bench.with(|router, now| router.restart(now, saved));
        };
        if was_lost {
            create_tv(&mut bench);
            restart(&mut bench, false);
            bench.open(1, EVERYTHING);
            bench.wait(60.0);
            assert!(bench.bits().is_empty());
        }
        // The agent is killed before the path reaches its file.
        let before = bench.machine.disk.clone();
        bench.send(1, &initiate(1, "tv", FLOW, &ietf_set(0, &[2, 10])));
        bench.machine.disk = before;
        restart(&mut bench, true);
        bench.wait(9.9);
        assert_eq!(bench.bits(), [2, 10]);
        bench.wait(0.1);
        assert!(bench.bits().is_empty());
    }
}
