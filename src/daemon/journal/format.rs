//! The file's text: a line with the version, then one record on each line.
//!
//! A record is its CRC-32 in hex, a space, and a JSON object in which `null` deletes a key. The
//! first holds the whole state and is never appended, so only a later one can be torn by a kill.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use crate::model::{Json, Records};

const MAGIC: &str = "bierd state ";
const VERSION: u32 = 1;

pub type Changes = BTreeMap<String, Option<Json>>;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("is damaged at line {0}")]
    Damaged(usize),
    #[error("is from a newer bierd (version {0} of the format; this one reads {VERSION})")]
    Newer(u32),
}

/// A writer that keeps only the checksum and the length.
#[derive(Default)]
struct Measure {
    sum: crc32fast::Hasher,
    length: usize,
}

impl Write for Measure {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sum.update(bytes);
        self.length += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn header() -> String {
    format!("{MAGIC}{VERSION}\n")
}

/// Returns the object's length. It is made twice, for the whole state is too much to hold again.
pub fn write_record(file: impl Write, object: &impl Serialize) -> io::Result<usize> {
    let mut measure = Measure::default();
    serde_json::to_writer(&mut measure, object)?;
    let mut file = BufWriter::with_capacity(1 << 16, file);
    write!(file, "{:08x} ", measure.sum.finalize())?;
    serde_json::to_writer(&mut file, object)?;
    writeln!(file)?;
    file.flush().map(|()| measure.length)
}

pub fn read(file: &[u8]) -> Result<Records, Fault> {
    let lines = file.split_inclusive(|byte| *byte == b'\n');
    let mut lines = lines.map_while(|line| line.strip_suffix(b"\n")).peekable();
    match lines.next().and_then(version) {
        Some(VERSION) => {}
        Some(version) if version > VERSION => return Err(Fault::Newer(version)),
        _ => return Err(Fault::Damaged(1)),
    }
    lines.peek().ok_or(Fault::Damaged(2))?;
    let mut state = Records::new();
    for (line, number) in lines.zip(2..) {
        for (key, value) in changes(line).ok_or(Fault::Damaged(number))? {
            match value {
                Some(value) => state.insert(key, value),
                None => state.remove(&key),
            };
        }
    }
    Ok(state)
}

fn version(line: &[u8]) -> Option<u32> {
    str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.parse().ok()
}

fn changes(line: &[u8]) -> Option<Changes> {
    let (sum, object) = str::from_utf8(line).ok()?.split_once(' ')?;
    let sound = sum == format!("{:08x}", crc32fast::hash(object.as_bytes()));
    sound.then(|| serde_json::from_str(object).ok())?
}
