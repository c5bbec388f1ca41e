//! PCInitiate (RFC 8281 section 5) and PCUpd (RFC 8231 section 6.2), as they bear on paths.

use super::Pcc;
use super::lsp::{Body, Control, Lsp, Path};
use crate::agent::dataplane::{Dataplane, Origin};
use crate::bier::{Flow, Tree};
use crate::model::Event;
use crate::model::tables::ForwardError;
use crate::pcep::object::{EndPoints, Flowspec, LeafType, LspError, Route};
use crate::pcep::{ErrorCode, Fault, Item};

pub const MAX_PATHS: usize = 131_072;
// Together these keep every report within one message.
const MAX_NAME: usize = 255;
const MAX_FLOWSPECS: usize = 64;
const MAX_SPEAKER_ID: usize = 64;
const MAX_LEAVES: usize = 1024;

/// Becomes LSP-ERROR-CODE 4 when it answers a PCUpd.
pub(super) fn unacceptable(cause: impl Into<String>) -> Fault {
    Fault::new(ErrorCode::UNACCEPTABLE, cause)
}

pub(super) fn internal(error: ForwardError) -> Fault {
    Fault::new(
        ErrorCode::INTERNAL,
        format!("the forwarder refused: {error}"),
    )
}

/// We offer type 0 only to carry li's objects (RFC 8408 section 5).
fn require_bier_setup(item: &Item) -> Result<(), Fault> {
    match item.setup().is_bier() {
        true => Ok(()),
        false => Err(Fault::fatal(
            ErrorCode::UNSUPPORTED_SETUP,
            "a path came under RSVP-TE's path setup type",
        )),
    }
}

impl Pcc {
    pub(super) fn handle_initiate(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        item: &Item,
    ) -> Result<(), Fault> {
        let slot = self.peers[index].slot;
        let removes = item.srp.is_some_and(|srp| srp.remove);
        let id = item.plsp_id();
        let orphan = self
            .live(id)
            .is_some_and(|lsp| lsp.is_initiated() && lsp.owner.is_none());
        match (removes, id) {
            (false, 0) => return self.create(dataplane, index, item),
            (true, 0) => {
                for id in self.ids_where(|lsp| lsp.is_initiated() && lsp.owner == Some(slot)) {
                    self.delete(dataplane, index, id, item);
                }
                return Ok(());
            }
            (false, _) if orphan => self.hand_over(id, Some(slot)),
            (false, _) if item.ero.is_some() => {
                return Err(Fault::new(
                    ErrorCode::NONZERO_PLSP_ID,
                    "a new LSP came with a PLSP-ID",
                ));
            }
            _ => {}
        }
        if !self.delegated_lsp(index, id)?.is_initiated() {
            return Err(Fault::new(
                ErrorCode::NOT_INITIATED,
                "no PCE initiated that LSP",
            ));
        }
        match removes {
            true => self.delete(dataplane, index, id, item),
            false => self.answer(index, id, item, None),
        }
        Ok(())
    }

    pub(super) fn handle_update(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        item: &Item,
    ) -> Result<(), Fault> {
        let id = item.plsp_id();
        let is_path = self.delegated_lsp(index, id)?.path().is_some();
        let outcome = match item.lsp.as_ref().is_some_and(|lsp| lsp.delegate) {
            true if is_path => self.update_path(dataplane, id, item),
            true => {
                self.author = Some(self.peers[index].slot);
                let outcome = self.update_source(dataplane, id, item);
                self.author = None;
                outcome
            }
            false => {
                self.take_back(id, self.peers[index].slot);
                Ok(false)
            }
        };
        let (ends, error) = match outcome {
            Ok(ends) => (ends, None),
            Err(fault) => (false, Some(self.decline(id, fault)?)),
        };
        self.answer(index, id, item, error);
        if ends {
            self.remove(dataplane, id);
        }
        Ok(())
    }

