//! The frames on a link, in both directions.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, sockopt,
};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use super::{Node, numbered, wait_for};

const BUFFER: usize = 64 << 20;

impl Node {
    /// Captures from now on. Frames wait in the kernel, which has room for some tens of thousands.
    pub fn capture(&self, interface: &str) -> Capture {
        let (node, link) = self.tap(interface);
        node.open_socket(&link, Some(SockProtocol::EthAll))
    }

    /// Other captures leave out the echoes that routers send each other.
    pub fn capture_with_echoes(&self, interface: &str) -> Capture {
        Capture {
            has_echoes: true,
            ..self.capture(interface)
        }
    }

    fn open_socket(&self, interface: &str, hears: Option<SockProtocol>) -> Capture {
        let socket = self.enter(|| {
            let mut links =
                nix::ifaddrs::getifaddrs()?.filter(|link| link.interface_name == interface);
            let link = links.find_map(|link| link.address?.as_link_addr().copied());
            let socket = socket::socket(
                AddressFamily::Packet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC,
                hears,
            )?;
            socket::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
            // A link with no header has no address to bind to, and `frames` picks out its own.
            if let Some(link) = link {
                socket::bind(socket.as_raw_fd(), &link)?;
            }
            Ok::<_, Errno>(socket)
        });
        let socket = socket.unwrap_or_else(|error| {
            panic!("cannot capture on {interface} of {}: {error}", self.name())
        });
        let mut capture = Capture {
            socket,
            ifindex: self.ifindex(interface),
            has_echoes: false,
            frames: Vec::new(),
            buffer: vec![0; 1 << 17],
        };
        // The socket is deaf for milliseconds while it is bound, so what it heard before has a gap behind it.
        capture.take();
        capture
    }

    /// A capture that hears nothing, and so costs the frames that pass nothing.
    pub fn sender_on(&self, interface: &str) -> Capture {
        self.open_socket(interface, None)
    }
}

impl AsRawFd for Capture {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

pub struct Capture {
    socket: OwnedFd,
    ifindex: u32,
    has_echoes: bool,
    frames: Vec<Frame>,
    buffer: Vec<u8>,
}

impl Capture {
    /// Everything captured so far.
    pub fn frames(&mut self) -> &[Frame] {
        let buffer = &mut self.buffer;
        loop {
            let mut parts = [IoSliceMut::new(buffer)];
            let received = socket::recvmsg::<LinkAddr>(
                self.socket.as_raw_fd(),
                &mut parts,
                None,
                MsgFlags::MSG_DONTWAIT,
            );
            match received.map(|message| (message.bytes, message.address)) {
                // Until it was bound, the socket heard every link.
                Ok((length, Some(link))) if link.ifindex() == self.ifindex as usize => {
                    let frame = Frame {
                        bytes: buffer[..length].into(),
                        outgoing: link.pkttype() == libc::PACKET_OUTGOING,
                    };
                    if self.has_echoes || !frame.is_echo() {
                        self.frames.push(frame);
                    }
                }
                Ok(_) | Err(Errno::ENETDOWN | Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return &self.frames,
                Err(error) => panic!("cannot capture: {error}"),
            }
        }
    }

    /// Everything captured so far, which is then forgotten.
    pub fn take(&mut self) -> Vec<Frame> {
        self.frames();
        std::mem::take(&mut self.frames)
    }

    /// Waits for `count` frames that are `wanted`, and returns all such.
    #[track_caller]
    pub fn wait_frames(&mut self, count: usize, wanted: impl Fn(&Frame) -> bool) -> Vec<Frame> {
        let found = || self.frames().iter().filter(|frame| wanted(frame)).count();
        wait_for(&format!("{count} frames"), found, |&found| found >= count);
        self.frames
            .iter()
            .filter(|frame| wanted(frame))
            .cloned()
            .collect()
    }

    /// How many numbered datagrams of the usual size have passed.
    pub fn datagrams(&mut self) -> usize {
        self.frames()
            .iter()
            .filter(|frame| frame.number(200).is_some())
            .count()
    }

    /// Sends a frame out of the interface.
    pub fn inject(&self, frame: &[u8]) {
        socket::send(self.socket.as_raw_fd(), frame, MsgFlags::empty())
            .expect("a frame to be sent");
    }

    /// Writes a pcap file, with the frames a millisecond apart.
    pub fn save(&mut self, file: &Path) {
        let mut writer = PcapWriter::new(File::create(file).unwrap()).unwrap();
        for (tick, Frame { bytes, .. }) in (0..).zip(self.frames()) {
            let packet = PcapPacket::new(Duration::from_millis(tick), bytes.len() as u32, bytes);
            writer.write_packet(&packet).unwrap();
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    /// From the Ethernet header on.
    pub bytes: Vec<u8>,
    /// Sent by the capturing node.
    pub outgoing: bool,
}

impl Frame {
    pub fn ethertype(&self) -> u16 {
        u16::from_be_bytes([self.bytes[12], self.bytes[13]])
    }

    fn is_echo(&self) -> bool {
        let payload = self.bytes.last_chunk::<24>();
        payload.is_some_and(|payload| payload.starts_with(b"\0EC\x01"))
    }

    /// Whether a PCRpt starts in it, with its SRP.
    pub fn has_lsp_report(&self) -> bool {
        self.bytes
            .windows(6)
            .any(|it| matches!(it, [0x20, 10, 0, _, 33, 0x10]))
    }

    /// Whether it is BIER on a link, in either encapsulation.
    pub fn is_bier(&self) -> bool {
        matches!(self.ethertype(), 0xab37 | 0x8847)
    }

    /// The positions set in a BIER frame's BitString, lowest first (RFC 8296 section 2).
    pub fn bits(&self) -> Option<Vec<u32>> {
        let header = self.bytes.get(14..).filter(|_| self.is_bier())?;
        let length = 4usize << (header.get(5)? >> 4);
        let bytes = header.get(12..12 + length)?;
        let is_set = |offset: &usize| bytes[length - 1 - offset / 8] >> (offset % 8) & 1 == 1;
        Some(
            (0..8 * length)
                .filter(is_set)
                .map(|offset| offset as u32 + 1)
                .collect(),
        )
    }

    /// The number of the datagram that the frame ends in, if that is one of `size` bytes.
    pub fn number(&self, size: usize) -> Option<u64> {
        numbered::number_of(&self.bytes[self.bytes.len().checked_sub(size)?..])
    }
}
