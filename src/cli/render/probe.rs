//! The result of `ping` as a list, and that of `trace` as a tree.

use super::columns::align;
use crate::api::probe::{HopRow, ProbeReport};
use crate::model::escape;

/// The lines that lead to the first of these hops.
fn branches(hops: &[HopRow]) -> String {
    let depth = hops[0].depth.unwrap_or(0);
    let goes_on = |level| {
        let mut later = hops[1..].iter().filter_map(|hop| hop.depth);
        later.find(|depth| *depth <= level) == Some(level)
    };
    let piece = |level| match (level == depth, goes_on(level)) {
        (true, true) => "├─ ",
        (true, false) => "└─ ",
        (false, true) => "│  ",
        (false, false) => "   ",
    };
    (1..=depth).map(piece).collect()
}

pub fn probe(report: &ProbeReport) -> String {
    let rows = report.hops.iter().enumerate().map(|(place, hop)| {
        let time = hop.round_trip_us.filter(|_| hop.depth != Some(0));
        [
            branches(&report.hops[place..]) + &escape(&hop.router),
            if hop.egress {
                "egress"
            } else if hop.depth == Some(0) {
                "ingress"
            } else {
                ""
            }
            .into(),
            time.map_or(String::new(), |us| {
                format!("{:.2} ms", f64::from(us) / 1000.0)
            }),
            escape(hop.remark.as_deref().unwrap_or_default()),
        ]
    });
    let mut text = align(rows.collect());
    text.extend(
        report
            .problems
            .iter()
            .map(|problem| format!("PROBLEM: {}\n", escape(problem))),
    );
    if report.ok {
        text += "Every egress answers.\n";
    }
    text
}
