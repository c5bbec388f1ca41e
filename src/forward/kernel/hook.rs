//! The program's place on a link: one cls_bpf filter with a fixed priority and handle.
//!
//! Unlike a TCX link, such a filter outlives the agent with no pin, can be found again with no
//! state, and is replaced in one step. So a link never has two of our programs, or none.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_route::RouteNetlinkMessage::{
    self, DelTrafficFilter, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

const PRIORITY: u32 = 37;
const HANDLE: u32 = 0xab37;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_INGRESS: u32 = 0xffff_fff2;

fn message(ifindex: u32, parent: u32, handle: u32, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex as i32);
    message.header.parent = TcHandle::from(parent);
    message.header.handle = TcHandle::from(handle);
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

fn filter(ifindex: u32) -> TcMessage {
    let mut filter = message(ifindex, CLSACT_INGRESS, HANDLE, "bpf");
    filter.header.info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter
}

fn request(body: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    let mut request = NetlinkMessage::from(body);
    request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    let socket = Socket::new(NETLINK_ROUTE)?;
    socket.send(&bytes, 0)?;
    let (reply, _) = socket.recv_from_full()?;
    let reply = NetlinkMessage::<RouteNetlinkMessage>::deserialize(&reply);
    match reply.map_err(io::Error::other)?.payload {
        NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
        _ => Ok(()),
    }
}

/// Turns the errors that mean "no such link, qdisc or filter" into `false`.
fn found(result: io::Result<()>) -> io::Result<bool> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ENOENT | libc::EINVAL | libc::ENODEV)) => Ok(false),
        _ => result.map(|()| true),
    }
}

/// Takes the place of any earlier program of ours.
pub fn attach(ifindex: u32, program: BorrowedFd) -> io::Result<()> {
    let qdisc = message(ifindex, CLSACT, 0xffff_0000, "clsact");
    match request(NewQueueDiscipline(qdisc), NLM_F_CREATE | NLM_F_EXCL) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        result => result?,
    }
    let options = [
        TcFilterBpfOption::ProgFd(program.as_raw_fd() as u32),
        TcFilterBpfOption::ProgName("bierd".into()),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ];
    let mut filter = filter(ifindex);
    let options = TcAttribute::Options(options.map(TcOption::Bpf).into());
    filter.attributes.push(options);
    request(NewTrafficFilter(filter), NLM_F_CREATE)
}

pub fn detach(ifindex: u32) -> io::Result<()> {
    found(request(DelTrafficFilter(filter(ifindex)), 0)).map(drop)
}

pub fn is_attached(ifindex: u32) -> io::Result<bool> {
    found(request(GetTrafficFilter(filter(ifindex)), 0))
}

/// The links of this namespace that have our filter.
pub fn attached() -> io::Result<Vec<u32>> {
    let mut links = Vec::new();
    for link in &nix::net::if_::if_nameindex()? {
        if is_attached(link.index())? {
            links.push(link.index());
        }
    }
    Ok(links)
}
