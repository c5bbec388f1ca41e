//! `[[interface]]` entries whose names are patterns.
//!
//! Of the patterns that match a name, one that makes it a LAN wins, and then the longest. An entry
//! with the exact name is laid over that pattern's.

use serde_value::Value;

/// What a LAN never takes from a pattern.
const CORE_KEYS: [&str; 4] = ["discover", "core", "xdp", "spread"];
const LAN_KEYS: [&str; 3] = ["receivers", "sources", "static-joins"];

pub fn is_pattern(name: &str) -> bool {
    name.contains(['*', '?', '[']) && glob::Pattern::new(name).is_ok()
}

/// Each candidate is a name, whether it is a LAN's, and what to return. Of equals the first wins.
pub fn best_match<'a, T>(
    name: &str,
    candidates: impl DoubleEndedIterator<Item = (&'a str, bool, T)>,
) -> Option<T> {
    // Linux allows these characters in a name, so a pattern matches itself.
    let matches = |pattern: &str| {
        let glob = is_pattern(pattern).then(|| glob::Pattern::new(pattern).ok());
        glob.flatten()
            .is_some_and(|glob| pattern == name || glob.matches(name))
    };
    let matching = candidates.rev().filter(|(pattern, ..)| matches(pattern));
    let best = matching.max_by_key(|(pattern, is_lan, _)| (*is_lan, pattern.len()));
    best.map(|(.., found)| found)
}

/// Gives each exact entry the keys that it lacks. That needs the file's own tree, for once the
/// defaults are filled in, nothing tells which keys were written.
pub(super) fn lay_over(file: &mut Value) {
    let key = |name: &str| Value::String(name.into());
    let Value::Map(sections) = file else { return };
    let Some(Value::Seq(entries)) = sections.get_mut(&key("interface")) else {
        return;
    };
    let mut tables = Vec::from_iter(entries.iter_mut().filter_map(|entry| match entry {
        Value::Map(table) => match table.get(&key("name")) {
            Some(Value::String(name)) => Some((name.clone(), table)),
            _ => None,
        },
        _ => None,
    }));
    let is_lan = |table: &std::collections::BTreeMap<Value, Value>| {
        let mut given = LAN_KEYS.iter().filter_map(|name| table.get(&key(name)));
        given.any(|value| *value != Value::Seq(Vec::new()))
    };
    let patterns = tables.iter().filter(|(name, _)| is_pattern(name));
    let patterns = Vec::from_iter(patterns.map(|(name, table)| (name.clone(), (*table).clone())));
    for (name, table) in tables.iter_mut().filter(|(name, _)| !is_pattern(name)) {
        let candidates = patterns.iter();
        let under = best_match(
            name,
            candidates.map(|(at, keys)| (&**at, is_lan(keys), keys)),
        );
        let refused = CORE_KEYS.map(key).into_iter().filter(|_| is_lan(table));
        let refused = Vec::from_iter(refused);
        for (key, value) in under.into_iter().flatten() {
            if !refused.contains(key) {
                table.entry(key.clone()).or_insert_with(|| value.clone());
            }
        }
    }
}
