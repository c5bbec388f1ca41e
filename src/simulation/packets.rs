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
    bits: BitString,
    /// While it is in a detour's tunnel.
    inner_bits: Option<BitString>,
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

    fn onward(&self, branch: &Branch, next: usize) -> Option<Self> {
        let (kept, tunnel) = (&self.bits & &branch.keep, branch.scope.tunnel());
        let (bits, inner_bits) = match tunnel {
            Some(outer) => (outer.bits.clone(), Some(kept)),
            None => (kept, self.inner_bits.clone()),
        };
        Some(Self {
            way: [&self.way[..], &[next]].concat(),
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

    pub fn carry(&self, packet: &Imposed) -> Vec<Arrival> {
        let first = |(_, bits): &(u32, BitString)| Copy {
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
            let Some(bift) = tables.bifts.get(&1000) else {
                continue;
            };
            if let Some(inner) = copy.inner_bits.take_if(|_| copy.bits.is_empty()) {
                copy.bits = inner;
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
                        copies.extend(
                            copy.onward(branch, port.far)
                                .filter(|_| self.links[port.link]),
                        );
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
