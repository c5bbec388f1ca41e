//! What each driver can do with XDP, from the `netdev` family of generic netlink (Linux 6.3).

use std::fmt::Debug;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_generic::ctrl::nlas::{GenlCtrlAttrs, McastGrpAttrs};
use netlink_packet_generic::ctrl::{GenlCtrl, GenlCtrlCmd};
use netlink_packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use rtnetlink::packet_core::{
    DecodeError, DefaultNla, Emitable, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, NlasIterator,
    ParseableParametrized, parse_u32, parse_u64,
};
use rtnetlink::sys::{Socket, protocols::NETLINK_GENERIC};

// From linux/netdev.h.
const GET: u8 = 1;
const DELETED: u8 = 3;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const REDIRECT: u64 = 2;
const NDO_XMIT: u64 = 4;

pub struct Features {
    family: u16,
    requests: Socket,
    changes: Socket,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Device {
    command: u8,
    ifindex: u32,
    features: u64,
}

impl Device {
    pub fn redirects(self) -> bool {
        self.features & REDIRECT != 0
    }

    /// The kernel silently drops what is redirected to a link that does not.
    pub fn transmits(self) -> bool {
        self.features & NDO_XMIT != 0
    }

    fn attribute(&self) -> DefaultNla {
        DefaultNla::new(IFINDEX, self.ifindex.to_ne_bytes().into())
    }
}

impl Features {
    pub fn open() -> io::Result<Self> {
        let (requests, mut changes) =
            (Socket::new(NETLINK_GENERIC)?, Socket::new(NETLINK_GENERIC)?);
        changes.bind_auto()?;
        changes.set_non_blocking(true)?;
        let question = GenlMessage::from_payload(GenlCtrl {
            cmd: GenlCtrlCmd::GetFamily,
            nlas: vec![GenlCtrlAttrs::FamilyName(Device::family_name().into())],
        });
        let mut family = 0;
        for attribute in ask(&requests, question)?.nlas {
            match attribute {
                GenlCtrlAttrs::FamilyId(id) => family = id,
                GenlCtrlAttrs::McastGroups(groups) => {
                    let name = McastGrpAttrs::Name("mgmt".into());
                    for attribute in groups
                        .iter()
                        .filter(|group| group.contains(&name))
                        .flatten()
                    {
                        if let McastGrpAttrs::Id(id) = attribute {
                            changes.add_membership(*id)?;
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(Self {
            family,
            requests,
            changes,
        })
    }

    /// A link that has gone can do nothing.
    pub fn of(&self, ifindex: u32) -> Device {
        let mut question = GenlMessage::from_payload(Device {
            command: GET,
            ifindex,
            features: 0,
        });
        question.set_resolved_family_id(self.family);
        ask(&self.requests, question).unwrap_or_default()
    }

    /// Readable when some link's features have changed.
    pub fn changes(&self) -> BorrowedFd<'_> {
        self.changes.as_fd()
    }

    /// Empties [`Self::changes`], and returns the links that have left the namespace.
    pub fn take_deleted(&self) -> Vec<u32> {
        let notices = std::iter::from_fn(|| receive::<Device>(&self.changes).ok());
        let deleted = notices.filter(|device| device.command == DELETED);
        deleted.map(|device| device.ifindex).collect()
    }
}

fn ask<F>(socket: &Socket, question: GenlMessage<F>) -> io::Result<F>
where
    F: GenlFamily + Emitable + ParseableParametrized<[u8], GenlHeader> + Debug,
{
    let mut message = NetlinkMessage::from(question);
    message.header.flags = NLM_F_REQUEST;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    receive(socket)
}

fn receive<F: ParseableParametrized<[u8], GenlHeader> + Debug>(socket: &Socket) -> io::Result<F> {
    let message = NetlinkMessage::<GenlMessage<F>>::deserialize(&socket.recv_from_full()?.0);
    match message.map_err(io::Error::other)?.payload {
        NetlinkPayload::InnerMessage(message) => Ok(message.payload),
        NetlinkPayload::Error(error) => Err(error.to_io()),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

impl GenlFamily for Device {
    fn family_name() -> &'static str {
        "netdev"
    }

    fn command(&self) -> u8 {
        self.command
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Device {
    fn buffer_len(&self) -> usize {
        self.attribute().buffer_len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        self.attribute().emit(buffer);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Device {
    fn parse_with_param(bytes: &[u8], header: GenlHeader) -> Result<Self, DecodeError> {
        let mut device = Self {
            command: header.cmd,
            ..Self::default()
        };
        for attribute in NlasIterator::new(bytes) {
            let attribute = attribute?;
            match attribute.kind() {
                IFINDEX => device.ifindex = parse_u32(attribute.value())?,
                XDP_FEATURES => device.features = parse_u64(attribute.value())?,
                _ => {}
            }
        }
        Ok(device)
    }
}
