//! The host side.

use super::*;

struct Run {
    reporter: Reporter,
    now: Instant,
}

impl Run {
    fn new() -> Self {
        let now = Instant::now();
        let reporter = Reporter::new(now, 1, Version::V3, secs(125.0));
        Self { reporter, now }
    }

    fn set(&mut self, group: &str, source: Option<&str>, wanted: bool) {
        self.reporter
            .set(self.now, ip(group), source.map(ip), wanted);
    }

    /// Every record that is sent within the time.
    fn records(&mut self, seconds: f64) -> Vec<String> {
        let (end, mut out) = (self.now + secs(seconds), Vec::new());
        while let Some(due) = self.reporter.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.reporter.handle_timeout(self.now);
            while let Some(Message::Report(version, records)) = self.reporter.poll_report() {
                let text =
                    |r: Record| format!("{version:?} {:?} {} {:?}", r.kind, r.group, r.sources);
                out.extend(records.into_iter().map(text));
            }
        }
        self.now = end;
        out
    }
}

#[test]
fn each_change_is_reported_twice_and_joins_are_counted() {
    let mut run = Run::new();
    for (source, wanted, expected) in [
        (
            Some("10.0.0.1"),
            true,
            Some("V3 Allow 239.1.1.1 [10.0.0.1]"),
        ),
        (Some("10.0.0.1"), true, None),
        (None, true, Some("V3 ToExclude 239.1.1.1 []")),
        (Some("10.0.0.1"), false, None),
        (None, false, Some("V3 ToInclude 239.1.1.1 [10.0.0.1]")),
        (
            Some("10.0.0.1"),
            false,
            Some("V3 Block 239.1.1.1 [10.0.0.1]"),
        ),
    ] {
        run.set("239.1.1.1", source, wanted);
        assert_eq!(run.records(2.0), Vec::from_iter(expected).repeat(2));
    }
}

#[test]
fn answers_for_16384_groups_within_a_second() {
    for version in [Version::V3, Version::V2] {
        let mut run = Run::new();
        for n in 0..16_384 {
            let group = format!("232.1.{}.{}", n / 256, n % 256);
            run.set(&group, Some("10.0.0.1"), true);
        }
        run.records(10.0);
        let query = Query {
            max_response: secs(1.0),
            ..general_query(version)
        };
        run.reporter.handle_query(run.now, &query);
        // An old host's report would be silenced by ours, so it has its time first.
        if version == Version::V2 {
            assert_eq!(run.records(0.99), [""; 0]);
        }
        let answers = std::collections::BTreeSet::from_iter(run.records(1.0));
        assert_eq!(answers.len(), 16_384);
        assert_eq!(run.reporter.deadline(), None);
    }
}

#[test]
fn answers_a_specific_query_only_for_its_own_groups() {
    let mut run = Run::new();
    run.set("232.1.1.1", Some("10.0.0.1"), true);
    run.records(2.0);
    for group in ["232.1.1.0", "232.1.1.1"] {
        let query = Query {
            group: Some(ip(group)),
            ..general_query(Version::V3)
        };
        run.reporter.handle_query(run.now, &query);
    }
    assert_eq!(run.records(0.1), ["V3 IsInclude 232.1.1.1 [10.0.0.1]"]);
}

#[test]
fn speaks_the_version_of_an_older_querier_while_it_lasts() {
    let mut run = Run::new();
    run.reporter
        .handle_query(run.now, &general_query(Version::V2));
    run.records(2.0);
    run.set("239.1.1.1", Some("10.0.0.1"), true);
    assert_eq!(run.records(2.0), ["V2 IsExclude 239.1.1.1 []"; 2]);
    run.set("239.1.1.1", Some("10.0.0.1"), false);
    assert_eq!(run.records(260.0), ["V2 ToInclude 239.1.1.1 []"; 2]);
    run.set("239.1.1.1", None, true);
    assert_eq!(run.records(2.0), ["V3 ToExclude 239.1.1.1 []"; 2]);
}
