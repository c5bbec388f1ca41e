//! Seeded tables and packets, with what the model makes of them.
//!
//! Ports 0 and 1 are core links, 2 and 3 have sources (3 in a VPN), and 4 and 5 have receivers.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::model::*;
use super::{Frame, Rig, mac};
use crate::bier::{
    Action, Adjacency, Bift, BitString, Bsl, Egress, Encapsulation, Mode, Route, Target, Tunnel,
    Unusable,
};
use crate::model::Forwarder;
use crate::model::tables::{DeliveryKey, FlowKey, Imposition, Port, Settings};
use crate::simulation::Dice;

const LABELS: [u32; 2] = [0, 100];
/// More ports than two of the kernel's cells hold.
const LONG_LIST: [usize; 23] = [
    4, 4, 5, 4, 4, 4, 5, 4, 4, 4, 4, 5, 5, 5, 4, 5, 5, 5, 5, 5, 5, 5, 4,
];
const SOURCES: [[&str; 2]; 2] = [
    ["10.1.0.10", "10.1.0.200"],
    ["2001:db8:1::10", "2001:db8:1::8000"],
];
const GROUPS: [[&str; 2]; 2] = [["232.1.1.1", "232.129.1.2"], ["ff3e::8000:1", "ff05::1:2"]];
const PREFIXES: [[&str; 2]; 2] = [["192.0.2.1", "192.0.2.9"], ["2001:db8::1", "2001:db8::9"]];

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// One seed's router.
pub struct Case<'a> {
    dice: Dice,
    rig: &'a Rig,
    links: usize,
    pub model: Model,
    pub bsl: Bsl,
    /// Its BFR-prefix, and that of its routed neighbour.
    ends: [IpAddr; 2],
}

impl<'a> Case<'a> {
    /// Copies leave by the first `links` ports.
    pub fn new(seed: u64, rig: &'a Rig, links: usize) -> Self {
        let mut dice = Dice(seed);
        let (bsl, ends) = (
            Bsl::from_code(1 + (seed % 7) as u8).unwrap(),
            dice.pick(&PREFIXES).map(ip),
        );
        let mut case = Self {
            dice,
            rig,
            links,
            model: Model {
                first_ttl: [64, 1, 65, 255][seed as usize % 4],
                ..Model::default()
            },
            bsl,
            ends,
        };
        for bift_id in 1000..1003 {
            let table = case.table();
            case.model.tables.insert(bift_id, table);
        }
        for _ in 0..12 {
            let (Datagram { source, group, .. }, label) =
                (case.datagram(), case.dice.pick(&LABELS));
            let [wide_group, wide_source] = [group, source].map(|address| {
                let full = IpNet::from(address).prefix_len();
                IpNet::new_assert(address, case.dice.pick(&[full, full, full - 9, 8, 0])).trunc()
            });
            let sets = Vec::from_iter(
                (1000..1001 + case.dice.below(3) as u32)
                    .map(|bift_id| (bift_id, case.bits(bift_id))),
            );
            case.model.flows.insert(
                FlowKey {
                    label,
                    group: wide_group,
                    source: wide_source,
                },
                sets,
            );
            let key = DeliveryKey {
                label,
                group,
                source: case.dice.one_in(2).then_some(source),
            };
            case.model.deliveries.insert(
                key,
                case.dice
                    .pick(&[&[][..], &[4], &[5], &[4, 5], &LONG_LIST])
                    .into(),
            );
        }
        case
    }

    fn position(&mut self) -> u32 {
        let any = 1 + self.dice.below(self.bsl.bits() as usize) as u32;
        self.dice
            .pick(&[1, self.bsl.bits(), any, any, any, any, any, any])
    }

    fn way(&mut self, mode: Mode) -> Way {
        let (port, bift_id) = (
            self.dice.below(self.links),
            2000 + self.dice.below(3) as u32,
        );
        match self.dice.below(8) {
            0 => Way::Decap,
            1 => Way::Dead,
            2 if mode == Mode::Te => Way::Routed {
                port,
                bift_id,
                ends: self.ends,
            },
            other => Way::Link {
                port,
                bift_id,
                dnc: other == 3 && mode == Mode::Te,
            },
        }
    }

