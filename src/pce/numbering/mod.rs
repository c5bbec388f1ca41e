//! Gives BFR-ids and bits to the routers that discover their links.
//!
//! Nothing is stored here. Each router keeps its own *grant* and a copy of the domain's *charter*,
//! whose *ledger* has every bit that may be in use anywhere, and gives both back to every PCE.
//!
//! A change is made in a round:
//!
//! 1. `Census` finds who belongs to the domain. Nothing goes on unless most of them obey this PCE.
//! 2. `draft` works out the next charter and grants, with the help of `layout`.
//! 3. The charter goes out alone, and so reserves the new bits.
//! 4. Once most routers have reported it, the grants follow.
//!
//! Any later PCE that has a majority thus hears of every bit that was given, even to a router that it
//! cannot reach, and a PCE on the smaller side of a split gives none.

mod bits;
mod census;
mod describe;
mod draft;
mod grants;
mod idle;
mod ids;
mod layout;
mod members;
mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::census::Census;
use self::census::{is_alive, state_at};
pub use self::draft::Shortfalls;
use self::draft::{Draft, Facts, Untidiness};
use self::grants::{LinkKey, key_of};
use self::idle::IdleBits;
use self::members::{Member, Members, Standing};
use self::settings::Declared;
use super::knowledge::Knowledge;
use super::lull::Lull;
use super::presence;
use super::queue::Queue;
use super::startup::Wait;
use crate::config::domain::Domain;
use crate::model::{Deadlines, Event};
use crate::pcep::Session;
use crate::pcep::model::{Assignment, BfrInfo, Charter, Grant, Holding, Neighborhood, Sighting};

/// Between two drafts, so that a burst of reports costs few rounds. Each round tells every router.
const SPACING: Duration = Duration::from_millis(10);
const SPACING_PER_ROUTER: Duration = Duration::from_micros(200);
/// Between looks at the trees, while bits are on their way out.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A bit that has been taken from its routers is not given again for so long. By then a neighbour
/// that was cut off has stopped sending on its link.
const REST: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Spacing,
    Look,
}

pub struct Numberer {
    members: Members,
    round: Option<Round>,
    /// What each session was last sent.
    sent: BTreeMap<IpAddr, Assignment>,
    awake: Queue<IpAddr>,
    /// Something has changed since the last draft.
    is_stale: bool,
    /// The last draft had a step that waits for the trees and detours.
    is_waiting: bool,
    /// Sets that are laid out for part of a crowd would soon be replaced.
    arrivals: Lull,
    timers: Deadlines<Timer>,
    dismissed: BTreeSet<LinkKey>,
    leaving: (BTreeSet<u32>, IdleBits),
    resting: (BTreeSet<u32>, IdleBits),
    untidiness: Untidiness,
    shortfalls: Shortfalls,
}

/// A charter that waits for its majority.
struct Round {
    charter: Arc<Charter>,
    grants: BTreeMap<IpAddr, Grant>,
    /// The routers that had bits before it, by BFR-prefix, which alone are sent it.
    natives: BTreeSet<IpAddr>,
    /// The voters that have not reported it, and how many more must.
    undecided: BTreeSet<IpAddr>,
    needed: usize,
}

impl Default for Numberer {
    fn default() -> Self {
        Self {
            members: Members::default(),
            round: None,
            sent: BTreeMap::new(),
            awake: Queue::default(),
            is_stale: false,
            is_waiting: false,
            arrivals: Lull::default(),
            timers: Deadlines::default(),
            dismissed: BTreeSet::new(),
            leaving: (BTreeSet::new(), IdleBits::new(LOOK_INTERVAL)),
            resting: (BTreeSet::new(), IdleBits::new(REST)),
            untidiness: Untidiness::default(),
            shortfalls: Shortfalls::default(),
        }
    }
}

impl Numberer {
    /// A reload gives up the links that are down, as it does in the topology.
    pub fn configure(&mut self, known: &mut Knowledge, file: &Domain) {
        self.change_members(known, |members, known| {
            members.configure(Declared::new(&known.config, file))
        });
        let down = self.members.all().iter().flat_map(|(&prefix, member)| {
            let links = member.grant().into_iter().flat_map(|grant| &grant.links);
            let down = links.filter(|link| !is_alive(state_at(member, &link.cable)));
            down.map(move |link| key_of(prefix, &link.cable))
        });
        self.dismissed = down.collect();
    }

