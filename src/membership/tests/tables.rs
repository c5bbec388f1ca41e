//! The group table: the RFCs' state tables, timers, older hosts, policy and limits.

use super::RecordKind::*;
use super::*;

/// Such as "EXCLUDE 270: 1=260 3=0", with timers as the times at which they run out.
fn state(bench: &Bench) -> String {
    let time = |timer: Option<Instant>| timer.map_or(0, |at| (at - bench.start).as_secs());
    let (timer, sources) = bench.router.table().groups()[&bench.group].state();
    let mode = timer.map_or("INCLUDE".into(), |_| format!("EXCLUDE {}", time(timer)));
    let sources = sources.iter();
    sources.fold(mode + ":", |text, &(source, timer)| {
        format!("{text} {}={}", number(source), time(timer))
    })
}

/// Every row of RFC 3376 section 6.4 and of RFC 3810 section 7.4, which has the same ones.
///
/// The state is made at time 0 and so lasts to 260, but for the group timer, renewed at 5. The
/// report comes at 10: GMI then reads 270, and LMQT 12. A listener shows the table's own actions,
/// and a querier those of "Send Q" besides.
#[test]
fn state_tables_row_by_row() {
    #[rustfmt::skip]
    let rows: [(bool, RecordKind, &str, &str, &[&str]); 12] = [
        // INCLUDE (A = {1, 2}), and B = {2, 3}
        (false, IsInclude, "INCLUDE: 1=260 2=270 3=270", "", &[]),
        (false, IsExclude, "EXCLUDE 270: 2=260 3=0", "", &[]),
        (false, Allow, "INCLUDE: 1=260 2=270 3=270", "", &[]),
        (false, Block, "INCLUDE: 1=260 2=260", "INCLUDE: 1=260 2=12", &["10 [2]"]),
        (false, ToExclude, "EXCLUDE 270: 2=260 3=0", "EXCLUDE 270: 2=12 3=0", &["10 [2]"]),
        (false, ToInclude, "INCLUDE: 1=260 2=270 3=270", "INCLUDE: 1=12 2=270 3=270", &["10 [1]"]),
        // EXCLUDE (X = {1, 2}, Y = {3, 4}), and A = {2, 3, 5}
        (true, IsInclude, "EXCLUDE 265: 1=260 2=270 3=270 4=0 5=270", "", &[]),
        (true, IsExclude, "EXCLUDE 270: 2=260 3=0 5=270", "", &[]),
        (true, Allow, "EXCLUDE 265: 1=260 2=270 3=270 4=0 5=270", "", &[]),
        (true, Block, "EXCLUDE 265: 1=260 2=260 3=0 4=0 5=265",
            "EXCLUDE 265: 1=260 2=12 3=0 4=0 5=12", &["10 [2, 5]"]),
        (true, ToExclude, "EXCLUDE 270: 2=260 3=0 5=265", "EXCLUDE 270: 2=12 3=0 5=12", &["10 [2, 5]"]),
        (true, ToInclude, "EXCLUDE 265: 1=260 2=270 3=270 4=0 5=270",
            "EXCLUDE 12: 1=12 2=270 3=270 4=0 5=270", &["10 G", "10 [1]"]),
    ];
    for family in Family::BOTH {
        for (exclude, kind, plain, lowered, queries) in rows {
            for querier in [false, true] {
                let mut bench = Bench::new(family);
                if !querier {
                    bench.hear(1, general_query(Version::V3));
                }
                bench.report(7, Allow, &[1, 2]);
                bench.run_to(5.0);
                if exclude {
                    bench.report(8, IsExclude, &[1, 2, 3, 4]);
                    assert_eq!(state(&bench), "EXCLUDE 265: 1=260 2=260 3=0 4=0");
                }
                bench.run_to(10.0);
                bench.report(9, kind, if exclude { &[2, 3, 5] } else { &[2, 3] });

                let row = format!("{family:?}, exclude {exclude}, {kind:?}, querier {querier}");
                let (expected, queries) = if querier && !queries.is_empty() {
                    (lowered, queries)
                } else {
                    (plain, &[][..])
                };
                assert_eq!(state(&bench), expected, "{row}");
                assert_eq!(bench.asked(), queries, "{row}");
            }
        }
    }
}

#[test]
fn timers_end_sources_and_modes() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family);
        bench.report(7, Allow, &[1]);
        bench.run_to(10.0);
        bench.report(8, IsExclude, &[1, 3]);
        bench.run_to(20.0);
        bench.report(9, Allow, &[2]);
        for (time, want) in [
            (259.9, "1 2 * -3"),
            (260.0, "2 * -1 -3"),
            (270.0, "2"),
            (280.0, ""),
        ] {
            bench.run_to(time);
            assert_eq!(bench.want(), want, "at {time}");
        }
        assert!(bench.router.table().groups().is_empty());
    }
}

