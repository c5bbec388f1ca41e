//! What an item must have, and may have, given what the session negotiated.

use super::item::Item;
use super::model::Setup;
use super::object::{Assist, Lsp, Route, RsvpIdentifiers, setup};
use super::{CodePoints, ErrorCode, Fault, Features, Kind, Role};

fn require(met: bool, code: ErrorCode, cause: &str) -> Result<(), Fault> {
    met.then_some(()).ok_or_else(|| Fault::new(code, cause))
}

fn require_or_close(met: bool, code: ErrorCode, cause: &str) -> Result<(), Fault> {
    met.then_some(()).ok_or_else(|| Fault::fatal(code, cause))
}

/// Whether this message, with these objects, belongs on the session at all.
pub fn check_negotiated(
    kind: Kind,
    item: &Item,
    role: Role,
    features: &Features,
    points: &CodePoints,
) -> Result<(), Fault> {
    let for_pce = matches!(kind, Kind::Report | Kind::Request);
    require(
        for_pce == (role == Role::Pce),
        ErrorCode::NOT_SUPPORTED,
        "the message is for the other end of a session",
    )?;
    // RFC 8231 section 5.4.
    let not_stateful = "the stateful capability was not negotiated";
    match kind {
        Kind::Report => require_or_close(
            features.stateful,
            ErrorCode::REPORT_NOT_STATEFUL,
            not_stateful,
        )?,
        Kind::Update | Kind::Initiate => require_or_close(
            features.stateful,
            ErrorCode::UPDATE_NOT_STATEFUL,
            not_stateful,
        )?,
        _ => {}
    }
    // li section 5.
    require_or_close(
        features.li || !item.has_li_objects(),
        points.multicast_flag_unset,
        "a multicast object came, but the B flag was not negotiated",
    )?;
    // RFC 8408 section 5. A PCC may well report LSPs that are none of our business.
    if kind != Kind::Report && !features.has_setup(item.setup()) {
        let number = setup::number(item.setup(), points);
        let code = if kind == Kind::Reply {
            ErrorCode::MISMATCHED_SETUP
        } else {
            ErrorCode::UNSUPPORTED_SETUP
        };
        return Err(Fault::fatal(
            code,
            format!("path setup type {number} was not negotiated"),
        ));
    }
    require(
        kind != Kind::Update || features.update,
        ErrorCode::NOT_DELEGATED,
        "updates (the U flag) were not negotiated",
    )?;
    // li's objects only borrow the path setup type.
    let updates_ietf =
        kind == Kind::Update && item.setup() == Setup::Ietf && !item.has_li_objects();
    require(
        !updates_ietf || features.ietf_update,
        ErrorCode::NOT_DELEGATED,
        "updates (the U flag of ietf's capability) were not negotiated",
    )?;
    require(
        kind != Kind::Initiate || features.initiate,
        ErrorCode::NOT_SUPPORTED,
        "instantiation (the I flag) was not negotiated",
    )?;
    // RFC 9168 section 3.2.1.1.
    require(
        features.flowspec || item.flowspecs.is_empty(),
        ErrorCode::UNSUPPORTED_CLASS,
        "a FLOWSPEC came, but its capability was not negotiated",
    )?;
    // RFC 8623 section 9.
    let (capable, code) = match kind {
        Kind::Report => (features.p2mp, ErrorCode::REPORT_NOT_P2MP),
        Kind::Update => (features.p2mp_update, ErrorCode::UPDATE_NOT_P2MP),
        Kind::Initiate => (features.p2mp_initiate, ErrorCode::INITIATE_NOT_P2MP),
        _ => return Ok(()),
    };
    let p2mp = item.lsp.as_ref().is_some_and(|lsp| lsp.p2mp);
    require_or_close(
        capable || !p2mp,
        code,
        "the LSP has the N flag, but P2MP was not negotiated",
    )
}