    /// The code for a report of the unchanged LSP, unless the fault has a PCErr of its own.
    fn decline(&mut self, id: u32, fault: Fault) -> Result<LspError, Fault> {
        let code = match fault.code {
            ErrorCode::UNACCEPTABLE => LspError::UNACCEPTABLE,
            ErrorCode::LSP_LIMIT => LspError::LIMIT,
            ErrorCode::INTERNAL => LspError::INTERNAL,
            _ => return Err(fault),
        };
        Event::UpdateRefused {
            plsp_id: id,
            cause: fault.cause.to_string(),
        }
        .emit();
        if let Some(path) = self.lsps.get_mut(&id).and_then(Lsp::path_mut) {
            path.trouble = Some(format!("an update was refused: {}", fault.cause).into());
        }
        Ok(code)
    }

    fn delegated_lsp(&self, index: usize, id: u32) -> Result<&Lsp, Fault> {
        let unknown = || Fault::new(ErrorCode::UNKNOWN_PLSP_ID, format!("there is no LSP {id}"));
        let lsp = self.live(id).ok_or_else(unknown)?;
        match lsp.is_delegated_to(self.peers[index].slot) {
            true => Ok(lsp),
            false => Err(Fault::new(
                ErrorCode::NOT_DELEGATED,
                format!("LSP {id} is not delegated to that PCE"),
            )),
        }
    }

