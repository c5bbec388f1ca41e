//! IP packets as bytes: reading them, their checksums, and cutting them to size.

use std::net::{IpAddr, Ipv6Addr};

use crate::bier::{is_link_local_group, is_routable_source};

pub const ETHERNET_HEADER: usize = 14;
pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const UDP_HEADER: usize = 8;
pub const UDP: u8 = 17;
pub const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const FRAGMENT_OFFSET: u16 = 0x1fff;
const HOP_BY_HOP: u8 = 0;
const ICMP: u8 = 1;
const IGMP: u8 = 2;
const ICMPV6: u8 = 58;

/// The header of a packet that is at least as long as it says.
#[derive(Clone, Copy, Debug)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub header: usize,
    pub length: usize,
    pub dscp: u8,
    pub ttl: u8,
    /// UDP, and not a fragment.
    pub is_udp: bool,
    /// Multicast that a router may forward.
    pub is_flow: bool,
}

impl Ip {
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let address = |at: usize| packet.get(at..)?.first_chunk::<16>().copied();
        let ip = match packet.first()? >> 4 {
            4 if packet.len() >= IPV4_HEADER => {
                let source = IpAddr::from(*packet[12..].first_chunk::<4>()?);
                let destination = IpAddr::from(*packet[16..].first_chunk::<4>()?);
                let is_fragment = read_u16(packet, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0;
                Self {
                    source,
                    destination,
                    header: usize::from(packet[0] & 0xf) * 4,
                    length: read_u16(packet, 2).into(),
                    dscp: packet[1] >> 2,
                    ttl: packet[8],
                    is_udp: packet[9] == UDP && !is_fragment,
                    is_flow: is_routed(source, destination) && packet[9] != IGMP,
                }
            }
            6 => {
                let (source, destination) = (Ipv6Addr::from(address(8)?), address(24)?.into());
                Self {
                    source: source.into(),
                    destination,
                    header: IPV6_HEADER,
                    length: IPV6_HEADER + usize::from(read_u16(packet, 4)),
                    dscp: (read_u16(packet, 0) >> 6 & 0x3f) as u8,
                    ttl: packet[7],
                    is_udp: packet[6] == UDP,
                    is_flow: is_routed(source.into(), destination) && !is_mld(packet),
                }
            }
            _ => return None,
        };
        (IPV4_HEADER <= ip.header && ip.header <= ip.length && ip.length <= packet.len())
            .then_some(ip)
    }

    /// The source and destination in an Ethernet frame, which may have been cut short.
    pub fn addresses(frame: &[u8]) -> Option<[IpAddr; 2]> {
        let packet = frame.get(ETHERNET_HEADER..)?;
        match read_u16(frame, 12) {
            ETHERTYPE_IPV4 => {
                let pair: &[[u8; 4]; 2] = packet.get(12..)?.as_chunks().0.first_chunk()?;
                Some(pair.map(IpAddr::from))
            }
            ETHERTYPE_IPV6 => {
                let pair: &[[u8; 16]; 2] = packet.get(8..)?.as_chunks().0.first_chunk()?;
                Some(pair.map(IpAddr::from))
            }
            _ => None,
        }
    }

    pub fn version(&self) -> u8 {
        if self.source.is_ipv4() { 4 } else { 6 }
    }

    fn pseudo_header_sum(&self, packet: &[u8], protocol: u8) -> u64 {
        let addresses = match self.source {
            IpAddr::V4(_) => &packet[12..20],
            IpAddr::V6(_) => &packet[8..40],
        };
        sum(addresses) + u64::from(protocol) + (self.length - self.header) as u64
    }

    /// Computes a UDP checksum that was left to the device. Such a field holds the pseudo-header's
    /// sum, and if a finished one happens to be equal, computing it again does no harm.
    pub fn finish_udp_checksum(&self, packet: &mut [u8]) {
        if self.is_udp
            && self.length >= self.header + UDP_HEADER
            && read_u16(packet, self.header + 6) == fold(self.pseudo_header_sum(packet, UDP))
        {
            finish_checksum(&mut packet[..self.length], self.header, self.header + 6);
        }
    }

