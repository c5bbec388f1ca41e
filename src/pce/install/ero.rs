//! The PCInitiate and PCUpd messages that create, change and remove a path.

use std::net::IpAddr;

use bytes::Bytes;

use super::{Aim, Install, MANUAL_PREFIX, Obstacle, Request};
use crate::bier::{Bsl, Objective, Tree};
use crate::pce::router::{Key, PathLsp, Router};
use crate::pcep::Session;
use crate::pcep::model::{
    EndPoints, Ero, LeafType, LspUpdate, PathAttributes, Setup, SrpFlow, Update,
};

pub struct Goal<'a> {
    pub key: Key,
    pub bsl: Bsl,
    pub manual_name: Option<&'a str>,
    /// Those of `path add`. They are left with the router, for a later PCE to find.
    pub leaves: Vec<IpAddr>,
    pub objective: Option<Objective>,
    pub recovering: bool,
    /// Its delegate has had time to act, so the LSP may be an orphan.
    pub may_claim: bool,
}

pub struct Sender<'a> {
    pub session: &'a mut Session,
    pub router: &'a mut Router,
    pub sent: Option<Request>,
}

/// The tree that an LSP will have once the updates under way have arrived.
fn expected<'a>(install: &'a Install, path: &'a PathLsp) -> Option<&'a Tree> {
    match install.request.as_ref().map(|request| &request.aim) {
        Some(Aim::Carry(tree)) => tree.as_ref(),
        _ => path.tree.as_ref(),
    }
}

