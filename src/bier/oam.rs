//! The Echo Request and Reply of draft-ietf-bier-ping-23 section 3. `docs/ping.md` has our readings.

use std::net::IpAddr;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::{BitString, Bsl};

const VERSION: u32 = 1;
/// Where the fields that a responder judges lie, for the Erroneous Echo Request TLV.
const LENGTH_OFFSET: usize = 4;
pub const FORMATS_OFFSET: usize = 8;
pub const TLVS_OFFSET: usize = 36;
/// Timestamp formats.
pub const NTP: u8 = 2;
pub const PTP: u8 = 3;
/// Table 2.
pub const REPLY_BY_UDP: u8 = 2;
pub const REPLY_BY_BIER: u8 = 3;

/// Table 3.
pub mod code {
    pub const MALFORMED: u8 = 1;
    pub const UNSUPPORTED: u8 = 2;
    pub const ONLY_BFER: u8 = 3;
    pub const ONE_OF_THE_BFERS: u8 = 4;
    pub const FORWARDED: u8 = 5;
    pub const INVALID_MULTIPATH: u8 = 6;
    pub const NO_ENTRY: u8 = 8;
    pub const SET_MISMATCH: u8 = 9;
    pub const MAPPING_MISMATCH: u8 = 10;
}

const ORIGINAL: u16 = 1;
const TARGET: u16 = 2;
const INCOMING: u16 = 3;
const DOWNSTREAM: u16 = 4;
const BFER: u16 = 5;
const BFR: u16 = 6;
const INTERFACE: u16 = 7;
const ERRONEOUS: u16 = 8;
/// These two are experimental types, which need no error where they are unknown.
const ROLL_CALL: u16 = 64508;
const DETAILS: u16 = 64509;
pub const FIRST_OPTIONAL_TYPE: u16 = 32768;
const MULTIPATH: u16 = 1;
const EGRESS_BITS: u16 = 2;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Message {
    pub is_reply: bool,
    pub querier_format: u8,
    pub responder_format: u8,
    pub reply_mode: u8,
    pub code: u8,
    pub handle: u32,
    pub sequence: u32,
    pub sent: u64,
    pub received: u64,
    pub tlvs: Vec<Tlv>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tlv {
    Original(SetBits),
    Target(SetBits),
    Incoming(SetBits),
    Downstream(Downstream),
    Bfer(u16),
    Bfr(IpAddr),
    Interface(Interface),
    /// The offset of the fault, and the start of the request.
    Erroneous(u32, #[serde(with = "hex")] Vec<u8>),
    /// Every router that the request passes is to answer, with its details.
    RollCall,
    Details(Details),
    Unknown(u16, #[serde(with = "hex")] Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SetBits {
    pub set: u8,
    pub sub_domain: u8,
    pub bits: BitString,
}

/// Section 3.4.4.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Downstream {
    pub mtu: u16,
    pub neighbor: IpAddr,
    /// An address is of the neighbour's family.
    pub interface: Interface,
    pub bits: Option<SetBits>,
    pub has_multipath: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Interface {
    Address(IpAddr),
    Index(u32),
}

/// What an ingress cannot know of a BIER-TE router.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Details {
    pub name: String,
    /// Its own bits among the request's, by their numbers.
    pub bits: Vec<u32>,
    /// Each adjacency that it cannot send on, and why.
    pub blocked: Vec<String>,
    pub is_diverting: bool,
}

#[derive(Debug, PartialEq)]
pub enum Flaw {
    /// Not a request or a reply of this version, so nothing can be answered.
    Foreign,
    /// The message as far as it was read, and the offset of the fault.
    Malformed(Message, usize),
}

impl Message {
    /// Bytes past the message's own length are padding.
    pub fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let mut head = bytes.get(..TLVS_OFFSET).ok_or(Flaw::Foreign)?;
        let (first, length, formats) = (head.get_u32(), head.get_u32() as usize, head.get_u8());
        let kind = first >> 20 & 0xff;
        if first >> 28 != VERSION || !(1..=2).contains(&kind) {
            return Err(Flaw::Foreign);
        }
        let mut message = Self {
            is_reply: kind == 2,
            querier_format: formats >> 4,
            responder_format: formats & 0xf,
            reply_mode: head.get_u8(),
            code: (head.get_u16() >> 8) as u8,
            handle: head.get_u32(),
            sequence: head.get_u32(),
            sent: head.get_u64(),
            received: head.get_u64(),
            tlvs: Vec::new(),
        };
        let Some(mut rest) = bytes.get(TLVS_OFFSET..length) else {
            return Err(Flaw::Malformed(message, LENGTH_OFFSET));
        };
        while !rest.is_empty() {
            let offset = length - rest.len();
            match take_tlv(&mut rest).and_then(|(kind, value)| Tlv::read(kind, value)) {
                Some(tlv) => message.tlvs.push(tlv),
                None => return Err(Flaw::Malformed(message, offset)),
            }
        }
        Ok(message)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32(VERSION << 28 | (1 + u32::from(self.is_reply)) << 20);
        out.put_u32(0);
        let formats = self.querier_format << 4 | self.responder_format;
        out.extend([formats, self.reply_mode, self.code, 0]);
        out.put_u32(self.handle);
        out.put_u32(self.sequence);
        out.put_u64(self.sent);
        out.put_u64(self.received);
        self.tlvs.iter().for_each(|tlv| tlv.write(&mut out));
        let length = (out.len() as u32).to_be_bytes();
        out[LENGTH_OFFSET..FORMATS_OFFSET].copy_from_slice(&length);
        out
    }
}

fn take_tlv<'a>(rest: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let (kind, length) = (rest.try_get_u16().ok()?, rest.try_get_u16().ok()?);
    Some((kind, rest.split_off(..usize::from(length))?))
}

