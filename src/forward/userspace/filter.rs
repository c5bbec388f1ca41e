//! The classic BPF filter that keeps a port's other traffic out of userspace.

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH};
use socket2::SockFilter;

use crate::bier::header::{ETHERTYPE_BIER, ETHERTYPE_MPLS, MPLS_IN_UDP};
use crate::forward::ip::{ETHERTYPE_IPV4, ETHERTYPE_IPV6, UDP};

pub const REJECT_ALL: [SockFilter; 1] = [SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)];

/// Accepts untagged frames for this host that are BIER, MPLS, IP multicast or MPLS in UDP.
pub fn interesting_frames() -> Vec<SockFilter> {
    const NEXT: u8 = 0;
    const IPV6: u8 = 14;
    const ACCEPT: u8 = 22;
    const REJECT: u8 = 23;
    let step = |code, value| (code, value, NEXT, NEXT);
    let byte = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset);
    let half = |offset| step(BPF_LD | BPF_H | BPF_ABS, offset);
    let metadata = |item| step(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + item) as u32);
    let equals = |value: u16, then, otherwise| (BPF_JMP | BPF_JEQ, value.into(), then, otherwise);
    let program = [
        metadata(libc::SKF_AD_VLAN_TAG_PRESENT),
        equals(0, NEXT, REJECT),
        metadata(libc::SKF_AD_PKTTYPE),
        equals(libc::PACKET_OTHERHOST.into(), REJECT, NEXT),
        half(12),
        equals(ETHERTYPE_BIER, ACCEPT, NEXT),
        equals(ETHERTYPE_MPLS, ACCEPT, NEXT),
        equals(ETHERTYPE_IPV4, NEXT, IPV6),
        byte(30),
        (BPF_JMP | BPF_JGE, 224, ACCEPT, NEXT),
        byte(23),
        equals(UDP.into(), NEXT, REJECT),
        step(BPF_LDX | BPF_B | BPF_MSH, 14),
        // To the port check at the end of the IPv6 part, with X holding the header's length.
        (BPF_JMP | BPF_JGE, 0, ACCEPT - 2, ACCEPT - 2),
        equals(ETHERTYPE_IPV6, NEXT, REJECT),
        byte(38),
        equals(0xff, ACCEPT, NEXT),
        byte(20),
        equals(UDP.into(), NEXT, REJECT),
        step(BPF_LDX | libc::BPF_IMM, 40),
        step(BPF_LD | BPF_H | BPF_IND, 16),
        equals(MPLS_IN_UDP, ACCEPT, REJECT),
        step(libc::BPF_RET, u32::MAX),
        step(libc::BPF_RET, 0),
    ];
    let assemble = |(line, (code, value, then, otherwise)): (u8, (u32, u32, u8, u8))| {
        let skip = |target: u8| target.saturating_sub(line + 1);
        SockFilter::new(code as u16, skip(then), skip(otherwise), value)
    };
    (0..).zip(program).map(assemble).collect()
}
