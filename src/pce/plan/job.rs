//! All that goes into the tree of one flow at one ingress, but for its egresses.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::time::Instant;

use super::compute::compute;
use super::limits::{Limits, Purpose};
use crate::bier::{Flow, Treatment, Tree};
use crate::pce::bookings::Terms;
use crate::pce::change::TreeKey;
use crate::pce::install::{Caveats, Install, Obstacle, Placement};
use crate::pce::knowledge::{Gaps, Knowledge};
use crate::pce::routers::Router;
use crate::pce::topology::Graph;
use crate::pce::tree::{self, Constraints, Health, Outcome, TreeRequest};

/// ietf's ERO has room for every tree up to this BSL, and only an ERO can say more than the bits.
pub const LONGEST_BSL: u32 = 1024;

pub struct TreeJob<'a> {
    known: &'a Knowledge,
    pub router: &'a Router,
    pub key: TreeKey,
    pub sub_domain: u8,
    pub install: Option<&'a Install>,
    /// The install that takes the flow's packets at this router: its own, or else a wider flow's.
    carrier: Option<&'a Install>,
    /// What the router's own paths ask for.
    configured: BTreeSet<IpAddr>,
    constraints: Cow<'a, Constraints>,
    inherited: Option<Instant>,
    gaps: Gaps<'a>,
    avoid: HashSet<u32>,
    is_afresh: bool,
}

impl<'a> TreeJob<'a> {
    pub fn new(known: &'a Knowledge, router: &'a Router, key: TreeKey, sub_domain: u8) -> Self {
        let install = known.installs.get(router.address, key);
        let covering = key
            .flow()
            .into_iter()
            .flat_map(|flow| known.demand.channels.flows().covering(flow));
        let wider = covering.filter(|(wide, _)| TreeKey::Flow(**wide) != key);
        let wider =
            wider.filter_map(|(wide, _)| known.installs.get(router.address, TreeKey::Flow(*wide)));
        let installs = Vec::from_iter(install.into_iter().chain(wider));
        let carrier = installs
            .iter()
            .copied()
            .find(|one| one.wanted().or(one.held()).is_some());
        let inherited = carrier.and_then(|carrier| carrier.planned.caveats().inherited);
        Self {
            known,
            router,
            key,
            sub_domain,
            install,
            carrier,
            configured: configured_egresses(known, key, &installs),
            constraints: constraints(known, key.flow(), install),
            inherited,
            gaps: known.gaps(inherited.is_some()),
            avoid: HashSet::new(),
            is_afresh: false,
        }
    }

    pub fn within(mut self, limits: &Limits) -> Self {
        for &(_, lane) in limits
            .barred
            .range((self.sub_domain, 0)..=(self.sub_domain, u32::MAX))
        {
            self.constraints.to_mut().excluded_lanes.insert(lane);
        }
        self.is_afresh = limits.purpose == Purpose::Afresh;
        self
    }

    pub fn apart_from(mut self, others: &[TreeJob]) -> Self {
        for (theirs, graph) in others
            .iter()
            .filter_map(|other| other.planned().zip(other.graph()))
        {
            self.avoid.extend(tree::links(graph, theirs.bits()));
        }
        self
    }

