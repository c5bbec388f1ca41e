//! Netlink requests, answered as undecoded messages.
//!
//! The crates refuse a whole message for one attribute that they cannot read, such as an alias in
//! Latin-1. [`piecewise`] loses only that attribute.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use rtnetlink::packet_core::{
    NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE,
    NLMSG_ERROR, NetlinkBuffer, NetlinkSerializable, NlasIterator, Parseable,
};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

const HEADER: usize = size_of::<libc::nlmsghdr>();
/// How often a dump is begun before it is left for later.
const DUMP_ATTEMPTS: usize = 20;

/// Its calls block while another process holds the kernel's RTNL lock.
pub struct Requests {
    socket: Socket,
    sequence: u32,
}

/// A message's type, and what follows its header.
pub struct Request(pub u16, pub Vec<u8>);

impl From<RouteNetlinkMessage> for Request {
    fn from(message: RouteNetlinkMessage) -> Self {
        let mut payload = vec![0; message.buffer_len()];
        message.serialize(&mut payload);
        Self(message.message_type(), payload)
    }
}

impl Requests {
    pub fn open() -> io::Result<Self> {
        Self::open_protocol(NETLINK_ROUTE)
    }

    pub fn open_protocol(protocol: isize) -> io::Result<Self> {
        let socket = Socket::new(protocol)?;
        // Strict checking is what makes the kernel filter dumps.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self {
            socket,
            sequence: 0,
        })
    }

    /// Asks for one object. `None` if the kernel answers with one of the errors in `absent`.
    pub fn get(
        &mut self,
        request: impl Into<Request>,
        absent: &[i32],
    ) -> io::Result<Option<Vec<u8>>> {
        let mut answer = None;
        match self.exchange(&request.into(), NLM_F_ACK, |one| answer = Some(one.into())) {
            Err(error) if error.raw_os_error().is_some_and(|it| absent.contains(&it)) => Ok(None),
            outcome => outcome.map(|_| answer),
        }
    }

    pub fn change(&mut self, request: impl Into<Request>, flags: u16) -> io::Result<()> {
        self.exchange(&request.into(), NLM_F_ACK | flags, |_| ())
            .map(drop)
    }

    /// A dump that no change interrupted.
    pub fn dump(&mut self, request: impl Into<Request>) -> io::Result<Vec<Vec<u8>>> {
        let request = request.into();
        for _ in 0..DUMP_ATTEMPTS {
            let mut answers = Vec::new();
            if self.exchange(&request, NLM_F_DUMP, |one| answers.push(one.into()))? {
                return Ok(answers);
            }
        }
        Err(io::ErrorKind::Interrupted.into())
    }

    /// Hands over each answer as it comes, and says whether no change interrupted them.
    pub fn exchange(
        &mut self,
        Request(kind, payload): &Request,
        flags: u16,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut bytes = [&[0; HEADER][..], payload].concat();
        let mut header = NetlinkBuffer::new(&mut bytes[..]);
        header.set_length((HEADER + payload.len()) as u32);
        header.set_message_type(*kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
        self.socket.send(&bytes, 0)?;

        let mut is_whole = true;
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for message in messages(&datagram).filter(|it| it.sequence_number() == self.sequence) {
                is_whole &= message.flags() & NLM_F_DUMP_INTR == 0;
                if ![NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
                    take(message.payload());
                    continue;
                }
                return match word(message.payload()).unwrap_or(0) as i32 {
                    0 => Ok(is_whole),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }
}

pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(length..).unwrap_or_default();
        Some(message)
    })
}

/// The values of the attributes of one type.
pub fn attributes(bytes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    NlasIterator::new(bytes)
        .map_while(Result::ok)
        .filter(move |attribute| attribute.kind() == kind)
        .filter_map(|attribute| {
            let length = usize::from(attribute.length());
            attribute.into_inner().get(NLA_HEADER_SIZE..length)
        })
}

/// The message once for each of its attributes that can be read, with that one alone.
pub fn piecewise<M: Parseable<[u8]>>(payload: &[u8], header: usize) -> impl Iterator<Item = M> {
    let (header, body) = payload.split_at_checked(header).unwrap_or_default();
    let all = NlasIterator::new(body).map_while(Result::ok);
    all.filter_map(move |attribute| {
        let length = usize::from(attribute.length());
        M::parse(&[header, attribute.into_inner().get(..length)?].concat()).ok()
    })
}

pub fn word(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}
