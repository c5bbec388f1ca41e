//! Marks and merging in both forwarders, by the bytes of `docs/protection.md`.

use std::net::IpAddr;
use std::time::Duration;

use super::cases::{drain, ports};
use super::model::{Datagram, assert_same, ethernet};
use super::{Rig, backends, mac};
use crate::bier::{Action, Adjacency, Bift, BitString, Bsl, Egress, Encapsulation, Target};
use crate::model::Forwarder;
use crate::model::merge::MergeCounters;
use crate::model::tables::{DeliveryKey, FlowKey, Imposition, Marking, Settings, StreamId};

const SOURCE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 1, 0, 10));
const GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(232, 1, 1, 1));
const LAST_NUMBER: u32 = (1 << 28) - 1;
/// Where the label is in a frame at BSL 64.
const MARK: usize = 14 + 12 + 8;

/// Bit 1 is its decap, and bits 2 and 3 lead out of ports 0 and 1.
struct Router {
    rig: Rig,
    forwarder: Box<dyn Forwarder>,
}

fn on_each(test: impl Fn(&mut Router) + Sync) {
    for choice in backends() {
        Rig::run(|rig| {
            println!("{choice:?}");
            let mut forwarder = rig.start(choice, ports(&rig));
            let send = |port| {
                Action::Send(Egress {
                    bift_id: 1000,
                    hop: rig.hop(port),
                    tunnel: None,
                })
            };
            let adjacencies =
                [(1, Action::Decap), (2, send(0)), (3, send(1))].map(|(position, action)| {
                    Adjacency {
                        position,
                        targets: vec![(Target { counter: 0, action }, false)],
                    }
                });
            let bsl = Bsl::try_from(64).unwrap();
            let branches = Bift::te_branches(bsl, &adjacencies);
            let bift = Bift {
                bsl,
                encapsulation: Encapsulation::Ethernet,
                nibble: 0,
                seed: 0,
                branches,
            };
            forwarder.set_bift(1000, Some(bift)).unwrap();
            let key = DeliveryKey {
                label: 0,
                group: GROUP,
                source: None,
            };
            forwarder
                .set_delivery(key, Some(vec![rig.ifindexes[4]]))
                .unwrap();
            let settings = Settings {
                bfr_prefix: SOURCE,
                ingress_hold: Duration::from_secs(60),
                routed_from: Vec::new(),
            };
            forwarder.set_settings(settings).unwrap();
            test(&mut Router { rig, forwarder });
        });
    }
}

fn datagram(ttl: u8, data: &[u8]) -> Datagram {
    Datagram {
        source: SOURCE,
        group: GROUP,
        ttl,
        dscp: 0,
        data: data.into(),
    }
}

fn rtp(sequence: u16, ssrc: u8) -> Vec<u8> {
    [&[0x80, 33][..], &sequence.to_be_bytes(), &[0; 7], &[ssrc]].concat()
}

impl Router {
    /// `tag` is the last octet of the label's stack entry.
    fn arrive(&self, bfir_id: u8, tag: u8, number: u32, data: &[u8]) {
        let header = [
            0, 0x3e, 0x81, 9, 0, 0x10, 0, 0, 0, 2, 0, bfir_id, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 1, tag,
        ];
        let bytes = [
            &header[..],
            &number.to_be_bytes(),
            &datagram(9, data).bytes(),
        ]
        .concat();
        self.rig
            .send(&(0, ethernet(mac(0).0, [2; 6], 0xab37, &bytes)));
    }

    /// Each as its epoch, its tree and its number, which is its data too.
    fn arrive_numbered(&self, copies: impl IntoIterator<Item = (u8, u8, u32)>) {
        for (epoch, tree, number) in copies {
            self.arrive(7, tree << 7 | epoch, number, &number.to_be_bytes());
        }
    }

    #[track_caller]
    fn assert_delivered<Data: AsRef<[u8]>>(&self, data: impl IntoIterator<Item = Data>) {
        drain(&self.rig, &*self.forwarder);
        let frame = |data: Data| (4, datagram(8, data.as_ref()).frame(mac(4).0));
        let mut expected = Vec::from_iter(data.into_iter().map(frame));
        expected.sort();
        assert_same(&self.rig.collect(expected.len()), &expected, "delivered");
    }

    fn counters(&mut self, id: StreamId) -> MergeCounters {
        let mut all = self
            .forwarder
            .collect_merges(Duration::from_secs(60))
            .into_iter();
        all.find(|(stream, _)| stream.id == id).unwrap().1
    }
}

