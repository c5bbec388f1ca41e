//! A lock on the network namespace, which ends with its holder.
//!
//! It is a packet fanout group with room for one socket. An abstract Unix socket would be simpler,
//! but any user could take its name, and so keep the agent from starting.

use std::io;
use std::mem::size_of_val;
use std::os::fd::AsRawFd;

use socket2::{Domain, Protocol, Socket, Type};

/// Both the group and its protocol. It is too low for an EtherType, so no frame ever matches.
/// Agents of different versions exclude each other only while it stays the same.
const ID: u16 = 0x05b1;

pub struct Claim {
    _socket: Socket,
}

impl Claim {
    /// `None` if another process has it. It needs CAP_NET_RAW.
    pub fn take() -> io::Result<Option<Self>> {
        let protocol = Protocol::from(i32::from(ID.to_be()));
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol))?;
        let group = libc::fanout_args {
            id: ID,
            type_flags: libc::PACKET_FANOUT_HASH as u16,
            max_num_members: 1,
        };
        let (fd, length) = (socket.as_raw_fd(), size_of_val(&group) as u32);
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_FANOUT);
        // SAFETY: the pointer and the length describe `group`.
        if unsafe { libc::setsockopt(fd, level, name, (&raw const group).cast(), length) } == 0 {
            return Ok(Some(Self { _socket: socket }));
        }
        match io::Error::last_os_error() {
            full if full.raw_os_error() == Some(libc::ENOSPC) => Ok(None),
            error => Err(error),
        }
    }
}