    /// For a UDP packet that is exactly as long as it says.
    pub fn has_bad_checksum(&self, packet: &[u8]) -> bool {
        let (header, udp) = packet.split_at(self.header);
        let is_right = |sum| fold(sum) == 0xffff;
        self.source.is_ipv4() && !is_right(sum(header))
            || read_u16(udp, 6) != 0 && !is_right(sum(udp) + self.pseudo_header_sum(packet, UDP))
    }

    pub fn is_echo_request(&self, packet: &[u8]) -> bool {
        let kind = packet.get(self.header);
        match self.source {
            IpAddr::V4(_) => {
                let is_whole = read_u16(packet, 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET) == 0;
                is_whole && packet[9] == ICMP && kind == Some(&8)
            }
            IpAddr::V6(_) => packet[6] == ICMPV6 && kind == Some(&128),
        }
    }

    /// Sets the lengths and checksums of a UDP packet that has this header and any amount of data.
    pub fn seal_udp(mut self, packet: &mut [u8], with_checksum: bool) {
        self.length = packet.len();
        let udp_length = (self.length - self.header) as u16;
        match self.source {
            IpAddr::V4(_) => seal_ipv4(packet, self.header),
            IpAddr::V6(_) => write_u16(packet, 4, udp_length),
        }
        write_u16(packet, self.header + 4, udp_length);
        if with_checksum {
            let pseudo_header = fold(self.pseudo_header_sum(packet, UDP));
            write_u16(packet, self.header + 6, pseudo_header);
            finish_checksum(packet, self.header, self.header + 6);
        }
    }
}

fn is_routed(source: IpAddr, group: IpAddr) -> bool {
    group.is_multicast() && !is_link_local_group(group) && is_routable_source(source)
}

fn is_mld(packet: &[u8]) -> bool {
    let (next, offset) = match (packet[6], &packet[IPV6_HEADER..]) {
        (HOP_BY_HOP, &[next, length, ..]) => (next, IPV6_HEADER + 8 + 8 * usize::from(length)),
        (next, _) => (next, IPV6_HEADER),
    };
    next == ICMPV6 && matches!(packet.get(offset), Some(130..=132 | 143))
}

pub fn ethertype(address: IpAddr) -> u16 {
    match address {
        IpAddr::V4(_) => ETHERTYPE_IPV4,
        IpAddr::V6(_) => ETHERTYPE_IPV6,
    }
}

pub fn read_u16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn write_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// RFC 1071, with the carries not yet folded in.
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_be_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

