//! Text for people, drawn from the JSON of a reply.

mod cells;
mod columns;
mod large;
mod probe;
#[cfg(test)]
mod tests;

use std::fmt::Write;

use serde_json::{Map, Value};

use self::cells::{cell, pairs};
use self::columns::Columns;
pub use self::columns::align;
pub use self::large::large_table;
pub use self::probe::probe;
use crate::lab::{overlay, table_of};
pub use crate::model::escape;

/// A few rows that would make a table wider than this are drawn one field to a line.
const WIDEST: usize = 160;
const FEW_ROWS: usize = 8;
/// Leaves the rest of `status` on the screen.
const MOST_PROBLEMS: usize = 10;

fn lines(text: &str) -> String {
    text.lines().map(|line| escape(line) + "\n").collect()
}

pub fn any(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => lines(text),
        Value::Array(rows) if rows.is_empty() => "(none)\n".into(),
        Value::Array(rows) if rows.iter().all(Value::is_object) => table(rows),
        Value::Array(items) => items.iter().map(|item| cell(item) + "\n").collect(),
        Value::Object(fields) => sections(fields),
        scalar => cell(scalar) + "\n",
    }
}

pub fn problems(status: &Value) -> Vec<String> {
    status["problems"]
        .as_array()
        .into_iter()
        .flatten()
        .map(cell)
        .collect()
}

pub fn status(status: &Value) -> String {
    let problems = problems(status);
    let mut text: String = problems
        .iter()
        .take(MOST_PROBLEMS)
        .map(|problem| format!("PROBLEM: {problem}\n"))
        .collect();
    match problems.len() {
        0 => text += "No problems.\n",
        1..=MOST_PROBLEMS => {}
        all => {
            text += &format!(
                "... and {} more, which --json lists.\n",
                all - MOST_PROBLEMS
            )
        }
    }
    let mut rest = status.as_object().cloned().unwrap_or_default();
    let advice = rest.shift_remove("advice").unwrap_or_default();
    for advice in advice.as_array().into_iter().flatten() {
        let _ = writeln!(text, "Advice: {}", cell(advice));
    }
    let [_, program, version, uptime, ready] =
        ["problems", "program", "version", "uptime", "ready"]
            .map(|key| rest.shift_remove(key).unwrap_or_default());
    let ready = if ready == true { "ready" } else { "not ready" };
    let uptime = duration(uptime.as_u64().unwrap_or_default());
    let _ = writeln!(
        text,
        "\n{} {}, up {uptime}, {ready}",
        cell(&program),
        cell(&version)
    );
    text + &sections(&rest)
}

fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub fn steps(steps: &Value) -> String {
    let mut rows = Vec::new();
    for step in steps.as_array().into_iter().flatten() {
        let verdict = if step["ok"] == true { "ok" } else { "BROKEN" };
        rows.push([verdict.into(), cell(&step["step"]), cell(&step["finding"])]);
        if step["advice"].is_string() {
            rows.push([String::new(), "what to do".into(), cell(&step["advice"])]);
        }
    }
    align(rows)
}

pub fn drain(progress: &Value) -> String {
    match progress["state"].as_str() {
        Some("empty") => format!(
            "{} is empty, and safe to take down.\n",
            cell(&progress["drain"])
        ),
        _ => any(&progress["reasons"]),
    }
}

pub fn event(event: &Value) -> String {
    let mut rest = event.as_object().cloned().unwrap_or_default();
    let lead = ["time", "level", "event"].map(|key| rest.shift_remove(key));
    let words = lead.iter().flatten().map(cell).chain(pairs(&rest));
    words.collect::<Vec<_>>().join(" ") + "\n"
}

pub fn config(config: &Value) -> String {
    lines(&overlay::render(&table_of(config.clone())))
}

/// Plain fields first, then each list or group of fields under its name.
fn sections(fields: &Map<String, Value>) -> String {
    let nested = |value: &Value| value.is_object() || value[0].is_object();
    let plain = fields
        .iter()
        .filter(|(_, value)| !nested(value) && !value.is_null());
    let plain: Vec<_> = plain
        .map(|(key, value)| [escape(key), cell(value)])
        .collect();
    let mut text = align(plain);
    for (key, value) in fields.iter().filter(|(_, value)| nested(value)) {
        if !text.is_empty() {
            text.push('\n');
        }
        let _ = writeln!(text, "{}:", escape(key));
        for line in any(value).lines() {
            let _ = writeln!(text, "{}", format!("  {line}").trim_end());
        }
    }
    text
}

fn table(rows: &[Value]) -> String {
    let mut columns = Columns::default();
    rows.iter().for_each(|row| columns.measure(row));
    let mut text = columns.header();
    text.extend(rows.iter().map(|row| columns.row(row)));
    if rows.len() > FEW_ROWS || text.lines().all(|line| line.len() <= WIDEST) {
        return text;
    }
    rows.iter().map(any).collect::<Vec<_>>().join("\n")
}
