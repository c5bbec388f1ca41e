//! draft-ietf-pce-bier-te: its subobject, and BIER-TE-IDENTIFIERS.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::set::Set;
use crate::bier::{BitString, Bsl};
use crate::pcep::wire::{Reader, Writer};
use crate::pcep::{CodePoints, Fault};

/// 1024 bits: a longer BitString would overflow the subobject's length.
pub(super) const LONGEST_BSL_CODE: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Identifiers {
    pub tunnel_id: u32,
    pub bfr_prefix: IpAddr,
    /// 0 on a router that has none.
    pub bfr_id: u16,
    pub sub_domain: u8,
}

impl Identifiers {
    pub(super) fn read(value: &mut Reader) -> Result<Self, Fault> {
        // The draft gives the length both with and without its octet of padding.
        let ipv6 = match value.rest().len() {
            11 | 12 => false,
            23 | 24 => true,
            length => {
                let cause = format!("BIER-TE-IDENTIFIERS has length {length}");
                return Err(Fault::framing(cause));
            }
        };
        Ok(Self {
            tunnel_id: value.u32()?,
            bfr_prefix: value.address(ipv6)?,
            bfr_id: value.u16()?,
            sub_domain: value.u8()?,
        })
    }

    pub(super) fn write(self, out: &mut BytesMut) {
        out.put_u32(self.tunnel_id);
        out.put_address(self.bfr_prefix);
        out.put_u16(self.bfr_id);
        out.put_slice(&[self.sub_domain, 0]);
    }
}

/// `value` is what follows the subobject's length.
pub(super) fn read_subobject(value: &[u8], points: &CodePoints) -> Result<Set, Fault> {
    let fault = |code, what| Fault::new(code, format!("a BIER-TE subobject has {what}"));
    let (code, sub_domain, si, rest) = match *value {
        [] => return Err(fault(points.bsl_absent, "no BitString length")),
        [_] | [_, _] => return Err(fault(points.si_absent, "no SI")),
        [code, sub_domain, si, ref rest @ ..] => (code, sub_domain, si, rest),
    };
    let bsl = Bsl::from_code(code)
        .filter(|_| code <= LONGEST_BSL_CODE)
        .ok_or_else(|| fault(points.bsl_invalid, "a BS Length outside 1 to 5"))?;
    let bits = rest
        .get(1..=bsl.bytes())
        .and_then(BitString::from_bytes)
        .ok_or_else(|| fault(points.bitstring_absent, "a short BitString"))?;
    if rest.len() > 1 + bsl.bytes() + 2 {
        return Err(fault(points.bsl_invalid, "more bits than its BS Length"));
    }
    Ok(Set {
        sub_domain,
        si,
        bits,
    })
}

pub(super) fn write_subobject(out: &mut BytesMut, set: &Set) {
    out.put_slice(&[set.bits.bsl().code(), set.sub_domain, set.si, 0]);
    out.put_slice(set.bits.as_bytes());
}
