//! The one list of trees that need planning, and the planning of them, a slice at a time.
//!
//! The components only say what has changed. The backlog turns that into flows, has `plan` decide
//! each, and gives the result to `install`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use super::bookings::{Copies, Waiting};
use super::change::{Change, TreeKey};
use super::demand::derive::Derivation;
use super::gathering::Gathering;
use super::install::{Obstacle, Placement};
use super::knowledge::Knowledge;
use super::plan::{self, Admission, Limits, Plan, Purpose};
use super::presence;
use super::queue::Queue;
use super::startup::Wait;
use super::topology::{Lane, Rebuild};
use crate::bier::Flow;
use crate::model::Event;

/// What a flow costs to plan, beside its bits.
const FLOW_COST: usize = 20;

/// Of the flows that must leave one link, in one slice.
const MOST_SHED: usize = 256;

/// What is planned at one go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Task {
    Flow(Flow),
    /// A router's path that has no one flow.
    Path(IpAddr, u32),
}

#[derive(Default)]
pub struct Backlog {
    queue: Queue<Task>,
    /// Planned with an egress unreached or in doubt, or with bits that are kept on trust.
    incomplete: BTreeSet<Task>,
    /// Those are to be planned again, once the queue is empty.
    has_news: bool,
    /// The incomplete flows that wait for a router to finish its reports.
    postponed: BTreeSet<Flow>,
    /// The routers whose next word will show whether branches to them are still wanted.
    awaited: BTreeSet<IpAddr>,
    /// Wanted, but with no ingress.
    sourceless: BTreeSet<Flow>,
    /// The flows whose hot trees share links, and may be parted while nothing else waits.
    entangled: Queue<Flow>,
    gathering: Gathering,
    waiting: Waiting,
    plans: u64,
}

fn task(address: IpAddr, key: TreeKey) -> Task {
    match key {
        TreeKey::Flow(flow) => Task::Flow(flow),
        TreeKey::Path(plsp_id) => Task::Path(address, plsp_id),
    }
}

