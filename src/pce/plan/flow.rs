//! The plan for one flow: a placement for each ingress that has it or should.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::assign::{Assignment, Bidder, assign};
use super::candidates::{Candidate, Choice, choose};
use super::egresses::{self, Presumed};
use super::job::TreeJob;
use super::limits::{Limits, Purpose};
use super::pairs::{Grown, Pairing};
use crate::bier::{Flow, Tree};
use crate::pce::bookings::Copies;
use crate::pce::change::TreeKey;
use crate::pce::install::{Install, Placement};
use crate::pce::knowledge::Knowledge;
use crate::pce::routers::{Naming, Router};
use crate::pce::shares::Account;
use crate::pce::topology::Node;
use crate::pce::tree::{Outcome, Unreached};

/// How many narrower flows are looked at to find the ingress that a new wide flow should share.
const NARROWER_SAMPLE: usize = 8;

#[derive(Default)]
pub struct Plan {
    /// By session address. A router that is not listed keeps what it has.
    pub placements: Vec<(IpAddr, Placement)>,
    /// It is to be made again when more is known.
    pub is_incomplete: bool,
    /// Nothing could be decided yet.
    pub is_postponed: bool,
    /// The flow is wanted, and has no ingress.
    pub is_sourceless: bool,
    /// Other PCEs are to be asked for its ingress.
    pub is_foreign: bool,
    /// The routers that are to say whether they hear it.
    pub watchers: Vec<IpAddr>,
}

impl Plan {
    pub fn trees(&self) -> impl Iterator<Item = &Tree> {
        self.placements
            .iter()
            .filter_map(|(_, placement)| placement.tree.as_ref())
    }

    pub fn copies(&self, known: &Knowledge) -> Copies {
        let own = |(address, placement): &(IpAddr, Placement)| {
            Some(
                known
                    .topology
                    .lanes(known.routers.get(*address)?.prefix, placement.tree.as_ref()),
            )
        };
        let mut all = Vec::from_iter(self.placements.iter().filter_map(own).flatten());
        all.sort_unstable();
        all
    }

    pub fn served(&self, known: &Knowledge) -> BTreeSet<IpAddr> {
        self.placements
            .iter()
            .flat_map(|(_, placement)| placement.served(&known.topology))
            .collect()
    }

    pub fn weakness(&self) -> usize {
        self.placements
            .iter()
            .map(|(_, placement)| placement.weakness())
            .sum()
    }
}

/// For a router's path that has no one flow.
pub fn plan_path(known: &Knowledge, address: IpAddr, plsp_id: u32) -> Plan {
    let (key, router) = (TreeKey::Path(plsp_id), known.routers.get(address));
    let placement =
        router.map(|router| (address, unchosen(known, router, key, &Limits::default())));
    Plan {
        is_incomplete: placement
            .iter()
            .any(|(_, placement)| is_incomplete(placement)),
        placements: placement.into_iter().collect(),
        ..Plan::default()
    }
}