fn put_sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let mut value = Vec::new();
    write(&mut value);
    out.put_u16(value.len() as u16);
    out.extend(value);
}

fn put_tlv(out: &mut Vec<u8>, kind: u16, write: impl FnOnce(&mut Vec<u8>)) {
    out.put_u16(kind);
    put_sized(out, write);
}

fn take_address(rest: &mut &[u8], is_ipv6: bool) -> Option<IpAddr> {
    if is_ipv6 {
        return Some(rest.try_get_u128().ok()?.to_be_bytes().into());
    }
    Some(rest.try_get_u32().ok()?.to_be_bytes().into())
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

impl Tlv {
    fn read(kind: u16, mut value: &[u8]) -> Option<Self> {
        let rest = &mut value;
        let tlv = match kind {
            ORIGINAL => return SetBits::read(value).map(Self::Original),
            TARGET => return SetBits::read(value).map(Self::Target),
            INCOMING => return SetBits::read(value).map(Self::Incoming),
            DOWNSTREAM => Self::Downstream(Downstream::read(rest)?),
            BFER => Self::Bfer(rest.try_get_u32().ok()? as u16),
            BFR => match rest.try_get_u32().ok()? as u16 {
                family @ (1 | 2) => Self::Bfr(take_address(rest, family == 2)?),
                _ => return None,
            },
            INTERFACE => {
                let kind = rest.try_get_u32().ok()? as u16;
                Self::Interface(Interface::read(rest, kind)?)
            }
            ERRONEOUS => return Some(Self::Erroneous(rest.try_get_u32().ok()?, value.into())),
            ROLL_CALL if value.is_empty() => Self::RollCall,
            DETAILS if let Ok(details) = serde_json::from_slice(value) => {
                return Some(Self::Details(details));
            }
            _ => return Some(Self::Unknown(kind, value.into())),
        };
        value.is_empty().then_some(tlv)
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Original(bits) => put_tlv(out, ORIGINAL, |out| bits.write(out)),
            Self::Target(bits) => put_tlv(out, TARGET, |out| bits.write(out)),
            Self::Incoming(bits) => put_tlv(out, INCOMING, |out| bits.write(out)),
            Self::Downstream(mapping) => put_tlv(out, DOWNSTREAM, |out| mapping.write(out)),
            Self::Bfer(id) => put_tlv(out, BFER, |out| out.put_u32((*id).into())),
            Self::Bfr(prefix) => put_tlv(out, BFR, |out| {
                out.put_u32(1 + u32::from(prefix.is_ipv6()));
                put_address(out, *prefix);
            }),
            Self::Interface(interface) => put_tlv(out, INTERFACE, |out| {
                let is_ipv6 = matches!(interface, Interface::Address(IpAddr::V6(_)));
                out.put_u32(interface.address_type(is_ipv6).into());
                interface.write(out);
            }),
            Self::Erroneous(pointer, request) => put_tlv(out, ERRONEOUS, |out| {
                out.put_u32(*pointer);
                out.extend(request);
            }),
            Self::RollCall => put_tlv(out, ROLL_CALL, |_| {}),
            Self::Details(details) => put_tlv(out, DETAILS, |out| {
                out.extend(serde_json::to_vec(details).unwrap_or_default())
            }),
            Self::Unknown(kind, value) => put_tlv(out, *kind, |out| out.extend(value)),
        }
    }

    pub fn length(&self) -> usize {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        bytes.len()
    }
}

