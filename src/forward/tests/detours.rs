//! A diverted adjacency in both forwarders, against the rule of local repair written out by hand.
//!
//! The adjacency leaves by port 0. Its tunnels start on port 1: by a link, or by a routed adjacency.

use std::net::IpAddr;
use std::time::Duration;

use super::cases::{Case, drain, ports};
use super::model::*;
use super::{Backend, Frame, Rig, assert_all_equal, backends, mac, stages};
use crate::bier::header::entropy;
use crate::bier::{Adjacency, Bift, BitString, Bsl, Bypass, Diversion, Encapsulation, OuterHeader};
use crate::model::Forwarder;
use crate::model::tables::{DeliveryKey, FlowKey, Imposition, Settings};
use crate::simulation::Dice;

const OWN_BIFT_ID: u32 = 1000;

struct Tunnel {
    /// With none, it ends at the neighbour.
    serves: Bits,
    first_hop: Way,
    rest_of_way: Bits,
    inner_bift_id: u32,
}

struct Router {
    bsl: Bsl,
    is_mpls: bool,
    ends: [IpAddr; 2],
    /// The first is the diverted one.
    adjacencies: [(u32, Way); 4],
    neighbor_bits: Bits,
    tunnels: Vec<Tunnel>,
    /// Every position that has a meaning.
    positions: Vec<u32>,
}

/// A header with Proto 1 in front of the packet, which takes the MPLS form.
fn wrapped(outer: &Packet, is_mpls: bool, inner: &Packet) -> Vec<u8> {
    let mut bytes = outer.bytes(is_mpls);
    bytes.truncate(12 + outer.bsl as usize / 8);
    bytes[9] = bytes[9] & 0xc0 | 1;
    bytes.extend(
        Packet {
            nibble: 5,
            ..inner.clone()
        }
        .bytes(true),
    );
    bytes
}

impl Router {
    fn new(dice: &mut Dice, bsl: Bsl) -> Self {
        let mut positions = Vec::new();
        while positions.len() < 12 {
            let position = 1 + dice.below(bsl.bits() as usize) as u32;
            positions.extend((!positions.contains(&position)).then_some(position));
        }
        let ends = dice.pick(&[["192.0.2.1", "192.0.2.9"], ["2001:db8::1", "2001:db8::9"]]);
        let ends = ends.map(|text| text.parse().unwrap());
        let link = |port, bift_id| Way::Link {
            port,
            bift_id,
            dnc: false,
        };
        let routed = Way::Routed {
            port: 1,
            bift_id: 2002,
            ends,
        };
        let ways = [link(0, 2000), link(1, 2001), routed, Way::Decap];
        let served = [&positions[4..6], &positions[6..7], &[]];
        let tunnels =
            served[..2 + dice.below(2)]
                .iter()
                .zip(3000..)
                .map(|(serves, inner_bift_id)| Tunnel {
                    serves: serves.iter().copied().collect(),
                    first_hop: dice.pick(&ways[1..3]),
                    rest_of_way: positions[9..]
                        .iter()
                        .copied()
                        .filter(|_| dice.one_in(2))
                        .collect(),
                    inner_bift_id,
                });
        Self {
            tunnels: tunnels.collect(),
            bsl,
            is_mpls: dice.one_in(2),
            ends,
            adjacencies: std::array::from_fn(|index| (positions[index], ways[index])),
            neighbor_bits: positions[4..9].iter().copied().collect(),
            positions,
        }
    }

    fn bift(&self, case: &Case) -> Bift {
        let adjacencies = self.adjacencies.map(|(position, way)| Adjacency {
            position,
            targets: vec![(case.target(&way), false)],
        });
        let bypass = |tunnel: &Tunnel| Bypass {
            serves: tunnel.serves.iter().copied().collect(),
            first_hop: case.target(&tunnel.first_hop),
            header: OuterHeader {
                bits: BitString::new(self.bsl, tunnel.rest_of_way.iter().copied()),
                inner_bift_id: tunnel.inner_bift_id,
            },
        };
        let diversion = Diversion {
            position: self.adjacencies[0].0,
            neighbor_bits: self.neighbor_bits.iter().copied().collect(),
            bypasses: self.tunnels.iter().map(bypass).collect(),
        };
        let mut branches = Bift::te_branches(self.bsl, &adjacencies);
        diversion.apply(self.bsl, &mut branches);
        Bift {
            bsl: self.bsl,
            encapsulation: if self.is_mpls {
                Encapsulation::Mpls
            } else {
                Encapsulation::Ethernet
            },
            nibble: 5,
            seed: 0,
            branches,
        }
    }

