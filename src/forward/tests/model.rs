//! The forwarding rules of RFC 8279 section 6.5 and RFC 9262 section 4.4, and the packets of
//! RFC 8296 and RFC 7510, written for reading. Only the two hashes are the forwarders' own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use etherparse::{IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder, ip_number};

use super::{Frame, mac};
use crate::bier::header::entropy;
use crate::bier::{Bift, Mode};
use crate::model::tables::{DeliveryKey, FlowKey};

pub type Bits = BTreeSet<u32>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Decap,
    Dead,
    Link {
        port: usize,
        bift_id: u32,
        dnc: bool,
    },
    Routed {
        port: usize,
        bift_id: u32,
        ends: [IpAddr; 2],
    },
}

/// One set. An entry with several ways is ECMP.
pub struct Table {
    pub mode: Mode,
    pub entries: Vec<(u32, Vec<Way>)>,
    /// For its settings and its hash; the model does not look at its branches.
    pub bift: Bift,
    pub is_mpls: bool,
}

#[derive(Default)]
pub struct Model {
    pub tables: BTreeMap<u32, Table>,
    pub flows: BTreeMap<FlowKey, Vec<(u32, Bits)>>,
    /// The BIER TTL that every flow starts with.
    pub first_ttl: u8,
    pub deliveries: BTreeMap<DeliveryKey, Vec<usize>>,
}

#[derive(Clone, Debug)]
pub struct Datagram {
    pub source: IpAddr,
    pub group: IpAddr,
    pub ttl: u8,
    pub dscp: u8,
    pub data: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub bift_id: u32,
    pub ttl: u8,
    pub nibble: u8,
    pub bsl: u32,
    pub entropy: u32,
    pub bfir_id: u16,
    pub bits: Bits,
    pub label: u32,
    pub payload: Datagram,
}

pub const BFIR_ID: u16 = 77;

/// IP and UDP around some data.
pub fn udp(
    [from, to]: [IpAddr; 2],
    ttl: u8,
    dscp: u8,
    flow_label: u32,
    ports: [u16; 2],
    data: &[u8],
) -> Vec<u8> {
    let header = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header =
                Ipv4Header::new(0, ttl, ip_number::UDP, from.octets(), to.octets()).unwrap();
            IpHeaders::Ipv4(
                Ipv4Header {
                    dscp: dscp.try_into().unwrap(),
                    ..header
                },
                Default::default(),
            )
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (source, destination, flow_label) =
                (from.octets(), to.octets(), flow_label.try_into().unwrap());
            IpHeaders::Ipv6(
                Ipv6Header {
                    traffic_class: dscp << 2,
                    flow_label,
                    hop_limit: ttl,
                    source,
                    destination,
                    ..Default::default()
                },
                Default::default(),
            )
        }
        _ => panic!("{from} and {to}"),
    };
    let mut out = Vec::new();
    PacketBuilder::ip(header)
        .udp(ports[0], ports[1])
        .write(&mut out, data)
        .unwrap();
    out
}

pub fn ethernet(to: [u8; 6], from: [u8; 6], ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&to[..], &from, &ethertype.to_be_bytes(), payload].concat()
}

#[track_caller]
pub fn assert_same(got: &[Frame], expected: &[Frame], context: &str) {
    let odd = |these: &[Frame], those: &[Frame]| {
        let first = these.iter().find(|frame| !those.contains(frame));
        first.map(|(port, frame)| (*port, hex::encode(frame)))
    };
    assert!(
        got == expected,
        "{context}: missing {:?}, extra {:?}",
        odd(expected, got),
        odd(got, expected)
    );
}

pub fn ethertype_of(address: IpAddr) -> u16 {
    if address.is_ipv4() { 0x0800 } else { 0x86dd }
}

impl Datagram {
    pub fn bytes(&self) -> Vec<u8> {
        udp(
            [self.source, self.group],
            self.ttl,
            self.dscp,
            0,
            [5000, 5000],
            &self.data,
        )
    }

    pub fn frame(&self, from: [u8; 6]) -> Vec<u8> {
        let to = match self.group {
            IpAddr::V4(group) => {
                (0x0100_5e00_0000 | u64::from(group.to_bits() & 0x7f_ffff)).to_be_bytes()
            }
            IpAddr::V6(group) => {
                (0x3333_0000_0000 | u64::from(group.to_bits() as u32)).to_be_bytes()
            }
        };
        ethernet(
            to[2..].try_into().unwrap(),
            from,
            ethertype_of(self.group),
            &self.bytes(),
        )
    }

    /// `None` if it may go no further.
    fn after_a_hop(&self) -> Option<Self> {
        (self.ttl > 1).then(|| Self {
            ttl: self.ttl - 1,
            ..self.clone()
        })
    }
}

impl Packet {
    pub fn bytes(&self, is_mpls: bool) -> Vec<u8> {
        let (dscp, version) = (
            u32::from(self.payload.dscp),
            if self.payload.group.is_ipv4() { 4 } else { 6 },
        );
        let (class, dscp_field) = if is_mpls { (dscp >> 3, 0) } else { (0, dscp) };
        let words = [
            self.bift_id << 12 | class << 9 | 0x100 | u32::from(self.ttl),
            u32::from(self.nibble) << 28 | (self.bsl.ilog2() - 5) << 20 | self.entropy,
            dscp_field << 22
                | if self.label == 0 { version } else { 2 } << 16
                | u32::from(self.bfir_id),
        ];
        let octet = |index: u32| {
            (0..8)
                .filter(|bit| self.bits.contains(&(self.bsl - 8 * index - bit)))
                .map(|bit| 0x80 >> bit)
                .sum::<u8>()
        };
        let label = (self.label != 0).then_some(self.label << 12 | dscp >> 3 << 9 | 0x1ff);
        let head = words
            .into_iter()
            .flat_map(u32::to_be_bytes)
            .chain((0..self.bsl / 8).map(octet));
        head.chain(label.into_iter().flat_map(u32::to_be_bytes))
            .chain(self.payload.bytes())
            .collect()
    }

