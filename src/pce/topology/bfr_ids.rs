//! Which router has which BFR-id. BGP-LS has no TLV for it, so it comes from PCEP or from the file.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use crate::config::domain::Domain;

#[derive(Default)]
pub struct BfrIds {
    /// By BFR-prefix and sub-domain.
    reported: BTreeMap<(IpAddr, u8), u16>,
    /// By sub-domain and BFR-id, the earliest first.
    claimants: BTreeMap<(u8, u16), Vec<Claimant>>,
    in_file: HashMap<IpAddr, u16>,
    file_owners: HashMap<u16, IpAddr>,
    /// Those of no known router that the operator has given up.
    forgotten: BTreeSet<u16>,
}

struct Claimant {
    router: IpAddr,
    /// It has reported the id in the session that it has now.
    confirmed: bool,
}

impl BfrIds {
    pub fn configure(&mut self, file: &Domain) {
        let routers = file.routers.iter();
        self.in_file = routers
            .filter_map(|r| Some((r.bfr_prefix, r.bfr_id?)))
            .collect();
        self.file_owners = self.in_file.iter().map(|(at, id)| (*id, *at)).collect();
    }

    /// True if that is news.
    pub fn report(&mut self, router: IpAddr, sub_domain: u8, id: u16) -> bool {
        if let Some(old) = self
            .reported
            .insert((router, sub_domain), id)
            .filter(|old| *old != id)
        {
            self.withdraw(router, sub_domain, old);
        }
        let claimants = self.claimants.entry((sub_domain, id)).or_default();
        if let Some(known) = claimants.iter_mut().find(|one| one.router == router) {
            return !std::mem::replace(&mut known.confirmed, true) && claimants.len() > 1;
        }
        claimants.push(Claimant {
            router,
            confirmed: true,
        });
        self.forgotten.remove(&id);
        true
    }

    /// A router with no LSP reports nothing, so its id may change unseen between two sessions.
    /// True if another router claims one of its ids.
    pub fn doubt(&mut self, router: IpAddr) -> bool {
        let mut is_contested = false;
        for (&(_, sub_domain), &id) in self.reported.range((router, 0)..=(router, u8::MAX)) {
            for claimant in self
                .claimants
                .get_mut(&(sub_domain, id))
                .into_iter()
                .flatten()
            {
                claimant.confirmed &= claimant.router != router;
                is_contested |= claimant.router != router;
            }
        }
        is_contested
    }

    /// The router has synchronised. An id that it has not repeated gives way to the file's.
    /// True if there was one.
    pub fn drop_unconfirmed(&mut self, router: IpAddr) -> bool {
        let mut reported = self.reported.range((router, 0)..=(router, u8::MAX));
        let is_confirmed = reported.any(|(&(_, sub_domain), &id)| {
            let mut claimants = self.claimants.get(&(sub_domain, id)).into_iter().flatten();
            claimants.any(|one| one.router == router && one.confirmed)
        });
        !is_confirmed && self.in_file.contains_key(&router) && self.forget(router)
    }

    /// True if it had reported any.
    pub fn forget(&mut self, router: IpAddr) -> bool {
        let own = self
            .reported
            .extract_if((router, 0)..=(router, u8::MAX), |_, _| true);
        let own = Vec::from_iter(own);
        for &((_, sub_domain), id) in &own {
            self.withdraw(router, sub_domain, id);
        }
        !own.is_empty()
    }

    pub fn forget_id(&mut self, id: u16) {
        self.forgotten.insert(id);
    }

    /// Whether a bit of plain BIER may be that of a router which has not been heard.
    pub fn is_unclaimed(&self, sub_domain: u8, bit: u32) -> bool {
        u16::try_from(bit)
            .is_ok_and(|id| self.owner(sub_domain, id).is_none() && !self.forgotten.contains(&id))
    }

    fn withdraw(&mut self, router: IpAddr, sub_domain: u8, id: u16) {
        let claimants = self.claimants.entry((sub_domain, id)).or_default();
        claimants.retain(|one| one.router != router);
        if claimants.is_empty() {
            self.claimants.remove(&(sub_domain, id));
        }
    }

    pub fn of(&self, sub_domain: u8, router: IpAddr) -> Option<u16> {
        let reported = self.reported.get(&(router, sub_domain));
        reported.or(self.in_file.get(&router)).copied()
    }

    /// The earliest claimant keeps an id, unless the file gives it another and this one away.
    pub fn owner(&self, sub_domain: u8, id: u16) -> Option<IpAddr> {
        let claimants = self.claimants.get(&(sub_domain, id)).into_iter().flatten();
        let earliest = claimants
            .min_by_key(|one| !one.confirmed)
            .map(|one| one.router);
        let listed = self.file_owners.get(&id).copied();
        let listed = listed.filter(|&router| self.of(sub_domain, router) == Some(id));
        match earliest {
            Some(router) if listed.is_none() || !self.in_file.contains_key(&router) => earliest,
            _ => listed,
        }
    }

    /// Each BFR-id that is reported or in the file, with its owner.
    pub fn all(&self, sub_domain: u8) -> impl Iterator<Item = (u16, IpAddr)> {
        let reported = self
            .claimants
            .range((sub_domain, 0)..=(sub_domain, u16::MAX));
        let ids = reported
            .map(|((_, id), _)| *id)
            .chain(self.file_owners.keys().copied());
        ids.filter_map(move |id| Some((id, self.owner(sub_domain, id)?)))
    }

    /// Each as (sub-domain, BFR-id, its owner, another router that reports it).
    pub fn clashes(&self) -> impl Iterator<Item = (u8, u16, IpAddr, IpAddr)> {
        self.claimants
            .iter()
            .filter_map(|(&(sub_domain, id), claimants)| {
                let owner = self.owner(sub_domain, id)?;
                let rival = claimants
                    .iter()
                    .find(|one| one.confirmed && one.router != owner)?;
                Some((sub_domain, id, owner, rival.router))
            })
    }
}
