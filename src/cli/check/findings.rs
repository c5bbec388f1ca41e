//! What the checks have found, as sentences.

use serde::Serialize;
use serde_json::json;

/// Errors lose or duplicate traffic. Warnings may be meant, or could not be checked.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Findings {
    pub fn error(&mut self, finding: String) {
        self.add(true, finding);
    }

    pub fn warn(&mut self, finding: String) {
        self.add(false, finding);
    }

    pub fn add(&mut self, is_error: bool, finding: String) {
        let list = if is_error {
            &mut self.errors
        } else {
            &mut self.warnings
        };
        // A link is met again for each of its sets.
        if !list.iter().rev().take(1024).any(|known| *known == finding) {
            list.push(finding);
        }
    }
}

/// A value as it is written in a config file.
pub fn written(value: impl Serialize) -> String {
    match json!(value) {
        serde_json::Value::Null => "none".into(),
        value => value.to_string(),
    }
}
