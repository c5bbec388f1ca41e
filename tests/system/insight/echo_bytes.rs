//! Requests and replies, written out from draft-ietf-bier-ping-23, against both forwarders.

use std::net::UdpSocket;
use std::time::Instant;

use super::{GROUP, SOURCE};
use crate::forwarding::with_each_forwarder;
use crate::support::script::bytes;
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Capture, Frame, Lab, Node, PATIENCE};

const PLAIN: &str = "sub-domain = [{ id = 0, mode = 'bier', bsl = 64, bift-id = 1000 }]\nlab.config.router.echo-interval = 0";
/// Ethernet, the BIER header and 64 bits.
const HEAD: usize = 14 + 12 + 8;
const SENT: &str = "e8000000 40000000";

/// An SI-BitString TLV of set 0, sub-domain 0 and BSL 64, from its length on.
fn bits(last: u8) -> String {
    format!("000c 00001000 00*7 {last:02x}")
}

/// Section 3.2. `modes` has the formats, the reply mode, the return code and a reserved octet.
fn message(kind: u8, modes: &str, sequence: u32, received: &str, tlvs: &str) -> Vec<u8> {
    let length = 36 + bytes(tlvs).len();
    bytes(&format!(
        "10{kind}00000 {length:08x} {modes} 0000abcd {sequence:08x} {SENT} {received} {tlvs}"
    ))
}

/// Another vendor's router in the place of `a`, whose BFR-id is 1.
struct Asker {
    link: Capture,
    ethernet: Vec<u8>,
    sequence: u32,
    /// The querier's timestamp format in the last request.
    format: u8,
}

impl Asker {
    fn new(from: (&Node, &str), to: (&Node, &str)) -> Self {
        let mac = |(node, name): (&Node, &str)| {
            node.sh(&format!("cat /sys/class/net/{name}/address"))
                .trim()
                .replace(':', "")
        };
        let ethernet = bytes(&format!("{} {} ab37", mac(to), mac(from)));
        Self {
            link: from.0.capture(from.1),
            ethernet,
            sequence: 0,
            format: 0,
        }
    }

    fn send(&mut self, ttl: u8, bits: u8, modes: &str, tlvs: &str) -> Vec<u8> {
        self.sequence += 1;
        let request = message(1, modes, self.sequence, "00*8", tlvs);
        self.format = request[8] >> 4;
        self.send_bytes(ttl, bits, &request);
        request
    }

    fn send_bytes(&self, ttl: u8, bits: u8, request: &[u8]) {
        let header = bytes(&format!(
            "003e81{ttl:02x} 00100000 00050001 00*7 {bits:02x}"
        ));
        self.link
            .inject(&[&self.ethernet, &header, request].concat());
    }

    /// The reply to the last request, but for the time at which that arrived.
    #[track_caller]
    fn expect(&mut self, code: u8, tlvs: &str) {
        let sequence = self.sequence.to_be_bytes();
        let reply = &self.link.wait_frames(1, |frame| {
            is_reply(frame) && frame.bytes[HEAD + 16..][..4] == sequence
        })[0]
            .bytes;
        // Section 4.5: Proto 5, BFIR-id 0, and the bit of the request's BFIR.
        assert_eq!(reply[22..HEAD], bytes("00050000 00*7 01"));
        let seconds = u32::from_be_bytes(reply[HEAD + 28..][..4].try_into().unwrap());
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800;
        assert!(
            now.abs_diff(seconds.into()) <= PATIENCE.as_secs(),
            "{seconds} is no NTP time"
        );
        let expected = message(
            2,
            &format!("{}203{code:02x}00", self.format),
            self.sequence,
            &hex::encode(&reply[HEAD + 28..][..8]),
            tlvs,
        );
        assert_eq!(hex::encode(&reply[HEAD..]), hex::encode(expected));
    }

    fn replies(&mut self) -> usize {
        self.link
            .frames()
            .iter()
            .filter(|frame| is_reply(frame))
            .count()
    }
}

fn is_reply(frame: &Frame) -> bool {
    !frame.outgoing && frame.is_bier() && frame.bytes.get(HEAD..HEAD + 2) == Some(&[0x10, 0x20])
}

fn asker(lab: &Lab) -> Asker {
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    for router in [&b, &c] {
        router.wait_ctl("show bift", |table| {
            crate::support::rows(table)
                .iter()
                .all(|row| row["state"] == "up")
        });
    }
    Asker::new((&a, "to-b"), (&b, "to-a"))
}

