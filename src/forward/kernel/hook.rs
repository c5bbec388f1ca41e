//! The programs' places on a link: one at tc ingress, and on a source LAN one at egress.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use aya::Ebpf;
use aya::programs::ProgramFd;
use netlink_packet_route::tc::{TcBpfFlags, TcFilterBpfOption};

use super::load::share_program;
use crate::model::tables::{ForwardError, Port};
use crate::sys::tc::{Filter, Side, has_egress};

const HANDLE: u32 = 0xab37;

pub struct Programs {
    forwarder: ProgramFd,
    local_sources: ProgramFd,
}

pub fn filter(ifindex: u32, side: Side) -> Filter {
    Filter {
        ifindex,
        side,
        handle: HANDLE,
    }
}

impl Programs {
    pub fn of(ebpf: &Ebpf) -> Result<Self, ForwardError> {
        Ok(Self {
            forwarder: share_program(ebpf, "bierd")?,
            local_sources: share_program(ebpf, "local_sources")?,
        })
    }

    /// Takes the place of any earlier programs of ours.
    pub fn attach(&self, ifindex: u32, port: &Port) -> io::Result<()> {
        let set = |side, program: &ProgramFd| {
            filter(ifindex, side).set(vec![
                TcFilterBpfOption::ProgFd(program.as_fd().as_raw_fd() as u32),
                TcFilterBpfOption::ProgName("bierd".into()),
                TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
            ])
        };
        set(Side::Ingress, &self.forwarder)?;
        let egress = filter(ifindex, Side::Egress);
        if port.has_local_sources() && has_egress(ifindex)? {
            set(Side::Egress, &self.local_sources)?;
        } else if egress.exists()? && has_egress(ifindex)? {
            egress.remove()?;
        }
        Ok(())
    }
}

pub fn detach(ifindex: u32) -> io::Result<()> {
    filter(ifindex, Side::Egress).remove()?;
    filter(ifindex, Side::Ingress).remove()
}

pub fn is_attached(ifindex: u32, port: &Port) -> io::Result<bool> {
    Ok(filter(ifindex, Side::Ingress).exists()?
        && (!port.has_local_sources() || filter(ifindex, Side::Egress).exists()?))
}

/// The links of this namespace that have our filter.
pub fn attached() -> io::Result<Vec<u32>> {
    let mut links = Vec::new();
    for link in &nix::net::if_::if_nameindex()? {
        if filter(link.index(), Side::Ingress).exists()? {
            links.push(link.index());
        }
    }
    Ok(links)
}
