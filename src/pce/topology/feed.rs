//! What BGP-LS has said, kept through the loss of sessions.
//!
//! A router whose session is lost goes on forwarding, so its adverts are held. A reflector shows
//! that loss by withdrawing all of the router's adverts, in any order. The node's withdrawal tells
//! it from a link failure, so a reflected link withdrawal waits a moment for one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use tracing::warn;

use crate::bgpls::MAX_ADVERTS;
use crate::bgpls::advert::{Advert, AdvertId, Learned, LinkId, NodeId};

const REFLECTION_GRACE: Duration = Duration::from_millis(200);
/// How long a returning router has to repeat its held links.
const REPEAT_GRACE: Duration = Duration::from_secs(5);
/// A router's adverts are taken to be complete this long after its first.
const SETTLE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Feed {
    entries: BTreeMap<AdvertId, Entry>,
    expiries: BTreeSet<(Instant, AdvertId)>,
    neighbors: HashMap<IpAddr, Neighbor>,
    /// Routers first heard less than `SETTLE` ago.
    settling: BTreeMap<NodeId, Instant>,
    changed: bool,
}

struct Entry {
    advert: Advert,
    /// The neighbour whose limit it counts against.
    first_from: IpAddr,
    /// The neighbours that advertise it now. With none, it has an expiry.
    from: Vec<IpAddr>,
    expiry: Option<Instant>,
}

#[derive(Default)]
struct Neighbor {
    adverts: usize,
    /// The one node that it has spoken for, unless it is a reflector.
    speaks_for: Option<NodeId>,
    reflector: bool,
    complete: bool,
    overflowed: bool,
}

