//! Follows one packet through the routers' tables, and over the links that are up.

use std::net::{IpAddr, Ipv4Addr};

use super::layout::{Layout, Port};
use super::router::{LAN, Router};
use crate::bier::header::PROTO_DOWNSTREAM_LABEL;
use crate::bier::{Action, BitString, Branch, Flow, Rd};
use crate::model::tables::{DeliveryKey, Imposition};

/// A packet with the header that its ingress has put on it.
#[derive(Clone, Debug, PartialEq)]
pub struct Imposed {
    pub ingress: usize,
    source: IpAddr,
    group: IpAddr,
    header: Imposition,
}

/// A copy that a router has decapsulated.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub router: usize,
    /// A host wants it there.
    pub delivered: bool,
    /// The routers that it has passed, the ingress first and this one last.
    pub way: Vec<usize>,
    pub was_diverted: bool,
}

/// A copy that has come to the last router of its way.
struct Copy {
    way: Vec<usize>,
    bift_id: u32,
    bits: BitString,
    /// While it is in a detour's tunnel, with their BIFT-id.
    inner_bits: Option<(u32, BitString)>,
    /// The hops that it may still go, outside tunnels.
    ttl: u8,
    was_diverted: bool,
}

impl Copy {
    fn takes(&self, branch: &Branch) -> bool {
        let proto = self
            .inner_bits
            .as_ref()
            .map_or(4, |_| PROTO_DOWNSTREAM_LABEL);
        !(&self.bits & &branch.trigger).is_empty()
            && branch.scope.admits(proto, self.bits.as_bytes())
    }

    fn onward(&self, branch: &Branch, next: usize, bift_id: u32) -> Option<Self> {
        let (kept, tunnel) = (&self.bits & &branch.keep, branch.scope.tunnel());
        let (bits, inner_bits) = match tunnel {
            Some(outer) => (outer.bits.clone(), Some((outer.inner_bift_id, kept))),
            None => (kept, self.inner_bits.clone()),
        };
        Some(Self {
            way: [&self.way[..], &[next]].concat(),
            bift_id,
            bits,
            inner_bits,
            ttl: self.ttl.checked_sub(self.inner_bits.is_none().into())?,
            was_diverted: self.was_diverted || tunnel.is_some(),
        })
    }
}

pub struct Wiring<'a> {
    pub layout: &'a Layout,
    pub routers: &'a [Router],
    pub links: &'a [bool],
    pub first_link: u32,
}

impl Imposed {
    /// Its bit numbers, where the first BIFT-id is 1000.
    pub fn bits(&self) -> Vec<u32> {
        let sets = self.header.sets.iter();
        let numbers = sets.flat_map(|(bift_id, bits)| {
            bits.positions()
                .map(move |at| bits.bsl().number((bift_id - 1000) as u8, at))
        });
        numbers.collect()
    }

    /// `None` if the ingress has no tree for it.
    pub fn at(
        routers: &[Router],
        ingress: usize,
        source: Ipv4Addr,
        group: Ipv4Addr,
    ) -> Option<Self> {
        let (source, group) = (IpAddr::V4(source), IpAddr::V4(group));
        let packet = Flow::new(Rd::GLOBAL, Some(source.into()), group.into());
        let tables = routers[ingress].tables.borrow();
        let flows = tables
            .flows
            .iter()
            .map(|(key, header)| (Flow::new(Rd::GLOBAL, Some(key.source), key.group), header));
        let matches = flows.filter(|(flow, _)| flow.covers(&packet));
        let (_, header) = matches.max_by_key(|(flow, _)| flow.specificity())?;
        Some(Self {
            ingress,
            source,
            group,
            header: header.clone(),
        })
    }
}

impl Wiring<'_> {
    pub fn port(&self, router: usize, ifindex: u32) -> Port {
        let place = ifindex - self.first_link;
        self.layout.ports(router).nth(place as usize).unwrap()
    }

    pub fn ifindex(&self, router: usize, link: usize) -> u32 {
        let place = self.layout.ports(router).position(|port| port.link == link);
        self.first_link + place.unwrap() as u32
    }

    /// A routed copy may come in by any port.
    fn accepts(&self, router: usize, link: usize) -> bool {
        let tables = self.routers[router].tables.borrow();
        let port = tables.ports.get(&self.ifindex(router, link));
        self.layout.routed.contains(&link) || port.is_some_and(|port| port.core)
    }

    pub fn carry(&self, packet: &Imposed) -> Vec<Arrival> {
        self.trace(packet, |_| {})
    }

    /// `visit` is told of each router that acts on the packet's own bits, and not a tunnel's.
    pub fn trace(&self, packet: &Imposed, mut visit: impl FnMut(usize)) -> Vec<Arrival> {
        let first = |(bift_id, bits): &(u32, BitString)| Copy {
            bift_id: *bift_id,
            way: vec![packet.ingress],
            bits: bits.clone(),
            inner_bits: None,
            ttl: packet.header.ttl,
            was_diverted: false,
        };
        let mut copies = Vec::from_iter(packet.header.sets.iter().map(first));
        let mut arrivals = Vec::new();
        while let Some(mut copy) = copies.pop() {
            let router = *copy.way.last().unwrap();
            let tables = self.routers[router].tables.borrow();
            if let Some(inner) = copy.inner_bits.take_if(|_| copy.bits.is_empty()) {
                (copy.bift_id, copy.bits) = inner;
            }
            let Some(bift) = tables.bifts.get(&copy.bift_id) else {
                continue;
            };
            if copy.inner_bits.is_none() {
                visit(router);
            }
            for branch in bift.branches.iter().filter(|branch| copy.takes(branch)) {
                match branch.target.action {
                    Action::Decap => arrivals.push(Arrival {
                        router,
                        delivered: self.delivers(router, packet),
                        way: copy.way.clone(),
                        was_diverted: copy.was_diverted,
                    }),
                    Action::Send(egress) => {
                        let port = self.port(router, egress.hop.ifindex);
                        copies.extend(copy.onward(branch, port.far, egress.bift_id).filter(|_| {
                            self.links[port.link] && self.accepts(port.far, port.link)
                        }));
                    }
                    Action::Drop(_) => {}
                }
            }
        }
        arrivals
    }

    fn delivers(&self, router: usize, packet: &Imposed) -> bool {
        let tables = self.routers[router].tables.borrow();
        let ports = |source| {
            tables.deliveries.get(&DeliveryKey {
                label: 0,
                group: packet.group,
                source,
            })
        };
        let ports = ports(Some(packet.source)).or(ports(None));
        ports.is_some_and(|ports| ports.contains(&LAN))
    }
}
