//! Which LSPs a PCInitiate (RFC 8281 section 5) or a PCUpd (RFC 8231 section 6.2) may touch, and
//! how a refusal is answered.

use super::lsp::Lsp;
use super::lsp_db::LspDb;
use super::slot::Slot;
use crate::model::Event;
use crate::pcep::model::{LspError, Update};
use crate::pcep::{ErrorCode, Fault};

/// Whether the PCE in `slot` may do this to the LSP `id`.
pub fn authorise(db: &LspDb, slot: Slot, id: u32, update: &Update) -> Result<(), Fault> {
    match update {
        Update::Create { .. } => Ok(()),
        Update::Delete if id == 0 => Ok(()),
        Update::Adopt { .. } if db.live(id).is_some_and(Lsp::is_adoptable) => Ok(()),
        Update::Adopt { with_ero: true } => Err(Fault::new(
            ErrorCode::NONZERO_PLSP_ID,
            "a new LSP came with a PLSP-ID",
        )),
        Update::Adopt { .. } | Update::Delete => {
            if delegated(db, slot, id)?.is_initiated() {
                return Ok(());
            }
            Err(Fault::new(
                ErrorCode::NOT_INITIATED,
                "no PCE initiated that LSP",
            ))
        }
        Update::Path(_) | Update::Registration(_) | Update::Return => {
            delegated(db, slot, id).map(drop)
        }
    }
}

fn delegated(db: &LspDb, slot: Slot, id: u32) -> Result<&Lsp, Fault> {
    let unknown = || Fault::new(ErrorCode::UNKNOWN_PLSP_ID, format!("there is no LSP {id}"));
    let lsp = db.live(id).ok_or_else(unknown)?;
    if !lsp.is_delegated_to(slot) {
        let cause = format!("LSP {id} is not delegated to that PCE");
        return Err(Fault::new(ErrorCode::NOT_DELEGATED, cause));
    }
    Ok(lsp)
}

/// The LSPs that a deletion is for. PLSP-ID 0 means all that the PCE has initiated.
pub fn to_delete(db: &LspDb, slot: Slot, id: u32) -> Vec<u32> {
    match id {
        0 => db.ids_where(|lsp| lsp.is_initiated() && lsp.owner == Some(slot)),
        id => vec![id],
    }
}

/// Notes why a PCUpd was not carried out. Returns the code for a report of the unchanged LSP,
/// unless the fault has a PCErr of its own.
pub fn decline(db: &mut LspDb, id: u32, fault: Fault) -> Result<LspError, Fault> {
    let code = match fault.code {
        ErrorCode::UNACCEPTABLE => LspError::UNACCEPTABLE,
        ErrorCode::LSP_LIMIT => LspError::LIMIT,
        ErrorCode::INTERNAL => LspError::INTERNAL,
        _ => return Err(fault),
    };
    let cause = fault.cause;
    if let Some(path) = db.path_mut(id) {
        path.trouble = Some(format!("an update was refused: {cause}").into());
    }
    Event::UpdateRefused { plsp_id: id, cause }.emit();
    Ok(code)
}
