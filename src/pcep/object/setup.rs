//! The numbers of the path setup types, and the PATH-SETUP-TYPE TLV (RFC 8408 section 4).

use bytes::{BufMut, BytesMut};

use crate::pcep::model::Setup;
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Dialect, Draft, Fault};

pub const TLV: u16 = 28;

pub fn from_number(number: u8, dialect: &Dialect) -> Setup {
    match number {
        0 => Setup::Rsvp,
        _ if number == dialect.points.ietf_pst && dialect.has(Draft::Ietf) => Setup::Ietf,
        _ if number == dialect.points.chen_pst && dialect.has(Draft::Chen) => Setup::Chen,
        _ => Setup::Other(number),
    }
}

pub fn number(setup: Setup, points: &CodePoints) -> u8 {
    match setup {
        Setup::Rsvp => 0,
        Setup::Ietf => points.ietf_pst,
        Setup::Chen => points.chen_pst,
        Setup::Other(number) => number,
    }
}

pub fn read(value: &mut Reader, dialect: &Dialect) -> Result<Setup, Fault> {
    let [.., number] = value.array::<4>()?;
    Ok(from_number(number, dialect))
}

/// Type 0 needs no TLV.
pub fn write(out: &mut BytesMut, setup: Setup, points: &CodePoints) {
    if setup != Setup::Rsvp {
        out.tlv(TLV, |out| out.put_u32(number(setup, points).into()));
    }
}
