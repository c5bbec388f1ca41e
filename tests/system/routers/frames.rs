//! Frames as devices really send them.

use std::io::Write;

use etherparse::checksum::Sum16BitWords;

use super::*;
use crate::support::igmp::igmp_frame;

/// Each tag is its type and its control field.
fn tagged(frame: &[u8], tags: &[[u16; 2]]) -> Vec<u8> {
    let tags = Vec::from_iter(
        tags.as_flattened()
            .iter()
            .flat_map(|word| word.to_be_bytes()),
    );
    [&frame[..12], &tags, &frame[12..]].concat()
}

const PRIORITY_TAGS: [&[[u16; 2]]; 4] = [
    &[[0x8100, 0xa000]],
    &[[0x88a8, 0]],
    &[[0x88a8, 0x2000], [0x8100, 0xa000]],
    &[[0x8100, 0], [0x8100, 0], [0x8100, 0]],
];

#[test]
fn tags_that_only_give_a_priority_are_taken_off_in_every_role_and_a_vlans_frames_are_left() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        let [src, a, c, rx] = lab.nodes(["src", "a", "c", "rx"]);
        for flow in FLOWS {
            let (_, receiver) = lab.channel(flow);
            let (lan, mut core) = (src.sender_on("eth0"), a.capture("to-b"));
            for foreign in [&[[0x8100, 7]][..], &[[0x8100, 0], [0x8100, 7]]] {
                lan.inject(&tagged(&udp_frame(flow, 99, 200), foreign));
            }
            for (number, tags) in (0..).zip(PRIORITY_TAGS) {
                lan.inject(&tagged(&udp_frame(flow, number, 200), tags));
            }
            receiver.expect(0..4);
            let copies = core.wait_frames(4, |frame| frame.number(200).is_some());
            for (copy, tags) in copies.iter().zip(PRIORITY_TAGS) {
                core.inject(&tagged(&copy.bytes, tags));
            }
            receiver.expect(0..4);
        }
        for (last, tags) in (1..).zip(PRIORITY_TAGS) {
            let report = igmp_frame(
                [10, 2, 0, 77],
                [239, 7, 7, last],
                &[0x16, 0, 0, 0, 239, 7, 7, last],
            );
            rx.sender_on("eth0").inject(&tagged(&report, tags));
        }
        c.wait_ctl("show groups --group 239.7.7.0/24", |table| {
            rows(table).len() == 4
        });
    });
}

fn sum(bytes: &[u8]) -> u16 {
    Sum16BitWords::new().add_slice(bytes).ones_complement()
}

/// The pseudo-header of a packet that has no IP options, and where its UDP header starts.
fn pseudo_header(packet: &[u8]) -> (Vec<u8>, usize) {
    let (addresses, udp) = if packet[0] >> 4 == 4 {
        (12..20, 20)
    } else {
        (8..40, 40)
    };
    (
        [&packet[addresses], &[0, 17], &packet[udp + 4..udp + 6]].concat(),
        udp,
    )
}

#[test]
fn a_guests_large_datagram_that_was_left_to_the_card_arrives_as_one() {
    let guests = "router = [{ name = 'a', config.interface = [
        { name = 'lan0', sources = [] },
        { name = 'vm0', sources = ['10.1.0.0/24', '2001:db8:1::/64'] },
    ] }]";
    with_each_forwarder(&[LINE, PCE, guests], |lab, _| {
        let a = lab.node("a");
        let mut guest = a.guest_port("vm0");
        a.sh("ip link set vm0 up");
        for (flow, fragment_size) in FLOWS.into_iter().zip([1480u16, 1448]) {
            let receiver = lab.node("rx").join_source(flow.0, flow.1);
            wait_until("the tree", || {
                guest
                    .write_all(&[&[0; 10][..], &udp_frame(flow, 0, 200)].concat())
                    .unwrap();
                receiver.tally().received > 0
            });
            receiver.start_afresh();
            for (number, size) in [(1, 4000), (2, 1480), (3, 60_000)] {
                let mut frame = udp_frame(flow, number, size);
                let (pseudo, udp) = pseudo_header(&frame[14..]);
                frame[14 + udp + 6..][..2].copy_from_slice(&(!sum(&pseudo)).to_ne_bytes());
                if udp == 20 {
                    // As Linux sends it: with an identification, and no DF.
                    (frame[19], frame[20]) = (number as u8, 0);
                    frame[24..26].fill(0);
                    let header_sum = sum(&frame[14..34]);
                    frame[24..26].copy_from_slice(&header_sum.to_ne_bytes());
                }
                // VIRTIO_NET_HDR_F_NEEDS_CSUM and VIRTIO_NET_HDR_GSO_UDP.
                let start = 14 + udp as u16;
                let fields = [start + 8, fragment_size, start, 6].map(u16::to_ne_bytes);
                guest
                    .write_all(&[&[1, 3], fields.as_flattened(), &frame].concat())
                    .unwrap();
            }
            receiver.expect(1..4);
        }
    });
}

