//! Errors that name the file, the line and the cause.

use std::fmt;
use std::path::{Path, PathBuf};

use serde_path_to_error::Segment;
use serde_value::{DeserializerError, Unexpected};
use toml::de::{DeTable, DeValue};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    pub file: PathBuf,
    /// Absent when the file could not be read.
    pub line: Option<usize>,
    pub cause: String,
}

impl std::error::Error for ConfigError {}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.cause)
    }
}

/// What is wrong with a value, and the way to it from the table being checked.
#[derive(Debug)]
pub(super) struct Fault {
    /// Innermost first, for each caller adds its own.
    steps: Vec<Step>,
    cause: String,
    cause_names_key: bool,
}

#[derive(Debug)]
enum Step {
    Key(String),
    Index(usize),
}

impl Fault {
    pub fn new(cause: impl Into<String>) -> Self {
        Self {
            steps: Vec::new(),
            cause: cause.into(),
            cause_names_key: false,
        }
    }

    /// An empty key stands for the value in hand.
    pub fn under(mut self, key: &str) -> Self {
        if !key.is_empty() {
            self.steps.push(Step::Key(key.into()));
        }
        self
    }

    pub fn at(mut self, index: usize) -> Self {
        self.steps.push(Step::Index(index));
        self
    }
}

impl From<serde_path_to_error::Error<DeserializerError>> for Fault {
    fn from(error: serde_path_to_error::Error<DeserializerError>) -> Self {
        let steps = error.path().iter().rev().filter_map(|step| match step {
            Segment::Map { key } => Some(Step::Key(key.clone())),
            Segment::Seq { index } => Some(Step::Index(*index)),
            Segment::Enum { .. } | Segment::Unknown => None,
        });
        let steps: Vec<Step> = steps.collect();
        let mut cause = describe(error.inner());
        // Serde reads a list where a table belongs as that table's values, and blames the first.
        if let [Step::Index(0), Step::Key(key), ..] = &steps[..]
            && let DeserializerError::InvalidType(Unexpected::Map, _) = error.inner()
        {
            cause += &format!("; if it is headed [[{key}]], write [{key}]");
        }
        Self {
            steps,
            cause,
            cause_names_key: matches!(error.inner(), DeserializerError::UnknownField(..)),
        }
    }
}

/// Serde speaks of Rust's types; people write keys, numbers and lists.
fn describe(error: &DeserializerError) -> String {
    match error {
        DeserializerError::UnknownField(key, known) => unknown("key", key, known),
        DeserializerError::UnknownVariant(value, known) => unknown("value", value, known),
        DeserializerError::MissingField(key) => format!("missing key `{key}`"),
        DeserializerError::InvalidLength(length, _) => format!("a list of {length} is too short"),
        DeserializerError::InvalidType(found, expected)
        | DeserializerError::InvalidValue(found, expected) => {
            let found = match found {
                Unexpected::Map => "a table".into(),
                Unexpected::Seq => "a list".into(),
                scalar => scalar.to_unexpected().to_string(),
            };
            format!("found {found}, expected {}", in_toml_terms(expected))
        }
        other => in_toml_terms(&other.to_string()).into(),
    }
}

/// For what serde and `std::net` say that they expect. Our own types speak for themselves.
fn in_toml_terms(expected: &str) -> &str {
    match expected {
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number below 2^32",
        "u64" | "usize" => "a whole number",
        "f64" => "a number of seconds",
        "a sequence" => "a list: [a, b], or [[name]] for tables",
        "string or map" => "a word in quotes",
        "invalid IP address syntax" => "expected one IP address, with no length",
        "invalid socket address syntax" => {
            "expected an address and a port, such as 192.0.2.1:4189 or [2001:db8::1]:4189"
        }
        _ if expected.starts_with("struct ") => "a table, with one pair of brackets",
        _ => expected,
    }
}

fn unknown(noun: &str, word: &str, known: &[&str]) -> String {
    let hint = suggestion(word, known.iter().copied());
    if hint.is_empty() {
        format!("unknown {noun} `{word}`; expected {}", known.join(", "))
    } else {
        format!("unknown {noun} `{word}`{hint}")
    }
}

/// A file's text, in which faults are located.
pub(super) struct Document<'a> {
    pub file: &'a Path,
    pub text: &'a str,
}

impl Document<'_> {
    /// A key that was left out is blamed on the table that should have had it.
    pub fn locate(&self, fault: Fault) -> ConfigError {
        let root = DeTable::parse(self.text).map(|root| DeValue::Table(root.into_inner()));
        let mut value = root.as_ref().ok();
        let mut offset = 0;
        let mut keys = Vec::new();
        for step in fault.steps.iter().rev() {
            let inner = value.and_then(|value| match step {
                Step::Key(key) => value.get(key.as_str()),
                Step::Index(index) => value.get(*index),
            });
            if let Step::Key(key) = step {
                keys.push(key.as_str());
            }
            offset = inner.map_or(offset, |inner| inner.span().start);
            value = inner.map(toml::Spanned::get_ref);
        }
        if keys.is_empty() || fault.cause_names_key {
            return self.error(offset, fault.cause);
        }
        self.error(offset, format!("{}: {}", keys.join("."), fault.cause))
    }

    pub fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map_or(0, |span| span.start);
        let before = self.text.bytes().take(offset).rev();
        let column = before.take_while(|&byte| byte != b'\n').count() + 1;
        let from_line_start = self.text.get((offset + 1).saturating_sub(column)..);
        let line = from_line_start.and_then(|rest| rest.lines().next());
        let pasted = pasting_fault(line.unwrap_or_default(), column);
        let cause = pasted.as_deref().unwrap_or(error.message());
        self.error(offset, format!("not TOML at column {column}: {cause}"))
    }

    fn error(&self, offset: usize, cause: String) -> ConfigError {
        let before = self.text.bytes().take(offset);
        ConfigError {
            file: self.file.into(),
            line: Some(before.filter(|&byte| byte == b'\n').count() + 1),
            cause,
        }
    }
}

/// What copying from a page has left in a line, up to the column that the parser stopped at.
fn pasting_fault(line: &str, column: usize) -> Option<String> {
    if line.trim_start().starts_with("```") {
        return Some("``` is Markdown; remove this line".into());
    }
    let mut read = line.char_indices().take_while(|(at, _)| *at < column);
    read.find_map(|(_, found)| {
        let (what, wanted) = match found {
            '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => ("a curly quote", "type \""),
            '\u{200b}' | '\u{feff}' => ("an invisible character", "remove it"),
            _ if found.is_whitespace() && !found.is_ascii() => {
                ("a special space", "type a plain one")
            }
            _ => return None,
        };
        Some(format!(
            "the line has {what}, U+{:04X}; {wanted}",
            u32::from(found)
        ))
    })
}

/// "; did you mean `x`?" for the known word that is closest, or nothing when none is close.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word = word.trim().to_lowercase().replace(['_', ' '], "-");
    known
        .into_iter()
        .map(|known| (strsim::jaro_winkler(&word, &known.to_lowercase()), known))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or_else(String::new, |(_, best)| format!("; did you mean `{best}`?"))
}