    /// Every change to the members goes through here, which keeps the topology in line with the charter.
    fn change_members<T>(
        &mut self,
        known: &mut Knowledge,
        change: impl FnOnce(&mut Members, &Knowledge) -> T,
    ) -> T {
        let before = self.members.charter().cloned();
        let result = change(&mut self.members, known);
        self.is_stale = true;
        if self.members.charter() != before.as_ref() {
            for member in self.members.all().values() {
                publish(known, &self.members, member);
                self.awake
                    .extend(member.is_obeyed.then_some(member.address));
            }
        }
        result
    }

    pub fn take_neighborhood(&mut self, address: IpAddr, neighborhood: Neighborhood) {
        let alive = neighborhood
            .neighbors
            .iter()
            .filter(|seen| is_alive(Some(seen.state)));
        for seen in alive {
            self.dismissed
                .remove(&key_of(neighborhood.bfr_prefix, &seen.cable));
        }
        self.members.take_neighborhood(address, neighborhood);
    }

    pub fn take_holding(&mut self, known: &mut Knowledge, address: IpAddr, holding: Holding) {
        let Some(claimed) = self.members.claimed_by(address) else {
            return;
        };
        if !self.members.all().contains_key(&claimed) {
            self.arrivals.note_change();
        }
        presence::note_discovery(known, address, claimed, holding.assignment.is_some());
        if !holding.is_obeyed {
            self.sent.remove(&address);
        }
        self.change_members(known, |members, _| members.take_holding(address, holding));
        let Some(member) = self.members.at(address) else {
            return;
        };
        publish(known, &self.members, member);
        self.awake.push(address);
        self.count_vote(known, claimed);
    }

    /// A router that has synchronised under another BFR-prefix, or with no report of discovery, has
    /// given up what it had.
    pub fn end_sync(&mut self, known: &mut Knowledge, address: IpAddr) {
        self.is_stale = true;
        for former in self.members.formerly_at(address) {
            self.forget(known, former);
            if self.members.has_reported(address) {
                known.topology.forget_reports(former);
                known.topology.forget(former);
                known.topology.forget_links(former);
            }
        }
    }

    pub fn session_lost(&mut self, known: &mut Knowledge, address: IpAddr) {
        self.sent.remove(&address);
        if let Some(prefix) = self.change_members(known, |members, _| members.session_lost(address))
        {
            if let Some(member) = self.members.all().get(&prefix) {
                publish(known, &self.members, member);
            }
            self.count_vote(known, prefix);
        }
    }

    pub fn forget(&mut self, known: &mut Knowledge, prefix: IpAddr) {
        self.round = None;
        known.topology.describe(prefix, None);
        self.change_members(known, |members, _| members.forget(prefix));
    }

    pub fn forget_id(&mut self, id: u16) {
        self.members.forget_id(id);
        self.is_stale = true;
    }

    /// Something that drafts depend on has changed elsewhere.
    pub fn mark(&mut self) {
        self.is_stale = true;
    }

    fn count_vote(&mut self, known: &mut Knowledge, prefix: IpAddr) {
        let Some((round, member)) = self.round.as_mut().zip(self.members.all().get(&prefix)) else {
            return;
        };
        let held = member.held.as_ref().map(|held| &held.charter);
        let ours = round.charter.stamp;
        let is_for = held == Some(&round.charter);
        let is_rival =
            |other: &Arc<Charter>| other.stamp.domain == ours.domain && other.stamp.age >= ours.age;
        if is_for || !member.is_obeyed {
            round.needed -= usize::from(round.undecided.remove(&prefix) && is_for);
        }
        if !is_for && held.is_some_and(is_rival) || round.undecided.len() < round.needed {
            self.round = None;
        }
        self.conclude_round(known);
    }

    fn conclude_round(&mut self, known: &mut Knowledge) {
        let Some(Round {
            charter, grants, ..
        }) = self.round.take_if(|round| round.needed == 0)
        else {
            return;
        };
        let (assignment, routers) = (charter.stamp.to_string(), grants.len() as u32);
        let members = self.members.all();
        if grants
            .iter()
            .any(|(prefix, new)| members.get(prefix).and_then(Member::grant) != Some(new))
        {
            Event::DomainNumbered {
                assignment,
                routers,
            }
            .emit();
        }
        self.awake.extend(
            grants
                .keys()
                .filter_map(|prefix| Some(members.get(prefix)?.address)),
        );
        self.change_members(known, |members, _| members.commit(charter, grants));
    }

