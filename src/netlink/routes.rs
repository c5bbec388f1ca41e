//! Route lookups. The kernel does the matching, so rules count and no table is copied.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::packet_core::DefaultNla;

use super::addresses::address;
use crate::bier::header::MPLS_IN_UDP;
use crate::model::network::{Links, NextHop};
use crate::sys::netlink::{Request, Requests, attributes, piecewise, word};

/// No route, and routes of the types unreachable, prohibit, blackhole and throw.
const NO_ROUTE: [i32; 5] = [
    libc::ENETUNREACH,
    libc::EHOSTUNREACH,
    libc::EACCES,
    libc::EINVAL,
    libc::EAGAIN,
];
/// `struct rtmsg`.
const HEADER: usize = 12;
const RTA_DPORT: u16 = 29;
/// From `linux/nexthop.h`. Its `struct nhmsg` and `struct nexthop_grp` are both of this size.
const NEXTHOP_STRUCT: usize = 8;
const RTM_GETNEXTHOP: u16 = 106;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;

/// Where a packet is taken to come from, which rules may look at.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Origin {
    pub address: Option<IpAddr>,
    pub vrf: Option<u32>,
}

#[derive(Default)]
pub struct Route {
    pub hops: Vec<NextHop>,
    /// It puts MPLS, SRv6 or the like around its packets.
    pub has_encap: bool,
}

impl Origin {
    /// The kernel routes nothing from an address that it does not have.
    pub fn at(address: Option<IpAddr>, links: &Links) -> Self {
        let mut links = links.values();
        let holder = links.find(|link| link.addresses.iter().any(|it| Some(it.addr()) == address));
        Self {
            address: holder.and(address),
            vrf: holder.and_then(|link| link.vrf),
        }
    }
}

pub fn get(kernel: &mut Requests, origin: Origin, to: IpAddr) -> io::Result<Route> {
    let answer = kernel.get(Message::GetRoute(request(origin, to)), &NO_ROUTE)?;
    let pieces = piecewise::<RouteMessage>(answer.as_deref().unwrap_or_default(), HEADER);
    let unicast = pieces.filter(|piece| piece.header.kind == RouteType::Unicast);
    let all = Vec::from_iter(unicast.flat_map(|piece| piece.attributes));
    let mut route = Route::default();
    for attribute in &all {
        match attribute {
            RouteAttribute::Oif(ifindex) => route.add(*ifindex, &all, to),
            RouteAttribute::MultiPath(paths) => {
                for path in paths {
                    if !path.flags.contains(RouteNextHopFlags::Dead) {
                        route.add(path.interface_index, &path.attributes, to);
                    }
                }
            }
            // With `nexthop_compat_mode` off, this is all that a route says.
            RouteAttribute::NhId(id) => route.add_object(kernel, *id, to)?,
            _ => {}
        }
    }
    route.hops.sort();
    route.hops.dedup();
    Ok(route)
}

/// As for a routed copy.
fn request(origin: Origin, to: IpAddr) -> RouteMessage {
    let (mut request, length) = (RouteMessage::default(), IpNet::from(to).prefix_len());
    request.header.address_family = match to {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    };
    request.header.destination_prefix_length = length;
    request.header.flags = RouteFlags::FibMatch;
    let port = DefaultNla::new(RTA_DPORT, MPLS_IN_UDP.to_be_bytes().into());
    request.attributes = vec![
        RouteAttribute::Destination(to.into()),
        RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
        RouteAttribute::Other(port),
    ];
    request
        .attributes
        .extend(origin.vrf.map(RouteAttribute::Oif));
    if let Some(from) = origin.address.filter(|from| from.is_ipv4() == to.is_ipv4()) {
        request.header.source_prefix_length = length;
        request.attributes.push(RouteAttribute::Source(from.into()));
    }
    request
}

impl Route {
    fn add(&mut self, ifindex: u32, attributes: &[RouteAttribute], to: IpAddr) {
        let address = attributes.iter().find_map(gateway).unwrap_or(to);
        self.hops.push(NextHop { ifindex, address });
        let is_encap = |it: &RouteAttribute| matches!(it, RouteAttribute::EncapType(_));
        self.has_encap |= attributes.iter().any(is_encap);
    }

    /// A group's members are never groups.
    fn add_object(&mut self, kernel: &mut Requests, id: u32, to: IpAddr) -> io::Result<()> {
        let mut request = vec![0; NEXTHOP_STRUCT];
        request.extend([8u16.to_ne_bytes(), NHA_ID.to_ne_bytes()].as_flattened());
        request.extend(id.to_ne_bytes());
        let answer = kernel.get(Request(RTM_GETNEXTHOP, request), &[libc::ENOENT])?;
        let answer = answer.unwrap_or_default();
        let body = answer.get(NEXTHOP_STRUCT..).unwrap_or_default();
        for member in attributes(body, NHA_GROUP).flat_map(|all| all.chunks(NEXTHOP_STRUCT)) {
            self.add_object(kernel, word(member).unwrap_or(0), to)?;
        }
        if let Some(ifindex) = attributes(body, NHA_OIF).find_map(word) {
            let gateway = attributes(body, NHA_GATEWAY).find_map(address);
            let address = gateway.unwrap_or(to);
            self.hops.push(NextHop { ifindex, address });
            self.has_encap |= attributes(body, NHA_ENCAP_TYPE).next().is_some();
        }
        Ok(())
    }
}

fn gateway(attribute: &RouteAttribute) -> Option<IpAddr> {
    match attribute {
        RouteAttribute::Gateway(address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet(address)) => Some((*address).into()),
        RouteAttribute::Via(RouteVia::Inet6(address)) => Some((*address).into()),
        _ => None,
    }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

/// The addresses that a route is for.
pub fn subject(route: &RouteMessage) -> Option<IpNet> {
    let destination = route
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            RouteAttribute::Destination(address) => ip(address),
            _ => None,
        });
    let default = match route.header.address_family {
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    IpNet::new(
        destination.unwrap_or(default),
        route.header.destination_prefix_length,
    )
    .ok()
}
