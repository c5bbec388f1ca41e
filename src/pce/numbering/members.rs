//! The routers that discover: what each has reported, and the assignment that it has or is owed.
//!
//! A record outlives its session, and ends only when the operator forgets the router.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::settings::Declared;
use crate::bier::Mode;
use crate::pcep::model::{Assignment, Charter, Grant, Holding, Neighborhood};

/// Of members, and of those that are remembered as gone.
const MOST_MEMBERS: usize = 8192;

pub struct Member {
    /// Of its last session.
    pub address: IpAddr,
    pub is_live: bool,
    pub is_obeyed: bool,
    pub neighborhood: Arc<Neighborhood>,
    /// What it last reported.
    pub held: Option<Assignment>,
    /// The same, or what we have given it since.
    pub owed: Option<Assignment>,
}

/// What an assignment is worth under the present charter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// There is none.
    New,
    Native,
    /// Its bits are void, and are replaced at once.
    Void,
    /// It is another domain's, whose traffic may be running on it.
    Foreign,
}

#[derive(Default)]
pub struct Members {
    /// By BFR-prefix.
    all: BTreeMap<IpAddr, Member>,
    /// What each session has reported, by its address. Two may claim one BFR-prefix.
    sessions: BTreeMap<IpAddr, (Arc<Neighborhood>, Option<Holding>)>,
    declared: Declared,
    /// The newest, of the largest domain.
    charter: Option<Arc<Charter>>,
    /// The BFR-prefixes and BFR-ids that the operator has given up.
    gone: BTreeSet<IpAddr>,
    gone_ids: BTreeSet<u16>,
}

impl Member {
    pub fn grant(&self) -> Option<&Grant> {
        self.owed.as_ref().map(|owed| &owed.grant)
    }

    /// While it obeys us, only news that is not of our own making replaces what it is owed.
    fn update(&mut self, holding: Holding) {
        let is_news = self.held != holding.assignment;
        let is_behind = self
            .owed
            .as_ref()
            .is_some_and(|Assignment { charter: ours, .. }| {
                holding
                    .assignment
                    .as_ref()
                    .is_none_or(|Assignment { charter, .. }| {
                        charter.stamp.domain == ours.stamp.domain
                            && charter.stamp.age < ours.stamp.age
                            || charter == ours
                    })
            });
        if !holding.is_obeyed || self.owed.is_none() || is_news && !is_behind {
            self.owed.clone_from(&holding.assignment);
        }
        (self.held, self.is_obeyed) = (holding.assignment, holding.is_obeyed);
    }
}

impl Members {
    pub fn configure(&mut self, declared: Declared) {
        self.declared = declared;
        self.elect();
    }

    pub fn declared(&self) -> &Declared {
        &self.declared
    }

    pub fn charter(&self) -> Option<&Arc<Charter>> {
        self.charter.as_ref()
    }

    pub fn all(&self) -> &BTreeMap<IpAddr, Member> {
        &self.all
    }

    /// The member that this session speaks for.
    pub fn at(&self, address: IpAddr) -> Option<&Member> {
        let member = self.all.get(&self.sessions.get(&address)?.0.bfr_prefix);
        member.filter(|member| member.address == address)
    }

    pub fn claimed_by(&self, address: IpAddr) -> Option<IpAddr> {
        Some(self.sessions.get(&address)?.0.bfr_prefix)
    }

    pub fn has_reported(&self, address: IpAddr) -> bool {
        self.sessions.contains_key(&address)
    }

    pub fn is_gone(&self, prefix: IpAddr) -> bool {
        self.gone.contains(&prefix)
    }

    pub fn gone_ids(&self) -> &BTreeSet<u16> {
        &self.gone_ids
    }

    pub fn standing(&self, assignment: Option<&Assignment>) -> Standing {
        let Some(Assignment { charter, grant }) = assignment else {
            return Standing::New;
        };
        let Some(ours) = self
            .charter
            .as_ref()
            .filter(|ours| ours.parameters.fits(&charter.parameters))
        else {
            return Standing::Void;
        };
        let is_ours = charter.stamp.domain == ours.stamp.domain;
        if is_ours && charter.stamp.age >= ours.floor {
            Standing::Native
        } else if !is_ours && ours.parameters.mode == Mode::Te && grant.link_bits().next().is_some()
        {
            Standing::Foreign
        } else {
            Standing::Void
        }
    }

    /// A session keeps the BFR-prefix that it first gave.
    pub fn take_neighborhood(&mut self, address: IpAddr, new: Neighborhood) {
        match self.sessions.get_mut(&address) {
            Some((old, _)) if old.bfr_prefix == new.bfr_prefix => *old = new.into(),
            Some(_) => {}
            None => drop(self.sessions.insert(address, (new.into(), None))),
        }
    }