    fn table(&mut self) -> Table {
        let (mode, is_mpls) = (
            self.dice.pick(&[Mode::Te, Mode::Te, Mode::Bier]),
            self.dice.one_in(2),
        );
        let mut entries: Vec<(u32, Vec<Way>)> = Vec::new();
        for _ in 0..self.dice.pick(&[3, 8, 100]) {
            let (bit, members) = (self.position(), self.dice.pick(&[1, 1, 1, 2, 3]));
            if mode == Mode::Te || entries.iter().all(|(other, _)| *other != bit) {
                entries.push((bit, (0..members).map(|_| self.way(mode)).collect()));
            }
        }
        let adjacency = |(position, ways): &(u32, Vec<Way>)| Adjacency {
            position: *position,
            targets: ways
                .iter()
                .map(|way| (self.target(way), matches!(way, Way::Link { dnc: true, .. })))
                .collect(),
        };
        let route = |(position, ways): &(u32, Vec<Way>)| Route {
            position: *position,
            targets: ways.iter().map(|way| self.target(way)).collect(),
        };
        let branches = match mode {
            Mode::Te => Bift::te_branches(self.bsl, &Vec::from_iter(entries.iter().map(adjacency))),
            Mode::Bier => Bift::plain_branches(
                self.bsl,
                &Vec::from_iter(entries.iter().map(route)),
                Target {
                    counter: 9,
                    action: Action::Drop(Unusable::NoRoute),
                },
            ),
        };
        let (encapsulation, nibble) = if is_mpls {
            (Encapsulation::Mpls, 5)
        } else {
            (Encapsulation::Ethernet, self.dice.pick(&[0, 5]))
        };
        Table {
            mode,
            entries,
            is_mpls,
            bift: Bift {
                bsl: self.bsl,
                encapsulation,
                nibble,
                seed: self.dice.below(1 << 32) as u32,
                branches,
            },
        }
    }

    pub fn target(&self, way: &Way) -> Target {
        let send = |port, bift_id, tunnel| {
            (
                port as u16,
                Action::Send(Egress {
                    bift_id,
                    hop: self.rig.hop(port),
                    tunnel,
                }),
            )
        };
        let (counter, action) = match *way {
            Way::Decap => (2, Action::Decap),
            Way::Dead => (3, Action::Drop(Unusable::LinkDown)),
            Way::Link { port, bift_id, .. } => send(port, bift_id, None),
            Way::Routed {
                port,
                bift_id,
                ends: [local, remote],
            } => send(port, bift_id, Some(Tunnel { local, remote })),
        };
        Target { counter, action }
    }

    /// Some or all of a table's bits, and a few others.
    fn bits(&mut self, bift_id: u32) -> Bits {
        let (sparseness, others) = (
            self.dice.pick(&[1, 2, 10]),
            [self.position(), self.position()],
        );
        let ours = self.model.tables[&bift_id]
            .entries
            .iter()
            .map(|(bit, _)| *bit);
        ours.filter(|_| self.dice.one_in(sparseness))
            .chain(others)
            .collect()
    }

    pub fn datagram(&mut self) -> Datagram {
        let (family, length) = (self.dice.below(2), self.dice.pick(&[0, 1, 18, 333, 1316]));
        Datagram {
            source: ip(self.dice.pick(&SOURCES[family])),
            group: ip(self.dice.pick(&GROUPS[family])),
            ttl: self.dice.pick(&[1, 2, 16, 16, 255]),
            dscp: self.dice.below(64) as u8,
            data: (0..length).map(|_| self.dice.below(256) as u8).collect(),
        }
    }

