//! Resolves each leg against the network, and builds the BIFTs from the result.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::legs::{Leg, Reach};
use super::probe::Prober;
use super::view::View;
use crate::bier::{
    Action, Adjacency, Bift, Branch, Egress, Encapsulation, Hop, Mode, Route, Target, Tunnel,
    Unusable,
};
use crate::config::agent::{AgentConfig, SubDomain};
pub use crate::model::network::AdjacencyState as State;
use crate::model::network::NextHop;

/// Where a leg leads at present.
#[derive(Clone, Debug)]
pub struct Course {
    pub state: State,
    pub next_hop: Option<NextHop>,
    /// Several where the route of a routed leg has several; none if it cannot be used.
    pub hops: Vec<Hop>,
}

impl Course {
    fn bare(state: State) -> Self {
        Self {
            state,
            next_hop: None,
            hops: Vec::new(),
        }
    }
}

/// A bit, and one leg that it takes.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub bit: u32,
    pub leg: usize,
    pub bfer: Option<IpAddr>,
}

#[derive(Default)]
pub struct Plan {
    /// In the order of the legs.
    pub courses: Vec<Course>,
    /// By sub-domain, then by bit.
    pub entries: Vec<Entry>,
    pub bifts: BTreeMap<u32, Bift>,
    pub neighbors: BTreeSet<NextHop>,
    pub routes: BTreeSet<IpAddr>,
    /// Some answer from the kernel is still to come.
    pub incomplete: bool,
}

pub struct Planner<'a> {
    pub config: &'a AgentConfig,
    pub legs: &'a [Leg],
    pub view: &'a View,
    pub prober: &'a Prober,
    pub plan: Plan,
}

impl<'a> Planner<'a> {
    pub fn run(mut self) -> Plan {
        self.plan.courses = self.legs.iter().map(|leg| self.course(leg)).collect();
        for sub_domain in &self.config.sub_domains {
            let entries = self.entries(sub_domain);
            self.add_bifts(sub_domain, &entries);
            self.plan.entries.extend(entries);
        }
        self.plan
    }

    fn course(&mut self, leg: &Leg) -> Course {
        match &leg.reach {
            Reach::Decap => Course::bare(State::Up),
            Reach::Nowhere => Course::bare(State::NoRoute),
            Reach::Connected { interface, address } => match self.view.link(interface) {
                Some(link) => self.course_by(NextHop {
                    ifindex: link.index,
                    address: *address,
                }),
                None => Course::bare(State::NoInterface),
            },
            Reach::Routed(remote) => {
                let Some(route) = self.route(*remote) else {
                    return Course::bare(State::Resolving);
                };
                let mut courses: Vec<_> = route.iter().map(|hop| self.course_by(*hop)).collect();
                courses.sort_by_key(|course| course.state);
                let merge = |mut best: Course, other: Course| {
                    if other.state == best.state {
                        best.hops.extend(other.hops);
                    }
                    best
                };
                (courses.into_iter().reduce(merge)).unwrap_or(Course::bare(State::NoRoute))
            }
        }
    }

