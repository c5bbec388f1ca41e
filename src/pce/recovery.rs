//! The time after a start, while the routers and the topology come back.
//!
//! The routers have gone on forwarding, so whatever has not been heard of yet is taken to be
//! there. A tree on a router can be read back and kept. FIs cannot, so they are not sent again
//! until the joins that they must serve are known.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::info;

use super::Pce;
use super::channels::Task;
use super::topology::{Kind, Node, State};
use super::tree::Patience;
use crate::config::Bgp;

/// The longest wait for BGP-LS before the first trees, which would stay as they were computed.
const LEARNING: Duration = Duration::from_secs(3);
/// A router drops FIs that are not sent again within its `state-timeout`, 60 s by default.
const LONGEST_FI_DELAY: Duration = Duration::from_secs(45);

pub struct Recovery {
    learning_until: Option<Instant>,
    fis_until: Option<Instant>,
    hold_until: Option<Instant>,
    /// A router has returned since the trees that were kept on trust were last looked at.
    news: bool,
}

impl Recovery {
    pub fn new(now: Instant, hold_time: Duration) -> Self {
        Self {
            learning_until: Some(now + LEARNING),
            fis_until: Some(now + hold_time.min(LONGEST_FI_DELAY)),
            hold_until: Some(now + hold_time),
            news: false,
        }
    }

    pub fn is_learning(&self) -> bool {
        self.learning_until.is_some()
    }

    pub fn delays_fis(&self) -> bool {
        self.fis_until.is_some()
    }

    pub fn is_holding(&self) -> bool {
        self.hold_until.is_some()
    }

    pub fn router_returned(&mut self) {
        self.news = self.is_holding();
    }

    pub fn deadline(&self) -> Option<Instant> {
        let all = [self.learning_until, self.fis_until, self.hold_until];
        all.into_iter().flatten().min()
    }
}

impl Patience for Pce {
    fn awaits_joins(&self, router: IpAddr) -> bool {
        self.recovery.is_holding() && !self.router_at(router).is_some_and(|(_, r)| r.has_synced)
    }

    fn awaits_links(&self, node: Node) -> bool {
        self.recovery.is_holding()
            && self.config.bgp.is_some()
            && (!self.topology.is_described(node)
                || self.topology.site(node).is_some_and(|site| site.unresolved))
    }
}

impl Pce {
    /// Ends each wait whose time is up or whose cause is gone.
    pub(super) fn advance_recovery(&mut self, now: Instant) {
        // With no neighbour listed, nothing tells how many are still to connect.
        let has_learnt = |bgp: &Bgp| {
            let mut neighbors = bgp.neighbors.iter();
            neighbors.len() > 0 && neighbors.all(|n| self.topology.feed.is_complete(n.address))
        };
        (self.recovery.learning_until)
            .take_if(|due| *due <= now || self.config.bgp.as_ref().is_none_or(has_learnt));
        // One look serves all the routers that returned during the last.
        let news = self.channels.dirty.is_empty() && std::mem::take(&mut self.recovery.news);
        let complete = news && self.recovery.delays_fis() && self.have_all_returned();
        if (self
            .recovery
            .fis_until
            .take_if(|due| *due <= now || complete))
        .is_some()
        {
            for (address, router) in &self.routers {
                if router.registrations().any(|(_, r)| r.inherited) {
                    let tasks = router.installs.keys().map(|&key| Task::of(*address, key));
                    self.channels.dirty.extend(tasks);
                }
            }
        }
        let ended = self
            .recovery
            .hold_until
            .take_if(|due| *due <= now)
            .is_some();
        if ended {
            info!("hold-time has passed: routers that have not returned are no longer waited for");
        }
        if news || ended {
            self.channels.touch_incomplete();
        }
    }

    /// Whether the topology is whole, and every router in it that can deliver has told its joins.
    fn have_all_returned(&self) -> bool {
        let returned = |node: Node| {
            node.router()
                .is_none_or(|router| !self.awaits_joins(router))
        };
        let mut adjacencies = self.topology.graphs().flat_map(|(_, g)| g.adjacencies());
        let mut sites = self.topology.sites().peekable();
        !self.recovery.is_learning()
            && sites.peek().is_some()
            && self.topology.unresolved().is_empty()
            && sites.all(|(node, site)| {
                (node.router().is_none() || self.topology.is_described(node))
                    && (site.bfr_id.is_none() || returned(node))
            })
            && adjacencies.all(|adjacency| match adjacency.kind {
                Kind::Decap => returned(adjacency.from),
                Kind::Routed => !self.awaits_links(adjacency.to),
                Kind::Connected => {
                    adjacency.state != State::OneSided || !self.awaits_links(adjacency.to)
                }
            })
    }
}
