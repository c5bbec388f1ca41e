//! Where each adjacency leads at present, and which adjacencies each bit takes.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::rc::Rc;

use super::adjacencies::{Adjacencies, Adjacency, Kind, Peering};
use super::echoes::Echoes;
use super::probe::Prober;
use super::system::{System, address_facing};
use crate::bier::{Egress, Hop, Tunnel};
use crate::config::agent::{AgentConfig, SubDomain};
use crate::model::echo::EchoState;
use crate::model::network::{AdjacencyState as State, Link, LinkKind, NextHop};

#[derive(Default)]
pub struct Resolution {
    /// In the order of the table.
    adjacencies: Vec<Rc<Resolved>>,
    /// By sub-domain, then by bit.
    entries: Vec<BitEntry>,
    lookups: Lookups,
}

/// An adjacency, with its present state.
pub struct Resolved {
    pub adjacency: Rc<Adjacency>,
    pub state: State,
    pub next_hop: Option<NextHop>,
    /// Several where the route of a routed adjacency has several; none if it cannot be used.
    pub hops: Vec<Hop>,
    /// The same, with each bond's members in its place, for a bond cannot tell our flows apart.
    pub lanes: Vec<Hop>,
    /// Its copies go in UDP: it is routed, or its link carries only IP.
    pub tunnel: Option<Tunnel>,
}

/// A bit, and one adjacency that it takes.
#[derive(Clone)]
pub struct BitEntry {
    pub bit: u32,
    /// In plain BIER, the router that the bit names.
    pub bfer: Option<IpAddr>,
    pub via: Rc<Resolved>,
}

/// What resolving has asked of the kernel's tables.
#[derive(Default)]
struct Lookups {
    neighbors: BTreeSet<NextHop>,
    routes: BTreeSet<IpAddr>,
    /// The answer to one of them is still to come.
    is_incomplete: bool,
}

struct Resolver<'a> {
    bfr_prefix: IpAddr,
    system: &'a System,
    prober: &'a Prober,
    echoes: &'a Echoes,
    lookups: Lookups,
}

impl Resolution {
    pub fn new(
        config: &AgentConfig,
        table: &Adjacencies,
        system: &System,
        prober: &Prober,
        echoes: &Echoes,
    ) -> Self {
        let mut resolver = Resolver {
            bfr_prefix: config.router.bfr_prefix,
            system,
            prober,
            echoes,
            lookups: Lookups::default(),
        };
        let mut resolution = Self::default();
        for adjacency in table.iter() {
            resolution
                .adjacencies
                .push(Rc::new(resolver.resolve(adjacency)));
        }
        for sub_domain in &config.sub_domains {
            let own = Vec::from_iter(resolution.in_sub_domain(sub_domain.id));
            let entries = resolver.entries(sub_domain, &own);
            resolution.entries.extend(entries);
        }
        resolution.entries.sort_by_key(BitEntry::key);
        resolution.lookups = resolver.lookups;
        resolution
    }

    pub fn adjacencies(&self) -> impl Iterator<Item = &Rc<Resolved>> {
        self.adjacencies.iter()
    }

    pub fn in_sub_domain(&self, id: u8) -> impl Iterator<Item = &Rc<Resolved>> {
        self.adjacencies()
            .filter(move |resolved| resolved.adjacency.sub_domain == id)
    }

    pub fn entries(&self) -> &[BitEntry] {
        &self.entries
    }

    /// The neighbours that it depends on.
    pub fn neighbors(&self) -> &BTreeSet<NextHop> {
        &self.lookups.neighbors
    }

    /// The destinations whose routes it depends on.
    pub fn routes(&self) -> &BTreeSet<IpAddr> {
        &self.lookups.routes
    }

    /// Some answer from the kernel is still to come.
    pub fn is_incomplete(&self) -> bool {
        self.lookups.is_incomplete
    }
}

impl Resolved {
    /// How a copy in this set leaves by one of its hops.
    pub fn egress(&self, hop: &Hop, set: u32) -> Egress {
        Egress {
            bift_id: self.adjacency.bift_id + set,
            hop: *hop,
            tunnel: self.tunnel,
        }
    }

    /// The IP and UDP headers of its copies (RFC 7510 section 3).
    pub fn tunnel_bytes(&self) -> u32 {
        self.tunnel.map_or(0, |tunnel| {
            if tunnel.remote.is_ipv4() {
                20 + 8
            } else {
                40 + 8
            }
        })
    }
}

impl BitEntry {
    pub fn adjacency(&self) -> &Adjacency {
        &self.via.adjacency
    }

    /// Its sub-domain and bit.
    pub fn key(&self) -> (u8, u32) {
        (self.adjacency().sub_domain, self.bit)
    }

