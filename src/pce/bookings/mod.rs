//! The bandwidth that each flow has on each lane.
//!
//! Two sums are kept. What is *taken* has all that an ingress may be sending, so the room that a tree
//! leaves is given to another only once its ingress has confirmed. What is *planned* is how things will
//! be, by priority.
//!
//! A flow that needs the room of lower priorities does not take it, but *claims* it. The link is then
//! planned past its capacity, `shedding` chooses who gives way, and the flow is among the `Waiting`
//! until they have gone. Nothing here is stored: it all follows from the installs.

mod shedding;
mod terms;
mod waiting;

use std::collections::BTreeSet;

use foldhash::HashMap;

use self::shedding::{Eviction, Tenant, choose};
pub use self::terms::{Terms, wire_rate};
pub use self::waiting::Waiting;
use super::topology::{Lane, Pipe, Pipes};
use crate::bier::Flow;
use crate::config::pce::LOWEST_PRIORITY;

/// Sorted, with a lane once for each copy that it carries.
pub type Copies = Vec<Lane>;

#[derive(Clone, Default)]
pub struct Bookings {
    flows: HashMap<Flow, Booking>,
    loads: HashMap<Lane, Load>,
    /// These two are for `shedding` and for `Waiting` to look at.
    grown: BTreeSet<Lane>,
    freed: BTreeSet<Lane>,
    last_serial: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Load {
    taken: u64,
    planned: [u64; LOWEST_PRIORITY as usize + 1],
}

/// One flow's trees, at all its ingresses.
#[derive(Clone, Default, PartialEq)]
pub struct Usage {
    pub placed: Copies,
    /// These include those that are placed.
    pub sent: Copies,
    /// Its ingresses would take it off a link if they were told to.
    pub is_movable: bool,
}

#[derive(Clone, PartialEq)]
struct Booking {
    terms: Terms,
    usage: Usage,
    claim: Copies,
    /// Lower for one that has been there longer.
    serial: u64,
}

/// What a flow may count on, beside free room.
#[derive(Clone, Copy)]
pub enum Reach {
    FreeRoom,
    /// All that is not planned for this priority or a higher one.
    Below(u8),
}

/// Each lane as often as either has it.
pub fn union(a: &[Lane], b: &[Lane]) -> Copies {
    let (mut all, mut rest) = (Vec::with_capacity(a.len()), b);
    for lane in a {
        let (before, after) = rest.split_at(rest.iter().take_while(|other| *other < lane).count());
        all.extend(before.iter().chain([lane]));
        rest = after.strip_prefix(&[*lane]).unwrap_or(after);
    }
    all.extend(rest);
    all
}

pub fn copies_in(copies: &[Lane], pipe: &Pipe) -> u64 {
    let count =
        |lane| copies.partition_point(|it| it <= lane) - copies.partition_point(|it| it < lane);
    pipe.lanes.iter().map(count).sum::<usize>() as u64
}

impl Booking {
    /// What cannot be moved is as good as the highest.
    fn rank(&self) -> usize {
        usize::from(self.terms.priority) * usize::from(self.usage.is_movable)
    }

    fn rate_in(&self, copies: &[Lane], pipe: &Pipe) -> u64 {
        self.terms.rate * copies_in(copies, pipe).max(copies_in(&self.claim, pipe))
    }
}

impl Bookings {
    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    pub fn terms(&self, flow: Flow) -> Option<Terms> {
        Some(self.flows.get(&flow)?.terms)
    }

    pub fn usage(&self, flow: Flow) -> Option<&Usage> {
        Some(&self.flows.get(&flow)?.usage)
    }

    pub fn has_claim(&self, flow: Flow) -> bool {
        self.flows.get(&flow).is_some_and(|it| !it.claim.is_empty())
    }

    /// `None` for `claim` leaves that as it is.
    pub fn book(&mut self, flow: Flow, new: Option<(Terms, Usage)>, claim: Option<Copies>) {
        let old = self.flows.remove(&flow);
        let new = new.map(|(terms, usage)| Booking {
            terms,
            usage,
            claim: claim
                .or_else(|| Some(old.as_ref()?.claim.clone()))
                .unwrap_or_default(),
            serial: old.as_ref().map_or(self.last_serial + 1, |old| old.serial),
        });
        let new = new.filter(|new| !new.usage.sent.is_empty() || !new.claim.is_empty());
        self.last_serial += 1;
        if old != new {
            self.replace(old.as_ref(), new.as_ref());
        }
        self.flows.extend(new.map(|new| (flow, new)));
    }