#[test]
fn a_leave_is_queried_twice_and_an_answer_suppresses() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family);
        bench.report(7, ToExclude, &[]);
        bench.report(7, ToInclude, &[]);
        bench.run_to(0.5);
        bench.report(8, IsExclude, &[]);
        bench.run_to(10.0);
        assert_eq!(bench.asked(), ["0 G", "1 G suppress"]);

        bench.report(8, ToInclude, &[]);
        bench.run_to(11.0);
        // The host's repeat of its leave must not put off the end.
        bench.report(8, ToInclude, &[]);
        bench.run_to(11.9);
        assert_eq!(bench.want(), "*");
        bench.run_to(12.0);
        assert_eq!(bench.want(), "");
        bench.asked();

        bench.report(7, Allow, &[1, 2]);
        bench.report(7, Block, &[1, 2]);
        bench.report(8, IsInclude, &[2]);
        bench.run_to(20.0);
        assert_eq!(bench.asked(), ["12 [1, 2]", "13 [1]", "13 [2] suppress"]);
        assert_eq!(bench.want(), "2");
    }
}

#[test]
fn a_named_source_stays_named_while_another_host_takes_any() {
    let mut bench = Bench::new(Family::V4);
    bench.report(7, Allow, &[1]);
    bench.report(8, ToExclude, &[]);
    bench.report(8, IsExclude, &[]);
    assert_eq!(bench.want(), "1 *");
    bench.report(7, Block, &[1]);
    assert_eq!(bench.want(), "*");
}

#[test]
fn a_listener_lowers_timers_on_the_queriers_word() {
    for (suppress, left) in [(false, "2"), (true, "1 2")] {
        let mut bench = Bench::new(Family::V6);
        bench.report(7, Allow, &[1, 2]);
        let query = Query {
            group: Some(bench.group),
            sources: bench.sources(&[1]),
            max_response: secs(3.0),
            suppress,
            ..general_query(Version::V3)
        };
        bench.hear(1, query);
        bench.run_to(5.9);
        assert_eq!(bench.want(), "1 2");
        bench.run_to(6.0);
        assert_eq!(bench.want(), left);
    }
}

#[test]
fn older_hosts_disable_source_filters_until_they_go() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family);
        bench.report_as((7, Version::V2), IsExclude, &[]).unwrap();
        bench.report(8, ToExclude, &[1]);
        bench.report(8, Block, &[2]);
        bench.run_to(200.0);
        assert_eq!((bench.want(), bench.asked().len()), ("*".into(), 0));

        bench.report(8, IsExclude, &[]);
        bench.run_to(260.0);
        bench.report(8, Block, &[2]);
        bench.run_to(262.0);
        assert_eq!(bench.want(), "* -2");
    }
}

#[test]
fn leaves_are_ignored_beside_an_igmpv1_host() {
    let mut bench = Bench::new(Family::V4);
    bench.report_as((7, Version::V1), IsExclude, &[]).unwrap();
    bench.report_as((8, Version::V2), IsExclude, &[]).unwrap();
    bench.report_as((8, Version::V2), ToInclude, &[]).unwrap();
    bench.report(9, ToInclude, &[]);
    bench.run_to(259.0);
    assert_eq!((bench.want(), bench.asked().len()), ("*".into(), 0));
}

fn ssm_bench(family: Family, mapped: bool) -> Bench {
    let group = numbered(family, [232, 1], 0xff3e, 1);
    let source = Bench::new(family).sources(&[1])[0];
    let policy = Policy {
        ssm_map: Vec::from_iter(mapped.then_some((group.into(), source))),
        ..open_policy()
    };
    Bench {
        group,
        ..Bench::with(family, policy)
    }
}

#[test]
fn any_source_joins_of_ssm_groups_change_nothing() {
    for family in Family::BOTH {
        let mut bench = ssm_bench(family, false);
        bench.report(7, Allow, &[2]);
        for (version, kind) in [
            (Version::V3, IsExclude),
            (Version::V3, ToExclude),
            (Version::V2, IsExclude),
            (Version::V2, ToInclude),
        ] {
            let outcome = bench.report_as((8, version), kind, &[]);
            assert_eq!(outcome, Err(Ignored::AnySourceInSsm));
            assert_eq!(state(&bench), "INCLUDE: 2=260");
        }
    }
}

