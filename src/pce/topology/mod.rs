//! The domain's links, and the evidence that each forwards.
//!
//! `Feed` holds what BGP-LS has said, and `Description`s, `BfrIds`, `Lengths` and `Findings` what
//! routers report in PCEP. Changes are gathered, and then a `Survey` joins those with the topology file,
//! `LinkStates` judges each adjacency, and a new `Graph` is compared with the old one.

mod absent;
mod bfr_ids;
mod description;
mod feed;
mod findings;
mod graph;
mod half;
mod lengths;
mod link_states;
mod properties;
mod succession;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use self::absent::{Absent, Departure};
use self::bfr_ids::BfrIds;
pub use self::description::{DescribedLink, Description};
use self::feed::Feed;
use self::findings::Findings;
pub use self::graph::{Adjacency, Edge, Graph, Kind, Label, Layer, Node, RedundantTrees, State};
use self::lengths::Lengths;
pub use self::link_states::FLAP_MEMORY;
use self::link_states::{Evidence, LinkStates};
use self::properties::LinkProperties;
pub use self::properties::{Bit, Lane, Pipe, Pipes};
pub use self::survey::{Site, Unresolved};
use self::survey::{Sources, Survey};
use crate::bgpls::advert::Learned;
use crate::bier::{BitDigest, Bsl, Mode, Objective, Tree};
use crate::config::domain::Domain;
use crate::config::pce::PceConfig;
use crate::model::Event;
use crate::pcep::model::{Drains, LinkReport, LoadReport};

/// A burst of adverts costs one rebuild in this time. The first change waits for nothing.
const REBUILD_SPACING: Duration = Duration::from_millis(20);
/// Past 4,000 adverts the spacing grows with them, so that rebuilds leave time for other work.
const SPACING_PER_ADVERT: Duration = Duration::from_micros(5);

#[derive(Default)]
pub struct Topology {
    file: Domain,
    feed: Feed,
    /// By BFR-prefix.
    descriptions: BTreeMap<IpAddr, Description>,
    ids: BfrIds,
    lengths: Lengths,
    findings: Findings,
    properties: LinkProperties,
    drains: Drains,
    /// These two are made when they are first needed after a change.
    pipes: OnceLock<Pipes>,
    delay_graphs: OnceLock<BTreeMap<u8, Graph>>,
    absent: Absent,
    survey: Survey,
    link_states: LinkStates,
    graphs: BTreeMap<u8, Graph>,
    declared: BTreeMap<u8, (Mode, Bsl)>,
    /// The far ends of the links that are down.
    behind_failures: BTreeSet<Node>,
    /// The failed links that the next rebuild forgets.
    removed: Removed,
    stale: bool,
    /// A BGP neighbour or a router has told all that it has since the last rebuild.
    has_arrivals: bool,
    next_rebuild: Option<Instant>,
    last_changed_nothing: bool,
}

#[derive(Default)]
struct Removed {
    all: bool,
    ends: BTreeSet<Node>,
}

/// What a rebuild found.
#[derive(Default)]
pub struct Rebuild {
    /// By sub-domain, the bits on which a tree may no longer be right.
    broken: BTreeMap<u8, BTreeSet<u32>>,
    broken_digest: BitDigest,
    /// Trees that lacked something may now be completed.
    pub improved: bool,
    pub has_new_risks: bool,
    /// A sub-domain has a new mode or BSL, so no tree can be trusted.
    pub redefined: bool,
    /// The old and the new BFR-prefix of each router that has changed it.
    pub renamed: Vec<(IpAddr, IpAddr)>,
}

impl Rebuild {
    pub fn has_broken_bits(&self) -> bool {
        !self.broken.is_empty()
    }

    pub fn breaks(&self, tree: &Tree) -> bool {
        if !tree.may_use(self.broken_digest) {
            return false;
        }
        let broken = self.broken.get(&tree.sub_domain);
        let mut bits = tree.bits().iter().chain(tree.second_bits());
        broken.is_some_and(|broken| bits.any(|bit| broken.contains(bit)))
    }
}

