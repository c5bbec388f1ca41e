//! Writes a large table as JSON, a page at a time.
//!
//! A table is a function that makes a fixed sequence of calls on a [`Page`], and it is run once for
//! each page. The `Page` skips the calls that are done, resumes the current one after the last key
//! that it saw, and ignores the rest once it is full. Nothing is borrowed between pages, so the
//! state may change: an entry that stays throughout is listed once, and no entry twice.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Bound;

use serde::Serialize;

/// A page ends after the entry that takes it past this many bytes.
const PAGE_BYTES: usize = 8192;
/// A page also ends after this many entries, so that a narrow filter cannot make it slow.
const PAGE_ENTRIES: usize = 256;

pub struct Page {
    text: Vec<u8>,
    /// How many entries this page has looked at.
    entries: usize,
    /// How many calls the table has made for this page.
    calls: usize,
    /// How many of the table's calls have been carried out to their end.
    calls_done: usize,
    /// Where the first unfinished call resumes.
    last_key: Option<Box<dyn Any + Send>>,
    /// The table is an object of named lists, and not one list.
    named_lists: bool,
    /// How many rows the current list has, and may have.
    rows: usize,
    row_limit: usize,
    /// How many rows it has passed over, and is to.
    skipped: usize,
    skip: usize,
    error: Option<serde_json::Error>,
}

/// A piece of a table's JSON.
#[derive(Debug)]
pub struct Chunk {
    pub text: Vec<u8>,
    pub is_last: bool,
}

impl Page {
    pub fn new(row_limit: usize) -> Self {
        Self {
            text: Vec::new(),
            entries: 0,
            calls: 0,
            calls_done: 0,
            last_key: None,
            named_lists: false,
            rows: 0,
            row_limit,
            skipped: 0,
            skip: 0,
            error: None,
        }
    }

    pub fn skipping(self, skip: usize) -> Self {
        Self { skip, ..self }
    }

    /// Runs `table` for the next page.
    pub fn turn(&mut self, table: impl FnOnce(&mut Self)) -> serde_json::Result<Chunk> {
        (self.entries, self.calls) = (0, 0);
        table(self);
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        let is_last = self.calls_done >= self.calls;
        if is_last {
            let end = match (self.named_lists, self.rows) {
                (true, _) => "]}",
                (false, 0) => "[]",
                (false, _) => "]",
            };
            self.text.extend(end.bytes());
        }
        let text = std::mem::take(&mut self.text);
        Ok(Chunk { text, is_last })
    }

    /// Lists a collection of any size.
    ///
    /// `entries` yields those after the given key, in ascending order of key. It should neither
    /// filter nor do much work, for only what it yields counts toward the page. `rows` gives each
    /// entry's rows: none if the filter rejects it.
    pub fn scan<Key, Entry, Entries, Rows>(
        &mut self,
        entries: impl FnOnce(Option<Key>) -> Entries,
        mut rows: impl FnMut(Entry) -> Rows,
    ) where
        Key: Any + Send,
        Entries: IntoIterator<Item = (Key, Entry)>,
        Rows: IntoIterator<Item: Serialize>,
    {
        if !self.begin_call() {
            return;
        }
        let last_key = self.last_key.take().and_then(|key| key.downcast().ok());
        for (key, entry) in entries(last_key.map(|key| *key)) {
            if self.rows == self.row_limit {
                break;
            }
            self.write(rows(entry));
            self.entries += 1;
            if self.entries >= PAGE_ENTRIES || self.text.len() >= PAGE_BYTES {
                self.last_key = Some(Box::new(key));
                return;
            }
        }
        self.calls_done += 1;
    }

    /// Lists a few rows at once.
    pub fn rows(&mut self, rows: impl IntoIterator<Item: Serialize>) {
        if self.begin_call() {
            self.write(rows);
            self.calls_done += 1;
        }
    }

    /// Starts one list of a table that has several. The row limit applies to each.
    pub fn list(&mut self, name: &'static str) {
        if self.begin_call() {
            let lead = if self.named_lists { "]," } else { "{" };
            self.text.extend(format!("{lead}\"{name}\":[").bytes());
            (self.named_lists, self.rows, self.skipped) = (true, 0, 0);
            self.calls_done += 1;
        }
    }

    /// Whether this call is the first that is not done.
    fn begin_call(&mut self) -> bool {
        self.calls += 1;
        self.calls == self.calls_done + 1
    }

