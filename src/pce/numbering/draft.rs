//! The next assignment, from what the routers hold and see. It keeps no state.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use super::bits::{Chart, HandWritten, complete_links};
use super::census::{Census, is_alive, is_reachable};
use super::grants::{Grants, LinkKey, ends_of};
use super::ids;
use super::members::{Member, Members};
use crate::bier::hello::Stamp;
use crate::bier::{Bitmap, Mode};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::Node;
use crate::pcep::model::{Charter, Grant, Parameters, SightingState};

/// What has happened to the sets since they were last looked at as a whole.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Untidiness {
    /// Sets have been added, to so many.
    pub grown_from: Option<usize>,
    pub has_shrunk: bool,
}

pub struct Facts<'a> {
    pub known: &'a Knowledge,
    pub members: &'a Members,
    pub census: &'a Census<'a>,
    /// The links that the operator has given up.
    pub dismissed: &'a BTreeSet<LinkKey>,
    /// Of the last draft's `leaving`, those that no tree has had for a while.
    pub removable: &'a BTreeSet<u32>,
    /// The same for its `resting`.
    pub releasable: &'a BTreeSet<u32>,
    /// Every tree and detour has been planned on the present topology.
    pub is_calm: bool,
    pub untidiness: Untidiness,
}

/// What keeps some router from being numbered.
#[derive(Clone, Default, PartialEq)]
pub struct Shortfalls {
    /// Each an ingress and an egress.
    pub unserved: Vec<[Node; 2]>,
    /// The ends of each link that has no bit.
    pub bitless: Vec<[IpAddr; 2]>,
    pub without_id: Vec<IpAddr>,
    /// Their hand-written sub-domains are not the one that is numbered.
    pub misfits: Vec<IpAddr>,
}

pub struct Draft {
    /// With the next age.
    pub charter: Charter,
    pub grants: BTreeMap<IpAddr, Grant>,
    /// The bits that are to be taken from their routers.
    pub leaving: BTreeSet<u32>,
    /// The bits of the ledger that no router is known to have.
    pub resting: BTreeSet<u32>,
    pub shortfalls: Shortfalls,
    pub untidiness: Untidiness,
    /// Some step is due as soon as the trees and detours allow.
    pub is_waiting: bool,
}

struct Drafter<'a> {
    facts: &'a Facts<'a>,
    grants: Grants<'a>,
    by_hand: HandWritten,
    draft: Draft,
}

pub fn draft(facts: &Facts) -> Draft {
    let charter = next_charter(facts);
    let all = facts.members.all().iter();
    let written =
        all.filter_map(|(&prefix, one)| Some((prefix, one.neighborhood.written.as_ref()?)));
    let mut drafter = Drafter {
        facts,
        grants: Grants(BTreeMap::new()),
        by_hand: HandWritten::find(facts.known, charter.parameters.sub_domain, written),
        draft: Draft {
            charter,
            grants: BTreeMap::new(),
            leaving: BTreeSet::new(),
            resting: BTreeSet::new(),
            shortfalls: Shortfalls::default(),
            untidiness: facts.untidiness,
            is_waiting: false,
        },
    };
    drafter.gather_grants();
    drafter.draft.shortfalls.without_id = ids::assign(
        facts.known,
        facts.census,
        &drafter.draft.charter,
        &mut drafter.grants,
    );
    let keys = drafter.settle_links();
    match drafter.draft.charter.parameters.mode {
        Mode::Te => drafter.number_sets(keys),
        Mode::Bier => {
            let charter = &mut drafter.draft.charter;
            charter.bfers = ids::bfers(facts.known, facts.census, charter, &drafter.grants);
        }
    }
    drafter.finish()
}

/// A domain that has no link yet gives way to one with better parameters.
fn next_charter(facts: &Facts) -> Charter {
    let Facts {
        known,
        members,
        census,
        ..
    } = facts;
    let written = members
        .all()
        .values()
        .find_map(|one| one.neighborhood.written.as_ref());
    let wanted = members
        .declared()
        .parameters(known, written.map(|own| own.parameters));
    let mut grants = census.natives.values().filter_map(|member| member.grant());
    let is_established = !census.is_whole() || grants.any(|grant| !grant.links.is_empty());
    let Some(old) = members
        .charter()
        .filter(|old| is_established || old.parameters.fits(&wanted))
    else {
        return found(facts, wanted);
    };
    let mut charter = Charter::clone(old);
    // Another PCE's charter of the same age may be the one that a majority took.
    let rivals = census
        .natives
        .values()
        .filter_map(|one| Some(&one.owed.as_ref()?.charter));
    for rival in rivals.filter(|rival| rival.stamp == old.stamp && *rival != old) {
        charter.ledger.extend(rival.ledger.iter());
    }
    charter.stamp.age = old.stamp.age.saturating_add(1);
    charter
}