    /// With `max-cost`, its metrics must be costs.
    pub fn graph(&self) -> Option<&'a Graph> {
        let (topology, constraints) = (&self.known.topology, &self.constraints);
        match constraints.max_cost {
            Some(_) => topology.graph(self.sub_domain),
            None => topology.graph_for(self.sub_domain, constraints.objective),
        }
    }

    pub fn is_drained(&self) -> bool {
        self.known.topology.is_drained(self.router.prefix)
    }

    /// What the flow's `[[channel]]` asks of the ingress. A path in its config is left as it is.
    fn treatment(&self) -> Option<Treatment> {
        let is_written = self
            .install
            .and_then(Install::own_path)
            .is_some_and(|path| !path.delegated);
        let flow = self.key.flow().filter(|_| !is_written)?;
        let policy = self.known.policy(flow);
        let terms = Terms::of(&self.known.topology, self.sub_domain, flow, &policy)
            .filter(|_| policy.police);
        let police_kbps = terms.map_or(0, |terms| {
            terms.rate.div_ceil(1000).try_into().unwrap_or(u32::MAX)
        });
        Some(Treatment {
            police_kbps,
            dscp: policy.dscp,
            booking: self.known.path_booking(flow),
        })
        .filter(|it| *it != Treatment::default())
    }

    fn can_be_treated(&self) -> bool {
        let features = &self.router.features;
        features.traffic
            && features.ietf
            && features.initiate
            && self.known.topology.bsl(self.sub_domain).bits() <= LONGEST_BSL
    }

    fn in_sub_domain(&self, tree: Option<&'a Tree>) -> Option<&'a Tree> {
        tree.filter(|tree| tree.sub_domain == self.sub_domain)
    }

    /// The tree that the router has, or is being given, for these packets.
    pub fn planned(&self) -> Option<&'a Tree> {
        self.in_sub_domain(self.carrier?.wanted())
    }

    /// The tree that the router is known to have for these packets.
    pub fn held(&self) -> Option<&'a Tree> {
        self.in_sub_domain(self.carrier?.held())
    }

    /// Lower for a tree that has been there longer.
    pub fn serial(&self) -> u64 {
        self.carrier.map_or(u64::MAX, |carrier| carrier.serial)
    }

    /// Whether another ingress had this egress first.
    pub fn seconds(&self, egress: IpAddr) -> bool {
        self.carrier
            .is_some_and(|carrier| carrier.planned.caveats().seconded.contains(&egress))
    }

    pub fn is_delegated_elsewhere(&self) -> bool {
        self.carrier
            .is_some_and(|carrier| !self.known.controls(self.router, carrier))
    }

    /// Whether another PCE has decided what the router holds, if only until just now.
    fn was_anothers(&self) -> bool {
        let obstacle = self.carrier.and_then(|carrier| carrier.obstacle);
        self.is_delegated_elsewhere() || obstacle.is_some_and(Obstacle::is_delegation)
    }

    /// The egresses that the router serves, or is being given.
    pub fn egresses(&self) -> BTreeSet<IpAddr> {
        let mut egresses = self.egresses_of(self.planned());
        // A wider flow may just have lost the very egresses that have turned to this one.
        let has_own_tree = self
            .install
            .is_some_and(|own| own.wanted().or(own.held()).is_some());
        if self.was_anothers() || !has_own_tree {
            egresses.extend(self.egresses_of(self.held()));
        }
        egresses
    }

    pub fn egresses_of(&self, tree: Option<&Tree>) -> BTreeSet<IpAddr> {
        let egresses = tree.map(|tree| self.known.topology.egresses(tree));
        egresses.into_iter().flatten().collect()
    }

    /// A new flow takes packets from a wider one, whose branches must not move either.
    fn old_tree(&self) -> Option<&'a Tree> {
        let objective = self.constraints.objective;
        let is_stable = self.carrier.is_some_and(|carrier| {
            !carrier.planned.afresh && carrier.planned.objective.is_none_or(|old| old == objective)
        });
        // What we planned for a router that is away, or obeys another PCE, was never sent.
        let is_unsent =
            self.was_anothers() || self.carrier.is_some_and(|carrier| carrier.is_out_of_touch);
        self.held()
            .filter(|_| is_unsent)
            .or(self.planned())
            .or(self.held())
            .filter(|_| is_stable && !self.is_afresh)
    }

    pub fn old_second_bits(&self) -> &'a [u32] {
        self.old_tree().map_or(&[], Tree::second_bits)
    }

    /// The egresses must include those of [`Self::with_configured`].
    pub fn request<'b>(&'b self, egresses: &'b BTreeSet<IpAddr>) -> TreeRequest<'b> {
        TreeRequest {
            ingress: self.router.prefix,
            egresses,
            constraints: &self.constraints,
            old: self.old_tree().map_or(&[], Tree::bits),
            fed_blindly: self
                .carrier
                .map_or(&[], |carrier| &carrier.planned.caveats().fed_blindly),
            avoid: &self.avoid,
            silence: &self.gaps,
        }
    }

    pub fn with_configured<'b>(&self, egresses: &'b BTreeSet<IpAddr>) -> Cow<'b, BTreeSet<IpAddr>> {
        if self.configured.is_empty() {
            return Cow::Borrowed(egresses);
        }
        Cow::Owned(egresses | &self.configured)
    }

    pub fn grow(&self, egresses: &BTreeSet<IpAddr>) -> Outcome {
        self.grow_exactly(&self.with_configured(egresses))
    }

    fn grow_exactly(&self, egresses: &BTreeSet<IpAddr>) -> Outcome {
        compute(
            self.known,
            self.sub_domain,
            self.request(egresses),
            self.inherited.is_some(),
        )
    }

    /// Whether the old tree has bits that may be those of members whose routers are not known.
    pub fn hides_members(&self) -> bool {
        self.inherited.is_some() && !self.grow_exactly(&BTreeSet::new()).bits.is_empty()
    }

    /// How the tree that the router holds serves each egress, if nothing can be changed.
    pub fn health(&self) -> BTreeMap<IpAddr, Health> {
        let nobody = BTreeSet::new();
        let old = self.held().map_or(&[][..], Tree::bits);
        let mut health = match self.known.topology.graph(self.sub_domain) {
            Some(graph) => tree::branch_health(
                graph,
                TreeRequest {
                    old,
                    ..self.request(&nobody)
                },
            ),
            None => self
                .egresses_of(self.held())
                .into_iter()
                .map(|at| (at, Health::Sound))
                .collect(),
        };
        if self
            .held()
            .is_some_and(|held| self.known.is_locally_repaired(held))
        {
            for branch in health.values_mut() {
                *branch = Health::Doubtful.min(*branch);
            }
        }
        if self.router.is_overdue {
            for branch in health.values_mut() {
                *branch = Health::Doubtful.max(*branch);
            }
        }
        health
    }

    pub fn placement(&self, outcome: Outcome) -> Placement {
        let treatment = self.treatment();
        let applied = treatment.filter(|_| self.can_be_treated());
        let tree = Tree::new(self.sub_domain, outcome.bits).treated(applied.unwrap_or_default());
        let mut placement = Placement {
            tree: Some(tree).filter(|tree| !tree.is_empty()),
            objective: Some(self.constraints.objective),
            ..Placement::default()
        };
        placement.set_caveats(Caveats {
            unreached: outcome.unreached.into_iter().collect(),
            doubtful: outcome.doubtful.into_iter().collect(),
            inherited: self.inherited.filter(|_| outcome.tentative),
            fed_blindly: outcome.fed_blindly,
            is_untreated: treatment != applied,
            ..Caveats::default()
        });
        placement
    }
}

/// `installs` has the router's install for the key, and those for wider flows.
fn configured_egresses(known: &Knowledge, key: TreeKey, installs: &[&Install]) -> BTreeSet<IpAddr> {
    let paths = installs
        .iter()
        .filter_map(|install| install.path.as_deref());
    let mut egresses = BTreeSet::new();
    for path in paths.filter(|path| !path.created || key.flow().is_none()) {
        let given_as_bits = path.tree.iter().filter(|_| path.leaves.is_empty());
        egresses.extend(given_as_bits.flat_map(|tree| known.topology.egresses(tree)));
        egresses.extend(&path.leaves);
    }
    egresses
}

/// The objective of a path overrides that of its channel, and that one its source's.
fn constraints<'a>(
    known: &'a Knowledge,
    flow: Option<Flow>,
    install: Option<&Install>,
) -> Cow<'a, Constraints> {
    let mut constraints = Cow::Borrowed(known.demand.sources.constraints(flow));
    let own = install.and_then(|install| install.own_path()?.objective);
    let of_path = own.or_else(|| known.demand.channels.manual(flow?)?.objective);
    if let Some(objective) = of_path.or_else(|| known.config.channel_policy(flow?).objective) {
        constraints.to_mut().objective = objective;
    }
    constraints
}
