//! A socket that is read message by message, undecoded.
//!
//! It is read only when we are ready for more, so its kernel buffer is the bound on the backlog.

use std::io;
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

use crate::sys::netlink::messages;
use crate::sys::tap::Watched;

const RECEIVE_BUFFER: usize = 2 << 20;
/// The kernel's datagrams are at most half this.
const DATAGRAM: usize = 65_536;
/// Datagrams read in one turn, so that a storm of one kind does not hold up the others.
const TURN: usize = 8192;

pub struct Subscription {
    socket: Watched<Socket>,
    buffer: Vec<u8>,
}

impl Subscription {
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        Self::open_protocol(NETLINK_ROUTE, groups)
    }

    pub fn open_protocol(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        if setsockopt(&socket.as_fd(), sockopt::RcvBufForce, &RECEIVE_BUFFER).is_err() {
            setsockopt(&socket.as_fd(), sockopt::RcvBuf, &RECEIVE_BUFFER)?;
        }
        for &group in groups {
            socket.add_membership(group)?;
        }
        Ok(Self {
            socket: Watched::new(socket)?,
            buffer: Vec::with_capacity(DATAGRAM),
        })
    }

    /// Waits until [`Self::read`] has something to say.
    pub async fn readable(&self) {
        while let Ok(mut guard) = self.socket.readable().await {
            let mut wanted = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
            // Unlike a peek, a poll leaves the report of an overrun in place.
            if poll(&mut wanted, 0u8) != Ok(0) {
                return;
            }
            guard.clear_ready();
        }
    }

    /// Hands over the type and payload of the messages that wait. Says whether any were lost.
    pub fn read(&mut self, mut each: impl FnMut(u16, &[u8])) -> io::Result<bool> {
        let mut overrun = false;
        // After an overrun the kernel drops silently until the socket has been emptied.
        let mut datagrams = 0;
        while overrun || datagrams < TURN {
            datagrams += 1;
            self.buffer.clear();
            match self.socket.get_ref().recv(&mut self.buffer, 0) {
                Ok(_) => {
                    messages(&self.buffer).for_each(|it| each(it.message_type(), it.payload()))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => overrun = true,
                Err(error) => return Err(error),
            }
        }
        Ok(overrun)
    }
}
