//! The Ethernet and IP headers around a message, and the checks that the RFCs make on them.

use std::net::{IpAddr, Ipv6Addr};

use bytes::BufMut;
use etherparse::checksum::Sum16BitWords;
use etherparse::{EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4Slice, Ipv6HeaderSlice};

use super::{Family, Host, Ignored, Message, Packet, Query, Record, Version, codec};
use crate::bier::Mac;

const ROUTER_ALERT_V4: [u8; 4] = [0x94, 4, 0, 0];
/// A hop-by-hop header: ICMPv6 next, Router Alert for MLD, and padding.
const ROUTER_ALERT_V6: [u8; 8] = [58, 0, 5, 2, 0, 0, 1, 0];

/// `None` for a frame that is neither IGMP nor MLD.
pub fn decode(frame: &[u8]) -> Result<Option<Packet>, Ignored> {
    decode_from(frame, false)
}

/// For `lo`, where the kernel has no link-local address to report from, and may use 127.0.0.1.
pub fn decode_on_loopback(frame: &[u8]) -> Result<Option<Packet>, Ignored> {
    decode_from(frame, true)
}

fn decode_from(frame: &[u8], is_any_sender: bool) -> Result<Option<Packet>, Ignored> {
    let ethernet = Ethernet2HeaderSlice::from_slice(frame).map_err(|_| Ignored::Malformed)?;
    let packet = &frame[ethernet.slice().len()..];
    let decoded = match ethernet.ether_type() {
        EtherType::IPV4 => igmp(packet)?,
        EtherType::IPV6 => mld(packet)?,
        _ => None,
    };
    let mac = Mac(ethernet.source());
    let Some((address, message, bytes)) = decoded else {
        return Ok(None);
    };
    match address {
        _ if is_any_sender => {}
        IpAddr::V4(_) if address.is_unspecified() || codec::is_unicast(address) => {}
        IpAddr::V6(address) if address.is_unicast_link_local() => {}
        IpAddr::V6(_) if address.is_unspecified() => return Err(Ignored::NoAddress),
        _ => return Err(Ignored::OffLink),
    }
    let at = if address.is_ipv4() { 4 } else { 2 };
    let tag = [packet[at], packet[at + 1]];
    Ok(Some(Packet {
        from: Host { address, mac },
        message,
        local_only: codec::is_local_only(bytes) || tag == codec::LOCAL_ONLY,
        region: u16::from_be_bytes(tag),
    }))
}

/// The sender, and the message with its bytes.
type Decoded<'a> = Option<(IpAddr, Message, &'a [u8])>;

fn igmp(packet: &[u8]) -> Result<Decoded<'_>, Ignored> {
    let ip = Ipv4Slice::from_slice(packet).map_err(|_| Ignored::Malformed)?;
    let (header, payload) = (ip.header(), ip.payload().payload);
    if header.protocol() != IpNumber::IGMP {
        return Ok(None);
    }
    if header.is_fragmenting_payload() {
        return Err(Ignored::Malformed);
    }
    if checksum(&[header.slice()]) != [0, 0] || checksum(&[payload]) != [0, 0] {
        return Err(Ignored::Checksum);
    }
    let message = codec::decode(Family::V4, payload)?;
    let source = IpAddr::from(header.source());
    if header.ttl() != 1 {
        Err(Ignored::Ttl)
    } else {
        Ok(Some((source, message, payload)))
    }
}

/// RFC 3810 sections 5.1.14, 5.2.13, 7.4 and 7.6.
fn mld(packet: &[u8]) -> Result<Decoded<'_>, Ignored> {
    let header = Ipv6HeaderSlice::from_slice(packet).map_err(|_| Ignored::Malformed)?;
    let mut payload = packet[header.slice().len()..]
        .get(..header.payload_length().into())
        .ok_or(Ignored::Malformed)?;
    let (mut next, mut options) = (header.next_header(), &[][..]);
    if let (IpNumber::IPV6_HEADER_HOP_BY_HOP, &[after, length, ..]) = (next, payload) {
        let (extension, rest) = payload
            .split_at_checked(8 + usize::from(length) * 8)
            .ok_or(Ignored::Malformed)?;
        (next, options, payload) = (after.into(), &extension[2..], rest);
    }
    if next != IpNumber::IPV6_ICMP || !payload.first().is_some_and(|&kind| codec::is_mld(kind)) {
        return Ok(None);
    }
    let source = header.source_addr();
    if icmp_checksum(&header.slice()[8..], payload) != [0, 0] {
        return Err(Ignored::Checksum);
    }
    let message = codec::decode(Family::V6, payload)?;
    if header.hop_limit() != 1 {
        Err(Ignored::Ttl)
    } else if !has_router_alert(options) {
        Err(Ignored::NoRouterAlert)
    } else {
        Ok(Some((source.into(), message, payload)))
    }
}

fn has_router_alert(mut options: &[u8]) -> bool {
    loop {
        options = match options {
            [5, 2, _, _, ..] => return true,
            [0, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..).unwrap_or_default(),
            _ => return false,
        };
    }
}

/// Zero over bytes that hold their right checksum. Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let sum = parts
        .iter()
        .fold(Sum16BitWords::new(), |sum, part| sum.add_slice(part));
    sum.ones_complement().to_ne_bytes()
}

