//! What the failure of a router or a link would cost. Flows are planned as they would be, on a copy of
//! the bookings, and nothing is sent.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use super::SLICE;
use crate::api::traffic::{Fate, FateRow, Forecast};
use crate::api::{Answer, FlowColumns, Reply, Ticket};
use crate::bier::Flow;
use crate::pce::bookings::{Bookings, Usage};
use crate::pce::install::Placement;
use crate::pce::knowledge::Knowledge;
use crate::pce::plan::{Admission, Limits, Plan};
use crate::pce::topology::{Lane, Node};
use crate::pce::tree::Unreached;
use crate::pcep::model::Drain;

const MOST_WAITING: usize = 8;
const MOST_LISTED: usize = 1000;

#[derive(Default)]
pub struct Forecasts {
    questions: VecDeque<(Ticket, Drain)>,
    /// Of the first question.
    study: Option<Study>,
    answers: VecDeque<(Ticket, Answer)>,
    last_ticket: u64,
}

struct Study {
    failed: Limits,
    bookings: Bookings,
    /// The last is next.
    unplanned: Vec<Flow>,
    evicted: BTreeMap<Flow, Vec<Lane>>,
    /// Each with the egresses that it loses.
    fates: BTreeMap<Flow, (Fate, BTreeSet<IpAddr>)>,
}

impl Forecasts {
    pub fn ask(&mut self, failure: Drain) -> Result<Ticket, String> {
        if self.questions.len() >= MOST_WAITING {
            return Err("too many `what-if`s are running; try again".into());
        }
        self.last_ticket += 1;
        self.questions
            .push_back((Ticket(self.last_ticket), failure));
        Ok(Ticket(self.last_ticket))
    }

    pub fn has_work(&self) -> bool {
        !self.questions.is_empty()
    }

    pub fn work(&mut self, known: &Knowledge) {
        let Some(&(ticket, failure)) = self.questions.front() else {
            return;
        };
        let study = self
            .study
            .get_or_insert_with(|| Study::new(known, &failure));
        if !(0..SLICE).all(|_| study.step(known)) {
            self.answers
                .push_back((ticket, Answer::Whole(Reply::of(study.forecast(known)))));
            self.study = None;
            self.questions.pop_front();
        }
    }

    pub fn poll_answer(&mut self) -> Option<(Ticket, Answer)> {
        self.answers.pop_front()
    }
}

/// Whether the tree has a failed link, or a failed router's decap.
fn crosses(known: &Knowledge, placement: &Placement, failed: &Limits) -> bool {
    let Some(tree) = &placement.tree else {
        return false;
    };
    let graph = known.topology.graph(tree.sub_domain).into_iter();
    let mut links = graph.flat_map(|graph| {
        tree.bits()
            .iter()
            .chain(tree.second_bits())
            .flat_map(|&bit| graph.owners(bit))
    });
    links.any(|link| failed.barred.contains(&(tree.sub_domain, link.lane())))
}

impl Study {
    fn new(known: &Knowledge, failure: &Drain) -> Self {
        let mut failed = Limits::default();
        for (sub_domain, graph) in known.topology.graphs() {
            let dead = failure
                .peer
                .is_none()
                .then_some(Node::Router(failure.router));
            let links = graph
                .adjacencies()
                .iter()
                .filter(|link| link.is_in(failure) || Some(link.to) == dead);
            failed
                .barred
                .extend(links.map(|link| (sub_domain, link.lane())));
        }
        let hit = known
            .installs
            .iter()
            .filter(|(.., install)| crosses(known, &install.planned, &failed));
        let mut unplanned = Vec::from_iter(BTreeSet::from_iter(
            hit.filter_map(|(_, key, _)| key.flow()),
        ));
        unplanned.sort_by_key(|&flow| known.bookings.terms(flow).map(|terms| terms.priority));
        unplanned.reverse();
        Self {
            failed,
            bookings: known.bookings.clone(),
            unplanned,
            evicted: BTreeMap::new(),
            fates: BTreeMap::new(),
        }
    }

    /// Says whether there was anything left to do.
    fn step(&mut self, known: &Knowledge) -> bool {
        if let Some(flow) = self.unplanned.pop() {
            self.plan(known, flow);
        } else if let Some(eviction) = self.bookings.next_eviction(known.topology.pipes()) {
            for flow in eviction.flows {
                self.evicted
                    .entry(flow)
                    .or_default()
                    .extend(&eviction.lanes);
                self.plan(known, flow);
                self.bookings.excuse(flow, &eviction.lanes);
            }
        } else {
            return false;
        }
        true
    }

    fn plan(&mut self, known: &Knowledge, flow: Flow) {
        let evicted = self.evicted.get(&flow).map_or(&[][..], Vec::as_slice);
        let admission = Admission {
            known,
            bookings: &self.bookings,
            flow,
            is_wanted: true,
            prefixes: &[],
            evicted,
        };
        let admitted = admission.admit(&self.failed);
        let plan = admitted.claim.unwrap_or(admitted.plan);
        if let Some(terms) = self.bookings.terms(flow) {
            let placed = plan.copies(known);
            let usage = Usage {
                sent: placed.clone(),
                placed,
                is_movable: true,
            };
            self.bookings
                .book(flow, Some((terms, usage)), Some(Vec::new()));
        }
        let served = known
            .installs
            .of_flow(flow)
            .flat_map(|(_, install)| install.planned.served(&known.topology));
        let lost = &BTreeSet::from_iter(served) - &self.survivors(known, &plan);
        let mut unreached = plan
            .placements
            .iter()
            .flat_map(|(_, it)| &it.caveats().unreached);
        let fate = if lost.is_empty() {
            Fate::Moved
        } else if unreached
            .any(|(egress, why)| lost.contains(egress) && matches!(why, Unreached::NoRoom(_)))
        {
            Fate::SqueezedOut
        } else {
            Fate::CutOff
        };
        self.fates.insert(flow, (fate, lost));
    }

    /// A tree that is written in a router's config stays on the failed bits.
    fn survivors(&self, known: &Knowledge, plan: &Plan) -> BTreeSet<IpAddr> {
        let whole = plan
            .placements
            .iter()
            .filter(|(_, it)| !crosses(known, it, &self.failed));
        whole
            .flat_map(|(_, it)| it.served(&known.topology))
            .collect()
    }

    /// The worst come first.
    fn forecast(&self, known: &Knowledge) -> Forecast {
        let mut all = Vec::from_iter(&self.fates);
        all.sort_by_key(|(_, (fate, _))| std::cmp::Reverse(*fate as u8));
        let count = |wanted| all.iter().filter(|(_, (fate, _))| *fate == wanted).count();
        let row = |&(&flow, (fate, lost)): &(&Flow, &(Fate, BTreeSet<IpAddr>))| FateRow {
            name: known.config.channel_policy(flow).name.map(String::from),
            flow: FlowColumns::of(Some(flow)),
            fate: *fate,
            egress: lost
                .iter()
                .map(|&egress| known.topology.router_name(egress))
                .collect(),
            reason: (*fate == Fate::SqueezedOut).then(|| "no way has the bandwidth".into()),
        };
        Forecast {
            moved: count(Fate::Moved),
            squeezed_out: count(Fate::SqueezedOut),
            cut_off: count(Fate::CutOff),
            channels: all.iter().take(MOST_LISTED).map(row).collect(),
        }
    }
}
