//! The classic BPF filters that sort a port's frames, and keep the rest out of userspace.

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH};
use libc::{BPF_ADD, BPF_ALU, BPF_AND, BPF_JGT, BPF_LEN, BPF_MISC, BPF_TAX, BPF_TXA, BPF_X};
use socket2::SockFilter;

use crate::bier::header::{ETHERTYPE_BIER, ETHERTYPE_MPLS, MPLS_IN_UDP, PROTO_OAM};
use crate::forward::ip::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, UDP};

pub const REJECT_ALL: [SockFilter; 1] = [SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)];

/// Echoes have a socket of their own, so that a backlog of data does not look like a dead router.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    Echoes,
    Data,
}

/// Accepts the lane's share of the untagged frames for this host that are BIER, MPLS, IP multicast
/// or MPLS in UDP.
pub fn interesting_frames(lane: Lane) -> Vec<SockFilter> {
    const NEXT: u8 = 0;
    const IPV6: u8 = 14;
    const PORT: u8 = 20;
    const ON_A_LINK: u8 = 25;
    const PROTO: u8 = 26;
    const DATA: u8 = 34;
    const REJECT: u8 = 35;
    let step = |code, value| (code, value, NEXT, NEXT);
    let byte = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset);
    let half = |offset| step(BPF_LD | BPF_H | BPF_ABS, offset);
    let metadata = |item| step(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + item) as u32);
    let equals = |value: u16, then, otherwise| (BPF_JMP | BPF_JEQ, value.into(), then, otherwise);
    let jump = |target| (BPF_JMP | BPF_JGE, 0, target, target);
    let accept_for = |its| step(libc::BPF_RET, if lane == its { u32::MAX } else { 0 });
    let program = [
        metadata(libc::SKF_AD_VLAN_TAG_PRESENT),
        equals(0, NEXT, REJECT),
        metadata(libc::SKF_AD_PKTTYPE),
        equals(libc::PACKET_OTHERHOST.into(), REJECT, NEXT),
        half(12),
        equals(ETHERTYPE_BIER, ON_A_LINK, NEXT),
        equals(ETHERTYPE_MPLS, ON_A_LINK, NEXT),
        equals(ETHERTYPE_IPV4, NEXT, IPV6),
        byte(30),
        (BPF_JMP | BPF_JGE, 224, DATA, NEXT),
        byte(23),
        equals(UDP.into(), NEXT, REJECT),
        step(BPF_LDX | BPF_B | BPF_MSH, 14),
        jump(PORT),
        equals(ETHERTYPE_IPV6, NEXT, REJECT),
        byte(38),
        equals(0xff, DATA, NEXT),
        byte(20),
        equals(UDP.into(), NEXT, REJECT),
        step(BPF_LDX | libc::BPF_IMM, 40),
        // PORT: X holds the IP header's length.
        step(BPF_LD | BPF_H | BPF_IND, 16),
        equals(MPLS_IN_UDP, NEXT, REJECT),
        step(BPF_MISC | BPF_TXA, 0),
        step(BPF_ALU | BPF_ADD, 8),
        jump(PROTO),
        step(BPF_LD | libc::BPF_IMM, 0),
        // PROTO: A holds the bytes between Ethernet and BIER. A short frame is data, to be counted.
        step(BPF_ALU | BPF_ADD, 14 + 9),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_LEN, 0),
        (BPF_JMP | BPF_JGT | BPF_X, 0, NEXT, DATA),
        step(BPF_LD | BPF_B | BPF_IND, 0),
        step(BPF_ALU | BPF_AND, 0x3f),
        equals(PROTO_OAM.into(), NEXT, DATA),
        accept_for(Lane::Echoes),
        accept_for(Lane::Data),
        step(libc::BPF_RET, 0),
    ];
    let assemble = |(line, (code, value, then, otherwise)): (u8, (u32, u32, u8, u8))| {
        let skip = |target: u8| target.saturating_sub(line + 1);
        SockFilter::new(code as u16, skip(then), skip(otherwise), value)
    };
    (0..).zip(program).map(assemble).collect()
}
