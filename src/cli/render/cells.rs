//! One JSON value as a few words on a line.

use serde_json::{Map, Value};

use crate::model::escape;

pub fn is_blank(value: &Value) -> bool {
    value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty)
}

pub fn cell(value: &Value) -> String {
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

pub fn pairs(fields: &Map<String, Value>) -> impl Iterator<Item = String> {
    let given = fields.iter().filter(|(_, value)| !value.is_null());
    given.map(|(key, value)| format!("{}={}", escape(key), cell(value)))
}
