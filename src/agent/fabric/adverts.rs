//! What this router says of itself in BGP-LS: its node, and its half of each sound link.

use std::collections::BTreeMap;

use super::adjacencies::Kind;
use super::resolution::Resolution;
use super::system::{System, address_towards};
use crate::bgpls::advert::{
    Advert, AdvertId, BiftRange, DecapBit, LinkAttributes, LinkBit, LinkId, NodeAttributes, NodeId,
    RoutedBit,
};
use crate::bier::Mode;
use crate::config::agent::AgentConfig;

pub fn build(
    config: &AgentConfig,
    resolution: &Resolution,
    system: &System,
    is_leaving: bool,
) -> BTreeMap<AdvertId, Advert> {
    let Some(asn) = config.bgp.as_ref().map(|bgp| bgp.asn) else {
        return BTreeMap::new();
    };
    let router = |prefix| NodeId::Router { asn, prefix };
    let local = router(config.router.bfr_prefix);
    let mut node = NodeAttributes {
        name: Some(config.router.name.clone()).filter(|name| !name.is_empty()),
        ranges: ranges(config),
        ..NodeAttributes::default()
    };
    let mut links = BTreeMap::<LinkId, LinkAttributes>::new();

    for via in resolution.adjacencies() {
        let adjacency = &via.adjacency;
        let sub_domain = adjacency.sub_domain;

        let Some(bit) = adjacency.bit.and_then(|bit| u16::try_from(bit).ok()) else {
            continue;
        };
        let is_withdrawn = !via.state.is_sound() || is_leaving && adjacency.kind != Kind::Decap;
        if !adjacency.is_advertisable() || is_withdrawn {
            continue;
        }
        match (
            &adjacency.kind,
            adjacency.remote_prefix,
            adjacency.remote_bfr_id,
        ) {
            (Kind::Decap, ..) => node.decaps.push(DecapBit { sub_domain, bit }),
            (Kind::Routed(_), _, Some(remote_bfr_id)) => node.routed.push(RoutedBit {
                sub_domain,
                bit,
                remote_bfr_id,
            }),
            (Kind::Connected { interface, .. }, Some(remote), _) => {
                let (link, address) = (system.link(interface), adjacency.next_hop());
                let id = LinkId {
                    local: local.clone(),
                    remote: router(remote),
                    interface_address: link.and_then(|link| address_towards(link, address?)),
                    neighbor_address: address,
                };
                let attributes = links.entry(id).or_default();
                attributes.metric = attributes.metric.or(adjacency.metric);
                attributes.capacity = link.and_then(|link| config.capacity_of(link));
                let own = link.and_then(|link| config.interface_of(link));
                attributes.risk_groups = own.map(|own| own.risk_groups.clone()).unwrap_or_default();
                attributes.bits.push(LinkBit {
                    sub_domain,
                    bit,
                    end_bit: 0,
                });
            }
            _ => {}
        }
    }

    let links = links.into_iter().map(|(id, link)| Advert::Link(id, link));
    let adverts = links.chain([Advert::Node(local, node)]);
    adverts.map(|advert| (advert.id(), advert)).collect()
}

fn ranges(config: &AgentConfig) -> Vec<BiftRange> {
    let mut ranges = Vec::<BiftRange>::new();
    for sub_domain in config.sub_domains.iter().filter(|sub| sub.mode == Mode::Te) {
        let (encapsulation, bsl) = (sub_domain.encapsulation, sub_domain.bsl);
        let is_alike = |range: &BiftRange| (range.encapsulation, range.bsl) == (encapsulation, bsl);
        if !ranges.iter().any(is_alike) {
            ranges.push(BiftRange {
                encapsulation,
                bsl,
                max_si: sub_domain.max_si,
                first_id: sub_domain.bift_id,
            });
        }
    }
    ranges
}
