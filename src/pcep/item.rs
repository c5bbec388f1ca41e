//! One report, update, instantiation, request or reply, gathered from its objects.

use std::net::IpAddr;

use bytes::BytesMut;

use super::model::{Constraint, EndPoints, Flowspec, NoPath, Operational, Setup};
use super::object::{
    self, Decoded, Fi, Ingress, Lsp, Mri, Mrs, Msr, Object, Route, Rp, Srp, class,
};
use super::{CodePoints, Dialect, ErrorCode, Fault, Features, Kind, Message};
use crate::bier::Objective;

/// A session hands over only items that have every object which their message requires.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Item {
    pub rp: Option<Rp>,
    pub srp: Option<Srp>,
    pub lsp: Option<Lsp>,
    pub end_points: Vec<EndPoints>,
    /// The S2LS object. Of several, one that is up.
    pub leaf_state: Option<Operational>,
    pub no_path: Option<NoPath>,
    pub unreachable: Vec<IpAddr>,
    pub ero: Option<Route>,
    pub rro: Option<Route>,
    pub objective: Option<Objective>,
    /// Of a request. In a reply, the metrics that it asked for.
    pub constraints: Vec<Constraint>,
    pub flowspecs: Vec<Flowspec>,
    pub ingresses: Vec<Ingress>,
    pub msr: Option<Msr>,
    pub mri: Option<Mri>,
    pub fis: Vec<Fi>,
    pub mrs: Vec<Mrs>,
}

impl Item {
    /// From the RP or the SRP, whichever names one.
    pub fn setup(&self) -> Setup {
        let named = [self.rp.map(|rp| rp.setup), self.srp.map(|srp| srp.setup)];
        let mut named = named.into_iter().flatten();
        named
            .find(|&setup| setup != Setup::Rsvp)
            .unwrap_or_default()
    }

    pub fn srp_id(&self) -> u32 {
        self.srp.map_or(0, |srp| srp.id)
    }

    pub fn request_id(&self) -> u32 {
        self.rp.map_or(0, |rp| rp.id)
    }

    pub fn plsp_id(&self) -> u32 {
        self.lsp.as_ref().map_or(0, |lsp| lsp.plsp_id)
    }

    /// A session without our extension neither sends its TLV nor heeds one.
    pub fn drop_unagreed(&mut self, features: &Features) {
        if let Some(lsp) = self.lsp.as_mut().filter(|_| !features.merge) {
            lsp.merge = None;
        }
        if let Some(lsp) = self.lsp.as_mut().filter(|_| !features.traffic) {
            lsp.treatment = None;
        }
    }

    pub fn has_li_objects(&self) -> bool {
        self.msr.is_some() || self.mri.is_some() || !self.fis.is_empty() || !self.mrs.is_empty()
    }

    /// The report that ends state synchronisation (RFC 8231 section 5.6).
    pub fn end_of_sync() -> Self {
        Self {
            lsp: Some(Lsp {
                rsvp: Some(object::RsvpIdentifiers::PointToPoint),
                ..Lsp::default()
            }),
            ero: Some(Route::Empty),
            ..Self::default()
        }
    }

    pub fn is_end_of_sync(&self) -> bool {
        self.lsp
            .as_ref()
            .is_some_and(|lsp| lsp.plsp_id == 0 && !lsp.sync)
    }

    /// Reads objects up to the start of the next item. Returns the first fault among them; the
    /// error is for a message whose lengths are unsound.
    pub(super) fn read(
        message: &mut Message,
        dialect: &Dialect,
    ) -> Result<(Self, Option<Fault>), Fault> {
        let (mut item, mut first_fault) = (Self::default(), None);
        while let Some(decoded) = message.next_object(dialect)? {
            let fault = item.add(message.kind, decoded).err();
            first_fault = first_fault.or(fault);
            let next = message.next_class();
            if next.is_some_and(|next| item.ends_before(message.kind, next)) {
                break;
            }
        }
        Ok((item, first_fault))
    }

    fn ends_before(&self, kind: Kind, next_class: u8) -> bool {
        match next_class {
            class::RP => self.rp.is_some(),
            class::SRP => self.srp.is_some() || self.lsp.is_some() && !kind.is_computation(),
            class::LSP => self.lsp.is_some(),
            _ => false,
        }
    }