impl Sender<'_> {
    pub fn reconcile(&mut self, install: &mut Install, goal: &Goal) -> Result<(), Obstacle> {
        let Some(tree) = install.wanted.clone() else {
            self.withdraw_fis(install, goal.key);
            return self.remove(install, goal);
        };
        let by_ero = match install.plsp_id {
            Some(plsp_id) => self.update(install, plsp_id, &tree, goal),
            None => self.create(&tree, goal),
        };
        let lsp = install.plsp_id.and_then(|id| self.router.lsps.get(&id));
        let path = lsp.and_then(|lsp| lsp.path());
        let replaceable = path.is_none_or(|path| path.created) && self.router.features.li;
        match by_ero {
            Err(Obstacle::Unencodable | Obstacle::NoUpdates) if replaceable => {
                self.send_fis(install, tree, goal)?;
                self.remove(install, goal)
            }
            Ok(()) if self.sent.is_none() && path.is_some_and(|path| path.up) => {
                self.withdraw_fis(install, goal.key);
                Ok(())
            }
            other => other,
        }
    }

    pub(super) fn send(
        &mut self,
        plsp_id: u32,
        setup: Setup,
        update: Update,
        aim: Aim,
    ) -> Result<(), Obstacle> {
        let srp_id = self.router.next_srp_id();
        let request = Request {
            srp_id,
            aim,
            earlier: Vec::new(),
            refusal: None,
        };
        if !self.session.send_update(&LspUpdate {
            srp_id,
            plsp_id,
            setup,
            update,
        }) {
            return Err(Obstacle::Unencodable);
        }
        self.sent = Some(request.after(self.sent.take()));
        Ok(())
    }

    fn end_points(&self, leaf_type: LeafType, leaves: &[IpAddr]) -> Vec<EndPoints> {
        let end_points = (!leaves.is_empty()).then(|| EndPoints {
            leaf_type,
            source: self.router.prefix,
            leaves: leaves.to_vec(),
        });
        end_points.into_iter().collect()
    }

    fn create(&mut self, tree: &Tree, goal: &Goal) -> Result<(), Obstacle> {
        let features = &self.router.features;
        let (setup, flow) = [Setup::Ietf, Setup::Chen]
            .into_iter()
            .filter(|&setup| features.initiate && features.has_setup(setup))
            .find(|&setup| self.session.fits(tree, goal.bsl, setup))
            .zip(goal.key.flow())
            .ok_or(Obstacle::Unencodable)?;
        let name = match goal.manual_name {
            Some(name) => format!("{MANUAL_PREFIX}{name}"),
            None => format!("tree/{flow}"),
        };
        let path = PathAttributes {
            ero: Ero::new(tree.clone(), goal.bsl),
            flow: Some(SrpFlow::bare(flow)),
            p2mp: !goal.leaves.is_empty() && self.router.features.p2mp_initiate,
            end_points: self.end_points(LeafType::New, &goal.leaves),
            objective: goal.objective,
            ..PathAttributes::default()
        };
        let name = Bytes::from(name);
        self.send(
            0,
            setup,
            Update::Create { name, path },
            Aim::Create(tree.clone()),
        )
    }

    fn update(
        &mut self,
        install: &Install,
        plsp_id: u32,
        tree: &Tree,
        goal: &Goal,
    ) -> Result<(), Obstacle> {
        let Some((lsp, path)) = (self.router.lsps.get(&plsp_id)).and_then(|l| Some((l, l.path()?)))
        else {
            return Ok(());
        };
        let new_leaves = path.created
            && lsp.delegated
            && goal.key.flow().is_some()
            && path.leaves != goal.leaves;
        if expected(install, path) == Some(tree) && !new_leaves {
            return Ok(());
        }
        if !path.created && (!lsp.delegated || path.leaves.is_empty()) {
            return Err(Obstacle::Configured);
        }
        let (setup, p2mp) = (
            lsp.setup,
            (path.p2mp || new_leaves) && self.router.features.p2mp_update,
        );
        if !lsp.delegated {
            return self.claim(plsp_id, setup, goal);
        }
        if !self.router.features.update {
            return Err(Obstacle::NoUpdates);
        }
        if !self.session.fits(tree, goal.bsl, setup) {
            return Err(Obstacle::Unencodable);
        }
        let end_points = match new_leaves {
            true if goal.leaves.is_empty() => self.end_points(LeafType::Removed, &path.leaves),
            true => self.end_points(LeafType::Movable, &goal.leaves),
            false if p2mp => self.end_points(LeafType::Movable, &path.leaves),
            false => Vec::new(),
        };
        let objective = match path.created {
            true => goal.objective,
            false => install.objective,
        };
        let path = PathAttributes {
            ero: Ero::new(tree.clone(), goal.bsl),
            p2mp: p2mp && !end_points.is_empty(),
            end_points,
            objective,
            ..PathAttributes::default()
        };
        if new_leaves {
            // A router need not echo leaves, so they count as held once they are sent.
            self.router.set_leaves(plsp_id, goal.leaves.clone());
        }
        self.send(
            plsp_id,
            setup,
            Update::Path(path),
            Aim::Carry(Some(tree.clone())),
        )
    }

    /// Asks for an orphan (RFC 8281 section 6).
    fn claim(&mut self, plsp_id: u32, setup: Setup, goal: &Goal) -> Result<(), Obstacle> {
        if goal.may_claim && self.router.features.initiate {
            self.send(
                plsp_id,
                setup,
                Update::Adopt { with_ero: false },
                Aim::Claim,
            )?;
        }
        Err(Obstacle::NotDelegated)
    }

    fn remove(&mut self, install: &Install, goal: &Goal) -> Result<(), Obstacle> {
        let created = install.plsp_id.and_then(|id| {
            let lsp = self.router.lsps.get(&id)?;
            let path = lsp.path()?;
            let needed = path.created || lsp.delegated && expected(install, path).is_some();
            needed.then_some((id, lsp.setup, lsp.delegated, path.created))
        });
        let Some((plsp_id, setup, delegated, created)) = created else {
            return Ok(());
        };
        if !delegated {
            return self.claim(plsp_id, setup, goal);
        }
        if !created {
            // The router's own LSP stays, with no tree (chen section 4.3).
            return self.send(
                plsp_id,
                setup,
                Update::Path(PathAttributes::default()),
                Aim::Carry(None),
            );
        }
        self.send(plsp_id, setup, Update::Delete, Aim::Remove)
    }
}
