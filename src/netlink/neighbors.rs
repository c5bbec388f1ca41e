//! The kernel's ARP and ND tables.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use rtnetlink::packet_core::{NLM_F_CREATE, Parseable};

use crate::bier::Mac;
use crate::model::network::{Neighbor, NextHop};
use crate::sys::netlink::Requests;

fn request(hop: NextHop) -> NeighbourMessage {
    let (family, address) = match hop.address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut request = NeighbourMessage::default();
    request.header.family = family;
    request.header.ifindex = hop.ifindex;
    request.attributes = vec![NeighbourAttribute::Destination(address)];
    request
}

/// The neighbour, and whether the kernel needs prompting to resolve or confirm it.
pub fn get(kernel: &mut Requests, hop: NextHop) -> io::Result<(Neighbor, bool)> {
    let absent = [libc::ENOENT, libc::ENODEV];
    let answer = kernel.get(Message::GetNeighbour(request(hop)), &absent);
    let Some(payload) = answer? else {
        return Ok((Neighbor::Pending, true));
    };
    let entry = NeighbourMessage::parse(&payload).map_err(io::Error::other)?;
    let mac = entry
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.as_slice().try_into().ok().map(Mac),
            _ => None,
        });
    let state = entry.header.state;
    let neighbor = match (state, mac) {
        (NeighbourState::Failed, _) => Neighbor::Failed,
        (_, Some(mac)) => Neighbor::Known(mac),
        (_, None) => Neighbor::Pending,
    };
    // Prompting would make an ordinary entry of one that is permanent or another program's.
    let idle = matches!(
        state,
        NeighbourState::None | NeighbourState::Stale | NeighbourState::Failed
    );
    Ok((
        neighbor,
        idle && !entry.header.flags.contains(NeighbourFlags::ExtLearned),
    ))
}

/// Has the kernel act as if it had a packet for the neighbour, which our copies bypass.
pub fn prompt(kernel: &mut Requests, hop: NextHop) -> io::Result<()> {
    let mut request = request(hop);
    request.header.flags = NeighbourFlags::Use;
    let request = Message::NewNeighbour(request);
    kernel.change(request, NLM_F_CREATE)
}

pub fn subject(message: &NeighbourMessage) -> Option<NextHop> {
    let address = message
        .attributes
        .iter()
        .find_map(|attribute| match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => Some(IpAddr::V4(*v4)),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => Some(IpAddr::V6(*v6)),
            _ => None,
        })?;
    let ifindex = message.header.ifindex;
    Some(NextHop { ifindex, address })
}