    fn route(&mut self, address: IpAddr) -> Option<&'a [NextHop]> {
        let route = self.view.route(address);
        self.plan.routes.insert(address);
        self.plan.incomplete |= route.is_none();
        route
    }

    fn course_by(&mut self, next_hop: NextHop) -> Course {
        let unusable = |state| Course {
            next_hop: Some(next_hop),
            ..Course::bare(state)
        };
        let Some(link) = self.view.links.get(&next_hop.ifindex) else {
            return unusable(State::NoInterface);
        };
        let Some(source) = link.mac else {
            return unusable(State::NotEthernet);
        };
        self.plan.neighbors.insert(next_hop);
        if !link.up {
            return unusable(State::LinkDown);
        }
        let neighbor = self.view.neighbor(next_hop);
        let silent = self.prober.is_silent(next_hop).unwrap_or(neighbor.failed);
        let Some(destination) = neighbor.mac else {
            self.plan.incomplete |= !silent;
            return unusable(match silent {
                true => State::Unresolved,
                false => State::Resolving,
            });
        };
        Course {
            state: if silent { State::Silent } else { State::Up },
            next_hop: Some(next_hop),
            hops: vec![Hop {
                ifindex: link.index,
                mtu: link.mtu,
                source,
                destination,
            }],
        }
    }

    fn legs_in(&self, sub_domain: u8) -> impl Iterator<Item = (usize, &'a Leg)> + use<'a> {
        (self.legs.iter().enumerate()).filter(move |(_, leg)| leg.sub_domain == sub_domain)
    }

    fn nowhere(&self, sub_domain: &SubDomain) -> Option<usize> {
        let mut legs = self.legs_in(sub_domain.id);
        legs.find_map(|(index, leg)| (leg.reach == Reach::Nowhere).then_some(index))
    }

    fn entries(&mut self, sub_domain: &SubDomain) -> Vec<Entry> {
        let fixed = |(leg, Leg { bit, .. }): (usize, &Leg)| {
            let bfer = None;
            bit.map(|bit| Entry { bit, leg, bfer })
        };
        let mut entries: Vec<_> = self.legs_in(sub_domain.id).filter_map(fixed).collect();
        let nowhere = self.nowhere(sub_domain);
        for bfer in &sub_domain.bfers {
            if Some(bfer.bfr_id) == sub_domain.bfr_id {
                continue;
            }
            let route = self.route(bfer.prefix).unwrap_or_default().iter();
            let mut legs: Vec<_> = route
                .filter_map(|hop| self.neighbor_at(sub_domain.id, *hop))
                .collect();
            if legs.is_empty() {
                legs.extend(nowhere);
            }
            entries.extend(legs.into_iter().map(|leg| Entry {
                bit: bfer.bfr_id.into(),
                leg,
                bfer: Some(bfer.prefix),
            }));
        }
        entries.sort_by_key(|entry| entry.bit);
        entries
    }

    /// The BIER neighbour that a route leads to. An IGP may know it by another address than the
    /// config does, a link-local one for example, and then the MAC address tells.
    fn neighbor_at(&mut self, sub_domain: u8, hop: NextHop) -> Option<usize> {
        let on_link: Vec<_> = (self.legs_in(sub_domain))
            .filter_map(|(leg, _)| Some((leg, self.plan.courses[leg].next_hop?)))
            .filter(|(_, theirs)| theirs.ifindex == hop.ifindex)
            .collect();
        let exact = on_link.iter().find(|(_, theirs)| *theirs == hop);
        if exact.is_some() || on_link.is_empty() {
            return exact.map(|(leg, _)| *leg);
        }
        let mac = self.course_by(hop).hops.first()?.destination;
        let same = |(leg, theirs)| (self.view.neighbor(theirs).mac == Some(mac)).then_some(leg);
        on_link.into_iter().find_map(same)
    }

    fn add_bifts(&mut self, sub_domain: &SubDomain, entries: &[Entry]) {
        let bsl = sub_domain.bsl;
        for si in 0..=u32::from(sub_domain.max_si) {
            let end_of = |sets| entries.partition_point(|entry| entry.bit <= sets * bsl.bits());
            let entries = &entries[end_of(si)..end_of(si + 1)];
            let bift = Bift {
                bsl,
                encapsulation: sub_domain.encapsulation,
                nibble: sub_domain.nibble.unwrap_or(match sub_domain.encapsulation {
                    Encapsulation::Ethernet => 0,
                    Encapsulation::Mpls => 5,
                }),
                seed: crc32fast::hash(self.config.router.bfr_prefix.to_string().as_bytes()),
                branches: match sub_domain.mode {
                    Mode::Te => self.te_branches(sub_domain, si, entries),
                    Mode::Bier => self.plain_branches(sub_domain, si, entries),
                },
            };
            self.plan.bifts.insert(sub_domain.bift_id + si, bift);
        }
    }

    fn te_branches(&self, sub_domain: &SubDomain, si: u32, entries: &[Entry]) -> Vec<Branch> {
        let adjacencies: Vec<_> = entries
            .chunk_by(|a, b| are_alternatives(self.legs, a, b))
            .map(|members| Adjacency {
                position: sub_domain.bsl.locate(members[0].bit).1,
                targets: self.targets(members, si),
            })
            .collect();
        Bift::te_branches(sub_domain.bsl, &adjacencies)
    }

    fn plain_branches(&self, sub_domain: &SubDomain, si: u32, entries: &[Entry]) -> Vec<Branch> {
        let routes: Vec<_> = entries
            .chunk_by(|a, b| a.bit == b.bit)
            .map(|members| Route {
                position: sub_domain.bsl.locate(members[0].bit).1,
                targets: (self.targets(members, si).into_iter())
                    .map(|(target, _)| target)
                    .collect(),
            })
            .collect();
        let unrouted = Target {
            counter: (self.nowhere(sub_domain)).map_or(0, |leg| self.legs[leg].counter),
            action: Action::Drop(Unusable::NoRoute),
        };
        Bift::plain_branches(sub_domain.bsl, &routes, unrouted)
    }

    /// The best members stand in for the others, in their places, so that one member's failure
    /// moves no flow but its own.
    fn targets(&self, members: &[Entry], si: u32) -> Vec<(Target, bool)> {
        if let [only] = members {
            let hops = self.plan.courses[only.leg].hops.len().max(1);
            return (0..hops).map(|n| self.target(only.leg, n, si)).collect();
        }
        let state = |member: &Entry| self.plan.courses[member.leg].state;
        let best = members.iter().map(state).min();
        let is_best = |member: &&Entry| Some(state(member)) == best;
        let mut stand_ins = members.iter().filter(is_best).cycle();
        (members.iter())
            .filter_map(|member| Some(member).filter(is_best).or_else(|| stand_ins.next()))
            .map(|member| self.target(member.leg, 0, si))
            .collect()
    }

    fn target(&self, index: usize, hop: usize, si: u32) -> (Target, bool) {
        let (leg, course) = (&self.legs[index], &self.plan.courses[index]);
        let action = match (&leg.reach, course.hops.get(hop), course.state) {
            (Reach::Decap, ..) => Action::Decap,
            (reach, Some(&hop), _) => Action::Send(Egress {
                bift_id: leg.bift_id + si,
                hop,
                tunnel: match *reach {
                    Reach::Routed(remote) => Some(Tunnel {
                        local: self.config.router.bfr_prefix,
                        remote,
                    }),
                    _ => None,
                },
            }),
            (.., State::NoRoute) => Action::Drop(Unusable::NoRoute),
            (.., State::Resolving | State::Unresolved) => Action::Drop(Unusable::Unresolved),
            _ => Action::Drop(Unusable::LinkDown),
        };
        let counter = leg.counter;
        (Target { counter, action }, leg.dnc)
    }
}

/// Whether a packet takes one of the two entries, rather than both.
pub fn are_alternatives(legs: &[Leg], a: &Entry, b: &Entry) -> bool {
    let (ours, theirs) = (&legs[a.leg], &legs[b.leg]);
    (ours.sub_domain, a.bit, ours.ecmp) == (theirs.sub_domain, b.bit, theirs.ecmp)
        && (ours.ecmp.is_some() || a.bfer.is_some())
}
