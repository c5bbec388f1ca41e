//! The routers that send hellos, and the election among them (RFC 7761 section 4.3).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::message::Hello;
use crate::membership::Ignored;
use crate::model::Deadlines;

pub const MOST_NEIGHBORS: usize = 64;
/// Ours, which are the defaults of section 4.11.
pub const PRUNE_DELAY: (u16, u16) = (500, 2500);
pub const PRIORITY: u32 = 1;

#[derive(Debug, Default)]
pub struct Neighbors {
    hellos: BTreeMap<IpAddr, Hello>,
    expiries: Deadlines<IpAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum News {
    None,
    /// In its options, or it has said goodbye.
    Changed,
    /// It is new or has restarted, so it knows nothing of us.
    Started,
}

impl Neighbors {
    pub fn all(&self) -> &BTreeMap<IpAddr, Hello> {
        &self.hellos
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.hellos.contains_key(&address)
    }

    pub fn expiry(&self, address: IpAddr) -> Option<Instant> {
        self.expiries.get(&address)
    }

    pub fn hear(&mut self, now: Instant, from: IpAddr, hello: Hello) -> Result<News, Ignored> {
        if hello.holdtime == 0 {
            self.expiries.cancel(&from);
            return Ok(self
                .hellos
                .remove(&from)
                .map_or(News::None, |_| News::Changed));
        }
        let news = match self.hellos.get(&from) {
            None if self.hellos.len() >= MOST_NEIGHBORS => return Err(Ignored::NeighborLimit),
            Some(old) if *old == hello => News::None,
            Some(old) if old.generation == hello.generation => News::Changed,
            _ => News::Started,
        };
        let lifetime = Duration::from_secs(hello.holdtime.into());
        let is_mortal = hello.holdtime < u16::MAX;
        self.expiries.set(from, is_mortal.then(|| now + lifetime));
        self.hellos.insert(from, hello);
        Ok(news)
    }

    pub fn pop_expired(&mut self, now: Instant) -> Option<IpAddr> {
        let gone = self.expiries.pop_due(now)?;
        self.hellos.remove(&gone);
        Some(gone)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.next()
    }

    /// The neighbour that has this address, by its primary one (section 4.3.4).
    pub fn owner_of(&self, address: IpAddr) -> Option<IpAddr> {
        let mut all = self.hellos.iter();
        let listing = all.find(|(_, hello)| hello.secondary_addresses.contains(&address));
        let primary = self.contains(address).then_some(address);
        primary.or(listing.map(|(&owner, _)| owner))
    }

    /// Section 4.3.2.
    pub fn designated_router(&self, own: IpAddr) -> IpAddr {
        let has_priorities = self.hellos.values().all(|hello| hello.priority.is_some());
        let others = self.hellos.iter().map(|(&at, hello)| (hello.priority, at));
        let candidates = others.chain([(Some(PRIORITY), own)]);
        let ranks = candidates.map(|(priority, at)| (priority.filter(|_| has_priorities), at));
        ranks.max().map_or(own, |(_, address)| address)
    }

    /// How long a prune waits to be overridden (sections 4.3.3 and 4.5.2).
    pub fn override_time(&self) -> Duration {
        let delays: Option<Vec<_>> = self.hellos.values().map(|it| it.prune_delay).collect();
        let longest = |a: (u16, u16), b: (u16, u16)| (a.0.max(b.0), a.1.max(b.1));
        let (delay, interval) = delays.into_iter().flatten().fold(PRUNE_DELAY, longest);
        let has_others = self.hellos.len() > 1;
        Duration::from_millis(u64::from(delay) + u64::from(interval)) * has_others.into()
    }
}
