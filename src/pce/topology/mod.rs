//! The domain as the PCE knows it: from the topology file, from BGP-LS, and from what routers
//! report of themselves in PCEP.
//!
//! Changes are gathered, and the graphs are then built anew and compared with the old ones.

mod feed;
mod graph;
mod half;
mod lengths;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use feed::Feed;
pub use graph::{Adjacency, Edge, Graph, Kind, Label, Layer, Node, State};
use lengths::Lengths;
use survey::Survey;
pub use survey::{Site, Unresolved};

use crate::bier::{Bsl, Mode, Tree};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::Event;

/// A burst of adverts costs one rebuild in this time. The first change waits for nothing.
const REBUILD_SPACING: Duration = Duration::from_millis(20);
/// Past 4,000 adverts the spacing grows with them, so that rebuilds leave time for other work.
const SPACING_PER_ADVERT: Duration = Duration::from_micros(5);
/// An adjacency that fails twice within this time is flapping, until it has held for as long.
pub const FLAP_MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Topology {
    file: Domain,
    pub feed: Feed,
    reported_ids: BTreeMap<(u8, IpAddr), u16>,
    id_owners: HashMap<(u8, u16), IpAddr>,
    pub lengths: Lengths,
    survey: Survey,
    graphs: BTreeMap<u8, Graph>,
    declared: BTreeMap<u8, (Mode, Bsl)>,
    failures: HashMap<(u8, u32), Failure>,
    /// The adjacencies that have just come up, and when each will have held for `FLAP_MEMORY`.
    on_probation: HashMap<(u8, u32), Instant>,
    stale: bool,
    /// The next rebuild drops the adjacencies that nobody advertises any longer.
    forgetting: bool,
    next_rebuild: Option<Instant>,
}

struct Failure {
    forgotten: Instant,
    repeated: bool,
}

/// What a rebuild found.
#[derive(Default)]
pub struct Change {
    /// By sub-domain, the bits that have failed or changed their meaning, in order.
    pub broken: BTreeMap<u8, Vec<u32>>,
    /// Trees that lacked something may now be completed.
    pub improved: bool,
    /// A sub-domain has a new mode or BSL, so no tree can be trusted.
    pub redefined: bool,
}

impl Change {
    pub fn breaks(&self, tree: &Tree) -> bool {
        let Some(broken) = self.broken.get(&tree.sub_domain) else {
            return false;
        };
        (tree.bits().iter()).any(|bit| broken.binary_search(bit).is_ok())
    }
}

impl Topology {
    /// A link that was removed looks like one that failed, so a reload is what ends its memory.
    pub fn configure(&mut self, file: Domain) {
        (self.file, self.forgetting) = (file, true);
        (self.stale, self.next_rebuild) = (true, None);
    }

    /// Notes what a router's PCEP reports say of it. True if its BFR-id is news.
    pub fn report(&mut self, prefix: IpAddr, sub_domain: u8, id: u16, bsl: Option<Bsl>) -> bool {
        self.stale |= bsl.is_some_and(|bsl| self.lengths.report(prefix, sub_domain, bsl));
        let news = id != 0 && self.reported_ids.insert((sub_domain, prefix), id) != Some(id);
        if news {
            self.id_owners.insert((sub_domain, id), prefix);
            self.stale = true;
        }
        news
    }

    /// What was reported under an address belongs to the router that has it.
    pub fn rename_reports(&mut self, old: IpAddr, new: IpAddr) {
        self.stale |= self.lengths.rename(old, new);
        let reports = self.reported_ids.iter().filter(|((_, at), _)| *at == old);
        for ((sub_domain, _), id) in reports.map(|(at, id)| (*at, *id)).collect::<Vec<_>>() {
            self.report(new, sub_domain, id, None);
        }
    }

    pub fn forget_reports(&mut self, prefix: IpAddr) {
        self.reported_ids.retain(|(_, router), _| *router != prefix);
        self.id_owners.retain(|_, router| *router != prefix);
        self.lengths.forget(prefix);
        self.stale = true;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let calm = self.failures.values().map(|failure| failure.forgotten);
        let rebuild = self.next_rebuild.filter(|_| self.stale);
        calm.chain(rebuild).chain(self.feed.deadline()).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.feed.handle_timeout(now);
        self.failures.retain(|_, failure| {
            self.stale |= failure.repeated && failure.forgotten <= now;
            failure.forgotten > now
        });
    }