fn has_bookings(known: &Knowledge) -> bool {
    let has_paths = known.demand.channels.manual_flows().next().is_some();
    !known.config.channels.is_empty() || has_paths || !known.bookings.is_empty()
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.queue.len() + self.gathering.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn has_work(&self, known: &Knowledge) -> bool {
        let has_bookings = known.bookings.has_review() || self.waiting.has_offers();
        let has_tasks = !self.queue.is_empty() || self.gathering.has_work();
        has_tasks || self.has_news || has_bookings || !self.entangled.is_empty()
    }

    pub fn sourceless(&self) -> &BTreeSet<Flow> {
        &self.sourceless
    }

    pub fn plans(&self) -> u64 {
        self.plans
    }

    /// The same as [`Self::collect`], after the reports of a router that is synchronising.
    pub fn gather(&mut self, known: &mut Knowledge, now: Instant) {
        self.take_changes(known, Some(now));
    }

    pub fn end_gathering_if_due(&mut self, known: &Knowledge, now: Instant) {
        self.gathering.end_if_due(known, now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.gathering.deadline()
    }

    /// Takes in all that the components have to say.
    pub fn collect(&mut self, known: &mut Knowledge) {
        self.take_changes(known, None);
    }

    fn take_changes(&mut self, known: &mut Knowledge, gather_from: Option<Instant>) {
        let touched = known.installs.take_touched();
        if has_bookings(known) {
            touched
                .into_iter()
                .for_each(|flow| known.rebook(flow, None));
            self.waiting.note_freed(known.bookings.take_freed());
        }
        let installed = known.installs.take_changes();
        for change in &installed {
            if let Change::Egresses(flow) = change {
                known.demand.channels.note_installed(*flow);
            }
        }
        let demand = &mut known.demand;
        let others = [
            known.routers.take_changes(),
            demand.sources.take_changes(),
            demand.asker.take_changes(),
            demand.hearings.take_changes(),
            demand.channels.take_changes(),
        ];
        for change in others.into_iter().flatten().chain(installed) {
            self.mark_or_gather(known, change, gather_from);
        }
    }

    pub fn mark(&mut self, known: &Knowledge, change: Change) {
        self.mark_or_gather(known, change, None);
    }

    fn mark_or_gather(&mut self, known: &Knowledge, change: Change, gather_from: Option<Instant>) {
        let channels = &known.demand.channels;
        match change {
            Change::Flow(flow) => self.queue.push(Task::Flow(flow)),
            Change::Path(address, plsp_id) => self.queue.push(Task::Path(address, plsp_id)),
            Change::Egresses(flow)
                if gather_from.is_some_and(|now| self.gathering.keeps(known, now, flow)) => {}
            Change::Egresses(flow) => {
                let within = channels.flows().within(flow);
                self.queue.extend(within.map(|(flow, _)| Task::Flow(*flow)));
            }
            Change::Source(rd, prefix) => self
                .queue
                .extend(channels.touching(rd, prefix).map(Task::Flow)),
            Change::Ingress(address) => self.mark_ingress(known, address),
            Change::Joins(address) => {
                let router = known.routers.get(address);
                for flow in router.into_iter().flat_map(|router| router.lsps.joins()) {
                    self.mark_or_gather(known, Change::Egresses(flow), gather_from);
                }
            }
            Change::News => self.has_news = true,
        }
    }

    fn mark_ingress(&mut self, known: &Knowledge, address: IpAddr) {
        let Some(router) = known.routers.get(address) else {
            return;
        };
        self.queue.extend(
            known
                .installs
                .keys_of(address)
                .map(|key| task(address, key)),
        );
        let entries = known
            .config
            .sources
            .iter()
            .filter(|source| source.ingress.contains(&router.prefix));
        let listed = entries.map(|source| (source.rd, source.prefix.0));
        let registrations = known.demand.sources.registrations_of(address);
        let registered = registrations.map(|(_, one)| (one.source.rd, one.source.prefix));
        let named_by_others = known.demand.asker.sources_at(router.prefix);
        for (rd, prefix) in listed.chain(registered).chain(named_by_others) {
            self.mark(known, Change::Source(rd, prefix));
        }
        self.queue
            .extend(known.demand.channels.manual_flows().map(Task::Flow));
    }

    pub fn mark_all(&mut self, known: &Knowledge) {
        let flows = known.demand.channels.flows().iter();
        self.queue.extend(flows.map(|(flow, _)| Task::Flow(*flow)));
        self.queue.extend(
            known
                .installs
                .iter()
                .map(|(address, key, _)| task(address, key)),
        );
    }

    pub fn mark_rebuild(&mut self, known: &Knowledge, rebuild: &Rebuild) {
        // One pass over the trees costs less than an index from bits to flows would on every join.
        let installs = rebuild.has_broken_bits().then(|| known.installs.iter());
        let mut broken = Vec::new();
        for (address, key, install) in installs.into_iter().flatten() {
            let is_broken = |tree| rebuild.breaks(tree);
            if install.wanted().is_some_and(is_broken) || install.held().is_some_and(is_broken) {
                broken.push((address, key));
            }
        }
        if !known.bookings.is_empty() {
            // The highest priorities get the room first, and need not displace anybody for it.
            broken.sort_by_cached_key(|(_, key)| Some(known.bookings.terms(key.flow()?)?.priority));
        }
        self.queue
            .extend(broken.into_iter().map(|(address, key)| task(address, key)));
        if rebuild.redefined || rebuild.has_new_risks && !known.config.channels.is_empty() {
            self.mark_all(known);
        } else if rebuild.improved {
            self.queue.extend(self.incomplete.iter().copied());
            self.has_news |= known.startup.waits_for(Wait::Joins);
        }
    }

    /// The links' capacities may have changed.
    pub fn mark_capacities(&mut self, known: &mut Knowledge) {
        known.bookings.review_all();
        self.queue.extend(self.waiting.flows().map(Task::Flow));
    }

    pub fn mark_waiting_fis(&mut self, known: &Knowledge) {
        let installs = known.installs.iter();
        let waiting =
            installs.filter(|(.., install)| install.obstacle == Some(Obstacle::Recovering));
        self.queue
            .extend(waiting.map(|(address, key, _)| task(address, key)));
    }

    pub fn heard(&mut self, router: IpAddr) {
        self.has_news |= self.awaited.remove(&router);
    }

    /// A failure may have driven hot trees on to the same links, and has since healed.
    pub fn mark_entangled(&mut self, known: &Knowledge) {
        let entangled = known
            .installs
            .iter()
            .filter(|(.., install)| !install.planned.caveats().shared.is_empty());
        self.entangled
            .extend(entangled.filter_map(|(_, key, _)| key.flow()));
    }

    /// Plans until `budget`, which counts the bits of trees, is spent.
    pub fn work(&mut self, known: &mut Knowledge, now: Instant, budget: &mut usize) {
        while *budget > 0 {
            if let Some(task) = self
                .queue
                .pop()
                .or_else(|| self.gathering.pop().map(Task::Flow))
            {
                *budget = budget.saturating_sub(
                    FLOW_COST + self.carry_out(known, now, task, Purpose::Serve, &[]),
                );
            } else if std::mem::take(&mut self.has_news) {
                // One look serves all the routers that have returned since the last.
                self.queue.extend(self.incomplete.iter().copied());
                if known.startup.waits_for(Wait::Joins) && presence::have_all_returned(known) {
                    known.startup.end(Wait::Joins);
                    self.mark_waiting_fis(known);
                    self.mark_capacities(known);
                }
            } else if known.bookings.has_review() {
                self.shed(known, now, budget);
            } else if self.waiting.has_offers() {
                let next = self
                    .waiting
                    .next_offer(&known.bookings, known.topology.pipes());
                self.queue.extend(next.map(Task::Flow));
            } else if let Some(flow) = self.entangled.pop() {
                // That takes many searches, so one is all that a slice gets.
                self.carry_out(known, now, Task::Flow(flow), Purpose::PartHotTrees, &[]);
                *budget = 0;
            } else {
                return;
            }
            self.collect(known);
        }
    }

    /// Takes flows off one link that is planned past its capacity.
    fn shed(&mut self, known: &mut Knowledge, now: Instant, budget: &mut usize) {
        let Some(eviction) = known.bookings.next_eviction(known.topology.pipes()) else {
            return;
        };
        let ends = known
            .topology
            .pipes()
            .of(eviction.lanes[0])
            .map(|pipe| pipe.ends);
        // The rest are chosen again in the next slice.
        for flow in eviction.flows.into_iter().take(MOST_SHED) {
            let served = |known: &Knowledge| {
                known
                    .installs
                    .of_flow(flow)
                    .flat_map(|(_, it)| it.planned.served(&known.topology))
                    .count()
            };
            let before = served(known);
            self.carry_out(
                known,
                now,
                Task::Flow(flow),
                Purpose::Serve,
                &eviction.lanes,
            );
            self.collect(known);
            known.bookings.excuse(flow, &eviction.lanes);
            if let Some(ends) = ends.filter(|_| served(known) < before) {
                let [from, to] = ends.map(|end| known.topology.name(end));
                Event::Shed { flow, from, to }.emit();
            }
        }
        *budget = 0;
    }

    /// Feeds that keep apart must hear of each other's changes.
    fn follow_partners(&mut self, known: &mut Knowledge, flow: Flow, plan: &Plan) {
        let config = known.config.clone();
        let word = config.channel_policy(flow).disjoint;
        let is_news = |(address, new): &(IpAddr, Placement)| {
            let old = known
                .installs
                .get(*address, TreeKey::Flow(flow))
                .map(|old| &old.planned);
            old.is_none_or(|old| {
                old.tree != new.tree || old.caveats().shared != new.caveats().shared
            })
        };
        if word.is_some() && plan.placements.iter().any(is_news) {
            self.queue
                .extend(known.partners.of(flow, word).map(Task::Flow));
        }
        known
            .partners
            .set(flow, word.filter(|_| plan.trees().next().is_some()));
    }

    /// Returns the number of bits that were computed.
    fn carry_out(
        &mut self,
        known: &mut Knowledge,
        now: Instant,
        task: Task,
        purpose: Purpose,
        evicted: &[Lane],
    ) -> usize {
        self.plans += 1;
        self.incomplete.remove(&task);
        let mut claim = Vec::new();
        let (key, plan) = match task {
            Task::Flow(flow) => (
                TreeKey::Flow(flow),
                self.plan_flow(known, now, flow, purpose, (evicted, &mut claim)),
            ),
            Task::Path(address, plsp_id) => (
                TreeKey::Path(plsp_id),
                plan::plan_path(known, address, plsp_id),
            ),
        };
        if plan.is_incomplete {
            self.incomplete.insert(task);
        }
        let mut bits = 0;
        for (address, placement) in plan.placements {
            bits += placement.tree.as_ref().map_or(0, |tree| tree.bits().len());
            self.awaited.extend(&placement.caveats().presumed);
            // Another PCE may have planned it so, or have had the trees when we last tried.
            if purpose == Purpose::Serve && !placement.caveats().shared.is_empty() {
                self.entangled.extend(key.flow());
            }
            known.installs.place(address, key, placement);
        }
        // A claim lasts until the next plan.
        if let Some(flow) = key
            .flow()
            .filter(|&flow| !claim.is_empty() || known.bookings.has_claim(flow))
        {
            known.rebook(flow, Some(claim));
        }
        bits
    }

    /// Its egresses may have turned to that flow, which has no branches for them yet.
    fn overlaps_postponed(&self, known: &Knowledge, flow: Flow) -> bool {
        let flows = known.demand.channels.flows();
        let mut others = flows.covering(flow).chain(flows.within(flow));
        !self.postponed.is_empty() && others.any(|(other, _)| self.postponed.contains(other))
    }

    fn plan_flow(
        &mut self,
        known: &mut Knowledge,
        now: Instant,
        flow: Flow,
        purpose: Purpose,
        (evicted, claim): (&[Lane], &mut Copies),
    ) -> Plan {
        self.gathering.note_planned(flow);
        if has_bookings(known)
            && known.bookings.terms(flow).is_none()
            && known.installs.is_installed(flow)
        {
            // A reload may have given a running flow its bandwidth.
            known.rebook(flow, None);
        }
        self.sourceless.remove(&flow);
        let was_postponed = self.postponed.remove(&flow);
        let Some(channel) = known.demand.channels.flows().get(&flow) else {
            return Plan::default();
        };
        let derivation = Derivation {
            channels: &known.demand.channels,
            sources: &known.demand.sources,
            is_configured: |flow| known.installs.is_configured(flow),
        };
        let is_wanted = channel.has_demand() || derivation.is_derived(flow);
        if !is_wanted && !known.installs.is_installed(flow) {
            known.demand.channels.remove(flow);
            known.demand.hearings.ask(flow, &[]);
            known.partners.set(flow, None);
            self.waiting.remove(flow);
            return Plan::default();
        }
        let (crossings, prefixes) = (
            derivation.crossings(flow),
            Vec::from_iter(derivation.prefixes(flow)),
        );
        let added = known
            .demand
            .channels
            .derive(flow, [&crossings[..], &prefixes].concat());
        // The trees of crossings must be there before this one takes their packets. And the packets
        // of an unwanted flow will fall to a wider one, whose tree must be right first.
        let is_queued = |(wide, _): (&Flow, _)| self.queue.contains(&Task::Flow(*wide));
        if crossings.iter().any(|crossing| added.contains(crossing))
            || !is_wanted && known.demand.channels.flows().covering(flow).any(is_queued)
        {
            self.collect(known);
            self.queue.push(Task::Flow(flow));
            return Plan::default();
        }
        if !is_wanted && self.overlaps_postponed(known, flow) {
            return Plan {
                is_incomplete: true,
                ..Plan::default()
            };
        }
        let admission = Admission {
            known,
            bookings: &known.bookings,
            flow,
            is_wanted,
            prefixes: &prefixes,
            evicted,
        };
        let admitted = admission.admit(&Limits {
            purpose,
            ..Limits::default()
        });
        let plan = admitted.plan;
        match admitted.shortage {
            Some((terms, full)) => self.waiting.add(flow, terms, full),
            None => self.waiting.remove(flow),
        }
        *claim = admitted
            .claim
            .map(|plan| plan.copies(known))
            .unwrap_or_default();
        self.follow_partners(known, flow, &plan);
        if plan.is_postponed && is_wanted {
            self.postponed.insert(flow);
        } else {
            self.has_news |= was_postponed;
        }
        known.demand.hearings.ask(flow, &plan.watchers);
        if plan.is_foreign {
            known.demand.asker.ask(now, flow);
        }
        if plan.is_sourceless {
            self.sourceless.insert(flow);
        }
        plan
    }
}
