//! The speaker against bytes written out from the specifications.

mod properties;
mod renumbering;
mod samples;
mod sessions;
mod updates;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::advert::*;
use super::*;
use crate::bier::{Bsl, Encapsulation};
use crate::model::stream::{Dial, Protocol, StreamAction, StreamEvent, StreamId};

const LOCAL: Local = Local {
    asn: 65000,
    router_id: std::net::Ipv4Addr::new(192, 0, 2, 1),
    hold_time: 90,
    types: TlvTypes {
        link_bp: 64990,
        routed_bp: 64991,
        localdecap_bp: 64992,
        mpls_encapsulation: 64993,
        non_mpls_encapsulation: 64994,
    },
};

const KEEPALIVE: &str = "04";
/// AS 65000, hold time 30, router-id 192.0.2.9, BGP-LS and four-octet AS numbers.
const PEER_OPEN: &str = "01 04 fde8 001e c0000209 (02 (01 (4004 00 47) 41 (0000fde8)))";
const END_OF_RIB: &str = "02 0000 [900f [4004 47]]";
const IBGP_PATH: &str = "4001 (00) 4002 () 4005 (00000064)";
const NODE: &str = "0001 [05 0000000000000000 0100 [0200 [0000fde8] 0203 [c0000201]]]";
const NODE_TLVS: &str = "0402 [61] fddf [03 000000 000b 0009] fde0 [03 000000 0105 0000] \
                         fde1 [02 3 f03e8] fde2 [00 1 007d0]";
const LINK: &str = "0002 [05 0000000000000000 0100 [0200 [0000fde8] 0203 [c0000201]] \
                    0101 [0200 [0000fde8] 0203 [c0000202]] 0103 [0a000101] 0104 [0a000102]]";
const LINK_TLVS: &str = "0444 [00000007] 0447 [000007] fdde [03 000000 000a 0000]";

/// Hex, in which `(…)` is preceded by its length in one octet and `[…]` in two.
fn bytes(text: &str) -> Vec<u8> {
    let mut open = vec![String::new()];
    for character in text.chars().filter(|it| !it.is_whitespace()) {
        let digits = match character {
            '(' | '[' => {
                open.push(String::new());
                continue;
            }
            ')' | ']' => {
                let (inner, width) = (open.pop().unwrap(), if character == ')' { 2 } else { 4 });
                format!("{:0width$x}{inner}", inner.len() / 2)
            }
            digit => digit.into(),
        };
        *open.last_mut().unwrap() += &digits;
    }
    hex::decode(open.concat()).unwrap()
}

/// Each text is a message from its type on.
fn messages(texts: &[&str]) -> Vec<u8> {
    let whole = |body: Vec<u8>| {
        let length = (body.len() as u16 + 18).to_be_bytes();
        [&[0xff; 16][..], &length, &body].concat()
    };
    texts.iter().flat_map(|text| whole(bytes(text))).collect()
}

fn update(nlri: &str, path: &str, tlvs: &str) -> String {
    format!("02 0000 [900e [4004 47 (0a000001) 00 {nlri}] {path} 901d [{tlvs}]]")
}

