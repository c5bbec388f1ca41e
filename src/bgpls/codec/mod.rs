//! BGP messages (RFC 4271 section 4).
//!
//! `netgauze-bgp-pkt` writes OPEN and UPDATE, and reads OPEN and each NLRI. The walk over an
//! UPDATE's attributes is ours, so that one fault costs no more than RFC 7606 says it should.

mod attributes;
mod nlri;
mod notification;
pub mod open;
pub mod read;
pub mod write;

use bytes::BytesMut;

pub use notification::{Cease, Notification};

pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const NOTIFICATION: u8 = 3;
pub const KEEPALIVE: u8 = 4;
pub const ROUTE_REFRESH: u8 = 5;

pub const LONGEST: usize = 4096;
/// With RFC 8654's capability.
pub const LONGEST_EXTENDED: usize = 65535;
const MARKER: [u8; 16] = [0xff; 16];
pub const HEADER: usize = 19;
/// Stands in for an AS number that does not fit two octets (RFC 6793).
const AS_TRANS: u16 = 23456;

pub fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let length = (HEADER + body.len()) as u16;
    [&MARKER[..], &length.to_be_bytes(), &[kind], body].concat()
}

/// Takes the type and body of the first message, once it is whole (section 6.1).
pub fn take_message(
    input: &mut BytesMut,
    longest: usize,
) -> Result<Option<(u8, BytesMut)>, Notification> {
    let Some(&[ref marker @ .., high, low, kind]) = input.first_chunk::<HEADER>() else {
        return Ok(None);
    };
    if *marker != MARKER {
        return Err(Notification::new(1, 1, []));
    }
    let lengths = match kind {
        OPEN => 29..=LONGEST,
        UPDATE | ROUTE_REFRESH => 23..=longest,
        NOTIFICATION => 21..=longest,
        KEEPALIVE => HEADER..=HEADER,
        _ => return Err(Notification::new(1, 3, [kind])),
    };
    match usize::from(u16::from_be_bytes([high, low])) {
        length if !lengths.contains(&length) => Err(Notification::new(1, 2, [high, low])),
        length if length > input.len() => Ok(None),
        length => Ok(Some((kind, input.split_to(length).split_off(HEADER)))),
    }
}

fn take_u16(input: &mut &[u8]) -> Option<u16> {
    Some(u16::from_be_bytes(input.split_off(..2)?.try_into().ok()?))
}

/// Takes a two-octet length and that many octets.
fn take_counted<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_u16(input)?;
    input.split_off(..usize::from(length))
}

/// Splits a run of TLVs, which must fill it exactly.
fn tlvs(mut input: &[u8]) -> Option<Vec<(u16, &[u8])>> {
    let mut all = Vec::new();
    while !input.is_empty() {
        all.push((take_u16(&mut input)?, take_counted(&mut input)?));
    }
    Some(all)
}
