//! What this router says of itself in BGP-LS: its node, and its half of each sound link.
//!
//! DNC and ECMP bits have no TLV, and neither has plain BIER, so they are left out.

use std::collections::BTreeMap;

use super::legs::{Leg, Reach};
use super::plan::Course;
use super::view::{View, address_towards};
use crate::bgpls::advert::{
    Advert, AdvertId, BiftRange, DecapBit, LinkAttributes, LinkBit, LinkId, NodeAttributes, NodeId,
    RoutedBit,
};
use crate::bier::Mode;
use crate::config::agent::AgentConfig;

pub fn of(
    config: &AgentConfig,
    legs: &[Leg],
    courses: &[Course],
    view: &View,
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

    for (leg, course) in legs.iter().zip(courses) {
        let sub_domain = leg.sub_domain;
        let te = (config.sub_domain(Some(sub_domain))).is_some_and(|sub| sub.mode == Mode::Te);
        let Some(bit) = leg.bit.and_then(|bit| u16::try_from(bit).ok()) else {
            continue;
        };
        if !te || leg.dnc || leg.ecmp.is_some() || !course.state.is_sound() {
            continue;
        }
        match (&leg.reach, leg.remote_prefix, leg.remote_bfr_id) {
            (Reach::Decap, ..) => node.decaps.push(DecapBit { sub_domain, bit }),
            (Reach::Routed(_), _, Some(remote_bfr_id)) => node.routed.push(RoutedBit {
                sub_domain,
                bit,
                remote_bfr_id,
            }),
            (Reach::Connected { interface, address }, Some(remote), _) => {
                let link = view.link(interface);
                let id = LinkId {
                    local: local.clone(),
                    remote: router(remote),
                    interface_address: link.and_then(|link| address_towards(link, *address)),
                    neighbor_address: Some(*address),
                };
                let attributes = links.entry(id).or_default();
                attributes.metric = attributes.metric.or(leg.metric);
                attributes.bits.push(LinkBit {
                    sub_domain,
                    bit,
                    end_bit: 0,
                });
            }
            _ => {}
        }
    }

    (links.into_iter())
        .map(|(id, link)| (AdvertId::Link(id.clone()), Advert::Link(id, link)))
        .chain([(AdvertId::Node(local.clone()), Advert::Node(local, node))])
        .collect()
}

fn ranges(config: &AgentConfig) -> Vec<BiftRange> {
    let mut ranges = Vec::<BiftRange>::new();
    for sub_domain in config.sub_domains.iter().filter(|sub| sub.mode == Mode::Te) {
        let (encapsulation, bsl) = (sub_domain.encapsulation, sub_domain.bsl);
        if !(ranges.iter()).any(|range| (range.encapsulation, range.bsl) == (encapsulation, bsl)) {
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