/// `prefixes` has the narrower flows that stand for this one's source prefixes.
pub fn plan_flow(
    known: &Knowledge,
    flow: Flow,
    is_wanted: bool,
    prefixes: &[Flow],
    limits: &Limits,
) -> Plan {
    let holders = known.installs.of_flow(flow);
    let holders = Vec::from_iter(
        holders.filter_map(|(address, install)| Some((known.routers.get(address)?, install))),
    );
    let presumed = egresses::presumed(known, flow);
    let hides_members = |&(router, install): &(&Router, &Install)| {
        let tree = install
            .wanted()
            .or(install.held())
            .filter(|_| install.own_path().is_none());
        tree.is_some_and(|tree| {
            TreeJob::new(known, router, TreeKey::Flow(flow), tree.sub_domain).hides_members()
        })
    };
    // A tree that cannot be removed goes on taking its packets from the wider flows.
    let is_stranded =
        |&(router, install): &(&Router, &Install)| !router.is_current() && install.held().is_some();
    let is_needed = is_wanted
        || presumed.has_own
        || holders.iter().any(hides_members)
        || holders.len() > 1 && holders.iter().any(is_stranded);
    let choice = if is_needed {
        choose(known, flow)
    } else {
        Choice::default()
    };

    // A router halfway through its reports has shown only part of what it has, and we cannot read
    // the trees of one that is joining from another domain.
    let is_joining = |router: &Router| {
        let site = known.topology.site(Node::Router(router.prefix));
        site.is_some_and(|site| site.is_joining)
    };
    let candidates = choice.candidates.iter().map(|candidate| candidate.router);
    let is_early = candidates
        .chain(holders.iter().map(|(router, _)| *router))
        .any(|router| router.is_reporting() || is_joining(router));
    if is_early || choice.is_premature && holders.is_empty() {
        return Plan {
            is_incomplete: true,
            is_postponed: is_early,
            ..Plan::default()
        };
    }
    let planner = FlowPlanner {
        known,
        flow,
        is_hot: choice.is_hot && !limits.is_single,
        presumed: &presumed,
        limits,
    };
    let mut placements = planner.place(choice.candidates.clone(), &holders);
    if choice.candidates.is_empty() && known.demand.channels.manual(flow).is_some() {
        store_path(known, prefixes, &holders, &mut placements);
    }
    // That PCE may know better, so our plan must not outlast its reason.
    let awaits_other_pce = holders.iter().any(|&(router, install)| {
        let planned = placements
            .get(&router.address)
            .and_then(|one| one.tree.as_ref());
        !known.controls(router, install) && planned != install.held()
    });
    let mut awaits_identity = false;
    for (router, install) in holders {
        // Its tree may be right for the router that it turns out to be.
        if router.naming == Naming::Unknown && install.planned.objective.is_none() && is_needed {
            awaits_identity |= !placements.contains_key(&router.address);
        } else {
            let key = TreeKey::Flow(flow);
            placements
                .entry(router.address)
                .or_insert_with(|| unchosen(known, router, key, limits));
        }
    }
    Plan {
        is_incomplete: awaits_identity
            || awaits_other_pce
            || placements.values().any(is_incomplete),
        is_postponed: false,
        placements: placements.into_iter().collect(),
        is_sourceless: is_wanted && prefixes.is_empty() && choice.candidates.is_empty(),
        is_foreign: choice.is_foreign,
        watchers: choice.watchers,
    }
}

fn is_incomplete(placement: &Placement) -> bool {
    placement.caveats.is_some() && !placement.is_over_share() || placement.is_provisional
}

/// An operator's path for many source prefixes has no tree of its own, so each of their ingresses
/// keeps it as an LSP with none.
fn store_path(
    known: &Knowledge,
    prefixes: &[Flow],
    holders: &[(&Router, &Install)],
    placements: &mut BTreeMap<IpAddr, Placement>,
) {
    let ingresses = prefixes
        .iter()
        .flat_map(|&narrow| choose(known, narrow).candidates);
    let has_it = holders.iter().filter(|(_, install)| {
        install
            .path
            .as_ref()
            .is_some_and(|path| path.tree.is_none())
    });
    for router in ingresses
        .map(|candidate| candidate.router)
        .chain(has_it.map(|(router, _)| *router))
    {
        let has_own = |(at, install): &(&Router, &Install)| {
            at.address == router.address && install.own_path().is_some()
        };
        if router.features.p2mp_initiate
            && router.features.bier_setup().is_some()
            && !holders.iter().any(has_own)
        {
            placements.entry(router.address).or_default().stores_path = true;
        }
    }
}

/// What becomes of a tree on a router that serves no join: only its own paths stay.
fn unchosen(known: &Knowledge, router: &Router, key: TreeKey, limits: &Limits) -> Placement {
    let path = known
        .installs
        .get(router.address, key)
        .and_then(|install| install.path.as_deref());
    let Some(path) = path.filter(|path| !path.created || key.flow().is_none()) else {
        return Placement::default();
    };
    let named = path
        .tree
        .as_ref()
        .map(|tree| tree.sub_domain)
        .or(path.sub_domain);
    let sub_domain = named.unwrap_or_else(|| known.topology.home_sub_domain(router.prefix));
    let job = TreeJob::new(known, router, key, sub_domain).within(limits);
    if !path.leaves.is_empty() {
        return job.placement(job.grow(&BTreeSet::new()));
    }
    job.placement(Outcome {
        bits: path
            .tree
            .as_ref()
            .map_or(Vec::new(), |tree| tree.bits().to_vec()),
        ..Outcome::default()
    })
}

