//! Reading config and key files, whose sizes are bounded.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::error::ConfigError;

/// Room for a few hundred thousand paths.
pub const LARGEST_CONFIG: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn read_text(file: &Path) -> Result<String, ConfigError> {
    let error = |line, cause: String| ConfigError {
        file: file.into(),
        line,
        cause,
    };
    let bytes = read_bounded(file, LARGEST_CONFIG)
        .map_err(|cause| error(None, format!("cannot read it: {cause}")))?;
    String::from_utf8(bytes).map_err(|invalid| {
        let valid = invalid.as_bytes().iter();
        let valid = valid.take(invalid.utf8_error().valid_up_to());
        let line = valid.filter(|&&byte| byte == b'\n').count() + 1;
        let cause = "this is not UTF-8; save the file as UTF-8";
        error(Some(line), cause.into())
    })
}

/// The file's bytes, without a byte order mark.
pub fn read_bounded(file: &Path, largest: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(file)?
        .take(largest + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > largest {
        return Err(io::Error::other(format!("it is over {largest} bytes long")));
    }
    if bytes.starts_with(BYTE_ORDER_MARK) {
        bytes.drain(..BYTE_ORDER_MARK.len());
    }
    Ok(bytes)
}
