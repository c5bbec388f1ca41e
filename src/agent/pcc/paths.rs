//! The paths, from the config and from PCEs, and their claims in the dataplane.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use indexmap::IndexMap;

use super::limit::Limit;
use super::lsp::{Body, Lsp};
use super::lsp_db::LspDb;
use super::path::{Control, Path};
use super::revise::{MAX_NAME, internal, require_bier_setup, revise, unacceptable};
use super::slot::Slot;
use crate::agent::dataplane::Dataplane;
use crate::config::agent::AgentConfig;
use crate::model::Event;
use crate::model::tables::ForwardError;
use crate::pcep::model::{Ero, PathAttributes, Setup};
use crate::pcep::{ErrorCode, Fault};

pub struct Paths {
    config: Arc<AgentConfig>,
    by_name: IndexMap<Bytes, u32>,
    limit: Limit,
}

impl Paths {
    pub fn new(config: Arc<AgentConfig>) -> Self {
        Self {
            config,
            by_name: IndexMap::new(),
            limit: Limit::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn limit(&self) -> &Limit {
        &self.limit
    }

    /// Follows the `[[path]]` entries. Returns those that are new or changed, to be given an owner.
    ///
    /// New entries claim their flows before old ones let go, so a renamed path loses nothing.
    pub fn configure(
        &mut self,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        config: Arc<AgentConfig>,
    ) -> Vec<u32> {
        let (mut kept, mut changed) = (HashSet::new(), Vec::new());
        for entry in &config.paths {
            let new = Path::configured(entry, &config);
            if let Some(id) = self.keep_unchanged(db, dataplane, &new) {
                kept.insert(id);
            } else if let Some(id) = self.put_configured(db, dataplane, new) {
                kept.insert(id);
                changed.push(id);
            }
        }
        for id in db.ids_where(|lsp| lsp.path().is_some() && !lsp.is_initiated()) {
            if !kept.contains(&id) {
                self.remove(db, dataplane, id);
            }
        }
        self.config = config;
        changed
    }

    fn named<'a>(&self, db: &'a LspDb, name: &Bytes) -> Option<(u32, &'a Path)> {
        let id = *self.by_name.get(name)?;
        Some((id, db.path(id)?))
    }

    /// The PLSP-ID of the path that is what this entry of the config asks for already.
    fn keep_unchanged(&self, db: &mut LspDb, dataplane: &mut Dataplane, new: &Path) -> Option<u32> {
        let (id, old) = self.named(db, &new.name)?;
        if !old.has_same_demand(new) || new.tree.is_some() && new.tree != old.tree {
            return None;
        }
        // After a restart it is listed, but its flow is not yet claimed.
        let is_live = |flow| dataplane.flows().is_live(flow, old.claimant(id));
        if !old.flows().all(is_live) {
            let old = old.clone();
            self.replace(db, dataplane, id, old);
        }
        Some(id)
    }

    /// An entry of the config displaces a PCE's path of the same name.
    fn put_configured(
        &mut self,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        mut new: Path,
    ) -> Option<u32> {
        let id = match self.named(db, &new.name) {
            Some((id, old)) if old.control != Control::Initiated => {
                // The old tree serves until a PCE sends the new one.
                if old.sub_domain == new.sub_domain {
                    new.tree = new.tree.or(old.tree.clone());
                }
                id
            }
            namesake => {
                if let Some((id, _)) = namesake {
                    self.remove(db, dataplane, id);
                }
                self.insert_blank(db, &new)?
            }
        };
        self.replace(db, dataplane, id, new);
        Some(id)
    }

    /// An LSP for the path, which claims nothing yet.
    fn insert_blank(&mut self, db: &mut LspDb, path: &Path) -> Option<u32> {
        let blank = Path::new(path.name.clone(), path.control, path.sub_domain);
        let id = db.insert(Body::Path(Box::new(blank)))?;
        self.by_name.insert(path.name.clone(), id);
        Some(id)
    }

    /// Takes up a path from the state file. One from the config claims nothing before `configure`,
    /// for the config may have changed since.
    pub fn restore(
        &mut self,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        id: u32,
        owner: Option<Slot>,
        path: Box<Path>,
    ) -> bool {
        if self.by_name.contains_key(&path.name) || !db.restore(id, Body::Path(path.clone()), owner)
        {
            return false;
        }
        self.by_name.insert(path.name.clone(), id);
        if path.control == Control::Initiated {
            self.replace(db, dataplane, id, *path);
        }
        true
    }

    /// A PCInitiate (RFC 8281 section 5.3). Only an orphan's name may be used again.
    pub fn create(
        &mut self,
        now: Instant,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        name: Bytes,
        setup: Setup,
        sent: &PathAttributes,
    ) -> Result<u32, Fault> {
        require_bier_setup(setup)?;
        let namesake = self.by_name.get(&name).copied();
        let is_adoptable = |id| db.live(id).is_some_and(Lsp::is_adoptable);
        if Lsp::is_reserved_name(&name) || !namesake.is_none_or(is_adoptable) {
            return Err(Fault::new(
                ErrorCode::NAME_IN_USE,
                "another LSP has that name",
            ));
        }
        if name.len() > MAX_NAME {
            return Err(unacceptable(format!(
                "the name is longer than {MAX_NAME} octets"
            )));
        }
        let full = || {
            Fault::new(
                ErrorCode::LSP_LIMIT,
                format!("the limit is {} paths", Limit::MAX),
            )
        };
        if namesake.is_none() && !self.limit.admits(now, self.count() + 1) {
            return Err(full());
        }
        let sub_domain = self.config.sub_domains.first().map_or(0, |first| first.id);
        let blank = Path {
            placeholder: namesake
                .and_then(|id| db.path(id))
                .is_some_and(|old| old.placeholder),
            ..Path::new(name, Control::Initiated, sub_domain)
        };
        let path = revise(dataplane.flows(), namesake, blank, setup, sent)?;
        let id = namesake
            .or_else(|| self.insert_blank(db, &path))
            .ok_or_else(full)?;
        if let Err(error) = self.try_replace(db, dataplane, id, path) {
            if namesake.is_none() {
                self.remove(db, dataplane, id);
            }
            return Err(internal(error));
        }
        Ok(id)
    }

    /// A PCUpd (RFC 8231 section 6.2).
    pub fn update(
        &self,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        id: u32,
        setup: Setup,
        sent: &PathAttributes,
    ) -> Result<(), Fault> {
        let is_first = db.note_update(id);
        let Some(old) = db.path(id) else {
            return Ok(());
        };
        let is_empty = sent.ero == Ero::Empty;
        if !is_empty {
            require_bier_setup(setup)?;
        }
        let mut new = revise(dataplane.flows(), Some(id), old.clone(), setup, sent)?;
        // RFC 8231 section 5.7.1: an empty update may only accept the delegation.
        if is_empty && is_first {
            new.tree = old.tree.clone();
        }
        self.try_replace(db, dataplane, id, new).map_err(internal)
    }

    /// A PCInitiate with the R flag (RFC 8281 section 5.4), from the PCE in `slot`.
    pub fn delete(&mut self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32, slot: Slot) {
        if let Some(path) = db.path(id) {
            Event::debug(|| Event::PathRemoved {
                path: path.label().into_owned(),
            });
        }
        // The LSP must outlast its removal until that PCE has had its answer.
        db.set_reported(id, slot, true);
        self.remove(db, dataplane, id);
    }

    /// No PCE has taken the path within the state timeout.
    pub fn time_out(&mut self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32) {
        let Some(mut orphan) = db.path(id).cloned() else {
            return;
        };
        let path = orphan.label().into_owned();
        Event::PathOrphaned { path }.emit();
        if orphan.control == Control::Initiated {
            return self.remove(db, dataplane, id);
        }
        orphan.tree = None;
        orphan.trouble = Some("no PCE took the delegation".into());
        self.replace(db, dataplane, id, orphan);
    }

    pub fn remove(&mut self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32) {
        let Some(path) = db.path_mut(id) else {
            return;
        };
        self.by_name.swap_remove(&path.name);
        path.up = false;
        for flow in path.claimed_flows() {
            dataplane.release(flow, path.claimant(id));
        }
        db.remove(id);
    }

    /// Changes all of a path's flows, or none of them.
    fn try_replace(
        &self,
        db: &mut LspDb,
        dataplane: &mut Dataplane,
        id: u32,
        new: Path,
    ) -> Result<(), ForwardError> {
        let Some(old) = db.path(id) else {
            return Ok(());
        };
        let by = new.claimant(id);
        for (done, flow) in new.claimed_flows().enumerate() {
            if let Err(error) = dataplane.try_claim(flow, by, new.tree.clone()) {
                for flow in new.claimed_flows().take(done) {
                    if old.claims(flow) {
                        dataplane.claim(flow, by, old.tree.clone());
                    } else {
                        dataplane.release(flow, by);
                    }
                }
                return Err(error);
            }
        }
        self.store(db, dataplane, id, new);
        Ok(())
    }

    /// For changes that cannot be refused. What the forwarder does not take is tried again.
    pub fn replace(&self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32, new: Path) {
        for flow in new.claimed_flows() {
            dataplane.claim(flow, new.claimant(id), new.tree.clone());
        }
        self.store(db, dataplane, id, new);
    }

    /// The new path has made its claims, so the old one can give up the others.
    fn store(&self, db: &mut LspDb, dataplane: &mut Dataplane, id: u32, new: Path) {
        let Some(path) = db.path_mut(id) else {
            return;
        };
        let old = std::mem::replace(path, new);
        for flow in old.claimed_flows().filter(|&flow| !path.claims(flow)) {
            dataplane.release(flow, old.claimant(id));
        }
        if path.tree != old.tree {
            Event::debug(|| Event::TreeChanged {
                path: path.label().into_owned(),
                bits: path
                    .tree
                    .as_ref()
                    .map_or(Vec::new(), |tree| tree.bits().to_vec()),
            });
        }
        if *path != old {
            db.touch(id);
        }
        self.follow_forwarder(db, dataplane, id);
    }

    /// A path is up only once the forwarder holds it, which takes a flow as well as a tree.
    pub fn follow_forwarder(&self, db: &mut LspDb, dataplane: &Dataplane, id: u32) {
        let Some(path) = db.path_mut(id) else {
            return;
        };
        let is_live = |flow| dataplane.flows().is_live(flow, path.claimant(id));
        let up = path.tree.is_some() && path.has_flow() && path.flows().all(is_live);
        if std::mem::replace(&mut path.up, up) != up {
            db.mark(id, |_| true);
        }
    }
}