impl SetBits {
    fn read(value: &[u8]) -> Option<Self> {
        let (&[set, sub_domain, code, _], bits) = value.split_first_chunk()?;
        let bsl = Bsl::from_code(code >> 4)?;
        Some(Self {
            set,
            sub_domain,
            bits: BitString::from_bytes(bits).filter(|bits| bits.bsl() == bsl)?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.set, self.sub_domain, self.bits.bsl().code() << 4, 0]);
        out.extend(self.bits.as_bytes());
    }

    /// Its bits as SI x BSL + position.
    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        let bsl = self.bits.bsl();
        self.bits
            .positions()
            .map(move |at| bsl.number(self.set, at))
    }
}

impl Interface {
    /// Table 4.
    fn address_type(self, is_ipv6: bool) -> u8 {
        1 + 2 * u8::from(is_ipv6) + u8::from(matches!(self, Self::Index(_)))
    }

    fn read(rest: &mut &[u8], address_type: u16) -> Option<Self> {
        match address_type {
            1 | 3 => take_address(rest, address_type == 3).map(Self::Address),
            2 | 4 => rest.try_get_u32().ok().map(Self::Index),
            _ => None,
        }
    }

    fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Address(address) => put_address(out, address),
            Self::Index(index) => out.put_u32(index),
        }
    }

    pub fn address(self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(address),
            Self::Index(_) => None,
        }
    }
}

impl Downstream {
    /// Section 3.4.4 fixes what a request holds.
    pub fn in_a_request() -> Self {
        Self {
            mtu: 0,
            neighbor: [224, 0, 0, 2].into(),
            interface: Interface::Index(0),
            bits: None,
            has_multipath: false,
        }
    }

    fn read(rest: &mut &[u8]) -> Option<Self> {
        let (mtu, address_type) = (rest.try_get_u16().ok()?, rest.try_get_u16().ok()? >> 8);
        let mut mapping = Self {
            mtu,
            neighbor: take_address(rest, address_type > 2)?,
            interface: Interface::read(rest, address_type)?,
            ..Self::in_a_request()
        };
        let length = rest.try_get_u16().ok()?;
        let mut inner = rest.split_off(..usize::from(length))?;
        while !inner.is_empty() {
            match take_tlv(&mut inner)? {
                (MULTIPATH, _) => mapping.has_multipath = true,
                (EGRESS_BITS, value) => mapping.bits = Some(SetBits::read(value)?),
                _ => return None,
            }
        }
        Some(mapping)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_u16(self.mtu);
        out.extend([self.interface.address_type(self.neighbor.is_ipv6()), 0]);
        put_address(out, self.neighbor);
        self.interface.write(out);
        put_sized(out, |out| {
            if let Some(bits) = &self.bits {
                put_tlv(out, EGRESS_BITS, |out| bits.write(out));
            }
        });
    }
}
