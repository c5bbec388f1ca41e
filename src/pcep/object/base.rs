//! The objects of RFC 5440, with their P2MP forms (RFC 8306) and objective functions (RFC 5541).

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::{Deserialize, Serialize};

use super::open::SETUP_TLV;
use super::{Object, Setup, class};
use crate::bier::Objective;
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Dialect, ErrorCode, Fault};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Rp {
    pub id: u32,
    pub setup: Setup,
    pub p2mp: bool,
    /// More of this request or reply follows.
    pub fragment: bool,
    /// The reply should name the objective function that was used.
    pub supply_objective: bool,
}

impl Rp {
    const SUPPLY_OBJECTIVE: u32 = 0x80;
    const P2MP: u32 = 0x1000;
    const FRAGMENT: u32 = 0x2000;

    pub(super) fn read(body: &mut Reader, setup: Setup, dialect: &Dialect) -> Result<Self, Fault> {
        let (flags, id) = (body.flags("flags")?, body.u32()?);
        let mut named = None;
        while let Some((kind, mut value)) = body.tlv()? {
            if kind == SETUP_TLV {
                named.get_or_insert(Setup::read(&mut value, dialect)?);
            } else {
                value.note_unknown(kind, None);
            }
        }
        Ok(Self {
            id,
            setup: named.unwrap_or(setup),
            p2mp: flags & Self::P2MP != 0,
            fragment: flags & Self::FRAGMENT != 0,
            supply_objective: flags & Self::SUPPLY_OBJECTIVE != 0,
        })
    }

    /// The P flag is set in PCReq and PCRep, and clear elsewhere (RFC 5440 section 7.4.1).
    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, mandatory: bool, points: &CodePoints) {
        out.object(class::RP, 1, mandatory, |out| {
            out.put_u32(
                flag(self.p2mp, Self::P2MP)
                    | flag(self.fragment, Self::FRAGMENT)
                    | flag(self.supply_objective, Self::SUPPLY_OBJECTIVE),
            );
            out.put_u32(self.id);
            self.setup.write(out, points);
        });
    }
}

/// With the flags of its NO-PATH-VECTOR TLV.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct NoPath {
    pub reasons: u32,
}

impl NoPath {
    const VECTOR_TLV: u16 = 1;
    pub const UNAVAILABLE: u32 = 0x01;
    pub const UNKNOWN_DESTINATION: u32 = 0x02;
    pub const UNKNOWN_SOURCE: u32 = 0x04;
    /// Some leaves cannot be reached (RFC 8306 section 3.16).
    pub const P2MP_UNREACHABLE: u32 = 0x80;

    pub(super) fn read(body: &mut Reader) -> Result<Self, Fault> {
        body.u32()?;
        let mut reasons = 0;
        while let Some((kind, mut value)) = body.tlv()? {
            if kind == Self::VECTOR_TLV {
                reasons = value.u32()?;
            } else {
                value.note_unknown(kind, None);
            }
        }
        Ok(Self { reasons })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut) {
        out.object(class::NO_PATH, 1, false, |out| {
            out.put_u32(0);
            if self.reasons != 0 {
                out.tlv(Self::VECTOR_TLV, |out| out.put_u32(self.reasons));
            }
        });
    }

    pub fn describe(self) -> &'static str {
        [
            (Self::UNAVAILABLE, "the PCE is not available"),
            (Self::UNKNOWN_SOURCE, "the PCE does not know this router"),
            (Self::UNKNOWN_DESTINATION, "the PCE does not know an egress"),
            (Self::P2MP_UNREACHABLE, "an egress cannot be reached"),
        ]
        .into_iter()
        .find(|(reason, _)| self.reasons & reason != 0)
        .map_or("the PCE found no path", |(_, text)| text)
    }
}

/// RFC 8306 section 3.3.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LeafType {
    New = 1,
    Removed = 2,
    Movable = 3,
    Fixed = 4,
}

/// The point-to-point types are read as one new leaf. Every leaf has the source's family.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct EndPoints {
    pub leaf_type: LeafType,
    pub source: IpAddr,
    pub leaves: Vec<IpAddr>,
}