    /// Whether a packet takes one of the two entries, rather than both.
    pub fn is_alternative_to(&self, other: &Self) -> bool {
        let ecmp = self.adjacency().ecmp;
        (self.key(), ecmp) == (other.key(), other.adjacency().ecmp)
            && (ecmp.is_some() || self.bfer.is_some())
    }
}

impl<'a> Resolver<'a> {
    fn resolve(&mut self, adjacency: &Rc<Adjacency>) -> Resolved {
        let (state, next_hops) = match &adjacency.kind {
            Kind::Decap => (State::Up, Vec::new()),
            Kind::Discard => (State::NoRoute, Vec::new()),
            Kind::Connected { interface, address } => {
                let link = self.system.link(interface);
                let next_hop = link.map(|link| NextHop {
                    ifindex: link.index,
                    address: adjacency.next_hop().unwrap_or(*address),
                });
                (State::NoInterface, Vec::from_iter(next_hop))
            }
            Kind::Routed(remote) if self.system.needs_ipsec(*remote) => {
                (State::NeedsIpsec, Vec::new())
            }
            Kind::Routed(remote) => match self.route(*remote) {
                Some(route) => (State::NoRoute, route.to_vec()),
                None => (State::Resolving, Vec::new()),
            },
        };
        // That state stands if there is no next hop. Otherwise the best next hops decide.
        let mut resolved = Resolved {
            adjacency: adjacency.clone(),
            state,
            next_hop: None,
            hops: Vec::new(),
            lanes: Vec::new(),
            tunnel: None,
        };
        for next_hop in next_hops {
            let (state, hop) = match adjacency.peering {
                Some(peering) => self.resolve_discovered(next_hop, peering),
                None => self.resolve_next_hop(next_hop),
            };
            if resolved.next_hop.is_none() || state < resolved.state {
                (resolved.state, resolved.next_hop) = (state, Some(next_hop));
                resolved.hops.clear();
            }
            if state == resolved.state {
                resolved.hops.extend(hop);
            }
        }
        self.add_tunnel(&mut resolved);
        resolved.lanes = resolved
            .hops
            .iter()
            .flat_map(|hop| self.lanes_of(*hop))
            .collect();
        // Echoes show more than ARP does, once the neighbour has returned one.
        resolved.state = match self.echoes.state_of(adjacency) {
            _ if resolved.hops.is_empty() => resolved.state,
            EchoState::Unproven => resolved.state,
            EchoState::Up => State::Up,
            EchoState::HeldDown => State::HeldDown,
            EchoState::Lossy => State::Lossy,
            EchoState::Failed => State::Silent,
        };
        resolved
    }

    fn add_tunnel(&self, resolved: &mut Resolved) {
        if let Kind::Routed(remote) = resolved.adjacency.kind {
            let local = self.bfr_prefix;
            resolved.tunnel = Some(Tunnel { local, remote });
            let path_mtu = self.system.tunnel(remote).and_then(|path| path.mtu);
            for hop in &mut resolved.hops {
                hop.mtu = hop.mtu.min(path_mtu.unwrap_or(u32::MAX));
            }
        } else if let Some(NextHop {
            ifindex,
            address: remote,
        }) = resolved.next_hop
            && let Some(link) = self.bare_link(ifindex)
        {
            let mut own = address_facing(link, remote)
                .into_iter()
                .chain([self.bfr_prefix])
                .chain(link.given_addresses());
            let local = own.find(|local| local.is_ipv4() == remote.is_ipv4());
            resolved.tunnel = local.map(|local| Tunnel { local, remote });
            if local.is_none() {
                (resolved.state, resolved.hops) = (State::Unresolved, Vec::new());
            }
        }
    }

