//! XDP makes the model's copies, and leaves to tc whatever it cannot make.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use super::cases::{Case, ports};
use super::{Frame, Rig};
use crate::model::Forwarder;
use crate::model::tables::ForwarderChoice;

const LINKS: usize = 4;

/// The mount ends with the test's thread.
fn start(rig: &Rig, pin_dir: &std::path::Path) -> Box<dyn Forwarder> {
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    let script = format!(
        "mount --make-rprivate /; mount -t bpf bpf {pin_dir:?}
         for n in $(seq 0 {}); do ip link set p$n mtu 3000; ip link set w$n mtu 3000; ethtool -K w$n gro on; done",
        LINKS - 1
    );
    assert!(
        Command::new("sh")
            .args(["-ec", &script])
            .status()
            .unwrap()
            .success()
    );
    let mut forwarder = crate::forward::open(ForwarderChoice::Kernel, pin_dir).unwrap();
    for (number, mut port) in ports(rig).into_iter().enumerate() {
        (port.xdp, port.kind) = (number < LINKS, crate::model::network::LinkKind::Veth);
        forwarder
            .set_port(rig.ifindexes[number], Some(port))
            .unwrap();
    }
    forwarder.start().unwrap();
    forwarder
}

fn is_bier((_, frame): &Frame) -> bool {
    matches!(frame[12..14], [0xab, 0x37] | [0x88, 0x47])
}

#[test]
fn xdp_makes_the_same_copies_as_the_model_and_counts_them() {
    let pin_dir = tempfile::tempdir().unwrap();
    Rig::run(|mut rig| {
        let forwarder = &mut *start(&rig, pin_dir.path());
        let mut fanouts = BTreeSet::new();
        for seed in 0..140 {
            let mut case = Case::new(seed, &rig, LINKS);
            case.program(forwarder, true);
            let is_small = case
                .model
                .tables
                .values()
                .all(|table| table.bift.branches.len() <= 64);
            let frames = Vec::from_iter((0..40).map(|_| {
                let mut expected = Vec::new();
                (case.frame(&mut expected), expected)
            }));
            for (frame, mut expected) in frames {
                expected.sort();
                let links = BTreeSet::from_iter(expected.iter().map(|(port, _)| *port));
                let is_plain = is_bier(&frame)
                    && expected.iter().all(is_bier)
                    && links.len() == expected.len();
                let start = Instant::now();
                // Its first packets go by tc, so a frame that XDP should take is sent until it does.
                loop {
                    let before = (forwarder.totals(), forwarder.drops());
                    rig.send(&frame);
                    let mut totals = forwarder.totals();
                    totals
                        .iter_mut()
                        .for_each(|(stage, count)| *count -= before.0[stage]);
                    assert!(
                        rig.collect(expected.len()) == expected,
                        "seed {seed}: {totals:?}"
                    );
                    if totals["xdp"] == 1 {
                        assert!(
                            is_plain
                                && totals["received"] == 1
                                && totals["sent"] == links.len() as u64,
                            "seed {seed}"
                        );
                        fanouts.insert((seed % 7, links.len()));
                        break;
                    }
                    if !is_plain || !is_small || links.is_empty() || forwarder.drops() != before.1 {
                        break;
                    }
                    assert!(
                        start.elapsed() < Duration::from_secs(60),
                        "seed {seed}: {:?}",
                        forwarder.problems()
                    );
                }
            }
            Case::new(seed, &rig, LINKS).program(forwarder, false);
        }
        let seen = |wanted: &dyn Fn(&(u64, usize)) -> bool| fanouts.iter().any(wanted);
        assert!(
            (0..7).all(|bsl| seen(&|found| found.0 == bsl)),
            "{fanouts:?}"
        );
        assert!(
            (1..=3).all(|copies| seen(&|found| found.1 == copies)),
            "{fanouts:?}"
        );
    });
}
