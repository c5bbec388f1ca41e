//! Lines of cells, aligned in columns.

use std::fmt::Write;

use serde_json::Value;

use super::cells::{cell, is_blank};
use crate::model::escape;

/// A longer cell pushes its own row out of line, not every row.
const WIDEST_COLUMN: usize = 80;

/// The columns of a table, learnt from its rows one at a time, before any is drawn.
#[derive(Default)]
pub struct Columns {
    /// In the order in which they first appear.
    columns: Vec<Column>,
}

struct Column {
    key: String,
    width: usize,
    /// Some row has a value in it. Other columns are left out.
    is_used: bool,
}

impl Columns {
    pub fn measure(&mut self, row: &Value) {
        for (key, value) in row.as_object().into_iter().flatten() {
            let (width, is_used) = (cell(value).chars().count(), !is_blank(value));
            match self.columns.iter_mut().find(|column| column.key == *key) {
                Some(column) => {
                    column.width = column.width.max(width);
                    column.is_used |= is_used;
                }
                None => self.columns.push(Column {
                    key: key.clone(),
                    width: width.max(title(key).chars().count()),
                    is_used,
                }),
            }
        }
    }

    pub fn header(&self) -> String {
        self.line(title)
    }

    pub fn row(&self, row: &Value) -> String {
        self.line(|key| cell(&row[key]))
    }

    fn line(&self, text_of: impl Fn(&str) -> String) -> String {
        let used = self.columns.iter().filter(|column| column.is_used);
        padded(used.map(|column| (text_of(&column.key), column.width)))
    }
}

fn title(key: &str) -> String {
    escape(key).to_uppercase()
}

/// Aligns a few rows that have no header.
pub fn align<const N: usize>(rows: Vec<[String; N]>) -> String {
    let mut widths = [0; N];
    for row in &rows {
        for (width, text) in widths.iter_mut().zip(row) {
            *width = text.chars().count().max(*width);
        }
    }
    rows.into_iter()
        .map(|row| padded(row.into_iter().zip(widths)))
        .collect()
}

fn padded(cells: impl Iterator<Item = (String, usize)>) -> String {
    let mut line = String::new();
    for (text, width) in cells {
        let _ = write!(line, "{text:0$}  ", width.min(WIDEST_COLUMN));
    }
    line.truncate(line.trim_end_matches(' ').len());
    line + "\n"
}
