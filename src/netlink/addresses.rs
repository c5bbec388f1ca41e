//! A link's addresses, and the ones to speak from.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::AddressMessage;

use crate::model::network::Link;
use crate::sys::netlink::{Requests, attributes, word};

/// An IPv4 or IPv6 address, by its length.
pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

pub fn read(kernel: &mut Requests, link: &mut Link) -> io::Result<()> {
    let mut request = AddressMessage::default();
    request.header.index = link.index;
    let answers = kernel.dump(Message::GetAddress(request))?;
    for (own, peer) in answers.iter().filter_map(|one| decode(one, link.index)) {
        link.addresses.push(own);
        link.peers.extend(peer);
    }
    link.preferred = preferred(&link.addresses);
    // The kernel's order depends on history, and what else we derive from them must not.
    link.addresses.sort();
    link.peers.sort();
    Ok(())
}

/// The kernel lists first the IPv4 address that it would send from. Of link-local ones, a short one
/// such as fe80::1 may be shared or may move, and so may a later one; it lists the oldest last.
fn preferred(in_kernel_order: &[IpNet]) -> Vec<IpAddr> {
    let all = in_kernel_order.iter().map(IpNet::addr);
    let link_local = all.clone().filter_map(|address| match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
        _ => None,
    });
    let own = link_local.max_by_key(|address| address.to_bits() as u64 > u32::MAX.into());
    let first_v4 = all.clone().find(IpAddr::is_ipv4);
    first_v4.into_iter().chain(own.map(IpAddr::V6)).collect()
}

/// Our own address, and the peer's prefix if it has one.
fn decode(payload: &[u8], index: u32) -> Option<(IpNet, Option<IpNet>)> {
    let ([_, length, flags, _, of_link @ ..], body) = payload.split_first_chunk::<8>()?;
    let unusable = libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED;
    if word(of_link) != Some(index) || u32::from(*flags) & unusable != 0 {
        return None;
    }
    let find = |kind| attributes(body, kind).find_map(address);
    let prefix = IpNet::new(find(libc::IFA_ADDRESS)?, *length).ok()?;
    // Where the two differ, IFA_ADDRESS is the peer's.
    match find(libc::IFA_LOCAL).filter(|&own| own != prefix.addr()) {
        Some(own) => Some((own.into(), Some(prefix))),
        None => Some((prefix, None)),
    }
}
