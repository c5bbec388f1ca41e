//! IP packets for the routers on one link.

use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use super::Mac;

/// CS6 (RFC 4594 section 3.2), as the whole octet.
const NETWORK_CONTROL: u8 = 0xc0;

/// A whole Ethernet frame to a group, with a TTL of 1. Nothing, if the families differ.
pub fn frame(from: Mac, (source, group): (IpAddr, IpAddr), protocol: u8, body: &[u8]) -> Vec<u8> {
    let headers = match (source, group) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            let header = Ipv4Header {
                dscp: (NETWORK_CONTROL >> 2).try_into().unwrap_or_default(),
                time_to_live: 1,
                source: source.octets(),
                destination: group.octets(),
                ..Ipv4Header::default()
            };
            IpHeaders::Ipv4(header, Default::default())
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            let header = Ipv6Header {
                traffic_class: NETWORK_CONTROL,
                hop_limit: 1,
                source: source.octets(),
                destination: group.octets(),
                ..Ipv6Header::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
        _ => return Vec::new(),
    };
    let mut frame = Vec::new();
    let builder = PacketBuilder::ethernet2(from.0, Mac::of_group(group).0).ip(headers);
    let written = builder.write(&mut frame, IpNumber(protocol), body);
    written.map(|()| frame).unwrap_or_default()
}
