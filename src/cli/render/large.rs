//! Draws a table from a file of its JSON, with one row in memory at a time.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, BufReader, Read, Seek, Write};

use anyhow::{Context, Result};
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::columns::Columns;
use crate::model::escape;

/// Reads the file twice: to measure the columns, and to draw them. The JSON is a list of rows, or
/// an object of such lists, each of which is drawn under its name.
pub fn large_table(mut json: impl Read + Seek, out: &mut impl Write) -> Result<()> {
    let mut lists: BTreeMap<Option<String>, Columns> = BTreeMap::new();
    for_each_row(&mut json, |list, row| {
        lists.entry(list.name.clone()).or_default().measure(row);
        Ok(())
    })?;

    let mut separator = "";
    for_each_row(&mut json, |list, row| {
        let columns = lists.entry(list.name.clone()).or_default();
        let indent = if list.name.is_some() { "  " } else { "" };
        if list.rows_seen == 0 {
            if let Some(name) = &list.name {
                writeln!(out, "{separator}{}:", escape(name))?;
                separator = "\n";
            }
            write!(out, "{indent}{}", columns.header())?;
        }
        write!(out, "{indent}{}", columns.row(row))
    })
}

/// The list that a row is in.
#[derive(Default)]
struct List {
    name: Option<String>,
    rows_seen: usize,
}

fn for_each_row(
    json: &mut (impl Read + Seek),
    on_row: impl FnMut(&List, &Value) -> io::Result<()>,
) -> Result<()> {
    json.rewind()?;
    let mut reader = RowReader {
        list: List::default(),
        on_row,
        failure: None,
    };
    let mut parser = serde_json::Deserializer::from_reader(BufReader::new(json));
    let parsed = (&mut reader).deserialize(&mut parser);
    match reader.failure {
        Some(failure) => Err(failure.into()),
        None => parsed.context("the reply is not a table"),
    }
}

struct RowReader<F> {
    list: List,
    on_row: F,
    /// The error of `on_row`, whose kind serde's own errors would lose.
    failure: Option<io::Error>,
}

impl<'de, F: FnMut(&List, &Value) -> io::Result<()>> DeserializeSeed<'de> for &mut RowReader<F> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de, F: FnMut(&List, &Value) -> io::Result<()>> Visitor<'de> for &mut RowReader<F> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<(), A::Error> {
        while let Some(row) = rows.next_element()? {
            if let Err(failure) = (self.on_row)(&self.list, &row) {
                self.failure = Some(failure);
                return Err(Error::custom("the row was not taken"));
            }
            self.list.rows_seen += 1;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut lists: A) -> Result<(), A::Error> {
        while let Some(name) = lists.next_key()? {
            self.list = List {
                name: Some(name),
                rows_seen: 0,
            };
            lists.next_value_seed(&mut *self)?;
        }
        Ok(())
    }
}
