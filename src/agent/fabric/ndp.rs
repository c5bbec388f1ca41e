//! Neighbour solicitations and advertisements (RFC 4861), as whole Ethernet frames.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};

use super::system::address_towards;
use crate::bier::Mac;
use crate::model::network::Link;

const HOP_LIMIT: u8 = 255;
const ICMPV6: u8 = 58;
const ADVERTISEMENT: u8 = 136;
/// Options, as their type and their length in units of 8 bytes.
const SOURCE_MAC: [u8; 2] = [1, 1];
const TARGET_MAC: [u8; 2] = [2, 1];

/// `None` while the link has no address: a solicitation from `::` would tell the neighbour that
/// its own address is a duplicate.
pub fn solicitation(link: &Link, to: Option<Mac>, target: Ipv6Addr) -> Option<Vec<u8>> {
    let mac = link.mac?.0;
    let IpAddr::V6(source) = address_towards(link, target.into())? else {
        return None;
    };
    let group = solicited_node(target);
    let (to, destination) = to.map_or((Mac::of_group(group.into()), group), |to| (to, target));
    let body = [&target.octets()[..], &SOURCE_MAC, &mac].concat();
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(mac, to.0)
        .ipv6(source.octets(), destination.octets(), HOP_LIMIT)
        .icmpv6(Icmpv6Type::NeighborSolicitation)
        .write(&mut frame, &body)
        .ok()?;
    Some(frame)
}

/// RFC 4291 section 2.7.1.
fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let prefix = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(prefix.to_bits() | address.to_bits() & 0xff_ffff)
}

/// The target of an advertisement. The answer to a unicast solicitation may leave out the MAC
/// address (section 7.2.4), and then the frame's own is taken.
pub fn advertisement(frame: &[u8]) -> Option<(IpAddr, Mac)> {
    let (headers, body) = frame.split_at_checked(62)?;
    if headers[12..14] != [0x86, 0xdd]
        || headers[20..22] != [ICMPV6, HOP_LIMIT]
        || headers[54..56] != [ADVERTISEMENT, 0]
    {
        return None;
    }
    let (target, options) = body.split_first_chunk::<16>()?;
    let mac = options.strip_prefix(&TARGET_MAC).unwrap_or(&headers[6..]);
    Some((IpAddr::from(*target), Mac(*mac.first_chunk()?)))
}
