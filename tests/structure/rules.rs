//! The rules. Each returns its breaches, as sentences.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;

use crate::modules::{Builds, Mention, Usage};

/// A type's inherent `impl`s are in the file that defines it.
pub fn spread_impls(mentions: &[Mention]) -> BTreeSet<String> {
    mentions
        .iter()
        .filter(|it| it.usage == Usage::Implemented && it.builds == Builds::All)
        .filter(|it| it.file != it.defined_in)
        .map(|it| format!("{} has an impl of {}", it.file.display(), it.item))
        .collect()
}

/// For each file, the files that it imports, and one item that it takes from each.
type Imports<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, &'a str>>;

/// No file imports itself by way of others. Gives the shortest cycle through each file that does.
pub fn import_cycles(mentions: &[Mention]) -> BTreeSet<String> {
    let mut imports = Imports::new();
    for it in mentions {
        if it.usage != Usage::ReExported && it.builds != Builds::Tests && it.file != it.defined_in {
            let of_file = imports.entry(it.file).or_default();
            of_file.entry(it.defined_in).or_insert(&it.item);
        }
    }
    let describe = |mut cycle: Vec<&Path>| {
        // The same cycle is found from each of its files, and is to be listed once.
        let first = cycle.iter().enumerate().min_by_key(|(_, file)| **file);
        let first = first.map_or(0, |(index, _)| index);
        cycle.rotate_left(first);
        let steps = cycle.iter().zip(cycle.iter().cycle().skip(1));
        let steps =
            steps.map(|(from, to)| format!("{} names {}", from.display(), imports[from][to]));
        steps.collect::<Vec<_>>().join(", and ")
    };
    let files = imports.keys();
    let cycles = files.filter_map(|file| shortest_cycle(&imports, file));
    cycles.map(describe).collect()
}

fn shortest_cycle<'a>(imports: &Imports<'a>, start: &'a Path) -> Option<Vec<&'a Path>> {
    let mut seen = BTreeSet::new();
    let mut chains = VecDeque::from([vec![start]]);
    while let Some(chain) = chains.pop_front() {
        let onward = imports.get(chain.last()?);
        for &next in onward.into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(chain);
            }
            if seen.insert(next) {
                chains.push_back([&chain[..], &[next]].concat());
            }
        }
    }
    None
}

/// A top-level folder uses only those that the table of modules allows it.
pub fn forbidden_imports(mentions: &[Mention], architecture: &str) -> BTreeSet<String> {
    let table = import_table(architecture);
    let mut breaches = BTreeSet::new();
    for it in mentions.iter().filter(|it| it.builds == Builds::All) {
        let (Some(from), Some(to)) = (top_folder(it.file), top_folder(it.defined_in)) else {
            continue;
        };
        match table.get(from) {
            Some(allowed) if allowed.contains(to) => {}
            Some(_) => {
                let (file, item) = (it.file.display(), &it.item);
                breaches.insert(format!("{file} names {item}, but {from} may not use {to}"));
            }
            None => {
                breaches.insert(format!("{from} is not in the table"));
            }
        }
    }
    breaches
}

fn top_folder(file: &Path) -> Option<&str> {
    file.parent()?.iter().next()?.to_str()
}

/// Reads the rows that start with folders. Those that share a row may use each other.
fn import_table(architecture: &str) -> BTreeMap<&str, BTreeSet<&str>> {
    let after_heading = architecture.split_once("| under `src/` |");
    let (_, table) = after_heading.expect("a table of modules");
    let lines = table.lines().skip(2).take_while(|it| it.starts_with('|'));
    let rows: Vec<(Vec<&str>, &str)> = lines
        .map(|line| {
            let cells: Vec<&str> = line.trim_matches('|').split('|').collect();
            (words(cells[0]).collect(), cells[cells.len() - 1])
        })
        .collect();
    let folders_of = |count: usize| rows[..count].iter().flat_map(|row| row.0.clone());

    let mut table = BTreeMap::new();
    for (index, (folders, uses)) in rows.iter().enumerate() {
        let (granted, denied) = uses
            .split_once(" never ")
            .or(uses.split_once(" but "))
            .unwrap_or((uses, ""));
        let mut allowed: BTreeSet<&str> = match granted.trim_matches([' ', ',']) {
            "nothing of ours" => BTreeSet::new(),
            "the above" | "all above" => folders_of(index).collect(),
            "all" => folders_of(rows.len()).collect(),
            listed => words(listed).collect(),
        };
        for folder in words(denied) {
            assert!(allowed.remove(folder), "cannot make out {uses:?}");
        }
        allowed.extend(folders);
        table.extend(folders.iter().map(|folder| (*folder, allowed.clone())));
    }
    table
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|it: char| !it.is_alphanumeric() && it != '_');
    words.filter(|word| !["", "and", "or"].contains(word))
}

/// The drafts' own objects are known only to the codec, and to the command that prints them.
pub fn leaked_wire_objects(mentions: &[Mention]) -> BTreeSet<String> {
    let is_wire_object = |item: &str| {
        item.starts_with("pcep::object::") || item.starts_with("pcep::") && item.ends_with("::Item")
    };
    mentions
        .iter()
        .filter(|it| !it.file.starts_with("pcep") && !it.file.starts_with("cli/decode"))
        .filter(|it| is_wire_object(&it.item))
        .map(|it| format!("{} names {}", it.file.display(), it.item))
        .collect()
}
