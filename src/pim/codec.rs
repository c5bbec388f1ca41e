//! PIM messages as bytes (RFC 7761 section 4.9), and as the frames that hold them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, NetSlice, SlicedPacket};

use super::message::{Channel, Entry, Hello, JoinPrune, Message, Metric, Tree};
use crate::bier::{Mac, is_link_local_group, is_routable_source, on_link};
use crate::membership::{Family, Host, Ignored};

const PIM: IpNumber = IpNumber(103);
/// The version, 2, and the type.
const HELLO: u8 = 0x20;
const JOIN_PRUNE: u8 = 0x23;
const ASSERT: u8 = 0x25;
const HOLDTIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const DR_PRIORITY: u16 = 19;
const GENERATION_ID: u16 = 20;
const ADDRESS_LIST: u16 = 24;
const SPARSE: u8 = 0x4;
const WILDCARD: u8 = 0x2;
const RPT: u8 = 0x1;
const BIDIRECTIONAL: u8 = 0x80;
/// So many fit the least MTU of IPv6, even if each has a group of its own.
const ENTRIES_PER_MESSAGE: [usize; 2] = [60, 26];

fn all_routers(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(224, 0, 0, 13).into(),
        Family::V6 => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xd).into(),
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Zero over a message that holds its right checksum. Only IPv6 has a pseudo-header.
fn checksum(from: IpAddr, message: &[u8]) -> [u8; 2] {
    let mut sum = Sum16BitWords::new();
    if from.is_ipv6() {
        let ends = [octets(from), octets(all_routers(Family::V6))].concat();
        let length = (message.len() as u32).to_be_bytes();
        sum = sum
            .add_slice(&ends)
            .add_4bytes(length)
            .add_2bytes([0, PIM.0]);
    }
    sum.add_slice(message).ones_complement().to_ne_bytes()
}

/// `None` for a frame that is not PIM.
pub fn decode(frame: &[u8]) -> Option<Result<(Host, Message), Ignored>> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let (from, to, ttl, payload): (IpAddr, IpAddr, _, _) = match packet.net.as_ref()? {
        NetSlice::Ipv4(ip) => {
            let header = ip.header();
            let (from, to) = (header.source_addr(), header.destination_addr());
            (from.into(), to.into(), header.ttl(), ip.payload())
        }
        NetSlice::Ipv6(ip) => {
            let header = ip.header();
            let (from, to) = (header.source_addr(), header.destination_addr());
            (from.into(), to.into(), header.hop_limit(), ip.payload())
        }
        _ => return None,
    };
    if payload.ip_number != PIM {
        return None;
    }
    let is_from_a_router = match from {
        IpAddr::V4(from) => !from.is_unspecified() && !from.is_multicast(),
        IpAddr::V6(from) => from.is_unicast_link_local(),
    };
    let message = if to != all_routers(Family::of(from)) {
        Err(Ignored::UnknownType)
    } else if payload.fragmented {
        Err(Ignored::Malformed)
    } else if checksum(from, payload.payload) != [0, 0] {
        Err(Ignored::Checksum)
    } else if ttl != 1 {
        Err(Ignored::Ttl)
    } else if !is_from_a_router {
        Err(Ignored::OffLink)
    } else {
        read(Family::of(from), payload.payload)
    };
    let host = Host {
        address: from,
        mac: Mac(*frame[6..].first_chunk()?),
    };
    Some(message.map(|message| (host, message)))
}

fn read(family: Family, mut bytes: &[u8]) -> Result<Message, Ignored> {
    let [kind, ..] = bytes.try_get_u32()?.to_be_bytes();
    match kind {
        HELLO => read_hello(family, bytes).map(Message::Hello),
        JOIN_PRUNE => read_join_prune(family, bytes).map(Message::JoinPrune),
        ASSERT => {
            let (_, group) = read_masked(&mut bytes)?;
            let source = read_unicast(&mut bytes)?;
            let metric = Metric {
                preference: bytes.try_get_u32()?,
                cost: bytes.try_get_u32()?,
            };
            let group = group.filter(|group| is_group(family, *group));
            let group = group.ok_or(Ignored::BadGroup)?;
            Ok(Message::Assert(Channel { group, source }, metric))
        }
        _ => Err(Ignored::UnknownType),
    }
}

