//! The flows that enter the domain here: who claims each, and which claim the forwarder holds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use ipnet::IpNet;

use crate::bier::{Bsl, Flow, Merge, Mode, Treatment, Tree};
use crate::config::agent::{AgentConfig, SubDomain};
use crate::model::Forwarder;
use crate::model::tables::{DEFAULT_TTL, FlowKey, ForwardError, Imposition, Marking};

/// For the same flow, the earlier one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Config,
    Ero,
    Fi,
}

/// Names one claim on a flow, and ranks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claimant {
    pub origin: Origin,
    pub plsp_id: u32,
    /// For an FI, which is narrowed to its registration: the source and sub-domain as sent.
    pub indication: Option<(IpNet, u8)>,
}

#[derive(Clone, Debug)]
pub struct Claim {
    pub by: Claimant,
    /// Without one, the flow is only reserved.
    pub tree: Option<Tree>,
    /// The forwarder holds this tree.
    pub live: bool,
}

#[derive(Default)]
struct Entry {
    claims: Vec<Claim>,
    /// The label under which the forwarder holds the flow.
    installed: Option<u32>,
}

impl Entry {
    fn has_fi(&self) -> bool {
        self.claims
            .iter()
            .any(|claim| claim.by.origin == Origin::Fi)
    }
}

/// What the rest of the agent must hear of. A restart makes one of each for every path.
#[derive(Default)]
pub struct Changes {
    /// The forwarder began (true) or ceased to hold these flows.
    pub forwarded: Vec<(Flow, bool)>,
    /// A claim of each of these LSPs became live, or ceased to be.
    pub paths: Vec<u32>,
}

pub struct Flows {
    config: Arc<AgentConfig>,
    /// This router's bits in each BIER-TE sub-domain.
    own_bits: BTreeSet<(u8, u32)>,
    flows: BTreeMap<Flow, Entry>,
    /// Flows that the forwarder refused to change, and why.
    failed: BTreeMap<Flow, ForwardError>,
    changes: Changes,
}

fn key(flow: Flow, label: u32) -> FlowKey {
    FlowKey {
        label,
        group: flow.group,
        source: flow.source,
    }
}

/// In BIER-TE each hop clears the bit that it was sent by (RFC 9262 section 4.4), so no copy goes
/// more hops than its set has bits. How deep a plain BIER tree is, or how long a ring of DNC
/// adjacencies, only the operator can say.
fn first_ttl(sub_domain: &SubDomain, tree: &Tree) -> u8 {
    let least = sub_domain.ttl.map_or(DEFAULT_TTL, u8::from);
    let most_hops = match sub_domain.mode {
        Mode::Te => tree.bits_by_set(sub_domain.bsl).map(<[u32]>::len).max(),
        Mode::Bier => None,
    };
    most_hops.map_or(least, |hops| least.max(hops.try_into().unwrap_or(u8::MAX)))
}

impl Flows {
    pub fn new(config: Arc<AgentConfig>, own_bits: BTreeSet<(u8, u32)>) -> Self {
        Self {
            own_bits,
            config,
            flows: BTreeMap::new(),
            failed: BTreeMap::new(),
            changes: Changes::default(),
        }
    }

    pub fn configure(
        &mut self,
        forwarder: &mut dyn Forwarder,
        config: Arc<AgentConfig>,
        own_bits: BTreeSet<(u8, u32)>,
    ) {
        let old = std::mem::replace(&mut self.config, config);
        let vpns = |config: &AgentConfig| -> Vec<_> {
            config.interfaces.iter().filter_map(|lan| lan.vpn).collect()
        };
        // Plain BIER's BFERs and neighbours change no header.
        let headers = |config: &AgentConfig| {
            let own = |sub: &SubDomain| {
                (
                    sub.id,
                    sub.bift_id,
                    sub.bfr_id,
                    sub.mode,
                    sub.bsl,
                    sub.max_si,
                    sub.ttl,
                )
            };
            Vec::from_iter(config.sub_domains.iter().map(own))
        };
        let is_alike = headers(&old) == headers(&self.config) && vpns(&old) == vpns(&self.config);
        if is_alike && own_bits == self.own_bits {
            return;
        }
        self.own_bits = own_bits;
        let flows: Vec<Flow> = self.flows.keys().copied().collect();
        // Two VPNs may have swapped labels, so all that move leave before any arrives.
        for &flow in &flows {
            if old.label(flow.rd) != self.config.label(flow.rd) {
                let outcome = self.install(forwarder, flow, None);
                self.note_outcome(flow, outcome);
            }
        }
        for flow in flows {
            self.refresh(forwarder, flow);
        }
    }