    /// Brings the graphs up to date, if anything has changed and a rebuild is due.
    pub fn refresh(&mut self, now: Instant, config: &PceConfig) -> Option<Change> {
        self.stale |= self.feed.take_changed();
        if !self.stale || self.next_rebuild.is_some_and(|due| now < due) {
            return None;
        }
        let spacing = REBUILD_SPACING.max(SPACING_PER_ADVERT * self.feed.adverts().len() as u32);
        (self.stale, self.next_rebuild) = (false, Some(now + spacing));
        let link_bit = config.pce.link_bit;
        let survey = Survey::take(&self.file, &self.feed, &self.reported_ids, link_bit);
        let before = std::mem::replace(&mut self.survey, survey);
        let from_file = self
            .file
            .sub_domains
            .iter()
            .map(|s| (s.id, (s.mode, s.bsl)));
        let from_config = config.sub_domains.iter().map(|s| (s.id, (s.mode, s.bsl)));
        let declared = from_file.chain(from_config).collect();
        let mut change = Change {
            improved: before.sites != self.survey.sites,
            redefined: self.declared != declared,
            ..Change::default()
        };
        self.declared = declared;
        let resized = self.lengths.elect(&self.survey);
        change.redefined |= resized.iter().any(|id| !self.declared.contains_key(id));

        let mut lists = std::mem::take(&mut self.survey.adjacencies);
        for sub_domain in self.graphs.keys() {
            lists.entry(*sub_domain).or_default();
        }
        for (sub_domain, list) in lists {
            let old = self.graphs.remove(&sub_domain).unwrap_or_default();
            let list = self.judge(now, sub_domain, list, &old);
            let graph = Graph::new(self.bsl(sub_domain), list);
            self.compare(sub_domain, &old, &graph, &mut change);
            let unchanged = graph.bsl == old.bsl && graph.adjacencies() == old.adjacencies();
            // The old graph has its shortest paths cached.
            (self.graphs).insert(sub_domain, if unchanged { old } else { graph });
        }
        self.forgetting = false;
        Some(change)
    }

    /// Marks the adjacencies that clash, flap or are suspect, and adds those that have gone.
    fn judge(
        &mut self,
        now: Instant,
        sub_domain: u8,
        mut list: Vec<Adjacency>,
        old: &Graph,
    ) -> Vec<Adjacency> {
        list.sort_unstable();
        // A router can be in the file and in BGP-LS at once.
        list.dedup_by_key(|adjacency| adjacency.identity());
        for owners in list.chunk_by_mut(|a, b| a.bit == b.bit) {
            // RFC 9262 section 5.1.1: the two ends of a link may share a bit.
            let clash = match &*owners {
                [_] => false,
                [a, b] => (a.from, a.to, a.kind) != (b.to, b.from, b.kind),
                _ => true,
            };
            if clash {
                owners.iter_mut().for_each(|a| a.state = State::Clash);
            }
        }
        let advertised: HashSet<u32> = list.iter().map(|adjacency| adjacency.bit).collect();
        let gone = (old.adjacencies().iter().filter(|_| !self.forgetting))
            .filter(|a| !advertised.contains(&a.bit) && a.state != State::Clash)
            .filter(|a| self.site(a.from).is_some() || self.site(a.to).is_some());
        list.extend(gone.map(|adjacency| Adjacency {
            state: State::Down,
            ..*adjacency
        }));
        for adjacency in &mut list {
            let was = old.state_of(adjacency).unwrap_or(State::OneSided);
            if adjacency.state == State::OneSided && was != State::OneSided {
                adjacency.state = State::Down;
            }
            let key = (sub_domain, adjacency.bit);
            if was.is_usable() && adjacency.state == State::Down {
                let forgotten = now + FLAP_MEMORY;
                let repeated = (self.failures.get(&key))
                    .is_some_and(|last| last.repeated || last.forgotten < forgotten);
                let failure = Failure {
                    forgotten,
                    repeated,
                };
                self.failures.insert(key, failure);
            }
            if adjacency.state == State::Up && self.failures.get(&key).is_some_and(|f| f.repeated) {
                adjacency.state = State::Flapping;
            }
        }
        // The sender of a routed adjacency advertises it for as long as it has any route.
        let isolated = graph::isolated(&list);
        for routed in list.iter_mut().filter(|a| a.kind == Kind::Routed) {
            if isolated.contains(&routed.from) || isolated.contains(&routed.to) {
                routed.state = routed.state.max(State::Suspect);
            }
        }
        let risen =
            (list.iter()).filter(|a| a.state == State::Up && old.state_of(a) != Some(State::Up));
        (self.on_probation).extend(risen.map(|a| ((sub_domain, a.bit), now + FLAP_MEMORY)));
        list
    }

    fn compare(&self, sub_domain: u8, old: &Graph, new: &Graph, change: &mut Change) {
        change.redefined |= old.bsl != new.bsl || old.layers.is_empty() != new.layers.is_empty();
        change.improved |= old.adjacencies() != new.adjacencies();
        for was in old.adjacencies().iter().filter(|a| a.state.is_usable()) {
            if new
                .state_of(was)
                .is_none_or(|state| !state.is_sound() && state > was.state)
            {
                change.broken.entry(sub_domain).or_default().push(was.bit);
            }
        }
        for adjacency in new.adjacencies() {
            let (bit, state) = (adjacency.bit, adjacency.state);
            let was = old.state_of(adjacency);
            if was == Some(state) || (was.is_none() && state != State::Clash) {
                continue;
            }
            let (from, to) = (self.name(adjacency.from), self.name(adjacency.to));
            match state {
                State::Clash => Event::BitClash {
                    sub_domain,
                    bit,
                    from,
                    to,
                }
                .emit(),
                State::Down => Event::LinkDown {
                    sub_domain,
                    bit,
                    from,
                    to,
                }
                .emit(),
                _ if was == Some(State::Down) => {
                    Event::LinkUp {
                        sub_domain,
                        bit,
                        from,
                        to,
                    }
                    .emit();
                }
                _ => {}
            }
        }
    }

