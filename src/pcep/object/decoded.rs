//! Any one object, read by its class and type.

use std::net::IpAddr;

use serde::Serialize;

use super::base::{self, Rp};
use super::chen::Ingress;
use super::li::{Fi, Mri, Mrs, Msr};
use super::open::Open;
use super::route::Route;
use super::stateful::{self, Lsp, Srp};
use super::{class, constraints, flowspec, insight, links, numbering, traffic};
use crate::bier::{Bsl, Objective};
use crate::model::inquiry::{Finding, Inquiry};
use crate::pcep::model::{
    Assignment, Constraint, DeliveryRate, Drains, EndPoints, FlowRate, Flowspec, Holding,
    Instruction, LinkReport, LoadReport, Neighborhood, NoPath, Notification, Operational, Setup,
    Watch,
};
use crate::pcep::wire::Reader;
use crate::pcep::{CodePoints, Dialect, Draft, ErrorCode, Fault};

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
    pub(in crate::pcep) fn read(reader: &mut Reader) -> Result<Self, Fault> {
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
    LinkReport(LinkReport),
    Instruction(Instruction),
    Watch(Watch),
    Neighborhood(Neighborhood),
    Assignment(Assignment),
    Holding(Holding),
    Loads(LoadReport),
    Rate(FlowRate),
    Drains(Drains),
    Delivery(DeliveryRate),
    Inquiry(Inquiry),
    Finding(Finding),
    Constraint(Constraint),
    /// An object of the RFCs that asks for what is not computed here, by its name.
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
    /// The BSL of chen's sets, if this is an OPEN that asks for them.
    pub fn chen_sets(&self) -> Option<Bsl> {
        match &self.object {
            Object::Open(open) => open.chen?.encoding()?,
            _ => None,
        }
    }

    /// `setup` is the path setup type that the item has named so far.
    pub(in crate::pcep) fn read(
        header: Header,
        body: Reader,
        setup: Setup,
        dialect: &Dialect,
    ) -> Result<Self, Fault> {
        Self::of(header, read_body(header, body, setup, dialect))
    }

    /// For an object of a Links message.
    pub(in crate::pcep) fn read_links(
        header: Header,
        mut body: Reader,
        points: &CodePoints,
    ) -> Result<Self, Fault> {
        let object = match header.kind {
            _ if header.class != points.links_class => Ok(Object::UnknownClass),
            links::WATCH => links::read_watch(&mut body).map(Object::Watch),
            links::REPORT => links::read_report(&mut body).map(Object::LinkReport),
            links::INSTRUCTION => links::read_instruction(&mut body).map(Object::Instruction),
            numbering::NEIGHBORHOOD => {
                numbering::read_neighborhood(&mut body).map(Object::Neighborhood)
            }
            numbering::ASSIGNMENT => numbering::read_assignment(&mut body).map(Object::Assignment),
            numbering::HOLDING => numbering::read_holding(&mut body).map(Object::Holding),
            traffic::LOADS => traffic::read_loads(&mut body).map(Object::Loads),
            traffic::RATE => traffic::read_rate(&mut body).map(Object::Rate),
            traffic::DRAINS => traffic::read_drains(&mut body).map(Object::Drains),
            insight::DELIVERY => insight::read_delivery(&mut body).map(Object::Delivery),
            insight::INQUIRY => {
                Ok(insight::read_json(&body).map_or(Object::UnknownType, Object::Inquiry))
            }
            insight::FINDING => {
                Ok(insight::read_json(&body).map_or(Object::UnknownType, Object::Finding))
            }
            _ => Ok(Object::UnknownType),
        };
        Self::of(header, object.map(|object| (object, None)))
    }

    fn of(header: Header, read: Result<(Object, Option<Fault>), Fault>) -> Result<Self, Fault> {
        let (object, fault) = read.unwrap_or_else(|fault| (Object::Invalid, Some(fault)));
        match fault {
            Some(fault) if fault.is_framing() => Err(Fault::framing(format!(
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
        (NO_PATH, 1) => Object::NoPath(base::read_no_path(body)?),
        (END_POINTS, kind @ 1..=4) => Object::EndPoints(base::read_end_points(body, kind)?),
        (ERO, 1) => Object::Ero(Route::read(body, ERO, setup, dialect)?),
        (RRO, 1) => Object::Rro(Route::read(body, RRO, setup, dialect)?),
        (NOTIFICATION, 1) => Object::Notification(base::read_notification(body)?),
        (ERROR, 1) => base::read_code(body).map(|[a, b]| Object::Error(ErrorCode(a, b)))?,
        (CLOSE, 1) => base::read_code(body).map(|[_, reason]| Object::Close(reason))?,
        (OF, 1) => {
            let code = base::read_objective_code(body)?;
            base::objective_of(code, points).map_or(Object::OtherObjective(code), Object::Objective)
        }
        (UNREACH_DESTINATION, kind @ 1..=2) => Object::Unreachable(body.addresses(kind == 2)?),
        (LSP, 1) => Object::Lsp(Lsp::read(body, dialect)?),
        (S2LS, 1) => Object::S2ls(stateful::read_s2ls(body)?),
        (FLOWSPEC, 1) => Object::Flowspec(flowspec::read_flowspec(body)?),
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
        (class, _) => match read_li(header, body, points)? {
            Some(object) => object,
            None => match constraints::read(class, header.kind, *body) {
                Some(constraint) => Object::Constraint(constraint),
                None => attribute(class).map_or(Object::UnknownClass, Object::Attribute),
            },
        },
    };
    Ok((object, None))
}

/// `None` if the class is none of li's.
fn read_li(
    header: Header,
    body: &mut Reader,
    points: &CodePoints,
) -> Result<Option<Object>, Fault> {
    let classes = [
        points.msr_class,
        points.mri_class,
        points.fi_class,
        points.mrs_class,
    ];
    Ok(Some(match header.class {
        class if !classes.contains(&class) => return Ok(None),
        _ if header.kind != 1 => Object::UnknownType,
        class if class == points.msr_class => Object::Msr(Msr::read(body, points)?),
        class if class == points.mri_class => Object::Mri(Mri::read(body, points)?),
        class if class == points.fi_class => Object::Fi(Fi::read(body, points)?),
        _ => Object::Mrs(Mrs::read(body, points)?),
    }))
}