    fn create(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        item: &Item,
    ) -> Result<(), Fault> {
        require_bier_setup(item)?;
        let name = item
            .lsp
            .as_ref()
            .and_then(|lsp| lsp.name.clone())
            .unwrap_or_default();
        // RFC 8281 section 5.3: only an orphan's name may be used again.
        let namesake = self.paths.get(&name).copied();
        let is_orphan = |id| {
            self.live(id)
                .is_some_and(|lsp| lsp.is_initiated() && lsp.owner.is_none())
        };
        if name.starts_with(b"join/")
            || name.starts_with(b"source/")
            || !namesake.is_none_or(is_orphan)
        {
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
                format!("the limit is {MAX_PATHS} paths"),
            )
        };
        if namesake.is_none() && self.paths.len() >= MAX_PATHS {
            return Err(full());
        }
        let sub_domain = self.config.sub_domains.first().map_or(0, |first| first.id);
        let blank = Path::new(name, Control::Initiated, sub_domain);
        let path = self.revised(dataplane, namesake, blank.clone(), item)?;
        let id = match namesake {
            Some(id) => id,
            None => self.insert(Body::Path(Box::new(blank))).ok_or_else(full)?,
        };
        if let Err(error) = self.try_path(dataplane, id, path) {
            if namesake.is_none() {
                self.remove(dataplane, id);
            }
            return Err(internal(error));
        }
        self.expiries.set(id, None);
        if let Some(lsp) = self.lsps.get_mut(&id) {
            (lsp.owner, lsp.fresh) = (Some(self.peers[index].slot), false);
        }
        self.answer(index, id, item, None);
        Ok(())
    }

    fn delete(&mut self, dataplane: &mut Dataplane, index: usize, id: u32, item: &Item) {
        let Some(lsp) = self.lsps.get_mut(&id) else {
            return;
        };
        Event::debug(|| Event::PathRemoved {
            path: String::from_utf8_lossy(&lsp.name()).into(),
        });
        // Keeps it from being purged before it is answered for.
        lsp.reported.set(self.peers[index].slot, true);
        self.remove(dataplane, id);
        self.answer(index, id, item, None);
    }

    /// Never ends the LSP, so the result is false.
    fn update_path(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        item: &Item,
    ) -> Result<bool, Fault> {
        let Some(lsp) = self.lsps.get_mut(&id) else {
            return Ok(false);
        };
        let fresh = std::mem::take(&mut lsp.fresh);
        let Some(old) = lsp.path().cloned() else {
            return Ok(false);
        };
        let empty = matches!(item.ero, None | Some(Route::Empty));
        if !empty {
            require_bier_setup(item)?;
        }
        if item.has_li_objects() {
            return Err(unacceptable(
                "li's objects belong on a registration, not on a path",
            ));
        }
        let kept = old.tree.clone();
        let mut path = self.revised(dataplane, Some(id), old, item)?;
        // RFC 8231 section 5.7.1: an empty update may only accept the delegation.
        if empty && fresh {
            path.tree = kept;
        }
        self.try_path(dataplane, id, path).map_err(internal)?;
        Ok(false)
    }

    /// The path as the item would have it. What the item leaves out stays.
    fn revised(
        &self,
        dataplane: &Dataplane,
        id: Option<u32>,
        mut path: Path,
        item: &Item,
    ) -> Result<Path, Fault> {
        path.tree = self.tree_of(dataplane, item)?;
        path.setup = Some(item.setup())
            .filter(|setup| setup.is_bier())
            .or(path.setup);
        path.trouble = None;
        path.awaits_reply = false;
        let srp_flow = item.srp.and_then(|srp| srp.flow);
        if path.control != Control::Initiated {
            let mut named = (srp_flow.map(|srp| srp.flow).into_iter())
                .chain(item.flowspecs.iter().filter_map(|flowspec| flowspec.flow));
            return match named.all(|flow| path.flows().any(|ours| ours == flow)) {
                true => Ok(path),
                false => Err(unacceptable("the config gives this path another flow")),
            };
        }
        path.sub_domain = path
            .tree
            .as_ref()
            .map_or(path.sub_domain, |tree| tree.sub_domain);
        path.objective = item.objective.or(path.objective);
        path.p2mp = item.lsp.as_ref().is_some_and(|lsp| lsp.p2mp);
        if path.p2mp {
            revise_leaves(&mut path, &item.end_points)?;
        }
        if let Some(srp) = srp_flow {
            self.check_unclaimed(dataplane, id, srp.flow, ErrorCode::UNACCEPTABLE)?;
            path.flow = Some(srp);
        }
        for flowspec in &item.flowspecs {
            if let Some(flow) = flowspec.flow {
                self.check_unclaimed(dataplane, id, flow, ErrorCode::FLOWSPEC_CONFLICT)?;
            }
            revise_flowspecs(&mut path.flowspecs, flowspec)?;
        }
        Ok(path)
    }

    /// The item's ERO, if it is a tree that this router can be the root of.
    pub(super) fn tree_of(
        &self,
        dataplane: &Dataplane,
        item: &Item,
    ) -> Result<Option<Tree>, Fault> {
        let path = item
            .ero
            .as_ref()
            .map_or(Ok(None), Route::path)
            .map_err(unacceptable)?;
        path.map(|path| {
            dataplane
                .flows()
                .check_tree(&path.tree, path.bsl)
                .map(|()| path.tree)
        })
        .transpose()
        .map_err(unacceptable)
    }

    fn check_unclaimed(
        &self,
        dataplane: &Dataplane,
        id: Option<u32>,
        flow: Flow,
        conflict: ErrorCode,
    ) -> Result<(), Fault> {
        dataplane.flows().check_flow(flow).map_err(unacceptable)?;
        let claims = || dataplane.flows().claims(flow).iter().map(|claim| claim.by);
        let ours = claims().any(|by| Some(by.plsp_id) == id);
        match claims().find(|by| !ours && by.origin != Origin::Fi) {
            Some(by) => Err(Fault::new(
                conflict,
                format!("LSP {} carries {flow}", by.plsp_id),
            )),
            None => Ok(()),
        }
    }

    /// Changes all of a path's flows, or none of them.
    pub(super) fn try_path(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        new: Path,
    ) -> Result<(), ForwardError> {
        let Some(old) = self.lsps.get(&id).and_then(Lsp::path) else {
            return Ok(());
        };
        let by = new.claimant(id);
        for (done, flow) in new.flows().enumerate() {
            if let Err(error) = dataplane.try_claim(flow, by, new.tree.clone()) {
                for flow in new.flows().take(done) {
                    match old.flows().any(|had| had == flow) {
                        true => dataplane.claim(flow, by, old.tree.clone()),
                        false => dataplane.release(flow, by),
                    }
                }
                return Err(error);
            }
        }
        self.store_path(dataplane, id, new);
        Ok(())
    }

    /// For changes that cannot be refused. What the forwarder does not take is tried again.
    pub(super) fn force_path(&mut self, dataplane: &mut Dataplane, id: u32, new: Path) {
        for flow in new.flows() {
            dataplane.claim(flow, new.claimant(id), new.tree.clone());
        }
        self.store_path(dataplane, id, new);
    }

    fn store_path(&mut self, dataplane: &mut Dataplane, id: u32, new: Path) {
        let Some(path) = self.lsps.get_mut(&id).and_then(Lsp::path_mut) else {
            return;
        };
        let old = std::mem::replace(path, new);
        for flow in old
            .flows()
            .filter(|&had| !path.flows().any(|flow| flow == had))
        {
            dataplane.release(flow, old.claimant(id));
        }
        if path.tree != old.tree {
            let bits = path.tree.as_ref().map_or(&[][..], Tree::bits);
            Event::debug(|| Event::TreeChanged {
                path: path.label().to_string(),
                bits: bits.to_vec(),
            });
        }
        let changed = *path != old;
        self.follow_forwarder(dataplane, id);
        if changed {
            self.changed(id);
        }
    }

    /// A path is up only once the forwarder holds it, which takes a flow as well as a tree.
    pub(super) fn follow_forwarder(&mut self, dataplane: &Dataplane, id: u32) {
        let Some(path) = self
            .lsps
            .get_mut(&id)
            .filter(|lsp| !lsp.gone)
            .and_then(Lsp::path_mut)
        else {
            return;
        };
        let held = |flow| dataplane.flows().is_live(flow, path.claimant(id));
        let up = path.tree.is_some() && path.has_flow() && path.flows().all(held);
        if std::mem::replace(&mut path.up, up) != up {
            self.peers.iter_mut().for_each(|peer| peer.mark(id));
        }
    }
}