fn is_group(family: Family, address: IpAddr) -> bool {
    Family::of(address) == family && address.is_multicast() && !is_link_local_group(address)
}

fn read_address(bytes: &mut &[u8], family_and_encoding: u16) -> Result<IpAddr, Ignored> {
    match family_and_encoding.to_be_bytes() {
        [1, 0] => Ok(Ipv4Addr::from(bytes.try_get_u32()?).into()),
        [2, 0] => Ok(Ipv6Addr::from(bytes.try_get_u128()?).into()),
        _ => Err(Ignored::Malformed),
    }
}

fn read_unicast(bytes: &mut &[u8]) -> Result<IpAddr, Ignored> {
    let kind = bytes.try_get_u16()?;
    read_address(bytes, kind)
}

/// An encoded group or source: its flags, and its address unless it is a range.
fn read_masked(bytes: &mut &[u8]) -> Result<(u8, Option<IpAddr>), Ignored> {
    let (kind, [flags, length]) = (bytes.try_get_u16()?, bytes.try_get_u16()?.to_be_bytes());
    let address = read_address(bytes, kind)?;
    let is_whole = length == if address.is_ipv4() { 32 } else { 128 };
    Ok((flags, is_whole.then_some(address)))
}

fn read_hello(family: Family, mut bytes: &[u8]) -> Result<Hello, Ignored> {
    let mut hello = Hello {
        holdtime: Hello::DEFAULT_HOLDTIME,
        ..Hello::default()
    };
    while !bytes.is_empty() {
        let (kind, length) = (bytes.try_get_u16()?, usize::from(bytes.try_get_u16()?));
        let mut value = bytes.split_off(..length).ok_or(Ignored::Malformed)?;
        match kind {
            HOLDTIME => hello.holdtime = value.try_get_u16()?,
            LAN_PRUNE_DELAY => {
                hello.prune_delay = Some((value.try_get_u16()? & 0x7fff, value.try_get_u16()?));
            }
            DR_PRIORITY => hello.priority = Some(value.try_get_u32()?),
            GENERATION_ID => hello.generation = Some(value.try_get_u32()?),
            // FRR lists its IPv6 addresses in an IPv4 hello, for routes whose next hop is one.
            ADDRESS_LIST => {
                while !value.is_empty() {
                    hello.secondary_addresses.push(read_unicast(&mut value)?);
                }
            }
            _ => {}
        }
    }
    let addresses = &mut hello.secondary_addresses;
    addresses.sort_by_key(|address| (Family::of(*address) != family, *address));
    addresses.truncate(Hello::MOST_ADDRESSES);
    Ok(hello)
}

/// Leaves out ranges, and entries of another family, as section 4.9.5 allows.
fn read_join_prune(family: Family, mut bytes: &[u8]) -> Result<JoinPrune, Ignored> {
    let upstream = read_unicast(&mut bytes)?;
    let ([_, groups], holdtime) = (bytes.try_get_u16()?.to_be_bytes(), bytes.try_get_u16()?);
    let mut entries = Vec::new();
    for _ in 0..groups {
        let (flags, group) = read_masked(&mut bytes)?;
        let group = group.filter(|group| is_group(family, *group) && flags & BIDIRECTIONAL == 0);
        let (joins, prunes) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
        for index in 0..u32::from(joins) + u32::from(prunes) {
            let (flags, source) = read_masked(&mut bytes)?;
            let source = source.filter(|at| Family::of(*at) == family && is_routable_source(*at));
            entries.extend(group.zip(source).map(|(group, source)| Entry {
                channel: Channel { group, source },
                is_prune: index >= joins.into(),
                tree: match flags & (WILDCARD | RPT) {
                    0 => Tree::Source,
                    RPT => Tree::SourceOnShared,
                    _ => Tree::Shared,
                },
            }));
        }
    }
    Ok(JoinPrune {
        upstream,
        holdtime,
        entries,
    })
}

