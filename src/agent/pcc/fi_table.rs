//! The FIs that the router holds, and their claims in the dataplane (li section 8.3).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use super::fi_reports::{FiBacklog, FiChange, changed_sets};
use super::limit::Limit;
use super::revise::{internal, unacceptable};
use super::slot::Slot;
use super::source::{FiKey, SourceKey};
use crate::agent::dataplane::{Dataplane, Flows};
use crate::bier::{Flow, Rd, Tree};
use crate::config::agent::AgentConfig;
use crate::model::Event;
use crate::pcep::model::{Count, Forwarding};
use crate::pcep::{ErrorCode, Fault};

/// The FIs of one flow in one sub-domain, one for each set.
#[derive(Clone)]
pub struct Indication {
    pub tree: Tree,
    /// The sets that the owner has not sent since it got the LSP or synchronised it.
    pub stale_sets: Vec<u32>,
    /// The PCE's count for the whole domain.
    pub receivers: Option<u32>,
}

impl Indication {
    fn new(tree: Tree) -> Self {
        Self {
            tree,
            stale_sets: Vec::new(),
            receivers: None,
        }
    }
}

/// Its methods name a registration by its PLSP-ID, `id`, and take its prefix as `source`.
pub struct FiTable {
    config: Arc<AgentConfig>,
    /// No tree here is empty.
    registrations: BTreeMap<u32, BTreeMap<FiKey, Indication>>,
    /// Of flows, on all registrations together.
    count: usize,
    limit: Limit,
    /// One for each session that takes FI reports.
    backlogs: BTreeMap<Slot, FiBacklog>,
    /// The flows whose records in the state file are out of date.
    unsaved: BTreeSet<(u32, FiKey)>,
}

fn no_tree((_, sub_domain): FiKey) -> Tree {
    Tree::new(sub_domain, [])
}

/// The flow that an FI is for, if this registration can forward the set.
fn check(flows: &Flows, id: u32, source: SourceKey, set: &Forwarding) -> Result<FiKey, String> {
    let flow = Flow {
        rd: source.rd,
        ..set.flow
    };
    let key = (flow, set.sub_domain);
    if ![Rd::GLOBAL, source.rd].contains(&set.flow.rd) {
        return Err("an FI is for another VPN than its registration".into());
    }
    if source.narrow(id, key).is_none() {
        return Err("an FI's source is outside its registration".into());
    }
    flows.check_flow(flow)?;
    // Only this set is judged: a reload may have spoiled others, which await their own FIs.
    flows.check_tree(&set.applied_to(&no_tree(key)), Some(set.bsl))?;
    Ok(key)
}

impl FiTable {
    pub fn new(config: Arc<AgentConfig>) -> Self {
        Self {
            config,
            registrations: BTreeMap::new(),
            count: 0,
            limit: Limit::default(),
            backlogs: BTreeMap::new(),
            unsaved: BTreeSet::new(),
        }
    }