    fn add(&mut self, kind: Kind, decoded: Decoded) -> Result<(), Fault> {
        let Decoded {
            header,
            object,
            fault,
        } = decoded;
        let unless_optional = |code, cause: String| {
            if header.mandatory {
                Err(Fault::new(code, cause))
            } else {
                Ok(())
            }
        };
        match object {
            Object::Rp(rp) => {
                self.rp = Some(rp);
                // RFC 5440 section 7.4.
                if kind.is_computation() && !header.mandatory {
                    return Err(Fault::new(ErrorCode::P_FLAG_CLEAR, "the RP has no P flag"));
                }
            }
            Object::Srp(srp) => self.srp = Some(srp),
            Object::Lsp(lsp) => self.lsp = Some(lsp),
            // RFC 5440 section 7.6.
            Object::EndPoints(_) if kind == Kind::Request && !header.mandatory => {
                return Err(Fault::new(
                    ErrorCode::P_FLAG_CLEAR,
                    "END-POINTS has no P flag",
                ));
            }
            Object::EndPoints(end_points) => self.end_points.push(end_points),
            Object::S2ls(state) => {
                self.leaf_state = self.leaf_state.filter(|old| old.is_up()).or(Some(state));
            }
            Object::NoPath(no_path) => self.no_path = Some(no_path),
            Object::Unreachable(leaves) => self.unreachable.extend(leaves),
            Object::Ero(route) => self.ero.get_or_insert_default().merge(route)?,
            Object::Rro(route) => self.rro.get_or_insert_default().merge(route)?,
            Object::Objective(objective) => self.objective = Some(objective),
            Object::Flowspec(flowspec) => self.flowspecs.push(flowspec),
            Object::Ingress(ingress) => self.ingresses.push(ingress),
            Object::Msr(msr) => self.msr = Some(msr),
            Object::Mri(mri) => self.mri = Some(mri),
            Object::Fi(fi) => self.fis.push(fi),
            Object::Mrs(mrs) => self.mrs.push(mrs),
            Object::Constraint(constraint) if kind == Kind::Request => {
                self.constraints.push(constraint)
            }
            // Peers set P on attributes everywhere, but it binds only a computation.
            Object::Attribute(name) if kind == Kind::Request => unless_optional(
                ErrorCode::UNSUPPORTED_CLASS,
                format!("a tree cannot be computed under {name}"),
            )?,
            Object::OtherObjective(code) if kind == Kind::Request => unless_optional(
                ErrorCode::UNSUPPORTED_PARAMETER,
                format!("objective function {code} is not computed here"),
            )?,
            Object::UnknownClass => unless_optional(
                ErrorCode::UNKNOWN_CLASS,
                format!("object class {} is unknown", header.class),
            )?,
            Object::UnknownType => unless_optional(
                ErrorCode::UNKNOWN_TYPE,
                format!("object class {} has no type {}", header.class, header.kind),
            )?,
            _ => {}
        }
        fault.map_or(Ok(()), Err)
    }

    /// Whether more of it follows (RFC 8306 section 3.13, RFC 8623 section 8).
    pub(super) fn is_fragment(&self, kind: Kind) -> bool {
        if kind.is_computation() {
            self.rp.is_some_and(|rp| rp.fragment)
        } else {
            self.lsp.as_ref().is_some_and(|lsp| lsp.fragment)
        }
    }

    /// Whether it has the objects by which fragments are matched.
    pub(super) fn is_named(&self, kind: Kind) -> bool {
        match kind {
            Kind::Request | Kind::Reply => self.rp.is_some(),
            Kind::Report => self.lsp.is_some(),
            _ => self.lsp.is_some() && self.srp.is_some(),
        }
    }

    /// The fragments of a report need share only their PLSP-ID (RFC 8623 section 8.1).
    pub(super) fn continues(&self, earlier: &Self, kind: Kind) -> bool {
        let key = |item: &Self| match kind {
            Kind::Request | Kind::Reply => (item.rp.map_or(0, |rp| rp.id), 0),
            Kind::Report => (0, item.plsp_id()),
            _ => (item.srp_id(), item.plsp_id()),
        };
        key(self) == key(earlier)
    }

    /// Adds the next fragment. The first one's objects stand where both have one.
    pub(super) fn append(&mut self, later: Self) -> Result<(), Fault> {
        if let (Some(rp), Some(later)) = (&mut self.rp, later.rp) {
            rp.fragment = later.fragment;
        }
        if let (Some(lsp), Some(later)) = (&mut self.lsp, later.lsp) {
            lsp.fragment = later.fragment;
        }
        self.end_points.extend(later.end_points);
        self.unreachable.extend(later.unreachable);
        self.flowspecs.extend(later.flowspecs);
        if self.constraints.is_empty() {
            self.constraints = later.constraints;
        }
        self.ingresses.extend(later.ingresses);
        self.fis.extend(later.fis);
        self.mrs.extend(later.mrs);
        self.leaf_state = self.leaf_state.or(later.leaf_state);
        self.no_path = self.no_path.or(later.no_path);
        self.objective = self.objective.or(later.objective);
        self.msr = self.msr.take().or(later.msr);
        self.mri = self.mri.take().or(later.mri);
        for (route, more) in [(&mut self.ero, later.ero), (&mut self.rro, later.rro)] {
            if let Some(more) = more {
                route.get_or_insert_default().merge(more)?;
            }
        }
        Ok(())
    }

    /// In the order of the RFCs' grammars, with li's objects last (li section 6).
    pub(super) fn write(&self, out: &mut BytesMut, kind: Kind, points: &CodePoints) {
        let asks = kind == Kind::Request;
        let end_points = |out: &mut BytesMut| {
            for group in &self.end_points {
                object::write_end_points(out, group, asks);
                if let Some(state) = self.leaf_state {
                    object::write_s2ls(out, state);
                }
            }
        };
        self.rp.iter().for_each(|rp| rp.write(out, true, points));
        self.srp.iter().for_each(|srp| srp.write(out, points));
        if asks {
            end_points(out);
        }
        self.lsp.iter().for_each(|lsp| lsp.write(out, points));
        if !asks {
            end_points(out);
        }
        for (route, class) in [(&self.ero, class::ERO), (&self.rro, class::RRO)] {
            route
                .iter()
                .for_each(|route| route.write(out, class, points));
        }
        if let Some(no_path) = self.no_path {
            object::write_no_path(out, no_path);
        }
        object::write_unreachable(out, &self.unreachable);
        if let Some(objective) = self.objective {
            object::write_objective(out, objective, points);
        }
        for constraint in &self.constraints {
            if let Constraint::Metric(metric) = constraint {
                object::constraints::write_metric(out, *metric);
            }
        }
        for flowspec in &self.flowspecs {
            object::write_flowspec(out, flowspec);
        }
        self.ingresses.iter().for_each(|at| at.write(out, points));
        self.msr.iter().for_each(|msr| msr.write(out, points));
        self.mri.iter().for_each(|mri| mri.write(out, points));
        self.fis.iter().for_each(|fi| fi.write(out, points));
        self.mrs.iter().for_each(|mrs| mrs.write(out, points));
    }
}
