//! Decides, one flow at a time, which ingress should have which tree.
//!
//! The most specific flow at an ingress takes a packet, so each flow's tree also serves the
//! egresses of all wider flows.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::time::Instant;

use super::Pce;
use super::channels::Task;
use super::ingress::{Candidate, Choice};
use super::router::{Job, Key, Presence};
use super::topology::{Graph, Node};
use super::tree::{self, Constraints, Order, Outcome, Patience, Unreached};
use crate::bier::{Flow, Mode, Objective, Tree};

/// The egresses of a flow in each sub-domain.
type Demand = Vec<(u8, BTreeSet<IpAddr>)>;

/// What one ingress should have.
struct Leg {
    address: IpAddr,
    sub_domain: u8,
    objective: Objective,
    registration: Option<u32>,
    shared_links: u16,
    outcome: Outcome,
}

/// What a leg is computed from.
struct Brief<'a> {
    address: IpAddr,
    ingress: IpAddr,
    sub_domain: u8,
    egresses: Cow<'a, BTreeSet<IpAddr>>,
    constraints: Cow<'a, Constraints>,
    old: &'a [u32],
}

impl Pce {
    /// Returns a measure of the work done.
    pub(super) fn plan(&mut self, now: Instant, task: Task) -> usize {
        self.counters.plans += 1;
        self.channels.incomplete.remove(&task);
        let (key, legs, provisional) = match task {
            Task::Flow(flow) => {
                let (legs, provisional) = self.plan_flow(now, flow);
                (Key::Flow(flow), legs, provisional)
            }
            Task::Lsp(address, plsp_id) => {
                let key = Key::Lsp(plsp_id);
                let known = self.routers.contains_key(&address);
                let leg = known.then(|| self.unchosen_leg(address, key, None));
                (key, leg.into_iter().collect(), false)
            }
        };
        let work = legs.iter().map(|leg| leg.outcome.bits.len()).sum::<usize>();
        for leg in legs {
            if leg.outcome.tentative || !leg.outcome.unreached.is_empty() {
                self.channels.incomplete.insert(task);
            }
            self.apply(key, leg, provisional);
        }
        work
    }

    fn plan_flow(&mut self, now: Instant, flow: Flow) -> (Vec<Leg>, bool) {
        self.channels.sourceless.remove(&flow);
        self.channels.crowded_out.remove(&flow);
        let Some(channel) = self.channels.map.get(&flow) else {
            return (Vec::new(), false);
        };
        let (own_demand, present) = (channel.has_demand(), channel.legs.clone());
        let needed = own_demand || self.is_derived(flow);
        if !needed && present.is_empty() {
            self.channels.remove(flow);
        }
        // Its packets will fall to a wider flow, whose tree must be right first.
        let is_dirty = |(wide, _): (&Flow, _)| self.channels.dirty.contains(&Task::Flow(*wide));
        if !needed && !present.is_empty() && self.channels.map.covering(flow).any(is_dirty) {
            self.channels.dirty.push(Task::Flow(flow));
            return (Vec::new(), false);
        }
        // A router halfway through its reports has shown only part of what it has.
        let syncing = (present.iter().filter_map(|leg| self.routers.get(leg)))
            .any(|router| router.presence == Presence::Syncing && router.expiry.is_some());
        if syncing || !needed && present.is_empty() {
            return (Vec::new(), false);
        }
        // Their trees must be there before this one takes their packets.
        if self.derive_crossings(flow) {
            self.channels.dirty.push(Task::Flow(flow));
            return (Vec::new(), false);
        }
        let derived = own_demand && self.derive_prefixes(flow);
        let choice = if needed {
            self.choose(flow)
        } else {
            Choice::default()
        };
        if choice.foreign {
            self.asker.ask(now, flow);
        }
        if own_demand && !derived && choice.candidates.is_empty() {
            self.channels.sourceless.insert(flow);
        }

        let demand = self.demand(flow, &choice, &present);
        let mut legs: Vec<Leg> = Vec::new();
        for &(sub_domain, ref egresses) in &demand {
            let free = |c: &&Candidate| legs.iter().all(|leg| leg.address != c.address);
            let free: Vec<&Candidate> = choice.candidates.iter().filter(free).collect();
            if let Some(leg) = legs.first_mut().filter(|_| free.is_empty()) {
                let left_out = egresses
                    .iter()
                    .map(|e| (*e, Unreached::OtherSubDomain(sub_domain)));
                leg.outcome.unreached.extend(left_out);
            }
            legs.extend(self.chosen_legs(flow, sub_domain, egresses, free, choice.hot));
        }
        for address in present {
            if legs.iter().all(|leg| leg.address != address) {
                let spare = (!needed).then_some(&demand);
                legs.push(self.unchosen_leg(address, Key::Flow(flow), spare));
            }
        }
        (legs, choice.provisional)
    }

