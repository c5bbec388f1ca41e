//! The cases in which no controller could keep the oracle's rules, or ours is known not to.
//!
//! Each is a limit in `docs/controller.md`. They hang on what has happened since the last *calm*,
//! which is a moment at which every PCE hears every router, and nothing is on its way.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::layout::Node;
use super::network::Network;

/// How long an ingress runs on with the trees that a lost state file had, and a moment more.
const LEFTOVER_TIME: Duration = Duration::from_secs(63);

pub struct Allowances {
    /// The routers whose config is wrong, and those whose identity they have taken.
    pub misconfigured: BTreeSet<usize>,
    pub victim: Option<usize>,
    /// These four are since the last calm.
    pub reconfigured: BTreeSet<usize>,
    pub links_changed: bool,
    pub pce_started: bool,
    pub state_lost: bool,
    /// A router that takes the identity of a silent one looks like its replacement, and a PCE that
    /// starts during a mistake does not know who was first.
    is_deceived: bool,
    /// An ingress may be running trees that it cannot report.
    unreported_until: Instant,
    /// The same, while no PCE that acts on it knows them either.
    amnesia_until: Instant,
}

/// Whether something is broken that no router can tell some PCE of.
pub fn has_hidden_fault(network: &Network) -> bool {
    let layout = &network.layout;
    let has_crash = network
        .routers
        .iter()
        .any(|router| router.tables.borrow().bifts.is_empty());
    let mut pces = network.pce_nodes().filter(|&pce| network.has_daemon(pce));
    pces.any(|pce| {
        let is_hidden = |link: usize| {
            // A routed adjacency is advertised by its sender alone.
            let witnesses = 1 + usize::from(layout.routed.contains(&link));
            let heard = layout.links[link]
                .iter()
                .filter(|&&end| network.is_attached(end, pce));
            !network.is_link_up(link) && heard.count() < witnesses
        };
        let has_lost_source =
            |&(at, _): &(usize, u8)| !network.hears_source(at) && !network.is_attached(at, pce);
        has_crash
            || (0..layout.links.len()).any(is_hidden)
            || layout.sources.iter().any(has_lost_source)
    })
}

impl Allowances {
    pub fn new(now: Instant) -> Self {
        Self {
            misconfigured: BTreeSet::new(),
            victim: None,
            reconfigured: BTreeSet::new(),
            links_changed: false,
            pce_started: true,
            state_lost: false,
            is_deceived: false,
            unreported_until: now,
            amnesia_until: now,
        }
    }

    pub fn follow(&mut self, network: &Network) {
        let is_victim_unheard = self
            .victim
            .is_some_and(|at| !network.is_attached_to_all(at));
        self.is_deceived = !self.misconfigured.is_empty()
            && (self.is_deceived || self.pce_started || is_victim_unheard);
        if self.state_lost {
            self.unreported_until = network.now + LEFTOVER_TIME;
            let layout = &network.layout;
            let may_be_left_alone =
                |&(at, _): &(usize, u8)| layout.pces.len() > 1 && layout.lacks_li(at);
            if self.pce_started || layout.sources.iter().any(may_be_left_alone) {
                self.amnesia_until = self.unreported_until;
            }
        }
    }

    pub fn note_calm(&mut self) {
        (self.links_changed, self.pce_started, self.state_lost) = (false, false, false);
        self.reconfigured.clear();
    }

    /// A PCE that has just started cannot know a router's old decap bit for what it is.
    pub fn duplicate(&self, router: usize) -> bool {
        self.pce_started && self.reconfigured.contains(&router)
    }

    /// A PCE routes round the failed link of a router whose bits it has never seen, and that router
    /// or the one before it takes its detour too.
    pub fn unseen_detour(&self, network: &Network, way: &[usize]) -> bool {
        let layout = &network.layout;
        let is_unseen = |at: usize| {
            self.pce_started && !network.is_attached_to_all(at)
                || self.is_deceived && self.misconfigured.contains(&at)
        };
        let diverts_unseen = |at: usize| {
            let mut failed = layout
                .ports(at)
                .filter(|port| !network.is_link_up(port.link));
            failed.any(|port| is_unseen(at) || is_unseen(port.far))
        };
        !layout.has_file && way.iter().any(|&at| diverts_unseen(at))
    }

    /// Of two ingresses that have served an egress, no PCE is told which one it takes.
    pub fn changeover(&self, network: &Network) -> bool {
        self.pce_started
            || self.links_changed
            || network.now < self.unreported_until
            || network.layout.pces.len() > 1
    }

    /// `way` has the routers that the lost branch passed.
    pub fn loss(&self, network: &Network, way: &[usize]) -> bool {
        has_hidden_fault(network)
            || network.now < self.amnesia_until
            || way.iter().any(|at| self.reconfigured.contains(at))
    }

    /// The bits of a router that was never heard cannot always be got round.
    pub fn darkness(&self, network: &Network) -> bool {
        self.pce_started && has_hidden_fault(network)
            || self.is_deceived
            || network.now < self.amnesia_until && network.layout.pces.len() > 1
    }

    /// Nothing tells a PCE of a router that is off, and that it has never known for itself.
    pub fn quiet_status(&self, network: &Network, router: usize) -> bool {
        let is_stranger = self.pce_started || self.misconfigured.contains(&router);
        is_stranger && !network.has_daemon(Node::Router(router))
    }

    pub fn quiet_why(&self) -> bool {
        self.is_deceived
    }
}