    fn bare_link(&self, ifindex: u32) -> Option<&'a Link> {
        self.system
            .links()
            .get(&ifindex)
            .filter(|link| link.kind == LinkKind::Bare)
    }

    fn lanes_of(&self, hop: Hop) -> Vec<Hop> {
        let links = self.system.links();
        if links
            .get(&hop.ifindex)
            .is_none_or(|link| link.kind != LinkKind::HashingBond)
        {
            return vec![hop];
        }
        let is_lane =
            |link: &&Link| link.master == Some(hop.ifindex) && link.is_active_member && link.up;
        let lanes = Vec::from_iter(links.values().filter(is_lane).map(|member| Hop {
            ifindex: member.index,
            ..hop
        }));
        if lanes.is_empty() { vec![hop] } else { lanes }
    }

    fn route(&mut self, address: IpAddr) -> Option<&'a [NextHop]> {
        let route = self.system.route(address);
        self.lookups.routes.insert(address);
        self.lookups.is_incomplete |= route.is_none();
        route
    }

    /// Its MAC address comes from its hellos, so the kernel is asked nothing.
    fn resolve_discovered(&self, next_hop: NextHop, peering: Peering) -> (State, Option<Hop>) {
        let link = self.system.links().get(&next_hop.ifindex);
        let Some((link, source)) = link.and_then(|link| Some((link, link.mac?))) else {
            return (State::NotEthernet, None);
        };
        let Some(destination) = peering.mac.filter(|_| link.up) else {
            let state = if link.up {
                State::Unconfirmed
            } else {
                State::LinkDown
            };
            return (state, None);
        };
        let hop = Hop {
            ifindex: link.index,
            mtu: link.mtu.min(peering.mtu),
            source,
            destination,
        };
        let is_silent = self.prober.is_silent(next_hop) == Some(true);
        (if is_silent { State::Silent } else { State::Up }, Some(hop))
    }

    fn resolve_next_hop(&mut self, next_hop: NextHop) -> (State, Option<Hop>) {
        let Some(link) = self.system.links().get(&next_hop.ifindex) else {
            return (State::NoInterface, None);
        };
        let Some(source) = link.mac.filter(|_| link.leads_out()) else {
            return (State::NotEthernet, None);
        };
        if link.kind == LinkKind::Bare {
            let hop = Hop {
                ifindex: link.index,
                mtu: link.mtu,
                source,
                destination: source,
            };
            return if link.up {
                (State::Up, Some(hop))
            } else {
                (State::LinkDown, None)
            };
        }
        self.lookups.neighbors.insert(next_hop);
        if !link.up {
            return (State::LinkDown, None);
        }
        let neighbor = self.system.neighbor(next_hop);
        let is_silent = self.prober.is_silent(next_hop).unwrap_or(neighbor.failed);
        let hop = neighbor.mac.map(|destination| Hop {
            ifindex: link.index,
            mtu: link.mtu,
            source,
            destination,
        });
        let state = match (hop, is_silent) {
            (Some(_), false) => State::Up,
            (Some(_), true) => State::Silent,
            (None, false) => State::Resolving,
            (None, true) => State::Unresolved,
        };
        self.lookups.is_incomplete |= state == State::Resolving;
        (state, hop)
    }

    /// A plain BIER bit follows the route to its BFER (RFC 8279 section 6.3).
    fn entries(&mut self, sub_domain: &SubDomain, own: &[&Rc<Resolved>]) -> Vec<BitEntry> {
        let mut entries = Vec::new();
        for &via in own {
            if let Some(bit) = via.adjacency.bit {
                entries.push(BitEntry {
                    bit,
                    bfer: None,
                    via: via.clone(),
                });
            }
        }
        let discard = own.iter().find(|via| via.adjacency.kind == Kind::Discard);
        for bfer in &sub_domain.bfers {
            if Some(bfer.bfr_id) == sub_domain.bfr_id {
                continue;
            }
            let route = self.route(bfer.prefix).unwrap_or_default().iter();
            let mut neighbors = Vec::from_iter(route.filter_map(|hop| self.neighbor_at(own, *hop)));
            if neighbors.is_empty() {
                neighbors.extend(discard);
            }
            entries.extend(neighbors.into_iter().map(|via| BitEntry {
                bit: bfer.bfr_id.into(),
                bfer: Some(bfer.prefix),
                via: via.clone(),
            }));
        }

        entries
    }

    /// The BIER neighbour that a route leads to. An IGP may know it by another address than the
    /// config does, a link-local one for example, and then the MAC address tells.
    fn neighbor_at<'r>(
        &mut self,
        own: &[&'r Rc<Resolved>],
        hop: NextHop,
    ) -> Option<&'r Rc<Resolved>> {
        let on_link = || {
            let connected = own.iter().filter_map(|&via| Some((via, via.next_hop?)));
            connected.filter(|(_, theirs)| theirs.ifindex == hop.ifindex)
        };
        if let Some((exact, _)) = on_link().find(|(_, theirs)| *theirs == hop) {
            return Some(exact);
        }
        // The kernel is not asked to resolve a next hop on a link that has no BIER neighbour.
        let (only, _) = on_link().next()?;
        if self.bare_link(hop.ifindex).is_some() {
            return on_link().nth(1).is_none().then_some(only);
        }
        let mac = self.resolve_next_hop(hop).1?.destination;
        let (same, _) = on_link().find(|(via, theirs)| {
            let heard = via.adjacency.peering.and_then(|peering| peering.mac);
            heard.or(self.system.neighbor(*theirs).mac) == Some(mac)
        })?;
        Some(same)
    }
}
