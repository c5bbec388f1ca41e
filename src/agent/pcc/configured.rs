//! The `[[path]]` entries of the config, and the requests for those that give `egress`.

use std::collections::HashSet;
use std::time::Duration;

use bytes::Bytes;

use super::Pcc;
use super::lsp::{Body, Control, Lsp, Path};
use crate::agent::dataplane::Dataplane;
use crate::bier::Tree;
use crate::config::agent::{self, AgentConfig};
use crate::pcep::model::{Answer, Ero, Reply};
use crate::pcep::object::{NoPath, Notification, Setup, SrpFlow};
use crate::pcep::{ErrorCode, Fault};

/// Between requests for a path that got no answer, or not all of its egresses.
pub(super) const RETRY: Duration = Duration::from_secs(5);
pub(super) const REPLY_WAIT: Duration = Duration::from_secs(30);
/// An overload that names no duration, or a longer one, is taken to last this long.
const LONGEST_OVERLOAD: u32 = 600;

fn path_of(entry: &agent::Path, config: &AgentConfig) -> Path {
    let control = match (entry.egress.is_empty(), entry.delegate) {
        (true, _) => Control::Static,
        (false, Some(false)) => Control::Requested,
        (false, _) => Control::Delegated,
    };
    let sub_domain = config
        .sub_domain(entry.sub_domain)
        .map_or(0, |found| found.id);
    Path {
        tree: (control == Control::Static)
            .then(|| Tree::new(sub_domain, entry.bits.iter().copied())),
        flow: Some(SrpFlow::bare(entry.flow())),
        leaves: entry.egress.clone(),
        objective: entry.objective,
        ..Path::new(
            Bytes::copy_from_slice(entry.name.as_bytes()),
            control,
            sub_domain,
        )
    }
}

impl Pcc {
    /// New entries claim their flows before old ones let go, so a renamed path loses nothing.
    pub(super) fn configure_paths(&mut self, dataplane: &mut Dataplane) {
        let config = self.config.clone();
        let kept: HashSet<u32> = (config.paths.iter())
            .filter_map(|entry| self.configure_path(dataplane, path_of(entry, &config)))
            .collect();
        for id in self.ids_where(|lsp| lsp.path().is_some() && !lsp.is_initiated()) {
            if !kept.contains(&id) {
                self.remove(dataplane, id);
            }
        }
    }

    fn configure_path(&mut self, dataplane: &mut Dataplane, mut new: Path) -> Option<u32> {
        let namesake = self.paths.get(&new.name).copied();
        let namesake = namesake.and_then(|id| Some((id, self.live(id)?.path()?)));
        let id = match namesake {
            Some((id, old)) if old.control != Control::Initiated => {
                let wish = |path: &Path| (path.control, path.sub_domain, path.flow, path.objective);
                let same_wish = wish(old) == wish(&new) && old.leaves == new.leaves;
                if same_wish && (new.tree.is_none() || new.tree == old.tree) {
                    // After a restart it is listed, but its flow is not yet claimed.
                    if old
                        .flows()
                        .any(|flow| !dataplane.flows().is_live(flow, old.claimant(id)))
                    {
                        self.force_path(dataplane, id, old.clone());
                    }
                    return Some(id);
                }
                // The old tree serves until a PCE sends the new one.
                if old.sub_domain == new.sub_domain {
                    new.tree = new.tree.or(old.tree.clone());
                }
                id
            }
            displaced => {
                displaced
                    .map(|(id, _)| id)
                    .into_iter()
                    .for_each(|id| self.remove(dataplane, id));
                let blank = Path::new(new.name.clone(), new.control, new.sub_domain);
                self.insert(Body::Path(Box::new(blank)))?
            }
        };
        let is_static = new.control == Control::Static;
        self.force_path(dataplane, id, new);
        match is_static {
            true => {
                self.hand_over(id, None);
                self.expiries.set(id, None);
            }
            false => self.assign(id),
        }
        Some(id)
    }

    /// Under chen a path is delegated bare; under ietf a PCReq comes first.
    pub(super) fn request_if_needed(&mut self, id: u32) {
        let owner = self.live(id).and_then(|lsp| self.peer(lsp.owner?));
        let setup = owner.and_then(|peer| peer.work.as_ref()?.paths);
        let Some(path) = self.lsps.get_mut(&id).and_then(Lsp::path_mut) else {
            return;
        };
        path.awaits_reply =
            path.control == Control::Delegated && path.tree.is_none() && setup == Some(Setup::Ietf);
        self.timers.set(id, None);
        self.request_path(id);
    }

