//! What a router that discovers tells a PCE of itself and of its neighbours.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Numbering;
use super::effective::{metric, parameters_of};
use crate::agent::discovery::Discovery;
use crate::agent::fabric::{Fabric, Kind, Resolved, address_towards};
use crate::bier::Mode;
use crate::model::network::AdjacencyState;
use crate::pcep::model::{
    Cable, Neighborhood, Sighting, SightingState, Written, WrittenBit, WrittenKind,
};

/// The state of each discovered adjacency, by its interface and its neighbour's BFR-prefix.
pub fn discovered_states(fabric: &Fabric) -> BTreeMap<(&str, IpAddr), AdjacencyState> {
    let all = fabric.resolution().adjacencies();
    let states = all.filter_map(|via| {
        let adjacency = &via.adjacency;
        adjacency.peering?;
        Some((
            (adjacency.interface()?, adjacency.remote_prefix?),
            via.state,
        ))
    });
    states.collect()
}

pub fn neighborhood(
    numbering: &Numbering,
    discovery: &Discovery,
    fabric: &Fabric,
    has_leftovers: bool,
) -> Neighborhood {
    let config = fabric.config();
    let has_sources = config.interfaces.iter().any(|lan| !lan.sources.is_empty());
    Neighborhood {
        bfr_prefix: config.router.bfr_prefix,
        name: config.router.name.clone(),
        nonce: discovery.nonce(),
        is_ingress: has_sources || !config.paths.is_empty(),
        is_egress: config.interfaces.iter().any(|lan| lan.has_receivers()),
        has_leftovers,
        neighbors: sightings(numbering, discovery, fabric),
        written: written(numbering, discovery, fabric),
    }
}

/// Those of the assigned links, and then those of the neighbours that have none.
pub fn sightings(numbering: &Numbering, discovery: &Discovery, fabric: &Fabric) -> Vec<Sighting> {
    let granted = numbering.granted_links().iter();
    let mut cables = Vec::from_iter(granted.map(|link| link.cable.clone()));
    for found in discovery.found().filter(|found| found.neighbor.is_heard) {
        cables.extend(Some(found.cable()).filter(|cable| !cables.contains(cable)));
    }
    cables.truncate(Neighborhood::MOST);
    let states = discovered_states(fabric);
    let sighting = |cable: Cable| {
        let (link, found) = (discovery.link(&cable.interface), discovery.find(&cable));
        let interface = fabric.config().interface(&cable.interface);
        let own_state = states.get(&(&*cable.interface, cable.neighbor));
        let state = match (link, found.map(|found| found.neighbor)) {
            (None, _) => SightingState::Gone,
            (Some(link), Some(neighbor)) if link.up && neighbor.agrees() => {
                let has_failed = own_state.is_some_and(|state| !state.is_sound());
                if has_failed || fabric.is_leaving() {
                    SightingState::Down
                } else {
                    SightingState::Up
                }
            }
            (Some(link), Some(neighbor)) if link.up && neighbor.is_heard => SightingState::Heard,
            _ => SightingState::Down,
        };
        let bandwidth = interface.and_then(|own| own.bandwidth).map(|rate| rate.0);
        Sighting {
            state,
            metric: metric(interface, link),
            mtu: found.map_or(0, |found| found.mtu()),
            bandwidth: bandwidth.or(link.and_then(|link| link.speed)).unwrap_or(0),
            cable,
        }
    };
    cables.into_iter().map(sighting).collect()
}

fn written(numbering: &Numbering, discovery: &Discovery, fabric: &Fabric) -> Option<Written> {
    let own = numbering.hand_written()?;
    let all = fabric.resolution().adjacencies();
    let by_hand = all.filter(|via| {
        let mut written = own.adjacencies.iter();
        own.mode == Mode::Te && written.any(|one| one.bit == via.adjacency.bit)
    });
    let bits = by_hand.filter_map(|via| written_bit(via, discovery, fabric));
    Some(Written {
        parameters: parameters_of(own),
        bfr_id: own.bfr_id,
        is_inherited: numbering.inherited().is_some(),
        adjacencies: bits.take(Neighborhood::MOST).collect(),
        bfer_ids: own.bfers.iter().map(|bfer| bfer.bfr_id.into()).collect(),
    })
}

fn written_bit(via: &Resolved, discovery: &Discovery, fabric: &Fabric) -> Option<WrittenBit> {
    let adjacency = &via.adjacency;
    let mut written = WrittenBit {
        bit: adjacency.bit?,
        kind: WrittenKind::Other,
        is_sound: via.state.is_sound() && !fabric.is_leaving(),
        metric: adjacency.metric.unwrap_or(1),
        interface: adjacency.interface().unwrap_or_default().into(),
        remote_prefix: adjacency.remote_prefix,
        addresses: [None; 2],
    };
    match &adjacency.kind {
        Kind::Decap => written.kind = WrittenKind::Decap,
        _ if !adjacency.is_protectable => {}
        Kind::Connected { interface, address } => {
            let link = fabric.system().link(interface);
            let mut found = discovery.found().filter(|at| at.interface == interface);
            let heard = found.find(|at| at.sender.addresses.contains(address));
            let heard = heard.map(|at| at.sender.bfr_prefix);
            written.kind = WrittenKind::Connected;
            written.remote_prefix = written.remote_prefix.or(heard);
            let near = link.and_then(|link| address_towards(link, *address));
            written.addresses = [near, Some(*address)];
        }
        Kind::Routed(_) => written.kind = WrittenKind::Routed,
        Kind::Discard => {}
    }
    Some(written)
}
