//! The PCReqs for the `[[path]]` entries that give `egress` (RFC 5440 section 6.4).

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::lsp::Lsp;
use super::lsp_db::LspDb;
use super::path::{Control, Path};
use super::peers::Peers;
use super::revise::checked_tree;
use super::slot::Slot;
use crate::agent::dataplane::Flows;
use crate::bier::Tree;
use crate::model::Deadlines;
use crate::pcep::model::{Answer, NoPath, Notification, Reply, Setup, TreeAnswer};
use crate::pcep::{ErrorCode, Fault};

/// Between requests for a path that got no tree, or not all of its egresses.
const RETRY: Duration = Duration::from_secs(5);
const REPLY_WAIT: Duration = Duration::from_secs(30);
/// An overload that names no duration, or a longer one, is taken to last this long.
const LONGEST_OVERLOAD: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The PCE is sent no PCReq until then (RFC 5440 section 7.14).
    OverloadEnds(Slot),
    /// The path with this PLSP-ID is asked for again.
    Repeat(u32),
}

#[derive(Default)]
pub struct Requests {
    /// One for each session that is up.
    queues: BTreeMap<Slot, RequestQueue>,
    timers: Deadlines<Timer>,
}

#[derive(Default)]
struct RequestQueue {
    /// The PLSP-IDs of the paths that are yet to be asked for.
    unsent: BTreeSet<u32>,
    /// By request id.
    outstanding: HashMap<u32, Outstanding>,
    /// The reverse: by PLSP-ID.
    request_ids: HashMap<u32, u32>,
    last_request_id: u32,
}

/// A request that awaits its reply.
#[derive(Clone, Copy)]
pub struct Outstanding {
    pub request_id: u32,
    pub plsp_id: u32,
    pub setup: Setup,
}

/// What a request has come to. A tree that misses some egresses comes with trouble.
pub struct Outcome {
    plsp_id: u32,
    tree: Option<Tree>,
    trouble: Option<String>,
}

impl Outcome {
    fn failed(plsp_id: u32, cause: impl Into<String>) -> Self {
        Self {
            plsp_id,
            tree: None,
            trouble: Some(cause.into()),
        }
    }

    fn of_answer(plsp_id: u32, flows: &Flows, answer: TreeAnswer) -> Self {
        let shortfall = match &answer.unreachable[..] {
            [] => answer.no_path.map(|no_path| no_path.describe().into()),
            all @ [first, ..] => {
                let count = all.len();
                Some(format!(
                    "the PCE cannot reach {count} egresses, {first} among them"
                ))
            }
        };
        match checked_tree(flows, &answer.ero.unwrap_or_default()) {
            Ok(None) => Self::failed(
                plsp_id,
                shortfall.unwrap_or(NoPath::default().describe().into()),
            ),
            Ok(tree) => Self {
                plsp_id,
                tree,
                trouble: shortfall,
            },
            Err(cause) => Self::failed(plsp_id, format!("the PCE's path was refused: {cause}")),
        }
    }
}

impl RequestQueue {
    fn cancel(&mut self, id: u32) {
        self.unsent.remove(&id);
        if let Some(request_id) = self.request_ids.remove(&id) {
            self.outstanding.remove(&request_id);
        }
    }
}

impl Requests {
    pub fn open_session(&mut self, slot: Slot) {
        self.queues.insert(slot, RequestQueue::default());
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.queues.remove(&slot);
        self.end_overload(slot);
    }

    /// The path's owner is new, or has a new session. Under chen a path is delegated bare; under
    /// ietf a PCReq comes first.
    pub fn start_over(&mut self, db: &mut LspDb, peers: &Peers, id: u32) {
        self.forget(id);
        let owner = db.live(id).and_then(|lsp| peers.get(lsp.owner?));
        let setup = owner.and_then(|peer| peer.agreement()?.paths);
        if let Some(path) = db.path_mut(id) {
            let lacks_tree = path.control == Control::Delegated && path.tree.is_none();
            path.awaits_reply = lacks_tree && setup == Some(Setup::Ietf);
            // The new session is told the tree that runs, and knows nothing of a refused one.
            path.trouble
                .take_if(|_| path.tree.is_some() && path.control != Control::Requested);
            self.enqueue(db, id);
        }
    }

    pub fn forget(&mut self, id: u32) {
        self.timers.cancel(&Timer::Repeat(id));
        self.queues.values_mut().for_each(|queue| queue.cancel(id));
    }

    fn enqueue(&mut self, db: &LspDb, id: u32) {
        let needs_reply = |lsp: &&Lsp| {
            lsp.is_only_requested() || lsp.path().is_some_and(|path| path.awaits_reply)
        };
        let owner = db.live(id).filter(needs_reply).and_then(|lsp| lsp.owner);
        if let Some(queue) = owner.and_then(|slot| self.queues.get_mut(&slot)) {
            queue.cancel(id);
            queue.unsent.insert(id);
        }
    }

