//! The OPEN object and its capabilities.

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use super::chen::ChenCapability;
use super::{class, setup};
use crate::pcep::model::Setup;
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Dialect, ErrorCode, Fault};

const P2MP_CAPABLE_TLV: u16 = 6;
const STATEFUL_TLV: u16 = 16;
const SETUP_CAPABILITY_TLV: u16 = 34;
const FLOWSPEC_CAPABILITY_TLV: u16 = 51;

/// The flags of STATEFUL-PCE-CAPABILITY (RFC 8231, 8281 and 8623, and li section 5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Stateful {
    pub update: bool,
    pub initiate: bool,
    pub p2mp: bool,
    pub p2mp_update: bool,
    pub p2mp_initiate: bool,
    pub multicast: bool,
}

impl Stateful {
    const UPDATE: u32 = 0x001;
    const INITIATE: u32 = 0x004;
    const P2MP: u32 = 0x040;
    const P2MP_UPDATE: u32 = 0x080;
    const P2MP_INITIATE: u32 = 0x100;

    fn from_flags(flags: u32, points: &CodePoints) -> Self {
        Self {
            update: flags & Self::UPDATE != 0,
            initiate: flags & Self::INITIATE != 0,
            p2mp: flags & Self::P2MP != 0,
            p2mp_update: flags & Self::P2MP_UPDATE != 0,
            p2mp_initiate: flags & Self::P2MP_INITIATE != 0,
            multicast: flags & points.multicast_flag != 0,
        }
    }

    fn flags(self, points: &CodePoints) -> u32 {
        flag(self.update, Self::UPDATE)
            | flag(self.initiate, Self::INITIATE)
            | flag(self.p2mp, Self::P2MP)
            | flag(self.p2mp_update, Self::P2MP_UPDATE)
            | flag(self.p2mp_initiate, Self::P2MP_INITIATE)
            | flag(self.multicast, points.multicast_flag)
    }
}

/// The flags by which an Open offers our own extensions, in an experimental TLV (RFC 8356).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Extensions {
    pub fi_reports: bool,
    pub links: bool,
    pub merge: bool,
    pub numbering: bool,
    pub traffic: bool,
    pub insight: bool,
}

impl Extensions {
    const FI_REPORTS: u32 = 0x1;
    const LINKS: u32 = 0x2;
    const MERGE: u32 = 0x4;
    const NUMBERING: u32 = 0x8;
    const TRAFFIC: u32 = 0x10;
    const INSIGHT: u32 = 0x20;

    fn from_flags(flags: u32) -> Self {
        Self {
            fi_reports: flags & Self::FI_REPORTS != 0,
            links: flags & Self::LINKS != 0,
            merge: flags & Self::MERGE != 0,
            numbering: flags & Self::NUMBERING != 0,
            traffic: flags & Self::TRAFFIC != 0,
            insight: flags & Self::INSIGHT != 0,
        }
    }

