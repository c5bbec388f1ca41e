//! The router as a PCC: its LSPs, its sessions, and who controls what.
//!
//! A path, a membership and a source registration are each an LSP. An answer to a PCE is queued at
//! once. Any other change only marks the LSP for each session, and its report is built when that
//! session has room, so changes coalesce and a slow PCE costs no memory.
//!
//! One deviation from RFC 8231: the state timeout runs only while a usable PCE is synchronised,
//! because losing the controller must not stop the traffic.

mod configured;
mod delegation;
mod explain;
mod fi_reports;
mod joins;
mod lsp;
mod outbox;
mod paths;
mod peer;
mod report;
mod saved;
mod sessions;
mod show;
mod sources;
mod timers;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tracing::warn;

use self::lsp::{Body, Lsp, SourceKey};
use self::peer::{Peer, Slot};
use self::saved::Record;
use self::timers::{ServiceClock, Timers};
use super::dataplane::{Change, Dataplane};
use super::receivers::Membership;
use crate::bier::{Bsl, Flow};
use crate::config::agent::AgentConfig;
use crate::model::stream::{StreamAction, StreamId};

const LAST_PLSP_ID: u32 = 0xf_fffe;

/// A reload may have taken an LSP's sub-domain away. Its bits then mean nothing, in any BSL.
fn bsl_of(config: &AgentConfig, sub_domain: u8) -> Bsl {
    config
        .sub_domain(Some(sub_domain))
        .map(|found| found.bsl)
        .unwrap_or_default()
}

pub struct Pcc {
    config: Arc<AgentConfig>,
    now: Instant,

    /// In order of preference.
    peers: Vec<Peer>,
    /// Sessions are opened only between `start` and `shut_down`.
    dialing: bool,
    streams_dialed: u64,
    closing: VecDeque<(StreamId, StreamAction)>,
    delegate: Option<Slot>,
    /// Until then, the delegate is not chosen while a preferred PCE is still being tried.
    grace_until: Option<Instant>,

    lsps: BTreeMap<u32, Lsp>,
    last_plsp_id: u32,
    paths: HashMap<Bytes, u32>,
    joins: BTreeMap<Membership, u32>,
    sources: BTreeMap<SourceKey, u32>,
    /// Joins from the state file that no interface has asked for yet.
    unconfirmed_joins: BTreeSet<Membership>,
    indications: usize,
    /// The PCE whose update is being applied.
    author: Option<Slot>,

    /// One for each LSP: its next count, request, or removal.
    timers: Timers<Instant>,
    /// The state timeouts, on `clock`.
    expiries: Timers<Duration>,
    clock: ServiceClock,
    unsaved: BTreeSet<Record>,
}

impl Pcc {
    pub fn new(now: Instant, config: Arc<AgentConfig>) -> Self {
        let mut pcc = Self {
            config,
            now,
            peers: Vec::new(),
            dialing: false,
            streams_dialed: 0,
            closing: VecDeque::new(),
            delegate: None,
            grace_until: None,
            lsps: BTreeMap::new(),
            last_plsp_id: 0,
            paths: HashMap::new(),
            joins: BTreeMap::new(),
            sources: BTreeMap::new(),
            unconfirmed_joins: BTreeSet::new(),
            indications: 0,
            author: None,
            timers: Timers::default(),
            expiries: Timers::default(),
            clock: ServiceClock::default(),
            unsaved: BTreeSet::new(),
        };
        pcc.configure_peers();
        pcc
    }

    /// Also follows `restore`, so that the config is a change to what was saved.
    pub fn configure(&mut self, dataplane: &mut Dataplane, now: Instant, config: Arc<AgentConfig>) {
        self.now = now;
        let old = std::mem::replace(&mut self.config, config);
        self.configure_peers();
        self.configure_paths(dataplane);
        if old.pcep.count_interval != self.config.pcep.count_interval {
            let joins: Vec<u32> = self.joins.values().copied().collect();
            joins.into_iter().for_each(|id| self.schedule_count(id));
        }
        if report::identity_changed(&old, &self.config) {
            self.clear(now, "this router's identity changed");
        }
    }

    /// The forwarder runs and the LANs are known, so there is something true to report.
    pub fn start(&mut self, dataplane: &mut Dataplane, now: Instant) {
        const GRACE: Duration = Duration::from_secs(1);
        for membership in std::mem::take(&mut self.unconfirmed_joins) {
            self.leave(dataplane, now, membership);
        }
        self.dialing = true;
        self.grace_until = Some(now + GRACE);
    }

    /// When a usable PCE will have been synchronised for so long in all, if one is now.
    pub fn when_served_for(&self, time: Duration) -> Option<Instant> {
        self.clock.when(time)
    }