    fn replace(&mut self, old: Option<&Booking>, new: Option<&Booking>) {
        let [before, after] = [old, new].map(|booking| {
            let part = |it: &Booking| {
                (
                    it.terms.rate,
                    it.rank(),
                    union(&it.usage.sent, &it.claim),
                    union(&it.usage.placed, &it.claim),
                )
            };
            booking.map(part).unwrap_or_default()
        });
        let all = union(&before.2, &after.2);
        for &lane in all.chunk_by(Lane::eq).map(|same| &same[0]) {
            let [was, is] = [&before, &after].map(|(rate, rank, taken, planned)| {
                let sum = |copies: &Copies| {
                    rate * copies
                        .iter()
                        .skip(copies.partition_point(|it| *it < lane))
                        .take_while(|it| **it == lane)
                        .count() as u64
                };
                (sum(taken), sum(planned), *rank)
            });
            if was == is {
                continue;
            }
            let load = self.loads.entry(lane).or_default();
            load.taken = load.taken - was.0 + is.0;
            load.planned[was.2] -= was.1;
            load.planned[is.2] += is.1;
            let is_demoted = was.1 > 0 && is.1 > 0 && is.2 > was.2;
            self.grown
                .extend((is.1 > was.1 || is_demoted).then_some(lane));
            self.freed
                .extend((is.0 < was.0 || is.1 < was.1 || is_demoted).then_some(lane));
            if *load == Load::default() {
                self.loads.remove(&lane);
            }
        }
    }

    fn sum(&self, pipe: &Pipe, reach: Reach) -> u64 {
        let loads = pipe.lanes.iter().filter_map(|lane| self.loads.get(lane));
        let part = |load: &Load| match reach {
            Reach::FreeRoom => load.taken,
            Reach::Below(priority) => load.planned[..=priority.into()].iter().sum(),
        };
        loads.map(part).sum()
    }

    pub fn planned(&self, pipe: &Pipe) -> u64 {
        self.sum(pipe, Reach::Below(LOWEST_PRIORITY))
    }

    /// What the flow could have of the pipe, with what it has already.
    pub fn room(&self, flow: Option<Flow>, pipe: &Pipe, reach: Reach) -> u64 {
        let own = flow
            .and_then(|flow| self.flows.get(&flow))
            .map_or(0, |own| match reach {
                Reach::FreeRoom => own.rate_in(&own.usage.sent, pipe),
                Reach::Below(priority) if own.rank() <= priority.into() => {
                    own.rate_in(&own.usage.placed, pipe)
                }
                Reach::Below(_) => 0,
            });
        pipe.capacity.saturating_sub(self.sum(pipe, reach) - own)
    }

    pub fn take_freed(&mut self) -> BTreeSet<Lane> {
        std::mem::take(&mut self.freed)
    }

    /// The links' capacities may have changed.
    pub fn review_all(&mut self) {
        self.grown.extend(self.loads.keys());
    }

    pub fn has_review(&self) -> bool {
        !self.grown.is_empty()
    }

    /// One pipe at a time, for those who leave it may leave others too.
    pub fn next_eviction(&mut self, pipes: &Pipes) -> Option<Eviction> {
        while let Some(lane) = self.grown.pop_first() {
            let Some(pipe) = pipes.of(lane) else { continue };
            let excess = self.planned(pipe).saturating_sub(pipe.capacity);
            let flows = if excess > 0 {
                choose(self.tenants(pipe), excess)
            } else {
                Vec::new()
            };
            if !flows.is_empty() {
                self.grown.insert(lane);
                return Some(Eviction {
                    lanes: pipe.lanes.clone(),
                    flows,
                });
            }
        }
        None
    }

    /// A flow that was told to leave these lanes, and has not, is not asked again until it changes.
    pub fn excuse(&mut self, flow: Flow, lanes: &[Lane]) {
        let Some(booking) = self.flows.get(&flow) else {
            return;
        };
        if booking
            .usage
            .placed
            .iter()
            .chain(&booking.claim)
            .any(|lane| lanes.contains(lane))
        {
            let (terms, mut usage) = (booking.terms, booking.usage.clone());
            usage.is_movable = false;
            self.book(flow, Some((terms, usage)), Some(Vec::new()));
        }
    }

    fn tenants(&self, pipe: &Pipe) -> Vec<Tenant> {
        let movable = self.flows.iter().filter(|(_, it)| it.usage.is_movable);
        let all = movable.map(|(&flow, it)| Tenant {
            flow,
            priority: it.terms.priority,
            rate: it.rate_in(&it.usage.placed, pipe),
            serial: it.serial,
        });
        all.filter(|tenant| tenant.rate > 0).collect()
    }
}