impl Feed {
    pub fn handle(&mut self, now: Instant, from: IpAddr, learned: Learned, hold: Duration) {
        let neighbor = self.neighbors.entry(from).or_default();
        match learned {
            Learned::SessionUp => neighbor.overflowed = false,
            Learned::EndOfRib => neighbor.complete = true,
            Learned::Advert(advert) => self.advertise(now, from, advert),
            Learned::Withdrawn(id) => self.withdraw(now, from, id, hold),
            Learned::SessionDown => {
                let orphans: Vec<AdvertId> = (self.entries.iter_mut())
                    .filter_map(|(id, entry)| entry.release(from).then(|| id.clone()))
                    .collect();
                for id in orphans {
                    self.set_expiry(&id, Some(now + hold));
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((_, id)) = self.expiries.first().filter(|(due, _)| *due <= now) {
            self.remove(&id.clone());
        }
        let settling = self.settling.len();
        self.settling.retain(|_, due| *due > now);
        self.changed |= self.settling.len() != settling;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let expiry = self.expiries.first().map(|(due, _)| *due);
        self.settling.values().copied().chain(expiry).min()
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn adverts(&self) -> impl ExactSizeIterator<Item = &Advert> {
        self.entries.values().map(|entry| &entry.advert)
    }

    pub fn is_settling(&self, node: &NodeId) -> bool {
        self.settling.contains_key(node)
    }

    /// Whether the node is known only from a session that has been lost.
    pub fn is_held(&self, node: &NodeId) -> bool {
        let entry = self.entries.get(&AdvertId::Node(node.clone()));
        entry.is_some_and(|entry| entry.from.is_empty())
    }

    /// Whether the neighbour has sent all that it had at the start.
    pub fn is_complete(&self, neighbor: IpAddr) -> bool {
        self.neighbors.get(&neighbor).is_some_and(|n| n.complete)
    }

    /// The neighbours that are routers of the domain, with their nodes.
    pub fn speakers(&self) -> impl Iterator<Item = (IpAddr, &NodeId)> {
        let direct = self.neighbors.iter().filter(|(_, n)| !n.reflector);
        direct.filter_map(|(address, n)| Some((*address, n.speaks_for.as_ref()?)))
    }

    pub fn overflowed(&self) -> impl Iterator<Item = IpAddr> {
        let over = self.neighbors.iter().filter(|(_, n)| n.overflowed);
        over.map(|(address, _)| *address)
    }

    fn advertise(&mut self, now: Instant, from: IpAddr, advert: Advert) {
        let (id, node) = match &advert {
            Advert::Node(node, _) => (AdvertId::Node(node.clone()), node.clone()),
            Advert::Link(link, _) => (AdvertId::Link(link.clone()), link.local.clone()),
        };
        let neighbor = self.neighbors.entry(from).or_default();
        neighbor.reflector |= *neighbor.speaks_for.get_or_insert_with(|| node.clone()) != node;
        if !self.entries.contains_key(&id) {
            // The limit ends a session, but what is held from earlier ones counts too.
            if neighbor.adverts >= MAX_ADVERTS {
                if !std::mem::replace(&mut neighbor.overflowed, true) {
                    warn!(neighbor = %from, "too many BGP-LS nodes and links: ignoring the rest");
                }
                return;
            }
            neighbor.adverts += 1;
            self.changed = true;
            let known = self.entries.contains_key(&AdvertId::Node(node.clone()));
            if !known && self.links_of(&node).next().is_none() {
                self.settling.insert(node.clone(), now + SETTLE);
            }
        }
        if matches!(id, AdvertId::Node(_)) && self.is_held(&node) {
            self.reschedule_links(&node, |expiry| expiry.min(now + REPEAT_GRACE));
        }
        self.set_expiry(&id, None);
        let entry = self.entries.entry(id).or_insert_with(|| Entry {
            advert: advert.clone(),
            first_from: from,
            from: Vec::new(),
            expiry: None,
        });
        self.changed |= entry.advert != advert;
        entry.advert = advert;
        if !entry.from.contains(&from) {
            entry.from.push(from);
        }
    }

    fn withdraw(&mut self, now: Instant, from: IpAddr, id: AdvertId, hold: Duration) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        entry.release(from);
        if !entry.from.is_empty() {
            return;
        }
        let reflector = self.neighbors.get(&from).is_some_and(|n| n.reflector);
        match &id {
            AdvertId::Node(node) => {
                self.set_expiry(&id, Some(now + hold));
                self.reschedule_links(node, |_| now + hold);
            }
            AdvertId::Link(link) if self.is_held(&link.local) => {
                self.set_expiry(&id, Some(now + hold));
            }
            AdvertId::Link(_) if reflector => self.set_expiry(&id, Some(now + REFLECTION_GRACE)),
            AdvertId::Link(_) => self.remove(&id),
        }
    }

    fn links_of(&self, node: &NodeId) -> impl Iterator<Item = (&AdvertId, &Entry)> {
        let first = AdvertId::Link(LinkId {
            local: node.clone(),
            remote: NodeId::Router {
                asn: 0,
                prefix: Ipv4Addr::UNSPECIFIED.into(),
            },
            interface_address: None,
            neighbor_address: None,
        });
        (self.entries.range(first..))
            .take_while(move |(id, _)| matches!(id, AdvertId::Link(link) if link.local == *node))
    }

    /// Moves the expiry of those links of a node that have one.
    fn reschedule_links(&mut self, node: &NodeId, to: impl Fn(Instant) -> Instant) {
        let expiring: Vec<(AdvertId, Instant)> = (self.links_of(node))
            .filter_map(|(id, entry)| Some((id.clone(), entry.expiry?)))
            .collect();
        for (id, expiry) in expiring {
            self.set_expiry(&id, Some(to(expiry)));
        }
    }

    fn set_expiry(&mut self, id: &AdvertId, expiry: Option<Instant>) {
        let Some(entry) = self.entries.get_mut(id) else {
            return;
        };
        self.changed |= entry.expiry.is_some() != expiry.is_some();
        if let Some(old) = std::mem::replace(&mut entry.expiry, expiry) {
            self.expiries.remove(&(old, id.clone()));
        }
        self.expiries.extend(expiry.map(|due| (due, id.clone())));
    }

    fn remove(&mut self, id: &AdvertId) {
        self.set_expiry(id, None);
        if let Some(entry) = self.entries.remove(id) {
            self.neighbors.entry(entry.first_from).or_default().adverts -= 1;
            self.changed = true;
        }
    }
}

impl Entry {
    /// True if that was the last neighbour to advertise it.
    fn release(&mut self, neighbor: IpAddr) -> bool {
        let before = self.from.len();
        self.from.retain(|from| *from != neighbor);
        before > 0 && self.from.is_empty()
    }
}
