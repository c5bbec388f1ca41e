//! A BIER packet as a record: its header, and what it carries.

use std::net::IpAddr;

use etherparse::{LaxNetSlice, LaxSlicedPacket};
use serde_json::{Value, json};

use crate::bier::echo::Echo;
use crate::bier::header::{
    HeaderError, MPLS_NIBBLE, PROTO_DOWNSTREAM_LABEL, PROTO_OAM, PROTO_UPSTREAM_LABEL, Packet,
};
use crate::bier::{Mark, oam};

/// The label stack from its last entry on, if a BIER header follows that.
pub fn under_labels(stack: &[u8]) -> Option<&[u8]> {
    let bottom = stack
        .as_chunks::<4>()
        .0
        .iter()
        .position(|entry| entry[2] & 1 == 1)?;
    stack
        .get(4 * bottom..)
        .filter(|rest| rest.get(4).is_some_and(|byte| byte >> 4 == MPLS_NIBBLE))
}

pub fn addresses(packet: &LaxSlicedPacket) -> Option<[IpAddr; 2]> {
    match packet.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => {
            Some([ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from))
        }
        LaxNetSlice::Ipv6(ip) => {
            Some([ip.header().source_addr(), ip.header().destination_addr()].map(IpAddr::from))
        }
        _ => None,
    }
}

pub fn bier(encapsulation: &str, bytes: &[u8]) -> Value {
    let mut record = json!({ "protocol": "bier", "encapsulation": encapsulation });
    if let Err(error) = describe(bytes, &mut record) {
        record["fault"] = json!(error.to_string());
    }
    record
}

fn describe(bytes: &[u8], record: &mut Value) -> Result<(), HeaderError> {
    let mut packet = Packet::parse(bytes)?;
    record["header"] = json!(packet);
    // A detour is never detoured, so there is one tunnel at most.
    if packet.header.proto == PROTO_DOWNSTREAM_LABEL
        && let Some(inner) = under_labels(packet.payload)
    {
        packet = Packet::parse(inner)?;
        record["detoured"] = json!(packet);
    }
    let (mut label, mut payload) = (None, packet.payload);
    if packet.header.proto == PROTO_OAM
        && let Some(echo) = Echo::parse(payload)
    {
        record["echo"] = json!(echo);
    }
    if packet.header.proto == PROTO_OAM
        && let Ok(ping) = oam::Message::parse(payload)
    {
        record["ping"] = json!(ping);
    }
    if packet.header.proto == PROTO_UPSTREAM_LABEL
        && let Some((entry, rest)) = payload.split_first_chunk()
    {
        (label, payload) = (Some(u32::from_be_bytes(*entry) >> 12), rest);
        if let Some(mark) = Mark::parse(packet.payload) {
            record["mark"] = json!(mark);
            payload = &packet.payload[Mark::LENGTH..];
        }
    }
    let flow = LaxSlicedPacket::from_ip(payload)
        .ok()
        .as_ref()
        .and_then(addresses);
    record["payload"] = json!({
        "vpn-label": label,
        "source": flow.map(|[source, _]| source),
        "group": flow.map(|[_, group]| group),
        "length": payload.len(),
    });
    Ok(())
}
