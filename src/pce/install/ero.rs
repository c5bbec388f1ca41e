//! The PCInitiate and PCUpd messages that create, change and remove a path.

use std::net::IpAddr;

use super::record::{Install, Obstacle, Path};
use super::request::Aim;
use super::sender::Sender;
use crate::api::ManualPath;
use crate::bier::{Flow, Tree};
use crate::pce::change::TreeKey;
use crate::pcep::model::{EndPoints, Ero, LeafType, PathAttributes, Setup, SrpFlow, Update};

/// LSPs from `path add` have this before their names.
pub const MANUAL_PREFIX: &str = "path/";

/// The tree and the leaves that a path will have once the updates under way have arrived.
fn expected<'a>(install: &'a Install, path: &'a Path) -> (Option<&'a Tree>, &'a [IpAddr]) {
    match install.request.as_ref().map(|request| &request.aim) {
        Some(Aim::Update { tree, leaves }) => (tree.as_ref(), leaves),
        _ => (path.tree.as_ref(), &path.leaves),
    }
}

/// Those of `path add` are left with the router, for a later PCE to find.
fn manual_leaves(manual: Option<&ManualPath>, ingress: IpAddr) -> Vec<IpAddr> {
    let leaves = manual.iter().flat_map(|path| &path.egress).copied();
    leaves
        .filter(|leaf| leaf.is_ipv4() == ingress.is_ipv4())
        .collect()
}

fn end_points(source: IpAddr, leaf_type: LeafType, leaves: &[IpAddr]) -> Vec<EndPoints> {
    let end_points = (!leaves.is_empty()).then(|| EndPoints {
        leaf_type,
        source,
        leaves: leaves.to_vec(),
    });
    end_points.into_iter().collect()
}

fn encode(sender: &Sender, tree: Option<&Tree>, setup: Setup) -> Option<Ero> {
    let Some(tree) = tree else {
        return Some(Ero::Empty);
    };
    let bsl = sender.context.topology.bsl(tree.sub_domain);
    let fits = sender.session.fits(tree, bsl, setup);
    fits.then(|| Ero::new(tree.clone(), bsl))
}

pub fn create(sender: &mut Sender, flow: Flow, tree: Option<&Tree>) -> Result<(), Obstacle> {
    let (router, manual) = (
        sender.context.router,
        sender.context.demand.channels.manual(flow),
    );
    let features = &router.features;
    let (setup, ero) = [Setup::Ietf, Setup::Chen]
        .into_iter()
        .filter(|&setup| features.initiate && features.has_setup(setup))
        .find_map(|setup| Some((setup, encode(sender, tree, setup)?)))
        .ok_or(Obstacle::Unencodable)?;
    let name = match manual {
        Some(path) => format!("{MANUAL_PREFIX}{}", path.name),
        None => format!("tree/{flow}"),
    };
    let leaves = manual_leaves(manual, router.prefix);
    let path = PathAttributes {
        ero,
        flow: Some(SrpFlow::bare(flow)),
        p2mp: !leaves.is_empty() && features.p2mp_initiate,
        end_points: end_points(router.prefix, LeafType::New, &leaves),
        objective: manual.and_then(|path| path.objective),
        ..PathAttributes::default()
    };
    let name = name.into();
    sender.send(
        0,
        setup,
        Update::Create { name, path },
        Aim::Create(tree.cloned()),
    )
}

pub fn update(
    sender: &mut Sender,
    key: TreeKey,
    install: &Install,
    path: &Path,
) -> Result<(), Obstacle> {
    let (router, tree) = (sender.context.router, install.wanted());
    let manual = key
        .flow()
        .and_then(|flow| sender.context.demand.channels.manual(flow));
    let (old_tree, old_leaves) = expected(install, path);
    let leaves = if path.created && path.delegated && key.flow().is_some() {
        manual_leaves(manual, router.prefix)
    } else {
        old_leaves.to_vec()
    };
    let has_new_leaves = leaves != old_leaves;
    // The router shows a refused update as a problem until it has taken another.
    let ends_refusal = install.refusal().is_some() && path.created && path.delegated;
    if old_tree == tree && !has_new_leaves && !ends_refusal {
        return Ok(());
    }
    if !path.created && (!path.delegated || path.leaves.is_empty()) {
        return Err(Obstacle::Configured);
    }
    if !path.delegated {
        return Err(Obstacle::NotDelegated);
    }
    if !router.features.update {
        return Err(Obstacle::NoUpdates);
    }
    let p2mp = (path.p2mp || has_new_leaves) && router.features.p2mp_update;
    let end_points = if has_new_leaves && leaves.is_empty() {
        end_points(router.prefix, LeafType::Removed, old_leaves)
    } else if has_new_leaves || p2mp {
        end_points(router.prefix, LeafType::Movable, &leaves)
    } else {
        Vec::new()
    };
    let attributes = PathAttributes {
        ero: encode(sender, tree, path.setup).ok_or(Obstacle::Unencodable)?,
        p2mp: p2mp && !end_points.is_empty(),
        end_points,
        objective: if path.created {
            manual.and_then(|path| path.objective)
        } else {
            install.planned.objective
        },
        ..PathAttributes::default()
    };
    let tree = tree.cloned();
    sender.send(
        path.plsp_id,
        path.setup,
        Update::Path(attributes),
        Aim::Update { tree, leaves },
    )
}

pub fn remove(sender: &mut Sender, install: &Install) -> Result<(), Obstacle> {
    let Some(path) = &install.path else {
        return Ok(());
    };
    let (tree, leaves) = expected(install, path);
    let (update, aim) = match (path.created, path.delegated) {
        (true, true) => (Update::Delete, Aim::Delete),
        (true, false) => return Err(Obstacle::NotDelegated),
        // The router's own LSP stays, with no tree (chen section 4.3).
        (false, true) if tree.is_some() => {
            let (tree, leaves) = (None, leaves.to_vec());
            (
                Update::Path(PathAttributes::default()),
                Aim::Update { tree, leaves },
            )
        }
        (false, _) => return Ok(()),
    };
    sender.send(path.plsp_id, path.setup, update, aim)
}

/// Asks for a path that may be an orphan (RFC 8281 section 6).
pub fn adopt(sender: &mut Sender, path: &Path) {
    if sender.context.router.features.initiate {
        let update = Update::Adopt { with_ero: false };
        let sent = sender.send(path.plsp_id, path.setup, update, Aim::Adopt);
        debug_assert!(sent.is_ok(), "it has no object of variable length");
    }
}
