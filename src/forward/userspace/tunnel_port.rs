//! The stack sees routed copies too, and would answer each with Port Unreachable. So we hold the port.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;

use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::tables::Tables;
use crate::bier::header::MPLS_IN_UDP;
use crate::forward::filter::REJECT_ALL;

/// An address, and the link that it is held on unless that is 0.
type Place = (IpAddr, u32);

#[derive(Default)]
pub struct TunnelPort(BTreeMap<Place, Option<Socket>>);

impl TunnelPort {
    pub fn follow(&mut self, tables: &Tables) {
        let settings = tables.settings.iter();
        let routed = settings.filter(|settings| !settings.routed_from.is_empty());
        let mut wanted = Vec::from_iter(routed.map(|settings| (settings.bfr_prefix, 0)));
        for (&ifindex, _) in tables.ports.iter().filter(|(_, port)| port.is_bare_core()) {
            let any = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
            wanted.extend(any.map(|address| (address, ifindex)));
        }
        self.0.retain(|place, _| wanted.contains(place));
        for place in wanted {
            let warn = |error: &_| warn!("cannot bind UDP port {MPLS_IN_UDP}: {error}");
            let open = || occupy(place).inspect_err(warn).ok();
            self.0.entry(place).or_insert_with(open);
        }
    }
}

fn occupy((address, ifindex): Place) -> io::Result<Socket> {
    let address = SocketAddr::new(address, MPLS_IN_UDP);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.attach_filter(&REJECT_ALL)?;
    socket.set_freebind_v4(true)?;
    socket.set_reuse_address(true)?;
    socket.bind_device_by_index_v4(NonZeroU32::new(ifindex))?;
    socket.bind(&address.into())?;
    Ok(socket)
}
