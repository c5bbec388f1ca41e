//! The objects that describe a path, in whichever message.

use crate::bier::Tree;
use crate::pcep::Dialect;
use crate::pcep::item::Item;
use crate::pcep::model::{Ero, PathAttributes, Setup};
use crate::pcep::object::Route;

pub fn read_ero(route: &Route) -> Ero {
    match route.path() {
        _ if *route == Route::Empty => Ero::Empty,
        Ok(Some(path)) => Ero::Tree {
            tree: path.tree,
            bsl: path.bsl,
        },
        Ok(None) => Ero::Tree {
            tree: Tree::new(0, []),
            bsl: None,
        },
        Err(cause) => Ero::Unusable(cause),
    }
}

/// `None` when the tree does not fit the encoding of `setup`.
pub fn route(ero: &Ero, setup: Setup, dialect: &Dialect) -> Option<Route> {
    match ero {
        Ero::Empty => Some(Route::Empty),
        Ero::Tree { tree, bsl } => Route::of(tree, (*bsl)?, setup, dialect),
        Ero::Unusable(_) => None,
    }
}

pub fn read(item: Item) -> PathAttributes {
    let mut ero = item.ero.as_ref().map(read_ero).unwrap_or_default();
    if let (Ero::Tree { tree, .. }, Some(lsp)) = (&mut ero, &item.lsp)
        && (lsp.merge.is_some() || lsp.treatment.is_some())
    {
        *tree = tree
            .clone()
            .merged_by(lsp.merge.clone())
            .treated(lsp.treatment.unwrap_or_default());
    }
    PathAttributes {
        ero,
        flow: item.srp.and_then(|srp| srp.flow),
        flowspecs: item.flowspecs,
        p2mp: item.lsp.is_some_and(|lsp| lsp.p2mp),
        end_points: item.end_points,
        objective: item.objective,
    }
}

/// Adds all but the route to an item that has its SRP and LSP objects.
pub fn write(item: &mut Item, path: &PathAttributes) {
    if let (Some(srp), Some(lsp)) = (&mut item.srp, &mut item.lsp) {
        srp.flow = path.flow;
        lsp.p2mp = path.p2mp;
        if let Ero::Tree { tree, .. } = &path.ero {
            lsp.merge = tree.merge().cloned();
            lsp.treatment = Some(tree.treatment()).filter(|it| *it != Default::default());
        }
    }
    item.flowspecs = path.flowspecs.clone();
    item.end_points = path.end_points.clone();
    item.objective = path.objective;
}
