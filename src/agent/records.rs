//! A small table of which the state file has a copy.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::warn;

use crate::model::{Json, Records};

pub struct SavedTable<V> {
    /// Of its records' keys.
    prefix: &'static str,
    entries: BTreeMap<String, V>,
    unsaved: BTreeSet<String>,
}

impl<V: PartialEq + Serialize + DeserializeOwned> SavedTable<V> {
    /// Takes its own records out of `saved`.
    pub fn restore(prefix: &'static str, saved: &mut Records) -> Self {
        let (mut entries, mut unsaved) = (BTreeMap::new(), BTreeSet::new());
        for (key, value) in saved.extract_if(.., |key, _| key.starts_with(prefix)) {
            let name = key[prefix.len()..].to_string();
            match value.parse() {
                Ok(value) => _ = entries.insert(name, value),
                Err(error) => {
                    warn!(key, %error, "a saved record cannot be read");
                    unsaved.insert(name);
                }
            }
        }
        Self {
            prefix,
            entries,
            unsaved,
        }
    }

    pub fn get(&self, name: &str) -> Option<&V> {
        self.entries.get(name)
    }

    /// Says whether that is a change.
    pub fn set(&mut self, name: String, value: V) -> bool {
        let is_change = self.entries.get(&name) != Some(&value);
        if is_change {
            self.entries.insert(name.clone(), value);
            self.unsaved.insert(name);
        }
        is_change
    }

    /// Says whether any has gone.
    pub fn retain(&mut self, stays: impl Fn(&String) -> bool) -> bool {
        let before = self.entries.len();
        let gone = self.entries.extract_if(.., |name, _| !stays(name));
        self.unsaved.extend(gone.map(|(name, _)| name));
        self.entries.len() < before
    }

    pub fn poll_save(&mut self) -> Option<(String, Option<Json>)> {
        let name = self.unsaved.pop_first()?;
        let value = self.entries.get(&name).and_then(Json::of);
        Some((format!("{}{name}", self.prefix), value))
    }
}
