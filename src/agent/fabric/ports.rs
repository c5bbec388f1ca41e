//! What the forwarder accepts on each link.

use std::collections::{BTreeMap, BTreeSet};

use super::adjacencies::{Adjacencies, Kind};
use crate::config::agent::{AgentConfig, Interface};
use crate::model::network::Links;
use crate::model::tables::{Port, Settings};

pub fn settings(config: &AgentConfig, adjacencies: &Adjacencies) -> Settings {
    let listed = config.sub_domains.iter().flat_map(|sub| &sub.routed_from);
    let remotes = adjacencies
        .iter()
        .filter_map(|adjacency| adjacency.remote_prefix);
    let admitted: BTreeSet<_> = listed.copied().chain(remotes).collect();
    Settings {
        bfr_prefix: config.router.bfr_prefix,
        ingress_hold: config.router.ingress_hold.0,
        routed_from: admitted.into_iter().collect(),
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
        let routed = core || (expects_routed && !lan && link.master.is_none());
        if routed || lan {
            let sources = interface.iter().flat_map(|interface| &interface.sources);
            let port = Port {
                name: link.name.clone(),
                mac,
                mtu: link.mtu,
                core,
                routed,
                xdp: interface.is_some_and(|interface| interface.xdp),
                is_veth: link.is_veth,
                label: interface.map_or(0, Interface::label),
                sources: sources.map(|prefix| prefix.0).collect(),
                addresses: link.addresses.clone(),
            };
            ports.insert(link.index, port);
        }
    }
    ports
}
