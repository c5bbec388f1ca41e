//! The SRP, LSP and S2LS objects (RFC 8231, 8281 and 8623).

use std::net::IpAddr;

use bytes::{BufMut, Bytes, BytesMut};
use serde::Serialize;

use super::chen::Assist;
use super::flowspec::{FlowTlvs, write_srp_flow};
use super::ietf::Identifiers;
use super::{class, setup};
use crate::bier::{Booking, Merge, Treatment};
use crate::pcep::model::{LspError, Operational, Setup, SrpFlow};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Dialect, Fault};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Srp {
    /// 0 in a report that answers nothing.
    pub id: u32,
    pub remove: bool,
    pub setup: Setup,
    pub assist: Option<Assist>,
    pub flow: Option<SrpFlow>,
}

impl Srp {
    const REMOVE: u32 = 1;

    pub fn new(id: u32, setup: Setup) -> Self {
        Self {
            id,
            setup,
            ..Self::default()
        }
    }

    /// Unknown flags are ignored (RFC 8786 section 3.2).
    pub(super) fn read(
        body: &mut Reader,
        setup: Setup,
        dialect: &Dialect,
    ) -> Result<(Self, Option<Fault>), Fault> {
        let (flags, id) = (body.flags("flags")?, body.u32()?);
        let (mut named, mut flow, mut fault) = (None, FlowTlvs::default(), None);
        while let Some((kind, mut value)) = body.tlv()? {
            if kind == setup::TLV {
                named.get_or_insert(setup::read(&mut value, dialect)?);
            } else if fault.is_none() {
                fault = flow.read_in_srp(kind, value).err();
            }
        }
        let mut srp = Self::new(id, named.unwrap_or(setup));
        srp.remove = flags & Self::REMOVE != 0;
        srp.flow = flow.in_srp();
        if srp.setup == Setup::Chen {
            match Assist::from_flags(flags, &dialect.points) {
                Ok(assist) => srp.assist = assist,
                Err(invalid) => fault = fault.or(Some(invalid)),
            }
        }
        Ok((srp, fault))
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(class::SRP, 1, false, |out| {
            let assist = self.assist.map_or(0, |assist| assist.flags(points));
            out.put_u32(flag(self.remove, Self::REMOVE) | assist);
            out.put_u32(self.id);
            setup::write(out, self.setup, points);
            if let Some(flow) = self.flow {
                write_srp_flow(out, flow);
            }
        });
    }
}

/// The O field of the LSP and S2LS objects.
fn operational(field: u32) -> Operational {
    match field & 7 {
        1 => Operational::Up,
        2 => Operational::Active,
        3 => Operational::GoingDown,
        4 => Operational::GoingUp,
        _ => Operational::Down,
    }
}

pub fn read_s2ls(body: &mut Reader) -> Result<Operational, Fault> {
    let state = operational(body.u32()?);
    body.skip_tlvs()?;
    Ok(state)
}

pub fn write_s2ls(out: &mut BytesMut, state: Operational) {
    out.object(class::S2LS, 1, false, |out| out.put_u32(state as u32));
}

/// The TLVs that name an RSVP session, which the RFCs require although no RSVP runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum RsvpIdentifiers {
    /// LSP-IDENTIFIERS, which is sent all zero.
    PointToPoint,
    /// P2MP-LSP-IDENTIFIERS (RFC 8623 section 7.1.1), whose P2MP ID is the PLSP-ID.
    P2mp { sender: IpAddr },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Lsp {
    pub plsp_id: u32,
    pub delegate: bool,
    pub sync: bool,
    pub remove: bool,
    pub administrative: bool,
    pub operational: Operational,
    pub created: bool,
    pub p2mp: bool,
    pub fragment: bool,
    /// Opaque octets, although they are text as a rule.
    #[serde(serialize_with = "name_as_text")]
    pub name: Option<Bytes>,
    pub identifiers: Option<Identifiers>,
    pub rsvp: Option<RsvpIdentifiers>,
    pub error: Option<LspError>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merge: Option<Merge>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub treatment: Option<Treatment>,
}

/// In the word that has the DSCP.
const HAS_DSCP: u32 = 0x40;
const SECOND_TREE: u32 = 1;
const RTP: u32 = 2;

/// `None` for somebody else's experiment with the same type.
fn read_merge(value: Reader) -> Option<Merge> {
    let (words, []) = value.rest().as_chunks() else {
        return None;
    };
    let words = Vec::from_iter(words.iter().copied().map(u32::from_be_bytes));
    match words[..] {
        [RTP] => Some(Merge::Rtp),
        [SECOND_TREE, _, ..] => Some(Merge::SecondTree(words[1..].into())),
        _ => None,
    }
}

fn write_merge(out: &mut BytesMut, merge: &Merge) {
    match merge {
        Merge::Rtp => out.put_u32(RTP),
        Merge::SecondTree(bits) => {
            out.put_u32(SECOND_TREE);
            bits.iter().for_each(|bit| out.put_u32(*bit));
        }
    }
}

fn name_as_text<S: serde::Serializer>(name: &Option<Bytes>, to: S) -> Result<S::Ok, S::Error> {
    name.as_deref().map(String::from_utf8_lossy).serialize(to)
}

impl Lsp {
    const DELEGATE: u32 = 0x001;
    const SYNC: u32 = 0x002;
    const REMOVE: u32 = 0x004;
    const ADMINISTRATIVE: u32 = 0x008;
    const CREATED: u32 = 0x080;
    const P2MP: u32 = 0x100;
    const FRAGMENT: u32 = 0x200;

