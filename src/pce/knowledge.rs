//! All that the PCE knows, and the one rule for how far it relies on each fact.
//!
//! Every fact has a source and a freshness. Joins, registrations and installed trees come from a
//! router's PCEP session, and adverts from BGP-LS. A fact is *current* while its source is heard,
//! *held* once it is not, and *overdue* after `hold-time`. A router that has not been heard since
//! the start is held from then, and the trees on the ingresses say what it had joined.
//!
//! 1. **Not having heard takes no traffic away,** for the router may still be forwarding. A held
//!    or overdue member keeps its branches until its router resynchronises, its neighbours have
//!    withdrawn all their links to it, or the operator forgets it.
//! 2. **An overdue router is a problem,** and its links are avoided where there is another way.
//! 3. **A router that cannot be reached leaves no channel dark.** What an ingress is not known to
//!    deliver, and cannot be told to, goes to another.
//!
//! The questions that follow from the rule are all answered here.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bookings::{Bookings, Copies, Terms, Usage, union};
use super::demand::Demand;
use super::install::{Install, Installs};
use super::partners::Partners;
use super::routers::{Router, Routers};
use super::startup::{Startup, Wait};
use super::topology::{Node, Topology};
use super::tree::Silence;
use crate::api::Filter;
use crate::bier::{Booking, Flow, Tree};
use crate::config::pce::{ChannelPolicy, PceConfig};
use crate::model::catalog::Catalog;

/// No join can reach an ingress by way of another PCE, and that PCE lose the ingress, this fast.
const SAME_MOMENT: Duration = Duration::from_secs(3);

/// Each part keeps its own state private. Planning and display only read them.
pub struct Knowledge {
    pub config: Arc<PceConfig>,
    /// It follows from the config.
    pub catalog: Catalog,
    pub startup: Startup,
    pub routers: Routers,
    pub demand: Demand,
    pub topology: Topology,
    pub installs: Installs,
    /// These two follow from the installs.
    pub bookings: Bookings,
    pub partners: Partners,
}

impl Knowledge {
    pub fn new(now: Instant, config: Arc<PceConfig>) -> Self {
        Self {
            startup: Startup::new(now, config.pce.hold_time.0),
            catalog: config.catalog(),
            routers: Routers::default(),
            demand: Demand::default(),
            topology: Topology::default(),
            installs: Installs::default(),
            bookings: Bookings::default(),
            partners: Partners::default(),
            config,
        }
    }

    pub fn hold_time(&self) -> Duration {
        self.config.pce.hold_time.0
    }

    /// Rule 1: whether an egress of a tree that was read at `inherited` may have a join that we lack.
    pub fn may_hide_joins(&self, egress: IpAddr, inherited: Instant) -> bool {
        match self.routers.with_prefix(egress) {
            // Its session may have died unseen before it gave the join to another PCE.
            Some(router) => !router.is_current() || router.last_heard + SAME_MOMENT < inherited,
            // It was only the address of a router that has since been named.
            None if self.routers.get(egress).is_some() => false,
            None => !self.topology.is_forgotten(egress) && !self.has_left(egress),
        }
    }

    /// Rule 1, for a router that has had `hold-time` to be heard.
    pub fn has_left(&self, router: IpAddr) -> bool {
        !self.startup.waits_for(Wait::HoldTime) && self.topology.is_cut_off(Node::Router(router))
    }

    /// Whether some of what a router has told is not current.
    pub fn is_unheard(&self, router: IpAddr) -> bool {
        let site = self.topology.site(Node::Router(router));
        site.is_some_and(|site| site.held || site.overdue)
            || self
                .routers
                .with_prefix(router)
                .is_some_and(|known| !known.is_current())
    }

    /// Rule 1: whether a tree has failed links, and running agents have detours for them all.
    pub fn is_locally_repaired(&self, tree: &Tree) -> bool {
        let graph = self.topology.graph(tree.sub_domain).into_iter();
        let links = graph.flat_map(|graph| tree.bits().iter().flat_map(|&bit| graph.owners(bit)));
        let mut failed = links.filter(|link| !link.state.is_usable()).peekable();
        failed.peek().is_some()
            && failed.all(|link| {
                let is_running = link
                    .from
                    .router()
                    .is_some_and(|router| !self.is_unheard(router));
                is_running && self.topology.has_detours(tree.sub_domain, link)
            })
    }

    /// Rule 3: whether an ingress can be counted on to install a new plan.
    pub fn can_install(&self, router: &Router, install: Option<&Install>) -> bool {
        let is_hindered = |install: &Install| {
            self.is_stuck(install) || install.is_lagging && !self.controls(router, install)
        };
        router.is_current() && !install.is_some_and(is_hindered)
    }

    /// A tree may have been refused for a bit that has since been renumbered.
    fn is_stuck(&self, install: &Install) -> bool {
        let is_outdated = |tree: &Tree| {
            let graph = self.topology.graph(tree.sub_domain);
            graph.is_some_and(|graph| tree.bits().iter().any(|&bit| graph.owners(bit).is_empty()))
        };
        install.is_stuck() && !install.refused_tree().is_some_and(is_outdated)
    }