impl Topology {
    /// A link that was removed looks like one that failed, so a reload is what ends its memory.
    pub fn configure(&mut self, file: Domain) {
        self.ids.configure(&file);
        self.properties.configure(&file);
        for router in &file.routers {
            self.absent.recall(router.bfr_prefix);
        }
        self.absent.give_up(|_, _| true);
        (self.file, self.removed.all) = (file, true);
        (self.stale, self.next_rebuild) = (true, None);
    }

    pub fn learn(&mut self, now: Instant, neighbor: IpAddr, learned: Learned, hold_time: Duration) {
        self.has_arrivals |= matches!(learned, Learned::EndOfRib);
        self.feed.handle(now, neighbor, learned, hold_time);
    }

    pub fn describe(&mut self, router: IpAddr, description: Option<Description>) {
        if self.descriptions.get(&router) == description.as_ref() {
            return;
        }
        let old = match description {
            Some(description) => self.descriptions.insert(router, description),
            None => self.descriptions.remove(&router),
        };
        self.has_arrivals |= old.is_none();
        self.stale = true;
    }

    /// Whether routers tell of their own links, so that one that is not heard leaves a gap.
    pub fn is_learnt(&self, config: &PceConfig) -> bool {
        config.bgp.is_some() || !self.descriptions.is_empty()
    }

    /// Whether the graphs have all that is known.
    pub fn is_fresh(&self) -> bool {
        !self.stale
    }

    /// Notes what a router's PCEP reports say of it. True if its BFR-id is news.
    pub fn report(&mut self, router: IpAddr, sub_domain: u8, id: u16, bsl: Option<Bsl>) -> bool {
        // A router that has yet to be numbered reports neither.
        let bsl = bsl.filter(|_| id != 0);
        self.stale |= bsl.is_some_and(|bsl| self.lengths.report(router, sub_domain, bsl));
        let is_news = id != 0 && self.ids.report(router, sub_domain, id);
        self.stale |= is_news;
        is_news
    }

    /// Notes how a router finds its links, or forgets that.
    pub fn note_links(&mut self, session: IpAddr, report: Option<&LinkReport>) {
        self.stale |= self.findings.note(session, report, &self.survey);
        if report.is_none() {
            self.properties.forget(session);
            self.pipes.take();
        }
    }

    /// Says whether some capacity has changed.
    pub fn note_loads(&mut self, session: IpAddr, report: LoadReport) -> bool {
        let news = self.properties.take_report(session, report);
        self.stale |= news.risks;
        if news.capacities {
            self.pipes.take();
        }
        if news.delays {
            self.delay_graphs.take();
        }
        news.capacities
    }

    pub fn properties(&self) -> &LinkProperties {
        &self.properties
    }

    pub fn pipes(&self) -> &Pipes {
        self.pipes
            .get_or_init(|| self.properties.pipes(self.graphs()))
    }

    pub fn drains(&self) -> &Drains {
        &self.drains
    }

    pub fn set_drains(&mut self, drains: Drains) {
        (self.drains, self.stale, self.next_rebuild) = (drains, true, None);
    }

    pub fn is_drained(&self, router: IpAddr) -> bool {
        self.drains
            .all
            .iter()
            .any(|drain| drain.covers(router, None))
    }

    /// The router's session has ended, and what it reported may change before the next.
    pub fn doubt_reports(&mut self, router: IpAddr) {
        self.stale |= self.ids.doubt(router);
    }

    pub fn forget_reports(&mut self, router: IpAddr) {
        if self.ids.forget(router) {
            // No tree may be planned on routed adjacencies that lead to its old name.
            self.next_rebuild = None;
        }
        self.lengths.forget(router);
        self.absent.set_silent(router, false);
        self.stale = true;
    }

    /// The router's PCEP session has been lost for `hold-time`.
    pub fn set_silent(&mut self, router: IpAddr) {
        self.stale |= self.absent.set_silent(router, true);
    }

