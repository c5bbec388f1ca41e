//! The BGP speaker as an operator meets it: from config, and in `show`, `status` and metrics.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use super::Sample;
pub use crate::bgpls::PeerView as NeighborRow;
use crate::bgpls::{Local, Neighbor, Settings, Speaker, State, TlvTypes};
use crate::config::{Bgp, BgpNeighbor};
use crate::model::stream::Dial;
use crate::pcep::CodePoints;

pub fn settings(bgp: &Bgp, points: &CodePoints) -> Settings {
    let neighbor = |neighbor: &BgpNeighbor| Neighbor {
        asn: neighbor.asn,
        dial: Dial {
            remote: SocketAddr::new(neighbor.address, neighbor.port),
            source_address: neighbor.source_address,
            source_port: None,
            md5_key: neighbor
                .md5_key_file
                .as_ref()
                .map(|file| file.content.clone()),
            tls: None,
        },
    };
    let local = Local {
        asn: bgp.asn,
        router_id: bgp.router_id.unwrap_or(Ipv4Addr::UNSPECIFIED),
        hold_time: bgp.hold_time,
        types: TlvTypes {
            link_bp: points.link_bp,
            routed_bp: points.routed_bp,
            localdecap_bp: points.localdecap_bp,
            mpls_encapsulation: points.mpls_encapsulation,
            non_mpls_encapsulation: points.non_mpls_encapsulation,
        },
    };
    let neighbors = bgp.neighbors.iter().map(neighbor).collect();
    Settings { local, neighbors }
}

pub fn rows(speaker: &Speaker, now: Instant) -> Vec<NeighborRow> {
    speaker.views(Some(now)).collect()
}

pub fn problems(speaker: &Speaker) -> Vec<String> {
    let problem = |row: NeighborRow| match row.state {
        State::Established => (row.too_long > 0).then(|| {
            format!(
                "BGP neighbour {} is not told of {} of our nodes and links, which have too \
                     many bits for one message; enable extended messages (RFC 8654) there.",
                row.neighbor, row.too_long
            )
        }),
        _ => row.listed.then(|| {
            format!(
                "BGP neighbour {} is down ({}); check its address, AS and key at both ends.",
                row.neighbor,
                row.last_error.as_deref().unwrap_or("connecting")
            )
        }),
    };
    speaker.views(None).filter_map(problem).collect()
}

/// Only listed neighbours become labels.
pub fn samples(speaker: &Speaker) -> Vec<Sample> {
    let rows: Vec<_> = speaker.views(None).collect();
    let is_up = |row: &NeighborRow| u64::from(row.state == State::Established);
    let mut samples = vec![
        Sample::gauge(
            "bier_bgp_sessions",
            "Established BGP sessions.",
            rows.iter().map(is_up).sum(),
        ),
        Sample::gauge(
            "bier_bgp_routes_received",
            "Nodes and links held from all BGP sessions.",
            rows.iter().map(|row| row.received as u64).sum(),
        ),
    ];
    for row in rows.iter().filter(|row| row.listed) {
        let own = [
            Sample::gauge(
                "bier_bgp_up",
                "1 if the session is established.",
                is_up(row),
            ),
            Sample::counter(
                "bier_bgp_sessions_lost",
                "Established sessions that ended.",
                row.sessions_lost,
            ),
            Sample::counter(
                "bier_bgp_faulty_updates",
                "UPDATEs with a fault that did not end the session.",
                row.faulty_updates,
            ),
        ];
        samples.extend(own.map(|sample| sample.label("neighbor", row.neighbor)));
    }
    samples
}
