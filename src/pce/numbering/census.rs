//! Who belongs to the domain, who is missing, and whether this PCE may change the numbering.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::members::{Member, Members, Standing};
use crate::pce::knowledge::Knowledge;
use crate::pcep::model::{Cable, GrantedLink, SightingState};

/// Routers go by their BFR-prefixes.
#[derive(Default)]
pub struct Census<'a> {
    /// Those whose bits stand.
    pub natives: BTreeMap<IpAddr, &'a Member>,
    /// Those that obey us, and have no bits that stand. Foreigners are not among them.
    pub newcomers: BTreeMap<IpAddr, &'a Member>,
    pub foreigners: BTreeMap<IpAddr, &'a Member>,
    /// The natives that obey us now.
    pub voters: BTreeSet<IpAddr>,
    /// Each BFR-id that the natives' links lead to.
    pub far_ids: BTreeMap<IpAddr, u16>,
    /// These two have the routers that hold bits, and have not been heard. The second has them all,
    /// but for any that has only just been given its first.
    pub missing: BTreeSet<IpAddr>,
    pub missing_ids: BTreeSet<u16>,
    /// Every router that holds bits obeys us, and has reported the present assignment and all its trees.
    pub is_unanimous: bool,
}

pub fn is_reachable(known: &Knowledge, member: &Member) -> bool {
    let router = known.routers.get(member.address);
    member.is_obeyed && router.is_some_and(|router| router.is_current())
}

/// One end's view of a link.
pub fn state_at(member: &Member, cable: &Cable) -> Option<SightingState> {
    member.neighborhood.sighting(cable).map(|one| one.state)
}

pub fn is_alive(state: Option<SightingState>) -> bool {
    state.is_some_and(|state| state <= SightingState::Heard)
}

impl<'a> Census<'a> {
    pub fn take(members: &'a Members, known: &Knowledge) -> Self {
        let mut census = Self::default();
        for (&prefix, member) in members.all() {
            let list = match members.standing(member.owed.as_ref()) {
                Standing::Native => &mut census.natives,
                Standing::Foreign => &mut census.foreigners,
                _ if is_reachable(known, member) => &mut census.newcomers,
                _ => continue,
            };
            list.insert(prefix, member);
        }
        census.void_collisions(members, known);
        let links = Vec::from_iter(census.links());
        for &(prefix, member, link) in &links {
            let far = link.cable.neighbor;
            census.far_ids.insert(far, link.far_bfr_id);
            // The router that has those bits is still there, so this one is a duplicate.
            let is_in_use =
                member.is_live && state_at(member, &link.cable) == Some(SightingState::Up);
            let is_stranger =
                |new: &&Member| !is_alive(state_at(new, &link.cable.reversed(prefix)));
            if is_in_use && census.newcomers.get(&far).is_some_and(is_stranger) {
                census.newcomers.remove(&far);
            }
        }
        census.find_missing(members, known, &links);
        let voters = census
            .natives
            .iter()
            .filter(|(_, one)| is_reachable(known, one));
        census.voters = voters.map(|(prefix, _)| *prefix).collect();
        census.is_unanimous = census.is_whole()
            && census.voters.len() == census.natives.len()
            && census.natives.values().all(|member| {
                member.held == member.owed
                    && !member.neighborhood.has_leftovers
                    && member.held.as_ref().map(|held| &held.charter) == members.charter()
            });
        census
    }

    fn links(&self) -> impl Iterator<Item = (IpAddr, &'a Member, &'a GrantedLink)> {
        self.natives.iter().flat_map(|(&prefix, &member)| {
            let links = member.grant().into_iter().flat_map(|grant| &grant.links);
            links.map(move |link| (prefix, member, link))
        })
    }

    /// Only an operator who forgets routers that still run can make two of them share a bit. The
    /// later assignment then stands.
    fn void_collisions(&mut self, members: &Members, known: &Knowledge) {
        let mut by_age = Vec::from_iter(self.natives.clone());
        by_age.sort_by_key(|(_, one)| {
            std::cmp::Reverse(one.owed.as_ref().map(|owed| owed.charter.stamp.age))
        });
        let mut owners = HashMap::<u32, [IpAddr; 2]>::new();
        for (prefix, member) in by_age {
            let Some((grant, charter)) = member.grant().zip(members.charter()) else {
                continue;
            };
            let decaps = grant.decaps.iter().map(|&bit| (bit, [prefix; 2]));
            let links = grant.links.iter().flat_map(|link| {
                let far = link.cable.neighbor;
                link.bits
                    .iter()
                    .map(move |&bit| (bit, [prefix.min(far), prefix.max(far)]))
            });
            let claims = decaps
                .chain(links)
                .filter(|(bit, _)| !charter.supersedes(*bit));
            if claims
                .clone()
                .all(|(bit, ends)| owners.get(&bit).is_none_or(|old| *old == ends))
            {
                owners.extend(claims);
            } else {
                self.natives.remove(&prefix);
                self.newcomers
                    .extend(is_reachable(known, member).then_some((prefix, member)));
            }
        }
    }

    fn find_missing(
        &mut self,
        members: &Members,
        known: &Knowledge,
        links: &[(IpAddr, &Member, &GrantedLink)],
    ) {
        let has_left = |prefix: IpAddr| {
            let router = known.routers.with_prefix(prefix);
            members.is_gone(prefix)
                || router.is_some_and(|router| router.is_current() && !router.discovers)
        };
        // One that lost its state file may have been numbered into another domain since.
        let is_here = |prefix| {
            let foreigner = self.foreigners.get(&prefix);
            self.natives.contains_key(&prefix)
                || self.newcomers.contains_key(&prefix)
                || foreigner.is_some_and(|member| is_reachable(known, member))
        };
        let all_ids = members
            .charter()
            .into_iter()
            .flat_map(|charter| charter.members.iter());
        let mut ids = &BTreeSet::from_iter(all_ids.map(|id| id as u16)) - members.gone_ids();
        for grant in self.natives.values().filter_map(|member| member.grant()) {
            ids.remove(&grant.bfr_id);
        }
        for (_, id) in self
            .far_ids
            .iter()
            .filter(|(far, _)| is_here(**far) || has_left(**far))
        {
            ids.remove(id);
        }
        let missing = links.iter().filter(|(_, member, link)| {
            let far = link.cable.neighbor;
            let is_there =
                ids.contains(&link.far_bfr_id) || is_alive(state_at(member, &link.cable));
            is_there && !is_here(far) && !has_left(far)
        });
        self.missing = missing.map(|(.., link)| link.cable.neighbor).collect();
        self.missing_ids = ids;
    }

    pub fn is_whole(&self) -> bool {
        self.missing.is_empty() && self.missing_ids.is_empty()
    }

    pub fn size(&self) -> usize {
        self.natives.len() + self.missing_ids.len().max(self.missing.len())
    }

    /// Two PCEs cannot both have this, and the next that does will hear of all that we reserve.
    pub fn has_majority(&self) -> bool {
        self.size() == 0 || 2 * self.voters.len() > self.size()
    }
}
