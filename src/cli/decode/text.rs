//! A decoded record as text: a heading, then a line for each object.

use serde_json::Value;

use crate::cli::render::escape;

pub fn has_fault(record: &Value) -> bool {
    let objects = record["objects"].as_array().into_iter().flatten();
    objects.chain([record]).any(|part| !part["fault"].is_null())
}

pub fn record(record: &Value) -> String {
    let mut lines = vec![heading(record)];
    if let Some(objects) = record["objects"].as_array() {
        lines.extend(objects.iter().map(object));
    }
    for key in [
        "hello", "signed", "header", "detoured", "echo", "ping", "mark", "payload", "note", "fault",
    ] {
        if !record[key].is_null() {
            lines.push(format!("  {key}: {}", fields(&record[key])));
        }
    }
    lines.retain(|line| !line.is_empty());
    lines.iter().map(|line| escape(line) + "\n").collect()
}

/// Where the record was found, and what it is.
fn heading(record: &Value) -> String {
    let mut words = Vec::new();
    if let Some(frame) = record.get("frame") {
        words.push(format!("#{frame}"));
    }
    if let Some(from) = record.get("from") {
        words.push(format!("{} > {}", inline(from), inline(&record["to"])));
    }
    match record.get("encapsulation") {
        Some(form) => words.push(format!("BIER over {}", inline(form))),
        None if record.get("hello").is_some() => words.push("Hello".into()),
        None => words.extend(record.get("message").map(inline)),
    }
    words.join(" ")
}

fn object(decoded: &Value) -> String {
    let body = match decoded["object"]
        .as_object()
        .and_then(|tagged| tagged.iter().next())
    {
        Some((name, value)) => format!("{}: {}", name.to_uppercase(), fields(value)),
        None => format!(
            "{}: class={} type={} length={}",
            inline(&decoded["object"]),
            decoded["class"],
            decoded["type"],
            decoded["length"]
        ),
    };
    let mandatory = if decoded["mandatory"] == true {
        " [P]"
    } else {
        ""
    };
    let fault = &decoded["fault"];
    let fault = fault["cause"].as_str().map(|cause| {
        format!(
            " FAULT: {cause} (error {}/{})",
            fault["code"][0], fault["code"][1]
        )
    });
    let line = format!("  {body} {}", fields(&decoded["raw"]));
    format!(
        "{}{mandatory}{}",
        line.trim_end(),
        fault.unwrap_or_default()
    )
}

/// A flag shows by its name when it is set. What is absent does not show.
fn fields(value: &Value) -> String {
    let Some(fields) = value.as_object() else {
        return inline(value);
    };
    let shown = fields.iter().filter_map(|(key, value)| match value {
        Value::Null | Value::Bool(false) => None,
        Value::Bool(true) => Some(key.clone()),
        _ => Some(format!("{key}={}", inline(value))),
    });
    shown.collect::<Vec<_>>().join(" ")
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => format!(
            "[{}]",
            items.iter().map(inline).collect::<Vec<_>>().join(",")
        ),
        Value::Object(_) => format!("{{{}}}", fields(value)),
        other => other.to_string(),
    }
}
