//! The objects of RFC 5440, with their P2MP forms (RFC 8306) and objective functions (RFC 5541).

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::{class, setup};
use crate::bier::Objective;
use crate::pcep::model::{EndPoints, LeafType, NoPath, Notification, Setup};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Dialect, ErrorCode, Fault};

const NO_PATH_VECTOR_TLV: u16 = 1;
const OVERLOADED_DURATION_TLV: u16 = 2;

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
            if kind == setup::TLV {
                named.get_or_insert(setup::read(&mut value, dialect)?);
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
            setup::write(out, self.setup, points);
        });
    }
}

pub fn read_no_path(body: &mut Reader) -> Result<NoPath, Fault> {
    body.u32()?;
    let mut reasons = 0;
    while let Some((kind, mut value)) = body.tlv()? {
        if kind == NO_PATH_VECTOR_TLV {
            reasons = value.u32()?;
        } else {
            value.note_unknown(kind, None);
        }
    }
    Ok(NoPath { reasons })
}

pub fn write_no_path(out: &mut BytesMut, NoPath { reasons }: NoPath) {
    out.object(class::NO_PATH, 1, false, |out| {
        out.put_u32(0);
        if reasons != 0 {
            out.tlv(NO_PATH_VECTOR_TLV, |out| out.put_u32(reasons));
        }
    });
}

/// Types 1 and 2 are point-to-point, and the even types are IPv6.
pub fn read_end_points(body: &mut Reader, kind: u8) -> Result<EndPoints, Fault> {
    let code = if kind > 2 { body.u32()? } else { 1 };
    let leaf_type = match code {
        1 => LeafType::New,
        2 => LeafType::Removed,
        3 => LeafType::Movable,
        4 => LeafType::Fixed,
        other => return Err(Fault::invalid(format!("END-POINTS has leaf type {other}"))),
    };
    let ipv6 = kind.is_multiple_of(2);
    Ok(EndPoints {
        leaf_type,
        source: body.address(ipv6)?,
        leaves: body.addresses(ipv6)?,
    })
}

pub fn write_end_points(out: &mut BytesMut, group: &EndPoints, mandatory: bool) {
    let kind = 3 + u8::from(group.source.is_ipv6());
    out.object(class::END_POINTS, kind, mandatory, |out| {
        out.put_u32(group.leaf_type as u32);
        out.put_address(group.source);
        group.leaves.iter().for_each(|&leaf| out.put_address(leaf));
    });
}

pub fn read_notification(body: &mut Reader) -> Result<Notification, Fault> {
    let [_, _, kind, value] = body.array()?;
    let mut duration = None;
    while let Some((tlv, mut value)) = body.tlv()? {
        if tlv == OVERLOADED_DURATION_TLV {
            duration = Some(value.u32()?);
        } else {
            value.note_unknown(tlv, None);
        }
    }
    Ok(Notification {
        kind,
        value,
        duration,
    })
}

pub fn write_notification(out: &mut BytesMut, (kind, value): (u8, u8)) {
    write_code(out, class::NOTIFICATION, [kind, value]);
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

pub fn write_error(out: &mut BytesMut, code: ErrorCode) {
    write_code(out, class::ERROR, [code.0, code.1]);
}

pub fn write_close(out: &mut BytesMut, reason: u8) {
    write_code(out, class::CLOSE, [0, reason]);
}

fn objective_code(objective: Objective, points: &CodePoints) -> u16 {
    match objective {
        Objective::ShortestPath => 7,
        Objective::MinCost => 8,
        Objective::MinBitSets => points.of_min_bit_sets,
        Objective::MinBitDistance => points.of_min_bit_distance,
        Objective::MinDelay => points.of_min_delay,
    }
}

/// `None` for an objective function that we do not compute.
pub fn objective_of(code: u16, points: &CodePoints) -> Option<Objective> {
    use Objective::*;
    [ShortestPath, MinCost, MinBitSets, MinBitDistance, MinDelay]
        .into_iter()
        .find(|&objective| objective_code(objective, points) == code)
}

pub fn read_objective_code(body: &mut Reader) -> Result<u16, Fault> {
    let (code, _reserved) = (body.u16()?, body.u16()?);
    body.skip_tlvs()?;
    Ok(code)
}

pub fn write_objective(out: &mut BytesMut, of: Objective, points: &CodePoints) {
    out.object(class::OF, 1, false, |out| {
        out.put_u16(objective_code(of, points));
    });
}

/// One UNREACH-DESTINATION object for each family (RFC 8306 section 3.14).
pub fn write_unreachable(out: &mut BytesMut, leaves: &[IpAddr]) {
    for (kind, ipv6) in [(1, false), (2, true)] {
        let family = || leaves.iter().filter(move |leaf| leaf.is_ipv6() == ipv6);
        if family().next().is_some() {
            out.object(class::UNREACH_DESTINATION, kind, false, |out| {
                family().for_each(|&leaf| out.put_address(leaf));
            });
        }
    }
}
