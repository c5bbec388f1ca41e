//! One router's installs, and the conversation that keeps it in step with them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::quota::Quota;
use super::reconcile::reconcile;
use super::record::{Fis, Install, Obstacle, Path, Placement};
use super::request::{Aim, Request};
use super::sender::{Context, Sender};
use super::{ero, li, order};
use crate::bier::{Flow, Tree};
use crate::model::{Event, SortedMap};
use crate::pce::change::{Change, TreeKey};
use crate::pce::queue::Queue;
use crate::pcep::Session;
use crate::pcep::model::{FlowRate, Forwarding, LspStatus, PathAttributes};

/// How long the PCE that a router obeys has to install a tree, before another ingress is tried.
const LAG_TIME: Duration = Duration::from_millis(1500);

pub struct Ingress {
    address: IpAddr,
    installs: SortedMap<TreeKey, Install>,
    quota: Quota,
    /// `None` until the synchronisation has ended (RFC 8231 section 5.6).
    outbox: Option<Queue<Job>>,
    /// The installs that wait for an answer, by SRP-ID.
    awaited: HashMap<u32, TreeKey>,
    /// For an install that waits for an answer, those that overlap it and must not overtake it.
    followers: HashMap<TreeKey, BTreeSet<TreeKey>>,
    /// The FIs that the synchronisation has listed so far.
    listed_fis: HashMap<Flow, Box<Fis>>,
    last_srp_id: u32,
    has_lost_session: bool,
    effects: Vec<Effect>,
}

/// Something to tell the router. The message is built when the session can take it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Job {
    Verdict(u32),
    Install(TreeKey),
    Count(Flow),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Retry,
    Lag,
}

/// What [`Installs`](super::Installs) has to keep track of across routers.
pub enum Effect {
    Added(Flow),
    Dropped(TreeKey),
    /// What the router has of this flow, or is to have, may have changed.
    Touched(Flow),
    Changed(Change),
    SetTimer(TreeKey, Timer, Instant),
    Sent,
    Refused,
}

