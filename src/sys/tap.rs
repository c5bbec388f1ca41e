//! A packet socket for one link's control frames: IGMP, MLD, ARP, ND and hellos.

use std::io::{self, Read};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::option::set_option;

/// The kernel doubles this, which then holds a burst of some 16,000 small frames.
const BUFFER: usize = 8 << 20;

/// A socket that tokio watches for input.
pub struct Watched<T: AsRawFd>(AsyncFd<T>);

impl<T: AsFd + AsRawFd> Watched<T> {
    pub fn new(socket: T) -> io::Result<Self> {
        // SAFETY: `AsFd` keeps the descriptor open while the socket is borrowed, and we own the
        // socket and lend only shared references to it.
        let watched = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) };
        Ok(Self(watched?))
    }
}

impl<T: AsRawFd> Deref for Watched<T> {
    type Target = AsyncFd<T>;

    fn deref(&self) -> &AsyncFd<T> {
        &self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ControlFrames {
    /// IGMP and MLD.
    Membership,
    /// The answers to ARP and ND.
    Probes,
    /// Those of one ethertype that are sent to one group.
    Hellos { ethertype: u16, group: [u8; 6] },
}

pub struct TapSocket {
    socket: Socket,
    ifindex: i32,
}

impl TapSocket {
    pub fn open(ifindex: u32, kind: ControlFrames) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER).is_err() {
            socket.set_recv_buffer_size(BUFFER)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER).is_err() {
            socket.set_send_buffer_size(BUFFER)?;
        }
        let tap = Self {
            socket,
            ifindex: ifindex as i32,
        };
        tap.set_option(libc::PACKET_IGNORE_OUTGOING, &1i32)?;
        // A socket for one ethertype costs the link's other packets nothing.
        let (protocol, program) = match kind {
            ControlFrames::Hellos { ethertype, .. } => (ethertype, group_filter(ifindex)),
            _ => (libc::ETH_P_ALL as u16, filter(kind)),
        };
        tap.socket.attach_filter(&program)?;

        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of the socket address types, and all zeros is a valid one.
        let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = protocol.to_be();
        address.sll_ifindex = tap.ifindex;
        // SAFETY: the storage holds an address of this family and length.
        let address = unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) };
        tap.socket.bind(&address)?;
        match kind {
            // Older hosts report to the group itself, so a router must hear every group.
            ControlFrames::Membership => tap.hear(libc::PACKET_MR_ALLMULTI, &[])?,
            ControlFrames::Hellos { group, .. } => tap.hear(libc::PACKET_MR_MULTICAST, &group)?,
            ControlFrames::Probes => {}
        }
        Ok(tap)
    }

    /// The kernel undoes this when the socket closes.
    fn hear(&self, kind: i32, address: &[u8]) -> io::Result<()> {
        let mut request = libc::packet_mreq {
            mr_ifindex: self.ifindex,
            mr_type: kind as u16,
            mr_alen: address.len() as u16,
            mr_address: [0; 8],
        };
        request.mr_address[..address.len()].copy_from_slice(address);
        self.set_option(libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    pub fn receive(&self, frame: &mut [u8]) -> io::Result<usize> {
        (&self.socket).read(frame)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        // A link that has been down leaves an error behind, which the first call collects.
        let sent = self.socket.send(frame).or_else(|_| self.socket.send(frame));
        sent.map(drop)
    }

    fn set_option<T>(&self, name: i32, value: &T) -> io::Result<()> {
        Ok(set_option(&self.socket, libc::SOL_PACKET, name, value)?)
    }
}

impl AsFd for TapSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for TapSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// Multicast on this very link. The kernel also shows it the frames of its VLANs.
fn group_filter(ifindex: u32) -> Vec<SockFilter> {
    let line = |code: u32, no, value| SockFilter::new(code as u16, 0, no, value);
    let load = |field: i32| {
        line(
            BPF_LD | BPF_ABS | BPF_W,
            0,
            (libc::SKF_AD_OFF + field) as u32,
        )
    };
    vec![
        load(libc::SKF_AD_IFINDEX),
        line(BPF_JMP | BPF_JEQ | BPF_K, 3, ifindex),
        load(libc::SKF_AD_PKTTYPE),
        line(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::PACKET_MULTICAST.into()),
        line(BPF_RET | BPF_K, 0, u32::MAX),
        line(BPF_RET | BPF_K, 0, 0),
    ]
}

/// A classic BPF program. Each line has its number, and jumps name the numbers of their targets.
fn filter(kind: ControlFrames) -> Vec<SockFilter> {
    const MEMBERSHIP: u8 = 23;
    const PROBE: u8 = 24;
    const DROP: u8 = 25;
    let load = |size, offset: i32| (BPF_LD | BPF_ABS | size, offset as u32, None);
    let equals = |value, yes, no| (BPF_JMP | BPF_JEQ | BPF_K, value, Some((yes, no)));
    let accept_if = |wanted| (BPF_RET | BPF_K, if wanted { u32::MAX } else { 0 }, None);
    #[rustfmt::skip]
    let program = [
        /*  0 */ load(BPF_W, libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT),
        /*  1 */ equals(0, 4, 2),
        /*  2 */ load(BPF_W, libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG),
        /*  3 */ (BPF_JMP | BPF_JSET | BPF_K, 0xfff, Some((DROP, 4))), // another VLAN's
        /*  4 */ load(BPF_H, 12),
        /*  5 */ equals(0x0806, 6, 8),
        /*  6 */ load(BPF_H, 20),
        /*  7 */ equals(2, PROBE, DROP),           // ARP reply
        /*  8 */ equals(0x0800, 9, 11),
        /*  9 */ load(BPF_B, 23),
        /* 10 */ equals(2, MEMBERSHIP, DROP),      // IGMP
        /* 11 */ equals(0x86dd, 12, DROP),
        /* 12 */ load(BPF_B, 20),
        /* 13 */ equals(0, 14, 16),
        /* 14 */ load(BPF_B, 54),
        /* 15 */ equals(58, MEMBERSHIP, DROP),     // ICMPv6 behind hop-by-hop options
        /* 16 */ equals(58, 17, DROP),
        /* 17 */ load(BPF_B, 54),
        /* 18 */ equals(136, PROBE, 19),           // neighbour advertisement
        /* 19 */ equals(130, MEMBERSHIP, 20),      // MLD without its Router Alert
        /* 20 */ equals(131, MEMBERSHIP, 21),
        /* 21 */ equals(132, MEMBERSHIP, 22),
        /* 22 */ equals(143, MEMBERSHIP, DROP),
        /* 23 */ accept_if(kind == ControlFrames::Membership),
        /* 24 */ accept_if(kind == ControlFrames::Probes),
        /* 25 */ accept_if(false),
    ];
    (program.into_iter().zip(1..))
        .map(|((code, value, targets), next)| {
            let (yes, no) = targets.unwrap_or((next, next));
            SockFilter::new(code as u16, yes - next, no - next, value)
        })
        .collect()
}
