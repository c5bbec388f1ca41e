//! Follows one packet through the routers' tables, and over the links that are up.

use std::net::{IpAddr, Ipv4Addr};

use super::layout::Layout;
use super::router::{LAN, Router};
use crate::bier::{Action, Flow, Rd};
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
    pub fn carry(&self, packet: &Imposed) -> Vec<Arrival> {
        let (mut arrivals, ttl) = (Vec::new(), usize::from(packet.header.ttl));
        let first = |bits: &[u8]| (packet.ingress, bits.to_vec(), Vec::new());
        let sets = packet.header.sets.iter();
        let mut copies = Vec::from_iter(sets.map(|(_, bits)| first(bits.as_bytes())));
        while let Some((router, bits, mut way)) = copies.pop() {
            way.push(router);
            let tables = self.routers[router].tables.borrow();
            let Some(bift) = tables.bifts.get(&1000) else {
                continue;
            };
            for branch in &bift.branches {
                let mut overlap = bits.iter().zip(branch.trigger.as_bytes());
                if overlap.all(|(a, b)| a & b == 0) {
                    continue;
                }
                match branch.target.action {
                    Action::Decap => arrivals.push(Arrival {
                        router,
                        delivered: self.delivers(router, packet),
                        way: way.clone(),
                    }),
                    Action::Send(egress) => {
                        let place = egress.hop.ifindex - self.first_link;
                        let port = self.layout.ports(router).nth(place as usize).unwrap();
                        if self.links[port.link] && way.len() <= ttl {
                            let kept = bits.iter().zip(branch.keep.as_bytes());
                            let bits = kept.map(|(a, b)| a & b).collect();
                            copies.push((port.far, bits, way.clone()));
                        }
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
