//! The bytes of IGMP and MLD messages (RFC 3376 section 4, RFC 3810 section 5), checksums aside.

use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BufMut, TryGetError};

use super::{Family, Ignored, Message, Query, Record, RecordKind, Version};

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;

const SUPPRESS: u8 = 0x08;
/// Our own use of a `V3` report's second Reserved field, which hosts leave zero and others ignore
/// (RFC 3376 section 4.2.1, RFC 3810 section 5.2.1). See [`Packet::local_only`](super::Packet).
pub const LOCAL_ONLY: [u8; 2] = [0, 0xb1];
/// What a Max Resp Code of zero means (RFC 2236 section 4).
pub const V1_MAX_RESPONSE: Duration = Duration::from_secs(10);

impl From<TryGetError> for Ignored {
    fn from(_: TryGetError) -> Self {
        Self::Malformed
    }
}

pub fn is_mld(icmp_type: u8) -> bool {
    matches!(icmp_type, MLD_QUERY..=MLD_DONE | MLD_V2_REPORT)
}

pub fn is_local_only(bytes: &[u8]) -> bool {
    matches!(*bytes, [IGMP_V3_REPORT | MLD_V2_REPORT, _, _, _, high, low, ..] if [high, low] == LOCAL_ONLY)
}

pub fn decode(family: Family, mut bytes: &[u8]) -> Result<Message, Ignored> {
    let [kind, code, ..] = bytes.try_get_u32()?.to_be_bytes();
    let (version, kind) = match (family, kind) {
        (Family::V4, IGMP_QUERY) => return query(family, code.into(), bytes),
        (Family::V6, MLD_QUERY) => {
            let code = bytes.try_get_u32()? >> 16;
            return query(family, code, bytes);
        }
        (Family::V4, IGMP_V3_REPORT) | (Family::V6, MLD_V2_REPORT) => return report(family, bytes),
        (Family::V4, IGMP_V1_REPORT) => (Version::V1, RecordKind::IsExclude),
        (Family::V4, IGMP_V2_REPORT) | (Family::V6, MLD_V1_REPORT) => {
            (Version::V2, RecordKind::IsExclude)
        }
        (Family::V4, IGMP_LEAVE) | (Family::V6, MLD_DONE) => (Version::V2, RecordKind::ToInclude),
        _ => return Err(Ignored::UnknownType),
    };
    if family == Family::V6 {
        bytes.try_get_u32()?;
    }
    let record = Record {
        kind,
        group: multicast(address(family, &mut bytes)?)?,
        sources: Vec::new(),
    };
    Ok(Message::Report(version, vec![record]))
}

/// The length tells the version (RFC 3376 section 7.1, RFC 3810 section 8.1).
fn query(family: Family, code: u32, mut bytes: &[u8]) -> Result<Message, Ignored> {
    let group = Some(address(family, &mut bytes)?).filter(|group| !group.is_unspecified());
    let (unit, mantissa_bits) = response_scale(family);
    let mut query = Query {
        version: Version::V2,
        group,
        sources: Vec::new(),
        max_response: unit * code,
        suppress: false,
        robustness: 0,
        interval: Duration::ZERO,
    };
    if !bytes.is_empty() {
        let flags = bytes.try_get_u8()?;
        query.version = Version::V3;
        query.max_response = unit * expand(code, mantissa_bits);
        query.suppress = flags & SUPPRESS != 0;
        query.robustness = flags & 7;
        query.interval = Duration::from_secs(expand(bytes.try_get_u8()?.into(), 4).into());
        let count = bytes.try_get_u16()?;
        query.sources = sources(family, count, &mut bytes)?;
    } else if family == Family::V4 && code == 0 {
        query.version = Version::V1;
        query.max_response = V1_MAX_RESPONSE;
        // RFC 1112 appendix I: the field is ignored on receipt.
        query.group = None;
    }
    match query.group {
        Some(group) if !group.is_multicast() => Err(Ignored::BadGroup),
        None if !query.sources.is_empty() => Err(Ignored::Malformed),
        _ => Ok(Message::Query(query)),
    }
}

fn report(family: Family, mut bytes: &[u8]) -> Result<Message, Ignored> {
    let mut records = Vec::new();
    for _ in 0..bytes.try_get_u32()? & 0xffff {
        let (kind, auxiliary_words) = (bytes.try_get_u8()?, bytes.try_get_u8()?);
        let count = bytes.try_get_u16()?;
        let group = multicast(address(family, &mut bytes)?)?;
        let sources = sources(family, count, &mut bytes)?;
        bytes = bytes
            .get(usize::from(auxiliary_words) * 4..)
            .ok_or(Ignored::Malformed)?;
        // RFC 3376 section 4.2.12: a record of an unknown type is skipped.
        if let Some(kind) = RecordKind::ALL.into_iter().find(|k| *k as u8 == kind) {
            records.push(Record {
                kind,
                group,
                sources,
            });
        }
    }
    Ok(Message::Report(Version::V3, records))
}

