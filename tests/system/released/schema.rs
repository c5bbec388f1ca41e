//! The fields of replies, events and metrics, with their types, as lines of `field = type | type`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

/// Fields whose values come from a fixed list, which scripts and alert rules compare with.
const KEYWORD_FIELDS: &str = "cause features forwarder forwarding joins known-from learnt-from \
    level mode objective origin paths program protocol receivers security sent-as stage state step type";
/// Whether a survey meets these in a table is a matter of timing.
const PASSING_STATES: &str =
    "flapping held one-sided open-confirm open-sent opening pending suspect synchronising";
/// These say that a field has no value. A later build may always give it one.
const EMPTY: [&str; 2] = ["null", "absent"];

/// Each field's types, and in quotes the keywords that it was seen with.
#[derive(Clone, Default)]
pub struct Schema(BTreeMap<String, BTreeSet<String>>);

impl Schema {
    pub fn parse(text: &str) -> Self {
        let lines = text.lines().filter(|line| !line.starts_with('#'));
        let entries = lines.map(|line| {
            let (field, types) = line.rsplit_once(" = ").expect("a field and its types");
            (field.into(), types.split(" | ").map(Into::into).collect())
        });
        Self(entries.collect())
    }

    fn note(&mut self, field: &str, kind: &str) {
        self.0.entry(field.into()).or_default().insert(kind.into());
    }

    fn note_string(&mut self, field: &str, value: &str) {
        self.note(field, "string");
        let mut parts = field.trim_end_matches(['[', ']', '}']).rsplit(['.', '{']);
        let name = parts.next().unwrap_or_default();
        // In an event these are free text, though a metric or a table has keywords by those names.
        let is_free_text = field.ends_with(".cause") || field.ends_with(".features");
        let is_keyword = KEYWORD_FIELDS.split(' ').any(|it| it == name) && !is_free_text;
        let is_label = field.ends_with('}');
        if is_keyword && (is_label || !PASSING_STATES.split(' ').any(|it| it == value)) {
            self.note(field, &format!("{value:?}"));
        }
    }

    /// Takes every value that was seen for a field, so as to tell which keys some objects lack.
    pub fn add_json(&mut self, field: &str, values: &[&Value]) {
        for value in values {
            match value {
                Value::Null => self.note(field, "null"),
                Value::Bool(_) => self.note(field, "boolean"),
                Value::Number(number) if number.is_f64() => self.note(field, "float"),
                Value::Number(_) => self.note(field, "integer"),
                Value::String(text) => self.note_string(field, text),
                Value::Array(_) => self.note(field, "array"),
                Value::Object(_) => self.note(field, "object"),
            }
        }
        let arrays = values.iter().filter_map(|value| value.as_array());
        let items = Vec::from_iter(arrays.flatten());
        if !items.is_empty() {
            self.add_json(&format!("{field}[]"), &items);
        }
        let objects = Vec::from_iter(values.iter().filter_map(|value| value.as_object()));
        for key in BTreeSet::from_iter(objects.iter().flat_map(|object| object.keys())) {
            let member = format!("{field}.{key}");
            let present = Vec::from_iter(objects.iter().filter_map(|object| object.get(key)));
            if present.len() < objects.len() {
                self.note(&member, "absent");
            }
            self.add_json(&member, &present);
        }
    }

    /// Reads Prometheus's text format. No label's value may hold a comma.
    pub fn add_metrics(&mut self, program: &str, text: &str) {
        for line in text.lines() {
            if let Some(declaration) = line.strip_prefix("# TYPE ") {
                let (name, kind) = declaration.split_once(' ').expect("a name and a type");
                self.note(&format!("{program} metric {name}"), kind);
            } else if let Some((name, rest)) = line.split_once('{')
                && let Some((labels, _)) = rest.rsplit_once('}')
            {
                for (label, value) in labels.split(',').filter_map(|it| it.split_once('=')) {
                    let field = format!("{program} metric {name}{{{label}}}");
                    self.note_string(&field, value.trim_matches('"'));
                }
            }
        }
    }

    /// What a later build has dropped or retyped. It may add fields and keywords.
    pub fn breaks_in(&self, later: &Self) -> Vec<String> {
        let is_empty = |kind: &str| EMPTY.contains(&kind);
        let mut breaks = Vec::new();
        for (field, released) in &self.0 {
            let Some(seen) = later.0.get(field) else {
                breaks.push(format!("{field} is gone"));
                continue;
            };
            let lost = released.difference(seen).filter(|kind| !is_empty(kind));
            breaks.extend(lost.map(|kind| format!("{field} is never {kind}")));
            let had_a_type = released.iter().any(|kind| !is_empty(kind));
            for kind in seen.difference(released) {
                if !kind.starts_with('"') && (had_a_type || is_empty(kind)) {
                    breaks.push(format!("{field} is now {kind}"));
                }
            }
        }
        breaks
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (field, kinds) in &self.0 {
            let keywords_last = kinds.iter().filter(|kind| !kind.starts_with('"'));
            let keywords_last = keywords_last.chain(kinds.iter().filter(|it| it.starts_with('"')));
            let kinds = Vec::from_iter(keywords_last.cloned());
            writeln!(f, "{field} = {}", kinds.join(" | "))?;
        }
        Ok(())
    }
}

#[test]
fn a_schema_may_grow_but_not_shrink_or_change() {
    let schema = |rows: &str, metrics: &str| {
        let mut schema = Schema::default();
        schema.add_json("t", &[&rows.parse().unwrap()]);
        schema.add_metrics("p", metrics);
        schema
    };
    let metrics = "# TYPE m counter\nm{stage=\"sent\"} 1";
    let released = schema(r#"[{"id": 1, "state": "up", "rd": null}]"#, metrics);
    let released = Schema::parse(&released.to_string());
    let grown = r#"[{"id": 1, "state": "up", "rd": "1:1", "new": 1}, {"id": 2, "state": "odd", "rd": null}]"#;
    assert_eq!(released.breaks_in(&schema(grown, metrics)), [""; 0]);
    let changed = schema(
        r#"[{"id": "1", "state": "Up", "rd": null}, {"id": 1, "state": "Up"}]"#,
        "# TYPE m gauge\nm 1",
    );
    assert_eq!(
        released.breaks_in(&changed),
        [
            "p metric m is never counter",
            "p metric m is now gauge",
            "p metric m{stage} is gone",
            "t[].id is now string",
            "t[].rd is now absent",
            "t[].state is never \"up\"",
        ]
    );
}
