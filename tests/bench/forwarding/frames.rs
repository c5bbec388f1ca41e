//! The frame for each role, by the number of copies that it calls for and the size of its payload.

use crate::support::script::{bit_string, bytes};
use crate::wire::{datagram, group};

pub type Role = fn(usize, usize) -> Vec<u8>;

pub fn native(copies: usize, size: usize) -> Vec<u8> {
    datagram(group(copies as u32), size)
}

/// The groups after this one are given marked trees.
pub const SEAMLESS_GROUPS: u32 = 100;

pub fn seamless_ingress(copies: usize, size: usize) -> Vec<u8> {
    datagram(group(SEAMLESS_GROUPS + copies as u32), size)
}

fn encapsulated(bits: &[usize], payload: &[u8]) -> Vec<u8> {
    [
        &bytes(&format!(
            "020000000001 020000000009 ab37 003e8140 00312345 00040001 {}",
            bit_string(256, bits)
        )),
        &payload[14..],
    ]
    .concat()
}

pub fn transit(copies: usize, size: usize) -> Vec<u8> {
    encapsulated(&Vec::from_iter(1..=copies), &native(copies, size))
}

pub fn egress(copies: usize, size: usize) -> Vec<u8> {
    encapsulated(&[33], &native(copies, size))
}

/// With a mark, whose number the feeder fills in.
pub fn seamless_egress(copies: usize, size: usize) -> Vec<u8> {
    let mut frame = egress(copies, size);
    frame[14 + 9] = 2;
    frame.splice(14 + 44..14 + 44, bytes("00000105 00000000"));
    frame
}

/// For one link.
pub fn transit_with_entropy(entropy: u8, size: usize) -> Vec<u8> {
    let mut frame = transit(1, size);
    frame[14 + 7] = entropy;
    frame
}