/// RFC 8306 section 3.10. Where old leaves are listed, they are all of them.
fn revise_leaves(path: &mut Path, groups: &[EndPoints]) -> Result<(), Fault> {
    let is_old = |group: &EndPoints| matches!(group.leaf_type, LeafType::Movable | LeafType::Fixed);
    let mut leaves: std::collections::BTreeSet<_> = match groups.iter().any(is_old) {
        true => Default::default(),
        false => path.leaves.iter().copied().collect(),
    };
    for group in groups {
        for &leaf in &group.leaves {
            match group.leaf_type {
                LeafType::Removed => leaves.remove(&leaf),
                _ => leaves.insert(leaf),
            };
        }
    }
    if leaves.len() > MAX_LEAVES {
        return Err(unacceptable(format!(
            "END-POINTS has more than {MAX_LEAVES} leaves"
        )));
    }
    path.leaves = leaves.into_iter().collect();
    Ok(())
}

/// RFC 9168 sections 8.3 to 8.5.
fn revise_flowspecs(all: &mut Vec<Flowspec>, new: &Flowspec) -> Result<(), Fault> {
    let known = all
        .iter()
        .position(|old| (old.id, &old.speaker) == (new.id, &new.speaker));
    match (known, new.flow) {
        (Some(at), Some(_)) => all[at] = new.clone(),
        (Some(at), None) => drop(all.remove(at)),
        (None, None) => {
            return Err(Fault::new(
                ErrorCode::FLOWSPEC_UNKNOWN,
                format!("there is no FS-ID {}", new.id),
            ));
        }
        (None, Some(_)) if all.len() < MAX_FLOWSPECS && new.speaker.len() <= MAX_SPEAKER_ID => {
            all.push(new.clone())
        }
        (None, Some(_)) => {
            return Err(unacceptable(format!(
                "the limits are {MAX_FLOWSPECS} FLOWSPECs on a path, and {MAX_SPEAKER_ID} octets of speaker id"
            )));
        }
    }
    Ok(())
}
