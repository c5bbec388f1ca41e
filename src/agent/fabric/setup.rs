//! Mistakes in how the router is set up, as opposed to failures of the network.

use std::collections::BTreeSet;

use super::adjacencies::Kind;
use super::resolution::Resolution;
use super::system::System;
use crate::config::agent::{AgentConfig, Interface};
use crate::model::network::Link;

/// The BIER header without its BitString (RFC 8296 section 2).
const BIER_HEADER: u32 = 12;
const VPN_LABEL: u32 = 4;
/// The IP and UDP headers of a routed copy (RFC 7510 section 3).
const IPV4_TUNNEL: u32 = 20 + 8;
const IPV6_TUNNEL: u32 = 40 + 8;

/// Each is a sentence or two, with what to do.
pub fn warnings(config: &AgentConfig, resolution: &Resolution, system: &System) -> Vec<String> {
    let mut warnings = Vec::new();
    for interface in config.interfaces.iter().filter(|one| !one.is_pattern()) {
        warnings.extend(interface_warning(interface, system));
    }
    warnings.extend(mtu_warning(config, resolution, system));
    if config.bgp.is_some() {
        warnings.extend(advert_warning(resolution));
    }
    warnings
}

fn interface_warning(interface: &Interface, system: &System) -> Option<String> {
    let name = &interface.name;
    let Some(link) = system.link(name) else {
        return Some(format!(
            "The interface {name} does not exist. Create it, or correct its name in the config."
        ));
    };
    let bridge = link.bridge.as_ref();
    let hides_sources = bridge.is_some_and(|bridge| bridge.snooping && !bridge.permanent_router);
    if link.mac.is_none() {
        Some(format!(
            "The interface {name} is not an Ethernet link, so it is not used. Name another."
        ))
    } else if !link.up {
        Some(format!(
            "The interface {name} is down. Check its cable, or run `ip link set {name} up`."
        ))
    } else if hides_sources && !interface.sources.is_empty() {
        Some(format!(
            "The bridge {name} snoops, so its sources' traffic may never reach this router. \
             Run `ip link set {name} type bridge mcast_router 2`."
        ))
    } else {
        let master = system.links().get(&link.master?);
        let Link { name: bridge, .. } = master.filter(|master| master.bridge.is_some())?;
        Some(format!(
            "The interface {name} is a port of the bridge {bridge}. Name the bridge in the config \
             instead."
        ))
    }
}

/// The most that an interface's sources can put behind a BIER header.
pub fn largest_payload(interface: &Interface, system: &System) -> Option<u32> {
    let lan = system
        .link(&interface.name)
        .filter(|_| !interface.sources.is_empty())?;
    Some(lan.mtu + interface.vpn.map_or(0, |_| VPN_LABEL))
}

/// Names the core links that a full-sized packet from a source LAN would not fit.
fn mtu_warning(config: &AgentConfig, resolution: &Resolution, system: &System) -> Option<String> {
    let mut narrow = BTreeSet::new();
    let mut worst = None;
    let source_lans = config
        .interfaces
        .iter()
        .filter(|lan| !lan.sources.is_empty());
    for interface in source_lans {
        let lan = system.link(&interface.name);
        let Some((lan, sub_domain)) = lan.zip(config.sub_domain(interface.sub_domain)) else {
            continue;
        };
        let size =
            largest_payload(interface, system)? + BIER_HEADER + sub_domain.bsl.bytes() as u32;
        for via in resolution.in_sub_domain(sub_domain.id) {
            let needed = match via.adjacency.kind {
                Kind::Routed(remote) if remote.is_ipv4() => size + IPV4_TUNNEL,
                Kind::Routed(_) => size + IPV6_TUNNEL,
                _ => size,
            };
            let core = via
                .next_hop
                .and_then(|hop| system.links().get(&hop.ifindex));
            if let Some(core) = core.filter(|core| core.mtu < needed) {
                narrow.insert(core.name.as_str());
                worst = worst.max(Some((needed, &lan.name, lan.mtu)));
            }
        }
    }
    let (needed, lan, mtu) = worst?;
    Some(format!(
        "The MTU of {} is too small for {mtu}-byte packets from {lan}, which will be fragmented \
         or dropped. Raise the MTU of the core links to {needed}.",
        Vec::from_iter(narrow).join(", ")
    ))
}

/// A BGP-LS link names the routers at both its ends.
fn advert_warning(resolution: &Resolution) -> Option<String> {
    let mut adjacencies = resolution.adjacencies().map(|via| &via.adjacency);
    let unnamed = adjacencies.find(|adjacency| {
        adjacency.is_advertisable()
            && adjacency.interface().is_some()
            && adjacency.remote_prefix.is_none()
    })?;
    Some(format!(
        "The adjacency to {} is not advertised in BGP-LS. Give it a `remote-prefix`.",
        unnamed.destination()
    ))
}
