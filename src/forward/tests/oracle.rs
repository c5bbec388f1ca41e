//! Seeded tables and packets give the same copies from the model and from both forwarders.

use std::collections::BTreeMap;

use super::cases::{Case, drain, ports};
use super::model::*;
use super::{Rig, assert_all_equal, backends, mac, stages};
use crate::bier::{Adjacency, Bift, Encapsulation, Mode};

#[test]
fn the_model_and_both_forwarders_make_the_same_copies_and_count_the_same() {
    let counts = backends().into_iter().map(|choice| {
        Rig::run(|rig| {
            let (mut forwarder, mut copies) = (rig.start(choice, ports(&rig)), 0);
            for seed in 0..if std::env::var_os("BIERD_VM").is_some() {
                28
            } else {
                140
            } {
                let (mut case, mut expected) = (Case::new(seed, &rig, 2), Vec::new());
                case.program(&mut *forwarder, true);
                (0..20).for_each(|_| rig.send(&case.frame(&mut expected)));
                drain(&rig, &*forwarder);
                case.program(&mut *forwarder, false);
                expected.sort();
                let got = rig.collect(expected.len());
                assert_same(&got, &expected, &format!("{choice:?}, seed {seed}"));
                copies += got.len();
            }
            assert!(copies > 1000, "{copies}");
            let adjacencies = BTreeMap::from_iter(
                (0..3).map(|counter| (counter, forwarder.adjacency_counters(counter))),
            );
            (
                stages(&*forwarder, choice, 100),
                forwarder.drops(),
                adjacencies,
            )
        })
    });
    assert_all_equal(counts);
}

#[test]
fn one_packet_at_bsl_4096_makes_64_copies_and_none_once_its_bift_is_withdrawn() {
    for choice in backends() {
        Rig::run(|rig| {
            let mut forwarder = rig.start(choice, ports(&rig));
            let mut case = Case::new(6, &rig, 2);
            let entries = Vec::from_iter((1..=64).map(|n| {
                (
                    64 * n,
                    vec![Way::Link {
                        port: 1,
                        bift_id: n,
                        dnc: false,
                    }],
                )
            }));
            let adjacencies = entries.iter().map(|(position, ways)| Adjacency {
                position: *position,
                targets: vec![(case.target(&ways[0]), false)],
            });
            let branches = Bift::te_branches(case.bsl, &Vec::from_iter(adjacencies));
            let bift = Bift {
                bsl: case.bsl,
                encapsulation: Encapsulation::Ethernet,
                nibble: 0,
                seed: 0,
                branches,
            };
            case.model.tables.insert(
                1000,
                Table {
                    mode: Mode::Te,
                    entries,
                    bift,
                    is_mpls: false,
                },
            );
            case.program(&mut *forwarder, true);
            let packet = Packet {
                bift_id: 1000,
                ttl: 9,
                nibble: 0,
                bsl: 4096,
                entropy: 0,
                bfir_id: 1,
                bits: (1..=4096).collect(),
                label: 0,
                payload: case.datagram(),
            };
            let (frame, mut expected) = (
                (0, ethernet(mac(0).0, [2; 6], 0xab37, &packet.bytes(false))),
                Vec::new(),
            );
            case.model.receive(&packet, &mut expected);
            rig.send(&frame);
            assert!(expected.len() == 64 && rig.collect(64) == expected);
            forwarder.set_bift(1000, None).unwrap();
            rig.send(&frame);
            drain(&rig, &*forwarder);
            assert_eq!(
                (rig.collect(0), forwarder.drops()["unknown-bift-id"]),
                (Vec::new(), 1)
            );
        });
    }
}
