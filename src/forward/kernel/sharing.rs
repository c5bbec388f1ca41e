//! Which source LANs have nothing else that could want their packets.
//!
//! Giving the stack the original of a packet that enters the domain costs tc a clone, and XDP cannot do
//! it at all. On an *unshared* port, only a local socket could want it, and the program looks for one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::read_to_string;

use aya::maps::{Array, MapData};

use super::layout::PORT_SLOTS;
use crate::model::network::LinkKind;
use crate::model::tables::Port;
use crate::sys::tc::{self, Side};

/// 224.0.0.1's, which every link joins, and passes down to the link that it stands on.
const ALL_HOSTS: &str = "01005e000001";

pub struct Sharing {
    unshared: Array<MapData, u32>,
    /// The slots that are filled.
    written: BTreeSet<u32>,
}

/// Those with a macvlan, an ipvlan or a VLAN on them. Only this shows one in another namespace.
fn links_under_others() -> Option<BTreeSet<u32>> {
    let table = read_to_string("/proc/thread-self/net/dev_mcast").ok()?;
    let rows = table
        .lines()
        .map(|row| Vec::from_iter(row.split_whitespace()));
    let shared = rows.filter_map(|row| match row[..] {
        [ifindex, _, users, _, ALL_HOSTS] if users != "1" => ifindex.parse().ok(),
        _ => None,
    });
    Some(shared.collect())
}

fn routes_multicast(name: &str) -> bool {
    let setting =
        |family| read_to_string(format!("/proc/sys/net/{family}/conf/{name}/mc_forwarding"));
    // A link may have no IPv6.
    !setting("ipv4").is_ok_and(|it| it.trim() == "0")
        || setting("ipv6").is_ok_and(|it| it.trim() != "0")
}

fn is_unshared(ifindex: u32, port: &Port) -> bool {
    !port.has_master
        && !matches!(port.kind, LinkKind::Loopback | LinkKind::Bare)
        && !routes_multicast(&port.name)
        && tc::count_filters(ifindex, Side::Ingress).is_ok_and(|filters| filters <= 1)
}

impl Sharing {
    pub fn adopt(unshared: Array<MapData, u32>) -> Self {
        let slots = (0..).zip(unshared.iter());
        let filled = slots.filter(|(_, ifindex)| !matches!(ifindex, Ok(0)));
        Self {
            written: filled.map(|(slot, _)| slot).collect(),
            unshared,
        }
    }

    pub fn update(&mut self, ports: &BTreeMap<u32, Port>) {
        let mut lans = BTreeMap::from_iter(ports.iter().filter(|(_, it)| !it.sources.is_empty()));
        if !lans.is_empty() {
            let under_others = links_under_others();
            let has_none_on_it = |at| under_others.as_ref().is_some_and(|it| !it.contains(at));
            lans.retain(|&at, port| has_none_on_it(at) && is_unshared(*at, port));
        }
        let slots = BTreeMap::from_iter(lans.into_keys().map(|at| (at % PORT_SLOTS, *at)));
        self.written.extend(slots.keys());
        self.written.retain(|slot| {
            let ifindex = slots.get(slot).copied().unwrap_or(0);
            self.unshared.set(*slot, ifindex, 0).is_err() || ifindex != 0
        });
    }
}
