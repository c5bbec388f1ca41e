//! A packet socket for one link's control frames: IGMP, MLD, PIM, ARP, ND and hellos.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd};

use libc::{BPF_ABS, BPF_H, BPF_LD};
use socket2::SockFilter;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::filter::Program;
use super::framing::Framing;
use super::option::set_option;
use super::packet::PacketSocket;

const IGMP: u8 = 2;
const ICMPV6: u8 = 58;
const PIM: u8 = 103;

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
    /// IGMP and MLD, with those of this machine's own programs.
    Membership,
    Pim,
    /// The answers to ARP and ND.
    Probes,
    /// Those of one ethertype that are sent to one group; where there is no Ethernet, those of one
    /// IP protocol.
    Hellos {
        ethertype: u16,
        group: [u8; 6],
        protocol: u8,
    },
}

pub fn open(ifindex: u32, kind: ControlFrames) -> io::Result<PacketSocket> {
    let socket = PacketSocket::open(ifindex)?;
    let (every_protocol, has_ethernet) = (libc::ETH_P_ALL as u16, socket.framing().header() > 0);
    let socket = match kind {
        // A socket for one ethertype costs the link's other packets nothing.
        ControlFrames::Hellos {
            ethertype, group, ..
        } if has_ethernet => {
            hear(&socket, ifindex, libc::PACKET_MR_MULTICAST, &group)?;
            socket.listen(ethertype, |_| group_filter(ifindex))?
        }
        ControlFrames::Hellos { protocol, .. } => {
            socket.listen(every_protocol, |framing| protocol_filter(framing, protocol))?
        }
        ControlFrames::Pim => {
            socket.listen(every_protocol, |framing| protocol_filter(framing, PIM))?
        }
        ControlFrames::Membership => socket.listen(every_protocol, membership_filter)?,
        ControlFrames::Probes => socket.listen(every_protocol, |_| probe_filter())?,
    };
    // Older hosts report to the group itself, so a router must hear every group.
    if matches!(kind, ControlFrames::Membership | ControlFrames::Pim) {
        hear(&socket, ifindex, libc::PACKET_MR_ALLMULTI, &[])?;
    }
    socket.hear_outgoing(kind == ControlFrames::Membership)?;
    Ok(socket)
}

/// The kernel undoes this when the socket closes.
fn hear(socket: &PacketSocket, ifindex: u32, kind: i32, address: &[u8]) -> io::Result<()> {
    let mut request = libc::packet_mreq {
        mr_ifindex: ifindex as i32,
        mr_type: kind as u16,
        mr_alen: address.len() as u16,
        mr_address: [0; 8],
    };
    request.mr_address[..address.len()].copy_from_slice(address);
    let name = libc::PACKET_ADD_MEMBERSHIP;
    Ok(set_option(socket, libc::SOL_PACKET, name, &request)?)
}

/// Multicast on this very link. The kernel also shows it the frames of its VLANs.
fn group_filter(ifindex: u32) -> Vec<SockFilter> {
    let mut program = Program::default();
    program.load_metadata(libc::SKF_AD_IFINDEX);
    program.unless_equal(ifindex, "reject");
    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.unless_equal(libc::PACKET_MULTICAST, "reject");
    program.finish()
}

/// Accepts IPv4 of this protocol, and goes on with IPv6's next header loaded.
fn sort_ip(framing: Framing, protocol: u8) -> Program {
    let (mut program, ip) = (Program::default(), framing.header() as u32);
    program.reject_inward();
    program.sort_tags("accept");
    program.if_equal(libc::ETH_P_IPV6 as u32, "ipv6");
    program.unless_equal(libc::ETH_P_IP as u32, "reject");
    program.load_byte(ip + 9);
    program.if_equal(protocol, "accept");
    program.jump("reject");
    program.label("ipv6");
    program.load_byte(ip + 6);
    program
}

fn protocol_filter(framing: Framing, protocol: u8) -> Vec<SockFilter> {
    let mut program = sort_ip(framing, protocol);
    program.unless_equal(protocol, "reject");
    program.finish()
}

fn membership_filter(framing: Framing) -> Vec<SockFilter> {
    const HOP_BY_HOP: u8 = 0;
    let (mut program, payload) = (sort_ip(framing, IGMP), framing.header() as u32 + 40);
    program.if_equal(HOP_BY_HOP, "options");
    // MLD without its Router Alert is counted.
    program.unless_equal(ICMPV6, "reject");
    program.load_byte(payload);
    for kind in [130u8, 131, 132, 143] {
        program.if_equal(kind, "accept");
    }
    program.jump("reject");
    program.label("options");
    program.load_byte(payload);
    program.unless_equal(ICMPV6, "reject");
    program.finish()
}

fn probe_filter() -> Vec<SockFilter> {
    const ARP_REPLY: u8 = 2;
    const NEIGHBOR_ADVERTISEMENT: u8 = 136;
    let mut program = Program::default();
    program.sort_tags("accept");
    program.if_equal(libc::ETH_P_ARP as u32, "arp");
    program.unless_equal(libc::ETH_P_IPV6 as u32, "reject");
    program.load_byte(20);
    program.unless_equal(ICMPV6, "reject");
    program.load_byte(54);
    program.if_equal(NEIGHBOR_ADVERTISEMENT, "accept");
    program.jump("reject");
    program.label("arp");
    program.step(BPF_LD | BPF_H | BPF_ABS, 20);
    program.unless_equal(ARP_REPLY, "reject");
    program.finish()
}