    /// The router has a PCEP session.
    pub fn set_heard(&mut self, router: IpAddr) {
        self.stale |= self.absent.set_silent(router, false) | self.absent.recall(router);
        self.stale |= self.ids.drop_unconfirmed(router);
    }

    /// Drops a router's held adverts and its part of the file. Its links still show as down.
    pub fn forget(&mut self, router: IpAddr) {
        self.depart(router, Departure::Final);
    }

    /// The same, for as long as no link leads to it.
    pub fn forget_while_cut_off(&mut self, router: IpAddr, session: Option<IpAddr>) {
        if !self.behind_failures.contains(&Node::Router(router)) {
            return self.depart(router, Departure::Unlinked);
        }
        let all = self.survey.addresses.iter();
        let own = all.filter_map(|(address, owner)| (*owner == Some(router)).then_some(*address));
        self.depart(router, Departure::CutOff(own.chain(session).collect()));
    }

    fn depart(&mut self, router: IpAddr, how: Departure) {
        self.absent.forget(router, how);
        self.feed.forget(router);
        (self.stale, self.next_rebuild) = (true, None);
    }

    /// The router's links that are down were removed, and have not failed.
    pub fn forget_links(&mut self, router: IpAddr) {
        self.removed.ends.insert(Node::Router(router));
        self.stale = true;
    }

    pub fn forget_id(&mut self, id: u16) {
        self.ids.forget_id(id);
    }

    /// Gives a bit that clashes to one of its claimants.
    pub fn award(&mut self, sub_domain: u8, bit: u32, claimant: Node) {
        self.link_states.award((sub_domain, bit), claimant);
        self.stale = true;
    }

    /// Whether routers that have just returned are missing from the graphs, for a moment.
    pub fn is_catching_up(&self) -> bool {
        self.has_arrivals
    }

    pub fn deadline(&self) -> Option<Instant> {
        let rebuild = self.next_rebuild.filter(|_| self.stale);
        let all = [rebuild, self.link_states.deadline(), self.feed.deadline()];
        all.into_iter().flatten().min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.feed.handle_timeout(now);
        self.stale |= self.link_states.handle_timeout(now);
    }

    /// Brings the graphs up to date, if anything has changed and a rebuild is due.
    pub fn refresh(&mut self, now: Instant, config: &PceConfig) -> Option<Rebuild> {
        self.stale |= self.feed.take_changed();
        self.has_arrivals &= self.stale;
        if !self.stale || self.next_rebuild.is_some_and(|due| now < due) {
            return None;
        }
        let mut survey = self.take_survey(config);
        let renamed = succession::renamed_routers(&survey);
        if !renamed.is_empty() {
            for &(old, _) in &renamed {
                self.forget(old);
                self.forget_links(old);
            }
            survey = self.take_survey(config);
        }
        let in_file = self
            .file
            .sub_domains
            .iter()
            .map(|s| (s.id, (s.mode, s.bsl)));
        let in_config = config.sub_domains.iter().map(|s| (s.id, (s.mode, s.bsl)));
        let declared = in_file.chain(in_config).collect();
        let mut rebuild = Rebuild {
            improved: survey.sites != self.survey.sites,
            redefined: declared != self.declared,
            renamed,
            ..Rebuild::default()
        };
        (self.survey, self.declared) = (survey, declared);
        let resized = self.lengths.elect(&self.survey);
        rebuild.redefined |= resized.iter().any(|id| !self.declared.contains_key(id));
        let has_max_cost = config
            .sources
            .iter()
            .any(|source| source.max_cost.is_some());
        self.rebuild_graphs(now, has_max_cost, &mut rebuild);
        rebuild.broken_digest = BitDigest::of(rebuild.broken.values().flatten());

        // One needless rebuild must not delay the failure behind it. A run of them is spaced.
        let changed_nothing = !rebuild.improved && !rebuild.redefined;
        let spacing = if changed_nothing && !self.last_changed_nothing {
            Duration::ZERO
        } else {
            let described = self.descriptions.values().map(|one| 1 + one.bits.len());
            let size = self.feed.size() + described.sum::<usize>();
            REBUILD_SPACING.max(SPACING_PER_ADVERT * size as u32)
        };
        self.last_changed_nothing = changed_nothing;
        self.feed.take_changed();
        self.has_arrivals = false;
        (self.stale, self.next_rebuild) = (false, Some(now + spacing));
        Some(rebuild)
    }