    /// The next request for a session, which must be sent now.
    pub fn pop_unsent(&mut self, now: Instant, slot: Slot, setup: Setup) -> Option<Outstanding> {
        if self.timers.get(&Timer::OverloadEnds(slot)).is_some() {
            return None;
        }
        let queue = self.queues.get_mut(&slot)?;
        let plsp_id = queue.unsent.pop_first()?;
        queue.last_request_id = queue.last_request_id.checked_add(1).unwrap_or(1);
        let request = Outstanding {
            request_id: queue.last_request_id,
            plsp_id,
            setup,
        };
        queue.request_ids.insert(plsp_id, request.request_id);
        queue.outstanding.insert(request.request_id, request);
        self.timers.set(Timer::Repeat(plsp_id), now + REPLY_WAIT);
        Some(request)
    }

    /// The request that a reply, an error or a notification names, unless there is none.
    fn take(&mut self, slot: Slot, request_id: u32) -> Option<Outstanding> {
        let queue = self.queues.get_mut(&slot)?;
        let request = queue.outstanding.remove(&request_id)?;
        queue.request_ids.remove(&request.plsp_id);
        Some(request)
    }

    /// `None` for a reply to no request.
    pub fn handle_reply(
        &mut self,
        flows: &Flows,
        slot: Slot,
        reply: Reply,
    ) -> Result<Option<Outcome>, Fault> {
        let Some(request) = self.take(slot, reply.id) else {
            return Ok(None);
        };
        let answer = match reply.answer {
            Answer::Tree(answer) => answer,
            Answer::Ingresses(_) => TreeAnswer::default(),
        };
        // RFC 8408 section 5. A NO-PATH has no encoding to be wrong about.
        if reply.setup != request.setup && answer.ero.is_some() {
            let cause = "a reply has another path setup type than its request";
            return Err(Fault::fatal(ErrorCode::MISMATCHED_SETUP, cause));
        }
        Ok(Some(Outcome::of_answer(request.plsp_id, flows, answer)))
    }

    /// Returns the outcome of the request that the notification ends, if it ends one.
    pub fn handle_notification(
        &mut self,
        now: Instant,
        slot: Slot,
        notice: Notification,
        request_id: Option<u32>,
    ) -> Option<Outcome> {
        match notice.code() {
            Notification::OVERLOADED => {
                self.begin_overload(now, slot, notice.duration);
                self.fail(slot, request_id, "the PCE is overloaded")
            }
            Notification::OVERLOAD_ENDED => {
                self.end_overload(slot);
                None
            }
            Notification::PCE_CANCELS => {
                self.fail(slot, request_id, "the PCE cancelled the request")
            }
            _ => None,
        }
    }

    /// Ends the request, if there is such a one.
    pub fn fail(&mut self, slot: Slot, request_id: Option<u32>, cause: &str) -> Option<Outcome> {
        let request = self.take(slot, request_id?)?;
        Some(Outcome::failed(request.plsp_id, cause))
    }

    /// The path as its request leaves it. Without a new tree the old one stays. A delegated path is
    /// the PCE's to repair from here on, and any other is asked for again until it is whole.
    pub fn conclude(&mut self, now: Instant, db: &LspDb, outcome: Outcome) -> Option<(u32, Path)> {
        let (id, path) = (outcome.plsp_id, db.path(outcome.plsp_id)?);
        let again = outcome.trouble.is_some() && path.control == Control::Requested;
        self.timers
            .set(Timer::Repeat(id), again.then(|| now + RETRY));
        let concluded = Path {
            tree: outcome.tree.or(path.tree.clone()),
            trouble: outcome.trouble.map(Into::into),
            awaits_reply: false,
            ..path.clone()
        };
        Some((id, concluded))
    }

    fn begin_overload(&mut self, now: Instant, slot: Slot, seconds: Option<u32>) {
        let named = seconds.map(|seconds| Duration::from_secs(seconds.into()));
        let duration = named.map_or(LONGEST_OVERLOAD, |named| named.min(LONGEST_OVERLOAD));
        self.timers.set(Timer::OverloadEnds(slot), now + duration);
    }

    fn end_overload(&mut self, slot: Slot) {
        self.timers.cancel(&Timer::OverloadEnds(slot));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, now: Instant, db: &LspDb) {
        while let Some(timer) = self.timers.pop_due(now) {
            if let Timer::Repeat(id) = timer {
                self.enqueue(db, id);
            }
        }
    }
}