impl EndPoints {
    pub(super) fn read(body: &mut Reader, kind: u8) -> Result<Self, Fault> {
        let leaf_type = match if kind > 2 { body.u32()? } else { 1 } {
            1 => LeafType::New,
            2 => LeafType::Removed,
            3 => LeafType::Movable,
            4 => LeafType::Fixed,
            other => return Err(Fault::invalid(format!("END-POINTS has leaf type {other}"))),
        };
        let ipv6 = kind.is_multiple_of(2);
        Ok(Self {
            leaf_type,
            source: body.address(ipv6)?,
            leaves: body.addresses(ipv6)?,
        })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, mandatory: bool) {
        let kind = 3 + u8::from(self.source.is_ipv6());
        out.object(class::END_POINTS, kind, mandatory, |out| {
            out.put_u32(self.leaf_type as u32);
            out.put_address(self.source);
            self.leaves.iter().for_each(|&leaf| out.put_address(leaf));
        });
    }
}

/// RFC 5440 section 7.14.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Notification {
    #[serde(rename = "type")]
    pub kind: u8,
    pub value: u8,
    /// Seconds for which an overload is expected to last.
    pub duration: Option<u32>,
}

impl Notification {
    const DURATION_TLV: u16 = 2;
    /// As (type, value).
    pub const PCE_CANCELS: (u8, u8) = (1, 2);
    pub const OVERLOADED: (u8, u8) = (2, 1);
    pub const OVERLOAD_ENDED: (u8, u8) = (2, 2);
    /// RFC 8231 section 5.6.
    pub const RESOURCE_LIMIT: (u8, u8) = (4, 1);

    pub(super) fn read(body: &mut Reader) -> Result<Self, Fault> {
        let [_, _, kind, value] = body.array()?;
        let mut duration = None;
        while let Some((tlv, mut value)) = body.tlv()? {
            if tlv == Self::DURATION_TLV {
                duration = Some(value.u32()?);
            } else {
                value.note_unknown(tlv, None);
            }
        }
        Ok(Self {
            kind,
            value,
            duration,
        })
    }

    pub(in crate::pcep) fn write(out: &mut BytesMut, (kind, value): (u8, u8)) {
        write_code(out, class::NOTIFICATION, [kind, value]);
    }
}

/// PCEP-ERROR and CLOSE both end their first word with two octets that say why.
pub(super) fn read_code(body: &mut Reader) -> Result<[u8; 2], Fault> {
    let [_, _, first, second] = body.array()?;
    body.skip_tlvs()?;
    Ok([first, second])
}

fn write_code(out: &mut BytesMut, class: u8, [first, second]: [u8; 2]) {
    out.object(class, 1, false, |out| out.put_slice(&[0, 0, first, second]));
}

pub(in crate::pcep) fn write_error(out: &mut BytesMut, code: ErrorCode) {
    write_code(out, class::ERROR, [code.0, code.1]);
}

pub(in crate::pcep) fn write_close(out: &mut BytesMut, reason: u8) {
    write_code(out, class::CLOSE, [0, reason]);
}

fn objective_code(objective: Objective, points: &CodePoints) -> u16 {
    match objective {
        Objective::ShortestPath => 7,
        Objective::MinCost => 8,
        Objective::MinBitSets => points.of_min_bit_sets,
        Objective::MinBitDistance => points.of_min_bit_distance,
    }
}

pub(super) fn read_objective(body: &mut Reader, points: &CodePoints) -> Result<Object, Fault> {
    use Objective::*;
    let (code, _reserved) = (body.u16()?, body.u16()?);
    body.skip_tlvs()?;
    Ok([ShortestPath, MinCost, MinBitSets, MinBitDistance]
        .into_iter()
        .find(|&objective| objective_code(objective, points) == code)
        .map_or(Object::OtherObjective(code), Object::Objective))
}

pub(in crate::pcep) fn write_objective(out: &mut BytesMut, of: Objective, points: &CodePoints) {
    out.object(class::OF, 1, false, |out| {
        out.put_u16(objective_code(of, points));
    });
}

/// One UNREACH-DESTINATION object for each family (RFC 8306 section 3.14).
pub(in crate::pcep) fn write_unreachable(out: &mut BytesMut, leaves: &[IpAddr]) {
    for (kind, ipv6) in [(1, false), (2, true)] {
        let family = || leaves.iter().filter(move |leaf| leaf.is_ipv6() == ipv6);
        if family().next().is_some() {
            out.object(class::UNREACH_DESTINATION, kind, false, |out| {
                family().for_each(|&leaf| out.put_address(leaf));
            });
        }
    }
}
