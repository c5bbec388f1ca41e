//! Makes a flow's plan fit the links.
//!
//! Most plans fit as they are. One that does not is made again without the links that are full, so an
//! egress is refused only if no way has room. What a flow has on a link stays, unless it is barred.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::flow::{Plan, plan_flow};
use super::limits::{Limits, Purpose};
use crate::bier::{Flow, Objective};
use crate::config::pce::LOWEST_PRIORITY;
use crate::pce::bookings::{Bookings, Copies, Reach, Terms, copies_in};
use crate::pce::knowledge::Knowledge;
use crate::pce::startup::Wait;
use crate::pce::topology::{Lane, Node, Pipe, State};
use crate::pce::tree::Unreached;

/// Of making a plan again. Each bars at least one more lane.
const MOST_ROUNDS: usize = 16;
/// A link out of an ingress is worth sparing once one part in so many is booked.
const SPARED_FROM: u64 = 10;

pub struct Admission<'a> {
    pub known: &'a Knowledge,
    pub bookings: &'a Bookings,
    pub flow: Flow,
    /// These two are as for `plan_flow`.
    pub is_wanted: bool,
    pub prefixes: &'a [Flow],
    /// The lanes that it must leave for want of room, even if it has them.
    pub evicted: &'a [Lane],
}

pub struct Admitted {
    pub plan: Plan,
    /// What it will have once lower priorities have given way.
    pub claim: Option<Plan>,
    /// If more room would give a better plan, the lanes that lack it.
    pub shortage: Option<(Terms, Vec<Lane>)>,
}

