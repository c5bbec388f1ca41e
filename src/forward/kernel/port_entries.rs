//! What the program knows of a port: two roots, and its prefixes.

use std::collections::HashSet;

use ipnet::IpNet;
use zerocopy::transmute;

use super::entries::{Entries, Store};
use super::layout::*;
use super::prefixes::Prefixes;
use crate::model::network::LinkKind;
use crate::model::tables::{ForwardError, Port};

/// The default is for a port that has gone.
#[derive(Default)]
pub struct PortEntries {
    prefixes: HashSet<PrefixKey>,
    arrival: u64,
    departure: u64,
}

impl PortEntries {
    pub fn of(ifindex: u32, port: &Port) -> Self {
        let key = |role| move |prefix: &IpNet| PrefixKey::new(ifindex, role, *prefix);
        let mut prefixes = HashSet::from_iter(port.sources.iter().map(key(ROLE_SOURCE)));
        prefixes.extend(port.on_link().map(key(ROLE_ON_LINK)));
        let own = port.addresses.iter().filter(|_| port.is_bare_core());
        prefixes.extend(own.map(|net| key(ROLE_SELF)(&net.addr().into())));
        Self {
            prefixes,
            arrival: u64::from(port.label) << 32
                | ARRIVAL_PORT
                | (u64::from(port.core) * ARRIVAL_CORE)
                | (u64::from(port.routed) * ARRIVAL_ROUTED)
                | (u64::from(!port.sources.is_empty()) * ARRIVAL_SOURCES)
                | (u64::from(port.kind == LinkKind::Bare) * ARRIVAL_BARE)
                | (u64::from(port.kind == LinkKind::Loopback) * ARRIVAL_LOOPBACK)
                | (u64::from(port.shares_sources) * ARRIVAL_SHARES_SOURCES),
            departure: transmute!(Departure {
                mac: port.mac.0,
                mtu: port.mtu.try_into().unwrap_or(u16::MAX),
            }),
        }
    }

    pub fn write(
        self,
        ifindex: u32,
        store: &mut Store,
        roots: &mut Entries<RootKey>,
        prefixes: &mut Prefixes,
    ) -> Result<(), ForwardError> {
        let words = [
            (ROOT_ARRIVAL, self.arrival),
            (ROOT_DEPARTURE, self.departure),
        ];
        let mut write_roots = |store: &mut Store| {
            let mut words = words.into_iter();
            words.try_for_each(|(kind, word)| roots.set(store, RootKey::new(kind, ifindex), word))
        };
        // A port that goes must stop delivering before it forgets which sources would loop.
        if self.arrival == 0 {
            write_roots(store)?;
        }
        prefixes.set(&mut store.epoch, ifindex, self.prefixes)?;
        write_roots(store)
    }
}
