//! What one copy of a flow costs a link.

use crate::bier::{Flow, Mark, Rd, Treatment};
use crate::config::pce::ChannelPolicy;
use crate::pce::topology::{Graph, Topology};
use crate::pcep::model::PacketRate;

/// IPv6 and UDP, around a routed copy.
const TUNNEL_BYTES: u32 = 48;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    /// Bits a second, with every header.
    pub rate: u64,
    pub priority: u8,
}

/// The bytes around each IP packet.
fn overhead(topology: &Topology, sub_domain: u8, flow: Flow, policy: &ChannelPolicy) -> u64 {
    let label = if policy.is_seamless || policy.rtp {
        Mark::LENGTH as u32
    } else {
        4 * u32::from(flow.rd != Rd::GLOBAL)
    };
    let tunnel =
        TUNNEL_BYTES * u32::from(topology.graph(sub_domain).is_some_and(Graph::has_routed));
    (Treatment::overhead(topology.bsl(sub_domain)) + label + tunnel).into()
}

/// A measured rate, counted as a booking is.
pub fn wire_rate(
    topology: &Topology,
    sub_domain: u8,
    flow: Flow,
    policy: &ChannelPolicy,
    rate: PacketRate,
) -> u64 {
    u64::from(rate.kbps) * 1000
        + u64::from(rate.packets) * overhead(topology, sub_domain, flow, policy) * 8
}

impl Terms {
    pub fn of(
        topology: &Topology,
        sub_domain: u8,
        flow: Flow,
        policy: &ChannelPolicy,
    ) -> Option<Self> {
        let (payload, size) = (policy.bandwidth?, u64::from(policy.packet_size));
        let ip_and_udp = if flow.group.addr().is_ipv4() { 28 } else { 48 };
        let headers = ip_and_udp + overhead(topology, sub_domain, flow, policy);
        Some(Self {
            rate: payload + (payload * headers).div_ceil(size),
            priority: policy.priority,
        })
    }
}