    pub(super) fn request_path(&mut self, id: u32) {
        let asks = |lsp: &&Lsp| {
            lsp.is_only_requested() || lsp.path().is_some_and(|path| path.awaits_reply)
        };
        let owner = self.live(id).filter(asks).and_then(|lsp| lsp.owner);
        let peer = self.peers.iter_mut().find(|peer| Some(peer.slot) == owner);
        if let Some(work) = peer.and_then(|peer| peer.work.as_mut()) {
            work.cancel_request(id);
            work.to_request.insert(id);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        reply: Reply,
    ) -> Result<(), Fault> {
        let Some((id, asked)) = self.take_request(index, Some(reply.id)) else {
            let now = self.now;
            self.peers[index]
                .session
                .iter_mut()
                .for_each(|session| session.refuse_unknown_reply(now));
            return Ok(());
        };
        let item = match reply.answer {
            Answer::Tree(answer) => answer,
            Answer::Ingresses(_) => Default::default(),
        };
        // RFC 8408 section 5. A NO-PATH has no encoding to be wrong about.
        if reply.setup != asked && item.ero.is_some() {
            return Err(Fault::fatal(
                ErrorCode::MISMATCHED_SETUP,
                "a reply has another path setup type than its request",
            ));
        }
        let shortfall = match (item.no_path, &item.unreachable[..]) {
            (_, leaves @ [_, ..]) => Some(format!(
                "the PCE cannot reach {} egresses, {} among them",
                leaves.len(),
                leaves[0]
            )),
            (no_path, _) => no_path.map(|no_path| no_path.describe().into()),
        };
        let tree = match item.ero.unwrap_or_default() {
            Ero::Tree { tree, bsl } if !tree.is_empty() => dataplane
                .flows()
                .check_tree(&tree, bsl)
                .map(|()| Some(tree)),
            Ero::Unusable(cause) => Err(cause.into()),
            _ => Ok(None),
        };
        match tree.map_err(super::paths::unacceptable) {
            Ok(Some(tree)) => self.conclude_request(dataplane, id, Some(tree), shortfall),
            Ok(None) => {
                let cause = shortfall.unwrap_or(NoPath::default().describe().into());
                self.conclude_request(dataplane, id, None, Some(cause));
            }
            Err(fault) => {
                let cause = format!("the PCE's path was refused: {}", fault.cause);
                self.conclude_request(dataplane, id, None, Some(cause));
            }
        }
        Ok(())
    }

    pub(super) fn request_failed(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        request: Option<u32>,
        cause: String,
    ) {
        if let Some((id, _)) = self.take_request(index, request) {
            self.conclude_request(dataplane, id, None, Some(cause));
        }
    }

    pub(super) fn handle_notice(
        &mut self,
        dataplane: &mut Dataplane,
        index: usize,
        notice: Notification,
        request: Option<u32>,
    ) {
        let Some(work) = &mut self.peers[index].work else {
            return;
        };
        match (notice.kind, notice.value) {
            Notification::OVERLOADED => {
                let seconds = notice
                    .duration
                    .map_or(LONGEST_OVERLOAD, |given| given.min(LONGEST_OVERLOAD));
                work.overloaded_until = Some(self.now + Duration::from_secs(seconds.into()));
                self.request_failed(dataplane, index, request, "the PCE is overloaded".into());
            }
            Notification::OVERLOAD_ENDED => work.overloaded_until = None,
            Notification::PCE_CANCELS => self.request_failed(
                dataplane,
                index,
                request,
                "the PCE cancelled the request".into(),
            ),
            Notification::RESOURCE_LIMIT => {
                // RFC 8231 section 5.6: the session ends, and the back-off spaces the attempts.
                let cause = "the PCE has reached its limit on LSPs from this router";
                let session = self.peers[index].session.iter_mut();
                session.for_each(|session| {
                    session.close(crate::pcep::CloseReason::Unexplained, cause)
                });
            }
            _ => {}
        }
    }

    fn take_request(&mut self, index: usize, request: Option<u32>) -> Option<(u32, Setup)> {
        let work = self.peers[index].work.as_mut()?;
        let (id, setup) = work.path_of.remove(&request?)?;
        work.request_of.remove(&id);
        Some((id, setup))
    }

    /// Without a new tree the old one stays. A delegated path is the PCE's to repair from here on.
    fn conclude_request(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        tree: Option<Tree>,
        trouble: Option<String>,
    ) {
        let Some(mut path) = self.live(id).and_then(Lsp::path).cloned() else {
            return;
        };
        let again = trouble.is_some() && path.control == Control::Requested;
        self.timers.set(id, again.then(|| self.now + RETRY));
        path.tree = tree.or(path.tree);
        path.trouble = trouble.map(Into::into);
        path.awaits_reply = false;
        self.force_path(dataplane, id, path);
    }
}