impl Admission<'_> {
    fn plan(&self, limits: &Limits) -> Plan {
        plan_flow(self.known, self.flow, self.is_wanted, self.prefixes, limits)
    }

    pub fn admit(&self, limits: &Limits) -> Admitted {
        let (known, ideal) = (self.known, self.plan(limits));
        let sub_domain = ideal.trees().next().map(|tree| tree.sub_domain);
        let terms = sub_domain.and_then(|sub_domain| known.terms(self.flow, sub_domain));
        let shortage = terms.and_then(|terms| {
            let (pipe, _) = self
                .misfits(&ideal.copies(known), terms, Reach::FreeRoom)
                .next()?;
            Some((terms, pipe.ends))
        });
        let Some((terms, full_link)) = shortage else {
            let sparing = terms.and_then(|terms| self.by_fewer_exits(&ideal, terms, limits));
            return Admitted {
                plan: sparing.unwrap_or(ideal),
                claim: None,
                shortage: None,
            };
        };
        let (mut plan, mut tight) = self.fit(terms, Reach::FreeRoom, limits);
        let full = Vec::from_iter(
            tight
                .barred
                .difference(&limits.barred)
                .copied()
                .chain(plan.copies(known).into_iter().filter(|_| tight.is_single)),
        );
        let (wanted, served) = (ideal.served(known), plan.served(known));
        let refused = &wanted - &served;
        let claim = (!refused.is_empty())
            .then(|| self.claim(terms, limits, served.len()))
            .flatten();
        if !refused.is_empty() && claim.is_none() {
            // A branch that stayed on a failed link would fill its detour.
            let is_down = |&(sub_domain, lane): &Lane| {
                let graph = known.topology.graph(sub_domain);
                graph
                    .and_then(|graph| graph.in_lane(lane))
                    .is_some_and(|link| link.state == State::Down)
            };
            let failed = Vec::from_iter(plan.copies(known).into_iter().filter(is_down));
            if !failed.is_empty() {
                tight.barred.extend(failed);
                plan = self.fit(terms, Reach::FreeRoom, &tight).0;
            }
        }
        let is_worse = !refused.is_empty() || tight.is_single || plan.weakness() > ideal.weakness();
        explain(&mut plan, &refused, full_link);
        let claim = claim.map(|mut claim| {
            let refused = &wanted - &claim.served(known);
            explain(&mut claim, &refused, full_link);
            claim
        });
        Admitted {
            plan,
            claim,
            shortage: is_worse.then_some((terms, full)),
        }
    }

    /// All that an ingress sends crosses its own links, so they fill first. A tree that takes two of
    /// them where one would do keeps another channel out, and a tree is not moved once it runs.
    fn by_fewer_exits(&self, ideal: &Plan, terms: Terms, limits: &Limits) -> Option<Plan> {
        let (known, pipes) = (self.known, self.known.topology.pipes());
        let [(address, placement)] = &ideal.placements[..] else {
            return None;
        };
        let ingress = Node::Router(known.routers.get(*address)?.prefix);
        let is_exit = |pipe: &&Pipe| pipe.ends[0] == ingress;
        let copies = ideal.copies(known);
        let exits = copies.iter().filter_map(|&lane| pipes.of(lane));
        let mut exits = Vec::from_iter(exits.filter(is_exit));
        exits.sort_by_key(|pipe| pipe.lanes.first());
        exits.dedup_by_key(|pipe| pipe.lanes.first());
        let is_busy = |pipe: &&Pipe| self.bookings.planned(pipe) >= pipe.capacity / SPARED_FROM;
        if exits.len() < 2 || !exits.iter().any(is_busy) {
            return None;
        }
        let policy = known.policy(self.flow);
        let has_own_way = policy.objective.is_some()
            || policy.is_seamless
            || policy.disjoint.is_some()
            || placement.objective != Some(Objective::ShortestPath);
        if has_own_way {
            return None;
        }
        let own = self.bookings.usage(self.flow);
        let own = own.filter(|_| limits.purpose != Purpose::Afresh);
        let is_held = |pipe: &&Pipe| own.is_some_and(|own| copies_in(&own.placed, pipe) > 0);
        let mut kept = Vec::from_iter(exits.iter().copied().filter(is_held));
        if kept.is_empty() {
            kept.extend(
                exits
                    .iter()
                    .max_by_key(|pipe| self.bookings.room(None, pipe, Reach::FreeRoom)),
            );
        }
        let mut limits = limits.clone();
        let others = pipes.all.iter().filter(is_exit);
        let others = others.filter(|pipe| kept.iter().all(|it| it.lanes != pipe.lanes));
        limits.barred.extend(others.flat_map(|pipe| &pipe.lanes));
        Some(self.plan(&limits)).filter(|plan| {
            let mut misfits = self.misfits(&plan.copies(known), terms, Reach::FreeRoom);
            plan.weakness() <= ideal.weakness()
                && plan.served(known) == ideal.served(known)
                && misfits.next().is_none()
        })
    }

    /// The plan that serves the most, and displaces only the lowest priorities that it must.
    fn claim(&self, terms: Terms, limits: &Limits, served: usize) -> Option<Plan> {
        let attempt = |priority| self.fit(terms, Reach::Below(priority), limits).0;
        let count = |plan: &Plan| plan.served(self.known).len();
        let best = Some(attempt(terms.priority)).filter(|best| count(best) > served)?;
        let mut milder = (terms.priority + 1..=LOWEST_PRIORITY).rev().map(attempt);
        milder
            .find(|plan| count(plan) >= count(&best))
            .or(Some(best))
    }

    /// How many copies the flow may have on a pipe.
    fn allowance(&self, pipe: &Pipe, terms: Terms, reach: Reach) -> u64 {
        if pipe.lanes.iter().any(|lane| self.evicted.contains(lane)) {
            return 0;
        }
        let startup = &self.known.startup;
        // After our start, the ingresses that have yet to return may be using the room.
        let is_unsure = startup.waits_for(Wait::Ingresses) && startup.waits_for(Wait::Joins);
        let room = if is_unsure {
            0
        } else {
            self.bookings.room(Some(self.flow), pipe, reach)
        };
        let own = self
            .bookings
            .usage(self.flow)
            .map_or(0, |own| copies_in(&own.placed, pipe));
        own.max(room / terms.rate)
    }

    /// The pipes with too many copies, each with its allowance.
    fn misfits(
        &self,
        copies: &Copies,
        terms: Terms,
        reach: Reach,
    ) -> impl Iterator<Item = (&Pipe, u64)> + use<'_> {
        let (pipes, mut counts) = (self.known.topology.pipes(), BTreeMap::<usize, u64>::new());
        for place in copies.iter().filter_map(|&lane| pipes.place_of(lane)) {
            *counts.entry(place).or_default() += 1;
        }
        counts.into_iter().filter_map(move |(place, count)| {
            let (pipe, allowance) = (
                &pipes.all[place],
                self.allowance(&pipes.all[place], terms, reach),
            );
            (count > allowance).then_some((pipe, allowance))
        })
    }

    fn fit(&self, terms: Terms, reach: Reach, limits: &Limits) -> (Plan, Limits) {
        let (pipes, mut limits) = (&self.known.topology.pipes().all, limits.clone());
        let full = pipes
            .iter()
            .filter(|pipe| self.allowance(pipe, terms, reach) == 0);
        limits.barred.extend(full.flat_map(|pipe| &pipe.lanes));
        let placed = self
            .bookings
            .usage(self.flow)
            .map_or(&[][..], |own| &own.placed);
        let mut plan = self.plan(&limits);
        for _ in 0..MOST_ROUNDS {
            let (copies, before) = (
                plan.copies(self.known),
                (limits.barred.len(), limits.is_single),
            );
            for (pipe, allowance) in self.misfits(&copies, terms, reach) {
                // Each set that crosses the pipe is a copy. Those that are there already come first.
                let mut used =
                    Vec::from_iter(pipe.lanes.iter().filter(|lane| copies.contains(lane)));
                used.sort_by_key(|lane| !placed.contains(lane));
                if used.len() as u64 > allowance {
                    limits.barred.extend(used.split_off(allowance as usize));
                } else {
                    limits.is_single = true;
                }
            }
            if before == (limits.barred.len(), limits.is_single) {
                break;
            }
            plan = self.plan(&limits);
        }
        (plan, limits)
    }
}

fn explain(plan: &mut Plan, refused: &BTreeSet<IpAddr>, full_link: [Node; 2]) {
    let all = plan
        .placements
        .iter_mut()
        .filter_map(|(_, placement)| placement.caveats.as_mut());
    for (egress, reason) in all.flat_map(|caveats| &mut caveats.unreached) {
        if refused.contains(egress) {
            *reason = Unreached::NoRoom(full_link);
        }
    }
}
