//! What the forwarder accepts on each link.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::adjacencies::{Adjacencies, Kind};
use super::system::System;
use crate::config::agent::{AgentConfig, Interface};
use crate::model::network::{LinkKind, Links};
use crate::model::tables::{Port, Settings};

/// The routers that routed copies may come from.
pub fn tunnel_ends(config: &AgentConfig, adjacencies: &Adjacencies) -> BTreeSet<IpAddr> {
    let listed = config.sub_domains.iter().flat_map(|sub| &sub.routed_from);
    let remotes = adjacencies
        .iter()
        .filter_map(|adjacency| adjacency.remote_prefix);
    listed.copied().chain(remotes).collect()
}

pub fn settings(config: &AgentConfig, ends: &BTreeSet<IpAddr>, system: &System) -> Settings {
    let admitted = ends.iter().copied().filter(|&end| !system.needs_ipsec(end));
    Settings {
        bfr_prefix: config.router.bfr_prefix,
        ingress_hold: config.router.ingress_hold.0,
        routed_from: admitted.collect(),
    }
}

pub fn ports(
    config: &AgentConfig,
    adjacencies: &Adjacencies,
    links: &Links,
) -> BTreeMap<u32, Port> {
    let adjacent: BTreeSet<_> = adjacencies
        .iter()
        .filter_map(|adjacency| adjacency.interface())
        .collect();
    let sends_routed = adjacencies
        .iter()
        .any(|adjacency| matches!(adjacency.kind, Kind::Routed(_)));
    let admits_routed = config
        .sub_domains
        .iter()
        .any(|sub| !sub.routed_from.is_empty());
    // Routed copies follow unicast routes, so they may come in on any link that leads to routers.
    let expects_routed = sends_routed || admits_routed;

    let mut ports = BTreeMap::new();
    for link in links.values() {
        let Some(mac) = link.mac else { continue };
        let interface = config.interface_of(link);
        let core = adjacent.contains(link.name.as_str()) || interface.is_some_and(|i| i.core);
        let lan = interface.is_some_and(Interface::is_lan);
        let routed = core || (expects_routed && !lan && link.master.is_none() && link.leads_out());
        if routed || lan {
            let sources = interface.iter().flat_map(|interface| &interface.sources);
            let port = Port {
                name: link.name.clone(),
                mac,
                mtu: link.mtu,
                core,
                routed,
                xdp: interface.is_some_and(|interface| interface.xdp),
                spread: interface.is_some_and(|interface| interface.spread),
                has_master: link.master.is_some(),
                kind: link.kind,
                has_guests: link.kind == LinkKind::Tap || link.bridge.is_some(),
                label: interface.map_or(0, Interface::label),
                sources: sources.map(|prefix| prefix.0).collect(),
                shares_sources: interface.is_some_and(|own| shares_sources(config, own)),
                addresses: link.addresses.clone(),
                peers: link.peers.clone(),
            };
            ports.insert(link.index, port);
        }
    }
    ports
}

fn shares_sources(config: &AgentConfig, own: &Interface) -> bool {
    let is_other = |it: &&Interface| !it.is_pattern() && it.name != own.name && it.rd() == own.rd();
    let mut theirs = config
        .interfaces
        .iter()
        .filter(is_other)
        .flat_map(|it| &it.sources);
    theirs.any(|a| {
        own.sources
            .iter()
            .any(|b| a.0.contains(&b.0) || b.0.contains(&a.0))
    })
}
