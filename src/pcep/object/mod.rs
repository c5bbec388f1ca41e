//! Objects, with a module for each RFC or draft that defines some.
//!
//! TLVs that are not known are skipped (RFC 5440 section 7.1).

mod base;
mod chen;
mod flowspec;
mod ietf;
mod li;
mod open;
mod route;
mod stateful;

pub use base::{EndPoints, LeafType, NoPath, Notification, Rp};
pub use chen::{Assist, ChenCapability, Ingress};
pub use flowspec::{Flowspec, SrpFlow};
pub use ietf::Identifiers;
pub use li::{BierInfo, Fi, Mri, Mrs, Msr, Vpn};
pub use open::{Extensions, Open, Setup, Stateful};
pub use route::{Route, Set};
pub use stateful::{Lsp, LspError, Operational, RsvpIdentifiers, Srp};

pub(super) use base::{write_close, write_error, write_objective, write_unreachable};

use std::net::IpAddr;

use serde::Serialize;

use super::fault::Severity;
use super::wire::Reader;
use super::{Dialect, Draft, ErrorCode, Fault};
use crate::bier::Objective;

pub(super) mod class {
    pub const OPEN: u8 = 1;
    pub const RP: u8 = 2;
    pub const NO_PATH: u8 = 3;
    pub const END_POINTS: u8 = 4;
    pub const ERO: u8 = 7;
    pub const RRO: u8 = 8;
    pub const NOTIFICATION: u8 = 12;
    pub const ERROR: u8 = 13;
    pub const CLOSE: u8 = 15;
    pub const OF: u8 = 21;
    pub const UNREACH_DESTINATION: u8 = 28;
    pub const LSP: u8 = 32;
    pub const SRP: u8 = 33;
    pub const S2LS: u8 = 41;
    pub const FLOWSPEC: u8 = 43;

    /// The constraints and attributes of RFC 5440 and RFC 8306, which no BIER tree has.
    pub fn attribute(class: u8) -> Option<&'static str> {
        Some(match class {
            5 => "BANDWIDTH",
            6 => "METRIC",
            9 => "LSPA",
            10 => "IRO",
            11 => "SVEC",
            14 => "LOAD-BALANCING",
            29 => "SERO",
            30 => "SRRO",
            31 => "BNC",
            _ => return None,
        })
    }
}

/// RFC 5440 section 7.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Header {
    pub class: u8,
    #[serde(rename = "type")]
    pub kind: u8,
    /// The P flag: the object may not be ignored.
    pub mandatory: bool,
    /// The I flag: the PCE ignored this object of the request.
    pub ignored: bool,
    pub length: usize,
}

impl Header {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Fault> {
        let (class, flags, length) = (reader.u8()?, reader.u8()?, usize::from(reader.u16()?));
        // ietf's subobject as drawn leaves a route short of a multiple of four.
        let aligned = length % 4 == 0 || matches!(class, class::ERO | class::RRO);
        if length < 4 || !aligned {
            return Err(Fault::framing(format!(
                "object class {class} has length {length}"
            )));
        }
        Ok(Self {
            class,
            kind: flags >> 4,
            mandatory: flags & 2 != 0,
            ignored: flags & 1 != 0,
            length,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Object {
    Open(Open),
    Rp(Rp),
    NoPath(NoPath),
    EndPoints(EndPoints),
    Ero(Route),
    Rro(Route),
    Notification(Notification),
    Error(ErrorCode),
    /// With its reason.
    Close(u8),
    Objective(Objective),
    /// An objective function that we do not compute, by its code.
    OtherObjective(u16),
    Unreachable(Vec<IpAddr>),
    Lsp(Lsp),
    Srp(Srp),
    S2ls(Operational),
    Flowspec(Flowspec),
    Ingress(Ingress),
    Msr(Msr),
    Mri(Mri),
    Fi(Fi),
    Mrs(Mrs),
    /// An object of the RFCs that means nothing for BIER, by its name.
    Attribute(&'static str),
    UnknownClass,
    UnknownType,
    /// See the fault that comes with it.
    Invalid,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Decoded {
    #[serde(flatten)]
    pub header: Header,
    pub object: Object,
    /// An SRP is kept beside its fault, so that the error can echo its number.
    pub fault: Option<Fault>,
}

impl Decoded {
    /// `setup` is the path setup type that the item has named so far.
    pub(super) fn read(
        header: Header,
        body: Reader,
        setup: Setup,
        dialect: &Dialect,
    ) -> Result<Self, Fault> {
        let (object, fault) = match read_body(header, body, setup, dialect) {
            Ok(read) => read,
            Err(fault) => (Object::Invalid, Some(fault)),
        };
        match fault {
            Some(fault) if fault.severity == Severity::Framing => Err(Fault::framing(format!(
                "in object class {}, {}",
                header.class, fault.cause
            ))),
            fault => Ok(Self {
                header,
                object,
                fault,
            }),
        }
    }
}

fn read_body(
    header: Header,
    mut body: Reader,
    setup: Setup,
    dialect: &Dialect,
) -> Result<(Object, Option<Fault>), Fault> {
    use class::*;
    let (body, points) = (&mut body, &dialect.points);
    let object = match (header.class, header.kind) {
        (SRP, 1) => {
            let (srp, fault) = Srp::read(body, setup, dialect)?;
            return Ok((Object::Srp(srp), fault));
        }
        (OPEN, 1) => Object::Open(Open::read(body, dialect)?),
        (RP, 1) => Object::Rp(Rp::read(body, setup, dialect)?),
        (NO_PATH, 1) => Object::NoPath(NoPath::read(body)?),
        (END_POINTS, kind @ 1..=4) => Object::EndPoints(EndPoints::read(body, kind)?),
        (ERO, 1) => Object::Ero(Route::read(body, ERO, setup, dialect)?),
        (RRO, 1) => Object::Rro(Route::read(body, RRO, setup, dialect)?),
        (NOTIFICATION, 1) => Object::Notification(Notification::read(body)?),
        (ERROR, 1) => base::read_code(body).map(|[a, b]| Object::Error(ErrorCode(a, b)))?,
        (CLOSE, 1) => base::read_code(body).map(|[_, reason]| Object::Close(reason))?,
        (OF, 1) => base::read_objective(body, points)?,
        (UNREACH_DESTINATION, kind @ 1..=2) => Object::Unreachable(body.addresses(kind == 2)?),
        (LSP, 1) => Object::Lsp(Lsp::read(body, dialect)?),
        (S2LS, 1) => Object::S2ls(Operational::read_s2ls(body)?),
        (FLOWSPEC, 1) => Object::Flowspec(Flowspec::read(body)?),
        (
            OPEN | RP | NO_PATH | END_POINTS | ERO | RRO | NOTIFICATION | ERROR | CLOSE | OF
            | UNREACH_DESTINATION | LSP | SRP | S2LS | FLOWSPEC,
            _,
        ) => Object::UnknownType,
        (class, kind) if class == points.ingress_class && dialect.has(Draft::Chen) => match kind {
            1 | 2 => Object::Ingress(Ingress::read(body, kind == 2)?),
            _ => Object::UnknownType,
        },
        // Known even when li is not offered, for it has an error for just that case.
        (class, kind) => match li::read(class, kind, body, points)? {
            Some(object) => object,
            None => attribute(class).map_or(Object::UnknownClass, Object::Attribute),
        },
    };
    Ok((object, None))
}
