//! Moves trees to the best that they could be now. A packet carries its whole tree, so a move loses
//! and doubles nothing, provided that each egress stays with its ingress.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::SLICE;
use crate::api::traffic::{Move, Optimization};
use crate::api::{Filter, FlowColumns};
use crate::bier::{Flow, Objective, Tree};
use crate::pce::change::TreeKey;
use crate::pce::install::Placement;
use crate::pce::knowledge::Knowledge;
use crate::pce::plan::{Admission, Limits, Plan, Purpose};
use crate::pce::topology::{Kind, State};
use crate::pce::tree;

const PAUSE_AFTER_A_MOVE: Duration = Duration::from_millis(10);
const MOST_LISTED: usize = 100;

#[derive(Default)]
pub struct Optimizer {
    pass: Option<Pass>,
    /// Of the latest pass that an operator asked for.
    progress: Optimization,
    next_timed: Option<Instant>,
}

struct Pass {
    filter: Filter,
    /// Nobody is watching it, so it takes only links that have held for a while.
    is_timed: bool,
    last: Option<(IpAddr, TreeKey)>,
    due: Instant,
}

impl Optimizer {
    pub fn configure(&mut self, now: Instant, interval: Duration) {
        self.next_timed = (!interval.is_zero()).then(|| now + interval);
    }

    pub fn start(
        &mut self,
        now: Instant,
        filter: Filter,
        dry_run: bool,
    ) -> Result<&Optimization, String> {
        if self.pass.as_ref().is_some_and(|pass| !pass.is_timed) {
            return Err("another `optimize` is still running".into());
        }
        self.progress = Optimization {
            dry_run,
            running: true,
            ..Optimization::default()
        };
        self.pass = Some(Pass {
            filter,
            is_timed: false,
            last: None,
            due: now,
        });
        Ok(&self.progress)
    }

    pub fn progress(&self) -> &Optimization {
        &self.progress
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pass.as_ref().map(|pass| pass.due).or(self.next_timed)
    }

    /// Returns the flow that it has moved.
    pub fn work(&mut self, known: &mut Knowledge, now: Instant) -> Option<Flow> {
        let timed = || Pass {
            filter: Filter::default(),
            is_timed: true,
            last: None,
            due: now,
        };
        let pass = self.pass.get_or_insert_with(timed);
        let (mut unseen, limit) = (Optimization::default(), pass.filter.row_limit());
        let progress = if pass.is_timed {
            &mut unseen
        } else {
            &mut self.progress
        };
        for _ in 0..SLICE {
            pass.last = known
                .installs
                .after(pass.last)
                .next()
                .map(|(address, key, _)| (address, key));
            let Some((address, key)) = pass.last.filter(|_| progress.moved < limit) else {
                (progress.running, self.pass) = (false, None);
                self.configure(now, known.config.pce.optimize_interval.0);
                return None;
            };
            let is_first = |flow: &Flow| {
                known
                    .installs
                    .of_flow(*flow)
                    .next()
                    .is_some_and(|(first, _)| first == address)
            };
            let Some(flow) = key
                .flow()
                .filter(is_first)
                .filter(|flow| known.is_chosen(&pass.filter, *flow))
            else {
                continue;
            };
            progress.examined += 1;
            let Some((plan, [before, after])) = improve(known, flow, pass.is_timed) else {
                continue;
            };
            (progress.moved, progress.gain) = (
                progress.moved + 1,
                progress.gain + before.saturating_sub(after),
            );
            if progress.moves.len() < MOST_LISTED {
                let name = known.config.channel_policy(flow).name.map(String::from);
                progress.moves.push(Move {
                    name,
                    flow: FlowColumns::of(Some(flow)),
                    before,
                    after,
                });
            }
            if !progress.dry_run {
                for (address, placement) in plan.placements {
                    known.installs.place(address, key, placement);
                }
                pass.due = now + PAUSE_AFTER_A_MOVE;
                return Some(flow);
            }
        }
        None
    }
}

/// A better plan, with what its objective makes of the trees before and after.
fn improve(known: &Knowledge, flow: Flow, needs_proof: bool) -> Option<(Plan, [u64; 2])> {
    let admission = Admission {
        known,
        bookings: &known.bookings,
        flow,
        is_wanted: true,
        prefixes: &[],
        evicted: &[],
    };
    let plan = admission
        .admit(&Limits {
            purpose: Purpose::Afresh,
            ..Limits::default()
        })
        .plan;
    let (mut scores, mut weaknesses, mut is_timed) = ([0; 2], [0; 2], false);
    for (address, new) in &plan.placements {
        let (router, install) = known
            .routers
            .get(*address)
            .zip(known.installs.get(*address, TreeKey::Flow(flow)))?;
        let (old_tree, new_tree) = install.wanted().zip(new.tree.as_ref())?;
        let is_ours = known.controls(router, install) && known.can_install(router, Some(install));
        let is_settled =
            install.held() == Some(old_tree) && install.planned.caveats().inherited.is_none();
        // FIs change one set at a time, so there an egress must stay in its set.
        if !(is_ours
            && is_settled
            && is_safe(
                known,
                [old_tree, new_tree],
                install.fis.is_some(),
                needs_proof,
            ))
        {
            return None;
        }
        for (n, placement) in [&install.planned, new].into_iter().enumerate() {
            scores[n] += score(known, router.prefix, placement)?;
            weaknesses[n] += placement.weakness();
        }
        is_timed |= new.objective == Some(Objective::MinDelay);
    }
    // Measured delays wander.
    let margin = if is_timed { scores[0] / 10 } else { 0 };
    ((weaknesses[1], scores[1] + margin) < (weaknesses[0], scores[0])).then_some((plan, scores))
}

fn is_safe(known: &Knowledge, [old, new]: [&Tree; 2], keeps_sets: bool, needs_proof: bool) -> bool {
    let topology = &known.topology;
    let Some(graph) = topology
        .graph(new.sub_domain)
        .filter(|_| old.sub_domain == new.sub_domain)
    else {
        return false;
    };
    let [was, is] = [old, new].map(|tree| {
        let decaps = tree
            .bits()
            .iter()
            .flat_map(|&bit| graph.owners(bit))
            .filter(|it| it.kind == Kind::Decap);
        let mut all =
            Vec::from_iter(decaps.map(|decap| (decap.from, keeps_sets.then_some(decap.bit))));
        all.sort_unstable();
        all
    });
    let is_good = |&bit: &u32| {
        let is_heard = |node| !matches!(node, Some(router) if known.is_unheard(router));
        graph
            .owners(bit)
            .iter()
            .all(|link| link.state == State::Up && is_heard(link.from.router()))
            && (!needs_proof || topology.is_proven(new.sub_domain, bit))
    };
    let all = new.bits().iter().chain(new.second_bits());
    let mut added = all.filter(|bit| !old.bits().contains(bit) && !old.second_bits().contains(bit));
    was == is && old.second().is_some() <= new.second().is_some() && added.all(is_good)
}

fn score(known: &Knowledge, ingress: IpAddr, placement: &Placement) -> Option<u64> {
    let (tree, objective) = placement.tree.as_ref().zip(placement.objective)?;
    let graph = known.topology.graph_for(tree.sub_domain, objective)?;
    Some(
        [tree.bits(), tree.second_bits()]
            .map(|bits| tree::score(graph, ingress, bits, objective))
            .iter()
            .sum(),
    )
}