#[test]
fn another_vendors_requests_get_the_replies_of_the_draft() {
    with_each_forwarder(
        &[LINE, PLAIN, "lab.config.router.ping-port = 50000"],
        |lab, _| {
            let mut a = asker(lab);
            let from_b = |incoming| {
                format!(
                    "0003 {} 0007 0008 00000001 10.0.1.2 0006 0008 00000001 192.0.2.2",
                    bits(incoming)
                )
            };
            let from_c = format!(
                "0003 {} 0007 0008 00000001 10.0.2.2 0006 0008 00000001 192.0.2.3 0005 0004 00000003",
                bits(4)
            );
            let (ping, bfer) = ("20030000", "0005 0004 00000002");
            a.send(255, 4, ping, &format!("0001 {}", bits(4)));
            a.expect(3, &from_c);
            a.send(1, 6, ping, &format!("0001 {}", bits(6)));
            a.expect(4, &format!("{} {bfer}", from_b(6)));

            let mapping = "0004 000e 0000 0200 224.0.0.2 00000000 0000";
            a.send(1, 4, ping, &format!("0001 {0} 0002 {0} {mapping}", bits(4)));
            a.expect(
                5,
                &format!(
                    "{} 0004 001e 2328 0100 10.0.2.2 10.0.2.2 0010 0002 {}",
                    from_b(4),
                    bits(4)
                ),
            );
            a.send(1, 0x80, ping, &format!("0001 {}", bits(0x80)));
            a.expect(8, &from_b(0x80));
            a.send(1, 4, ping, "0001 000c 01001000 00*7 04");
            a.expect(9, &from_b(4));
            a.send(
                1,
                4,
                ping,
                &format!(
                    "0001 {0} 0002 {0} 0004 001e 0000 0200 224.0.0.2 00000000 0010 0002 {1}",
                    bits(4),
                    bits(6)
                ),
            );
            a.expect(10, &from_b(4));

            let original = format!("0001 {}", bits(4));
            for (modes, tlvs, code, pointer) in [
                ("10030000", original.clone(), 1, 8),
                (ping, "fc00 0000".into(), 1, 36),
                (ping, format!("{original} {original}"), 1, 36),
                (ping, format!("{original} {mapping}"), 1, 52),
                (ping, format!("{original} 0003 {}", bits(4)), 1, 52),
                (ping, format!("{original} 0002 0100 00"), 1, 52),
                (ping, format!("{original} 0063 0002 abcd"), 2, 52),
            ] {
                let request = a.send(1, 4, modes, &tlvs);
                a.expect(
                    code,
                    &format!(
                        "{} 0008 {:04x} {pointer:08x} {}",
                        from_b(4),
                        4 + request.len(),
                        hex::encode(&request)
                    ),
                );
            }

            // None of these is answered: do not reply, an unknown mode, and another target.
            let before = a.replies();
            a.send(255, 4, "20010000", &original);
            a.send(255, 4, "20090000", &original);
            a.send(255, 4, ping, &format!("{original} 0002 {}", bits(2)));
            a.send(255, 4, ping, &format!("{original} 8001 0000"));
            a.expect(3, &from_c);
            assert_eq!(a.replies(), before + 1);

            let socket = lab
                .node("a")
                .enter(|| UdpSocket::bind("192.0.2.1:50000"))
                .unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            a.send(255, 2, "20020000", &format!("0001 {}", bits(2)));
            let mut reply = [0; 256];
            let (length, from) = socket.recv_from(&mut reply).unwrap();
            assert_eq!(from.ip().to_string(), "192.0.2.2");
            assert_eq!(
                reply[..length],
                message(
                    2,
                    "22020300",
                    a.sequence,
                    &hex::encode(&reply[28..36]),
                    &format!("{} {bfer}", from_b(2))
                )
            );
        },
    );
}

#[test]
fn only_a_core_interface_may_ask_and_answers_are_limited() {
    with_each_forwarder(&[LINE, PLAIN], |lab, _| {
        let [rx, c] = lab.nodes(["rx", "c"]);
        let (mut a, request) = (asker(lab), format!("0001 {}", bits(4)));
        let mut host = Asker::new((&rx, "eth0"), (&c, "lan1"));
        host.sequence = 1_000_000;
        host.send(255, 4, "20030000", &request);
        c.wait_drops("not-core", 1);

        let start = Instant::now();
        for _ in 0..3000 {
            a.send(255, 4, "20030000", &request);
        }
        let last = a.sequence;
        let is_later = |frame: &Frame| {
            is_reply(frame) && frame.bytes[HEAD + 16..][..4] > last.to_be_bytes()[..]
        };
        crate::support::wait_until("an answer after the flood", || {
            a.send(255, 4, "20030000", &request);
            a.link.frames().iter().any(is_later)
        });
        let (replies, allowed) = (a.replies(), 201.0 + 200.0 * start.elapsed().as_secs_f64());
        assert!(
            replies >= 100 && replies as f64 <= allowed,
            "{replies} of {allowed}"
        );
        let is_the_hosts = |frame: &Frame| {
            is_reply(frame) && frame.bytes[HEAD + 16..][..4] == host.sequence.to_be_bytes()
        };
        assert!(!a.link.frames().iter().any(is_the_hosts));
        assert_eq!(host.replies(), 0);
    });
}

#[test]
fn our_request_has_the_flows_own_header_and_the_drafts_layout() {
    let dscp = "pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.1', dscp = 46 }] }]";
    with_each_forwarder(
        &[
            LINE,
            PCE,
            dscp,
            "sub-domain = [{ id = 0, bsl = 64 }]\nlab.config.router.echo-interval = 0",
        ],
        |lab, _| {
            let (a, (mut sender, _receiver)) = (lab.node("a"), lab.channel(FLOWS[0]));
            let mut link = a.capture("to-b");
            sender.send(1);
            let data = link
                .wait_frames(1, |frame| frame.number(200).is_some())
                .remove(0)
                .bytes;
            let _ = a.try_ctl(&format!("ping {SOURCE} {GROUP} --size 300"));
            let request = link
                .wait_frames(1, |frame| {
                    frame.outgoing && frame.is_bier() && frame.bytes[23] & 0x3f == 5
                })
                .remove(0)
                .bytes;
            let mut expected = data[..HEAD].to_vec();
            (expected[17], expected[23]) = (255, data[23] & 0xc0 | 5);
            assert_eq!(request[..HEAD], expected);
            let [handle, time] =
                [&request[HEAD + 12..][..4], &request[HEAD + 20..][..8]].map(hex::encode);
            // Bits 3, 10 and 12, then the roll call, then padding.
            let message = format!(
                "10100000 00000038 20030000 {handle} 00000000 {time} 00*8 0001 000c 00001000 00*6 0a04 fbfc 0000 00*244"
            );
            assert_eq!(request[HEAD..], bytes(&message));
        },
    );
}
