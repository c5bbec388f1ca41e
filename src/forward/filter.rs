//! The classic BPF filters that sort a port's frames, and keep the rest out of userspace.

use libc::{BPF_ADD, BPF_ALU, BPF_AND, BPF_JGT, BPF_LEN, BPF_MISC, BPF_TAX, BPF_TXA, BPF_X};
use libc::{BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JGE, BPF_LD, BPF_LDX, BPF_MSH};
use libc::{BPF_MOD, BPF_MUL, BPF_RSH, BPF_SUB, BPF_W};
use socket2::SockFilter;

use crate::bier::header::{ETHERTYPE_BIER, ETHERTYPE_MPLS, MPLS_IN_UDP, PROTO_OAM};
use crate::forward::ip::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, UDP};
use crate::sys::filter::Program;
use crate::sys::framing::Framing;

pub const REJECT_ALL: [SockFilter; 1] = [SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)];

/// Echoes have a socket of their own, so that a backlog of data does not look like a dead router.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Echoes,
    /// One share of the BIER frames, by their entropy. Share 0 has all the rest too.
    Data {
        share: u32,
        of: u32,
    },
    /// Both, but for frames with several tags.
    All,
}

/// Accepts the lane's share of the frames for this host that are BIER, MPLS, IP multicast or MPLS in
/// UDP. Of those that leave, it accepts only IP multicast.
pub fn interesting_frames(framing: Framing, lane: Lane) -> Vec<SockFilter> {
    let (mut program, ip) = (Program::default(), framing.header() as u32);
    let (data, echo) = match lane {
        Lane::Echoes => ("reject", "accept"),
        Lane::Data { share: 0, .. } => ("accept", "reject"),
        Lane::Data { .. } => ("reject", "reject"),
        Lane::All => ("accept", "accept"),
    };

    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.if_equal(libc::PACKET_OTHERHOST, "reject");
    program.reject_inward();
    program.sort_tags(if lane == Lane::All { "reject" } else { data });
    program.if_equal(ETHERTYPE_BIER, "on a link");
    program.if_equal(ETHERTYPE_MPLS, "on a link");
    program.unless_equal(ETHERTYPE_IPV4, "ipv6");
    program.load_byte(ip + 16);
    program.jump_if(BPF_JGE, 224, data);
    program.load_byte(ip + 9);
    program.unless_equal(UDP, "reject");
    program.step(BPF_LDX | BPF_B | BPF_MSH, ip);
    program.jump("port");

    program.label("ipv6");
    program.unless_equal(ETHERTYPE_IPV6, "reject");
    program.load_byte(ip + 24);
    program.if_equal(0xffu8, data);
    program.load_byte(ip + 6);
    program.unless_equal(UDP, "reject");
    program.step(BPF_LDX | BPF_IMM, 40);

    // X holds the IP header's length.
    program.label("port");
    program.step(BPF_LD | BPF_H | BPF_IND, ip + 2);
    program.unless_equal(MPLS_IN_UDP, "reject");
    program.step(BPF_MISC | BPF_TXA, 0);
    program.step(BPF_ALU | BPF_ADD, 8);
    program.jump("proto");
    program.label("on a link");
    program.step(BPF_LD | BPF_IMM, 0);

    // A holds the bytes between Ethernet and BIER. A short frame is data, to be counted.
    program.label("proto");
    program.step(BPF_ALU | BPF_ADD, ip + 9);
    program.step(BPF_MISC | BPF_TAX, 0);
    program.load_metadata(libc::SKF_AD_PKTTYPE);
    program.if_equal(libc::PACKET_OUTGOING, "reject");
    program.step(BPF_LD | BPF_LEN, 0);
    program.jump_unless(BPF_JGT | BPF_X, 0, data);
    program.step(BPF_LD | BPF_B | BPF_IND, 0);
    program.step(BPF_ALU | BPF_AND, 0x3f);
    program.if_equal(PROTO_OAM, echo);
    let Lane::Data {
        share,
        of: of @ 2..,
    } = lane
    else {
        program.jump(data);
        return program.finish();
    };
    // X is at the tenth byte of the header, and the entropy ends at its eighth.
    program.step(BPF_MISC | BPF_TXA, 0);
    program.step(BPF_ALU | BPF_SUB, 5);
    program.step(BPF_MISC | BPF_TAX, 0);
    program.step(BPF_LD | BPF_W | BPF_IND, 0);
    program.step(BPF_ALU | BPF_AND, 0xf_ffff);
    program.step(BPF_ALU | BPF_MUL, 0x9e37_79b1);
    program.step(BPF_ALU | BPF_RSH, 16);
    program.step(BPF_ALU | BPF_MOD, of);
    program.unless_equal(share, "reject");
    program.finish()
}
