//! XDP takes every packet that it can, in every role, and from the first.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use super::cases::{Case, ports};
use super::model::{assert_same, ethernet};
use super::{Backend, Frame, PORTS, Rig, mac};
use crate::bier::{Action, Adjacency, Bift, Bsl, Egress, Encapsulation, Target};
use crate::model::Forwarder;
use crate::model::network::LinkKind;
use crate::model::tables::{ForwarderChoice, Port};

/// Returns once XDP forwards. The mount ends with the test's thread.
pub fn start(rig: &Rig, ports: impl IntoIterator<Item = Port>) -> Box<dyn Forwarder> {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let script = format!(
        "mount --make-rprivate /; mount -t bpf bpf /sys/fs/bpf
         for n in $(seq 0 {}); do ip link set p$n mtu 3000; ip link set w$n mtu 3000; ethtool -K w$n gro on; done",
        PORTS - 1
    );
    let status = Command::new("sh").args(["-ec", &script]).status();
    assert!(status.unwrap().success());
    let mut forwarder =
        crate::forward::open(ForwarderChoice::Kernel, Path::new("/sys/fs/bpf/bierd")).unwrap();
    let in_xdp = |port| Port {
        xdp: true,
        kind: LinkKind::Veth,
        ..port
    };
    let ports = Vec::from_iter(ports.into_iter().map(in_xdp));
    for (ifindex, port) in rig.ifindexes.into_iter().zip(&ports) {
        forwarder.set_port(ifindex, Some(port.clone())).unwrap();
    }
    forwarder.start().unwrap();

    // The ports become ready in order.
    let (last, start) = (ports.len() - 1, Instant::now());
    forwarder
        .set_bift(1, Some(bit_for_each(rig, 0..PORTS)))
        .unwrap();
    while forwarder.totals()["xdp"] == 0 {
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "{:?}",
            forwarder.problems()
        );
        rig.send(&for_ports(1 << last));
        assert_eq!(rig.collect(1).len(), 1);
    }
    forwarder.set_bift(1, None).unwrap();
    forwarder.clear_counters();
    forwarder
}

/// Bit n + 1 leads out of port n.
fn bit_for_each(rig: &Rig, ports: impl Iterator<Item = usize>) -> Bift {
    let adjacency = |port| {
        let action = Action::Send(Egress {
            bift_id: 1,
            hop: rig.hop(port),
            tunnel: None,
        });
        Adjacency {
            position: port as u32 + 1,
            targets: vec![(Target { counter: 0, action }, false)],
        }
    };
    let bsl = Bsl::try_from(64).unwrap();
    Bift {
        bsl,
        encapsulation: Encapsulation::Ethernet,
        nibble: 0,
        seed: 0,
        branches: Bift::te_branches(bsl, &Vec::from_iter(ports.map(adjacency))),
    }
}

fn for_ports(bits: u8) -> Frame {
    let header = [
        0, 0, 0x11, 9, 0, 0x10, 0, 0, 0, 4, 0, 1, 0, 0, 0, 0, 0, 0, 0, bits,
    ];
    (
        0,
        ethernet(mac(0).0, [2; 6], 0xab37, &[&header[..], &[0; 40]].concat()),
    )
}

#[test]
fn the_first_packet_for_a_new_set_of_links_goes_by_xdp_and_a_change_of_the_bift_undoes_nothing() {
    Rig::run(|rig| {
        let mut forwarder = rig.start(Backend::Xdp, ports(&rig));
        let mut sent = 0;
        for adjacencies in [PORTS, PORTS - 1] {
            forwarder
                .set_bift(1, Some(bit_for_each(&rig, 0..adjacencies)))
                .unwrap();
            for bits in [0b11, 0b1_0101, 0b1110, 0b1_1111, 0b1_1000] {
                rig.send(&for_ports(bits));
                let copies = rig.collect(bits.count_ones() as usize);
                assert_eq!(copies.iter().map(|(port, _)| 1 << port).sum::<u8>(), bits);
                sent += 1;
                assert_eq!(forwarder.totals()["xdp"], sent);
            }
        }
        assert!(forwarder.drops().values().all(|&count| count == 0));
    });
}

#[test]
fn xdp_takes_each_sound_packet_whose_headers_fit_and_makes_the_models_copies() {
    Rig::run(|rig| {
        let forwarder = &mut *rig.start(Backend::Xdp, ports(&rig));
        let (mut roles, mut lengths) = (BTreeSet::new(), BTreeSet::new());
        for seed in 0..140 {
            let mut case = Case::new(seed, &rig, 4);
            case.program(forwarder, true);
            let is_small = case.bsl.bits() <= 512
                && case
                    .model
                    .tables
                    .values()
                    .all(|table| table.bift.branches.len() <= 20);
            for _ in 0..40 {
                let mut expected = Vec::new();
                let frame = case.frame(&mut expected);
                expected.sort();
                let on = |port| expected.iter().filter(|copy| copy.0 == port).count();
                let must_take =
                    is_small && !expected.is_empty() && (0..PORTS).all(|port| on(port) <= 15);
                let start = Instant::now();
                // While the agent is far behind with its maps, tc stands in.
                loop {
                    let (before, drops) = (forwarder.totals(), forwarder.drops());
                    rig.send(&frame);
                    assert_same(
                        &rig.collect(expected.len()),
                        &expected,
                        &format!("seed {seed}"),
                    );
                    let totals = forwarder.totals().into_iter();
                    let new = BTreeMap::from_iter(
                        totals.map(|(stage, count)| (stage, count - before[stage])),
                    );
                    if new["xdp"] == 1 {
                        roles.insert(["ingress", "sent", "delivered"].map(|stage| new[stage] > 0));
                        lengths.insert(case.bsl.bits());
                    }
                    if new["xdp"] == 1 || !must_take || forwarder.drops() != drops {
                        break;
                    }
                    assert!(
                        start.elapsed() < Duration::from_secs(60),
                        "seed {seed}: {new:?}"
                    );
                }
            }
            case.program(forwarder, false);
        }
        for is_ingress in [false, true] {
            for [sends, delivers] in [[true, false], [false, true], [true, true]] {
                assert!(roles.contains(&[is_ingress, sends, delivers]), "{roles:?}");
            }
        }
        assert_eq!(lengths.len(), 7, "{lengths:?}");
    });
}