#[test]
fn mapped_hosts_and_source_specific_ones_leave_each_other_alone() {
    for family in Family::BOTH {
        let mut bench = ssm_bench(family, true);
        bench.report(7, Allow, &[2, 3]);
        bench.report_as((8, Version::V2), IsExclude, &[]).unwrap();
        assert_eq!(bench.want(), "1 2 3");
        bench.report(7, Block, &[3]);
        bench.run_to(2.0);
        assert_eq!(bench.want(), "1 2");
        bench.report_as((8, Version::V2), ToInclude, &[]).unwrap();
        bench.run_to(4.0);
        assert_eq!(bench.want(), "2");
    }
}

fn fast_bench() -> Bench {
    let policy = Policy {
        fast_leave: true,
        ..open_policy()
    };
    Bench::with(Family::V4, policy)
}

#[test]
fn fast_leave_ends_only_what_no_other_host_wants() {
    let mut bench = fast_bench();
    bench.report(7, Allow, &[1, 2]);
    bench.report(8, Allow, &[2]);
    bench.report(7, Block, &[1, 2]);
    assert_eq!(bench.want(), "2");

    // The IS_EX deletes the record of source 2, but host 8 is not forgotten.
    bench.report(9, IsExclude, &[]);
    bench.report(9, ToInclude, &[]);
    assert_eq!(bench.want(), "2 *");
    bench.report(8, IsInclude, &[2]);
    bench.run_to(2.0);
    bench.report(8, Block, &[2]);
    assert_eq!(bench.want(), "");

    bench.report(7, ToExclude, &[]);
    bench.report(8, ToExclude, &[]);
    bench.report(7, ToInclude, &[]);
    assert_eq!(bench.want(), "*");
    bench.report(8, ToInclude, &[]);
    assert_eq!(bench.want(), "");
}

#[test]
fn fast_leave_waits_for_a_query_when_hosts_may_be_unknown() {
    let mut bench = fast_bench();
    bench.report_as((7, Version::V2), IsExclude, &[]).unwrap();
    bench.report_as((7, Version::V2), ToInclude, &[]).unwrap();
    assert_eq!(bench.want(), "*", "a second host may have kept quiet");
    bench.run_to(2.0);

    bench.router.presume(bench.now, bench.group, Want::of(None));
    bench.report(7, IsExclude, &[]);
    bench.report(7, ToInclude, &[]);
    assert_eq!(bench.want(), "*", "a host from before the restart");
    bench.run_to(4.0);

    let tracked = 1000..1000 + limits::CLAIMS_PER_GROUP as u16;
    tracked.clone().for_each(|n| bench.report(n, Allow, &[1]));
    let outcome = bench.report_as((7, Version::V3), Allow, &[1]);
    assert_eq!(outcome, Err(Ignored::HostLimit));
    tracked.for_each(|n| bench.report(n, Block, &[1]));
    assert_eq!(bench.want(), "1", "a host beyond the limit");
}

#[test]
fn limits_refuse_new_state_and_renew_the_old() {
    let policy = Policy {
        max_groups: 1,
        ..open_policy()
    };
    let mut bench = Bench::with(Family::V4, policy);
    let most = limits::SOURCES_PER_GROUP as u16;
    bench.report(7, Allow, &Vec::from_iter(2..=most + 1));
    bench.run_to(200.0);
    let outcome = bench.report_as((7, Version::V3), IsInclude, &[1, 2]);
    assert_eq!(outcome, Err(Ignored::SourceLimit));
    bench.run_to(300.0);
    assert_eq!(bench.want(), "2");

    bench.group = ip("239.9.9.9");
    let outcome = bench.report_as((7, Version::V3), ToExclude, &[]);
    assert_eq!(outcome, Err(Ignored::GroupLimit));
    bench.run_to(460.0);
    bench.report(7, ToExclude, &[]);
    assert_eq!(bench.want(), "*");
}

/// Has each of the hosts ask for as many sources as a group may have, in each of so many groups.
fn filled(groups: usize, hosts: usize) -> Bench {
    let mut bench = Bench::new(Family::V4);
    let sources = Vec::from_iter(0..limits::SOURCES_PER_GROUP as u16);
    for group in 0..groups as u16 {
        bench.group = numbered(Family::V4, [239, 2], 0, group);
        (1..=hosts as u16).for_each(|host| bench.report(host, Allow, &sources));
    }
    bench
}

