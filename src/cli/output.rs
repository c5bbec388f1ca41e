//! Standard output, for people or for programs.

use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::{SpooledData, SpooledTempFile};

use super::render;

/// A table with more bytes of JSON than this waits in a temporary file until it is drawn.
const LARGE_TABLE: usize = 256 * 1024;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn print(self, value: &Value, draw: impl FnOnce(&Value) -> String) -> Result<()> {
        let text = if self.json {
            format!("{value}\n")
        } else {
            draw(value)
        };
        let mut stdout = io::stdout().lock();
        stdout.write_all(text.as_bytes())?;
        Ok(stdout.flush()?)
    }

    /// Prints a table of any size in bounded memory. `next_piece` yields the pieces of its JSON.
    pub fn print_table(
        self,
        mut next_piece: impl FnMut() -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let mut stdout = BufWriter::new(io::stdout().lock());
        if self.json {
            while let Some(piece) = next_piece()? {
                stdout.write_all(&piece)?;
            }
            writeln!(stdout)?;
            return Ok(stdout.flush()?);
        }

        // The header depends on every row, so nothing can be drawn until the last has come.
        let mut spool = SpooledTempFile::new(LARGE_TABLE);
        while let Some(piece) = next_piece()? {
            spool.write_all(&piece).context(
                "cannot keep so large a table in a temporary file; set TMPDIR, or use --json",
            )?;
        }
        match spool.into_inner() {
            SpooledData::InMemory(json) => {
                let table = serde_json::from_slice(json.get_ref())?;
                stdout.write_all(render::any(&table).as_bytes())?;
            }
            SpooledData::OnDisk(file) => render::large_table(file, &mut stdout)?,
        }
        Ok(stdout.flush()?)
    }
}