fn address(family: Family, bytes: &mut &[u8]) -> Result<IpAddr, Ignored> {
    Ok(match family {
        Family::V4 => bytes.try_get_u32()?.to_be_bytes().into(),
        Family::V6 => bytes.try_get_u128()?.to_be_bytes().into(),
    })
}

fn multicast(group: IpAddr) -> Result<IpAddr, Ignored> {
    group
        .is_multicast()
        .then_some(group)
        .ok_or(Ignored::BadGroup)
}

fn sources(family: Family, count: u16, bytes: &mut &[u8]) -> Result<Vec<IpAddr>, Ignored> {
    let mut sources = (0..count)
        .map(|_| address(family, bytes))
        .collect::<Result<Vec<_>, _>>()?;
    if !sources.iter().copied().all(is_unicast) {
        return Err(Ignored::BadSource);
    }
    sources.sort_unstable();
    sources.dedup();
    Ok(sources)
}

pub fn is_unicast(address: IpAddr) -> bool {
    !(address.is_multicast()
        || address.is_unspecified()
        || address.is_loopback()
        || address == IpAddr::from([255; 4]))
}

/// The checksum is left zero. A report before `V3` carries its first record alone.
pub fn encode(family: Family, message: &Message, local_only: bool) -> Vec<u8> {
    let pick = |igmp, mld| if family == Family::V4 { igmp } else { mld };
    let mut out = Vec::new();
    match message {
        Message::Query(query) => {
            let (unit, mantissa_bits) = response_scale(family);
            let units = (query.max_response.as_millis() / unit.as_millis()).max(1) as u32;
            let code = match query.version {
                Version::V1 => 0,
                Version::V2 => units.min((1 << (mantissa_bits + 4)) - 1),
                Version::V3 => compress(units, mantissa_bits),
            };
            put_head(
                &mut out,
                pick(IGMP_QUERY, MLD_QUERY),
                code,
                query.group,
                family,
            );
            if query.version == Version::V3 {
                out.put_u8(query.robustness & 7 | if query.suppress { SUPPRESS } else { 0 });
                out.put_u8(compress(query.interval.as_secs_f64().ceil() as u32, 4) as u8);
                out.put_u16(query.sources.len() as u16);
                put_addresses(&mut out, &query.sources);
            }
        }
        Message::Report(Version::V3, records) => {
            out.put_slice(&[pick(IGMP_V3_REPORT, MLD_V2_REPORT), 0, 0, 0]);
            out.put_slice(&if local_only { LOCAL_ONLY } else { [0; 2] });
            out.put_u16(records.len() as u16);
            for record in records {
                out.put_slice(&[record.kind as u8, 0]);
                out.put_u16(record.sources.len() as u16);
                put_addresses(&mut out, &[record.group]);
                put_addresses(&mut out, &record.sources);
            }
        }
        Message::Report(version, records) => {
            let record = records.first();
            let kind = match (version, record.is_some_and(|r| r.kind.is_exclude())) {
                (Version::V1, _) => IGMP_V1_REPORT,
                (_, true) => pick(IGMP_V2_REPORT, MLD_V1_REPORT),
                (_, false) => pick(IGMP_LEAVE, MLD_DONE),
            };
            put_head(&mut out, kind, 0, record.map(|r| r.group), family);
        }
    }
    out
}

fn put_head(out: &mut Vec<u8>, kind: u8, code: u32, group: Option<IpAddr>, family: Family) {
    match family {
        Family::V4 => out.put_slice(&[kind, code as u8, 0, 0]),
        Family::V6 => {
            out.put_slice(&[kind, 0, 0, 0]);
            out.put_u32(code << 16);
        }
    }
    put_addresses(out, &[group.unwrap_or(family.unspecified())]);
}

pub fn put_addresses(out: &mut Vec<u8>, addresses: &[IpAddr]) {
    for address in addresses {
        match address {
            IpAddr::V4(address) => out.put_slice(&address.octets()),
            IpAddr::V6(address) => out.put_slice(&address.octets()),
        }
    }
}

/// The unit of the Max Resp Code, and the width of its mantissa.
fn response_scale(family: Family) -> (Duration, u32) {
    match family {
        Family::V4 => (Duration::from_millis(100), 4),
        Family::V6 => (Duration::from_millis(1), 12),
    }
}

/// Reads the floating-point codes of RFC 3376 section 4.1.1 and RFC 3810 section 5.1.3.
fn expand(code: u32, mantissa_bits: u32) -> u32 {
    if code < 8 << mantissa_bits {
        return code;
    }
    let one = 1 << mantissa_bits;
    (code & (one - 1) | one) << ((code >> mantissa_bits & 7) + 3)
}

/// Rounds up, so that routers which adopt the value never time out early.
fn compress(value: u32, mantissa_bits: u32) -> u32 {
    let (first, last) = (8 << mantissa_bits, (16 << mantissa_bits) - 1);
    if value < first {
        return value;
    }
    (first..last)
        .find(|&code| expand(code, mantissa_bits) >= value)
        .unwrap_or(last)
}
