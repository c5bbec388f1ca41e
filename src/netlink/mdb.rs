//! Bridge snooping tables (`linux/if_bridge.h`), which `netlink-packet-route` does not decode.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{
    NLA_HEADER_SIZE, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NlasIterator,
};
use rtnetlink::sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

use super::subscription::{DATAGRAM, messages};
use crate::model::network::{MdbEntry, MdbEvent};

/// `struct br_port_msg`: a family and an ifindex.
const HEADER: usize = 8;
/// `struct br_mdb_entry`, which attributes follow.
const ENTRY: usize = 28;
/// MDBA_MDB, MDBA_MDB_ENTRY and MDBA_MDB_ENTRY_INFO, each nested in the one before.
const NESTED: u16 = 1;
const MDBA_MDB_EATTR_GROUP_MODE: u16 = 3;
const MDBA_MDB_EATTR_SOURCE: u16 = 4;
const MDB_FLAGS_BLOCKED: u8 = 1 << 3;
const MCAST_INCLUDE: u8 = 1;

/// The changes in a notification, each with its bridge.
pub fn changes(kind: u16, payload: &[u8]) -> impl Iterator<Item = (u32, MdbEvent)> {
    entries(payload).map(move |entry| match kind {
        libc::RTM_DELMDB => (entry.bridge, MdbEvent::Deleted(entry)),
        _ => (entry.bridge, MdbEvent::Set(entry)),
    })
}

/// The entries of every bridge. The kernel never makes a dump's reader wait for long.
pub fn dump() -> io::Result<Vec<MdbEntry>> {
    let mut request = [0; size_of::<libc::nlmsghdr>() + HEADER];
    let length = request.len() as u32;
    let mut header = NetlinkBuffer::new(&mut request[..]);
    header.set_length(length);
    header.set_message_type(libc::RTM_GETMDB);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    header.payload_mut()[0] = libc::AF_BRIDGE as u8;
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.send_to(&request, &SocketAddr::new(0, 0), 0)?;

    let (mut table, mut datagram) = (Vec::new(), Vec::with_capacity(DATAGRAM));
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        for (kind, payload) in messages(&datagram) {
            if kind == NLMSG_DONE || kind == NLMSG_ERROR {
                return match payload
                    .first_chunk()
                    .map_or(0, |code| i32::from_ne_bytes(*code))
                {
                    0 => Ok(table),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
            table.extend(entries(payload));
        }
    }
}

fn entries(payload: &[u8]) -> impl Iterator<Item = MdbEntry> {
    let (header, body) = payload.split_at_checked(HEADER).unwrap_or_default();
    let bridge = header
        .last_chunk()
        .map_or(0, |index| u32::from_ne_bytes(*index));
    attributes(body, NESTED)
        .flat_map(|table| attributes(table, NESTED))
        .flat_map(|group| attributes(group, NESTED))
        .filter_map(move |info| entry(bridge, info))
}

/// `None` for the groups of layer 2.
fn entry(bridge: u32, info: &[u8]) -> Option<MdbEntry> {
    let (fixed, rest) = info.split_first_chunk::<ENTRY>()?;
    let group = match i32::from(u16::from_be_bytes([fixed[24], fixed[25]])) {
        libc::ETH_P_IP => address(&fixed[8..12])?,
        libc::ETH_P_IPV6 => address(&fixed[8..24])?,
        _ => return None,
    };
    Some(MdbEntry {
        bridge,
        port: u32::from_ne_bytes(*fixed.first_chunk()?),
        vlan: u16::from_ne_bytes([fixed[6], fixed[7]]),
        group,
        source: attributes(rest, MDBA_MDB_EATTR_SOURCE).find_map(address),
        include: attributes(rest, MDBA_MDB_EATTR_GROUP_MODE).any(|mode| mode == [MCAST_INCLUDE]),
        blocked: fixed[5] & MDB_FLAGS_BLOCKED != 0,
    })
}

fn attributes(bytes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    NlasIterator::new(bytes)
        .map_while(Result::ok)
        .filter(move |attribute| attribute.kind() == kind)
        .map(|attribute| {
            let length = usize::from(attribute.length());
            &attribute.into_inner()[NLA_HEADER_SIZE..length]
        })
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}
