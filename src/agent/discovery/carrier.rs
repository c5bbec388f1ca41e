//! A link that carries only IP cannot take a hello as it is, so there it goes inside an IP packet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{NetSlice, SlicedPacket};

use crate::bier::hello::IP_PROTOCOL;
use crate::bier::on_link;
use crate::model::network::{Link, LinkKind};

/// The groups for experiments on one link (RFC 4727 sections 2.4.2 and 3.4.2).
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 254);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x114);

/// It is sent from an address that somebody gave the link, or else from the BFR-prefix.
pub fn wrap(link: &Link, bfr_prefix: IpAddr, hello: Vec<u8>) -> Vec<u8> {
    if link.kind != LinkKind::Bare {
        return hello;
    }
    let source = link.given_addresses().next().unwrap_or(bfr_prefix);
    let group = match source {
        IpAddr::V4(_) => GROUP_V4.into(),
        IpAddr::V6(_) => GROUP_V6.into(),
    };
    on_link::frame(
        link.mac.unwrap_or_default(),
        (source, group),
        IP_PROTOCOL,
        &hello,
    )
}

/// No router forwards those groups, so what is sent to them comes from the link itself.
pub fn unwrap<'a>(link: &Link, frame: &'a [u8]) -> Option<&'a [u8]> {
    if link.kind != LinkKind::Bare {
        return Some(frame);
    }
    let payload = match SlicedPacket::from_ethernet(frame).ok()?.net? {
        NetSlice::Ipv4(ip) if ip.header().destination_addr() == GROUP_V4 => ip.payload().clone(),
        NetSlice::Ipv6(ip) if ip.header().destination_addr() == GROUP_V6 => ip.payload().clone(),
        _ => return None,
    };
    (payload.ip_number.0 == IP_PROTOCOL).then_some(payload.payload)
}