    fn flags(self) -> u32 {
        flag(self.fi_reports, Self::FI_REPORTS)
            | flag(self.links, Self::LINKS)
            | flag(self.merge, Self::MERGE)
            | flag(self.numbering, Self::NUMBERING)
            | flag(self.traffic, Self::TRAFFIC)
            | flag(self.insight, Self::INSIGHT)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Open {
    pub keepalive: u8,
    pub dead_timer: u8,
    pub session_id: u8,
    pub stateful: Option<Stateful>,
    /// Empty when the TLV is absent, which means type 0 alone.
    pub setups: Vec<Setup>,
    /// The U flag of ietf's sub-TLV, if that is present.
    pub ietf_updates: Option<bool>,
    pub chen: Option<ChenCapability>,
    /// The types of the sub-TLVs that mean nothing to us.
    #[serde(skip)]
    pub other_capabilities: Vec<u16>,
    pub flowspec: bool,
    /// A PCE computes trees (RFC 8306 section 3.1.2).
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub computes_p2mp: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extensions: Option<Extensions>,
}

impl Open {
    const VERSION: u8 = 1;

    pub(super) fn read(body: &mut Reader, dialect: &Dialect) -> Result<Self, Fault> {
        let [version, keepalive, dead_timer, session_id] = body.array()?;
        if version >> 5 != Self::VERSION {
            let cause = format!("the Open has version {}", version >> 5);
            return Err(Fault::fatal(ErrorCode::BAD_VERSION, cause));
        }
        let mut open = Self {
            keepalive,
            dead_timer,
            session_id,
            ..Self::default()
        };
        while let Some((kind, mut value)) = body.tlv()? {
            match kind {
                STATEFUL_TLV => {
                    let stateful =
                        Stateful::from_flags(value.flags("stateful-flags")?, &dialect.points);
                    open.stateful.get_or_insert(stateful);
                }
                SETUP_CAPABILITY_TLV if open.setups.is_empty() => {
                    open.read_setups(value, dialect).map_err(|fault| {
                        let cause = format!("in PATH-SETUP-TYPE-CAPABILITY, {}", fault.cause);
                        Fault::fatal(ErrorCode::MALFORMED_OBJECT, cause)
                    })?
                }
                P2MP_CAPABLE_TLV => open.computes_p2mp = true,
                FLOWSPEC_CAPABILITY_TLV => open.flowspec = true,
                // A TLV of another length is somebody else's experiment.
                _ if kind == dialect.points.extensions_tlv && value.rest().len() == 4 => {
                    let offered = Extensions::from_flags(value.flags("extension-flags")?);
                    open.extensions.get_or_insert(offered);
                }
                _ => value.note_unknown(kind, None),
            }
        }
        Ok(open)
    }

    /// RFC 8408 section 3.
    fn read_setups(&mut self, mut value: Reader, dialect: &Dialect) -> Result<(), Fault> {
        let [.., count] = value.array::<4>()?;
        if count == 0 {
            return Err(Fault::invalid("no type is listed"));
        }
        let numbers = value.take_padded(count.into())?.iter();
        self.setups = numbers.map(|&n| setup::from_number(n, dialect)).collect();
        let points = &dialect.points;
        while let Some((kind, mut value)) = value.tlv()? {
            if kind == points.ietf_capability && self.setups.contains(&Setup::Ietf) {
                self.ietf_updates
                    .get_or_insert(value.flags("ietf-flags")? & 1 != 0);
            } else if kind == points.chen_capability && self.setups.contains(&Setup::Chen) {
                self.chen.get_or_insert(ChenCapability::read(&mut value)?);
            } else {
                value.note_unknown(kind, Some(SETUP_CAPABILITY_TLV));
                self.other_capabilities.push(kind);
            }
        }
        Ok(())
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(class::OPEN, 1, false, |out| {
            out.put_u8(Self::VERSION << 5);
            out.put_slice(&[self.keepalive, self.dead_timer, self.session_id]);
            if let Some(stateful) = self.stateful {
                out.tlv(STATEFUL_TLV, |out| out.put_u32(stateful.flags(points)));
            }
            if !self.setups.is_empty() {
                out.tlv(SETUP_CAPABILITY_TLV, |out| self.write_setups(out, points));
            }
            if self.flowspec {
                out.tlv(FLOWSPEC_CAPABILITY_TLV, |out| out.put_u16(0));
            }
            if self.computes_p2mp {
                out.tlv(P2MP_CAPABLE_TLV, |out| out.put_u16(0));
            }
            if let Some(extensions) = self.extensions {
                out.tlv(points.extensions_tlv, |out| out.put_u32(extensions.flags()));
            }
        });
    }

    fn write_setups(&self, out: &mut BytesMut, points: &CodePoints) {
        let start = out.len();
        out.put_u32(self.setups.len() as u32);
        out.extend(
            self.setups
                .iter()
                .map(|&offered| setup::number(offered, points)),
        );
        // The list's padding counts in the length only when sub-TLVs follow.
        if self.ietf_updates.is_some() || self.chen.is_some() {
            out.pad_from(start);
        }
        if let Some(updates) = self.ietf_updates {
            out.tlv(points.ietf_capability, |out| out.put_u32(updates.into()));
        }
        if let Some(chen) = self.chen {
            out.tlv(points.chen_capability, |out| chen.write(out));
        }
    }
}