/// As many frames as the message needs.
pub fn encode(from: Host, message: Message) -> Vec<Vec<u8>> {
    let bodies = match message {
        Message::Hello(hello) => vec![write_hello(&hello)],
        Message::JoinPrune(mut all) => {
            all.entries
                .sort_by_key(|it| (it.channel.group, it.is_prune));
            let most = ENTRIES_PER_MESSAGE[Family::of(from.address) as usize];
            let parts = all.entries.chunks(most);
            parts.map(|part| write_join_prune(&all, part)).collect()
        }
        Message::Assert(Channel { group, source }, metric) => {
            let mut out = vec![ASSERT, 0, 0, 0];
            write_address(&mut out, group, Some(0));
            write_address(&mut out, source, None);
            out.put_u32(metric.preference);
            out.put_u32(metric.cost);
            vec![out]
        }
    };
    bodies.into_iter().map(|body| frame(from, body)).collect()
}

/// A group or a source has flags, and a unicast address has none.
fn write_address(out: &mut Vec<u8>, address: IpAddr, flags: Option<u8>) {
    let (family, bits) = if address.is_ipv4() { (1, 32) } else { (2, 128) };
    out.extend([family, 0]);
    out.extend(flags.into_iter().flat_map(|flags| [flags, bits]));
    out.extend(octets(address));
}

fn write_hello(hello: &Hello) -> Vec<u8> {
    let mut addresses = Vec::new();
    for &address in &hello.secondary_addresses {
        write_address(&mut addresses, address, None);
    }
    let word = |value: u32| value.to_be_bytes().to_vec();
    let delays = |(delay, interval): (u16, u16)| u32::from(delay) << 16 | u32::from(interval);
    let options = [
        (HOLDTIME, Some(hello.holdtime.to_be_bytes().into())),
        (LAN_PRUNE_DELAY, hello.prune_delay.map(delays).map(word)),
        (DR_PRIORITY, hello.priority.map(word)),
        (GENERATION_ID, hello.generation.map(word)),
        (ADDRESS_LIST, Some(addresses).filter(|all| !all.is_empty())),
    ];
    let mut out = vec![HELLO, 0, 0, 0];
    for (kind, value) in options {
        if let Some(value) = value {
            out.put_u16(kind);
            out.put_u16(value.len() as u16);
            out.extend(value);
        }
    }
    out
}

/// The entries are sorted by group, with the joins first.
fn write_join_prune(all: &JoinPrune, entries: &[Entry]) -> Vec<u8> {
    let groups = entries.chunk_by(|a, b| a.channel.group == b.channel.group);
    let mut out = vec![JOIN_PRUNE, 0, 0, 0];
    write_address(&mut out, all.upstream, None);
    out.put_u16(groups.clone().count() as u16);
    out.put_u16(all.holdtime);
    for entries in groups {
        let joins = entries.iter().filter(|entry| !entry.is_prune).count();
        write_address(&mut out, entries[0].channel.group, Some(0));
        out.put_u16(joins as u16);
        out.put_u16((entries.len() - joins) as u16);
        for entry in entries {
            write_address(&mut out, entry.channel.source, Some(SPARSE));
        }
    }
    out
}

/// Fills in the checksum.
pub fn frame(from: Host, mut body: Vec<u8>) -> Vec<u8> {
    let to = all_routers(Family::of(from.address));
    let sum = checksum(from.address, &body);
    body[2..4].copy_from_slice(&sum);
    on_link::frame(from.mac, (from.address, to), PIM.0, &body)
}