    fn take_survey(&mut self, config: &PceConfig) -> Survey {
        let survey = Survey::take(&Sources {
            file: &self.file,
            feed: &self.feed,
            descriptions: &self.descriptions,
            ids: &self.ids,
            link_bit: config.pce.link_bit,
            absent: &self.absent,
        });
        // A router that has one of its addresses now is the same, with another BFR-prefix.
        self.absent.give_up(|router, addresses| {
            let mut owners = addresses.iter().filter_map(|at| *survey.addresses.get(at)?);
            owners.any(|owner| owner != router)
        });
        let has_returned = |router, how: &Departure| {
            let node = Node::Router(router);
            survey.site(node).is_some()
                || !matches!(how, Departure::Final) && survey.is_led_to(node)
        };
        if self.absent.recall_all(has_returned) {
            return self.take_survey(config);
        }
        survey
    }

    fn rebuild_graphs(&mut self, now: Instant, has_max_cost: bool, rebuild: &mut Rebuild) {
        let mut lists = std::mem::take(&mut self.survey.adjacencies);
        for sub_domain in self.graphs.keys() {
            lists.entry(*sub_domain).or_default();
        }
        let removed = std::mem::take(&mut self.removed);
        self.properties
            .set_advertised(std::mem::take(&mut self.survey.properties));
        (self.pipes, self.delay_graphs) = Default::default();
        for (sub_domain, list) in lists {
            let old = self.graphs.remove(&sub_domain).unwrap_or_default();
            let is_missed = |link: &Adjacency| {
                let ends = [link.from, link.to];
                let owner = link.from.router().and_then(|at| self.descriptions.get(&at));
                !removed.all
                    && owner.is_none_or(|owner| owner.bits.contains(&link.bit))
                    && !ends.iter().any(|end| removed.ends.contains(end))
                    && ends.iter().any(|&end| self.survey.site(end).is_some())
            };
            let evidence = Evidence {
                sub_domain,
                survey: &self.survey,
                findings: &self.findings,
                old: &old,
                is_missed: &is_missed,
            };
            let mut list = self.link_states.judge(now, list, &evidence);
            for link in list.iter_mut().filter(|link| link.kind != Kind::Decap) {
                if self.drains.all.iter().any(|drain| link.is_in(drain)) {
                    link.state = link.state.max(State::Drained);
                }
            }
            let risks = self.properties.risks(sub_domain, &list);
            let new = Graph::new(self.bsl(sub_domain), list).with_risks(risks);
            if new.bsl == old.bsl
                && new.adjacencies() == old.adjacencies()
                && new.risks() == old.risks()
            {
                // The old graph has its shortest paths cached.
                self.graphs.insert(sub_domain, old);
                continue;
            }
            rebuild.improved = true;
            rebuild.has_new_risks |= new.risks() != old.risks();
            rebuild.redefined |=
                old.bsl != new.bsl || old.layers.is_empty() != new.layers.is_empty();
            let broken = worsened_bits(&old, &new, has_max_cost);
            rebuild
                .broken
                .extend((!broken.is_empty()).then_some((sub_domain, broken)));
            self.announce(sub_domain, &old, &new);
            self.graphs.insert(sub_domain, new);
        }
        let links = self.graphs.values().flat_map(Graph::adjacencies);
        let failed = links.filter(|link| link.state == State::Down);
        self.behind_failures = failed.map(|link| link.to).collect();
    }