    /// Returns the BFR-prefix, unless another router has a better claim to it.
    pub fn take_holding(&mut self, address: IpAddr, mut holding: Holding) -> Option<IpAddr> {
        // A thousand copies of one charter would take megabytes.
        if let Some((held, ours)) = holding.assignment.as_mut().zip(self.charter.as_ref())
            && held.charter == *ours
        {
            held.charter = ours.clone();
        }
        self.sessions.get_mut(&address)?.1 = Some(holding);
        self.admit(address)
    }

    /// Of two routers with one BFR-prefix, the earlier keeps it, unless only the later has bits.
    fn admit(&mut self, address: IpAddr) -> Option<IpAddr> {
        let (neighborhood, holding) = self.sessions.get(&address)?.clone();
        let (prefix, holding) = (neighborhood.bfr_prefix, holding?);
        let is_taken = |other: &Member| {
            other.address != address
                && other.is_live
                && (other.held.is_some() || holding.assignment.is_none())
        };
        if self
            .all
            .get(&prefix)
            .map_or(self.all.len() >= MOST_MEMBERS, is_taken)
        {
            return None;
        }
        let member = self.all.entry(prefix).or_insert_with(|| Member {
            address,
            is_live: true,
            is_obeyed: false,
            neighborhood: neighborhood.clone(),
            held: None,
            owed: None,
        });
        // It may be a duplicate of the router that is away, so it inherits nothing unexamined.
        member.owed.take_if(|_| member.address != address);
        (member.address, member.is_live, member.neighborhood) = (address, true, neighborhood);
        member.update(holding);
        self.gone.remove(&prefix);
        let after = member.owed.as_ref().map(|owed| &owed.charter);
        let is_newest = after
            .zip(self.charter.as_ref())
            .is_some_and(|(a, b)| a == b);
        if !is_newest {
            self.elect();
        }
        Some(prefix)
    }

    /// Returns the BFR-prefix that it spoke for.
    pub fn session_lost(&mut self, address: IpAddr) -> Option<IpAddr> {
        let prefix = self.sessions.remove(&address)?.0.bfr_prefix;
        let member = self
            .all
            .get_mut(&prefix)
            .filter(|one| one.address == address)?;
        (member.is_live, member.is_obeyed) = (false, false);
        let mut sessions = self.sessions.iter();
        if let Some((&rival, _)) = sessions.find(|(_, (other, _))| other.bfr_prefix == prefix) {
            self.admit(rival);
        }
        Some(prefix)
    }

    /// The members that had this address, and for which no session speaks now.
    pub fn formerly_at(&self, address: IpAddr) -> Vec<IpAddr> {
        let all = self.all.iter();
        let former = all.filter(|(_, member)| member.address == address && !member.is_live);
        former.map(|(prefix, _)| *prefix).collect()
    }

    pub fn forget(&mut self, prefix: IpAddr) {
        let member = self.all.remove(&prefix);
        let grants = self.all.values().filter_map(Member::grant);
        let mut links = grants.flat_map(|grant| &grant.links);
        let far_id = links
            .find(|link| link.cable.neighbor == prefix)
            .map(|link| link.far_bfr_id);
        let own = member
            .as_ref()
            .filter(|one| self.standing(one.owed.as_ref()) == Standing::Native);
        let own_id = own.and_then(Member::grant).map(|grant| grant.bfr_id);
        self.gone_ids.extend(own_id.or(far_id));
        if self.gone.len() >= MOST_MEMBERS {
            self.gone.pop_first();
        }
        self.gone.insert(prefix);
        self.elect();
    }

    pub fn forget_id(&mut self, id: u16) {
        self.gone_ids.insert(id);
    }

    /// From now on these routers are owed this.
    pub fn commit(&mut self, charter: Arc<Charter>, grants: BTreeMap<IpAddr, Grant>) {
        for (prefix, grant) in grants {
            if let Some(member) = self.all.get_mut(&prefix) {
                let charter = charter.clone();
                member.owed = Some(Assignment { charter, grant });
            }
        }
        self.gone_ids
            .retain(|&id| charter.members.contains(id.into()));
        self.elect();
    }

    fn elect(&mut self) {
        let mut domains = BTreeMap::<u32, (usize, &Arc<Charter>)>::new();
        let charters = self
            .all
            .values()
            .filter_map(|one| Some(&one.owed.as_ref()?.charter));
        for charter in charters.filter(|charter| self.declared.admits(&charter.parameters)) {
            let (count, newest) = domains.entry(charter.stamp.domain).or_insert((0, charter));
            *count += 1;
            if charter.stamp.age > newest.stamp.age {
                *newest = charter;
            }
        }
        let size = |(count, charter): &(usize, &Arc<Charter>)| charter.members.count().max(*count);
        let largest = domains.into_values().max_by_key(size);
        self.charter = largest.map(|(_, charter)| charter.clone());
    }
}