impl Ingress {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            installs: SortedMap::default(),
            quota: Quota::default(),
            outbox: None,
            awaited: HashMap::default(),
            followers: HashMap::default(),
            listed_fis: HashMap::default(),
            last_srp_id: 0,
            has_lost_session: false,
            effects: Vec::new(),
        }
    }

    pub fn get(&self, key: TreeKey) -> Option<&Install> {
        self.installs.get(&key)
    }

    pub fn len(&self) -> usize {
        self.installs.len()
    }

    pub fn range(&self, start: Bound<TreeKey>) -> impl Iterator<Item = (TreeKey, &Install)> {
        let rest = self.installs.range((start, Bound::Unbounded));
        rest.map(|(key, install)| (*key, install))
    }

    pub fn unsorted(&self) -> impl Iterator<Item = (&TreeKey, &Install)> {
        self.installs.unsorted()
    }

    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    pub fn awaits_answer(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn has_too_many_fis(&self) -> bool {
        self.quota.is_exceeded(self.listed_fis.len())
    }

    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub(super) fn enqueue(&mut self, job: Job) {
        if let Some(outbox) = &mut self.outbox {
            outbox.push(job);
        }
    }

    fn replan(&mut self, key: TreeKey) {
        self.effects.push(Effect::Changed(key.change(self.address)));
    }

    /// Changes an install, and keeps the quota and the set of installs in step with it.
    fn edit<T>(&mut self, key: TreeKey, edit: impl FnOnce(&mut Install) -> T) -> T {
        let install = self.installs.get_or_insert_with(key, || {
            self.effects.extend(key.flow().map(Effect::Added));
            Install::default()
        });
        self.quota.remove(key.flow(), &install.planned);
        let had_room_or_waited = install.wanted().is_some() || install.planned.is_over_share();
        let result = edit(install);
        self.quota.add(key.flow(), &install.planned);
        if had_room_or_waited && !install.planned.is_over_share() {
            let waiting = self.quota.admissible().map(Change::Flow);
            self.effects.extend(waiting.map(Effect::Changed));
        }
        self.effects.extend(key.flow().map(Effect::Touched));
        self.drop_if_idle(key);
        result
    }

    fn drop_if_idle(&mut self, key: TreeKey) {
        if self.installs.get(&key).is_some_and(Install::is_idle) {
            self.installs.remove(&key);
            self.effects.push(Effect::Dropped(key));
        }
    }

    pub(super) fn place(&mut self, key: TreeKey, mut placement: Placement, serial: u64) {
        self.edit(key, |install| {
            if install.wanted().is_none() && install.held().is_none() {
                install.serial = serial;
            }
            // The router's report then shares the tree's memory, which it would not with a copy.
            if install.held() == placement.tree.as_ref() {
                placement.tree = install.held().cloned();
            }
            install.planned = placement;
        });
        self.enqueue(Job::Install(key));
    }

    /// The next plan starts from nothing, and keeps no branch for a router that is not heard.
    pub(super) fn start_afresh(&mut self, key: TreeKey) {
        if let Some(install) = self.installs.get_mut(&key) {
            install.planned.afresh = true;
            if let Some(caveats) = &mut install.planned.caveats {
                caveats.inherited = None;
            }
        }
    }

    /// Returns the leaves that the path had before, unless the report answers a request of ours.
    pub(super) fn take_path(
        &mut self,
        now: Instant,
        key: TreeKey,
        lsp: &LspStatus,
        attributes: &PathAttributes,
        tree: Option<&Tree>,
    ) -> Option<Vec<IpAddr>> {
        let is_first_session = !self.has_lost_session;
        let (needs_plan, old_leaves) = self.edit(key, |install| {
            let held_before = install.held().cloned();
            let old = install.path.take();
            let is_answer = install.is_awaited() && lsp.srp_id != 0;
            let same = old.as_deref().filter(|old| old.plsp_id == lsp.plsp_id);
            let mut path = reported_path(lsp, attributes, same);
            path.tree = install
                .wanted()
                .filter(|wanted| Some(*wanted) == tree)
                .or(tree)
                .cloned();
            let is_handed_over = path.delegated && same.is_some_and(|old| !old.delegated);
            let is_redefined = same
                .is_none_or(|old| (&old.leaves, old.objective) != (&path.leaves, path.objective));
            // What follows from our own request needs no planning.
            let needs_plan = !is_answer || is_handed_over || !path.created && is_redefined;
            if !is_answer && same.is_none() || is_handed_over {
                install.backoff = None;
            }
            install.path = Some(Box::new(path));
            if !is_answer && install.held() != held_before.as_ref() {
                install.inherit(now, is_first_session);
            }
            let old_leaves = old.map(|old| old.leaves).unwrap_or_default();
            (needs_plan, (!is_answer).then_some(old_leaves))
        });
        if needs_plan {
            self.replan_egresses(key);
        }
        old_leaves
    }

    /// A router's own path, or an inherited tree, adds to the egresses of narrower flows.
    fn replan_egresses(&mut self, key: TreeKey) {
        let change = key
            .flow()
            .map_or(key.change(self.address), Change::Egresses);
        self.effects.push(Effect::Changed(change));
    }

    pub(super) fn remove_path(&mut self, key: TreeKey, plsp_id: u32) {
        self.edit(key, |install| {
            install.path.take_if(|path| path.plsp_id == plsp_id)
        });
        self.replan_egresses(key);
    }

    /// The PCE that the router obeys has removed a tree, so what we kept in it on trust goes too.
    pub(super) fn concede(&mut self, key: TreeKey) {
        self.edit(key, |install| {
            if install.held().is_none() {
                (install.planned.tree, install.planned.caveats) = (None, None);
            }
        });
    }

    pub(super) fn take_rate(&mut self, FlowRate { flow, rate }: FlowRate) {
        if let Some(install) = self.installs.get_mut(&TreeKey::Flow(flow)) {
            install.rate = Some(rate);
        }
    }

    pub(super) fn take_fi(&mut self, now: Instant, plsp_id: u32, set: &Forwarding) {
        if self.outbox.is_none() {
            let listed = li::read_back(self.listed_fis.remove(&set.flow), plsp_id, set);
            self.listed_fis.extend(listed.map(|fis| (set.flow, fis)));
        } else {
            self.replace_fis(now, set.flow, |old| li::read_back(old, plsp_id, set));
            self.concede(TreeKey::Flow(set.flow));
        }
    }

    fn replace_fis(
        &mut self,
        now: Instant,
        flow: Flow,
        new: impl FnOnce(Option<Box<Fis>>) -> Option<Box<Fis>>,
    ) {
        let (key, is_first_session) = (TreeKey::Flow(flow), !self.has_lost_session);
        self.edit(key, |install| {
            let held_before = install.held().cloned();
            install.fis = new(install.fis.take());
            if install.held() != held_before.as_ref() {
                install.inherit(now, is_first_session);
            }
        });
        self.replan_egresses(key);
    }

    /// `has_listed_fis` says that the router holds no FI but those that it has just reported.
    pub(super) fn synchronised(&mut self, now: Instant, has_listed_fis: bool) {
        let mut listed = std::mem::take(&mut self.listed_fis);
        let with_fis = self
            .installs
            .iter()
            .filter(|(_, install)| install.fis.is_some());
        let known = with_fis
            .filter_map(|(key, _)| key.flow())
            .filter(|_| has_listed_fis);
        for flow in BTreeSet::from_iter(known.chain(listed.keys().copied())) {
            self.replace_fis(now, flow, |_| listed.remove(&flow));
        }
        self.outbox = Some(Queue::default());
    }

    pub(super) fn lose_session(&mut self) {
        self.has_lost_session |= self.outbox.take().is_some();
        (self.awaited, self.followers) = (HashMap::default(), HashMap::default());
        self.listed_fis = HashMap::default();
        for install in self.installs.unsorted_values_mut() {
            (install.request, install.backoff, install.is_lagging) = (None, None, false);
            (install.is_out_of_touch, install.rate) = (true, None);
        }
    }

    /// The router has answered a request, or refused it. False if no install waited for that.
    pub(super) fn answered(
        &mut self,
        now: Instant,
        srp_id: u32,
        router: IpAddr,
        error: Option<String>,
    ) -> bool {
        let Some(key) = self.awaited.remove(&srp_id) else {
            return false;
        };
        let install = self.installs.get_mut(&key);
        let Some((mut request, install)) = install.and_then(|one| Some((one.request.take()?, one)))
        else {
            return true;
        };
        if request.srp_id != srp_id {
            request.earlier.retain(|earlier| *earlier != srp_id);
            request.refusal = request.refusal.or(error);
            install.request = Some(request);
            return true;
        }
        // An answer stands for those before it too (RFC 8231 section 7.2).
        for earlier in request.srp_ids() {
            self.awaited.remove(&earlier);
        }
        let is_unmet = |path: &Path| !request.is_met(path.tree.as_ref(), path.delegated);
        let kept = install.path.as_deref().is_some_and(is_unmet);
        let kept = kept.then(|| "the router kept what it had".to_string());
        let needs_plan = match request.refusal.or(error).or(kept) {
            None => {
                confirm(install, request.aim);
                install.planned.is_provisional
            }
            // The LSP is another PCE's still, which is no fault.
            Some(_) if request.aim == Aim::Adopt => {
                let retry = install.back_off(now, None);
                self.effects
                    .push(Effect::SetTimer(key, Timer::Retry, retry));
                false
            }
            Some(cause) => {
                install.fis.iter_mut().for_each(|fis| fis.epoch = None);
                let retry = install.back_off(now, Some(cause.clone()));
                self.effects
                    .extend([Effect::Refused, Effect::SetTimer(key, Timer::Retry, retry)]);
                let flow = key.flow();
                Event::TreeRefused {
                    router,
                    flow,
                    cause,
                }
                .emit();
                install.planned.has_standby
            }
        };
        if needs_plan {
            self.replan(key);
        }
        self.effects.extend(key.flow().map(Effect::Touched));
        let followers = self.followers.remove(&key).into_iter().flatten();
        for key in [key].into_iter().chain(followers) {
            self.enqueue(Job::Install(key));
        }
        true
    }

    pub(super) fn handle_timer(&mut self, key: TreeKey, timer: Timer) {
        match (timer, self.installs.get_mut(&key)) {
            (Timer::Retry, Some(_)) => self.enqueue(Job::Install(key)),
            (Timer::Lag, Some(install)) if awaits_other_pce(install) => {
                install.is_lagging = true;
                self.replan(key);
            }
            _ => {}
        }
    }

    /// li section 8.4.
    pub(super) fn enqueue_counts(&mut self) {
        let Some(outbox) = &mut self.outbox else {
            return;
        };
        for (key, install) in self.installs.iter() {
            let is_counted = install.wanted().is_some() && install.planned.registration.is_some();
            outbox.extend(key.flow().filter(|_| is_counted).map(Job::Count));
        }
    }

    /// Builds the messages that the router is due, for as long as its session takes them.
    pub(super) fn transmit(&mut self, now: Instant, session: &mut Session, context: Context) {
        while session.has_room()
            && let Some(job) = self.outbox.as_mut().and_then(Queue::pop)
        {
            let mut sender = Sender::new(context, session, &mut self.last_srp_id);
            match job {
                Job::Verdict(plsp_id) => li::send_verdict(&mut sender, plsp_id),
                Job::Count(flow) => {
                    if let Some(install) = self.installs.get(&TreeKey::Flow(flow)) {
                        li::send_count(&mut sender, flow, install);
                    }
                }
                Job::Install(key) => {
                    let mut first =
                        order::forerunners(&self.installs, &context.demand.channels, key);
                    let outbox = self.outbox.as_ref();
                    first.retain(|&other| {
                        outbox.is_some_and(|jobs| jobs.contains(&Job::Install(other)))
                    });
                    for key in first.into_iter().chain([key]) {
                        self.send_install(now, key, session, context);
                    }
                }
            }
        }
    }

    fn send_install(
        &mut self,
        now: Instant,
        key: TreeKey,
        session: &mut Session,
        context: Context,
    ) {
        if let Some(leader) = order::leader(&self.installs, &context.demand.channels, key) {
            self.followers.entry(leader).or_default().insert(key);
            return;
        }
        let Some(install) = self.installs.get_mut(&key) else {
            return;
        };
        let backoff = install.backoff.as_deref();
        let is_resting =
            backoff.is_some_and(|wait| now < wait.retry && wait.tree == install.planned.tree);
        // Its delegate has had time to act, so the LSP may be an orphan.
        let may_adopt = backoff.is_some_and(|wait| wait.retry <= now);
        let was_stuck = install.is_stuck();
        if context.is_standby && !context.router.has_delegated {
            install.obstacle = Some(Obstacle::Standby);
        } else if !is_resting && !install.request.as_ref().is_some_and(Request::blocks) {
            let mut sender = Sender::new(context, session, &mut self.last_srp_id);
            install.obstacle = reconcile(&mut sender, key, install).err();
            install.is_out_of_touch = false;
            let is_anothers = install.obstacle == Some(Obstacle::NotDelegated);
            if let Some(path) = install.path.as_deref().filter(|_| is_anothers && may_adopt) {
                ero::adopt(&mut sender, path);
            }
            if let Some(request) = sender.finish() {
                for superseded in install.request.iter().flat_map(Request::srp_ids) {
                    self.awaited.remove(&superseded);
                }
                let request = request.after(install.request.take());
                self.awaited.extend(request.srp_ids().map(|id| (id, key)));
                install.request = Some(request);
                self.effects.push(Effect::Sent);
                Event::debug(|| Event::TreeSent {
                    ingress: context.router.prefix,
                    flow: key.flow(),
                    bits: install.wanted().map_or(&[][..], Tree::bits).to_vec(),
                });
            } else if is_anothers {
                let retry = install.back_off(now, None);
                self.effects
                    .push(Effect::SetTimer(key, Timer::Retry, retry));
            } else if !install.is_awaited() {
                install.backoff = None;
            }
        }
        let mut has_caught_up = false;
        if !awaits_other_pce(install) {
            has_caught_up = std::mem::take(&mut install.is_lagging);
        } else if !install.is_lagging {
            self.effects
                .push(Effect::SetTimer(key, Timer::Lag, now + LAG_TIME));
        }
        if has_caught_up || install.planned.has_standby && install.is_stuck() && !was_stuck {
            self.replan(key);
        }
        self.drop_if_idle(key);
    }
}

