//! draft-chen-pce-bier-te-path: its capability, assistant operations, INGRESS and subobject.

use std::net::IpAddr;
use std::slice::ChunksExact;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::set::Set;
use crate::bier::{BitString, Bsl};
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Fault};

/// The octets for bits in a subobject whose length is one octet and a multiple of four.
pub(super) const ROOM: usize = 248;

/// Section 3.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct ChenCapability {
    pub si_length: u8,
    pub bsl_code: u8,
}

impl ChenCapability {
    pub(in crate::pcep) fn of(sets: Option<Bsl>) -> Self {
        Self {
            si_length: sets.map_or(0, |_| 8),
            bsl_code: sets.map_or(0, Bsl::code),
        }
    }

    /// The BSL of its sets, or `Some(None)` for numbers. `None` if we cannot speak it.
    pub fn encoding(self) -> Option<Option<Bsl>> {
        match (self.si_length, self.bsl_code) {
            (0, 0) => Some(None),
            (8, code @ 1..=5) => Some(Bsl::from_code(code)),
            _ => None,
        }
    }

    pub(super) fn read(value: &mut Reader) -> Result<Self, Fault> {
        let [_, _, si_length, bsl_code] = value.array()?;
        Ok(Self {
            si_length: si_length & 0x1f,
            bsl_code,
        })
    }

    pub(super) fn write(self, out: &mut BytesMut) {
        out.put_slice(&[0, 0, self.si_length, self.bsl_code]);
    }
}

/// The AOP field of the SRP's flags (section 3.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Assist {
    Join = 1,
    Leave = 2,
    FindIngress = 3,
}

impl Assist {
    pub(super) fn from_flags(flags: u32, points: &CodePoints) -> Result<Option<Self>, Fault> {
        match flags >> points.aop_shift & 7 {
            0 => Ok(None),
            1 => Ok(Some(Self::Join)),
            2 => Ok(Some(Self::Leave)),
            3 => Ok(Some(Self::FindIngress)),
            other => Err(Fault::new(
                points.aop_invalid,
                format!("the SRP has AOP {other}"),
            )),
        }
    }

    pub(super) fn flags(self, points: &CodePoints) -> u32 {
        (self as u32) << points.aop_shift
    }
}

/// Section 3.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Ingress {
    pub address: IpAddr,
    pub cost: u32,
}

impl Ingress {
    pub(super) fn read(body: &mut Reader, ipv6: bool) -> Result<Self, Fault> {
        let (address, cost) = (body.address(ipv6)?, body.u32()?);
        body.skip_tlvs()?;
        Ok(Self { address, cost })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        let kind = 1 + u8::from(self.address.is_ipv6());
        out.object(points.ingress_class, kind, false, |out| {
            out.put_address(self.address);
            out.put_u32(self.cost);
        });
    }
}

/// The sub-domain and the BitPositions of a subobject (section 3.5), unless there is part of one.
/// `value` is what follows the subobject's length.
fn read_entries(value: &[u8], size: usize) -> Option<(u8, ChunksExact<'_, u8>)> {
    let (&[sub_domain, _topology], positions) = value.split_first_chunk()?;
    let entries = positions.chunks_exact(size);
    let padding = entries.remainder();
    let is_padding = padding.len() < 4 && padding.iter().all(|&octet| octet == 0);
    is_padding.then_some((sub_domain, entries))
}

/// The sub-domain, and at least one bit number. Zeros are padding.
pub(super) fn read_numbers(value: &[u8]) -> Option<(u8, Vec<u16>)> {
    let (sub_domain, entries) = read_entries(value, 2)?;
    let numbers = entries.filter_map(|pair| Some(u16::from_be_bytes(*pair.first_chunk()?)));
    let bits: Vec<u16> = numbers.filter(|&bit| bit != 0).collect();
    (!bits.is_empty()).then_some((sub_domain, bits))
}

/// At least one set.
pub(super) fn read_sets(value: &[u8], bsl: Bsl) -> Option<Vec<Set>> {
    let (sub_domain, entries) = read_entries(value, 1 + bsl.bytes())?;
    let read_set = |entry: &[u8]| {
        let (&si, bits) = entry.split_first()?;
        let bits = BitString::from_bytes(bits)?;
        Some(Set {
            sub_domain,
            si,
            bits,
        })
    };
    let sets: Vec<Set> = entries.map(read_set).collect::<Option<_>>()?;
    (!sets.is_empty()).then_some(sets)
}

pub(super) fn write_numbers(out: &mut BytesMut, sub_domain: u8, bits: &[u16]) {
    out.put_slice(&[sub_domain, 0]);
    bits.iter().for_each(|&bit| out.put_u16(bit));
}

pub(super) fn write_sets(out: &mut BytesMut, sets: &[Set]) {
    out.put_slice(&[sets.first().map_or(0, |set| set.sub_domain), 0]);
    for set in sets {
        out.put_u8(set.si);
        out.put_slice(set.bits.as_bytes());
    }
}
