//! What a link puts before its packets. Above `sys`, every frame is plain Ethernet: a link that has
//! no header is lent one, and tags that only give a priority are taken off.

use std::io;

use libc::c_int;
use socket2::Socket;

pub const ETHERNET_HEADER: usize = 14;
/// Stands in for the address of a link that has none. It is locally administered.
pub const STAND_IN_ADDRESS: [u8; 6] = *b"\x02BIER\x00";
/// The upper half of the mark of a frame that we have had arrive on a link: see `inward`.
pub const INWARD_MARK: u32 = 0xab37_0000;
const TAG: usize = 4;
const TAG_TYPES: [[u8; 2]; 2] = [[0x81, 0x00], [0x88, 0xa8]];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet,
    /// As Ethernet, but all that is sent also arrives.
    Loopback,
    /// IP packets with nothing before them.
    Bare,
}

impl Framing {
    /// Of the link that the packet socket is bound to.
    pub(super) fn of(socket: &Socket) -> io::Result<Self> {
        let mut address = socket.local_addr()?.as_storage();
        // SAFETY: this is the type of a packet socket's address.
        let link = unsafe { address.view_as::<libc::sockaddr_ll>() };
        Ok(match link.sll_hatype {
            0 | libc::ARPHRD_ETHER => Self::Ethernet,
            libc::ARPHRD_LOOPBACK => Self::Loopback,
            _ => Self::Bare,
        })
    }

    /// The bytes that the kernel has before a packet.
    pub fn header(self) -> usize {
        match self {
            Self::Ethernet | Self::Loopback => ETHERNET_HEADER,
            Self::Bare => 0,
        }
    }

    /// The bytes to leave free before a frame that is received, for [`Self::make_plain`].
    pub(super) fn lent(self) -> usize {
        ETHERNET_HEADER - self.header()
    }

    /// `None` for a frame of some VLAN, or one too short.
    pub(super) fn make_plain(self, mut frame: &mut [u8]) -> Option<&mut [u8]> {
        if self == Self::Bare {
            let is_ipv6 = frame.get(ETHERNET_HEADER)? >> 4 == 6;
            frame[..6].copy_from_slice(&STAND_IN_ADDRESS);
            frame[6..12].fill(0);
            frame[12..14].copy_from_slice(if is_ipv6 { &[0x86, 0xdd] } else { &[0x08, 0] });
        }
        while let Some(&[a, b, c, d]) = frame.get(12..)?.first_chunk::<TAG>()
            && TAG_TYPES.contains(&[a, b])
        {
            if u16::from_be_bytes([c, d]) & 0xfff != 0 {
                return None;
            }
            frame.copy_within(..12, TAG);
            frame = &mut frame[TAG..];
        }
        Some(frame)
    }
}

pub(super) fn link_address(ifindex: u32, protocol: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}