    /// Whether the tree is delegated to this PCE, and not to another.
    pub fn controls(&self, router: &Router, install: &Install) -> bool {
        let registration = || {
            let of_fis = install.fis.as_ref().map(|fis| fis.plsp_id);
            let plsp_id = install.planned.registration.or(of_fis)?;
            self.demand.sources.registration(router.address, plsp_id)
        };
        match (&install.path, registration()) {
            (Some(path), _) => path.delegated,
            (None, Some(registration)) => registration.delegated,
            (None, None) => router.has_delegated || !self.config.pce.standby,
        }
    }

    /// The flow's `[[channel]]`, but for the bandwidth that an operator's path has of its own.
    pub fn policy(&self, flow: Flow) -> ChannelPolicy<'_> {
        let mut policy = self.config.channel_policy(flow);
        if let Some(booking) = self.path_booking(flow) {
            (policy.bandwidth, policy.priority) =
                (Some(u64::from(booking.kbps) * 1000), booking.priority);
        }
        policy
    }

    pub fn path_booking(&self, flow: Flow) -> Option<Booking> {
        let channels = &self.demand.channels;
        channels.manual_flows().next()?;
        channels
            .flows()
            .covering(flow)
            .find_map(|(_, channel)| channel.manual.as_ref()?.booking)
    }

    /// That of its path, or else of its channel.
    pub fn name_of(&self, flow: Flow) -> Option<&str> {
        let of_path = self.demand.channels.manual(flow).map(|path| &*path.name);
        of_path.or_else(|| self.catalog.name(flow))
    }

    pub fn terms(&self, flow: Flow, sub_domain: u8) -> Option<Terms> {
        self.topology.graph(sub_domain)?;
        Terms::of(&self.topology, sub_domain, flow, &self.policy(flow))
    }

    /// Rule 1, for bandwidth: a tree is booked for as long as its ingress may have it. `None` leaves
    /// the flow's claim as it is.
    pub fn rebook(&mut self, flow: Flow, claim: Option<Copies>) {
        let (mut usage, mut is_awaited) = (
            Usage {
                is_movable: true,
                ..Usage::default()
            },
            false,
        );
        for (address, install) in self.installs.of_flow(flow) {
            let Some(router) = self.routers.get(address) else {
                continue;
            };
            let (is_ours, lanes) = (self.controls(router, install), |tree| {
                self.topology.lanes(router.prefix, tree)
            });
            let held = lanes(install.held());
            let placed = if is_ours && install.wanted() != install.held() {
                lanes(install.wanted())
            } else {
                held.clone()
            };
            usage.sent.extend(union(&placed, &held));
            usage.placed.extend(placed);
            usage.is_movable &= is_ours && self.can_install(router, Some(install));
            is_awaited |= install.is_awaited();
        }
        usage.placed.sort_unstable();
        usage.sent.sort_unstable();
        if let Some(earlier) = self.bookings.usage(flow).filter(|_| is_awaited) {
            usage.sent = union(&usage.sent, &earlier.sent);
        }
        let first = usage.sent.first().or(claim.iter().flatten().next());
        let terms = match first {
            Some(&(sub_domain, _)) => self.terms(flow, sub_domain),
            None => self.bookings.terms(flow),
        };
        self.bookings
            .book(flow, terms.map(|terms| (terms, usage)), claim);
    }

    /// Whether a filter takes in a flow, by its addresses and the name of its channel or path.
    pub fn is_chosen(&self, filter: &Filter, flow: Flow) -> bool {
        filter.admits(&flow)
            && (filter.name.is_none() || filter.admits_name(self.name_of(flow).unwrap_or_default()))
    }

    /// What the graph may lack, for a tree that was or was not found on its ingress.
    pub fn gaps(&self, is_inherited: bool) -> Gaps<'_> {
        Gaps {
            known: self,
            is_inherited,
        }
    }
}

pub struct Gaps<'a> {
    known: &'a Knowledge,
    /// We know the meaning of every bit in a tree of our own making.
    is_inherited: bool,
}

impl Silence for Gaps<'_> {
    fn has_unknown_links(&self, node: Node) -> bool {
        let Knowledge {
            config, topology, ..
        } = self.known;
        let Some(router) = node
            .router()
            .filter(|_| self.is_inherited && topology.is_learnt(config))
        else {
            return false;
        };
        match topology.site(node) {
            Some(site) if site.settled => site.unresolved,
            _ => !topology.is_forgotten(router) && !topology.is_cut_off(node),
        }
    }

    fn has_stale_links(&self, node: Node) -> bool {
        let site = self.known.topology.site(node);
        let has_no_advert = self.known.topology.is_learnt(&self.known.config)
            && !site.is_some_and(|site| site.in_bgp || site.in_pcep);
        let is_awaited = has_no_advert && self.known.startup.waits_for(Wait::HoldTime);
        let is_from_file = site.is_some_and(|site| site.in_bgp && site.in_file && !site.settled);
        is_awaited
            || is_from_file
            || node
                .router()
                .is_some_and(|router| self.known.is_unheard(router))
    }

    fn is_overdue(&self) -> bool {
        !self.known.startup.waits_for(Wait::HoldTime)
    }
}