    fn announce(&self, sub_domain: u8, old: &Graph, new: &Graph) {
        for adjacency in new.adjacencies() {
            let (bit, state, was) = (adjacency.bit, adjacency.state, old.state_of(adjacency));
            if was == Some(state) || was.is_none() && state != State::Clash {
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
                _ if was == Some(State::Down) => Event::LinkUp {
                    sub_domain,
                    bit,
                    from,
                    to,
                }
                .emit(),
                _ => {}
            }
        }
    }

    pub fn end_probations(&mut self, now: Instant) {
        self.link_states.end_probations(now);
    }

    pub fn has_probations(&self) -> bool {
        self.link_states.has_probations()
    }

    /// Whether a bit has been up for so long that a working branch may be moved on to it.
    pub fn is_proven(&self, sub_domain: u8, bit: u32) -> bool {
        let is_up = |link: &Adjacency| {
            link.state == State::Up && !self.site(link.from).is_some_and(|site| site.held)
        };
        let owners = self.graph(sub_domain).map_or(&[][..], |g| g.owners(bit));
        owners.iter().all(is_up) && !self.link_states.is_on_probation((sub_domain, bit))
    }

    /// The graph of a BIER-TE sub-domain.
    pub fn graph(&self, sub_domain: u8) -> Option<&Graph> {
        let is_plain = self.declared_mode(sub_domain) == Some(Mode::Bier);
        self.graphs.get(&sub_domain).filter(|_| !is_plain)
    }

    /// The graph whose metrics the objective goes by.
    pub fn graph_for(&self, sub_domain: u8, objective: Objective) -> Option<&Graph> {
        if objective != Objective::MinDelay {
            return self.graph(sub_domain);
        }
        let by_delay = |(id, graph)| (id, self.properties.by_delay(id, graph));
        self.delay_graphs
            .get_or_init(|| self.graphs().map(by_delay).collect())
            .get(&sub_domain)
    }

    pub fn graphs(&self) -> impl Iterator<Item = (u8, &Graph)> {
        let ids = self.graphs.keys();
        ids.filter_map(|&sub_domain| Some((sub_domain, self.graph(sub_domain)?)))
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
        let agreed = advertised.first().filter(|_| advertised.len() == 1);
        let declared = self.declared.get(&sub_domain).map(|(_, bsl)| *bsl);
        declared
            .or(self.lengths.elected(sub_domain))
            .or(agreed.copied())
    }

    /// Each router's own BSL, as (sub-domain, BFR-prefix, BSL).
    pub fn bsl_votes(&self) -> impl Iterator<Item = (u8, IpAddr, Bsl)> {
        self.lengths.votes()
    }

    /// The sub-domain of a request that names none: the lowest that the router is known to be in.
    pub fn home_sub_domain(&self, router: IpAddr) -> u8 {
        let node = Node::Router(router);
        let has_bits = |graph: &Graph| graph.layers.values().any(|l| l.vertex(node).is_some());
        let own = self.graphs().find(|(_, graph)| has_bits(graph));
        let lowest = self.declared.keys().next().copied();
        own.map(|(sub_domain, _)| sub_domain)
            .or(lowest)
            .unwrap_or(0)
    }

    pub fn has_detours(&self, sub_domain: u8, link: &Adjacency) -> bool {
        self.findings.has_detours(sub_domain, link)
    }

    pub fn ids(&self) -> &BfrIds {
        &self.ids
    }

    /// In order, with a lane once for each copy that crosses it.
    pub fn lanes(&self, ingress: IpAddr, tree: Option<&Tree>) -> Vec<Lane> {
        let Some((tree, graph)) = tree.and_then(|tree| Some((tree, self.graph(tree.sub_domain)?)))
        else {
            return Vec::new();
        };
        let both = [tree.bits(), tree.second_bits()]
            .into_iter()
            .flat_map(|bits| graph.lanes(ingress, bits));
        let mut all = Vec::from_iter(both.map(|lane| (tree.sub_domain, lane)));
        all.sort_unstable();
        all
    }

