//! Errors that name the file, the line and the cause.

use std::fmt;
use std::path::{Path, PathBuf};

use toml::de::DeValue;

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

/// A file's text, in which faults are located.
pub(super) struct Document<'a> {
    pub file: &'a Path,
    pub text: &'a str,
}

impl Document<'_> {
    /// A key that was left out is blamed on the table that should have had it.
    pub fn locate(&self, fault: Fault) -> ConfigError {
        let root =
            toml::de::DeTable::parse(self.text).map(|root| DeValue::Table(root.into_inner()));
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
        self.error(offset, &keys, &fault.cause)
    }

    pub fn explain(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map_or(0, |span| span.start);
        let mut keys = Vec::new();
        let Ok(root) = toml::de::DeTable::parse(self.text) else {
            let column = self.text.bytes().take(offset).rev();
            let column = column.take_while(|&byte| byte != b'\n').count() + 1;
            let line = (self.text.get((offset + 1).saturating_sub(column)..)).unwrap_or_default();
            let cause = pasting_fault(line.lines().next().unwrap_or_default(), column);
            let cause = cause.as_deref().unwrap_or(error.message());
            let cause = format!("not TOML at column {column}: {cause}");
            return self.error(offset, &[], &cause);
        };
        let root = DeValue::Table(root.into_inner());
        if let Some(span) = error.span() {
            keys_to(&root, &span, &mut keys);
        }
        // Serde would quote the value, which may be the key itself.
        let names_key = keys
            .last()
            .is_some_and(|key| *key == "key" || key.ends_with("key-file"));
        if names_key && error.message().starts_with("invalid type") {
            return self.error(offset, &keys, "expected the name of a file, in quotes");
        }
        self.error(offset, &keys, &reword(error.message()))
    }

    fn error(&self, offset: usize, keys: &[&str], cause: &str) -> ConfigError {
        let before = self.text.bytes().take(offset);
        ConfigError {
            file: self.file.into(),
            line: Some(before.filter(|&byte| byte == b'\n').count() + 1),
            cause: match keys {
                [] => cause.into(),
                keys => format!("{}: {cause}", keys.join(".")),
            },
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

/// Finds the value with this span, and leaves the keys that lead to it in `keys`.
fn keys_to<'a>(
    value: &'a DeValue<'_>,
    span: &std::ops::Range<usize>,
    keys: &mut Vec<&'a str>,
) -> bool {
    let holds = |inner: &'a toml::Spanned<DeValue<'_>>, keys: &mut Vec<&'a str>| {
        keys_to(inner.get_ref(), span, keys) || inner.span() == *span
    };
    match value {
        DeValue::Array(items) => items.iter().any(|item| holds(item, keys)),
        DeValue::Table(table) => table.iter().any(|(key, inner)| {
            keys.push(key.get_ref());
            let found = holds(inner, keys);
            if !found {
                keys.pop();
            }
            found
        }),
        _ => false,
    }
}

/// Serde speaks of Rust's types; people write keys, numbers and lists.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    for (start, noun) in [("unknown field", "key"), ("unknown variant", "value")] {
        if message.starts_with(start) {
            let word = quoted.next().unwrap_or_default();
            let known: Vec<&str> = quoted.collect();
            return match suggestion(word, known.iter().copied()) {
                hint if hint.is_empty() => {
                    format!("unknown {noun} `{word}`; expected {}", known.join(", "))
                }
                hint => format!("unknown {noun} `{word}`{hint}"),
            };
        }
    }
    if let Some((found, _)) = message.split_once("expected struct") {
        return reword(&format!(
            "{found}expected a table, with one pair of brackets"
        ));
    }
    const WORDS: &[(&str, &str)] = &[
        ("missing field", "missing key"),
        ("invalid type: map", "found a table"),
        ("invalid type: sequence", "found a list"),
        ("invalid type:", "found"),
        ("invalid value:", "found"),
        ("a sequence", "a list: [a, b], or [[name]] for tables"),
        ("expected u8", "expected a whole number from 0 to 255"),
        ("expected u16", "expected a whole number from 0 to 65535"),
        ("expected u32", "expected a whole number below 2^32"),
        ("expected u64", "expected a whole number"),
        ("expected usize", "expected a whole number"),
        ("expected f64", "expected a number of seconds"),
        (
            "invalid socket address syntax",
            "expected an address and a port, such as 192.0.2.1:4189 or [2001:db8::1]:4189",
        ),
        (
            "invalid IP address syntax",
            "expected one IP address, with no length",
        ),
    ];
    WORDS
        .iter()
        .fold(message.into(), |text: String, (serde, ours)| {
            text.replace(serde, ours)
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