    pub fn configure(&mut self, config: Arc<AgentConfig>) {
        self.config = config;
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn limit(&self) -> &Limit {
        &self.limit
    }

    /// The flows of one registration.
    pub fn of(&self, id: u32) -> &BTreeMap<FiKey, Indication> {
        static NONE: BTreeMap<FiKey, Indication> = BTreeMap::new();
        self.registrations.get(&id).unwrap_or(&NONE)
    }

    /// All are checked before any is applied, and the sets of one flow change together.
    pub fn apply(
        &mut self,
        now: Instant,
        dataplane: &mut Dataplane,
        id: u32,
        source: SourceKey,
        author: Slot,
        sets: &[Forwarding],
    ) -> Result<(), Fault> {
        let held = self.of(id);
        let mut revised: BTreeMap<FiKey, Indication> = BTreeMap::new();
        for set in sets {
            let key = check(dataplane.flows(), id, source, set).map_err(unacceptable)?;
            let current = || {
                held.get(&key)
                    .cloned()
                    .unwrap_or(Indication::new(no_tree(key)))
            };
            let indication = revised.entry(key).or_insert_with(current);
            indication.tree = set.applied_to(&indication.tree);
            indication.stale_sets.retain(|&si| si != u32::from(set.si));
        }
        let is_started =
            |(key, new): &(&FiKey, &Indication)| !new.tree.is_empty() && !held.contains_key(key);
        let total = self.count + revised.iter().filter(is_started).count();
        if !self.limit.admits(now, total) {
            let cause = format!("the limit is FIs for {} flows", Limit::MAX);
            return Err(Fault::new(ErrorCode::LSP_LIMIT, cause));
        }
        for (key, indication) in revised {
            match source.narrow(id, key) {
                Some((flow, by)) if indication.tree.is_empty() => dataplane.release(flow, by),
                Some((flow, by)) => {
                    let tree = Some(indication.tree.clone());
                    dataplane.try_claim(flow, by, tree).map_err(internal)?;
                }
                None => {}
            }
            self.store(id, key, indication, Some(author));
        }
        Ok(())
    }

    /// Takes up a flow from the state file.
    pub fn restore(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        source: SourceKey,
        flow: Flow,
        tree: Tree,
    ) {
        let key = (flow, tree.sub_domain);
        self.replace(dataplane, id, source, key, Indication::new(tree), None);
    }

    /// For changes that cannot be refused. What the forwarder does not take is tried again.
    fn replace(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        source: SourceKey,
        key: FiKey,
        new: Indication,
        author: Option<Slot>,
    ) {
        match source.narrow(id, key) {
            Some((flow, by)) if new.tree.is_empty() => dataplane.release(flow, by),
            Some((flow, by)) => dataplane.claim(flow, by, Some(new.tree.clone())),
            None => {}
        }
        self.store(id, key, new, author);
    }

    /// Records what the dataplane has been told. An empty tree removes the flow.
    fn store(&mut self, id: u32, key: FiKey, new: Indication, author: Option<Slot>) {
        let (flows, tree) = (self.registrations.entry(id).or_default(), new.tree.clone());
        let old = if tree.is_empty() {
            flows.remove(&key)
        } else {
            flows.insert(key, new)
        };
        self.count = self.count + usize::from(!tree.is_empty()) - usize::from(old.is_some());
        let (flow, sub_domain) = key;
        let change = FiChange {
            plsp_id: id,
            key,
            bsl: self.config.bsl_of(sub_domain),
            old: old.map_or_else(|| no_tree(key), |old| old.tree),
            new: tree,
        };
        if change.old == change.new {
            return;
        }
        Event::debug(|| Event::ForwardingIndication {
            flow,
            bits: change.new.bits().to_vec(),
        });
        self.unsaved.insert((id, key));
        for (&slot, backlog) in &mut self.backlogs {
            backlog.note_change(&change, author == Some(slot));
        }
    }

    pub fn set_receivers(&mut self, id: u32, source: SourceKey, count: Count) {
        let flow = Flow {
            rd: source.rd,
            ..count.flow
        };
        if let Some(flows) = self.registrations.get_mut(&id) {
            for (_, indication) in flows.range_mut((flow, 0)..=(flow, u8::MAX)) {
                indication.receivers = Some(count.receivers);
            }
        }
    }

    pub fn mark_stale(&mut self, id: u32) {
        let flows = self.registrations.get_mut(&id).into_iter();
        for indication in flows.flat_map(BTreeMap::values_mut) {
            let bsl = self.config.bsl_of(indication.tree.sub_domain);
            let sets = indication.tree.bits_by_set(bsl).filter_map(<[u32]>::first);
            indication.stale_sets = sets.map(|&bit| bsl.locate(bit).0).collect();
            indication.stale_sets.shrink_to_fit();
        }
    }

    /// The state timeout has passed.
    pub fn drop_stale(&mut self, dataplane: &mut Dataplane, id: u32, source: SourceKey) {
        let mut remainders = Vec::new();
        for (&key, old) in self
            .of(id)
            .iter()
            .filter(|(_, old)| !old.stale_sets.is_empty())
        {
            let sub_domain = old.tree.sub_domain;
            let bsl = self.config.bsl_of(sub_domain);
            let is_fresh = |bit: &u32| !old.stale_sets.contains(&bsl.locate(*bit).0);
            let tree = Tree::new(sub_domain, old.tree.bits().iter().copied().filter(is_fresh));
            let remainder = Indication {
                receivers: old.receivers,
                ..Indication::new(tree)
            };
            remainders.push((key, remainder));
        }
        for (key, remainder) in remainders {
            self.replace(dataplane, id, source, key, remainder, None);
        }
    }

    /// `author` is the PCE whose refusal is the cause.
    pub fn drop_all(
        &mut self,
        dataplane: &mut Dataplane,
        id: u32,
        source: SourceKey,
        author: Option<Slot>,
    ) {
        while let Some(&key) = self.of(id).keys().next() {
            self.replace(
                dataplane,
                id,
                source,
                key,
                Indication::new(no_tree(key)),
                author,
            );
        }
    }

    /// The report that removes a registration says that its FIs are gone.
    pub fn remove_registration(&mut self, dataplane: &mut Dataplane, id: u32, source: SourceKey) {
        self.backlogs
            .values_mut()
            .for_each(|backlog| backlog.forget(id));
        self.drop_all(dataplane, id, source, None);
        self.registrations.remove(&id);
    }

    /// A session that takes FI reports has come up.
    pub fn open_session(&mut self, slot: Slot) {
        self.backlogs.insert(slot, FiBacklog::default());
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.backlogs.remove(&slot);
    }

    pub fn backlog(&self, slot: Slot) -> Option<&FiBacklog> {
        self.backlogs.get(&slot)
    }

    /// The session has been sent the registration's MSR, with this D flag.
    pub fn note_msr(&mut self, slot: Slot, id: u32, delegated: bool) {
        if let Some(backlog) = self.backlogs.get_mut(&slot) {
            backlog.note_msr(id, delegated);
        }
    }

    /// The next flows of the session's replay, if one is under way, and their registration.
    pub fn take_replayed(&mut self, slot: Slot, flows: usize) -> Option<(u32, Vec<Forwarding>)> {
        let (id, from) = self.backlog(slot)?.replay()?;
        let rest = self.of(id).range((from, Bound::Unbounded));
        let keys: Vec<FiKey> = rest.take(flows).map(|(&key, _)| key).collect();
        self.backlogs
            .get_mut(&slot)?
            .advance_replay(keys.last().copied());
        let sets = keys
            .into_iter()
            .flat_map(|key| self.news(id, key, &no_tree(key)));
        Some((id, sets.collect()))
    }

    /// What has changed, in so many of a registration's flows, since the session last heard.
    pub fn take_changed(&mut self, slot: Slot, id: u32, flows: usize) -> Vec<Forwarding> {
        let mut sets = Vec::new();
        for _ in 0..flows {
            let backlog = self.backlogs.get_mut(&slot);
            let Some((key, known)) = backlog.and_then(|backlog| backlog.pop_change(id)) else {
                break;
            };
            sets.extend(self.news(id, key, &known));
        }
        sets
    }

    /// The FIs that bring a PCE from the tree that it knows to the one that is held.
    fn news(&self, id: u32, key: FiKey, known: &Tree) -> Vec<Forwarding> {
        let (flow, sub_domain) = key;
        let held = self
            .of(id)
            .get(&key)
            .map_or_else(|| no_tree(key), |held| held.tree.clone());
        let label = flow.rd.vpn().and_then(|rd| self.config.label(rd));
        changed_sets(flow, label, self.config.bsl_of(sub_domain), known, &held)
    }

    pub fn pop_unsaved(&mut self) -> Option<(u32, FiKey)> {
        self.unsaved.pop_first()
    }

    /// What was just read from the state file need not be written.
    pub fn clear_unsaved(&mut self) {
        self.unsaved.clear();
    }
}