/// Whether the mandatory objects are there.
pub fn check_complete(kind: Kind, item: &Item, points: &CodePoints) -> Result<(), Fault> {
    let assist = item.srp.and_then(|srp| srp.assist);
    // chen section 3.2.2.
    let names_flow = item.srp.is_some_and(|srp| srp.flow.is_some()) || !item.flowspecs.is_empty();
    require(
        assist.is_none() || names_flow,
        ErrorCode::FLOWSPEC_MALFORMED,
        "the SRP has an assistant operation but no multicast flow",
    )?;
    if kind.is_computation() {
        require(item.rp.is_some(), ErrorCode::RP_MISSING, "there is no RP")?;
        let needs_leaves = kind == Kind::Request && assist != Some(Assist::FindIngress);
        return if needs_leaves {
            require_end_points(item)
        } else {
            Ok(())
        };
    }
    require(
        kind == Kind::Report || item.srp.is_some(),
        ErrorCode::SRP_MISSING,
        "there is no SRP",
    )?;
    let lsp = item
        .lsp
        .as_ref()
        .ok_or_else(|| Fault::new(ErrorCode::LSP_MISSING, "there is no LSP object"))?;
    let needs_path = match kind {
        Kind::Report => lsp.plsp_id != 0 && !lsp.remove,
        // A deletion, or the adoption of an orphan, has only the SRP and the LSP.
        Kind::Initiate => lsp.plsp_id == 0 && !item.srp.is_some_and(|srp| srp.remove),
        _ => true,
    };
    if kind == Kind::Report && lsp.plsp_id != 0 {
        check_report(item, lsp, points)?;
    }
    if needs_path {
        require(
            item.ero.is_some(),
            ErrorCode::ERO_MISSING,
            "there is no ERO",
        )?;
        require(
            kind != Kind::Initiate || lsp.name.is_some(),
            ErrorCode::NAME_MISSING,
            "the new LSP has no name",
        )?;
        // Returning a delegation takes an empty update, whatever the LSP is.
        if lsp.p2mp && (kind != Kind::Update || lsp.delegate) {
            require_end_points(item)?;
            require(
                kind != Kind::Report || item.leaf_state.is_some(),
                ErrorCode::S2LS_MISSING,
                "a P2MP report has no S2LS",
            )?;
        }
    }
    Ok(())
}

fn require_end_points(item: &Item) -> Result<(), Fault> {
    require(
        !item.end_points.is_empty(),
        ErrorCode::END_POINTS_MISSING,
        "there is no END-POINTS object",
    )
}

fn check_report(item: &Item, lsp: &Lsp, points: &CodePoints) -> Result<(), Fault> {
    require_or_close(
        item.setup() != Setup::Ietf || lsp.identifiers.is_some(),
        points.identifiers_missing,
        "a report has no BIER-TE-IDENTIFIERS",
    )?;
    // RFC 8231 section 7.3.1.
    let signalled = item.setup() == Setup::Rsvp && matches!(item.ero, Some(Route::Foreign(_)));
    require_or_close(
        !signalled || lsp.rsvp.is_some(),
        ErrorCode::LSP_IDENTIFIERS_MISSING,
        "a report of an RSVP-TE LSP has no LSP-IDENTIFIERS",
    )?;
    // RFC 8623 sections 7.1.1 and 7.2.
    require_or_close(
        !lsp.p2mp || matches!(lsp.rsvp, Some(RsvpIdentifiers::P2mp { .. })),
        ErrorCode::P2MP_IDENTIFIERS_MISSING,
        "a P2MP report has no P2MP-LSP-IDENTIFIERS",
    )?;
    require(
        lsp.operational.is_up() || !item.leaf_state.is_some_and(|state| state.is_up()),
        ErrorCode::STATE_MISMATCH,
        "leaves are up on an LSP that is not",
    )?;
    // li section 7.1.
    require(
        item.msr
            .as_ref()
            .is_none_or(|msr| msr.register != msr.authenticated),
        ErrorCode::MALFORMED_OBJECT,
        "a reported MSR must have exactly one of R and A",
    )
}