fn found(facts: &Facts, parameters: Parameters) -> Charter {
    let mut hasher = DefaultHasher::new();
    facts.known.config.pce.listen.hash(&mut hasher);
    for (prefix, member) in facts.members.all() {
        let domain = member.owed.as_ref().map(|owed| owed.charter.stamp.domain);
        (prefix, member.neighborhood.nonce, domain).hash(&mut hasher);
    }
    let domain = hasher.finish() as u32;
    Charter {
        stamp: Stamp { domain, age: 1 },
        floor: 1,
        parameters,
        members: Bitmap::default(),
        ledger: Bitmap::default(),
        superseded: Vec::new(),
        is_switched: false,
        bfers: Vec::new(),
    }
}

impl<'a> Drafter<'a> {
    fn is_founding(&self) -> bool {
        self.draft.charter.stamp.age == 1
    }

    fn gather_grants(&mut self) {
        let census = self.facts.census;
        for (&prefix, &member) in &census.natives {
            let kept = member.grant().filter(|_| !self.is_founding());
            self.grants
                .0
                .insert(prefix, (member, kept.cloned().unwrap_or_default()));
        }
        census
            .newcomers
            .values()
            .for_each(|member| self.admit(member));
        self.gather_foreigners();
    }

    /// A router whose old bits are void gets no link until its trees have been planned without them.
    fn admit(&mut self, member: &'a Member) {
        let (router, parameters) = (&member.neighborhood, self.draft.charter.parameters);
        let installs = &self.facts.known.installs;
        let mut trees = installs
            .keys_of(member.address)
            .filter_map(|key| installs.get(member.address, key));
        let is_clean = member.held.is_none()
            || trees.all(|tree| self.facts.is_calm && tree.held() == tree.wanted());
        if router
            .written
            .as_ref()
            .is_some_and(|own| !own.parameters.fits(&parameters))
        {
            self.draft.shortfalls.misfits.push(router.bfr_prefix);
        } else if is_clean {
            self.grants
                .0
                .insert(router.bfr_prefix, (member, Grant::default()));
        } else {
            self.draft.is_waiting = true;
        }
    }

    /// Another domain that carries traffic keeps its bits until both have been divided into new sets.
    fn gather_foreigners(&mut self) {
        let Facts {
            known,
            members,
            census,
            ..
        } = *self.facts;
        let foreigners = || census.foreigners.values().copied();
        let links = foreigners()
            .filter_map(Member::grant)
            .flat_map(|grant| &grant.links);
        let mut neighbors = links.map(|link| link.cable.neighbor);
        let are_all_here = foreigners().all(|member| is_reachable(known, member))
            && neighbors.all(|far| members.all().contains_key(&far) || members.is_gone(far));
        if census.foreigners.is_empty() || !are_all_here {
            return;
        }
        let has_trees = foreigners().any(|member| known.installs.count_of(member.address) > 0);
        if !has_trees || !self.by_hand.is_empty() || self.is_founding() {
            let fresh = census
                .foreigners
                .iter()
                .map(|(&at, &member)| (at, (member, Grant::default())));
            return self.grants.0.extend(fresh);
        }
        let charter = &mut self.draft.charter;
        if !census.is_unanimous || charter.is_switched {
            self.draft.is_waiting = true;
            return;
        }
        for (&prefix, &member) in &census.foreigners {
            let grant = member.grant().cloned().unwrap_or_default();
            charter.ledger.extend(grant.bits());
            self.grants.0.insert(
                prefix,
                (
                    member,
                    Grant {
                        is_joining: true,
                        ..grant
                    },
                ),
            );
        }
        let bsl = charter.parameters.bsl;
        let sets = BTreeSet::from_iter(self.grants.bits().map(|bit| bsl.locate(bit).0 as u8));
        charter.superseded = sets.into_iter().collect();
    }

