//! Text for people, drawn from the JSON of a reply.

#[cfg(test)]
mod tests;

use std::fmt::Write;

use serde_json::{Map, Value};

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
        rows.push(vec![
            verdict.into(),
            cell(&step["step"]),
            cell(&step["finding"]),
        ]);
        if step["advice"].is_string() {
            rows.push(vec![
                String::new(),
                "what to do".into(),
                cell(&step["advice"]),
            ]);
        }
    }
    align(&rows)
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
        .map(|(key, value)| vec![escape(key), cell(value)])
        .collect();
    let mut text = align(&plain);
    for (key, value) in fields.iter().filter(|(_, value)| nested(value)) {
        let _ = writeln!(
            text,
            "{}{}:",
            if text.is_empty() { "" } else { "\n" },
            escape(key)
        );
        text.extend(
            any(value)
                .lines()
                .map(|line| format!("  {line}").trim_end().to_owned() + "\n"),
        );
    }
    text
}

/// Columns that are empty in every row are left out.
fn table(rows: &[Value]) -> String {
    let mut columns: Vec<&str> = Vec::new();
    for key in rows.iter().filter_map(Value::as_object).flat_map(Map::keys) {
        if !columns.contains(&key.as_str()) {
            columns.push(key);
        }
    }
    columns.retain(|&column| rows.iter().any(|row| !is_blank(&row[column])));
    let header = columns
        .iter()
        .map(|column| escape(column).to_uppercase())
        .collect();
    let body = rows
        .iter()
        .map(|row| columns.iter().map(|&column| cell(&row[column])).collect());
    let text = align(&[header].into_iter().chain(body).collect::<Vec<_>>());
    if rows.len() > FEW_ROWS || text.lines().all(|line| line.len() <= WIDEST) {
        return text;
    }
    rows.iter().map(any).collect::<Vec<_>>().join("\n")
}

fn align(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let mut text = String::new();
    for row in rows {
        for (cell, &width) in row.iter().zip(&widths) {
            // One very long cell pushes its own row out of line, not every row.
            let _ = write!(text, "{cell:0$}  ", width.min(WIDEST / 2));
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

fn is_blank(value: &Value) -> bool {
    value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty)
}

fn cell(value: &Value) -> String {
    match value {
        blank if is_blank(blank) => "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => escape(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::Object(fields) => pairs(fields).collect::<Vec<_>>().join(" "),
        number => number.to_string(),
    }
}

fn pairs(fields: &Map<String, Value>) -> impl Iterator<Item = String> {
    let given = fields.iter().filter(|(_, value)| !value.is_null());
    given.map(|(key, value)| format!("{}={}", escape(key), cell(value)))
}
