//! What BGP-LS has said, and how fresh each advert is.
//!
//! A router whose session is lost goes on forwarding, so its adverts are *held*, and after
//! `hold-time` they are *overdue*. A reflector shows that loss by withdrawing all of the router's
//! adverts, in any order. The node's withdrawal tells it from a link failure, so a reflected link
//! withdrawal waits a moment for one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tracing::warn;

use crate::bgpls::MAX_ADVERTS;
use crate::bgpls::advert::{Advert, AdvertId, Learned, LinkId, NodeId};
use crate::model::Deadlines;

const REFLECTION_GRACE: Duration = Duration::from_millis(200);
/// How long a returning router has to repeat its held links, unless it sends End-of-RIB.
const REPEAT_GRACE: Duration = Duration::from_secs(5);
/// A router's adverts are taken to be complete this long after its first, or at its End-of-RIB.
const SETTLE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Feed {
    entries: BTreeMap<AdvertId, Entry>,
    neighbors: HashMap<IpAddr, Neighbor>,
    overdue: BTreeSet<NodeId>,
    timers: Deadlines<Timer>,
    changed: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Removal(AdvertId),
    Overdue(NodeId),
    Settled(NodeId),
}

struct Entry {
    /// The version that counts, or the last that did.
    advert: Advert,
    /// The neighbour that it came from.
    source: IpAddr,
    /// The neighbour whose limit it counts against.
    charged_to: IpAddr,
    /// What each neighbour advertises now, in the order in which they first did.
    versions: Vec<(IpAddr, Advert)>,
}

#[derive(Default)]
struct Neighbor {
    charged: usize,
    /// The nodes that it advertises now, with the number of adverts of each.
    nodes: BTreeMap<NodeId, usize>,
    last_node: Option<NodeId>,
    /// It has advertised two nodes at once in this session.
    reflector: bool,
    complete: bool,
    overflowed: bool,
}

fn node_of(id: &AdvertId) -> &NodeId {
    match id {
        AdvertId::Node(node) => node,
        AdvertId::Link(link) => &link.local,
    }
}

