//! What the kernel has told us of links, neighbours and routes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use crate::bier::Mac;
use crate::model::network::{Interest, Link, Links, Neighbor, NetworkEvent, NextHop, TunnelPath};

#[derive(Default)]
pub struct System {
    /// The kernel has listed its links once.
    has_links: bool,
    links: Links,
    by_name: HashMap<String, u32>,
    neighbors: BTreeMap<NextHop, NeighborEntry>,
    routes: BTreeMap<IpAddr, Vec<NextHop>>,
    encapsulated: BTreeSet<IpAddr>,
    tunnels: BTreeMap<IpAddr, TunnelPath>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NeighborEntry {
    /// The last that was known. A flush of the kernel's table must not interrupt traffic.
    pub mac: Option<Mac>,
    /// The kernel has given up, and has had no answer since.
    pub failed: bool,
}

impl System {
    /// Whether the event changed anything.
    pub fn update(&mut self, event: &NetworkEvent) -> bool {
        match event {
            NetworkEvent::Link(link) => {
                let old = self.links.insert(link.index, link.clone());
                self.forget_name(old.as_ref());
                self.by_name.insert(link.name.clone(), link.index);
                old.as_ref() != Some(link)
            }
            NetworkEvent::LinkGone(index) => {
                let old = self.links.remove(index);
                self.forget_name(old.as_ref());
                old.is_some()
            }
            NetworkEvent::Neighbor(hop, neighbor) => {
                let entry = self.neighbors.entry(*hop).or_default();
                let old = *entry;
                match *neighbor {
                    Neighbor::Known(mac) => (entry.mac, entry.failed) = (Some(mac), false),
                    Neighbor::Failed => entry.failed = true,
                    Neighbor::Pending => {}
                }
                old != *entry
            }
            NetworkEvent::Route(address, hops) => {
                self.routes.insert(*address, hops.clone()).as_ref() != Some(hops)
            }
            NetworkEvent::Settled => !std::mem::replace(&mut self.has_links, true),
            NetworkEvent::Encapsulated(address, true) => self.encapsulated.insert(*address),
            NetworkEvent::Encapsulated(address, false) => self.encapsulated.remove(address),
            NetworkEvent::Tunnel(remote, path) => {
                self.tunnels.insert(*remote, *path) != Some(*path)
            }
            NetworkEvent::Mdb(_)
            | NetworkEvent::Counters(_)
            | NetworkEvent::SourceRoute(..)
            | NetworkEvent::Programs(..) => false,
        }
    }

    fn forget_name(&mut self, link: Option<&Link>) {
        // Another link may have taken the name already.
        if let Some(link) = link
            && self.by_name.get(&link.name) == Some(&link.index)
        {
            self.by_name.remove(&link.name);
        }
    }

    /// Forgets what is no longer watched, and would therefore go stale.
    pub fn retain(&mut self, interest: &Interest) {
        self.neighbors
            .retain(|hop, _| interest.neighbors.contains(hop));
        self.routes
            .retain(|address, _| interest.routes.contains(address));
        self.encapsulated
            .retain(|address| interest.routes.contains(address));
        self.tunnels
            .retain(|remote, _| interest.tunnel_ends.contains(remote));
    }

    pub fn has_links(&self) -> bool {
        self.has_links
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// A link that has gone is named by its number.
    pub fn link_name(&self, ifindex: u32) -> String {
        let link = self.links.get(&ifindex);
        link.map_or_else(|| format!("#{ifindex}"), |link| link.name.clone())
    }

    pub fn usable_link(&self, name: &str) -> Option<&Link> {
        self.link(name).filter(|link| link.mac.is_some())
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.get(self.by_name.get(name)?)
    }

    /// Whether the kernel has said anything yet of each neighbour and route.
    pub fn has_answers(&self, interest: &Interest) -> bool {
        interest
            .neighbors
            .iter()
            .all(|hop| self.neighbors.contains_key(hop))
            && interest
                .routes
                .iter()
                .all(|to| self.routes.contains_key(to))
    }

    pub fn neighbor(&self, hop: NextHop) -> NeighborEntry {
        self.neighbors.get(&hop).copied().unwrap_or_default()
    }

    /// `None` until the kernel has been asked.
    pub fn route(&self, address: IpAddr) -> Option<&[NextHop]> {
        self.routes.get(&address).map(Vec::as_slice)
    }

    pub fn is_encapsulated(&self, address: IpAddr) -> bool {
        self.encapsulated.contains(&address)
    }

    /// `None` until the kernel has been asked.
    pub fn tunnel(&self, remote: IpAddr) -> Option<TunnelPath> {
        self.tunnels.get(&remote).copied()
    }

    pub fn needs_ipsec(&self, remote: IpAddr) -> bool {
        self.tunnel(remote).is_some_and(|path| path.needs_ipsec)
    }
}

/// The link's address in the subnet of `neighbor`.
pub fn address_facing(link: &Link, neighbor: IpAddr) -> Option<IpAddr> {
    let subnet = link.addresses.iter().find(|net| net.contains(&neighbor));
    let own = || {
        link.given_addresses()
            .find(|own| own.is_ipv4() == neighbor.is_ipv4())
    };
    let is_peer = link.peers.iter().any(|net| net.contains(&neighbor));
    subnet
        .map(|net| net.addr())
        .or_else(|| own().filter(|_| is_peer))
}

/// As [`address_facing`], or else any address of the same family.
pub fn address_towards(link: &Link, neighbor: IpAddr) -> Option<IpAddr> {
    address_facing(link, neighbor).or_else(|| {
        let mut addresses = link.addresses.iter().map(|net| net.addr());
        addresses.find(|address| address.is_ipv4() == neighbor.is_ipv4())
    })
}
