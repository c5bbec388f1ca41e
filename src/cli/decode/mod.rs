//! `bierctl decode`: PCEP messages and BIER headers, from hex, raw bytes or a capture.

mod capture;
mod frame;
mod packet;
mod pcep;
mod sink;
mod stream;
#[cfg(test)]
mod tests;
mod text;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};

use self::frame::Frames;
use self::pcep::{Dialects, Reading};
use self::sink::Sink;
use super::output::Output;
use crate::bier::Bsl;

/// Of hex or raw input. A capture is read a packet at a time, and may be of any size.
const LARGEST: u64 = 64 << 20;

/// How their output starts, and what undoes it.
const COMPRESSORS: [(&[u8], &str, &str); 5] = [
    (b"\x1f\x8b\x08", "gzip", "zcat"),
    (b"\x28\xb5\x2f\xfd", "zstd", "zstdcat"),
    (b"\xfd7zX", "xz", "xzcat"),
    (b"BZh", "bzip2", "bzcat"),
    (b"\x04\x22\x4d\x18", "lz4", "lz4cat"),
];

#[derive(Args, Default)]
pub struct Arguments {
    /// Hex, raw bytes, pcap or pcapng [default: standard input]
    file: Option<PathBuf>,
    /// Decode these hex digits
    #[arg(long, conflicts_with = "file")]
    hex: Option<String>,
    /// What hex or raw bytes hold
    #[arg(long = "as", default_value = "pcep")]
    content: Content,
    /// Take the code points from this bierd.toml or bier-pce.toml
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Another TCP port that carries PCEP, beside 4189
    #[arg(long)]
    port: Option<u16>,
    /// Read chen's subobjects as sets of this length, where no Open says so
    #[arg(long, value_parser = bsl, value_name = "BSL")]
    chen_sets: Option<Bsl>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Content {
    /// PCEP messages
    #[default]
    Pcep,
    /// One BIER packet, from its BIFT-id on
    Bier,
    /// One Ethernet frame
    Ethernet,
}

fn bsl(text: &str) -> Result<Bsl, String> {
    text.parse::<u32>()
        .map_err(|error| error.to_string())?
        .try_into()
}

pub fn run(arguments: &Arguments, output: Output) -> Result<()> {
    let input: Box<dyn Read> = match (&arguments.hex, &arguments.file) {
        (Some(digits), _) => Box::new(io::Cursor::new(
            from_hex(digits.as_bytes()).context("--hex needs pairs of hex digits")?,
        )),
        (_, Some(file)) if file.as_os_str() != "-" => {
            Box::new(File::open(file).with_context(|| format!("cannot read {}", file.display()))?)
        }
        _ => Box::new(io::stdin()),
    };
    let (mut records, mut faults) = (0, 0);
    decode(arguments, input, &mut |record| {
        records += 1;
        faults += usize::from(text::has_fault(&record));
        output.print(&record, text::record)
    })?;
    ensure!(
        records > 0,
        "there is no PCEP or BIER in the input; for PCEP on another port, give --port"
    );
    ensure!(
        faults == 0,
        "{faults} of {records} could not be decoded in full"
    );
    Ok(())
}

fn decode(arguments: &Arguments, input: impl Read, sink: Sink) -> Result<()> {
    let dialects = Dialects::load(arguments.config.as_deref(), arguments.chen_sets)?;
    let mut frames = Frames::new(&dialects, arguments.port);
    // A pipe may hand over less than the four bytes that tell the format.
    let (mut input, mut magic) = (BufReader::new(input), Vec::new());
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let input = BufReader::new(magic.as_slice().chain(input));
    if let Some(format) = capture::Format::of(&magic) {
        format.read(input, &mut |link, bytes| frames.handle(link, bytes, sink))?;
        return frames.finish(sink);
    }
    if let Some((_, name, program)) = COMPRESSORS.iter().find(|(its, ..)| magic.starts_with(its)) {
        bail!("the input is compressed with {name}; run `{program} FILE | bierctl decode`");
    }
    let bytes = read_bytes(input)?;
    match arguments.content {
        Content::Pcep => {
            let mut reading = Reading::default();
            let mut dialect = dialects.for_peers(&[]);
            reading.feed(&bytes, &mut dialect, sink)?;
            reading.finish(sink)
        }
        Content::Bier => sink(packet::bier("none", &bytes)),
        Content::Ethernet => frames
            .handle(pcap_file::DataLink::ETHERNET, &bytes, sink)
            .and_then(|()| frames.finish(sink)),
    }
}

fn read_bytes(input: impl BufRead) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(LARGEST + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= LARGEST,
        "the input is no capture, and is over {} MiB",
        LARGEST >> 20
    );
    // No PCEP message is all printable: its second byte is its type.
    let is_printable = |byte: &u8| byte.is_ascii_graphic() || b" \t\r\n".contains(byte);
    if bytes.iter().all(is_printable) {
        return from_hex(&bytes).context("the input is text, but not pairs of hex digits");
    }
    Ok(bytes)
}

/// As tools print it: with spaces, colons, commas or `0x` between the digits.
fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let words = str::from_utf8(text)
        .ok()?
        .split(|c: char| c.is_whitespace() || ":,".contains(c));
    hex::decode(
        words
            .map(|word| word.trim_start_matches("0x"))
            .collect::<String>(),
    )
    .ok()
}