impl Feed {
    pub fn handle(&mut self, now: Instant, from: IpAddr, learned: Learned, hold: Duration) {
        let neighbor = self.neighbors.entry(from).or_default();
        match learned {
            Learned::SessionUp => (neighbor.overflowed, neighbor.reflector) = (false, false),
            Learned::EndOfRib => {
                neighbor.complete = true;
                let is_router = !neighbor.reflector;
                for node in Vec::from_iter(neighbor.nodes.keys().cloned()) {
                    if is_router && self.is_settling(&node) {
                        self.timers.cancel(&Timer::Settled(node.clone()));
                        self.changed = true;
                    }
                    for link in self.held_links(&node) {
                        self.remove(&link);
                    }
                }
            }
            Learned::Advert(advert) => self.advertise(now, from, advert),
            Learned::Withdrawn(id) => self.withdraw(now, from, id, hold),
            Learned::SessionDown => {
                for node in Vec::from_iter(neighbor.nodes.keys().cloned()) {
                    let links = self.links_of(&node).map(|(id, _)| id.clone());
                    let ids = [AdvertId::Node(node.clone())].into_iter().chain(links);
                    for id in Vec::from_iter(ids) {
                        if self.release(from, &id) {
                            self.hold(id, now + hold);
                        }
                    }
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            self.changed = true;
            match timer {
                Timer::Removal(id) => self.remove(&id),
                // Adverts that are held for ever need a limit.
                Timer::Overdue(node) if self.entries.len() >= MAX_ADVERTS => self.drop_held(&node),
                Timer::Overdue(node) => drop(self.overdue.insert(node)),
                Timer::Settled(_) => {}
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn size(&self) -> usize {
        self.entries.len()
    }

    /// Without the links of a router that has taken another's BFR-prefix.
    pub fn adverts(&self) -> impl Iterator<Item = &Advert> {
        let mut owner = HashMap::default();
        // Nodes sort before links.
        self.entries.iter().filter_map(move |(id, entry)| {
            let is_direct = !self.is_reflector(entry.source);
            match id {
                AdvertId::Node(node) if is_direct && entry.versions.len() > 1 => {
                    owner.insert(node, entry.source);
                }
                AdvertId::Link(link) if is_direct => {
                    let rival = owner.get(&link.local).filter(|at| **at != entry.source);
                    rival.is_none().then_some(())?;
                }
                _ => {}
            }
            Some(&entry.advert)
        })
    }

    pub fn is_settling(&self, node: &NodeId) -> bool {
        self.timers.get(&Timer::Settled(node.clone())).is_some()
    }

    /// Whether the node is known only from a session that has been lost.
    pub fn is_held(&self, node: &NodeId) -> bool {
        self.node(node)
            .is_some_and(|entry| entry.versions.is_empty())
    }

    pub fn is_overdue(&self, node: &NodeId) -> bool {
        self.overdue.contains(node)
    }

    /// The one node that the neighbour which advertised a held node speaks for now.
    pub fn successor(&self, held: &NodeId) -> Option<&NodeId> {
        let nodes = &self.neighbors.get(&self.node(held)?.source)?.nodes;
        nodes
            .keys()
            .next()
            .filter(|node| nodes.len() == 1 && *node != held)
    }

    /// Whether the neighbour has sent all that it had at the start.
    pub fn is_complete(&self, neighbor: IpAddr) -> bool {
        self.neighbors.get(&neighbor).is_some_and(|n| n.complete)
    }

    /// The neighbours that are routers of the domain, with their nodes.
    pub fn speakers(&self) -> impl Iterator<Item = (IpAddr, &NodeId)> {
        let direct = self.neighbors.iter().filter(|(_, n)| !n.reflector);
        direct.filter_map(|(address, n)| Some((*address, n.last_node.as_ref()?)))
    }

    pub fn overflowed(&self) -> impl Iterator<Item = IpAddr> {
        let over = self.neighbors.iter().filter(|(_, n)| n.overflowed);
        over.map(|(address, _)| *address)
    }

    /// Drops what is held of a router, under any AS.
    pub fn forget(&mut self, router: IpAddr) {
        let nodes = self.entries.keys().map_while(|id| match id {
            AdvertId::Node(node) => Some(node),
            AdvertId::Link(_) => None,
        });
        let is_it =
            |node: &&NodeId| matches!(node, NodeId::Router { prefix, .. } if *prefix == router);
        for node in Vec::from_iter(nodes.filter(is_it).cloned()) {
            self.drop_held(&node);
        }
    }

    fn drop_held(&mut self, node: &NodeId) {
        let Some(source) = self.node(node).map(|entry| entry.source) else {
            return;
        };
        if !self.is_held(node) {
            return;
        }
        // A router that was renamed within a session has looked like a reflector of two.
        let was_renamed = self.successor(node).is_some();
        if let Some(neighbor) = self.neighbors.get_mut(&source) {
            neighbor.reflector &= !was_renamed;
            neighbor.last_node.take_if(|last| last == node);
        }
        for id in self.held_links(node) {
            self.remove(&id);
        }
        self.remove(&AdvertId::Node(node.clone()));
        self.end_silence(node);
    }

    fn end_silence(&mut self, node: &NodeId) {
        self.timers.cancel(&Timer::Overdue(node.clone()));
        self.overdue.remove(node);
        self.changed = true;
    }

    fn advertise(&mut self, now: Instant, from: IpAddr, advert: Advert) {
        let id = advert.id();
        let node = node_of(&id).clone();
        if !self.entries.contains_key(&id) && !self.admit(now, from, &node) {
            return;
        }
        if matches!(id, AdvertId::Node(_)) && self.is_held(&node) {
            self.end_silence(&node);
            for link in self.held_links(&node) {
                self.timers.set(Timer::Removal(link), now + REPEAT_GRACE);
            }
        }
        self.timers.cancel(&Timer::Removal(id.clone()));
        let entry = self.entries.entry(id.clone()).or_insert_with(|| Entry {
            advert: advert.clone(),
            source: from,
            charged_to: from,
            versions: Vec::new(),
        });
        let neighbor = self.neighbors.entry(from).or_default();
        match entry.versions.iter_mut().find(|(at, _)| *at == from) {
            Some((_, version)) => *version = advert,
            None => {
                // Most have one version, and a first push would take room for four.
                entry.versions.reserve_exact(1);
                entry.versions.push((from, advert));
                *neighbor.nodes.entry(node.clone()).or_default() += 1;
                self.changed = true;
            }
        }
        neighbor.reflector |= neighbor.nodes.len() > 1;
        neighbor.last_node = Some(node);
        self.choose_version(&id, from);
    }

    /// Makes room for a new advert, unless the neighbour is at its limit.
    fn admit(&mut self, now: Instant, from: IpAddr, node: &NodeId) -> bool {
        let neighbor = self.neighbors.entry(from).or_default();
        // The limit ends a session, but what is held from earlier ones counts too.
        if neighbor.charged >= MAX_ADVERTS {
            if !std::mem::replace(&mut neighbor.overflowed, true) {
                warn!(neighbor = %from, "too many BGP-LS nodes and links: ignoring the rest");
            }
            return false;
        }
        neighbor.charged += 1;
        if self.node(node).is_none() && self.links_of(node).next().is_none() {
            self.timers.set(Timer::Settled(node.clone()), now + SETTLE);
        }
        true
    }

    /// Of routers that claim one identity the earliest keeps it. Of reflectors the latest is right.
    fn choose_version(&mut self, id: &AdvertId, latest: IpAddr) {
        let Some(entry) = self.entries.get(id) else {
            return;
        };
        let versions = || entry.versions.iter();
        let chosen = versions()
            .find(|(at, _)| !self.is_reflector(*at))
            .or_else(|| versions().find(|(at, _)| *at == latest))
            .or_else(|| versions().next_back())
            .filter(|(source, advert)| (*source, advert) != (entry.source, &entry.advert))
            .cloned();
        if let Some((chosen, entry)) = chosen.zip(self.entries.get_mut(id)) {
            (entry.source, entry.advert) = chosen;
            self.changed = true;
        }
    }

    /// Takes a neighbour's version away. True if it was the last.
    fn release(&mut self, from: IpAddr, id: &AdvertId) -> bool {
        let Some(entry) = self.entries.get_mut(id) else {
            return false;
        };
        let Some(place) = entry.versions.iter().position(|(at, _)| *at == from) else {
            return false;
        };
        entry.versions.remove(place);
        let (was_last, source) = (entry.versions.is_empty(), entry.source);
        let nodes = &mut self.neighbors.entry(from).or_default().nodes;
        match nodes.get_mut(node_of(id)) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(nodes.remove(node_of(id))),
        }
        self.choose_version(id, source);
        self.changed = true;
        was_last
    }

    fn hold(&mut self, id: AdvertId, overdue: Instant) {
        match id {
            AdvertId::Node(node) => {
                for link in self.held_links(&node) {
                    self.timers.cancel(&Timer::Removal(link));
                }
                self.timers.set(Timer::Overdue(node), overdue);
            }
            AdvertId::Link(ref link) if self.is_held(&link.local) => {}
            // Another neighbour speaks for the node, and knows nothing of this link.
            AdvertId::Link(ref link) if self.node(&link.local).is_some() => self.remove(&id),
            // With no node, nothing could ever say that its router has gone.
            AdvertId::Link(_) => self.timers.set(Timer::Removal(id), overdue),
        }
    }

    fn withdraw(&mut self, now: Instant, from: IpAddr, id: AdvertId, hold: Duration) {
        if !self.release(from, &id) {
            return;
        }
        if matches!(id, AdvertId::Node(_)) || self.is_held(node_of(&id)) {
            self.hold(id, now + hold);
        } else if self.is_reflector(from) {
            self.timers.set(Timer::Removal(id), now + REFLECTION_GRACE);
        } else {
            self.remove(&id);
        }
    }

    fn is_reflector(&self, neighbor: IpAddr) -> bool {
        self.neighbors.get(&neighbor).is_some_and(|n| n.reflector)
    }

    fn node(&self, node: &NodeId) -> Option<&Entry> {
        self.entries.get(&AdvertId::Node(node.clone()))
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
        let rest = self.entries.range(first..);
        rest.take_while(move |(id, _)| node_of(id) == node)
    }

    fn held_links(&self, node: &NodeId) -> Vec<AdvertId> {
        let links = self.links_of(node);
        let held = links.filter(|(_, entry)| entry.versions.is_empty());
        held.map(|(id, _)| id.clone()).collect()
    }

    /// Only for an advert that no neighbour has.
    fn remove(&mut self, id: &AdvertId) {
        self.timers.cancel(&Timer::Removal(id.clone()));
        if let Some(entry) = self.entries.remove(id) {
            self.neighbors.entry(entry.charged_to).or_default().charged -= 1;
            self.changed = true;
        }
    }
}