    pub fn in_tunnel(&self, ends: [IpAddr; 2]) -> Vec<u8> {
        let inner = Self {
            nibble: 5,
            ..self.clone()
        }
        .bytes(true);
        self.routed(ends, &inner)
    }

    /// IP and UDP around the bytes that stand for it.
    pub fn routed(&self, ends: [IpAddr; 2], inner: &[u8]) -> Vec<u8> {
        let mut packet = udp(
            ends,
            64,
            self.payload.dscp,
            self.entropy,
            [0xc000 | self.entropy as u16 & 0x3fff, 6635],
            inner,
        );
        if ends[0].is_ipv4() {
            packet[26..28].fill(0);
        }
        packet
    }
}

impl Table {
    fn copies(&self, packet: &Packet) -> Vec<(Way, Bits)> {
        let choose = |ways: &[Way]| ways[self.bift.way(packet.entropy) as usize % ways.len()];
        let chosen = || self.entries.iter().map(|(bit, ways)| (*bit, choose(ways)));
        let (mut bits, mut copies) = (packet.bits.clone(), Vec::new());
        if self.mode == Mode::Te {
            let others = &bits - &chosen().map(|(bit, _)| bit).collect();
            for (bit, way) in chosen().filter(|(bit, _)| bits.contains(bit)) {
                let kept = matches!(way, Way::Link { dnc: true, .. }).then_some(bit);
                copies.push((way, others.iter().copied().chain(kept).collect()));
            }
            return copies;
        }
        while let Some(&lowest) = bits.first() {
            if let Some((_, way)) = chosen().find(|(bit, _)| *bit == lowest) {
                let mask: Bits = chosen()
                    .filter(|(_, other)| *other == way)
                    .map(|(bit, _)| bit)
                    .collect();
                copies.push((way, &bits & &mask));
                bits = &bits - &mask;
            }
            bits.remove(&lowest);
        }
        copies
    }

    /// `packet` has the TTL of its copies. Says whether it is for this router too.
    fn replicate(&self, packet: &Packet, out: &mut Vec<Frame>) -> bool {
        let copies = self.copies(packet);
        for (way, bits) in copies.iter().filter(|_| packet.ttl > 0) {
            let copy = |bift_id| Packet {
                bift_id,
                bits: bits.clone(),
                nibble: self.bift.nibble,
                ..packet.clone()
            };
            let (port, ethertype, bytes) = match *way {
                Way::Decap | Way::Dead => continue,
                Way::Link { port, bift_id, .. } => (
                    port,
                    if self.is_mpls { 0x8847 } else { 0xab37 },
                    copy(bift_id).bytes(self.is_mpls),
                ),
                Way::Routed {
                    port,
                    bift_id,
                    ends,
                } => (port, ethertype_of(ends[0]), copy(bift_id).in_tunnel(ends)),
            };
            out.push((
                port,
                ethernet(mac(0x10 + port).0, mac(port).0, ethertype, &bytes),
            ));
        }
        copies.iter().any(|(way, _)| *way == Way::Decap)
    }
}

impl Model {
    /// A sound packet has come from a neighbour.
    pub fn receive(&self, packet: &Packet, out: &mut Vec<Frame>) {
        let Some((table, ttl)) = self
            .tables
            .get(&packet.bift_id)
            .zip(packet.ttl.checked_sub(1))
        else {
            return;
        };
        if table.replicate(
            &Packet {
                ttl,
                ..packet.clone()
            },
            out,
        ) && let Some(payload) = packet.payload.after_a_hop()
        {
            self.deliver(packet.label, &payload, out);
        }
    }

    /// A datagram has come from an allowed source.
    pub fn enter(&self, label: u32, datagram: &Datagram, out: &mut Vec<Frame>) {
        let matching = self.flows.iter().filter(|(key, _)| {
            key.label == label
                && key.group.contains(&datagram.group)
                && key.source.contains(&datagram.source)
        });
        let best =
            matching.max_by_key(|(key, _)| (key.group.prefix_len(), key.source.prefix_len()));
        let Some(((_, sets), payload)) = best.zip(datagram.after_a_hop()) else {
            return;
        };
        let mut is_ours = false;
        for (bift_id, bits) in sets.iter().cloned() {
            let (table, entropy) = (
                &self.tables[&bift_id],
                entropy(payload.source, payload.group),
            );
            let packet = Packet {
                bift_id,
                ttl: self.first_ttl,
                nibble: 0,
                bsl: table.bift.bsl.bits(),
                entropy,
                bfir_id: BFIR_ID,
                bits,
                label,
                payload: payload.clone(),
            };
            is_ours |= table.replicate(&packet, out);
        }
        if is_ours {
            self.deliver(label, &payload, out);
        }
    }

    fn deliver(&self, label: u32, datagram: &Datagram, out: &mut Vec<Frame>) {
        let ports = |source| {
            self.deliveries.get(&DeliveryKey {
                label,
                group: datagram.group,
                source,
            })
        };
        let ports = ports(Some(datagram.source)).or(ports(None));
        out.extend(
            ports
                .into_iter()
                .flatten()
                .map(|&port| (port, datagram.frame(mac(port).0))),
        );
    }
}