    /// The sub-domain that is in use, or that the source is in, comes first.
    fn demand(&self, flow: Flow, choice: &Choice, present: &[IpAddr]) -> Demand {
        let best = choice.candidates.first();
        let in_use =
            (best.map(|best| &best.address).into_iter().chain(present)).find_map(|address| {
                self.routers[address]
                    .installs
                    .get(&Key::Flow(flow))?
                    .wanted
                    .as_ref()
            });
        let registered = best.and_then(|best| {
            self.routers[&best.address]
                .registration(best.registration?)?
                .info
        });
        let usual = (in_use.map(|tree| tree.sub_domain)).or(registered.map(|info| info.sub_domain));
        let or_usual = |named: Option<u8>, router: IpAddr| {
            named
                .or(usual)
                .unwrap_or_else(|| self.topology.home_sub_domain(router))
        };
        let mut demand: BTreeMap<u8, BTreeSet<IpAddr>> = BTreeMap::new();
        for (wide, channel) in self.channels.map.covering(flow) {
            let members = (channel.members.iter()).filter_map(|member| {
                Some((member.sub_domain, self.routers.get(&member.router)?.prefix))
            });
            let manual = (channel.manual.iter())
                .flat_map(|path| path.egress.iter().map(|egress| (path.sub_domain, *egress)));
            let awaited = (channel
                .legs
                .iter()
                .filter(|_| *wide != flow && self.recovery.is_holding()))
            .filter_map(|leg| {
                self.routers[leg]
                    .installs
                    .get(&Key::Flow(*wide))?
                    .wanted
                    .as_ref()
            })
            .flat_map(|tree| {
                self.egresses_of(tree)
                    .into_iter()
                    .map(|e| (Some(tree.sub_domain), e))
            })
            .filter(|(_, egress)| self.awaits_joins(*egress));
            for (sub_domain, egress) in members.chain(manual).chain(awaited) {
                demand
                    .entry(or_usual(sub_domain, egress))
                    .or_default()
                    .insert(egress);
            }
        }
        let mut demand: Vec<_> = demand.into_iter().collect();
        demand.sort_by_key(|(sub_domain, _)| Some(*sub_domain) != usual);
        demand
    }

    /// The best ingress, or under hot standby the best two. One that reaches fewer gives way.
    fn chosen_legs(
        &self,
        flow: Flow,
        sub_domain: u8,
        egresses: &BTreeSet<IpAddr>,
        candidates: Vec<&Candidate>,
        hot: bool,
    ) -> Vec<Leg> {
        let count = 1 + usize::from(hot);
        let graph = self.topology.graph(sub_domain);
        let is_isolated = |router: IpAddr| graph.is_some_and(|graph| graph.is_isolated(router));
        let mut tried = Vec::new();
        for candidate in candidates {
            let brief = self.brief(candidate.address, Key::Flow(flow), sub_domain, egresses);
            let leg = Leg {
                registration: candidate.registration,
                ..self.compute(&brief)
            };
            // A dead router still seems to reach its own members, and those behind routed bits.
            let stranded =
                is_isolated(brief.ingress) && brief.egresses.iter().any(|e| *e != brief.ingress);
            let shortfall = (leg.outcome.unreached.len(), stranded);
            tried.push(((candidate.doubtful, shortfall), brief, leg));
            let whole = tried
                .iter()
                .filter(|((_, shortfall), ..)| *shortfall == (0, false));
            if whole.count() == count {
                break;
            }
        }
        tried.sort_by_key(|(rank, ..)| *rank);
        tried.truncate(count);
        if let ([(_, a, first), (_, b, second)], Some(graph)) = (&mut tried[..], graph) {
            let nothing = HashSet::new();
            let orders = [self.order(a, &nothing), self.order(b, &nothing)];
            let mut trees = tree::grow_apart(graph, orders);
            if self.regrowth.current == Some(flow) {
                let is_proven = |bit| self.topology.is_proven(sub_domain, bit);
                trees = tree::regrow_apart(graph, orders, trees, is_proven);
            }
            let shared = u16::try_from(tree::shared_links(graph, &trees)).unwrap_or(u16::MAX);
            (first.shared_links, second.shared_links) = (shared, shared);
            [first.outcome, second.outcome] = trees;
        }
        tried.into_iter().map(|(.., leg)| leg).collect()
    }

