//! Our tc filters: cls_bpf at a fixed priority, under a link's `clsact`.
//!
//! Unlike a TCX link, such a filter outlives the agent with no pin, can be found again with no
//! state, and is replaced in one step. So a link never has two of our programs, or none.

use std::io;

use netlink_packet_route::RouteNetlinkMessage::{
    DelTrafficFilter, GetQueueDiscipline, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcFilterBpfOption, TcHandle, TcMessage, TcOption};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use super::netlink::{Requests, attributes, text, word};

const PRIORITY: u32 = 37;
const CLSACT: u32 = 0xffff_fff1;
/// `struct tcmsg`, and where it has a filter's handle and its priority.
const HEADER: usize = 20;
const HANDLE_FIELD: usize = 8;
const INFO_FIELD: usize = 16;
const TCA_CHAIN: u16 = 11;
/// No such link, qdisc or filter.
const ABSENT: [i32; 3] = [libc::ENOENT, libc::EINVAL, libc::ENODEV];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Side {
    Ingress = 0xffff_fff2,
    Egress = 0xffff_fff3,
}

#[derive(Clone, Copy)]
pub struct Filter {
    pub ifindex: u32,
    pub side: Side,
    pub handle: u32,
}

fn message(ifindex: u32, parent: u32, handle: u32, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex as i32);
    message.header.parent = TcHandle::from(parent);
    message.header.handle = TcHandle::from(handle);
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

impl Filter {
    fn message(self) -> TcMessage {
        let mut filter = message(self.ifindex, self.side as u32, self.handle, "bpf");
        filter.header.info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
        filter
    }

    /// Takes the place of any earlier one.
    pub fn set(self, options: Vec<TcFilterBpfOption>) -> io::Result<()> {
        let mut kernel = Requests::open()?;
        let qdisc = message(self.ifindex, CLSACT, 0xffff_0000, "clsact");
        match kernel.change(NewQueueDiscipline(qdisc), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            result => result?,
        }
        let mut filter = self.message();
        let options = options.into_iter().map(TcOption::Bpf).collect();
        filter.attributes.push(TcAttribute::Options(options));
        kernel.change(NewTrafficFilter(filter), NLM_F_CREATE)
    }

    pub fn remove(self) -> io::Result<()> {
        // Asking needs no privilege.
        if self.exists()? {
            Requests::open()?.get(DelTrafficFilter(self.message()), &ABSENT)?;
        }
        Ok(())
    }

    pub fn exists(self) -> io::Result<bool> {
        let answer = Requests::open()?.get(GetTrafficFilter(self.message()), &ABSENT)?;
        Ok(answer.is_some())
    }
}

/// Another program may have given the link an `ingress` qdisc, which puts every filter at ingress.
pub fn has_egress(ifindex: u32) -> io::Result<bool> {
    // Asking for one qdisc would be announced to all listeners, as if it had changed.
    let all = Requests::open()?.dump(GetQueueDiscipline(TcMessage::default()))?;
    let is_ingress_only = |qdisc: &Vec<u8>| {
        let mut kinds = attributes(qdisc.get(HEADER..).unwrap_or_default(), libc::TCA_KIND);
        qdisc.get(4..).and_then(word) == Some(ifindex) && kinds.any(|kind| text(kind) == "ingress")
    };
    Ok(!all.iter().any(is_ingress_only))
}

/// The priority, handle and kind of each filter in the first chain.
fn list(ifindex: u32, side: Side) -> io::Result<Vec<(u32, u32, String)>> {
    let mut request = TcMessage::with_index(ifindex as i32);
    request.header.parent = TcHandle::from(side as u32);
    let read = |payload: &Vec<u8>| {
        let body = payload.get(HEADER..)?;
        let kind = attributes(body, libc::TCA_KIND).map(text).next()?;
        let chain = attributes(body, TCA_CHAIN).find_map(word).unwrap_or(0);
        let (handle, info) = (
            word(&payload[HANDLE_FIELD..])?,
            word(&payload[INFO_FIELD..])?,
        );
        (chain == 0 && handle != 0).then_some((info >> 16, handle, kind))
    };
    let answers = Requests::open()?.dump(GetTrafficFilter(request))?;
    Ok(answers.iter().filter_map(read).collect())
}

pub fn count_filters(ifindex: u32, side: Side) -> io::Result<usize> {
    Ok(list(ifindex, side)?.len())
}

/// The handles of those at our priority.
pub fn handles(ifindex: u32, side: Side) -> io::Result<Vec<u32>> {
    let ours = list(ifindex, side)?.into_iter();
    let ours = ours.filter(|(priority, _, kind)| *priority == PRIORITY && kind == "bpf");
    Ok(ours.map(|(_, handle, _)| handle).collect())
}

/// The priority and kind of each filter that runs before this one.
pub fn ahead_of(ours: Filter) -> io::Result<Vec<(u32, String)>> {
    let all = list(ours.ifindex, ours.side)?.into_iter();
    let ahead = all.take_while(|&(priority, handle, _)| {
        priority < PRIORITY || priority == PRIORITY && handle != ours.handle
    });
    let mut ahead = Vec::from_iter(ahead.map(|(priority, _, kind)| (priority, kind)));
    ahead.dedup();
    Ok(ahead)
}
