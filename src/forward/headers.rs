//! The headers of one copy.

use std::net::IpAddr;

use crate::bier::header::{
    ETHERTYPE_BIER, ETHERTYPE_MPLS, Header, MPLS_IN_UDP, MPLS_NIBBLE, PROTO_DOWNSTREAM_LABEL,
};
use crate::bier::{Bift, BitString, Egress, Encapsulation, OuterHeader, Tunnel};
use crate::forward::ip::{self, DONT_FRAGMENT, UDP};
use crate::forward::output::ethernet_header;

/// The TTL or hop limit of a routed copy's outer header.
pub const TUNNEL_TTL: u8 = 64;
/// A detour's bits bound its way, so its TTL need not.
const DETOUR_TTL: u8 = 255;

/// What all the copies of a packet have in common.
pub struct Original<'a> {
    /// With the TTL that copies carry.
    pub header: Header,
    /// As received; `None` at the ingress.
    pub form: Option<Encapsulation>,
    pub bits: &'a [u8],
    /// The VPN's label stack entry, or a mark, or nothing.
    pub label: &'a [u8],
    pub payload: &'a [u8],
    /// For a packet of this router's own, which has no IP payload to take it from.
    pub own_dscp: Option<u8>,
}

impl Original<'_> {
    pub fn write_headers(
        &self,
        out: &mut Vec<u8>,
        bift: &Bift,
        to: &Egress,
        keep: &BitString,
        outer: Option<&OuterHeader>,
    ) {
        let (form, nibble, ethertype) = match (to.tunnel, bift.encapsulation) {
            (Some(tunnel), _) => (
                Encapsulation::Mpls,
                MPLS_NIBBLE,
                ip::ethertype(tunnel.local),
            ),
            (None, form @ Encapsulation::Mpls) => (form, bift.nibble, ETHERTYPE_MPLS),
            (None, form @ Encapsulation::Ethernet) => (form, bift.nibble, ETHERTYPE_BIER),
        };
        let mut header = self.header_in(form, nibble, to.bift_id);
        out.clear();
        out.extend(ethernet_header(
            to.hop.destination,
            to.hop.source,
            ethertype,
        ));
        if let Some(tunnel) = to.tunnel {
            write_tunnel(out, tunnel, self.dscp(), header.entropy);
        }
        if let Some(outer) = outer {
            (header.ttl, header.proto) = (DETOUR_TTL, PROTO_DOWNSTREAM_LABEL);
            out.extend(header.to_bytes());
            out.extend(outer.bits.as_bytes());
            header = self.header_in(Encapsulation::Mpls, MPLS_NIBBLE, outer.inner_bift_id);
        }
        out.extend(header.to_bytes());
        let kept = self.bits.iter().zip(keep.as_bytes());
        out.extend(kept.map(|(bits, keep)| bits & keep));
        out.extend(self.label);
    }

    fn header_in(&self, form: Encapsulation, nibble: u8, bift_id: u32) -> Header {
        let mut header = Header {
            bift_id,
            bottom_of_stack: true,
            nibble,
            ..self.header
        };
        // Each form has its own field for the class of service (RFC 8296 section 2.1.2).
        if self.form != Some(form) {
            (header.traffic_class, header.dscp) = match form {
                Encapsulation::Mpls => (self.dscp() >> 3, 0),
                Encapsulation::Ethernet => (0, self.dscp()),
            };
        }
        header
    }

    fn dscp(&self) -> u8 {
        let payload = || payload_ip(&self.header, self.payload).map(|ip| ip.dscp);
        self.own_dscp.or_else(payload).unwrap_or(0)
    }
}

/// The payload's IP header, if it has the one that the Proto field promises.
pub fn payload_ip(header: &Header, payload: &[u8]) -> Option<ip::Ip> {
    let allowed = |ip: &ip::Ip| [ip.version(), crate::bier::header::PROTO_UPSTREAM_LABEL];
    ip::Ip::parse(payload).filter(|ip| allowed(ip).contains(&header.proto))
}

/// RFC 7510 section 3. The lengths and checksums are filled in on the way out.
fn write_tunnel(out: &mut Vec<u8>, tunnel: Tunnel, dscp: u8, entropy: u32) {
    if tunnel.local.is_ipv4() {
        out.extend([0x45, dscp << 2, 0, 0, 0, 0]);
        out.extend(DONT_FRAGMENT.to_be_bytes());
        out.extend([TUNNEL_TTL, UDP, 0, 0]);
    } else {
        out.extend((6 << 28 | u32::from(dscp) << 22 | entropy).to_be_bytes());
        out.extend([0, 0, UDP, TUNNEL_TTL]);
    }
    for address in [tunnel.local, tunnel.remote] {
        match address {
            IpAddr::V4(address) => out.extend(address.octets()),
            IpAddr::V6(address) => out.extend(address.octets()),
        }
    }
    for word in [0xc000 | entropy as u16, MPLS_IN_UDP, 0, 0] {
        out.extend(word.to_be_bytes());
    }
}
