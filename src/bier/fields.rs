//! Addresses and interface names as fields of 16 octets, in hellos and in assignments.

use std::net::{IpAddr, Ipv6Addr};

/// IPv4 is mapped (RFC 4291 section 2.5.5.2), and no address is all zeros.
pub fn address_field(address: impl Into<Option<IpAddr>>) -> [u8; 16] {
    match address.into() {
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped().octets(),
        Some(IpAddr::V6(address)) => address.octets(),
        None => [0; 16],
    }
}

pub fn address_in(field: [u8; 16]) -> Option<IpAddr> {
    (field != [0; 16]).then(|| Ipv6Addr::from(field).to_canonical())
}

/// Padded with zeros, or cut at a character.
pub fn text_field<const N: usize>(text: &str) -> [u8; N] {
    let (mut field, length) = ([0; N], text.floor_char_boundary(N));
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
    field
}

/// It fits the field again, whatever had to be replaced.
pub fn text_in(field: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(field).into_owned();
    text.truncate(text.floor_char_boundary(field.len()));
    text.split('\0').next().unwrap_or_default().into()
}
