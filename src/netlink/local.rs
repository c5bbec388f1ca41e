//! What programs on the router itself need of the kernel, and the undoing of all that we have set.

use std::io;
use std::net::Ipv6Addr;

use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};

use super::links;
use crate::model::network::{Link, Links};
use crate::sys::inward::{self, LOOPBACK};
use crate::sys::netlink::Requests;

/// Worse than that of any link's own route, so that programs which name no interface are not moved.
const METRIC: u32 = 0xab37;

/// The kernel gives every link but `lo` a route for IPv6 groups, and drops their packets without it.
fn group_route() -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = AddressFamily::Inet6;
    route.header.destination_prefix_length = 8;
    route.header.table = libc::RT_TABLE_LOCAL;
    (route.header.kind, route.header.protocol) = (RouteType::Local, RouteProtocol::Static);
    route.attributes = vec![
        RouteAttribute::Destination(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0).into()),
        RouteAttribute::Oif(LOOPBACK),
        RouteAttribute::Priority(METRIC),
    ];
    route
}

/// Lets the router's own programs be reached on this link.
pub fn serve(kernel: &mut Requests, ifindex: u32, links: &Links) -> io::Result<()> {
    let loopback = links.get(&LOOPBACK).filter(|link| link.up);
    let loopback = loopback.ok_or_else(|| io::Error::other("lo is down"))?;
    if ifindex != LOOPBACK {
        inward::open_way(ifindex)
    } else if loopback.addresses.iter().any(|net| net.addr().is_ipv6()) {
        kernel.change(
            Message::NewRoute(group_route()),
            NLM_F_CREATE | NLM_F_REPLACE,
        )
    } else {
        Ok(())
    }
}

/// Undoes [`serve`] for all other links, whichever agent did it.
pub fn keep_only(kernel: &mut Requests, ifindexes: &[u32]) -> io::Result<()> {
    if !ifindexes.contains(&LOOPBACK) {
        // An agent that may not remove the route has not made it.
        let absent = [libc::ESRCH, libc::ENOENT, libc::EOPNOTSUPP, libc::EPERM];
        kernel.get(Message::DelRoute(group_route()), &absent)?;
    }
    inward::keep_only(ifindexes)
}

/// For `bierd --flush`.
pub fn undo_settings(has_sources: impl Fn(&Link) -> bool) -> io::Result<()> {
    let mut kernel = Requests::open()?;
    for index in links::indexes(&mut kernel)? {
        if let Some((link, true)) = links::get(&mut kernel, index)?
            && has_sources(&link)
        {
            links::set_all_multicast(&mut kernel, index, false)?;
        }
    }
    keep_only(&mut kernel, &[])
}
