//! A lock on the network namespace, which ends with its holder.
//!
//! It is a packet fanout group with room for one socket. An abstract Unix socket would be simpler,
//! but any user could take its name, and so keep the agent from starting.

use std::io;

use nix::errno::Errno;
use socket2::{Domain, Protocol, Socket, Type};

use super::option::set_option;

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
        match set_option(&socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &group) {
            Ok(()) => Ok(Some(Self { _socket: socket })),
            Err(Errno::ENOSPC) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