    const NAME_TLV: u16 = 17;
    const IPV4_IDENTIFIERS_TLV: u16 = 18;
    const IPV6_IDENTIFIERS_TLV: u16 = 19;
    const ERROR_TLV: u16 = 20;
    const IPV4_P2MP_TLV: u16 = 32;
    const IPV6_P2MP_TLV: u16 = 33;

    pub(super) fn read(body: &mut Reader, dialect: &Dialect) -> Result<Self, Fault> {
        let word = body.u32()?;
        body.note_flags("flags", word & 0xfff);
        let mut lsp = Self {
            plsp_id: word >> 12,
            delegate: word & Self::DELEGATE != 0,
            sync: word & Self::SYNC != 0,
            remove: word & Self::REMOVE != 0,
            administrative: word & Self::ADMINISTRATIVE != 0,
            operational: operational(word >> 4),
            created: word & Self::CREATED != 0,
            p2mp: word & Self::P2MP != 0,
            fragment: word & Self::FRAGMENT != 0,
            ..Self::default()
        };
        while let Some((kind, mut value)) = body.tlv()? {
            match kind {
                // RFC 8231 section 7.3.2: its length MUST be greater than 0.
                Self::NAME_TLV if value.rest().is_empty() => {
                    return Err(Fault::framing("SYMBOLIC-PATH-NAME has length 0"));
                }
                Self::NAME_TLV if lsp.name.is_none() => {
                    lsp.name = Some(Bytes::copy_from_slice(value.rest()));
                }
                Self::IPV4_IDENTIFIERS_TLV | Self::IPV6_IDENTIFIERS_TLV => {
                    lsp.rsvp.get_or_insert(RsvpIdentifiers::PointToPoint);
                }
                Self::IPV4_P2MP_TLV | Self::IPV6_P2MP_TLV => {
                    let sender = value.address(kind == Self::IPV6_P2MP_TLV)?;
                    lsp.rsvp = Some(RsvpIdentifiers::P2mp { sender });
                }
                Self::ERROR_TLV => lsp.error = Some(LspError(value.u32()?)),
                _ if kind == dialect.points.identifiers_tlv => {
                    lsp.identifiers = Some(Identifiers::read(&mut value)?);
                }
                _ if kind == dialect.points.treatment_tlv
                    && [8, 12].contains(&value.rest().len()) =>
                {
                    let (police_kbps, class) = (value.u32()?, value.u32()?);
                    let dscp = (class & HAS_DSCP != 0).then_some(class as u8 & 0x3f);
                    let priority = (class >> 8) as u8 & 7;
                    let booking = value.u32().ok().map(|kbps| Booking { kbps, priority });
                    lsp.treatment = Some(Treatment {
                        police_kbps,
                        dscp,
                        booking,
                    });
                }
                _ if kind == dialect.points.merge_tlv => match read_merge(value) {
                    Some(merge) => lsp.merge = Some(merge),
                    None => value.note_unknown(kind, None),
                },
                _ => value.note_unknown(kind, None),
            }
        }
        Ok(lsp)
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(class::LSP, 1, false, |out| {
            out.put_u32(
                self.plsp_id << 12
                    | flag(self.delegate, Self::DELEGATE)
                    | flag(self.sync, Self::SYNC)
                    | flag(self.remove, Self::REMOVE)
                    | flag(self.administrative, Self::ADMINISTRATIVE)
                    | (self.operational as u32) << 4
                    | flag(self.created, Self::CREATED)
                    | flag(self.p2mp, Self::P2MP)
                    | flag(self.fragment, Self::FRAGMENT),
            );
            if let Some(name) = &self.name {
                out.tlv(Self::NAME_TLV, |out| out.put_slice(name));
            }
            if let Some(identifiers) = self.identifiers {
                out.tlv(points.identifiers_tlv, |out| identifiers.write(out));
            }
            match self.rsvp {
                Some(RsvpIdentifiers::PointToPoint) => {
                    out.tlv(Self::IPV4_IDENTIFIERS_TLV, |out| out.put_bytes(0, 16));
                }
                Some(RsvpIdentifiers::P2mp { sender }) => self.write_p2mp(out, sender),
                None => {}
            }
            if let Some(LspError(code)) = self.error {
                out.tlv(Self::ERROR_TLV, |out| out.put_u32(code));
            }
            if let Some(Treatment {
                police_kbps,
                dscp,
                booking,
            }) = self.treatment
            {
                out.tlv(points.treatment_tlv, |out| {
                    out.put_u32(police_kbps);
                    let class = dscp.map_or(0, |dscp| HAS_DSCP | u32::from(dscp));
                    out.put_u32(class | booking.map_or(0, |it| u32::from(it.priority) << 8));
                    booking.inspect(|it| out.put_u32(it.kbps));
                });
            }
            if let Some(merge) = &self.merge {
                out.tlv(points.merge_tlv, |out| write_merge(out, merge));
            }
        });
    }

    fn write_p2mp(&self, out: &mut BytesMut, sender: IpAddr) {
        const LSP_ID: u16 = 1;
        out.tlv(Self::IPV4_P2MP_TLV + u16::from(sender.is_ipv6()), |out| {
            out.put_address(sender);
            out.put_u16(LSP_ID);
            out.put_u16(self.plsp_id as u16);
            out.put_address(sender);
            out.put_u32(self.plsp_id);
        });
    }
}
