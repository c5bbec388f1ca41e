//! Routers as people really have them: their frames, addresses, links, routes and other programs.

mod addresses;
mod floods;
mod frames;
mod hooks;
mod links;
mod pim;
mod programs;
mod routes;
mod tunnels;
mod ways_in;

use std::net::IpAddr;

use etherparse::PacketBuilder;

pub use self::routes::{ROUTED, ipsec_is_honoured};
use crate::forwarding::{both_flows_arrive, with_each_forwarder};
use crate::support::numbered::{PORT, datagram};
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Frame, Lab, Node, ip, rows, wait_for, wait_until};

/// A frame with one numbered datagram, and right checksums.
fn udp_frame((source, group): (&str, &str), number: u64, size: usize) -> Vec<u8> {
    let ethernet = |to| PacketBuilder::ethernet2([2, 0, 0, 0, 0, 0x77], to);
    let builder = match (ip(source), ip(group)) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            let to = crate::support::igmp::group_mac(group.octets());
            ethernet(to).ipv4(source.octets(), group.octets(), 16)
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            let [.., a, b, c, d] = group.octets();
            ethernet([0x33, 0x33, a, b, c, d]).ipv6(source.octets(), group.octets(), 16)
        }
        _ => panic!("two families"),
    };
    let mut frame = Vec::new();
    builder
        .udp(PORT, PORT)
        .write(&mut frame, &datagram(number, size))
        .unwrap();
    frame
}

fn problems(node: &Node) -> String {
    node.ctl("status")["problems"].to_string()
}

#[track_caller]
fn wait_no_problem(node: &Node, text: &str) {
    wait_for(text, || problems(node), |all| !all.contains(text));
}
