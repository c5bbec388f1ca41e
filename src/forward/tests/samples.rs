//! The frames that freeRtr's C data plane was fed, and the copies that it made.

use std::fs::File;

use pcap_file::pcap::PcapReader;

use super::{Frame, Rig, backends};
use crate::bier::{Action, Bift, Bsl, Egress, Encapsulation, Route, Target, Unusable};
use crate::model::tables::Port;

fn frames(name: &str, port: usize) -> Vec<Frame> {
    let root = std::env::var("BIERD_SAMPLES").expect("BIERD_SAMPLES names the samples");
    let mut reader =
        PcapReader::new(File::open(format!("{root}/peers/bier-p4emu-{name}.pcap")).unwrap())
            .unwrap();
    std::iter::from_fn(|| Some((port, reader.next_packet()?.unwrap().data.to_vec()))).collect()
}

#[test]
#[ignore = "needs BIERD_SAMPLES"]
fn we_make_freertrs_copies_and_no_byte_differs() {
    for choice in backends() {
        Rig::run(|rig| {
            let mut forwarder = rig.start(
                choice,
                [Port {
                    core: true,
                    ..rig.port(0)
                }],
            );
            let routes = [(2, 1, 1100), (3, 1, 1100), (4, 2, 1200), (232, 2, 1200)].map(
                |(position, port, bift_id)| {
                    let action = Action::Send(Egress {
                        bift_id,
                        hop: rig.hop(port),
                        tunnel: None,
                    });
                    Route {
                        position,
                        targets: vec![Target {
                            counter: port as u16,
                            action,
                        }],
                    }
                },
            );
            let (bsl, unrouted) = (
                Bsl::default(),
                Target {
                    counter: 0,
                    action: Action::Drop(Unusable::NoRoute),
                },
            );
            let bift = Bift {
                bsl,
                encapsulation: Encapsulation::Mpls,
                nibble: 5,
                seed: 0,
                branches: Bift::plain_branches(bsl, &routes, unrouted),
            };
            forwarder.set_bift(1000, Some(bift)).unwrap();
            // The one frame that makes copies goes last, so that the others have been dealt with.
            frames("in", 0)
                .iter()
                .rev()
                .for_each(|frame| rig.send(frame));
            assert_eq!(
                rig.collect(2),
                [frames("out1", 1), frames("out2", 2)].concat()
            );
            let drops = forwarder.drops();
            assert_eq!(
                (
                    drops["no-route"],
                    drops["unknown-bift-id"],
                    drops["bier-ttl-expired"]
                ),
                (1, 1, 3)
            );
        });
    }
}