    /// A link that is down has failed, and keeps its bits. One goes only with its router, with its
    /// interface, or on the operator's word.
    fn is_leaving(&self, key: &LinkKey) -> bool {
        let Facts {
            census,
            dismissed,
            members,
            ..
        } = *self.facts;
        let has_gone = |(prefix, _): &LinkKey| {
            !self.grants.0.contains_key(prefix)
                && !census.missing.contains(prefix)
                && !members.all().contains_key(prefix)
        };
        let states = self.grants.states(key);
        let is_given_up = states.contains(&Some(SightingState::Gone)) || dismissed.contains(key);
        let is_watched =
            |(prefix, _): &LinkKey| self.grants.member(*prefix).is_some_and(|one| one.is_live);
        let ends = ends_of(key);
        ends.iter().any(has_gone)
            || is_given_up && ends.iter().all(is_watched) && !states.into_iter().any(is_alive)
    }

    /// Returns the links that stay.
    fn settle_links(&mut self) -> Vec<LinkKey> {
        let leaving = BTreeSet::from_iter(
            self.grants
                .keys()
                .into_iter()
                .filter(|key| self.is_leaving(key)),
        );
        self.grants
            .link_up(self.draft.charter.stamp, |key| leaving.contains(key));
        for key in &leaving {
            let ends = ends_of(key);
            let links = ends.iter().filter_map(|end| self.grants.link(end));
            let bits = Vec::from_iter(links.flat_map(|link| link.bits.iter().copied()));
            if bits.iter().all(|bit| self.facts.removable.contains(bit)) {
                self.grants.remove(key);
                self.draft.untidiness.has_shrunk = true;
            } else {
                self.draft.leaving.extend(bits);
            }
        }
        self.grants
            .keys()
            .into_iter()
            .filter(|key| !leaving.contains(key))
            .collect()
    }

    fn number_sets(&mut self, keys: Vec<LinkKey>) {
        self.grants.adopt(&self.by_hand.claimants);
        complete_links(&mut self.grants, &keys, &self.draft.charter);
        let Draft {
            charter,
            untidiness,
            shortfalls,
            ..
        } = &mut self.draft;
        charter.ledger.extend(
            self.grants
                .bits()
                .chain(self.by_hand.claimants.keys().copied()),
        );
        let chart = Chart::draw(
            self.facts.known,
            charter.parameters,
            &self.grants,
            keys.clone(),
            &self.by_hand,
        );
        let mut layout = chart.lay_out(&charter.ledger, &charter.superseded);
        let old_sets = layout.sets.len() - layout.new_sets();
        if layout.new_sets() > 0 && old_sets > 0 {
            untidiness.grown_from.get_or_insert(old_sets);
        }
        let may_tidy = self.facts.census.is_unanimous && charter.superseded.is_empty();
        if may_tidy && *untidiness != Untidiness::default() {
            let untidiness = std::mem::take(untidiness);
            let tidier = tidy(&chart, &charter.ledger, untidiness, layout.sets.len());
            if let Some(superseded) = tidier.filter(|_| self.by_hand.is_empty()) {
                layout = chart.lay_out(&charter.ledger, &superseded);
                charter.superseded = superseded;
            }
        }
        let before = self.grants.bits().count();
        chart.give_bits(
            &layout,
            &mut self.grants,
            &charter.ledger,
            !self.by_hand.is_empty(),
        );
        shortfalls.unserved = layout
            .unserved
            .iter()
            .map(|pair| pair.map(|at| chart.node(at)))
            .collect();
        let placed = BTreeSet::from_iter(layout.sets.iter().flat_map(|set| &set.links));
        let bitless = keys
            .iter()
            .enumerate()
            .filter(|(at, _)| !placed.contains(at) && !chart.mesh.links[*at].is_fixed);
        shortfalls.bitless = bitless
            .map(|(_, (near, cable))| [*near, cable.neighbor])
            .collect();
        if self.grants.bits().count() == before {
            self.retire_sets();
        }
    }

