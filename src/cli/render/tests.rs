use std::io::{self, Cursor};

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

/// A column that only the last row uses, and one that only the last row makes wide.
fn many_rows(count: usize) -> Value {
    let row = |number| json!({ "name": format!("tree/{number}"), "rd": null, "problem": null, "up": true });
    let last = json!({ "name": "the very last tree", "rd": null, "problem": "a\nb", "up": false });
    (1..count).map(row).chain([last]).collect()
}

#[test]
fn a_large_table_is_drawn_as_a_small_one_is() {
    let lists = json!({ "routers": many_rows(20), "adjacencies": [{ "bit": 1 }] });
    for table in [many_rows(20), lists] {
        let mut text = Vec::new();
        large_table(Cursor::new(table.to_string()), &mut text).unwrap();
        assert_eq!(String::from_utf8(text).unwrap(), any(&table));
    }
}

#[test]
fn drawing_a_large_table_takes_no_more_memory_for_more_rows() {
    let peak = |count| {
        let json = many_rows(count).to_string();
        allocation_counter::measure(|| large_table(Cursor::new(&json), &mut io::sink()).unwrap())
            .bytes_max
    };
    assert_eq!(peak(5000), peak(50));
}

#[test]
fn a_large_table_that_cannot_be_written_fails_with_the_writers_error() {
    let mut full = [0; 100];
    let error =
        large_table(Cursor::new(many_rows(20).to_string()), &mut &mut full[..]).unwrap_err();
    assert_eq!(
        error.downcast::<io::Error>().unwrap().kind(),
        io::ErrorKind::WriteZero
    );
}