    /// What becomes of a tree on a router that was not chosen. `spare` has the egresses of the
    /// wider flows, when nobody is known to want this one.
    fn unchosen_leg(&self, address: IpAddr, key: Key, spare: Option<&Demand>) -> Leg {
        let router = &self.routers[&address];
        let path = router.path(key).map(|(_, path)| path);
        let tree = (router
            .installs
            .get(&key)
            .and_then(|install| install.wanted.as_ref()))
        .or(path.and_then(|path| path.tree.as_ref()));
        let sub_domain = (path
            .and_then(|path| path.sub_domain)
            .filter(|_| tree.is_none()))
        .or(tree.map(|tree| tree.sub_domain))
        .unwrap_or_else(|| self.topology.home_sub_domain(router.prefix));
        let nobody = BTreeSet::new();
        let mut brief = self.brief(address, key, sub_domain, &nobody);
        let as_it_is = |bits: &[u32]| {
            brief.leg(Outcome {
                bits: bits.to_vec(),
                ..Outcome::default()
            })
        };
        let standing = path.filter(|path| !path.created || key.flow().is_none());
        match standing {
            Some(path) if path.leaves.is_empty() => {
                as_it_is(path.tree.as_ref().map_or(&[], Tree::bits))
            }
            Some(_) => self.compute(&brief),
            None if spare.is_none() || !self.recovery.is_holding() => as_it_is(&[]),
            None => {
                // It stays for routers that have not returned, and then must starve no others.
                let alone = Brief {
                    egresses: Cow::Borrowed(&nobody),
                    constraints: Cow::Borrowed(&brief.constraints),
                    ..brief
                };
                if self.compute(&alone).outcome.bits.is_empty() {
                    return as_it_is(&[]);
                }
                let wider = spare
                    .into_iter()
                    .flatten()
                    .filter(|(id, _)| *id == sub_domain);
                brief
                    .egresses
                    .to_mut()
                    .extend(wider.flat_map(|(_, egresses)| egresses));
                self.compute(&brief)
            }
        }
    }

