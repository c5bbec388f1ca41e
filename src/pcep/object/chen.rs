//! draft-chen-pce-bier-te-path: its capability, assistant operations, INGRESS and subobject.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::{Route, Set};
use crate::bier::{BitString, Bsl};
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Dialect, Fault};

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

/// Section 3.5. `value` is what follows the subobject's length.
pub(super) fn read_subobject(value: &[u8], dialect: &Dialect) -> Result<Route, Fault> {
    let short = || {
        let cause = "a BIER-TE Path subobject has no BitPosition, or part of one";
        Fault::new(dialect.points.bitstring_absent, cause)
    };
    let [sub_domain, _topology, ref positions @ ..] = *value else {
        return Err(short());
    };
    let entries = positions.chunks_exact(dialect.chen_sets.map_or(2, |bsl| 1 + bsl.bytes()));
    let padding = entries.remainder();
    if entries.len() == 0 || padding.len() > 3 || padding.iter().any(|&octet| octet != 0) {
        return Err(short());
    }
    if dialect.chen_sets.is_none() {
        let numbers = entries.map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
        let bits: Vec<u16> = numbers.filter(|&bit| bit != 0).collect();
        return match bits.is_empty() {
            true => Err(short()),
            false => Ok(Route::ChenNumbers { sub_domain, bits }),
        };
    }
    let sets = entries.map(|entry| {
        let (si, bits) = (entry[0], BitString::from_bytes(&entry[1..])?);
        Some(Set {
            sub_domain,
            si,
            bits,
        })
    });
    sets.collect::<Option<_>>()
        .map(Route::ChenSets)
        .ok_or_else(short)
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