    /// Whether this router can be the root of the tree, written with this BSL.
    pub fn check_tree(&self, tree: &Tree, bsl: Option<Bsl>) -> Result<(), String> {
        let id = tree.sub_domain;
        let sub_domain = self
            .config
            .sub_domain(Some(id))
            .ok_or_else(|| format!("sub-domain {id} is not configured"))?;
        if sub_domain.bfr_id.is_none() {
            return Err(format!(
                "sub-domain {id} has no bfr-id, which an ingress needs"
            ));
        }
        if let Some(bsl) = bsl.filter(|&bsl| bsl != sub_domain.bsl) {
            return Err(format!(
                "sub-domain {id} has BSL {}, not {bsl}",
                sub_domain.bsl
            ));
        }
        for set in tree.bits_by_set(sub_domain.bsl) {
            let si = set.first().map_or(0, |&bit| sub_domain.bsl.locate(bit).0);
            if si > sub_domain.max_si.into() {
                return Err(format!("set {si} is past the max-si of sub-domain {id}"));
            }
            let rooted = set.iter().any(|&bit| self.own_bits.contains(&(id, bit)));
            if sub_domain.mode == Mode::Te && !rooted {
                return Err(format!("this router owns no bit in set {si} of the tree"));
            }
        }
        tree.second()
            .map_or(Ok(()), |second| self.check_tree(&second, bsl))
    }

    pub fn check_flow(&self, flow: Flow) -> Result<(), String> {
        if !flow.group.broadcast().is_multicast() && flow.group.prefix_len() != 0 {
            return Err(format!("{} is not a multicast group", flow.group));
        }
        match self.config.label(flow.rd) {
            Some(_) => Ok(()),
            None => Err(format!("no interface is in the VPN {}", flow.rd)),
        }
    }

    /// Best first.
    pub fn claims(&self, flow: Flow) -> &[Claim] {
        self.flows.get(&flow).map_or(&[], |entry| &entry.claims)
    }

    pub fn is_live(&self, flow: Flow, by: Claimant) -> bool {
        self.claims(flow)
            .iter()
            .any(|claim| claim.by == by && claim.live)
    }

    /// Adds or replaces a claim. If the forwarder refuses, all stays as it was.
    pub fn try_claim(
        &mut self,
        forwarder: &mut dyn Forwarder,
        flow: Flow,
        by: Claimant,
        tree: Option<Tree>,
    ) -> Result<(), ForwardError> {
        let before = self.claims(flow).to_vec();
        self.claim(forwarder, flow, by, tree);
        let Some(error) = self.failed.remove(&flow) else {
            return Ok(());
        };
        self.flows.entry(flow).or_default().claims = before;
        self.refresh_with_narrower(forwarder, flow, by);
        Err(error)
    }

    /// Adds or replaces a claim. If the forwarder refuses, it is tried again later.
    pub fn claim(
        &mut self,
        forwarder: &mut dyn Forwarder,
        flow: Flow,
        by: Claimant,
        tree: Option<Tree>,
    ) {
        let claims = &mut self.flows.entry(flow).or_default().claims;
        match claims.binary_search_by_key(&by, |claim| claim.by) {
            Ok(at) => claims[at].tree = tree,
            Err(at) => {
                // Nearly every flow has one claim, and there may be very many flows.
                claims.reserve_exact(1);
                claims.insert(
                    at,
                    Claim {
                        by,
                        tree,
                        live: false,
                    },
                );
            }
        }
        self.refresh_with_narrower(forwarder, flow, by);
    }

    pub fn release(&mut self, forwarder: &mut dyn Forwarder, flow: Flow, by: Claimant) {
        if let Some(entry) = self.flows.get_mut(&flow) {
            entry.claims.retain(|claim| claim.by != by);
            self.refresh_with_narrower(forwarder, flow, by);
        }
    }

