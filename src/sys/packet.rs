//! Packet sockets that move whole Ethernet frames, a batch for each system call.

use std::io;
use std::mem::{size_of_val, zeroed};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use aya::util::KernelVersion;
use libc::{c_int, sockaddr_ll};
use socket2::{Domain, SockFilter, Socket, Type};

use super::framing::{ETHERNET_HEADER, Framing, link_address};
use super::inward;
use super::option::set_option;

/// The most frames that one system call moves.
pub const BATCH: usize = 64;
/// The largest IPv6 packet, behind the virtio and Ethernet headers.
const SLOT: usize = 65_664;
const VIRTIO_HEADER: usize = 10;
const SOCKET_BUFFER: c_int = 8 << 20;

/// What a device has left undone on a frame, and which way the frame was going.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    /// Where in the frame an unfinished checksum starts, and where its field is.
    pub checksum: Option<(usize, usize)>,
    /// The bytes of data in each datagram that a GSO or GRO packet stands for; otherwise 0.
    pub segment_size: usize,
    /// One datagram that the device was to cut into fragments (UFO).
    pub is_uncut: bool,
    /// Something on this machine is sending it.
    pub is_outgoing: bool,
}

/// Never blocks.
pub struct PacketSocket {
    socket: Socket,
    ifindex: u32,
    framing: Framing,
    expects_uncut: AtomicBool,
}

/// Room for one batch of received frames.
pub struct Inbox {
    slots: Box<[u8]>,
    arrivals: Vec<Arrival>,
    framing: Framing,
}