    /// Make before break: trees move once every router has the new sets, and the old bits go once
    /// no tree has them.
    fn retire_sets(&mut self) {
        let (facts, charter) = (self.facts, &mut self.draft.charter);
        let is_announced = facts
            .members
            .charter()
            .is_some_and(|old| old.superseded == charter.superseded);
        if charter.superseded.is_empty() || !is_announced || !facts.census.is_unanimous {
            return;
        }
        if !charter.is_switched {
            charter.is_switched = facts.is_calm;
            self.draft.is_waiting = true;
            return;
        }
        let old = BTreeSet::from_iter(self.grants.bits().filter(|&bit| charter.supersedes(bit)));
        if !facts.is_calm || !old.is_subset(facts.removable) {
            self.draft.is_waiting = true;
            return self.draft.leaving.extend(old);
        }
        for grant in self.grants.all_mut() {
            let lists = grant.links.iter_mut().map(|link| &mut link.bits);
            for bits in lists.chain([&mut grant.decaps]) {
                bits.retain(|bit| !old.contains(bit));
            }
            grant.is_joining = false;
        }
        (charter.superseded, charter.is_switched) = (Vec::new(), false);
    }

    /// A bit leaves the ledger only while every router is heard, and the floor then shuts out any
    /// that was forgotten with it.
    fn finish(mut self) -> Draft {
        let (facts, is_founding) = (self.facts, self.is_founding());
        let (census, charter) = (facts.census, &mut self.draft.charter);
        let mut in_use = Bitmap::from_iter(
            self.grants
                .bits()
                .chain(self.by_hand.claimants.keys().copied()),
        );
        if charter.parameters.mode == Mode::Bier {
            let ours = self.grants.0.values().map(|(_, grant)| grant.bfr_id);
            in_use.extend(
                ours.chain(charter.bfers.iter().map(|(id, _)| *id))
                    .map(u32::from),
            );
        }
        if census.is_unanimous && !is_founding {
            charter.floor = charter.stamp.age - 1;
            let held = Bitmap::from_iter(
                census
                    .natives
                    .values()
                    .filter_map(|one| one.grant())
                    .flat_map(Grant::bits),
            );
            let resting = charter
                .ledger
                .iter()
                .filter(|&bit| !in_use.contains(bit) && !held.contains(bit));
            self.draft.resting = resting.collect();
        }
        let is_freed = |bit: &u32| {
            facts.is_calm && self.draft.resting.contains(bit) && facts.releasable.contains(bit)
        };
        charter.ledger = charter
            .ledger
            .iter()
            .filter(|bit| !is_freed(bit))
            .chain(in_use.iter())
            .collect();

        // An id counts only once its router has it, or a PCE that dies would leave one that nobody owns.
        let holders = census
            .natives
            .values()
            .filter(|_| !is_founding)
            .filter_map(|member| {
                let (held, grant) = (member.held.as_ref(), member.grant()?);
                let is_taken =
                    held.is_some_and(|held| held.charter.stamp.domain == charter.stamp.domain);
                (is_taken || charter.members.contains(grant.bfr_id.into())).then_some(grant.bfr_id)
            });
        charter.members = holders
            .chain(census.missing_ids.iter().copied())
            .map(u32::from)
            .collect();
        let grants = self
            .grants
            .0
            .into_iter()
            .map(|(prefix, (_, grant))| (prefix, grant));
        self.draft.grants = grants.collect();
        self.draft
    }
}

/// The sets to supersede, if there are any. A domain that has outgrown its sets is divided anew if
/// that saves one, or if it had only one, which has no room left. One that has shrunk only loses
/// the sets that deliver nowhere.
fn tidy(chart: &Chart, ledger: &Bitmap, untidiness: Untidiness, sets: usize) -> Option<Vec<u8>> {
    let is_sound = |without: &Vec<u8>, most: usize| {
        let layout = chart.lay_out(ledger, without);
        !without.is_empty()
            && !layout.sets.is_empty()
            && layout.unserved.is_empty()
            && layout.sets.len() <= most
    };
    let anew = untidiness.grown_from.and_then(|before| {
        let most = if before == 1 {
            sets + 1
        } else {
            sets.saturating_sub(1)
        };
        Some(chart.sets_where(|_| true)).filter(|all| is_sound(all, most))
    });
    anew.or_else(|| {
        let idle = chart.sets_where(|set| set.decaps.is_empty());
        Some(idle).filter(|idle| is_sound(idle, sets.saturating_sub(idle.len())))
    })
}