struct FlowPlanner<'a> {
    known: &'a Knowledge,
    flow: Flow,
    is_hot: bool,
    presumed: &'a Presumed,
    limits: &'a Limits,
}

/// Whose share of an ingress a tree counts against.
#[derive(Clone, Copy)]
struct Sponsorship {
    sponsor: Option<Account>,
    has_room: bool,
}

impl<'a> FlowPlanner<'a> {
    /// An ingress sends a flow into one sub-domain, so each of those takes ingresses of its own.
    fn place(
        &self,
        mut free: Vec<Candidate<'a>>,
        holders: &[(&Router, &Install)],
    ) -> BTreeMap<IpAddr, Placement> {
        let mut placements = BTreeMap::new();
        let Some(best) = free.first() else {
            return placements;
        };
        let in_use = holders
            .iter()
            .find_map(|(_, install)| Some(install.wanted()?.sub_domain));
        let registered = || {
            let registration = self
                .known
                .demand
                .sources
                .registration(best.router.address, best.registration?);
            Some(registration?.source.bfr?.sub_domain)
        };
        let mut wanted = egresses::by_sub_domain(
            self.known,
            self.flow,
            self.presumed,
            in_use.or_else(registered),
        );
        if wanted.is_empty() {
            // The only members may be those that unknown bits hide.
            wanted.extend(in_use.map(|sub_domain| (sub_domain, BTreeSet::new())));
        }
        for (sub_domain, egresses) in wanted {
            if free.is_empty() {
                let left_out = egresses
                    .into_iter()
                    .map(|at| (at, Unreached::OtherSubDomain(sub_domain)));
                if let Some(first) = placements.values_mut().next() {
                    first
                        .caveats
                        .get_or_insert_default()
                        .unreached
                        .extend(left_out);
                }
                continue;
            }
            placements.extend(self.place_in(sub_domain, &egresses, &free));
            free.retain(|candidate| !placements.contains_key(&candidate.router.address));
        }
        placements
    }

    fn place_in(
        &self,
        sub_domain: u8,
        egresses: &BTreeSet<IpAddr>,
        candidates: &[Candidate<'a>],
    ) -> Vec<(IpAddr, Placement)> {
        let policy = self.known.config.channel_policy(self.flow);
        let partners = self.partners(sub_domain, policy.disjoint);
        let (mut bidders, mut sponsorships) = (Vec::new(), Vec::new());
        for Candidate { router, .. } in candidates {
            let job = TreeJob::new(self.known, router, TreeKey::Flow(self.flow), sub_domain)
                .within(self.limits)
                .apart_from(&partners);
            let sponsorship = self.sponsorship(&job);
            bidders.push(Bidder {
                is_able: sponsorship.has_room && self.known.can_install(router, job.install),
                narrower: if candidates.len() > 1 {
                    self.narrower_egresses(router)
                } else {
                    BTreeSet::new()
                },
                job,
            });
            sponsorships.push(sponsorship);
        }
        let assignment = match bidders.len() {
            1 => Assignment {
                egresses: vec![egresses.clone()],
                ..Assignment::default()
            },
            _ => {
                let staying = bidders.iter().filter(|it| !it.job.is_drained()).count();
                assign(
                    &bidders,
                    egresses,
                    1 + usize::from(self.is_hot && staying > 1),
                )
            }
        };
        let mut chosen = Vec::from_iter((0..bidders.len()).zip(&assignment.egresses));
        chosen.retain(|(at, share)| !share.is_empty() || bidders[*at].job.hides_members());
        let jobs = Vec::from_iter(chosen.iter().map(|&(at, share)| (&bidders[at].job, share)));
        let pairing = Pairing {
            known: self.known,
            policy,
            partners: &partners,
            has_standby: candidates.len() > 1,
            is_single: self.limits.is_single,
            is_hot: self.is_hot,
            may_part: self.limits.purpose == Purpose::PartHotTrees,
        };
        let outcomes = pairing.grow(&jobs);

        let place = |((at, share), outcome): ((usize, &BTreeSet<IpAddr>), Grown)| {
            let (
                job,
                Candidate {
                    router,
                    registration,
                    ..
                },
            ) = (&bidders[at].job, candidates[at]);
            let Sponsorship { sponsor, has_room } = sponsorships[at];
            let outcome = if has_room {
                outcome
            } else {
                Grown::alone(over_share(share))
            };
            let (sources, Flow { rd, source, .. }) = (&self.known.demand.sources, self.flow);
            let mut placement = Placement {
                registration,
                sponsor,
                has_standby: candidates.len() > 1,
                is_provisional: assignment.is_provisional,
                lacks_source: candidates[at].is_unregistered()
                    && !sources.has_part_of(router.address, rd, source),
                ..outcome.placement(job)
            };
            self.note_presumed(&mut placement, share);
            if let Some(seconded) = assignment.seconded.get(at).filter(|all| !all.is_empty()) {
                placement
                    .caveats
                    .get_or_insert_default()
                    .seconded
                    .clone_from(seconded);
            }
            (router.address, placement)
        };
        chosen.into_iter().zip(outcomes).map(place).collect()
    }

    /// The trees of the flows that this one is to keep apart from.
    fn partners(&self, sub_domain: u8, word: Option<&str>) -> Vec<TreeJob<'a>> {
        let known = self.known;
        let installs = known
            .partners
            .of(self.flow, word)
            .flat_map(|flow| known.installs.of_flow(flow).map(move |(at, _)| (at, flow)));
        let jobs = installs.filter_map(|(at, flow)| {
            Some(TreeJob::new(
                known,
                known.routers.get(at)?,
                TreeKey::Flow(flow),
                sub_domain,
            ))
        });
        jobs.filter(|job| job.planned().is_some()).collect()
    }

