//! Path MTU discovery (RFC 1191, RFC 8201) for packets that bypass the stack. The kernel heeds an
//! ICMP error only for a socket, so one socket sends probes the same way.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

use super::option::set_option;

pub struct PathProbe {
    socket: Socket,
    to: SocketAddr,
}

impl PathProbe {
    pub fn open(from: Option<IpAddr>, vrf: Option<u32>, to: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
        if to.is_ipv4() {
            let forbid = &libc::IP_PMTUDISC_DO;
            set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, forbid)?;
        } else {
            let forbid = &libc::IPV6_PMTUDISC_DO;
            set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, forbid)?;
        }
        socket.bind_device_by_index_v4(vrf.and_then(NonZeroU32::new))?;
        if let Some(from) = from {
            socket.bind(&SocketAddr::new(from, 0).into())?;
        }
        Ok(Self { socket, to })
    }

    /// The least of the link's, the route's, and what routers on the way have said.
    pub fn mtu(&self) -> io::Result<u32> {
        // Connecting looks the route up afresh.
        self.socket.connect(&self.to.into())?;
        let (level, name) = match self.to {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MTU),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MTU),
        };
        let (fd, mut mtu, mut length) = (self.socket.as_raw_fd(), 0u32, size_of::<u32>() as u32);
        // SAFETY: the pointer and the length describe `mtu`.
        match unsafe { libc::getsockopt(fd, level, name, (&raw mut mtu).cast(), &mut length) } {
            0 => Ok(mtu),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Sends a packet of this size, whose datagram is all zeros.
    pub fn send(&self, mtu: u32) {
        let headers = if self.to.is_ipv4() { 28 } else { 48 };
        let zeros = vec![0; mtu.min(65_535).saturating_sub(headers) as usize];
        // The answer to the last probe is an error, and a probe that is lost is sent again.
        let _ = (self.socket.take_error(), self.socket.send(&zeros));
    }
}