    /// Adds what the router's own paths and the config ask of a tree.
    fn brief<'a>(
        &'a self,
        address: IpAddr,
        key: Key,
        sub_domain: u8,
        egresses: &'a BTreeSet<IpAddr>,
    ) -> Brief<'a> {
        let router = &self.routers[&address];
        let mut egresses = Cow::Borrowed(egresses);
        let covering = key
            .flow()
            .into_iter()
            .flat_map(|flow| self.channels.map.covering(flow));
        let own = covering.filter_map(|(wide, _)| router.own_path(Key::Flow(*wide)));
        let flowless = router
            .path(key)
            .map(|(_, path)| path)
            .filter(|_| key.flow().is_none());
        for path in own.chain(flowless) {
            let tree = path.tree.iter().filter(|_| path.leaves.is_empty());
            egresses
                .to_mut()
                .extend(tree.flat_map(|tree| self.egresses_of(tree)));
            egresses.to_mut().extend(&path.leaves);
        }
        let mut constraints = Cow::Borrowed(self.sources.constraints(key.flow()));
        let manual = key
            .flow()
            .and_then(|flow| self.channels.map.get(&flow)?.manual.as_ref());
        if let Some(objective) = (router.own_path(key).and_then(|path| path.objective))
            .or(manual.and_then(|path| path.objective))
        {
            constraints.to_mut().objective = objective;
        }
        let install = router.installs.get(&key);
        let stable = install.filter(|install| {
            !install.afresh
                && install
                    .objective
                    .is_none_or(|old| old == constraints.objective)
        });
        let old = stable.and_then(|install| {
            (install.wanted.as_ref()).or_else(|| router.path(key)?.1.tree.as_ref())
        });
        // A new flow takes packets from a wider one, whose branches must not move.
        let wider = key.flow().filter(|_| install.is_none()).and_then(|flow| {
            let mut installs = self
                .channels
                .map
                .covering(flow)
                .filter_map(|(wide, _)| router.installs.get(&Key::Flow(*wide)));
            installs
                .find(|wide| {
                    wide.objective
                        .is_none_or(|its| its == constraints.objective)
                })?
                .wanted
                .as_ref()
        });
        let old = old.or(wider);
        Brief {
            address,
            ingress: router.prefix,
            sub_domain,
            egresses,
            constraints,
            old: (old.filter(|tree| tree.sub_domain == sub_domain)).map_or(&[], Tree::bits),
        }
    }

    fn order<'a>(&'a self, brief: &'a Brief, avoid: &'a HashSet<u32>) -> Order<'a> {
        Order {
            ingress: brief.ingress,
            egresses: &brief.egresses,
            constraints: &brief.constraints,
            old: brief.old,
            avoid,
            patience: self,
        }
    }

    fn compute(&self, brief: &Brief) -> Leg {
        brief.leg(self.grow(brief.sub_domain, self.order(brief, &HashSet::new())))
    }

    /// A tree in a sub-domain of either mode.
    pub(super) fn grow(&self, sub_domain: u8, order: Order) -> Outcome {
        let known = |router: IpAddr| self.topology.site(Node::Router(router)).is_some();
        let unmapped = Graph::new(self.topology.bsl(sub_domain), Vec::new());
        let graph = self.topology.graph(sub_domain);
        // Where nobody has advertised an adjacency, the bits can only be BFR-ids.
        let described = |router: &IpAddr| self.topology.is_described(Node::Router(*router));
        let plain = match self.topology.declared_mode(sub_domain) {
            Some(mode) => mode == Mode::Bier,
            None if graph.is_some() => false,
            None => {
                self.config.bgp.is_none()
                    || described(&order.ingress) && order.egresses.iter().any(described)
            }
        };
        if plain {
            return self.combine_bfr_ids(sub_domain, order);
        }
        let mut outcome = tree::grow(graph.unwrap_or(&unmapped), order);
        for (_, reason) in (outcome.unreached.iter_mut()).filter(|(egress, _)| !known(**egress)) {
            *reason = Unreached::Unknown;
        }
        outcome
    }

    /// li section 8.3.
    fn combine_bfr_ids(&self, sub_domain: u8, order: Order) -> Outcome {
        let mut outcome = Outcome::default();
        for &egress in order.egresses {
            match self.topology.bfr_id(sub_domain, egress) {
                Some(id) => outcome.bits.push(id.into()),
                None => drop(outcome.unreached.insert(egress, Unreached::NoBfrId)),
            }
        }
        let wanted = outcome.bits.len();
        let awaited = |bit: &&u32| {
            let id = u16::try_from(**bit).ok();
            let owner = id.and_then(|id| self.topology.owner_of_id(sub_domain, id));
            owner.is_none_or(|router| self.awaits_joins(router))
        };
        (outcome.bits).extend(
            order
                .old
                .iter()
                .filter(|_| self.recovery.is_holding())
                .filter(awaited),
        );
        outcome.tentative = outcome.bits.len() > wanted;
        outcome
    }

    /// The routers that a tree delivers to, as far as they are known.
    pub(super) fn egresses_of(&self, tree: &Tree) -> Vec<IpAddr> {
        let ids = tree
            .bits()
            .iter()
            .filter_map(|&bit| u16::try_from(bit).ok());
        match self.topology.graph(tree.sub_domain) {
            Some(graph) => graph.egresses(tree.bits()).collect(),
            None => (ids.filter_map(|id| self.topology.owner_of_id(tree.sub_domain, id))).collect(),
        }
    }

    fn apply(&mut self, key: Key, leg: Leg, provisional: bool) {
        let Some(router) = self.routers.get_mut(&leg.address) else {
            return;
        };
        if let Some(flow) = key.flow() {
            let legs = &mut self.channels.entry(flow).legs;
            legs.extend((!legs.contains(&leg.address)).then_some(leg.address));
        }
        let install = router.installs.entry(key).or_default();
        install.provisional = provisional && (install.provisional || !install.is_installed());
        let tree = Some(Tree::new(leg.sub_domain, leg.outcome.bits)).filter(|t| !t.is_empty());
        if install.wanted != tree {
            install.wanted = tree;
        }
        install.unreached = leg.outcome.unreached.into_iter().collect();
        install.registration = leg.registration;
        (install.objective, install.afresh) = (Some(leg.objective), false);
        install.shared_links = leg.shared_links;
        router.enqueue(Job::Install(key));
        self.sessions.wake(leg.address);
        self.drop_if_idle(leg.address, key);
    }
}

impl Brief<'_> {
    fn leg(&self, outcome: Outcome) -> Leg {
        Leg {
            address: self.address,
            sub_domain: self.sub_domain,
            objective: self.constraints.objective,
            registration: None,
            shared_links: 0,
            outcome,
        }
    }
}