#[test]
fn the_sources_of_all_groups_have_a_limit_and_expiry_makes_room() {
    let mut bench = filled(86_016 / limits::SOURCES_PER_GROUP, 1);
    bench.run_to(100.0);
    bench.report(1, IsInclude, &[5]);
    let renewed = std::mem::replace(&mut bench.group, ip("239.9.9.9"));
    let outcome = bench.report_as((7, Version::V3), Allow, &[1]);
    assert_eq!((outcome, &*bench.want()), (Err(Ignored::ShareLimit), ""));
    bench.run_to(260.0);
    bench.report(7, Allow, &[1]);
    assert_eq!(bench.want(), "1");
    bench.group = renewed;
    assert_eq!(bench.want(), "5");
}

#[test]
fn sources_that_only_a_host_still_claims_count_against_the_share() {
    let mut bench = Bench::new(Family::V4);
    // Four are free, so the link may hold three.
    bench.router.set_share(Share {
        held_by_others: Share::POOL - 4,
    });
    bench.report(1, Allow, &[1, 2]);
    // This empties the group's source list, while host 1 goes on wanting its sources by name.
    bench.report(2, IsExclude, &[]);
    let outcome = bench.report_as((1, Version::V3), IsInclude, &[1, 2, 3]);
    assert_eq!(
        (outcome, &*bench.want()),
        (Err(Ignored::ShareLimit), "1 2 *")
    );
    bench.report(2, IsExclude, &[]);
    bench.group = ip("239.9.9.9");
    let outcome = bench.report_as((2, Version::V3), ToExclude, &[]);
    assert_eq!((outcome, &*bench.want()), (Err(Ignored::ShareLimit), ""));
}

#[test]
fn the_claims_of_all_groups_have_a_limit_that_costs_no_traffic() {
    let hosts = limits::CLAIMS_PER_GROUP / limits::SOURCES_PER_GROUP;
    let mut bench = filled(limits::CLAIMS / limits::CLAIMS_PER_GROUP, hosts);
    bench.group = ip("239.9.9.9");
    let outcome = bench.report_as((7, Version::V3), Allow, &[1]);
    assert_eq!((outcome, &*bench.want()), (Err(Ignored::HostLimit), "1"));
    bench.run_to(260.0);
    assert_eq!(bench.report_as((7, Version::V3), Allow, &[1]), Ok(()));
}

proptest::proptest! {
    #![proptest_config(seeded())]

    /// Hosts change their filters at will and answer every query. Whatever one wants is wanted at
    /// all times, and in the end nothing else is.
    #[test]
    fn no_host_is_ever_cut_off(
        fast_leave: bool,
        moves in proptest::collection::vec((0..3usize, proptest::bool::ANY, 0..8u16, 0..30u8), 1..25),
    ) {
        let mut bench = Bench::with(Family::V4, Policy { fast_leave, ..open_policy() });
        let list = |bits: u16| Vec::from_iter((0..3).filter(|n| bits >> n & 1 == 1));
        let admits = |(exclude, bits): (bool, u16), source: u16| (bits >> source & 1 == 1) != exclude;
        let (mut filters, mut time) = ([(false, 0); 3], 0.0);
        let steps = moves.iter().flat_map(|&(who, exclude, bits, ticks)| {
            std::iter::once(Some((who, exclude, bits))).chain((0..ticks / 4).map(|_| None))
        });
        for step in steps.chain(std::iter::repeat_n(None, 1200)) {
            if let Some((who, exclude, bits)) = step {
                let (was_exclude, old) = std::mem::replace(&mut filters[who], (exclude, bits));
                let (added, removed) = (list(bits & !old), list(old & !bits));
                let records = match (was_exclude, exclude) {
                    (false, true) => vec![(ToExclude, list(bits))],
                    (true, false) => vec![(ToInclude, list(bits))],
                    (false, false) => vec![(Allow, added), (Block, removed)],
                    (true, true) => vec![(Allow, removed), (Block, added)],
                };
                for (kind, sources) in records {
                    bench.report(who as u16 + 1, kind, &sources);
                }
            } else {
                for (who, (exclude, bits)) in (1..).zip(filters) {
                    if !bench.sent.is_empty() && (exclude || bits != 0) {
                        bench.report(who, if exclude { IsExclude } else { IsInclude }, &list(bits));
                    }
                }
                bench.sent.clear();
                time += 0.5;
                bench.run_to(time);
            }
            let want = bench.router.table().want(bench.group);
            for source in 0..4 {
                let wanted = filters.iter().any(|&filter| admits(filter, source));
                let admitted = want.admits(bench.sources(&[source])[0]);
                assert!(admitted || !wanted, "source {source} is cut at {time}");
                assert!(wanted || !admitted || time < 590.0, "source {source} lingers");
            }
        }
    }
}
