//! The BSL of each sub-domain, by what most of its routers say.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::survey::Survey;
use crate::bier::Bsl;

#[derive(Default)]
pub struct Lengths {
    /// From PCEP, by sub-domain and BFR-prefix.
    reported: BTreeMap<(u8, IpAddr), Bsl>,
    /// The same, and from BGP-LS, which wins: a report may be of a join that is long gone.
    votes: BTreeMap<(u8, IpAddr), Bsl>,
    elected: BTreeMap<u8, Bsl>,
}

impl Lengths {
    /// True if that is news.
    pub fn report(&mut self, prefix: IpAddr, sub_domain: u8, bsl: Bsl) -> bool {
        // The first report does not wait for a rebuild: the default could only be worse.
        self.elected.entry(sub_domain).or_insert(bsl);
        self.reported.insert((sub_domain, prefix), bsl) != Some(bsl)
    }

    pub fn forget(&mut self, prefix: IpAddr) {
        self.reported.retain(|(_, router), _| *router != prefix);
    }

    /// A tie changes nothing. Returns the sub-domains that have a new BSL.
    pub fn elect(&mut self, survey: &Survey) -> Vec<u8> {
        self.votes.clone_from(&self.reported);
        for (&sub_domain, adjacencies) in &survey.adjacencies {
            self.votes
                .extend(adjacencies.iter().filter_map(|adjacency| {
                    let bsl = survey.sites.get(&adjacency.from)?.bsl?;
                    Some(((sub_domain, adjacency.from.router()?), bsl))
                }));
        }
        let mut tallies: BTreeMap<u8, BTreeMap<Bsl, usize>> = BTreeMap::new();
        for (&(sub_domain, _), &bsl) in &self.votes {
            *tallies
                .entry(sub_domain)
                .or_default()
                .entry(bsl)
                .or_default() += 1;
        }
        let changed = tallies.into_iter().filter_map(|(sub_domain, tally)| {
            let before = self.elected(sub_domain);
            let (bsl, _) = tally
                .into_iter()
                .max_by_key(|&(bsl, votes)| (votes, Some(bsl) == before))?;
            (self.elected.insert(sub_domain, bsl) != Some(bsl)).then_some(sub_domain)
        });
        changed.collect()
    }

    pub fn elected(&self, sub_domain: u8) -> Option<Bsl> {
        self.elected.get(&sub_domain).copied()
    }

    /// Sub-domain, BFR-prefix, and the BSL that the router has there.
    pub fn votes(&self) -> impl Iterator<Item = (u8, IpAddr, Bsl)> {
        self.votes
            .iter()
            .map(|(&(sub_domain, router), &bsl)| (sub_domain, router, bsl))
    }
}