#[test]
fn an_ingress_gives_both_copies_of_a_packet_one_number_and_keeps_counting_across_a_change() {
    on_each(|router| {
        let key = FlowKey {
            label: 0,
            group: GROUP.into(),
            source: SOURCE.into(),
        };
        let sets =
            Vec::from([2, 3].map(|bit| (1000, BitString::new(64.try_into().unwrap(), [bit]))));
        let mut marks = Vec::new();
        for (ttl, marking) in [
            (9, Marking::Numbered { first_sets: 1 }),
            (10, Marking::Numbered { first_sets: 1 }),
            (9, Marking::Rtp),
        ] {
            let tree = Imposition {
                bfir_id: 7,
                ttl,
                sets: sets.clone(),
                marking,
                treatment: Default::default(),
            };
            router.forwarder.set_flow(key, Some(tree)).unwrap();
            router.rig.send(&(2, datagram(9, b"data").frame([2; 6])));
            for (_, frame) in router.rig.collect(2) {
                assert_eq!((frame[14 + 9], &frame[MARK..MARK + 3]), (2, &[0, 0, 1][..]));
                assert_eq!(frame[MARK + 8..], datagram(8, b"data").bytes());
                marks.push((
                    frame[MARK + 3],
                    u32::from_be_bytes(*frame[MARK + 4..].first_chunk().unwrap()),
                ));
            }
        }
        let (epoch, number) = marks[0];
        let next = (number + 1) & LAST_NUMBER;
        assert!((1..128).contains(&epoch) && number <= LAST_NUMBER);
        assert_eq!(
            marks,
            [
                (epoch, number),
                (epoch | 128, number),
                (epoch, next),
                (epoch | 128, next),
                (0, 0),
                (0, 0)
            ]
        );
    });
}

#[test]
fn an_egress_keeps_the_first_copy_across_the_wrap_and_counts_what_each_tree_missed() {
    on_each(|router| {
        let numbers = Vec::from_iter((LAST_NUMBER - 49..=LAST_NUMBER).chain(0..50));
        let passing = |tree, lost: u32| {
            let kept = numbers.iter().filter(move |number| *number % 10 != lost);
            kept.map(move |&number| (5, tree, number))
        };
        router.arrive_numbered(
            passing(0, 3).chain(passing(1, 4).filter(|(.., number)| *number != 20)),
        );
        router.assert_delivered(numbers.iter().map(|number| number.to_be_bytes()));
        let counters = router.counters(StreamId::Seamless { bfir_id: 7 });
        let skipped = counters.feeds.map(|feed| feed.skipped);
        assert_eq!(
            (counters.delivered, counters.discarded, skipped),
            (100, 79, [10, 11])
        );
    });
}

#[test]
fn the_window_holds_65_536_packets_and_a_new_counter_is_taken_wherever_it_starts() {
    on_each(|router| {
        // The second tree is 65,504 packets behind, and then a whole window.
        router.arrive_numbered([
            (5, 0, 0),
            (5, 0, 65_504),
            (5, 1, 0),
            (5, 1, 1),
            (5, 0, 65_536),
            (5, 1, 2),
        ]);
        router.assert_delivered([0u32, 65_504, 1, 65_536].map(u32::to_be_bytes));
        assert_eq!(router.counters(StreamId::Seamless { bfir_id: 7 }).late, 1);
        // The ingress has rebooted, and has drawn numbers that were seen a moment ago.
        router.arrive_numbered([(6, 0, 65_504), (6, 1, 65_504), (6, 0, 2)]);
        router.assert_delivered([65_504u32, 2].map(u32::to_be_bytes));
        assert!(router.forwarder.collect_merges(Duration::ZERO).is_empty());
    });
}

#[test]
fn rtp_from_two_ingresses_is_merged_for_each_ssrc_and_other_packets_come_from_one() {
    on_each(|router| {
        let rtcp = [&[0x80, 200][..], &[0; 10]].concat();
        for (bfir_id, lost) in [(7, 65_535), (8, 1)] {
            for sequence in [65_534, 65_535, 0, 1, 2]
                .into_iter()
                .filter(|sequence| *sequence != lost)
            {
                router.arrive(bfir_id, 0, 0, &rtp(sequence, 1));
                router.arrive(bfir_id, 0, 0, &rtp(sequence, 2));
            }
            router.arrive(bfir_id, 0, 0, &rtcp);
            router.arrive(bfir_id, 0, 0, b"not RTP at all");
        }
        let all = [65_534, 65_535, 0, 1, 2]
            .into_iter()
            .flat_map(|sequence| [rtp(sequence, 1), rtp(sequence, 2)]);
        router.assert_delivered(all.chain([rtcp, b"not RTP at all".into()]));
        let feeds = router
            .counters(StreamId::Rtp {
                port: 5000,
                ssrc: 2,
            })
            .feeds;
        assert_eq!(
            feeds.map(|feed| (feed.bfir_id, feed.skipped)),
            [(Some(7), 1), (Some(8), 1)]
        );
    });
}

#[test]
fn four_thousand_streams_are_merged_at_once() {
    on_each(|router| {
        let packets = Vec::from_iter(
            (0..4096u16).map(|ssrc| [&rtp(1, 0)[..10], &ssrc.to_be_bytes()].concat()),
        );
        for block in packets.chunks(256) {
            [7, 8].iter().for_each(|&bfir_id| {
                block
                    .iter()
                    .for_each(|packet| router.arrive(bfir_id, 0, 0, packet))
            });
            router.assert_delivered(block);
        }
        assert_eq!(
            router
                .forwarder
                .collect_merges(Duration::from_secs(600))
                .len(),
            4096
        );
    });
}
