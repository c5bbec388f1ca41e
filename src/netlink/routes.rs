//! Route lookups. The kernel does the matching, so rules count and no table is copied.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::requests::Requests;
use crate::model::network::NextHop;

/// No route, and routes of the types unreachable, prohibit, blackhole and throw.
const NO_ROUTE: [i32; 5] = [
    libc::ENETUNREACH,
    libc::EHOSTUNREACH,
    libc::EACCES,
    libc::EINVAL,
    libc::EAGAIN,
];

pub async fn get(kernel: &mut Requests, address: IpAddr) -> io::Result<Vec<NextHop>> {
    // With `nexthop_compat_mode` off, a route shows only the id of its nexthop object. An ordinary
    // lookup then gives one of its next hops.
    for flags in [RouteFlags::FibMatch, RouteFlags::empty()] {
        let answer = kernel.get(Message::GetRoute(request(address, flags)), &NO_ROUTE);
        let mut hops = match answer.await? {
            Some(Message::NewRoute(route)) if route.header.kind == RouteType::Unicast => {
                next_hops(&route, address)
            }
            _ => break,
        };
        hops.sort();
        hops.dedup();
        if !hops.is_empty() {
            return Ok(hops);
        }
    }
    Ok(Vec::new())
}

fn request(address: IpAddr, flags: RouteFlags) -> RouteMessage {
    let mut request = RouteMessage::default();
    request.header.address_family = match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    };
    request.header.destination_prefix_length = IpNet::from(address).prefix_len();
    request.header.flags = flags;
    request.attributes = vec![RouteAttribute::Destination(address.into())];
    request
}

fn next_hops(route: &RouteMessage, destination: IpAddr) -> Vec<NextHop> {
    let hop = |ifindex, attributes: &[RouteAttribute]| NextHop {
        ifindex,
        address: attributes.iter().find_map(gateway).unwrap_or(destination),
    };
    let mut hops = Vec::new();
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Oif(ifindex) => hops.push(hop(*ifindex, &route.attributes)),
            RouteAttribute::MultiPath(paths) => {
                let alive = paths
                    .iter()
                    .filter(|it| !it.flags.contains(RouteNextHopFlags::Dead));
                hops.extend(alive.map(|path| hop(path.interface_index, &path.attributes)));
            }
            _ => {}
        }
    }
    hops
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
