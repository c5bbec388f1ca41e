//! Seeded properties of the codec.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn node_ids() -> impl Strategy<Value = NodeId> {
    prop_oneof![
        any::<(u32, IpAddr)>().prop_map(|(asn, prefix)| NodeId::Router { asn, prefix }),
        (any::<u32>(), vec(any::<u8>(), 7..=8))
            .prop_map(|(asn, id)| NodeId::Pseudonode { asn, id }),
    ]
}

prop_compose! {
    fn adverts()(
        (local, remote) in (node_ids(), node_ids()),
        (interface_address, neighbor_address, metric, is_node) in any::<(Option<IpAddr>, Option<IpAddr>, Option<u32>, bool)>(),
        name in option::of("\\PC{0,40}"),
        bits in vec((any::<u8>(), 1..=u16::MAX, any::<u16>()), 0..20),
        (code, max_si, first_id) in (1..=5_u8, any::<u8>(), 0..1_u32 << 20),
    ) -> Advert {
        let bits = || bits.iter().copied();
        let bsl = Bsl::from_code(code).unwrap();
        if is_node {
            Advert::Node(local, NodeAttributes {
                name,
                decaps: bits().map(|(sub_domain, bit, _)| DecapBit { sub_domain, bit }).collect(),
                routed: bits()
                    .map(|(sub_domain, bit, remote_bfr_id)| RoutedBit { sub_domain, bit, remote_bfr_id })
                    .collect(),
                ranges: [Encapsulation::Mpls, Encapsulation::Ethernet]
                    .map(|encapsulation| BiftRange { encapsulation, bsl, max_si, first_id })
                    .into(),
            })
        } else {
            Advert::Link(
                LinkId { local, remote, interface_address, neighbor_address },
                LinkAttributes { capacity: None, risk_groups: Vec::new(),
                    metric,
                    bits: bits()
                        .map(|(sub_domain, bit, end_bit)| LinkBit { sub_domain, bit, end_bit })
                        .collect(),
                },
            )
        }
    }
}

/// Gives `bench` these bytes, and checks that it takes memory only in proportion.
fn survive(mut bench: Bench, input: Vec<u8>) {
    let allowance = 8192 + 64 * input.len() as u64;
    let usage = allocation_counter::measure(|| bench.event(StreamEvent::Received(input.into())));
    assert!(usage.bytes_max <= allowance, "{usage:?}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7752),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_advertised_is_what_is_learned(advert in adverts()) {
        let (mut router, mut collector) = (Bench::router(LOCAL, 65000), Bench::collector());
        router.establish(PEER_OPEN);
        router.speaker.advertise(advert.clone());
        collector.event(StreamEvent::Received(router.output().0.into()));
        router.speaker.withdraw(&advert.id());
        collector.event(StreamEvent::Received(router.output().0.into()));
        let withdrawn = Learned::Withdrawn(advert.id());
        prop_assert_eq!(collector.learned(), [Learned::Advert(advert), withdrawn]);
    }

    #[test]
    fn no_damage_to_a_message_causes_a_panic_or_a_large_allocation(
        kind in 0..3_usize,
        damage in vec((any::<usize>(), prop_oneof![0..9_u8, any::<u8>()]), 1..6),
    ) {
        let (bench, text) = match kind {
            0 => (Bench::router(LOCAL, 65000), PEER_OPEN.into()),
            1 => (Bench::collector(), update(NODE, IBGP_PATH, NODE_TLVS)),
            _ => (Bench::collector(), update(LINK, IBGP_PATH, LINK_TLVS)),
        };
        let mut input = messages(&[&text]);
        let after_marker = &mut input[16..];
        for (place, byte) in damage {
            after_marker[place % after_marker.len()] = byte;
        }
        survive(bench, input);
    }

    /// These reach each of the library's parsers of descriptors and capabilities.
    #[test]
    fn no_descriptor_or_capability_causes_a_panic(
        code in prop_oneof![256..266_u16, 512..520_u16],
        capability in prop_oneof![0..10_u8, 64..74_u8, any::<u8>()],
        value in vec(prop_oneof![0..3_u8, any::<u8>()], 0..20).prop_map(hex::encode),
    ) {
        for anchor in ["0203 [c0000202]", "0104 [0a000102]"] {
            let nlri = LINK.replace(anchor, &format!("{anchor} {code:04x} [{value}]"));
            survive(Bench::collector(), messages(&[&update(&nlri, IBGP_PATH, LINK_TLVS)]));
        }
        let open = PEER_OPEN.replace("41 (", &format!("{capability:02x} ({value}) 41 ("));
        survive(Bench::router(LOCAL, 65000), messages(&[&open]));
    }
}
