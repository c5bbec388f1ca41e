//! Laying a user's settings over a generated config, and writing the result for people to read.

use toml::{Table, Value};

/// The keys that tell the tables of a list apart.
const IDENTITIES: [&str; 5] = ["name", "id", "prefix", "address", "bit"];
/// Sections in the order of the manual. Others follow.
const SECTIONS: [&str; 9] = [
    "router",
    "pcep",
    "pce",
    "source",
    "sub-domain",
    "interface",
    "path",
    "link",
    "lan",
];

/// Tables merge key by key, and other values are replaced. Over a list of tables, a table merges
/// into every one; a list merges into those it names and adds the rest; an empty list clears it.
pub fn merge(base: &mut Table, overlay: &Table) {
    for (key, new) in overlay {
        match (base.get_mut(key), new) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Table(new)) => {
                old.iter_mut()
                    .filter_map(Value::as_table_mut)
                    .for_each(|old| merge(old, new));
            }
            (Some(Value::Array(old)), Value::Array(new)) if holds_tables(new) => {
                new.iter()
                    .filter_map(Value::as_table)
                    .for_each(|new| merge_entry(old, new));
            }
            _ => drop(base.insert(key.clone(), new.clone())),
        }
    }
}

fn merge_entry(list: &mut Vec<Value>, new: &Table) {
    let identity = IDENTITIES.into_iter().find(|key| new.contains_key(*key));
    let mut tables = list.iter_mut().filter_map(Value::as_table_mut);
    match identity.and_then(|key| tables.find(|old| old.get(key) == new.get(key))) {
        Some(old) => merge(old, new),
        None => list.push(new.clone().into()),
    }
}

fn holds_tables(list: &[Value]) -> bool {
    !list.is_empty() && list.iter().all(Value::is_table)
}

/// TOML with a header for each section, and one line for each adjacency.
pub fn render(config: &Table) -> String {
    let mut sections: Vec<_> = config.iter().collect();
    sections.sort_by_key(|(name, _)| {
        SECTIONS
            .iter()
            .position(|known| known == name)
            .unwrap_or(usize::MAX)
    });
    let (mut loose, mut blocks) = (String::new(), Vec::new());
    for (name, value) in sections {
        let name = quoted(name);
        match value {
            Value::Table(table) if table.is_empty() => {}
            Value::Array(list) if list.is_empty() => {}
            Value::Table(table) => blocks.push(block(format!("[{name}]\n"), table)),
            Value::Array(list) if holds_tables(list) => {
                let tables = list.iter().filter_map(Value::as_table);
                blocks.extend(tables.map(|table| block(format!("[[{name}]]\n"), table)));
            }
            value => loose += &format!("{name} = {value}\n"),
        }
    }
    loose + &blocks.join("\n")
}

fn block(mut text: String, table: &Table) -> String {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, value)| (!IDENTITIES.contains(&key.as_str()), value.is_array()));
    for (key, value) in entries {
        let value = match value {
            Value::Array(list) if holds_tables(list) => {
                let lines: String = list.iter().map(|entry| format!("  {entry},\n")).collect();
                format!("[\n{lines}]")
            }
            value => value.to_string(),
        };
        text += &format!("{} = {value}\n", quoted(key));
    }
    text
}

fn quoted(key: &str) -> String {
    let bare = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    if !key.is_empty() && key.chars().all(bare) {
        key.into()
    } else {
        Value::from(key).to_string()
    }
}
