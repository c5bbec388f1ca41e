//! `GET /metrics`, in Prometheus's text format 0.0.4.

use std::fmt::Write;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::error::Error;
use crate::api::Sample;
use crate::daemon::inbox::{Inbox, Question};

pub async fn scrape(State(inbox): State<Inbox>) -> Result<impl IntoResponse, Error> {
    let samples = inbox
        .ask(Question::Scrape)
        .await
        .ok_or_else(Error::stopping)?;
    Ok((
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        exposition(samples),
    ))
}

fn exposition(mut samples: Vec<Sample>) -> String {
    samples.sort_by_key(|sample| sample.name);
    let mut text = String::new();
    let mut described = None;
    for sample in &samples {
        let (suffix, kind) = if sample.counter {
            ("_total", "counter")
        } else {
            ("", "gauge")
        };
        let name = format!("{}{suffix}", sample.name);
        if described.replace(sample.name) != Some(sample.name) {
            let _ = writeln!(text, "# HELP {name} {}\n# TYPE {name} {kind}", sample.help);
        }
        let _ = writeln!(text, "{name}{} {}", label_set(&sample.labels), sample.value);
    }
    text
}

fn label_set(labels: &[(&str, String)]) -> String {
    if labels.is_empty() {
        return String::new();
    }
    let labels: Vec<_> = labels.iter().map(label).collect();
    format!("{{{}}}", labels.join(","))
}

fn label((key, value): &(&str, String)) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("{key}=\"{}\"", value.replace('\n', r"\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_described_once_and_label_values_stay_text() {
        let drops = |value| Sample::counter("drops", "Drops.", value);
        let samples = vec![
            drops(1).label("port", "a\"} 9\n\\").label("cause", "ttl"),
            Sample::gauge("up", "Up.", 1),
            drops(2).label("port", "b"),
        ];
        let expected = r#"# HELP drops_total Drops.
# TYPE drops_total counter
drops_total{port="a\"} 9\n\\",cause="ttl"} 1
drops_total{port="b"} 2
# HELP up Up.
# TYPE up gauge
up 1
"#;
        assert_eq!(exposition(samples), expected);
    }
}