    fn spacing(&self) -> Duration {
        SPACING.max(SPACING_PER_ROUTER * self.members.all().len() as u32)
    }

    pub fn watch_arrivals(&mut self, now: Instant) {
        self.is_stale |= self.arrivals.has_come(now, self.spacing());
    }

    /// `at_once` is any time that has come.
    pub fn arrivals_deadline(&self, at_once: Instant) -> Option<Instant> {
        self.arrivals.deadline(at_once)
    }

    pub fn has_work(&self) -> bool {
        self.is_stale
            && self.round.is_none()
            && !self.arrivals.is_waiting()
            && self.timers.get(&Timer::Spacing).is_none()
            && !self.members.all().is_empty()
    }

    /// Starts a round, if anything is to change.
    pub fn work(&mut self, known: &mut Knowledge, now: Instant, is_calm: bool) {
        self.is_stale = false;
        self.timers.set(Timer::Spacing, now + self.spacing());
        let census = Census::take(&self.members, known);
        if !census.has_majority() || awaits_routers(known, &census) {
            return;
        }
        let nothing = BTreeSet::new();
        let draft = draft::draft(&Facts {
            known,
            members: &self.members,
            census: &census,
            dismissed: &self.dismissed,
            removable: self.leaving.1.ripe(),
            releasable: if has_unheard_nodes(known) {
                &nothing
            } else {
                self.resting.1.ripe()
            },
            is_calm,
            untidiness: self.untidiness,
        });
        let is_change = self.is_change(&census, &draft);
        let Draft {
            charter, grants, ..
        } = draft;
        let is_founding = charter.stamp.age == 1;
        let round = Round {
            charter: charter.into(),
            grants,
            natives: census
                .natives
                .keys()
                .copied()
                .filter(|_| !is_founding)
                .collect(),
            needed: if is_founding {
                0
            } else {
                census.size() / 2 + 1
            },
            undecided: census.voters,
        };
        let is_pending = draft.is_waiting || !draft.leaving.is_empty() || !draft.resting.is_empty();
        if is_pending && self.timers.get(&Timer::Look).is_none() {
            self.timers.set(Timer::Look, now + LOOK_INTERVAL);
        }
        self.is_waiting = draft.is_waiting;
        (self.leaving.0, self.resting.0) = (draft.leaving, draft.resting);
        (self.untidiness, self.shortfalls) = (draft.untidiness, draft.shortfalls);
        if is_change {
            self.start_round(known, round);
        }
    }

    fn is_change(&self, census: &Census, draft: &Draft) -> bool {
        let Some(old) = self.members.charter().filter(|_| !draft.grants.is_empty()) else {
            return !draft.grants.is_empty();
        };
        let (stamp, floor) = (old.stamp, old.floor);
        let has_rival = census
            .natives
            .values()
            .filter_map(|one| one.owed.as_ref())
            .any(|owed| owed.charter.stamp == stamp && owed.charter != *old);
        let grant_of = |prefix| census.natives.get(prefix).and_then(|one| one.grant());
        has_rival
            || **old
                != Charter {
                    stamp,
                    floor,
                    ..draft.charter.clone()
                }
            || draft
                .grants
                .iter()
                .any(|(prefix, new)| grant_of(prefix) != Some(new))
    }

    fn start_round(&mut self, known: &mut Knowledge, round: Round) {
        let was_whole = self
            .members
            .charter()
            .is_none_or(|old| old.superseded.is_empty());
        if was_whole && !round.charter.superseded.is_empty() {
            let assignment = round.charter.stamp.to_string();
            Event::SetsReplaced { assignment }.emit();
        }
        let members = self.members.all();
        self.awake.extend(
            round
                .natives
                .iter()
                .filter_map(|prefix| Some(members.get(prefix)?.address)),
        );
        self.round = Some(round);
        self.conclude_round(known);
    }

    pub fn next_awake(&mut self) -> Option<IpAddr> {
        self.awake.pop()
    }