    pub fn retry_failed(&mut self, forwarder: &mut dyn Forwarder) {
        for flow in Vec::from_iter(self.failed.keys().copied()) {
            self.refresh(forwarder, flow);
        }
    }

    /// How many flows the forwarder has refused, and one of them.
    pub fn failures(&self) -> Option<(usize, Flow, &ForwardError)> {
        let (&flow, error) = self.failed.first_key_value()?;
        Some((self.failed.len(), flow, error))
    }

    /// Why a claim on the flow, with this tree, is not live.
    pub fn obstacle(&self, flow: Flow, tree: &Tree) -> String {
        if let Err(fault) = self.check_tree(tree, None).and(self.check_flow(flow)) {
            return fault;
        }
        match self.failed.get(&flow) {
            Some(error) => format!("the forwarder refused it: {error}"),
            None => format!("another path takes {flow}"),
        }
    }

    /// How many flows the forwarder holds.
    pub fn forwarded(&self) -> usize {
        self.installed().count()
    }

    pub fn installed(&self) -> impl Iterator<Item = FlowKey> {
        let flows = self.flows.iter();
        flows.filter_map(|(&flow, entry)| Some(key(flow, entry.installed?)))
    }

    pub fn forwarded_after(&self, last: Option<Flow>) -> impl Iterator<Item = Flow> {
        let rest = self.flows.range((
            last.map_or(Bound::Unbounded, Bound::Excluded),
            Bound::Unbounded,
        ));
        rest.filter_map(|(&flow, entry)| entry.installed.map(|_| flow))
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// The key under which the forwarder holds the flow, if it does.
    pub fn key_of(&self, flow: Flow) -> Option<FlowKey> {
        let label = self.flows.get(&flow)?.installed?;
        Some(key(flow, label))
    }

    /// The flow that takes these packets; failing that, one that is claimed but not forwarded.
    pub fn best_match(&self, packet: Flow) -> Option<Flow> {
        let matching = self.flows.iter().filter(|(flow, _)| flow.covers(&packet));
        let best =
            matching.max_by_key(|(flow, entry)| (entry.installed.is_some(), flow.specificity()));
        best.map(|(&flow, _)| flow)
    }

    /// What the forwarder puts on these packets.
    pub fn imposed_on(&self, packet: Flow) -> Option<Imposition> {
        let flow = self
            .best_match(packet)
            .filter(|&flow| self.key_of(flow).is_some())?;
        self.imposition(self.winners(flow).iter().map(|(_, tree)| tree))
    }

    /// A path also overrides FIs for its flow that their registrations have narrowed.
    fn refresh_with_narrower(&mut self, forwarder: &mut dyn Forwarder, flow: Flow, by: Claimant) {
        self.refresh(forwarder, flow);
        if by.origin != Origin::Fi && flow.source.prefix_len() < flow.source.max_prefix_len() {
            let group = self.flows.range(flow..);
            let narrowed: Vec<Flow> = group
                .take_while(|(other, _)| (other.rd, other.group) == (flow.rd, flow.group))
                .filter(|(_, entry)| entry.has_fi())
                .map(|(&other, _)| other)
                .collect();
            for other in narrowed {
                self.refresh(forwarder, other);
            }
        }
    }

    fn refresh(&mut self, forwarder: &mut dyn Forwarder, flow: Flow) {
        let winners = self.winners(flow);
        let imposition = self.imposition(winners.iter().map(|(_, tree)| tree));
        let outcome = self.install(forwarder, flow, imposition);
        let installed = outcome.is_ok();
        self.note_outcome(flow, outcome);
        let Some(entry) = self.flows.get_mut(&flow) else {
            return;
        };
        for claim in &mut entry.claims {
            let live = installed && winners.iter().any(|(by, _)| *by == claim.by);
            if std::mem::replace(&mut claim.live, live) != live && claim.by.origin != Origin::Fi {
                self.changes.paths.push(claim.by.plsp_id);
            }
        }
        if entry.claims.is_empty() && entry.installed.is_none() {
            self.flows.remove(&flow);
        }
    }

    fn note_outcome(&mut self, flow: Flow, outcome: Result<(), ForwardError>) {
        match outcome {
            Ok(()) => self.failed.remove(&flow),
            Err(error) => self.failed.insert(flow, error),
        };
    }

    /// The best usable claim. FIs for several sub-domains are used together.
    fn winners(&self, flow: Flow) -> Vec<(Claimant, Tree)> {
        let overridden = |by: Claimant| {
            by.indication.is_some_and(|(source, _)| {
                let mut as_sent = self.claims(Flow { source, ..flow }).iter();
                as_sent.any(|claim| claim.by.origin != Origin::Fi && claim.tree.is_some())
            })
        };
        let bfr_id = |tree: &Tree| self.config.sub_domain(Some(tree.sub_domain))?.bfr_id;
        let mut winners: Vec<(Claimant, Tree)> = Vec::new();
        for Claim { by, tree, .. } in self.claims(flow) {
            let Some(tree) = tree.as_ref().and_then(|tree| self.usable(*by, tree)) else {
                continue;
            };
            let fits = winners.iter().all(|(winner, other)| {
                winner.origin == Origin::Fi
                    && other.sub_domain != tree.sub_domain
                    && bfr_id(other) == bfr_id(&tree)
            });
            if fits && !overridden(*by) && self.check_flow(flow).is_ok() {
                winners.push((*by, tree));
            }
        }
        winners
    }

    /// What a reload has left of a tree. A path stands or falls whole, but each FI is one set.
    fn usable(&self, by: Claimant, tree: &Tree) -> Option<Tree> {
        let is_sound = |tree: &Tree| self.check_tree(tree, None).is_ok();
        if is_sound(tree) {
            return Some(tree.clone());
        }
        let id = tree.sub_domain;
        let sub_domain = self.config.sub_domain(Some(id));
        let bsl = sub_domain.filter(|_| by.origin == Origin::Fi)?.bsl;
        let sets = tree.bits_by_set(bsl);
        let sound = sets.filter(|set| is_sound(&Tree::new(id, set.iter().copied())));
        Some(Tree::new(id, sound.flatten().copied())).filter(|rest| !rest.is_empty())
    }

    fn imposition<'a>(&self, trees: impl Iterator<Item = &'a Tree>) -> Option<Imposition> {
        let (mut bfir_id, mut ttl, mut sets, mut marking) = (None, 0, Vec::new(), Marking::None);
        let mut treatment = Treatment::default();
        // Only a path can be merged or treated, and a path is its flow's only winner.
        let with_second = trees
            .flat_map(|tree| [Some(tree.clone()), tree.second()])
            .flatten();
        for tree in with_second {
            let sub_domain = self.config.sub_domain(Some(tree.sub_domain))?;
            (bfir_id, treatment) = (sub_domain.bfr_id, tree.treatment());
            ttl = ttl.max(first_ttl(sub_domain, &tree));
            let own = tree.sets(sub_domain.bsl)?.into_iter();
            sets.extend(own.map(|(si, bits)| (sub_domain.bift_id + u32::from(si), bits)));
            marking = match tree.merge() {
                Some(Merge::Rtp) => Marking::Rtp,
                Some(Merge::SecondTree(_)) => Marking::Numbered {
                    first_sets: sets.len(),
                },
                None => marking,
            };
        }
        bfir_id.map(|bfir_id| Imposition {
            bfir_id,
            ttl,
            sets,
            marking,
            treatment,
        })
    }

    fn install(
        &mut self,
        forwarder: &mut dyn Forwarder,
        flow: Flow,
        imposition: Option<Imposition>,
    ) -> Result<(), ForwardError> {
        let Some(entry) = self.flows.get_mut(&flow) else {
            return Ok(());
        };
        let label = imposition.as_ref().and(self.config.label(flow.rd));
        if let Some(old) = entry.installed.filter(|&old| Some(old) != label) {
            forwarder.set_flow(key(flow, old), None)?;
            entry.installed = None;
            self.changes.forwarded.push((flow, false));
        }
        if let Some(label) = label {
            forwarder.set_flow(key(flow, label), imposition)?;
            if entry.installed.replace(label).is_none() {
                self.changes.forwarded.push((flow, true));
            }
        }
        Ok(())
    }
}