    fn write(&mut self, rows: impl IntoIterator<Item: Serialize>) {
        let mut rows = rows.into_iter();
        self.skipped += rows.by_ref().take(self.skip - self.skipped).count();
        for row in rows.take(self.row_limit - self.rows) {
            if self.rows > 0 {
                self.text.push(b',');
            } else if !self.named_lists {
                self.text.push(b'[');
            }
            self.rows += 1;
            if let Err(error) = serde_json::to_writer(&mut self.text, &row) {
                self.error = Some(error);
            }
        }
    }

    /// Every page of a table, parsed.
    #[cfg(test)]
    pub fn collect<T: serde::de::DeserializeOwned>(mut table: impl FnMut(&mut Self)) -> T {
        let (mut page, mut text) = (Self::new(usize::MAX), Vec::new());
        loop {
            let chunk = page.turn(&mut table).unwrap();
            text.extend(chunk.text);
            if chunk.is_last {
                return serde_json::from_slice(&text).unwrap();
            }
        }
    }
}

/// The range of keys that follow `key`, or of all keys.
pub fn after<Key>(key: Option<Key>) -> (Bound<Key>, Bound<Key>) {
    (
        key.map_or(Bound::Unbounded, Bound::Excluded),
        Bound::Unbounded,
    )
}

/// The entries of a map, for [`Page::scan`].
pub fn entries_after<K: Ord + Clone, V>(
    map: &BTreeMap<K, V>,
    key: Option<K>,
) -> impl Iterator<Item = (K, (&K, &V))> {
    map.range(after(key)).map(|entry| (entry.0.clone(), entry))
}

/// The entries of a collection that has no order of its own, for [`Page::scan`]. Each page looks
/// at all of them, so this is for a few thousand at most.
pub fn sorted_after<Key: Ord, Entry>(
    entries: impl IntoIterator<Item = (Key, Entry)>,
    key: Option<Key>,
) -> BTreeMap<Key, Entry> {
    let is_later = |(other, _): &(Key, Entry)| key.as_ref().is_none_or(|key| other > key);
    entries.into_iter().filter(is_later).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn numbers(count: u32) -> BTreeMap<u32, ()> {
        (0..count).map(|number| (number, ())).collect()
    }

    fn list_keys(map: &BTreeMap<u32, ()>, page: &mut Page) {
        page.scan(|key| entries_after(map, key), |(key, ())| [key]);
    }

    #[test]
    fn the_pages_of_a_table_of_any_length_are_one_json_list() {
        for count in [0, 1, 255, 256, 257, 512, 1000] {
            let map = numbers(count);
            let listed: Vec<u32> = Page::collect(|page| list_keys(&map, page));
            assert_eq!(listed, Vec::from_iter(0..count));
        }
    }

    #[test]
    fn a_table_that_changes_between_pages_repeats_no_row_and_loses_none_that_stays() {
        let mut map: BTreeMap<u32, ()> = (0..2000).map(|number| (number * 2, ())).collect();
        let mut pages = 0;
        let listed: Vec<u32> = Page::collect(|page| {
            list_keys(&map, page);
            pages += 1;
            // Odd keys come and go on both sides of the cursor.
            map.retain(|key, ()| key % 2 == 0);
            map.extend(
                (0..4000)
                    .skip(pages * 2 + 1)
                    .step_by(6)
                    .map(|key| (key, ())),
            );
        });
        assert!(listed.is_sorted_by(|a, b| a < b));
        let even = listed.into_iter().filter(|key| key % 2 == 0);
        assert!(even.eq((0..4000).step_by(2)));
    }

    #[test]
    fn a_page_is_bounded_whether_its_rows_are_rare_or_long() {
        let map = numbers(10_000);
        let mut seen = 0;
        let rare = Page::new(usize::MAX).turn(|page| {
            page.scan(
                |key| entries_after(&map, key),
                |_| {
                    seen += 1;
                    None::<u32>
                },
            );
        });
        assert_eq!((seen, rare.unwrap().is_last), (PAGE_ENTRIES, false));

        let row = "x".repeat(1000);
        let long = Page::new(usize::MAX)
            .turn(|page| page.scan(|key| entries_after(&map, key), |_| [&row]));
        assert!(long.unwrap().text.len() < PAGE_BYTES + row.len() + 3);
    }

    #[test]
    fn the_limit_applies_to_each_named_list_and_ends_the_scan() {
        let map = numbers(10_000);
        let chunk = Page::new(2).turn(|page| {
            page.list("first");
            page.rows([7]);
            list_keys(&map, page);
            page.list("none");
            page.list("last");
            list_keys(&map, page);
        });
        let chunk = chunk.unwrap();
        assert!(chunk.is_last);
        assert_eq!(
            serde_json::from_slice::<Value>(&chunk.text).unwrap(),
            json!({ "first": [7, 0], "none": [], "last": [0, 1] })
        );
    }
}