    /// The routers that a tree delivers to, as far as they are known.
    pub fn egresses(&self, tree: &Tree) -> Vec<IpAddr> {
        let owner = |&bit: &u32| self.ids.owner(tree.sub_domain, u16::try_from(bit).ok()?);
        match self.graph(tree.sub_domain) {
            Some(graph) => graph.egresses(tree.bits()).collect(),
            None => tree.bits().iter().filter_map(owner).collect(),
        }
    }

    pub fn site(&self, node: Node) -> Option<&Site> {
        self.survey.site(node)
    }

    pub fn sites(&self) -> impl Iterator<Item = (Node, &Site)> {
        self.survey.sites.iter().map(|(node, site)| (*node, site))
    }

    /// Whether all of the node's adjacencies should be known by now.
    pub fn is_described(&self, node: Node) -> bool {
        self.survey.is_described(node)
    }

    /// Whether the node's neighbours have withdrawn all their links to it.
    pub fn is_cut_off(&self, node: Node) -> bool {
        self.survey.is_disowned(node)
            || !self.survey.is_led_to(node) && self.behind_failures.contains(&node)
    }

    /// The routers whose entries in the file give the addresses of their sessions.
    pub fn expected(&self) -> impl Iterator<Item = IpAddr> {
        let listed = self
            .file
            .routers
            .iter()
            .filter(|router| !router.addresses.is_empty());
        listed
            .map(|router| router.bfr_prefix)
            .filter(|router| !self.is_forgotten(*router))
    }

    /// The routers that were dropped because no link led to them any more.
    pub fn cut_off(&self) -> impl Iterator<Item = IpAddr> {
        self.absent.cut_off()
    }

    pub fn is_forgotten(&self, router: IpAddr) -> bool {
        self.absent.is_forgotten(router)
    }

    /// Whether the router is in the topology, or some link leads to it.
    pub fn mentions(&self, router: IpAddr) -> bool {
        let node = Node::Router(router);
        self.site(node).is_some()
            || self.survey.is_led_to(node)
            || self.behind_failures.contains(&node)
            || self.cut_off().any(|other| other == router)
    }

    pub fn unresolved(&self) -> &[Unresolved] {
        &self.survey.unresolved
    }

    /// Whether a BGP neighbour has sent all that it had at the start.
    pub fn has_all_from(&self, neighbor: IpAddr) -> bool {
        self.feed.is_complete(neighbor)
    }

    /// The BGP neighbours that have passed their limit of adverts.
    pub fn overflowed(&self) -> impl Iterator<Item = IpAddr> {
        self.feed.overflowed()
    }

    /// The BFR-prefix of the router that has this address.
    pub fn owner_of(&self, address: IpAddr) -> Option<IpAddr> {
        *self.survey.addresses.get(&address)?
    }

    /// The routers that have an address in the prefix.
    pub fn owners_in(&self, prefix: IpNet) -> impl Iterator<Item = IpAddr> {
        let all = self.survey.addresses.iter();
        all.filter(move |(address, _)| prefix.contains(*address))
            .filter_map(|(_, owner)| *owner)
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

    pub fn router_name(&self, router: IpAddr) -> String {
        self.name(Node::Router(router))
    }
}

/// The bits that have failed, changed their meaning, gained a claimant, or may now cost too much.
fn worsened_bits(old: &Graph, new: &Graph, has_max_cost: bool) -> BTreeSet<u32> {
    let has_worsened = move |was: &&Adjacency| {
        new.find(was).is_none_or(|is| {
            !is.state.is_sound() && is.state > was.state || has_max_cost && is.metric > was.metric
        })
    };
    let usable = old.adjacencies().iter().filter(|was| was.state.is_usable());
    let usurpers = new.usurpers().iter().filter(|one| !old.is_usurper(one));
    usable
        .filter(has_worsened)
        .chain(usurpers)
        .map(|a| a.bit)
        .collect()
}