    pub fn end_probations(&mut self, now: Instant) {
        self.on_probation.retain(|_, due| *due > now);
    }

    pub fn has_probations(&self) -> bool {
        !self.on_probation.is_empty()
    }

    /// Whether a bit has been up for so long that a working branch may be moved on to it.
    pub fn is_proven(&self, sub_domain: u8, bit: u32) -> bool {
        let owners = self.graph(sub_domain).map_or(&[][..], |g| g.owners(bit));
        owners.iter().all(|adjacency| adjacency.state == State::Up)
            && !self.on_probation.contains_key(&(sub_domain, bit))
    }

    /// The graph of a BIER-TE sub-domain.
    pub fn graph(&self, sub_domain: u8) -> Option<&Graph> {
        let plain = self.declared_mode(sub_domain) == Some(Mode::Bier);
        self.graphs.get(&sub_domain).filter(|_| !plain)
    }

    pub fn graphs(&self) -> impl Iterator<Item = (u8, &Graph)> {
        (self.graphs.keys()).filter_map(|&sub_domain| Some((sub_domain, self.graph(sub_domain)?)))
    }

    pub fn declared_mode(&self, sub_domain: u8) -> Option<Mode> {
        self.declared.get(&sub_domain).map(|(mode, _)| *mode)
    }

    pub fn bsl(&self, sub_domain: u8) -> Bsl {
        self.known_bsl(sub_domain).unwrap_or_default()
    }

    /// Where nobody has bits yet, the encapsulation TLVs settle it only when they all agree.
    pub fn known_bsl(&self, sub_domain: u8) -> Option<Bsl> {
        let advertised = &self.survey.advertised_bsls;
        (self.declared.get(&sub_domain).map(|(_, bsl)| *bsl))
            .or(self.lengths.elected(sub_domain))
            .or(advertised
                .first()
                .copied()
                .filter(|_| advertised.len() == 1))
    }

    /// The sub-domain of a request that names none: the lowest that the router is known to be in.
    pub fn home_sub_domain(&self, prefix: IpAddr) -> u8 {
        let node = Node::Router(prefix);
        let has_bits = |graph: &Graph| graph.layers.values().any(|l| l.vertex(node).is_some());
        (self.graphs().find(|(_, graph)| has_bits(graph)))
            .map(|(sub_domain, _)| sub_domain)
            .or(self.declared.keys().next().copied())
            .unwrap_or(0)
    }

    pub fn bfr_id(&self, sub_domain: u8, prefix: IpAddr) -> Option<u16> {
        let reported = self.reported_ids.get(&(sub_domain, prefix)).copied();
        reported.or_else(|| self.site(Node::Router(prefix))?.bfr_id)
    }

    pub fn owner_of_id(&self, sub_domain: u8, id: u16) -> Option<IpAddr> {
        self.id_owners.get(&(sub_domain, id)).copied().or_else(|| {
            let mut sites = self.sites();
            sites.find(|(_, site)| site.bfr_id == Some(id))?.0.router()
        })
    }

    pub fn site(&self, node: Node) -> Option<&Site> {
        self.survey.sites.get(&node)
    }

    pub fn sites(&self) -> impl Iterator<Item = (Node, &Site)> {
        self.survey.sites.iter().map(|(node, site)| (*node, site))
    }

    /// Whether all of the node's adjacencies should be known by now.
    pub fn is_described(&self, node: Node) -> bool {
        self.site(node).is_some_and(|s| s.in_file || s.settled)
    }

    pub fn unresolved(&self) -> &[Unresolved] {
        &self.survey.unresolved
    }

    /// The BFR-prefix of the router that has this address.
    pub fn owner_of(&self, address: IpAddr) -> Option<IpAddr> {
        *self.survey.addresses.get(&address)?
    }

    /// A router by its name or its BFR-prefix.
    pub fn find(&self, text: &str) -> Option<Node> {
        text.parse().ok().map(Node::Router).or_else(|| {
            let mut sites = self.sites();
            Some(sites.find(|(_, s)| s.name.as_deref() == Some(text))?.0)
        })
    }

    pub fn name(&self, node: Node) -> String {
        let name = self.site(node).and_then(|site| site.name.clone());
        name.unwrap_or_else(|| node.to_string())
    }

    pub fn router_name(&self, prefix: IpAddr) -> String {
        self.name(Node::Router(prefix))
    }
}