    pub fn is_in_service(&self) -> bool {
        self.clock.is_running()
    }

    /// The flows that the forwarder began (true) or ceased to hold since the last call.
    pub fn take_forwarded(&mut self, dataplane: &mut Dataplane, mut each: impl FnMut(Flow, bool)) {
        for change in dataplane.take_changes() {
            match change {
                Change::Forwarded(flow, held) => each(flow, held),
                Change::Path(id) => self.follow_forwarder(dataplane, id),
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let expiry = self.expiries.first().and_then(|at| self.clock.when(at));
        let peers = self.peers.iter().map(|peer| peer.deadline(self.dialing));
        peers
            .chain([self.timers.first(), expiry, self.grace_until])
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, dataplane: &mut Dataplane, now: Instant) {
        self.now = now;
        for index in 0..self.peers.len() {
            self.peers[index].handle_timeout(now);
            self.drain_session(dataplane, index);
            if self.peers[index]
                .held_until
                .take_if(|at| *at <= now)
                .is_some()
            {
                self.redelegate_from(self.peers[index].slot);
            }
        }
        if self.grace_until.take_if(|at| *at <= now).is_some() {
            self.elect();
        }
        while let Some(id) = self.timers.pop_due(now) {
            match self.lsps.get(&id).map(|lsp| &lsp.body) {
                Some(Body::Join(_)) => self.count_due(id),
                Some(Body::Path(_)) => self.request_path(id),
                Some(Body::Source(_)) => self.remove(dataplane, id),
                None => {}
            }
        }
        while let Some(id) = self.expiries.pop_due(self.clock.read(now)) {
            self.expire(dataplane, id);
        }
    }

    /// Takes the next free PLSP-ID, and reports and saves the LSP.
    fn insert(&mut self, body: Body) -> Option<u32> {
        if self.lsps.len() >= LAST_PLSP_ID as usize {
            warn!("every PLSP-ID is in use");
            return None;
        }
        loop {
            self.last_plsp_id = self.last_plsp_id % LAST_PLSP_ID + 1;
            if !self.lsps.contains_key(&self.last_plsp_id) {
                break;
            }
        }
        let id = self.last_plsp_id;
        self.insert_at(id, body);
        self.changed(id);
        Some(id)
    }

    fn insert_at(&mut self, id: u32, body: Body) {
        match &body {
            Body::Path(path) => self.paths.insert(path.name.clone(), id),
            Body::Join(membership) => self.joins.insert(*membership, id),
            Body::Source(source) => self.sources.insert(source.key, id),
        };
        self.lsps.insert(id, Lsp::new(body));
    }

    /// Every session and the state file must hear of this LSP again.
    fn changed(&mut self, id: u32) {
        self.unsaved.insert(Record::Lsp(id));
        self.peers.iter_mut().for_each(|peer| peer.mark(id));
    }

    /// Ends an LSP. It keeps its PLSP-ID until each session that knows it has been told.
    fn remove(&mut self, dataplane: &mut Dataplane, id: u32) {
        self.drop_indications(dataplane, id, |_, _| true);
        let Some(lsp) = self.lsps.get_mut(&id).filter(|lsp| !lsp.gone) else {
            return;
        };
        lsp.gone = true;
        match &mut lsp.body {
            Body::Path(path) => {
                self.paths.remove(&path.name);
                path.up = false;
                for flow in path.flows() {
                    dataplane.release(flow, path.claimant(id));
                }
            }
            Body::Source(source) => drop(self.sources.remove(&source.key)),
            // A join stays findable, so that it can return before anyone hears that it left.
            Body::Join(_) => {}
        }
        for peer in &mut self.peers {
            peer.forget(id);
            if lsp.reported.contains(peer.slot) {
                peer.mark(id);
            }
        }
        self.timers.set(id, None);
        self.expiries.set(id, None);
        self.unsaved.insert(Record::Lsp(id));
        self.purge(id);
    }

    fn purge(&mut self, id: u32) {
        let done = self
            .lsps
            .get(&id)
            .is_some_and(|lsp| lsp.gone && lsp.reported.is_empty());
        if done && let Some(Body::Join(membership)) = self.lsps.remove(&id).map(|lsp| lsp.body) {
            self.joins.remove(&membership);
        }
    }

    fn live(&self, id: u32) -> Option<&Lsp> {
        self.lsps.get(&id).filter(|lsp| !lsp.gone)
    }

    fn ids_where(&self, wanted: impl Fn(&Lsp) -> bool) -> Vec<u32> {
        let live = self.lsps.iter().filter(|(_, lsp)| !lsp.gone && wanted(lsp));
        live.map(|(&id, _)| id).collect()
    }

    fn peer(&self, slot: Slot) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.slot == slot)
    }
}