    /// A frame to send in. Adds to `expected` what should come of it.
    pub fn frame(&mut self, expected: &mut Vec<Frame>) -> Frame {
        let (payload, vpn) = (self.datagram(), self.dice.below(2));
        if self.dice.one_in(3) {
            self.model.enter(LABELS[vpn], &payload, expected);
            return (2 + vpn, payload.frame([2; 6]));
        }
        let bift_id = 1000 + self.dice.below(3) as u32;
        let (is_routed, is_mpls) = (self.dice.one_in(4), self.model.tables[&bift_id].is_mpls);
        let packet = Packet {
            bift_id,
            ttl: self.dice.pick(&[0, 1, 2, 64, 64, 255]),
            nibble: if is_mpls {
                5
            } else {
                self.dice.below(16) as u8
            },
            bsl: self.bsl.bits(),
            entropy: self.dice.below(1 << 20) as u32,
            bfir_id: self.dice.below(1 << 16) as u16,
            bits: self.bits(bift_id),
            label: LABELS[vpn],
            payload,
        };
        let (mut port, mut bytes, mut from) = (0, packet.bytes(is_mpls), self.ends[1]);
        match (self.dice.below(24), is_routed) {
            (0, _) => port = 4,
            (1, true) => from = ip(SOURCES[usize::from(from.is_ipv6())][0]),
            (1, false) => bytes.truncate(self.dice.below(12 + self.bsl.bytes())),
            (2, false) => bytes[0] ^= 0x80,
            (3, false) => bytes[4] |= 1,
            (4, false) => bytes[5] ^= 0x80,
            _ => self.model.receive(&packet, expected),
        }
        let (ethertype, bytes) = if is_routed {
            (ethertype_of(from), packet.in_tunnel([from, self.ends[0]]))
        } else {
            (if is_mpls { 0x8847 } else { 0xab37 }, bytes)
        };
        (port, ethernet(mac(port).0, [2; 6], ethertype, &bytes))
    }

    /// Puts the model's tables in the forwarder, or takes them out again.
    pub fn program(&self, forwarder: &mut dyn Forwarder, present: bool) {
        let [bfr_prefix, remote] = self.ends;
        forwarder
            .set_settings(Settings {
                bfr_prefix,
                ingress_hold: Duration::ZERO,
                routed_from: vec![remote],
            })
            .unwrap();
        for (&bift_id, table) in &self.model.tables {
            forwarder
                .set_bift(bift_id, present.then(|| table.bift.clone()))
                .unwrap();
        }
        for (&key, sets) in &self.model.flows {
            let sets = sets
                .iter()
                .map(|(bift_id, bits)| (*bift_id, BitString::new(self.bsl, bits.iter().copied())))
                .collect();
            forwarder
                .set_flow(
                    key,
                    present.then_some(Imposition {
                        marking: Default::default(),
                        treatment: Default::default(),
                        bfir_id: BFIR_ID,
                        ttl: self.model.first_ttl,
                        sets,
                    }),
                )
                .unwrap();
        }
        for (&key, ports) in &self.model.deliveries {
            forwarder
                .set_delivery(
                    key,
                    present.then(|| ports.iter().map(|&port| self.rig.ifindexes[port]).collect()),
                )
                .unwrap();
        }
    }
}

pub fn ports(rig: &Rig) -> [Port; 6] {
    let sources = vec![
        "10.1.0.0/24".parse().unwrap(),
        "2001:db8:1::/64".parse().unwrap(),
    ];
    std::array::from_fn(|port| match port {
        0 | 1 => Port {
            core: true,
            routed: true,
            ..rig.port(port)
        },
        2 | 3 => Port {
            label: LABELS[port - 2],
            sources: sources.clone(),
            ..rig.port(port)
        },
        _ => rig.port(port),
    })
}

/// Returns once the forwarder has dealt with all that was sent in before.
pub fn drain(rig: &Rig, forwarder: &dyn Forwarder) {
    let seen = || {
        ["malformed", "not-core"]
            .map(|cause| forwarder.drops()[cause])
            .iter()
            .sum::<u64>()
    };
    let start = std::time::Instant::now();
    // No case makes these two drops in this number, so the sum can only be reached by the last.
    const MARKS: u64 = 100;
    for port in [0, 2, 3, 4] {
        let wanted = seen() + MARKS;
        (0..MARKS).for_each(|_| rig.send(&(port, ethernet(mac(port).0, [2; 6], 0xab37, &[0; 4]))));
        while seen() < wanted {
            assert!(start.elapsed() < Duration::from_secs(60));
            std::thread::yield_now();
        }
    }
}
