//! Packet sockets that move whole Ethernet frames, a batch for each system call.

use std::io::{self, Read};
use std::mem::{size_of_val, zeroed};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, SockFilter, Socket, Type};

use super::option::set_option;

/// The most frames that one system call moves.
pub const BATCH: usize = 64;
/// The largest IPv6 packet, behind the virtio and Ethernet headers.
const SLOT: usize = 65_664;
const VIRTIO_HEADER: usize = 10;
const SOCKET_BUFFER: c_int = 8 << 20;

/// What a device has left undone on a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    /// Where in the frame an unfinished checksum starts, and where its field is.
    pub checksum: Option<(usize, usize)>,
    /// The bytes of data in each datagram that a GSO or GRO packet stands for; otherwise 0.
    pub segment_size: usize,
}

/// Never blocks.
pub struct PacketSocket(Socket);

/// Room for one batch of received frames.
pub struct Inbox {
    slots: Box<[u8]>,
    lengths: [usize; BATCH],
    filled: usize,
}

impl PacketSocket {
    /// Receives nothing. Index 0 only proves that packet sockets are allowed.
    pub fn sender(ifindex: u32) -> io::Result<Self> {
        // Closing a packet socket takes milliseconds, so none is opened for a link that has gone.
        // nix's `if_indextoname` takes a null result for success.
        let mut name = [0; libc::IF_NAMESIZE];
        // SAFETY: `name` has the room that the call needs.
        if ifindex != 0 && unsafe { libc::if_indextoname(ifindex, name.as_mut_ptr()) }.is_null() {
            return Err(io::Error::last_os_error());
        }
        let socket = Self::open(libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)?;
        socket.bind(ifindex, 0)?;
        Ok(socket)
    }

    /// Receives the arriving frames that `filter` accepts, by [`Self::receive`].
    pub fn receiver(ifindex: u32, filter: &[SockFilter]) -> io::Result<Self> {
        Self::listen(ifindex, filter, true)
    }

    /// Sends, and receives by [`Self::receive_one`].
    pub fn two_way(ifindex: u32, filter: &[SockFilter]) -> io::Result<Self> {
        Self::listen(ifindex, filter, false)
    }

    fn listen(ifindex: u32, filter: &[SockFilter], has_offloads: bool) -> io::Result<Self> {
        let socket = Self::open(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF)?;
        socket.0.attach_filter(filter)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, has_offloads.into())?;
        socket.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        socket.bind(ifindex, libc::ETH_P_ALL as u16)?;
        Ok(socket)
    }

    /// Its frames go ahead of others in the usual queueing disciplines.
    pub fn prefer(&self) -> io::Result<()> {
        const TC_PRIO_CONTROL: c_int = 7;
        self.set(libc::SOL_SOCKET, libc::SO_PRIORITY, TC_PRIO_CONTROL)
    }

    fn open(forced_buffer: c_int, capped_buffer: c_int) -> io::Result<Self> {
        let socket = Self(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?);
        socket
            .set(libc::SOL_SOCKET, forced_buffer, SOCKET_BUFFER)
            .or_else(|_| socket.set(libc::SOL_SOCKET, capped_buffer, SOCKET_BUFFER))?;
        Ok(socket)
    }

    fn set(&self, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
        Ok(set_option(&self.0, level, name, &value)?)
    }

    fn bind(&self, ifindex: u32, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: ifindex as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, length) = (self.0.as_raw_fd(), size_of_val(&address) as u32);
        // SAFETY: the pointer and the length describe `address`.
        checked(unsafe { libc::bind(fd, (&raw const address).cast(), length) }).map(drop)
    }

    /// The frames lost to a full buffer since the last call.
    pub fn take_drops(&self) -> io::Result<u32> {
        let mut stats = libc::tpacket_stats {
            tp_packets: 0,
            tp_drops: 0,
        };
        let (fd, mut length) = (self.0.as_raw_fd(), size_of_val(&stats) as u32);
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_STATISTICS);
        // SAFETY: the pointer and the length describe `stats`.
        checked(unsafe {
            libc::getsockopt(fd, level, name, (&raw mut stats).cast(), &mut length)
        })?;
        Ok(stats.tp_drops)
    }

    /// Sends up to a batch, and says how many went. An error is about the first frame.
    pub fn send<'a>(&self, frames: impl Iterator<Item = &'a [u8]>) -> io::Result<usize> {
        let buffers = frames.map(|frame| (frame.as_ptr().cast_mut(), frame.len()));
        with_messages(buffers, |messages| {
            let (fd, count) = (self.0.as_raw_fd(), messages.len() as u32);
            // SAFETY: each message names one frame, which outlives the call and is only read.
            checked(unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) })
        })
    }

    /// Says how long the frame is. One that does not fit is cut short.
    pub fn receive_one(&self, frame: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(frame)
    }

    /// Replaces the contents of `inbox`, and says how many frames it has.
    pub fn receive(&self, inbox: &mut Inbox) -> io::Result<usize> {
        inbox.filled = 0;
        let slots = inbox.slots.chunks_exact_mut(SLOT);
        inbox.filled = with_messages(slots.map(|slot| (slot.as_mut_ptr(), SLOT)), |messages| {
            let (fd, count) = (self.0.as_raw_fd(), messages.len() as u32);
            // SAFETY: each message names its own slot of `inbox`, which is borrowed mutably.
            let filled = checked(unsafe {
                libc::recvmmsg(fd, messages.as_mut_ptr(), count, 0, ptr::null_mut())
            })?;
            for (length, message) in inbox.lengths.iter_mut().zip(&messages[..filled]) {
                *length = message.msg_len as usize;
            }
            io::Result::Ok(filled)
        })?;
        Ok(inbox.filled)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Inbox {
    /// Only the pages that frames reach are ever resident.
    pub fn new() -> Self {
        Self {
            slots: vec![0; BATCH * SLOT].into(),
            lengths: [0; BATCH],
            filled: 0,
        }
    }

    pub fn frames(&mut self) -> impl Iterator<Item = (&mut [u8], Offload)> {
        let slots = self.slots.chunks_exact_mut(SLOT);
        slots
            .zip(&self.lengths[..self.filled])
            .filter_map(|(slot, &length)| {
                let (virtio, frame) = slot[..length].split_first_chunk_mut::<VIRTIO_HEADER>()?;
                let field =
                    |at: usize| usize::from(u16::from_ne_bytes([virtio[at], virtio[at + 1]]));
                let offload = Offload {
                    checksum: (virtio[0] & 1 != 0).then(|| (field(6), field(6) + field(8))),
                    segment_size: field(4),
                };
                Some((frame, offload))
            })
    }
}

/// Calls `call` with one message for each of the first [`BATCH`] buffers.
fn with_messages<T>(
    buffers: impl Iterator<Item = (*mut u8, usize)>,
    call: impl FnOnce(&mut [libc::mmsghdr]) -> T,
) -> T {
    // SAFETY: these are C structs of integers and pointers, for which zero is valid.
    let (mut vectors, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
        unsafe { zeroed() };
    let mut count = 0;
    for ((vector, message), (start, length)) in vectors.iter_mut().zip(&mut messages).zip(buffers) {
        (vector.iov_base, vector.iov_len) = (start.cast(), length);
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (vector, 1);
        count += 1;
    }
    call(&mut messages[..count])
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// The clock that eBPF programs stamp packets with.
pub fn monotonic_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a timespec. With a valid clock and pointer the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
