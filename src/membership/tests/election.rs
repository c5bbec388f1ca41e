//! General queries, the election, and members kept over a restart.

use super::*;

/// Times, and the response times allowed.
fn general(bench: &mut Bench) -> Vec<(f64, f64)> {
    let general = bench.sent.drain(..).filter(|(_, q)| q.group.is_none());
    Vec::from_iter(general.map(|(time, query)| (time, query.max_response.as_secs_f64())))
}

fn role(bench: &Bench) -> Role {
    bench.router.querier(bench.family).role()
}

#[test]
fn starts_with_a_short_query_and_is_elected_after_it() {
    for family in Family::BOTH {
        let mut bench = Bench::starting(family, open_policy());
        bench.run_to(0.9);
        assert_eq!(role(&bench), Role::Candidate);
        bench.run_to(1.0);
        assert_eq!(role(&bench), Role::Elected);
        bench.run_to(300.0);
        let expected = [(0.0, 1.0), (31.25, 10.0), (156.25, 10.0), (281.25, 10.0)];
        assert_eq!(general(&mut bench), expected);
    }
}

#[test]
fn takes_over_from_a_dead_querier_before_any_group_expires() {
    for family in Family::BOTH {
        let mut bench = Bench::new(family);
        let query = Query {
            robustness: 3,
            interval: secs(60.0),
            ..general_query(Version::V3)
        };
        let about_another_group = Query {
            group: Some(numbered(family, [239, 1], 0xff0e, 2)),
            ..query.clone()
        };
        bench.hear(99, about_another_group.clone());
        assert_eq!(role(&bench), Role::Elected);
        bench.hear(99, query);
        bench.report(7, RecordKind::IsExclude, &[]);
        bench.run_to(55.0);
        bench.hear(99, about_another_group);
        bench.run_to(184.9);
        assert_eq!(role(&bench), Role::Listener);
        bench.run_to(189.9);
        assert_eq!(general(&mut bench), [(185.0, 1.0)]);
        assert_eq!(bench.want(), "*");
        bench.run_to(190.0);
        assert_eq!(bench.want(), "", "the adopted 3 * 60 + 10 seconds");
    }
}

#[test]
fn answers_a_higher_querier_at_once_but_not_without_pause() {
    let mut bench = Bench::new(Family::V4);
    for time in [1.0, 1.1, 1.2] {
        bench.run_to(time);
        bench.hear(101, general_query(Version::V3));
    }
    bench.run_to(100.0);
    assert_eq!(general(&mut bench), [(1.0, 10.0), (1.25, 10.0)]);
    assert_eq!(role(&bench), Role::Elected);
}

#[test]
fn a_switch_at_address_zero_is_heard_but_never_wins() {
    let mut bench = Bench::new(Family::V4);
    bench.report(7, RecordKind::IsExclude, &[]);
    for group in [None, Some(bench.group)] {
        let query = Query {
            group,
            max_response: secs(1.0),
            ..general_query(Version::V2)
        };
        bench.router.handle_query(bench.now, ip("0.0.0.0"), &query);
    }
    bench.run_to(2.0);
    assert_eq!((role(&bench), bench.want()), (Role::Elected, "".into()));
}

#[test]
fn mld_compares_interface_identifiers_only() {
    let mut bench = Bench::new(Family::V6);
    let query = general_query(Version::V3);
    bench
        .router
        .handle_query(bench.now, ip("fe80:0:0:1::1"), &query);
    assert_eq!(role(&bench), Role::Listener);
}

#[test]
fn members_last_until_a_slower_querier_has_its_answers() {
    let mut bench = Bench::new(Family::V4);
    bench.report(7, RecordKind::IsExclude, &[]);
    let query = Query {
        interval: secs(600.0),
        max_response: secs(300.0),
        ..general_query(Version::V3)
    };
    bench.hear(1, query);
    bench.run_to(301.0);
    assert_eq!(bench.want(), "*");
}

#[test]
fn kept_members_go_once_both_startup_queries_are_unanswered() {
    let mut bench = Bench::starting(Family::V4, open_policy());
    let want = Want::new(bench.sources(&[1, 2]), None);
    bench.router.presume(bench.now, bench.group, want);
    bench.run_to(0.5);
    bench.report(7, RecordKind::IsInclude, &[2]);
    bench.run_to(43.0);
    assert_eq!(bench.want(), "1 2");
    bench.run_to(44.0);
    assert_eq!(bench.want(), "2");
}

#[test]
fn kept_members_wait_for_another_querier() {
    let mut bench = Bench::starting(Family::V4, open_policy());
    bench.router.presume(bench.now, bench.group, Want::of(None));
    bench
        .router
        .resume(bench.now, Family::V4, false, secs(1210.0));
    bench.run_to(0.1);
    let query = Query {
        interval: secs(600.0),
        ..general_query(Version::V3)
    };
    bench.hear(1, query);
    bench.run_to(1200.0);
    assert_eq!(bench.want(), "*");
}
