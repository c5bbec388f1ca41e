//! Cutting up a datagram whose sender left that to its card (UFO), as a virtual machine may.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::ip::{self, DONT_FRAGMENT, IPV6_HEADER, Ip, Packets, UDP};

const FRAGMENT_HEADER: u8 = 44;

/// Makes `fragments` those of the packet, each with at most `size` bytes of it; none if it is not UDP.
pub fn cut(fragments: &mut Packets, packet: &[u8], ip: &Ip, size: usize) {
    static DATAGRAMS: AtomicU16 = AtomicU16::new(0);
    let (mut whole, size) = (packet[..ip.length].to_vec(), size & !7);
    fragments.clear();
    if !ip.is_udp || size == 0 || ip.length < ip.header + ip::UDP_HEADER {
        return;
    }
    ip.finish_udp_checksum(&mut whole);
    if ip.source.is_ipv4() {
        ip::write_u16(&mut whole, 6, ip::read_u16(packet, 6) & !DONT_FRAGMENT);
        ip::seal_ipv4(&mut whole, ip.header);
        return fragments.fragment(&whole, ip, ip.header + size);
    }
    // RFC 8200 section 4.5. With the checksum in it, the identification is hard to guess.
    let (header, data) = whole.split_at(IPV6_HEADER);
    let id = [&DATAGRAMS.fetch_add(1, Relaxed).to_be_bytes(), &data[6..8]].concat();
    for (start, part) in (0..).step_by(size).zip(data.chunks(size)) {
        let place = start as u16 | u16::from(start + part.len() < data.len());
        let fragment = fragments.push(&[header, &[UDP, 0], &place.to_be_bytes(), &id, part]);
        ip::write_u16(fragment, 4, 8 + part.len() as u16);
        fragment[6] = FRAGMENT_HEADER;
    }
}
