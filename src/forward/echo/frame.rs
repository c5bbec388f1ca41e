//! An echo request as a frame, and the recognition of one that returns.

use libc::{BPF_ALU, BPF_AND, BPF_B, BPF_IMM, BPF_IND, BPF_LD, BPF_LDX, BPF_W};
use socket2::SockFilter;

use crate::bier::echo::{Echo, REQUEST_TTL, RETURN_TTL};
use crate::bier::header::{ETHERTYPE_BIER, ETHERTYPE_MPLS, Header, PROTO_OAM, Packet};
use crate::bier::{Bift, BitString, Egress, Encapsulation};
use crate::forward::headers::Original;
use crate::forward::ip::{self, ETHERNET_HEADER, ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::forward::output::seal_tunnel;
use crate::model::echo::EchoTarget;
use crate::sys::filter::Program;
use crate::sys::framing::Framing;

/// CS6 (RFC 4594 section 3.2).
const NETWORK_CONTROL: u8 = 48;
pub const ENTROPY_MASK: u32 = 0xf_ffff;
/// Where the BIER header starts in a frame.
const ON_A_LINK: u32 = ETHERNET_HEADER as u32;
const OVER_IPV4: u32 = ON_A_LINK + 20 + 8;
const OVER_IPV6: u32 = ON_A_LINK + 40 + 8;

/// It fills in the echo's `other_word`.
pub fn request(target: &EchoTarget, way: &Egress, entropy: u32, echo: Echo) -> Vec<u8> {
    let is_mpls = way.tunnel.is_some() || target.encapsulation == Encapsulation::Mpls;
    let on_return = Header {
        bift_id: target.own_bift_id,
        traffic_class: if is_mpls { NETWORK_CONTROL >> 3 } else { 0 },
        bottom_of_stack: true,
        ttl: RETURN_TTL,
        ..Header::default()
    };
    let [a, b, c, d, ..] = on_return.to_bytes();
    let other_word = u32::from_be_bytes([a, b, c, d]);
    let bits = BitString::new(target.bsl, target.return_position);
    let original = Original {
        header: Header {
            ttl: REQUEST_TTL,
            bsl_code: target.bsl.code(),
            entropy,
            proto: PROTO_OAM,
            ..Header::default()
        },
        form: None,
        bits: bits.as_bytes(),
        label: &[],
        payload: &Echo { other_word, ..echo }.to_bytes(),
        own_dscp: Some(NETWORK_CONTROL),
    };
    let table = Bift {
        bsl: target.bsl,
        encapsulation: target.encapsulation,
        nibble: target.nibble,
        seed: 0,
        branches: Vec::new(),
    };
    let mut frame = Vec::new();
    original.write_headers(&mut frame, &table, way, &bits, None);
    frame.extend(original.payload);
    seal_tunnel(&mut frame);
    frame
}

pub fn returned(frame: &[u8]) -> Option<Echo> {
    let start = match ip::read_u16(frame.get(..ETHERNET_HEADER)?, 12) {
        ETHERTYPE_IPV4 => OVER_IPV4,
        ETHERTYPE_IPV6 => OVER_IPV6,
        _ => ON_A_LINK,
    };
    let packet = Packet::parse(frame.get(start as usize..)?).ok()?;
    // A link that is looped back brings the request itself.
    Echo::parse(packet.payload).filter(|_| packet.header.ttl == RETURN_TTL)
}

/// Accepts only echoes with our own entropy, so that no flood of others can crowd them out.
pub fn filter(framing: Framing, entropy: u32) -> Vec<SockFilter> {
    let mut program = Program::default();
    let missing = (ETHERNET_HEADER - framing.header()) as u32;
    program.load_metadata(libc::SKF_AD_PROTOCOL);
    program.step(BPF_LDX | BPF_IMM, ON_A_LINK - missing);
    program.if_equal(ETHERTYPE_BIER, "header");
    program.if_equal(ETHERTYPE_MPLS, "header");
    program.step(BPF_LDX | BPF_IMM, OVER_IPV4 - missing);
    program.if_equal(ETHERTYPE_IPV4, "header");
    program.step(BPF_LDX | BPF_IMM, OVER_IPV6 - missing);
    program.unless_equal(ETHERTYPE_IPV6, "reject");
    program.label("header");
    program.step(BPF_LD | BPF_W | BPF_IND, 4);
    program.step(BPF_ALU | BPF_AND, ENTROPY_MASK);
    program.unless_equal(entropy, "reject");
    program.step(BPF_LD | BPF_B | BPF_IND, 9);
    program.step(BPF_ALU | BPF_AND, 0x3f);
    program.unless_equal(PROTO_OAM, "reject");
    program.finish()
}