#[test]
fn a_checksum_that_was_left_to_the_card_is_finished_before_it_is_put_behind_our_header() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        for flow in FLOWS {
            let (mut sender, receiver) = lab.channel(flow);
            for size in [8, 9, 71, 72, 73, 92, 200, 1316] {
                let mut links =
                    [("a", "lan0"), ("b", "to-a")].map(|(node, link)| lab.node(node).capture(link));
                sender.size = size;
                receiver.expect(sender.send(1));
                // Ethernet; and then the BIER header with its 256 bits.
                let is_finished = [(0, 14), (1, 58)].map(|(link, start)| {
                    let frames = links[link].wait_frames(1, |frame| frame.number(size).is_some());
                    let packet = &frames[0].bytes[start..];
                    let (pseudo, udp) = pseudo_header(packet);
                    sum(&[&pseudo, &packet[udp..]].concat()) == 0
                });
                assert_eq!(is_finished, [false, true], "{size} bytes of {flow:?}");
            }
        }
    });
}

#[test]
fn another_vendors_ping_inside_bier_is_answered() {
    for (own, other) in [("192.0.2.", "10.0.2.1"), ("2001:db8::", "2001:db8:0:2::1")] {
        with_each_forwarder(&[&LINE.replace("192.0.2.", own)], |lab, _| {
            let mut link = lab.node("b").capture("to-c");
            let to = lab
                .node("c")
                .sh("cat /sys/class/net/to-b/address")
                .trim()
                .replace(':', "");
            let ping = |to_whom: &str| {
                let mut packet = Vec::new();
                let proto = match (ip(other), ip(&format!("{own}{to_whom}"))) {
                    (IpAddr::V4(from), IpAddr::V4(to)) => {
                        let builder = PacketBuilder::ipv4(from.octets(), to.octets(), 64);
                        builder
                            .icmpv4_echo_request(7, 1)
                            .write(&mut packet, b"ping bier")
                            .map(|()| 4)
                    }
                    (IpAddr::V6(from), IpAddr::V6(to)) => {
                        let builder = PacketBuilder::ipv6(from.octets(), to.octets(), 64);
                        builder
                            .icmpv6_echo_request(7, 1)
                            .write(&mut packet, b"ping bier")
                            .map(|()| 6)
                    }
                    _ => unreachable!(),
                };
                // RFC 8296 section 2: BIFT-id 1000, BSL 256, BFIR-id 0, and bit 3.
                let head = format!(
                    "{to} 020000000077 ab37 003e8140 00300000 000{}0000 00*31 04",
                    proto.unwrap()
                );
                [crate::support::script::bytes(&head), packet].concat()
            };
            link.inject(&ping("2"));
            link.inject(&ping("3"));
            link.wait_frames(1, |frame| {
                let is_reply = frame.bytes.get(34) == Some(&0) && frame.ethertype() == 0x0800
                    || frame.bytes.get(54) == Some(&129);
                !frame.outgoing && is_reply && frame.bytes.ends_with(b"ping bier")
            });
            assert_eq!(lab.node("c").drops("bad-payload"), 1);
        });
    }
}

#[test]
fn a_link_that_is_too_narrow_in_transit_is_named_at_both_its_ends_and_by_the_pce() {
    let narrow = "link = [{ ends = ['a', 'b'], bits = [[10, 9]] }, { ends = ['b', 'c'], bits = [[12, 11]], mtu = 1500 }]";
    with_each_forwarder(&[LINE, PCE, "link = []", narrow], |lab, _| {
        let [b, c, pce] = lab.nodes(["b", "c", "pce"]);
        b.wait_problem("The MTU of to-c is too small for the domain's largest packets");
        c.wait_problem("Raise it to 1544");
        pce.wait_problem("The MTU of the link b - c is 1500");
        let (mut sender, _receiver) = lab.channel(FLOWS[0]);
        sender.size = 1472;
        let _stream = sender.stream(50);
        b.wait_problem("keeps dropping packets as too-big");
        b.sh("ip link set to-c mtu 1544");
        c.sh("ip link set to-b mtu 1544");
        for node in [b, c, pce] {
            node.wait_healthy();
        }
    });
}

#[test]
fn a_source_whose_ttl_is_too_low_is_a_problem() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        let (sender, _receiver) = lab.channel(FLOWS[0]);
        sender.socket.set_multicast_ttl_v4(1).unwrap();
        let _stream = sender.stream(50);
        lab.node("a").wait_problem("TTL or hop limit of 3 or more");
    });
}