    /// A tree that is there stays, whoever wants it. A new one needs room in some member's share.
    fn sponsorship(&self, job: &TreeJob) -> Sponsorship {
        let (channels, install) = (&self.known.demand.channels, job.install);
        let has_tree = install.is_some_and(|install| install.wanted().or(install.held()).is_some());
        let last = install
            .and_then(|install| install.planned.sponsor)
            .filter(|_| has_tree);
        if last.is_some_and(|last| channels.accounts(self.flow).any(|account| account == last)) {
            return Sponsorship {
                sponsor: last,
                has_room: true,
            };
        }
        let chosen = self
            .known
            .installs
            .sponsor(job.router.address, channels.accounts(self.flow));
        let is_ordered = || {
            channels
                .flows()
                .covering(self.flow)
                .any(|(_, channel)| channel.manual.is_some())
        };
        Sponsorship {
            sponsor: chosen.map(|(sponsor, _)| sponsor),
            has_room: has_tree || chosen.is_none_or(|(_, has_room)| has_room) || is_ordered(),
        }
    }

    /// An ingress with a wide flow also sends the packets of narrower flows that only others have.
    fn narrower_egresses(&self, router: &Router) -> BTreeSet<IpAddr> {
        let narrower = self
            .known
            .demand
            .channels
            .flows()
            .within(self.flow)
            .take(NARROWER_SAMPLE);
        let installs = narrower.filter_map(|(flow, _)| {
            self.known
                .installs
                .get(router.address, TreeKey::Flow(*flow))
        });
        let trees = installs.filter_map(|install| install.wanted().or(install.held()));
        trees
            .flat_map(|tree| self.known.topology.egresses(tree))
            .collect()
    }

    fn note_presumed(&self, placement: &mut Placement, share: &BTreeSet<IpAddr>) {
        let presumed = self
            .presumed
            .routers
            .keys()
            .filter(|router| share.contains(router));
        let presumed = Vec::from_iter(presumed.copied());
        if !presumed.is_empty() {
            let caveats = placement.caveats.get_or_insert_default();
            caveats.inherited = caveats.inherited.max(self.presumed.inherited);
            caveats.presumed = presumed;
        }
    }
}

fn over_share(egresses: &BTreeSet<IpAddr>) -> Outcome {
    Outcome {
        unreached: egresses
            .iter()
            .map(|&at| (at, Unreached::OverShare))
            .collect(),
        ..Outcome::default()
    }
}