    pub fn transmit(&mut self, address: IpAddr, session: &mut Session) {
        let Some(member) = self.members.at(address).filter(|member| member.is_obeyed) else {
            return;
        };
        let owed = member.owed.as_ref();
        let Some(owed) = owed.filter(|_| self.members.standing(owed) == Standing::Native) else {
            return;
        };
        let prefix = &member.neighborhood.bfr_prefix;
        let proposed = self
            .round
            .as_ref()
            .filter(|round| round.natives.contains(prefix));
        let charter = proposed
            .map(|round| &round.charter)
            .or(self.members.charter())
            .unwrap_or(&owed.charter);
        let is_it = |other: &Assignment| other.charter == *charter && other.grant == owed.grant;
        if !member.held.as_ref().is_some_and(is_it)
            && !self.sent.get(&address).is_some_and(is_it)
            && session.has_room()
        {
            let (charter, grant) = (charter.clone(), owed.grant.clone());
            let assignment = Assignment { charter, grant };
            session.send_assignment(&assignment);
            self.sent.insert(address, assignment);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn handle_timeout(&mut self, known: &Knowledge, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            let Some(charter) = self.members.charter().filter(|_| timer == Timer::Look) else {
                continue;
            };
            for (bits, idle) in [&mut self.leaving, &mut self.resting] {
                idle.look(now, known, charter.parameters.sub_domain, bits.clone());
            }
            // A draft costs far more than a look, and resting bits need none until they are ripe.
            if self.is_waiting || !self.leaving.0.is_empty() || !self.resting.1.ripe().is_empty() {
                self.is_stale = true;
            } else if !self.resting.0.is_empty() {
                self.timers.set(Timer::Look, now + LOOK_INTERVAL);
            }
        }
    }

    pub fn charter(&self) -> Option<&Charter> {
        self.members.charter().map(Arc::as_ref)
    }

    pub fn census(&self, known: &Knowledge) -> Census<'_> {
        Census::take(&self.members, known)
    }

    pub fn shortfalls(&self) -> &Shortfalls {
        &self.shortfalls
    }

    /// The BFR-prefix of the member with this name, which the topology may have dropped.
    pub fn find(&self, name: &str) -> Option<IpAddr> {
        let mut named = self
            .members
            .all()
            .iter()
            .filter(|(_, one)| one.neighborhood.name == name);
        named
            .next()
            .filter(|_| named.next().is_none())
            .map(|(prefix, _)| *prefix)
    }

    /// What a router sees on the link that has this bit.
    pub fn sighting(&self, prefix: IpAddr, bit: u32) -> Option<&Sighting> {
        let member = self.members.all().get(&prefix)?;
        let link = member
            .grant()?
            .links
            .iter()
            .find(|link| link.bits.contains(&bit))?;
        member.neighborhood.sighting(&link.cable)
    }

    /// By BFR-prefix.
    pub fn neighborhood(&self, prefix: IpAddr) -> Option<&Neighborhood> {
        Some(&self.members.all().get(&prefix)?.neighborhood)
    }
}

/// A PCE that has just started cannot tell what a set lacks until all its routers are back, nor
/// which bits are hand-written.
fn awaits_routers(known: &Knowledge, census: &Census) -> bool {
    known.startup.waits_for(Wait::HoldTime) && (!census.is_whole() || has_unheard_nodes(known))
}

fn has_unheard_nodes(known: &Knowledge) -> bool {
    let topology = &known.topology;
    let mut links = topology.graphs().flat_map(|(_, graph)| graph.adjacencies());
    links.any(|link| {
        !topology.is_described(link.to)
            && !topology.site(link.from).is_some_and(|site| site.in_pcep)
    })
}

/// Tells the topology and the routers what a member has now.
fn publish(known: &mut Knowledge, members: &Members, member: &Member) {
    let router = &member.neighborhood;
    if let Some(description) = describe::describe(members, member) {
        known
            .topology
            .describe(router.bfr_prefix, Some(description));
    }
    let held = member.held.as_ref();
    let held = held.filter(|_| members.standing(held) == Standing::Native);
    let assigned = held.map(|held| (held.charter.parameters, held.grant.bfr_id));
    let written = router
        .written
        .as_ref()
        .and_then(|own| Some((own.parameters, own.bfr_id?)));
    if let Some((parameters, bfr_id)) = written.or(assigned).filter(|_| member.is_live) {
        let bfr = BfrInfo {
            sub_domain: parameters.sub_domain,
            bfr_id,
            bsl: Some(parameters.bsl),
        };
        presence::note_bfr(known, member.address, bfr);
    }
}