fn awaits_other_pce(install: &Install) -> bool {
    install.planned.has_standby
        && install.obstacle.is_some_and(Obstacle::is_delegation)
        && install.lacks_bits()
}

/// The router has done all that it was sent.
fn confirm(install: &mut Install, aim: Aim) {
    install.backoff = None;
    if let Some(fis) = &mut install.fis {
        fis.confirmed = Some(fis.sent.clone());
    }
    // A router need not echo leaves.
    if let (Some(path), Aim::Update { leaves, .. }) = (&mut install.path, aim) {
        path.leaves = leaves;
    }
}

/// What a report leaves out stays as it was in `old`. The tree is left to the caller.
fn reported_path(lsp: &LspStatus, attributes: &PathAttributes, old: Option<&Path>) -> Path {
    let name = lsp.name.as_deref().map(String::from_utf8_lossy);
    Path {
        plsp_id: lsp.plsp_id,
        name: name
            .map(String::from)
            .or_else(|| Some(old?.name.clone()))
            .unwrap_or_default(),
        setup: lsp.setup,
        delegated: lsp.delegated,
        created: lsp.created,
        p2mp: attributes.p2mp,
        up: lsp.operational.is_up(),
        sub_domain: lsp.bfr.map(|bfr| bfr.sub_domain),
        tree: None,
        leaves: match old.filter(|_| attributes.end_points.is_empty()) {
            Some(old) => old.leaves.clone(),
            None => attributes.leaves().collect(),
        },
        objective: attributes.objective.or(old.and_then(|old| old.objective)),
    }
}
