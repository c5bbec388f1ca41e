use serde_json::json;

use super::*;

#[test]
fn a_table_leaves_out_columns_that_no_row_uses() {
    let rows = json!([
        { "name": "tv1", "rd": null, "bits": [2, 10], "up": true },
        { "name": "news", "rd": null, "bits": [], "up": false },
    ]);
    assert_eq!(
        any(&rows),
        "NAME  BITS  UP\ntv1   2,10  yes\nnews  -     no\n"
    );
    assert_eq!(any(&json!([])), "(none)\n");
}

#[test]
fn text_from_a_peer_cannot_drive_the_terminal() {
    let hostile = "a\u{1b}[2J\nb\u{9b}\u{202e}";
    let row = json!({ hostile: hostile, "inner": { hostile: [hostile] } });
    let step = json!([{ "step": hostile, "finding": hostile, "advice": hostile }]);
    let problem = json!({ "problems": [hostile] });
    for text in [
        any(&json!([row])),
        any(&row),
        event(&row),
        steps(&step),
        status(&problem),
    ] {
        assert!(text.contains(r"a\u{1b}[2J\nb\u{9b}\u{202e}"), "{text}");
        assert!(
            text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)),
            "{text}"
        );
    }
    assert!(config(&json!({ "router": row })).is_ascii());
}

#[test]
fn status_leads_with_problems_and_fits_a_screen() {
    let problems: Vec<_> = (1..=40).map(|n| format!("link {n} is down")).collect();
    let text = status(&json!({
        "problems": problems, "program": "bierd", "version": "1.0", "uptime": 3700, "ready": false, "paths": 3,
    }));
    assert!(text.starts_with("PROBLEM: link 1 is down\n"));
    assert!(
        text.ends_with(
            "30 more, which --json lists.\n\nbierd 1.0, up 1h 1m, not ready\npaths  3\n"
        )
    );
    assert_eq!(text.lines().count(), 14);
}

#[test]
fn a_row_too_wide_for_a_table_gets_a_line_for_each_field() {
    let long = "x".repeat(WIDEST);
    let text = any(&json!([{ "peer": "192.0.2.1", "reason": long }]));
    assert_eq!(text, format!("peer    192.0.2.1\nreason  {long}\n"));
}