    fn on_link(&self, to: usize, from: usize, bytes: &[u8]) -> Vec<u8> {
        ethernet(
            mac(to).0,
            mac(from).0,
            if self.is_mpls { 0x8847 } else { 0xab37 },
            bytes,
        )
    }

    /// `packet` goes this way, with `inner` behind it if it is a tunnel.
    fn leaving(&self, way: Way, packet: &Packet, inner: Option<&Packet>) -> Option<Frame> {
        let bytes = |bift_id, is_mpls| {
            let packet = Packet {
                bift_id,
                ..packet.clone()
            };
            inner.map_or_else(
                || packet.bytes(is_mpls),
                |inner| wrapped(&packet, is_mpls, inner),
            )
        };
        match way {
            Way::Link { port, bift_id, .. } => Some((
                port,
                self.on_link(0x10 + port, port, &bytes(bift_id, self.is_mpls)),
            )),
            Way::Routed {
                port,
                bift_id,
                ends,
            } => {
                let routed = packet.routed(ends, &bytes(bift_id, true));
                Some((
                    port,
                    ethernet(
                        mac(0x10 + port).0,
                        mac(port).0,
                        ethertype_of(ends[0]),
                        &routed,
                    ),
                ))
            }
            Way::Decap | Way::Dead => None,
        }
    }

    /// `packet` has the TTL of its copies.
    fn replicate(&self, packet: &Packet, delivered: &Datagram, out: &mut Vec<Frame>) {
        let others = &packet.bits - &self.adjacencies.iter().map(|(bit, _)| *bit).collect();
        let with = |bits| Packet {
            bits,
            ..packet.clone()
        };
        for (bit, way) in self.adjacencies.into_iter().skip(1) {
            if packet.bits.contains(&bit) {
                let local = || Some((4, delivered.frame(mac(4).0)));
                out.extend(
                    self.leaving(way, &with(others.clone()), None)
                        .or_else(local),
                );
            }
        }
        let (diverted, direct) = self.adjacencies[0];
        if !packet.bits.contains(&diverted) {
            return;
        }
        let tunnelled = |tunnel: &Tunnel, bits| {
            let outer = Packet {
                ttl: 255,
                ..with(tunnel.rest_of_way.clone())
            };
            let inner = Packet {
                bift_id: tunnel.inner_bift_id,
                ..with(bits)
            };
            self.leaving(tunnel.first_hop, &outer, Some(&inner))
        };
        let mut left = others.clone();
        for tunnel in self
            .tunnels
            .iter()
            .filter(|tunnel| !tunnel.serves.is_disjoint(&others))
        {
            out.extend(tunnelled(tunnel, &others - &self.neighbor_bits));
            left = &left - &tunnel.serves;
        }
        if !left.is_disjoint(&self.neighbor_bits) {
            out.extend(
                match self.tunnels.iter().find(|tunnel| tunnel.serves.is_empty()) {
                    Some(tunnel) => tunnelled(tunnel, left),
                    None => self.leaving(direct, &with(left), None),
                },
            );
        }
    }

    /// Sends a packet in: from a source, on a link, at the end of a tunnel, or in one that passes.
    fn send(
        &self,
        dice: &mut Dice,
        rig: &Rig,
        forwarder: &mut dyn Forwarder,
        payload: Datagram,
        out: &mut Vec<Frame>,
    ) {
        let hop_later = Datagram {
            ttl: payload.ttl - 1,
            ..payload.clone()
        };
        let packet = Packet {
            bift_id: OWN_BIFT_ID,
            ttl: 9,
            nibble: 5,
            bsl: self.bsl.bits(),
            entropy: entropy(payload.source, payload.group),
            bfir_id: BFIR_ID,
            bits: self
                .positions
                .iter()
                .copied()
                .filter(|_| !dice.one_in(3))
                .collect(),
            label: dice.pick(&[0, 100]),
            payload,
        };
        let (label, group) = (packet.label, packet.payload.group);
        let key = DeliveryKey {
            label,
            group,
            source: None,
        };
        forwarder
            .set_delivery(key, Some(vec![rig.ifindexes[4]]))
            .unwrap();
        let arrived = Packet {
            ttl: 8,
            ..packet.clone()
        };
        let outer = |bits| Packet {
            bits,
            ttl: 200,
            ..packet.clone()
        };
        let bytes = match dice.below(4) {
            0 => {
                let key = FlowKey {
                    label,
                    group: group.into(),
                    source: packet.payload.source.into(),
                };
                let sets = vec![(
                    OWN_BIFT_ID,
                    BitString::new(self.bsl, packet.bits.iter().copied()),
                )];
                forwarder
                    .set_flow(
                        key,
                        Some(Imposition {
                            marking: Default::default(),
                            treatment: Default::default(),
                            bfir_id: BFIR_ID,
                            ttl: 8,
                            sets,
                        }),
                    )
                    .unwrap();
                self.replicate(
                    &Packet {
                        payload: hop_later.clone(),
                        ..arrived
                    },
                    &hop_later,
                    out,
                );
                return rig.send(&(2 + usize::from(label != 0), packet.payload.frame([2; 6])));
            }
            1 => {
                self.replicate(&arrived, &hop_later, out);
                packet.bytes(self.is_mpls)
            }
            2 => {
                self.replicate(&arrived, &hop_later, out);
                wrapped(&outer(Bits::new()), self.is_mpls, &packet)
            }
            _ => {
                let ((bit, way), next) = (dice.pick(&self.adjacencies[..2]), self.positions[4]);
                out.extend(self.leaving(
                    way,
                    &Packet {
                        ttl: 199,
                        ..outer([next].into())
                    },
                    Some(&packet),
                ));
                wrapped(&outer([bit, next].into()), self.is_mpls, &packet)
            }
        };
        rig.send(&(0, self.on_link(0, 0x10, &bytes)));
    }
}

