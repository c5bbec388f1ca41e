//! PCRpt (RFC 8231 section 6.1, RFC 8623 section 6.1).

use super::{chen, ietf, li, path};
use crate::pcep::item::Item;
use crate::pcep::model::{JoinEncoding, LspReport, LspStatus, PathAttributes, Report};
use crate::pcep::object::{Lsp, Route, RsvpIdentifiers, Srp};
use crate::pcep::{Dialect, Features};

/// `None` for PLSP-ID 0, which is no LSP.
pub fn read(item: Item, features: &Features) -> Option<LspReport> {
    let object = item.lsp.as_ref().filter(|lsp| lsp.plsp_id != 0)?;
    let lsp = LspStatus {
        plsp_id: object.plsp_id,
        srp_id: item.srp_id(),
        setup: item.setup(),
        name: object.name.clone(),
        delegated: object.delegate,
        created: object.created,
        sync: object.sync,
        removed: object.remove,
        operational: object.operational,
        error: object.error,
        bfr_prefix: ietf::read_bfr_prefix(object),
        bfr: li::read_bfr(&item).or(ietf::read_bfr(object)),
    };
    let report = if let Some(join) = li::read_join(&item).or_else(|| chen::read_join(&item)) {
        Report::Join(join)
    } else if let Some(msr) = &item.msr {
        li::read_registration(msr)
    } else if features.fi_reports && !item.fis.is_empty() {
        Report::Forwarding(item.fis.iter().map(li::read_forwarding).collect())
    } else if let Some(mrs) = item.mrs.first() {
        Report::Count(li::read_count(mrs))
    } else if lsp.setup.is_bier() {
        Report::Path(path::read(item))
    } else {
        Report::Status
    };
    Some(LspReport { lsp, report })
}

pub fn write(LspReport { lsp, report }: &LspReport, dialect: &Dialect) -> Item {
    let mut item = status(lsp);
    match report {
        Report::Path(attributes) => write_path(&mut item, lsp, attributes, dialect),
        Report::Join(join) => match (join.encoding, &mut item.srp) {
            (JoinEncoding::Srp, Some(srp)) => chen::write_join(srp, join),
            _ => li::write_join(&mut item, join, lsp.bfr),
        },
        Report::Count(count) => item.mrs.push(li::mrs(count)),
        Report::Registration(registration) => item.msr = Some(li::msr(registration)),
        Report::Forwarding(sets) => item.fis = sets.iter().map(li::fi).collect(),
        Report::Status | Report::Unusable(_) => {}
    }
    item
}

/// The SRP, the LSP and the empty ERO that every report starts from.
fn status(lsp: &LspStatus) -> Item {
    let srp = Srp {
        // RFC 8281 section 5.4.
        remove: lsp.removed && lsp.srp_id != 0,
        ..Srp::new(lsp.srp_id, lsp.setup)
    };
    let object = Lsp {
        plsp_id: lsp.plsp_id,
        delegate: lsp.delegated,
        sync: lsp.sync,
        remove: lsp.removed,
        administrative: !lsp.removed,
        operational: lsp.operational,
        created: lsp.created,
        name: lsp.name.clone(),
        identifiers: ietf::identifiers(lsp),
        rsvp: (!lsp.setup.is_bier()).then_some(RsvpIdentifiers::PointToPoint),
        error: lsp.error,
        ..Lsp::default()
    };
    Item {
        srp: Some(srp),
        lsp: Some(object),
        ero: Some(Route::Empty),
        ..Item::default()
    }
}

/// A tree that does not fit the encoding is reported as an empty ERO.
fn write_path(item: &mut Item, lsp: &LspStatus, attributes: &PathAttributes, dialect: &Dialect) {
    path::write(item, attributes);
    let route = path::route(&attributes.ero, lsp.setup, dialect).unwrap_or_default();
    let is_forwarded = lsp.operational.is_up() && route != Route::Empty;
    item.rro = is_forwarded.then(|| route.clone());
    item.ero = Some(route);
    if attributes.p2mp
        && let Some(object) = &mut item.lsp
    {
        object.rsvp = lsp
            .bfr_prefix
            .map(|sender| RsvpIdentifiers::P2mp { sender });
        item.leaf_state = Some(lsp.operational);
    }
}