fn fold(mut sum: u64) -> u16 {
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

/// Does what a device does: sums from `start` on, and stores the complement in `field`.
pub fn finish_checksum(bytes: &mut [u8], start: usize, field: usize) {
    if start <= field && field + 2 <= bytes.len() {
        let checksum = !fold(sum(&bytes[start..]));
        write_u16(bytes, field, if checksum == 0 { 0xffff } else { checksum });
    }
}

pub fn seal_ipv4(packet: &mut [u8], header: usize) {
    write_u16(packet, 2, packet.len() as u16);
    write_u16(packet, 10, 0);
    write_u16(packet, 10, !fold(sum(&packet[..header])));
}

/// The TTL must not be 0. A wrong header checksum stays wrong (RFC 1624 equation 3).
pub fn decrement_ttl(packet: &mut [u8]) {
    if packet[0] >> 4 == 6 {
        packet[7] -= 1;
        return;
    }
    let before = u64::from(!read_u16(packet, 10)) + u64::from(!read_u16(packet, 8));
    packet[8] -= 1;
    write_u16(packet, 10, !fold(before + u64::from(read_u16(packet, 8))));
}

pub fn set_dscp(packet: &mut [u8], dscp: u8) {
    let (old, dscp) = (read_u16(packet, 0), u16::from(dscp));
    if packet[0] >> 4 == 6 {
        return write_u16(packet, 0, old & 0xf03f | dscp << 6);
    }
    let new = old & 0xff03 | dscp << 2;
    let sum = u64::from(!read_u16(packet, 10)) + u64::from(!old) + u64::from(new);
    write_u16(packet, 0, new);
    write_u16(packet, 10, !fold(sum));
}

/// Packets back to back in one buffer, which is reused.
#[derive(Default)]
pub struct Packets {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Packets {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Adds the packet that these parts make up.
    pub fn push(&mut self, parts: &[&[u8]]) -> &mut [u8] {
        let start = self.bytes.len();
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
        self.ends.push(self.bytes.len());
        &mut self.bytes[start..]
    }

    fn range(&self, index: usize) -> std::ops::Range<usize> {
        index.checked_sub(1).map_or(0, |last| self.ends[last])..self.ends[index]
    }

    pub fn get_mut(&mut self, index: usize) -> &mut [u8] {
        let range = self.range(index);
        &mut self.bytes[range]
    }

    pub fn iter_from(&self, first: usize) -> impl Iterator<Item = &[u8]> {
        (first..self.len()).map(|index| &self.bytes[self.range(index)])
    }

    /// Becomes the datagrams that a GSO or GRO packet stands for; none if it is not UDP.
    pub fn segment(&mut self, packet: &[u8], ip: &Ip, size: usize) {
        self.clear();
        let parts = packet[..ip.length].split_at_checked(ip.header + UDP_HEADER);
        let Some((headers, data)) = parts.filter(|_| ip.is_udp) else {
            return;
        };
        for (index, data) in data.chunks(size).enumerate() {
            let datagram = self.push(&[headers, data]);
            if ip.source.is_ipv4() {
                write_u16(datagram, 4, read_u16(headers, 4).wrapping_add(index as u16));
            }
            ip.seal_udp(datagram, true);
        }
    }

    /// Becomes fragments of at most `room` bytes (RFC 791 section 3.2); none if that is not allowed.
    pub fn fragment(&mut self, packet: &[u8], ip: &Ip, room: usize) {
        self.clear();
        let (header, data) = packet[..ip.length].split_at(ip.header);
        let flags = read_u16(header, 6);
        let size = room.saturating_sub(ip.header) & !7;
        if ip.source.is_ipv6()
            || flags & DONT_FRAGMENT != 0
            || size == 0
            || usize::from(flags & FRAGMENT_OFFSET) * 8 + data.len() > 0xffff
            || fold(sum(header)) != 0xffff
        {
            return;
        }
        for (start, part) in (0..).step_by(size).zip(data.chunks(size)) {
            let fragment = self.push(&[header, part]);
            let is_last = start + part.len() == data.len();
            let more = if is_last { 0 } else { MORE_FRAGMENTS };
            write_u16(fragment, 6, (flags + (start / 8) as u16) | more);
            if start > 0 {
                blank_uncopied_options(&mut fragment[IPV4_HEADER..ip.header]);
            }
            seal_ipv4(fragment, ip.header);
        }
    }

    /// Becomes the Packet Too Big that answers an IPv6 packet (RFC 4443 section 3.2).
    pub fn packet_too_big(&mut self, packet: &[u8], from: Ipv6Addr, mtu: u32) {
        const QUOTED: usize = 1280 - IPV6_HEADER - 8;
        let quote = &packet[..packet.len().min(QUOTED)];
        let length = 8 + quote.len() as u16;
        let [high, low] = length.to_be_bytes();
        self.clear();
        let answer = self.push(&[
            &[0x60, 0, 0, 0, high, low, ICMPV6, 64],
            &from.octets(),
            &packet[8..24],
            &[2, 0, 0, 0],
            &mtu.to_be_bytes(),
            quote,
        ]);
        let total = sum(&answer[8..]) + u64::from(ICMPV6) + u64::from(length);
        write_u16(answer, IPV6_HEADER + 2, !fold(total));
    }
}

fn blank_uncopied_options(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    loop {
        let length = match *options {
            [NO_OPERATION, ..] => 1,
            [2..=255, length @ 2..=255, ..] => usize::from(length).min(options.len()),
            _ => return,
        };
        let (option, rest) = options.split_at_mut(length);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
