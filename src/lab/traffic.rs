//! Numbered datagrams, for telling whether a stream arrives whole.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use serde::Serialize;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

pub const PORT: u16 = 5000;
/// A datagram starts with its number, in network order.
pub const NUMBER: usize = 8;
/// Holds a burst while a busy machine keeps the reader waiting.
const RECEIVE_BUFFER: usize = 32 << 20;

/// Fills the rest with bytes that follow from the number, so that damage shows.
pub fn datagram(number: u64, size: usize) -> Vec<u8> {
    let filling = (NUMBER..size).map(|offset| (number as usize).wrapping_add(offset) as u8);
    number.to_be_bytes().into_iter().chain(filling).collect()
}

/// `None` if the datagram is damaged, or not one of ours.
pub fn number_of(bytes: &[u8]) -> Option<u64> {
    let number = u64::from_be_bytes(*bytes.first_chunk()?);
    (datagram(number, bytes.len()) == bytes).then_some(number)
}

/// A socket connected to the group. Interface 0 leaves the choice to the routing table.
pub fn sender(group: SocketAddr, interface: u32, ttl: u32) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    socket.bind_device_by_index_v4(std::num::NonZeroU32::new(interface))?;
    match group {
        SocketAddr::V4(_) => socket.set_multicast_ttl_v4(ttl)?,
        SocketAddr::V6(_) => socket.set_multicast_hops_v6(ttl)?,
    }
    socket.connect(&group.into())?;
    Ok(socket.into())
}

/// A socket that has joined the group, for one source or for any. Closing it leaves.
pub fn receiver(
    source: Option<IpAddr>,
    group: SocketAddr,
    interface: u32,
) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER))?;
    match (source, group.ip()) {
        (Some(source), group) => join_source(&socket, interface, source, group)?,
        (None, IpAddr::V4(group)) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface))?;
        }
        (None, IpAddr::V6(group)) => socket.join_multicast_v6(&group, interface)?,
    }
    // A bound socket that has not joined gets what other sockets have, from any source.
    socket.bind(&group.into())?;
    Ok(socket.into())
}

sockopt_impl!(
    JoinSourceV4,
    SetOnly,
    libc::IPPROTO_IP,
    libc::MCAST_JOIN_SOURCE_GROUP,
    OsString,
    sockopt::SetOsString
);
sockopt_impl!(
    JoinSourceV6,
    SetOnly,
    libc::IPPROTO_IPV6,
    libc::MCAST_JOIN_SOURCE_GROUP,
    OsString,
    sockopt::SetOsString
);

/// A `group_source_req` (RFC 3678 section 5.1.2), which socket2 does not offer.
pub fn source_request(interface: u32, source: IpAddr, group: IpAddr) -> OsString {
    let mut request = interface.to_ne_bytes().to_vec();
    request.resize(align_of::<libc::sockaddr_storage>(), 0);
    for address in [group, source] {
        let end = request.len() + size_of::<libc::sockaddr_storage>();
        let (family, gap, octets) = match address {
            IpAddr::V4(address) => (libc::AF_INET, 2, address.octets().to_vec()),
            IpAddr::V6(address) => (libc::AF_INET6, 6, address.octets().to_vec()),
        };
        request.extend([&(family as u16).to_ne_bytes()[..], &vec![0; gap], &octets].concat());
        request.resize(end, 0);
    }
    OsString::from_vec(request)
}

fn join_source(socket: &Socket, interface: u32, source: IpAddr, group: IpAddr) -> nix::Result<()> {
    let request = source_request(interface, source, group);
    match group {
        IpAddr::V4(_) => setsockopt(socket, JoinSourceV4, &request),
        IpAddr::V6(_) => setsockopt(socket, JoinSourceV6, &request),
    }
}

/// What a receiver made of one numbered stream.
#[derive(Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Tally {
    /// Distinct numbers.
    pub received: u64,
    /// Numbers missing between the lowest and the highest.
    pub lost: u64,
    pub duplicated: u64,
    pub reordered: u64,
    pub damaged: u64,
    pub first: Option<u64>,
    pub last: Option<u64>,
    /// The longest silence between two datagrams, in seconds.
    pub longest_gap: f64,
    #[serde(skip)]
    seen: BTreeSet<u64>,
    #[serde(skip)]
    heard: Option<Instant>,
}

impl std::fmt::Debug for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", serde_json::json!(self))
    }
}

impl Tally {
    /// Whether what arrived is an unbroken run, with each datagram once and in order.
    pub fn is_clean(&self) -> bool {
        self.lost + self.duplicated + self.reordered + self.damaged == 0
    }

    pub fn count(&mut self, number: Option<u64>, now: Instant) {
        let gap = self
            .heard
            .replace(now)
            .map_or(Duration::ZERO, |before| now - before);
        self.longest_gap = self.longest_gap.max(gap.as_micros() as f64 / 1e6);
        match number {
            None => self.damaged += 1,
            Some(number) if !self.seen.insert(number) => self.duplicated += 1,
            Some(number) => {
                self.reordered += u64::from(Some(number) < self.last);
                let first = self.first.map_or(number, |first| first.min(number));
                let last = self.last.map_or(number, |last| last.max(number));
                (self.first, self.last) = (Some(first), Some(last));
                self.lost = last - first - self.received;
                self.received += 1;
            }
        }
    }
}
