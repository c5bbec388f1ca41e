//! The frames and messages that the benchmarks send.

use std::net::Ipv4Addr;

use crate::support::igmp::{group_mac, igmp_frame};
use crate::support::script::*;

/// The nth group of 232.0.0.0/8, past its first 256.
pub fn group(number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0xe800_0100 + number)
}

/// From 10.1.0.10.
pub fn datagram(group: Ipv4Addr, size: usize) -> Vec<u8> {
    let mut frame = Vec::new();
    let headers = etherparse::PacketBuilder::ethernet2(
        [2, 0, 0, 0, 0, 9],
        group_mac(group.octets()),
    )
    .ipv4([10, 1, 0, 10], group.octets(), 16);
    headers
        .udp(5000, 5000)
        .write(&mut frame, &vec![0; size])
        .unwrap();
    frame
}

/// An IGMPv3 report from 10.2.0.10, with one record of this type for each group.
pub fn report(
    record: u8,
    groups: impl IntoIterator<Item = Ipv4Addr>,
    sources: &[Ipv4Addr],
) -> Vec<u8> {
    let sources: Vec<u8> = sources.iter().flat_map(Ipv4Addr::octets).collect();
    let records = Vec::from_iter(groups.into_iter().map(|group| {
        [
            &[record, 0][..],
            &(sources.len() as u16 / 4).to_be_bytes(),
            &group.octets(),
            &sources,
        ]
        .concat()
    }));
    let igmp = [
        &[0x22, 0, 0, 0, 0, 0][..],
        &(records.len() as u16).to_be_bytes(),
        &records.concat(),
    ]
    .concat();
    igmp_frame([10, 2, 0, 10], [224, 0, 0, 22], &igmp)
}

pub const SOURCE: [Ipv4Addr; 1] = [Ipv4Addr::new(10, 1, 0, 10)];
pub const ALLOW: u8 = 5;
pub const BLOCK: u8 = 6;

pub fn flow(number: u32) -> String {
    format!("T257[0000 20 20 10.1.0.10 {}]", group(number))
}

/// Creates the nth path. There are 1,024 different trees, all with bits 3, 10 and 12.
pub fn initiate(number: u32) -> Vec<u8> {
    let others = (0..10)
        .filter(|bit| number >> bit & 1 == 1)
        .map(|bit| 100 + bit);
    let ero = ietf_set(0, &Vec::from_iter([3, 10, 12].into_iter().chain(others)));
    bytes(&format!(
        "PCInitiate[ SRP[00000000 {:08x} {IETF} {}] LSP[00000009 T17['tree/{number}']] ERO[{ero}] ]",
        number + 1,
        flow(number)
    ))
}

/// Reports a join of the nth flow under chen.
pub fn join(plsp_id: u32, flow: &str, identifiers: &str) -> Vec<u8> {
    bytes(&format!(
        "PCRpt[ SRP[00000004 00000000 {CHEN} {flow}] LSP[{plsp_id:05x}018 {identifiers}] ERO[] ]"
    ))
}

/// What an ingress says to a PCInitiate or a PCUpd of a path: the same objects, with the path up.
pub fn acknowledge(mut request: Vec<u8>, last_plsp_id: &mut u32) -> Vec<u8> {
    let lsp = 4 + usize::from(u16::from_be_bytes([request[6], request[7]])) + 4;
    let mut word = u32::from_be_bytes(request[lsp..lsp + 4].try_into().unwrap());
    if word >> 12 == 0 {
        *last_plsp_id += 1;
        word |= *last_plsp_id << 12;
    }
    request[1] = 10;
    let is_removal = request[11] & 1 == 1;
    request[lsp..lsp + 4]
        .copy_from_slice(&(word | if is_removal { 0x84 } else { 0x90 }).to_be_bytes());
    request
}

pub fn bgp(kind: u8, body: &[u8]) -> Vec<u8> {
    [
        &[0xff; 16][..],
        &(19 + body.len() as u16).to_be_bytes(),
        &[kind],
        body,
    ]
    .concat()
}

/// An OPEN from AS 65000 with no hold timer, and the KEEPALIVE that follows it.
pub fn bgp_greeting(router: Ipv4Addr) -> Vec<u8> {
    [
        bgp(
            1,
            &bytes(&format!("04 fde8 0000 {router} 08 0206 0104 4004 0047")),
        ),
        bgp(4, &[]),
    ]
    .concat()
}

/// Advertises a router's node, or its link to another, with these TLVs; or withdraws it.
pub fn bgp_update(near: Ipv4Addr, far: Option<Ipv4Addr>, tlvs: Option<&str>) -> Vec<u8> {
    let node = |kind: u16, router| format!("T{kind}[T512[0000fde8] T515[{router}]]");
    let descriptors = bytes(&format!(
        "05 00*8 {} {}",
        node(256, near),
        far.map(|far| node(257, far)).unwrap_or_default()
    ));
    let nlri = [
        &[0, 1 + u8::from(far.is_some()), 0, descriptors.len() as u8][..],
        &descriptors,
    ]
    .concat();
    let attribute = |kind: u8, value: &[u8]| {
        [
            &[0x90, kind][..],
            &(value.len() as u16).to_be_bytes(),
            value,
        ]
        .concat()
    };
    let attributes = match tlvs {
        Some(tlvs) => [
            bytes("400101 00 400200 400504 00000064"),
            attribute(14, &[bytes(&format!("400447 04 {near} 00")), nlri].concat()),
            attribute(29, &bytes(tlvs)),
        ]
        .concat(),
        None => attribute(15, &[bytes("400447"), nlri].concat()),
    };
    bgp(
        2,
        &[&(attributes.len() as u32).to_be_bytes()[..], &attributes].concat(),
    )
}
