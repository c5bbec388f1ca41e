//! Frames that *arrive* on a link although this router sends them, for its own programs and its
//! macvlan containers.
//!
//! No socket can do that. So such a frame is sent on `lo` with a mark that names the link, and a tc
//! filter there moves it over. Without that filter it ends on `lo`, and never on the wire.

use std::io;

use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirrorOption, TcActionOption, TcActionType,
    TcFilterBpfOption, TcMirror, TcMirrorActionType,
};
use rtnetlink::packet_core::{DefaultNla, Emitable};

use super::filter::Program;
use super::framing::INWARD_MARK;
use super::tc::{self, Filter, Side};

/// The same in every namespace.
pub const LOOPBACK: u32 = 1;
const TCA_BPF_ACT: u16 = 1;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;

pub fn mark(ifindex: u32) -> u32 {
    INWARD_MARK | ifindex & 0xffff
}

fn filter(mark: u32) -> Filter {
    Filter {
        ifindex: LOOPBACK,
        side: Side::Egress,
        handle: mark,
    }
}

pub fn open_way(ifindex: u32) -> io::Result<()> {
    let mut program = Program::default();
    program.load_metadata(libc::SKF_AD_MARK);
    program.unless_equal(mark(ifindex), "reject");
    let code = program.finish_as_bytes();

    let mut redirect = TcMirror::default();
    redirect.generic.action = TcActionType::Stolen;
    (redirect.eaction, redirect.ifindex) = (TcMirrorActionType::IngressRedir, ifindex);
    let mut action = TcAction::default();
    action.attributes = vec![
        TcActionAttribute::Kind("mirred".into()),
        TcActionAttribute::Options(vec![TcActionOption::Mirror(TcActionMirrorOption::Parms(
            redirect,
        ))]),
    ];
    let mut actions = vec![0; action.buffer_len()];
    action.emit(&mut actions);

    let lines = (code.len() / size_of::<libc::sock_filter>()) as u16;
    let options = [
        (TCA_BPF_OPS_LEN, lines.to_ne_bytes().into()),
        (TCA_BPF_OPS, code),
        (TCA_BPF_ACT, actions),
    ];
    let option = |(kind, value)| TcFilterBpfOption::Other(DefaultNla::new(kind, value));
    filter(mark(ifindex)).set(options.map(option).into())
}

/// Closes the ways to all other links.
pub fn keep_only(ifindexes: &[u32]) -> io::Result<()> {
    let is_stale = |handle: &u32| {
        handle & !0xffff == INWARD_MARK && ifindexes.iter().all(|&link| mark(link) != *handle)
    };
    let mut stale = tc::handles(LOOPBACK, Side::Egress)?;
    stale.retain(is_stale);
    stale.into_iter().try_for_each(|it| filter(it).remove())
}
