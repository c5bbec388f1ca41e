//! PCUpd (RFC 8231 section 6.2) and PCInitiate (RFC 8281 section 5.1).

use super::{li, path};
use crate::pcep::item::Item;
use crate::pcep::model::{LspUpdate, Update};
use crate::pcep::object::{Lsp, Route, Srp};
use crate::pcep::{Dialect, Kind};

pub fn read(kind: Kind, item: Item) -> LspUpdate {
    let (srp_id, plsp_id, setup) = (item.srp_id(), item.plsp_id(), item.setup());
    let removes = item.srp.is_some_and(|srp| srp.remove);
    let keeps_delegation = item.lsp.as_ref().is_some_and(|lsp| lsp.delegate);
    let update = match kind {
        Kind::Initiate if removes => Update::Delete,
        Kind::Initiate if plsp_id != 0 => Update::Adopt {
            with_ero: item.ero.is_some(),
        },
        Kind::Initiate => {
            let name = item.lsp.as_ref().and_then(|lsp| lsp.name.clone());
            Update::Create {
                name: name.unwrap_or_default(),
                path: path::read(item),
            }
        }
        _ if !keeps_delegation => Update::Return,
        _ if item.has_li_objects() => Update::Registration(li::read_update(&item)),
        _ => Update::Path(path::read(item)),
    };
    LspUpdate {
        srp_id,
        plsp_id,
        setup,
        update,
    }
}

/// `None` when its tree does not fit the encoding.
pub fn write(message: &LspUpdate, dialect: &Dialect) -> Option<(Kind, Item)> {
    let (update, setup) = (&message.update, message.setup);
    let srp = Srp {
        remove: *update == Update::Delete,
        ..Srp::new(message.srp_id, setup)
    };
    let lsp = Lsp {
        plsp_id: message.plsp_id,
        delegate: *update != Update::Return,
        administrative: true,
        name: match update {
            Update::Create { name, .. } => Some(name.clone()),
            _ => None,
        },
        ..Lsp::default()
    };
    let mut item = Item {
        srp: Some(srp),
        lsp: Some(lsp),
        ero: Some(Route::Empty),
        ..Item::default()
    };
    match update {
        Update::Create { path, .. } | Update::Path(path) => {
            item.ero = Some(path::route(&path.ero, setup, dialect)?);
            path::write(&mut item, path);
        }
        Update::Registration(update) => li::write_update(&mut item, update),
        Update::Delete | Update::Adopt { with_ero: false } => item.ero = None,
        Update::Adopt { with_ero: true } | Update::Return => {}
    }
    let kind = match update {
        Update::Create { .. } | Update::Adopt { .. } | Update::Delete => Kind::Initiate,
        Update::Path(_) | Update::Registration(_) | Update::Return => Kind::Update,
    };
    Some((kind, item))
}
