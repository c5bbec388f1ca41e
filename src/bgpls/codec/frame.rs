//! The message header (RFC 4271 section 4.1), and the fields that several messages have.

pub const OPEN: u8 = 1;
pub const UPDATE: u8 = 2;
pub const NOTIFICATION: u8 = 3;
pub const KEEPALIVE: u8 = 4;
pub const ROUTE_REFRESH: u8 = 5;

pub const LONGEST: usize = 4096;
/// With RFC 8654's capability.
pub const LONGEST_EXTENDED: usize = 65535;
pub const MARKER: [u8; 16] = [0xff; 16];
pub const HEADER: usize = 19;
/// Stands in for an AS number that does not fit two octets (RFC 6793).
pub const AS_TRANS: u16 = 23456;

pub fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    let length = (HEADER + body.len()) as u16;
    [&MARKER[..], &length.to_be_bytes(), &[kind], body].concat()
}

pub fn take_u16(input: &mut &[u8]) -> Option<u16> {
    Some(u16::from_be_bytes(input.split_off(..2)?.try_into().ok()?))
}

/// Takes a two-octet length and that many octets.
pub fn take_counted<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_u16(input)?;
    input.split_off(..usize::from(length))
}

/// Splits a run of TLVs, which must fill it exactly.
pub fn tlvs(mut input: &[u8]) -> Option<Vec<(u16, &[u8])>> {
    let mut all = Vec::new();
    while !input.is_empty() {
        all.push((take_u16(&mut input)?, take_counted(&mut input)?));
    }
    Some(all)
}
