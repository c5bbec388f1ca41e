//! `show bift`, and the adjacencies' metrics.

use super::links::link_samples;
use crate::agent::fabric::{Adjacency, BitEntry, Fabric, Kind};
use crate::api::fabric::BiftRow;
use crate::api::{AdjacencyKind, Filter, Page, Sample};

use crate::model::Forwarder;
use crate::model::tables::Traffic;

/// A sub-domain and a bit.
type BitKey = (u8, u32);

pub fn list_bift(fabric: &Fabric, filter: &Filter, forwarder: &dyn Forwarder, page: &mut Page) {
    let is_wanted =
        |row: &BiftRow| filter.admits_interface(row.interface.as_deref().unwrap_or_default());
    page.scan(
        |key| bits_after(fabric.resolution().entries(), key),
        |entries| {
            let rows = entries
                .iter()
                .filter_map(|entry| row(fabric, entry, forwarder));
            rows.filter(is_wanted)
        },
    );
}

/// The entries of each bit that follows the key.
fn bits_after(
    entries: &[BitEntry],
    key: Option<BitKey>,
) -> impl Iterator<Item = (BitKey, &[BitEntry])> {
    let (_, later) = entries.split_at(entries.partition_point(|entry| Some(entry.key()) <= key));
    let bits = later.chunk_by(|a, b| a.key() == b.key());
    bits.filter_map(|entries| Some((entries.first()?.key(), entries)))
}

fn row(fabric: &Fabric, entry: &BitEntry, forwarder: &dyn Forwarder) -> Option<BiftRow> {
    let (adjacency, via) = (entry.adjacency(), &entry.via);
    let sub_domain = fabric.config().sub_domain(Some(adjacency.sub_domain))?;
    let traffic = forwarder.adjacency_counters(adjacency.counter);
    let next_hop = match &adjacency.kind {
        Kind::Connected { interface, .. } => Some((interface.clone(), adjacency.next_hop())),
        _ => via
            .next_hop
            .map(|hop| (fabric.system().link_name(hop.ifindex), Some(hop.address))),
    };
    let (interface, next_hop) = next_hop.unzip();
    Some(BiftRow {
        sub_domain: adjacency.sub_domain,
        bift_id: sub_domain.bift_id + sub_domain.bsl.locate(entry.bit).0,
        bit: entry.bit,
        kind: kind(adjacency),
        interface,
        next_hop: next_hop.flatten(),
        mac: via.hops.first().map(|hop| hop.destination.to_string()),
        remote_prefix: entry.bfer.or(adjacency.remote_prefix),
        dnc: adjacency.dnc,
        state: via.state,
        packets: traffic.packets,
        bytes: traffic.bytes,
    })
}

fn kind(adjacency: &Adjacency) -> AdjacencyKind {
    match adjacency.kind {
        _ if adjacency.ecmp.is_some() => AdjacencyKind::Ecmp,
        _ if adjacency.bit.is_none() => AdjacencyKind::Bfer,
        Kind::Decap => AdjacencyKind::Decap,
        Kind::Routed(_) => AdjacencyKind::Routed,
        Kind::Connected { .. } | Kind::Discard => AdjacencyKind::Connected,
    }
}

pub fn samples(fabric: &Fabric, forwarder: &dyn Forwarder) -> Vec<Sample> {
    let mut samples = Vec::new();
    for via in fabric.resolution().adjacencies() {
        let adjacency = &via.adjacency;
        if adjacency.kind == Kind::Discard {
            continue;
        }
        let is_up = via.state.is_working();
        let traffic = forwarder.adjacency_counters(adjacency.counter);
        let bit = adjacency.bit.map(|bit| bit.to_string()).unwrap_or_default();
        let own = adjacency_samples(is_up, traffic).into_iter();
        for sample in own.chain(link_samples(fabric, adjacency)) {
            let sample = sample
                .label("sub_domain", adjacency.sub_domain)
                .label("bit", &bit);
            samples.push(sample.label("to", adjacency.destination()));
        }
    }
    samples
}

fn adjacency_samples(is_up: bool, traffic: Traffic) -> [Sample; 3] {
    [
        Sample::gauge(
            "bierd_adjacency_up",
            "Whether the adjacency can carry traffic",
            is_up.into(),
        ),
        Sample::counter(
            "bierd_adjacency_packets",
            "Copies made for the adjacency",
            traffic.packets,
        ),
        Sample::counter(
            "bierd_adjacency_bytes",
            "Bytes in the copies made for the adjacency",
            traffic.bytes,
        ),
    ]
}