#[derive(Clone, Copy)]
struct Arrival {
    length: usize,
    is_outgoing: bool,
    is_uncut: bool,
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
        Self::open(ifindex)
    }

    /// Its frames arrive on the link: see [`inward`].
    pub fn inward_sender(ifindex: u32) -> io::Result<Self> {
        let sender = Self::open(inward::LOOPBACK)?;
        sender.socket.set_mark(inward::mark(ifindex))?;
        Ok(sender)
    }

    /// Receives the arriving frames that `filter` accepts, by [`Self::receive`].
    pub fn receiver(
        ifindex: u32,
        filter: impl FnOnce(Framing) -> Vec<SockFilter>,
    ) -> io::Result<Self> {
        let socket = Self::open(ifindex)?;
        socket.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        socket.listen(libc::ETH_P_ALL as u16, filter)
    }

    /// Sends, and receives by [`Self::receive_one`].
    pub fn two_way(
        ifindex: u32,
        filter: impl FnOnce(Framing) -> Vec<SockFilter>,
    ) -> io::Result<Self> {
        Self::open(ifindex)?.listen(libc::ETH_P_ALL as u16, filter)
    }

    /// Receives from now on.
    pub(super) fn listen(
        self,
        protocol: u16,
        filter: impl FnOnce(Framing) -> Vec<SockFilter>,
    ) -> io::Result<Self> {
        self.set_filter(filter)?;
        self.hear_outgoing(false)?;
        bind(&self.socket, self.ifindex, protocol)?;
        Ok(self)
    }

    pub fn set_filter(&self, filter: impl FnOnce(Framing) -> Vec<SockFilter>) -> io::Result<()> {
        self.socket.attach_filter(&filter(self.framing))
    }

    /// This costs each packet that leaves by the link a clone. On `lo` they are heard anyway.
    pub fn hear_outgoing(&self, is_on: bool) -> io::Result<()> {
        let ignores = !is_on || self.framing == Framing::Loopback;
        self.set(
            libc::SOL_PACKET,
            libc::PACKET_IGNORE_OUTGOING,
            ignores.into(),
        )
    }

    /// The kernel has no virtio header for a UFO packet, and discards one that is received with
    /// one. From now on each frame is looked at first, which costs two system calls.
    pub fn expect_uncut(&self) {
        // Before Linux 6.2 the same befalls a run of UDP datagrams, which would pass for one.
        let can_tell = KernelVersion::current().is_ok_and(|it| it >= KernelVersion::new(6, 2, 0));
        self.expects_uncut.store(can_tell, Relaxed);
    }

    /// Its frames go ahead of others in the usual queueing disciplines.
    pub fn prefer(&self) -> io::Result<()> {
        const TC_PRIO_CONTROL: c_int = 7;
        self.set(libc::SOL_SOCKET, libc::SO_PRIORITY, TC_PRIO_CONTROL)
    }

    /// For a socket that is only to count.
    pub fn keep_nothing(&self) -> io::Result<()> {
        self.socket.set_recv_buffer_size(0)
    }

    pub(super) fn open(ifindex: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        for (forced, capped) in [
            (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
            (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
        ] {
            let set = |name| set_option(&socket, libc::SOL_SOCKET, name, &SOCKET_BUFFER);
            set(forced).or_else(|_| set(capped))?;
        }
        bind(&socket, ifindex, 0)?;
        Ok(Self {
            framing: Framing::of(&socket)?,
            expects_uncut: AtomicBool::new(false),
            socket,
            ifindex,
        })
    }

    pub(super) fn framing(&self) -> Framing {
        self.framing
    }

    fn set(&self, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
        Ok(set_option(&self.socket, level, name, &value)?)
    }

    /// Since the last call: the frames that the filter accepted, and those of them that were lost to
    /// a full buffer.
    pub fn take_statistics(&self) -> io::Result<(u32, u32)> {
        let mut stats = libc::tpacket_stats {
            tp_packets: 0,
            tp_drops: 0,
        };
        let (fd, mut length) = (self.as_raw_fd(), size_of_val(&stats) as u32);
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_STATISTICS);
        // SAFETY: the pointer and the length describe `stats`.
        checked(unsafe {
            libc::getsockopt(fd, level, name, (&raw mut stats).cast(), &mut length)
        })?;
        Ok((stats.tp_packets, stats.tp_drops))
    }

    /// Sends up to a batch, and says how many went. An error is about the first frame.
    pub fn send<'a>(&self, frames: impl Iterator<Item = &'a [u8]>) -> io::Result<usize> {
        let lent = self.framing.lent();
        let buffers = frames.filter_map(|frame| {
            let &[.., high, low] = frame.first_chunk::<ETHERNET_HEADER>()?;
            let to = link_address(self.ifindex, u16::from_be_bytes([high, low]));
            Some((frame[lent..].as_ptr().cast_mut(), frame.len() - lent, to))
        });
        // A link with no header must be told the protocol.
        with_messages(buffers, lent > 0, |messages, _| {
            let (fd, count) = (self.as_raw_fd(), messages.len() as u32);
            // SAFETY: each message names one frame, which outlives the call and is only read.
            checked(unsafe { libc::sendmmsg(fd, messages.as_mut_ptr(), count, 0) })
        })
    }

    /// The frame, and whether it was outgoing. One that does not fit is cut short, and one of a VLAN
    /// is empty.
    pub fn receive_one<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], bool)> {
        let lent = self.framing.lent();
        let arrival = self.receive_into(&mut buffer[lent..], 0)?;
        let frame = self
            .framing
            .make_plain(&mut buffer[..lent + arrival.length]);
        Ok((frame.unwrap_or_default(), arrival.is_outgoing))
    }

    /// Replaces the contents of `inbox`, and says how many frames it has.
    pub fn receive(&self, inbox: &mut Inbox) -> io::Result<usize> {
        inbox.arrivals.clear();
        inbox.framing = self.framing;
        let lent = self.framing.lent();
        let slots = inbox.slots.chunks_exact_mut(SLOT);
        let slots = slots.map(|slot| &mut slot[lent..]);
        if self.expects_uncut.load(Relaxed) {
            for slot in slots {
                match self.receive_carefully(slot) {
                    Ok(arrival) => inbox.arrivals.push(arrival),
                    Err(error) if inbox.arrivals.is_empty() => return Err(error),
                    Err(_) => break,
                }
            }
        } else {
            self.receive_batch(slots, 0, |arrival| inbox.arrivals.push(arrival))?;
        }
        Ok(inbox.arrivals.len())
    }

    fn receive_carefully(&self, slot: &mut [u8]) -> io::Result<Arrival> {
        match self.receive_into(&mut slot[..VIRTIO_HEADER], libc::MSG_PEEK) {
            Ok(_) => self.receive_into(slot, 0),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                let (virtio, frame) = slot.split_at_mut(VIRTIO_HEADER);
                virtio.fill(0);
                self.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 0)?;
                let arrival = self.receive_into(frame, 0);
                self.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
                arrival.map(|arrival| Arrival {
                    length: VIRTIO_HEADER + arrival.length,
                    is_uncut: true,
                    ..arrival
                })
            }
            Err(error) => Err(error),
        }
    }

    fn receive_into(&self, buffer: &mut [u8], flags: c_int) -> io::Result<Arrival> {
        let mut only = None;
        self.receive_batch([buffer].into_iter(), flags, |arrival| only = Some(arrival))?;
        only.ok_or(io::ErrorKind::WouldBlock.into())
    }

    fn receive_batch<'a>(
        &self,
        buffers: impl Iterator<Item = &'a mut [u8]>,
        flags: c_int,
        mut take: impl FnMut(Arrival),
    ) -> io::Result<()> {
        let buffers = buffers.map(|slot| (slot.as_mut_ptr(), slot.len(), link_address(0, 0)));
        with_messages(buffers, true, |messages, senders| {
            let (fd, count) = (self.as_raw_fd(), messages.len() as u32);
            // SAFETY: each message names a buffer of its own, which is borrowed mutably.
            let filled = checked(unsafe {
                libc::recvmmsg(fd, messages.as_mut_ptr(), count, flags, ptr::null_mut())
            })?;
            for (index, message) in messages[..filled].iter().enumerate() {
                take(Arrival {
                    length: message.msg_len as usize,
                    // SAFETY: there is an address for each message, and the kernel is done with it.
                    is_outgoing: unsafe { (*senders.add(index)).sll_pkttype }
                        == libc::PACKET_OUTGOING,
                    is_uncut: false,
                });
            }
            Ok(())
        })
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Inbox {
    /// Only the pages that frames reach are ever resident.
    pub fn new() -> Self {
        Self {
            slots: vec![0; BATCH * SLOT].into(),
            arrivals: Vec::with_capacity(BATCH),
            framing: Framing::Ethernet,
        }
    }

    pub fn frames(&mut self) -> impl Iterator<Item = (&mut [u8], Offload)> {
        let (framing, lent) = (self.framing, self.framing.lent());
        let slots = self.slots.chunks_exact_mut(SLOT);
        slots
            .zip(&self.arrivals)
            .filter_map(move |(slot, arrival)| {
                let slot = &mut slot[..lent + arrival.length];
                let virtio = *slot[lent..].first_chunk::<VIRTIO_HEADER>()?;
                let frame = framing.make_plain(&mut slot[VIRTIO_HEADER..])?;
                let field =
                    |at: usize| usize::from(u16::from_ne_bytes([virtio[at], virtio[at + 1]]));
                // The frame's start has moved, and its end has not.
                let start = (field(6) + frame.len()).checked_sub(arrival.length - VIRTIO_HEADER);
                let start = start.filter(|_| virtio[0] & 1 != 0);
                let offload = Offload {
                    checksum: start.map(|start| (start, start + field(8))),
                    segment_size: field(4),
                    is_uncut: arrival.is_uncut,
                    is_outgoing: arrival.is_outgoing,
                };
                Some((frame, offload))
            })
    }
}

fn bind(socket: &Socket, ifindex: u32, protocol: u16) -> io::Result<()> {
    let address = link_address(ifindex, protocol);
    let (fd, length) = (socket.as_raw_fd(), size_of_val(&address) as u32);
    // SAFETY: the pointer and the length describe `address`.
    checked(unsafe { libc::bind(fd, (&raw const address).cast(), length) }).map(drop)
}

/// Calls `call` with one message for each of the first [`BATCH`] buffers, and with their addresses.
fn with_messages<T>(
    buffers: impl Iterator<Item = (*mut u8, usize, sockaddr_ll)>,
    has_addresses: bool,
    call: impl FnOnce(&mut [libc::mmsghdr], *const sockaddr_ll) -> T,
) -> T {
    // SAFETY: these are C structs of integers and pointers, for which zero is valid.
    let (mut vectors, mut messages, mut addresses): (
        [libc::iovec; BATCH],
        [libc::mmsghdr; BATCH],
        [sockaddr_ll; BATCH],
    ) = unsafe { zeroed() };
    let (mut count, addresses) = (0, addresses.as_mut_ptr());
    for ((vector, message), buffer) in vectors.iter_mut().zip(&mut messages).zip(buffers) {
        let (start, length, address) = buffer;
        (vector.iov_base, vector.iov_len) = (start.cast(), length);
        let header = &mut message.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        if has_addresses {
            // SAFETY: `count` is under the length of the array.
            let place = unsafe { &mut *addresses.add(count) };
            *place = address;
            header.msg_namelen = size_of::<sockaddr_ll>() as u32;
            header.msg_name = ptr::from_mut(place).cast();
        }
        count += 1;
    }
    call(&mut messages[..count], addresses)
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
