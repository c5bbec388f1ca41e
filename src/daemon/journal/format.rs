//! The file's text: a line with the version, then one record on each line.
//!
//! A record is its CRC-32 in hex, a space, and a JSON object in which `null` deletes a key. The
//! first holds the whole state and is never appended, so only a later one can be torn by a kill.

use std::collections::BTreeMap;

use serde_json::Value;

const MAGIC: &str = "bierd state ";
const VERSION: u32 = 1;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("is damaged at line {0}")]
    Damaged(usize),
    #[error("is from a newer bierd (version {0} of the format; this one reads {VERSION})")]
    Newer(u32),
}

pub fn header() -> String {
    format!("{MAGIC}{VERSION}\n")
}

/// Each value is JSON text already.
pub fn record<'a>(entries: impl Iterator<Item = (&'a String, &'a str)>) -> String {
    let members = entries.map(|(key, value)| format!("{}:{value}", Value::from(&key[..])));
    let object = format!("{{{}}}", members.collect::<Vec<_>>().join(","));
    format!("{:08x} {object}\n", crc32fast::hash(object.as_bytes()))
}

pub fn read(file: &[u8]) -> Result<BTreeMap<String, Value>, Fault> {
    let lines = file.split_inclusive(|byte| *byte == b'\n');
    let mut lines = lines.map_while(|line| line.strip_suffix(b"\n"));
    match lines.next().and_then(version) {
        Some(VERSION) => {}
        Some(version) if version > VERSION => return Err(Fault::Newer(version)),
        _ => return Err(Fault::Damaged(1)),
    }
    let mut state = lines.next().and_then(entries).ok_or(Fault::Damaged(2))?;
    for (line, number) in lines.zip(3..) {
        state.extend(entries(line).ok_or(Fault::Damaged(number))?);
    }
    state.retain(|_, value| !value.is_null());
    Ok(state)
}

fn version(line: &[u8]) -> Option<u32> {
    str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.parse().ok()
}

fn entries(line: &[u8]) -> Option<BTreeMap<String, Value>> {
    let (sum, object) = str::from_utf8(line).ok()?.split_once(' ')?;
    let sound = sum == format!("{:08x}", crc32fast::hash(object.as_bytes()));
    sound.then(|| serde_json::from_str(object).ok())?
}
