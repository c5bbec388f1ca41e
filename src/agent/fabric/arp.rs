//! ARP requests and replies (RFC 826), as whole Ethernet frames.

use std::net::{IpAddr, Ipv4Addr};

use super::system::address_facing;
use crate::bier::Mac;
use crate::model::network::Link;

/// The ethertype, then IPv4 over Ethernet with its address lengths.
const PREAMBLE: [u8; 8] = [0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4];
const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];

/// With no address in the target's subnet, it asks from 0.0.0.0 (RFC 5227 section 2.1.1), which
/// passes any reverse path filter.
pub fn request(link: &Link, to: Option<Mac>, target: Ipv4Addr) -> Option<Vec<u8>> {
    let mac = link.mac?.0;
    let sender = match address_facing(link, target.into()) {
        Some(IpAddr::V4(address)) => address,
        _ => Ipv4Addr::UNSPECIFIED,
    };
    let parts: [&[u8]; 8] = [
        &to.map_or([0xff; 6], |to| to.0),
        &mac,
        &PREAMBLE,
        &REQUEST,
        &mac,
        &sender.octets(),
        &[0; 6],
        &target.octets(),
    ];
    Some(parts.concat())
}

/// The sender of a reply.
pub fn reply(frame: &[u8]) -> Option<(IpAddr, Mac)> {
    let body = frame.get(12..)?.strip_prefix(&PREAMBLE)?;
    let (mac, rest) = body.strip_prefix(&REPLY)?.split_first_chunk()?;
    Some((IpAddr::from(*rest.first_chunk::<4>()?), Mac(*mac)))
}