fn withdrawal(nlri: &str) -> String {
    format!("02 0000 [900f [4004 47 {nlri}]]")
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn router(prefix: &str) -> NodeId {
    let prefix = ip(prefix);
    NodeId::Router { asn: 65000, prefix }
}

/// What `NODE` and `NODE_TLVS` say.
fn node() -> Advert {
    let range = |encapsulation, code, max_si, first_id| BiftRange {
        encapsulation,
        bsl: Bsl::from_code(code).unwrap(),
        max_si,
        first_id,
    };
    let attributes = NodeAttributes {
        name: Some("a".into()),
        decaps: vec![DecapBit {
            sub_domain: 3,
            bit: 261,
        }],
        routed: vec![RoutedBit {
            sub_domain: 3,
            bit: 11,
            remote_bfr_id: 9,
        }],
        ranges: vec![
            range(Encapsulation::Mpls, 3, 2, 0xf03e8),
            range(Encapsulation::Ethernet, 1, 0, 2000),
        ],
    };
    Advert::Node(router("192.0.2.1"), attributes)
}

/// What `LINK` and `LINK_TLVS` say.
fn link() -> Advert {
    let id = LinkId {
        local: router("192.0.2.1"),
        remote: router("192.0.2.2"),
        interface_address: Some(ip("10.0.1.1")),
        neighbor_address: Some(ip("10.0.1.2")),
    };
    let bits = vec![LinkBit {
        sub_domain: 3,
        bit: 10,
        end_bit: 0,
    }];
    Advert::Link(
        id,
        LinkAttributes {
            capacity: None,
            risk_groups: Vec::new(),
            metric: Some(7),
            bits,
        },
    )
}

fn settings(local: Local, neighbors: &[(&str, u32)]) -> Option<Settings> {
    let neighbor = |&(address, asn)| Neighbor {
        asn,
        dial: Dial {
            remote: SocketAddr::new(ip(address), 179),
            source_address: None,
            source_port: None,
            md5_key: None,
            tls: None,
        },
    };
    let neighbors = neighbors.iter().map(neighbor).collect();
    Some(Settings { local, neighbors })
}

/// A speaker at 10.0.0.1 with a clock, whose peer is a script at 10.0.0.9.
struct Bench {
    speaker: Speaker,
    now: Instant,
    /// The newest stream.
    id: StreamId,
}

impl Bench {
    fn new(mut speaker: Speaker, settings: Option<Settings>) -> Self {
        let now = Instant::now();
        speaker.configure(now, settings);
        let id = StreamId {
            protocol: Protocol::Bgp,
            accepted: true,
            serial: 0,
        };
        Self { speaker, now, id }
    }

    /// A router that has connected, and has yet to be asked for its OPEN.
    fn router(local: Local, peer_asn: u32) -> Self {
        let mut bench = Self::new(Speaker::new(), settings(local, &[("10.0.0.9", peer_asn)]));
        bench.answer_dial();
        bench
    }

    /// A controller with an established session from an unlisted router.
    fn collector() -> Self {
        let mut bench = Self::new(Speaker::collector(), settings(LOCAL, &[]));
        bench.accept();
        bench.establish(PEER_OPEN);
        assert_eq!(bench.learned(), [Learned::SessionUp]);
        bench
    }

    fn answer_dial(&mut self) {
        let Some((id, StreamAction::Connect(_))) = self.speaker.poll_stream(self.now) else {
            panic!("no dial");
        };
        self.open(id);
    }

    fn accept(&mut self) {
        let serial = self.id.serial + 1;
        self.open(StreamId {
            accepted: true,
            serial,
            ..self.id
        });
    }

    fn open(&mut self, id: StreamId) {
        self.id = id;
        let [local, remote] = ["10.0.0.1", "10.0.0.9"].map(|it| SocketAddr::new(ip(it), 179));
        self.event(StreamEvent::Opened { local, remote });
    }

    fn event(&mut self, event: StreamEvent) {
        self.speaker.handle_stream(self.now, self.id, event);
    }

    fn receive(&mut self, texts: &[&str]) {
        self.event(StreamEvent::Received(messages(texts).into()));
    }

    fn establish(&mut self, open: &str) {
        self.output();
        self.receive(&[open, KEEPALIVE]);
        assert_eq!(self.output(), (messages(&[KEEPALIVE, END_OF_RIB]), vec![]));
    }

    /// All that is sent, and the streams that are closed.
    fn output(&mut self) -> (Vec<u8>, Vec<StreamId>) {
        let (mut sent, mut closed) = (Vec::new(), Vec::new());
        while let Some((id, action)) = self.speaker.poll_stream(self.now) {
            match action {
                StreamAction::Send(bytes) => {
                    sent.extend(bytes);
                    self.speaker
                        .handle_stream(self.now, id, StreamEvent::Writable);
                }
                StreamAction::Close(bytes) => {
                    sent.extend(bytes);
                    closed.push(id);
                }
                StreamAction::Connect(_) => panic!("an unexpected dial"),
            }
        }
        (sent, closed)
    }

    #[track_caller]
    fn expect(&mut self, texts: &[&str]) {
        let (sent, closed) = self.output();
        assert_eq!(
            (hex::encode(sent), closed),
            (hex::encode(messages(texts)), vec![])
        );
    }

    #[track_caller]
    fn expect_end(&mut self, notification: &str) {
        let expected = (messages(&[&format!("03 {notification}")]), vec![self.id]);
        assert_eq!(self.output(), expected);
    }

    fn learned(&mut self) -> Vec<Learned> {
        std::iter::from_fn(|| Some(self.speaker.poll_learned()?.1)).collect()
    }

    /// Jumps to the next deadline, and says how many seconds away it was.
    fn wait(&mut self) -> f64 {
        let before = std::mem::replace(&mut self.now, self.speaker.deadline().unwrap());
        self.speaker.handle_timeout(self.now);
        Duration::as_secs_f64(&(self.now - before))
    }

    fn row(&self) -> PeerView {
        self.speaker.views(Some(self.now)).next().unwrap()
    }
}