fn icmp_checksum(addresses: &[u8], message: &[u8]) -> [u8; 2] {
    let length = (message.len() as u32).to_be_bytes();
    checksum(&[addresses, &length, &[0, IpNumber::IPV6_ICMP.0], message])
}

/// This router as the sender of one family's frames on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    pub host: Host,
    pub mtu: u32,
    /// These two are as in [`Packet`].
    pub local_only: bool,
    pub region: u16,
}

impl Sender {
    /// As many frames as the message needs, to fit the MTU.
    pub fn frames(&self, message: Message) -> Vec<Vec<u8>> {
        let messages = match message {
            Message::Query(query) => self.split_query(query),
            Message::Report(Version::V3, records) => self.split_report(records),
            Message::Report(version, records) => records
                .into_iter()
                .map(|record| Message::Report(version, vec![record]))
                .collect(),
        };
        messages.iter().map(|part| self.frame(part)).collect()
    }

    fn family(&self) -> Family {
        Family::of(self.host.address)
    }

    /// The bytes left for records or sources after the longest headers.
    fn room(&self) -> usize {
        let headers = match self.family() {
            Family::V4 => 24 + 12,
            Family::V6 => 48 + 28,
        };
        // A switch on the way may not take jumbo frames.
        self.mtu.clamp(256, 1500) as usize - headers
    }

    fn split_query(&self, mut query: Query) -> Vec<Message> {
        let sources = std::mem::take(&mut query.sources);
        if sources.is_empty() || query.version < Version::V3 {
            return vec![Message::Query(query)];
        }
        let parts = sources.chunks(self.room() / self.family().address_len());
        parts
            .map(|part| {
                Message::Query(Query {
                    sources: part.to_vec(),
                    ..query.clone()
                })
            })
            .collect()
    }

    /// RFC 3376 section 4.2.16. We never send an EXCLUDE with sources, which may not be split.
    fn split_report(&self, records: Vec<Record>) -> Vec<Message> {
        let address_len = self.family().address_len();
        let most_sources = (self.room() - 4) / address_len - 1;
        let (mut reports, mut left) = (Vec::new(), 0);
        for record in records {
            let mut parts = record.sources.chunks(most_sources);
            let first = parts.next().unwrap_or_default();
            for part in std::iter::once(first).chain(parts) {
                let length = 4 + address_len * (1 + part.len());
                if length > left {
                    reports.push(Message::Report(Version::V3, Vec::new()));
                    left = self.room();
                }
                left -= length;
                if let Some(Message::Report(_, records)) = reports.last_mut() {
                    records.push(Record {
                        sources: part.to_vec(),
                        ..record
                    });
                }
            }
        }
        reports
    }

    fn destination(&self, message: &Message) -> IpAddr {
        let well_known = |last: u8| match self.family() {
            Family::V4 => IpAddr::from([224, 0, 0, last]),
            Family::V6 => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, last.into()).into(),
        };
        match message {
            Message::Query(query) => query.group.unwrap_or(well_known(1)),
            Message::Report(Version::V3, _) => well_known(22),
            Message::Report(_, records) => match records.first() {
                Some(record) if record.kind.is_exclude() => record.group,
                _ => well_known(2),
            },
        }
    }

    /// For IPv4's Identification, or the end of IPv6's Flow Label. An older report has no other room.
    fn tag(&self, message: &Message) -> [u8; 2] {
        match message {
            Message::Report(..) if !self.local_only => self.region.to_be_bytes(),
            Message::Report(Version::V1 | Version::V2, _) => codec::LOCAL_ONLY,
            _ => [0; 2],
        }
    }

    fn frame(&self, message: &Message) -> Vec<u8> {
        let destination = self.destination(message);
        let mut payload = codec::encode(self.family(), message, self.local_only);
        let mut addresses = Vec::new();
        codec::put_addresses(&mut addresses, &[self.host.address, destination]);

        let [a, b] = self.tag(message);
        let mut out = [Mac::of_group(destination).0, self.host.mac.0].concat();
        let sum = match self.family() {
            Family::V4 => {
                let [high, low] = (24 + payload.len() as u16).to_be_bytes();
                // Internetwork control, don't fragment, TTL 1.
                let head = [0x46, 0xc0, high, low, a, b, 0x40, 0, 1, IpNumber::IGMP.0];
                out.put_u16(EtherType::IPV4.0);
                out.put_slice(&head);
                out.put_slice(&checksum(&[&head, &addresses, &ROUTER_ALERT_V4]));
                out.put_slice(&addresses);
                out.put_slice(&ROUTER_ALERT_V4);
                checksum(&[&payload])
            }
            Family::V6 => {
                let [high, low] = (8 + payload.len() as u16).to_be_bytes();
                out.put_u16(EtherType::IPV6.0);
                out.put_slice(&[0x6c, 0, a, b, high, low, 0, 1]);
                out.put_slice(&addresses);
                out.put_slice(&ROUTER_ALERT_V6);
                icmp_checksum(&addresses, &payload)
            }
        };
        payload[2..4].copy_from_slice(&sum);
        out.put_slice(&payload);
        out
    }
}
