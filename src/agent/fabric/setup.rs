//! Mistakes in how the router is set up, as opposed to failures of the network.

use std::collections::BTreeSet;

use super::adjacencies::Kind;
use super::instructions::Instructions;
use super::resolution::Resolution;
use super::system::System;
use crate::config::agent::{AgentConfig, Interface};
use crate::model::network::{Link, LinkKind};

/// The BIER header without its BitString (RFC 8296 section 2).
const BIER_HEADER: u32 = 12;
const VPN_LABEL: u32 = 4;
/// What a program that sends on `lo` is expected to keep to, for that link's own MTU is 64 KiB.
const USUAL_MTU: u32 = 1500;

/// Each is a sentence or two, with what to do.
pub fn warnings(
    config: &AgentConfig,
    resolution: &Resolution,
    system: &System,
    instructions: &Instructions,
) -> Vec<String> {
    let mut warnings = Vec::new();
    for interface in config.interfaces.iter().filter(|one| !one.is_pattern()) {
        warnings.extend(interface_warning(interface, system));
    }
    let own = mtu_warning(config, resolution, system);
    warnings.extend(own.or_else(|| transit_mtu_warning(resolution, system, instructions)));
    warnings.extend(encap_warning(resolution, system));
    warnings.extend(ipsec_warning(config, system));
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
            "The interface {name} is neither an Ethernet link nor a tunnel with one far end, so it is not used. Name another."
        ))
    } else if link.kind == LinkKind::Vrf {
        Some(format!(
            "The interface {name} is a VRF. Name the links that are in it instead."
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
        let Link {
            name: master,
            bridge,
            ..
        } = system.links().get(&link.master?)?;
        let kind = if bridge.is_some() { "bridge" } else { "bond" };
        let is_used = bridge.is_some() || interface.is_lan() || interface.discover;
        is_used.then(|| format!(
            "The interface {name} is a port of the {kind} {master}. Name the {kind} in the config \
             instead."
        ))
    }
}

/// The most that an interface's sources can put behind a BIER header.
pub fn largest_payload(interface: &Interface, system: &System) -> Option<u32> {
    let lan = system
        .link(&interface.name)
        .filter(|_| !interface.sources.is_empty())?;
    Some(full_size(lan) + interface.vpn.map_or(0, |_| VPN_LABEL))
}

fn full_size(lan: &Link) -> u32 {
    match lan.kind {
        LinkKind::Loopback => lan.mtu.min(USUAL_MTU),
        _ => lan.mtu,
    }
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
            let needed = size + via.tunnel_bytes();
            let core = via
                .next_hop
                .and_then(|hop| system.links().get(&hop.ifindex));
            let name = match (core, &via.adjacency.kind) {
                (Some(core), _) if core.mtu < needed => core.name.clone(),
                (_, Kind::Routed(remote)) if via.hops.iter().any(|hop| hop.mtu < needed) => {
                    format!("the path to {remote}")
                }
                _ => continue,
            };
            narrow.insert(name);
            worst = worst.max(Some((needed, &lan.name, full_size(lan))));
        }
    }
    let (needed, lan, mtu) = worst?;
    Some(format!(
        "The MTU of {} is too small for {mtu}-byte packets from {lan}, which will be fragmented \
         or dropped. Raise the MTU of the core links to {needed}.",
        Vec::from_iter(narrow).join(", ")
    ))
}

/// Only the PCE knows what other routers' sources may send.
fn transit_mtu_warning(
    resolution: &Resolution,
    system: &System,
    instructions: &Instructions,
) -> Option<String> {
    let (mut narrow, mut needed) = (BTreeSet::new(), 0);
    for via in resolution.adjacencies() {
        if let Some((shortfall, hop)) = instructions
            .mtu_shortfall(&via.adjacency)
            .zip(via.hops.first())
        {
            narrow.insert(match via.adjacency.kind {
                Kind::Routed(remote) => format!("the path to {remote}"),
                _ => system.link_name(hop.ifindex),
            });
            needed = needed.max(hop.mtu.saturating_add(shortfall));
        }
    }
    (!narrow.is_empty()).then(|| format!(
        "The MTU of {} is too small for the domain's largest packets, which will be fragmented or \
         dropped. Raise it to {needed}.",
        Vec::from_iter(narrow).join(", ")
    ))
}

fn encap_warning(resolution: &Resolution, system: &System) -> Option<String> {
    let remote = resolution
        .adjacencies()
        .find_map(|via| match via.adjacency.kind {
            Kind::Routed(remote) if system.is_encapsulated(remote) => Some(remote),
            _ => None,
        })?;
    Some(format!(
        "The route to {remote} has an `encap`, which routed copies are sent without. Route it \
         plainly, or through a tunnel interface."
    ))
}

/// An adjacency to such a router has a problem of its own.
fn ipsec_warning(config: &AgentConfig, system: &System) -> Option<String> {
    let mut listed = config.sub_domains.iter().flat_map(|sub| &sub.routed_from);
    let remote = listed.find(|&&remote| system.needs_ipsec(remote))?;
    Some(format!(
        "An IPsec policy covers routed copies from {remote}, so none is accepted. Use an xfrm or \
         WireGuard interface between the routers instead."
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