#[test]
fn both_forwarders_divert_wrap_and_unwrap_as_the_rule_says_and_never_divert_a_tunnel() {
    let counts = backends().into_iter().map(|choice| {
        Rig::run(|rig| {
            let (mut forwarder, mut copies) = (rig.start(choice, ports(&rig)), 0);
            for seed in 0..28 {
                let (mut dice, mut case, mut expected) =
                    (Dice(seed), Case::new(seed, &rig, 2), Vec::new());
                let router = Router::new(&mut dice, case.bsl);
                let settings = Settings {
                    bfr_prefix: router.ends[0],
                    ingress_hold: Duration::ZERO,
                    routed_from: Vec::new(),
                };
                forwarder.set_settings(settings).unwrap();
                forwarder
                    .set_bift(OWN_BIFT_ID, Some(router.bift(&case)))
                    .unwrap();
                for _ in 0..8 {
                    let payload = Datagram {
                        ttl: 16,
                        ..case.datagram()
                    };
                    router.send(&mut dice, &rig, &mut *forwarder, payload, &mut expected);
                    drain(&rig, &*forwarder);
                }
                expected.sort();
                assert_same(
                    &rig.collect(expected.len()),
                    &expected,
                    &format!("{choice:?}, seed {seed}"),
                );
                copies += expected.len();
            }
            assert!(copies > 400, "{copies}");
            (stages(&*forwarder, choice, 50), forwarder.drops())
        })
    });
    assert_all_equal(counts);
}

#[test]
fn a_packet_that_a_detour_makes_too_big_is_fragmented_behind_both_headers() {
    // No link with XDP carries such a frame.
    for choice in [Backend::Tc, Backend::Userspace] {
        Rig::run(|rig| {
            let mut forwarder = rig.start(choice, ports(&rig));
            let case = Case::new(6, &rig, 2);
            let mut router = Router::new(&mut Dice(6), case.bsl);
            router.tunnels[0].first_hop = router.adjacencies[1].1;
            forwarder
                .set_bift(OWN_BIFT_ID, Some(router.bift(&case)))
                .unwrap();
            let payload = Datagram {
                source: [10, 1, 0, 10].into(),
                group: [232, 1, 1, 1].into(),
                ttl: 16,
                dscp: 0,
                data: vec![7; 8400],
            };
            let bits = [router.adjacencies[0].0, router.positions[4]].into();
            let packet = Packet {
                bift_id: OWN_BIFT_ID,
                ttl: 9,
                nibble: 5,
                bsl: 4096,
                entropy: 1,
                bfir_id: 1,
                bits,
                label: 0,
                payload,
            };
            let (mut bytes, mut whole) = (packet.bytes(router.is_mpls), Vec::new());
            // The Don't Fragment flag moves to the identification, which keeps the checksum.
            bytes[12 + 512 + 4..][..4].rotate_left(2);
            rig.send(&(0, router.on_link(0, 0x10, &bytes)));
            router.replicate(
                &Packet {
                    ttl: 8,
                    ..packet.clone()
                },
                &packet.payload,
                &mut whole,
            );

            let (headers, fragments) = (14 + 2 * (12 + 512), rig.collect(2));
            assert!(
                fragments
                    .iter()
                    .all(|(_, frame)| frame[..headers] == whole[0].1[..headers]),
                "{choice:?}"
            );
            let data: usize = fragments
                .iter()
                .map(|(_, frame)| frame.len() - headers - 20)
                .sum();
            assert_eq!((fragments.len(), data), (2, 8 + 8400), "{choice:?}");
        });
    }
}
