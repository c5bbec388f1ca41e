//! One tree at one ingress: what was planned, what the router holds, and what is on its way.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::request::Request;
use crate::bier::{Bsl, Objective, Tree};
use crate::pce::shares::Account;
use crate::pce::topology::Topology;
use crate::pce::tree::{BlindRoot, Shared, Unreached};
use crate::pcep::model::{PacketRate, Setup};

const FIRST_RETRY: Duration = Duration::from_secs(2);

/// Only `install` changes it.
#[derive(Default)]
pub struct Install {
    pub planned: Placement,
    /// Lower for the one that has been there longer.
    pub serial: u64,
    pub path: Option<Box<Path>>,
    pub fis: Option<Box<Fis>>,
    pub(super) request: Option<Request>,
    pub obstacle: Option<Obstacle>,
    pub backoff: Option<Box<RetryBackoff>>,
    /// The PCE that the router obeys has had time to install what we planned, and has not.
    pub is_lagging: bool,
    /// Its session was lost, and nothing has been sent since: our plans may never have reached it.
    pub is_out_of_touch: bool,
    /// As the ingress last measured it.
    pub rate: Option<PacketRate>,
}

/// What one ingress should have for one flow.
#[derive(Default)]
pub struct Placement {
    /// Never empty.
    pub tree: Option<Tree>,
    /// What `tree` was computed for; `None` for a tree that was found on the router.
    pub objective: Option<Objective>,
    /// The next tree is to be computed from nothing.
    pub afresh: bool,
    /// The registration that FIs would go on.
    pub registration: Option<u32>,
    /// Whose share of the ingress it counts against.
    pub sponsor: Option<Account>,
    /// The router is to keep the operator's path with no tree, for a later PCE to find.
    pub stores_path: bool,
    /// Another ingress could take over what this one fails to install.
    pub has_standby: bool,
    /// The flow's egresses are to be shared out again once an ingress confirms, or there is news.
    pub is_provisional: bool,
    /// The router could have registered the source, and has not.
    pub lacks_source: bool,

    pub caveats: Option<Box<Caveats>>,
}

/// What few trees have.
#[derive(Clone, Default, PartialEq)]
pub struct Caveats {
    pub unreached: Vec<(IpAddr, Unreached)>,
    /// The egresses that are reached only through a router that may be dead.
    pub doubtful: Vec<IpAddr>,
    /// When the tree was read from the router, for as long as it may serve joins that we lack.
    pub inherited: Option<Instant>,
    /// The egresses that it keeps for that reason.
    pub presumed: Vec<IpAddr>,
    pub fed_blindly: Vec<BlindRoot>,
    /// The egresses that another ingress had first, and may be serving still.
    pub seconded: Vec<IpAddr>,
    /// What both copies for an egress depend on. Of two hot trees, the first has this.
    pub shared: Vec<(IpAddr, Shared)>,
    pub unmerged: Option<Unmerged>,
    /// The ingress cannot be told to police it or to set its DSCP.
    pub is_untreated: bool,
}

/// Why a flow's copies are not merged, though its `[[channel]]` asks for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmerged {
    Ingress(IpAddr),
    Egress(IpAddr),
    PlainBier,
    LongBitString,
    NoRoom,
}

static NO_CAVEATS: Caveats = Caveats {
    unreached: Vec::new(),
    doubtful: Vec::new(),
    inherited: None,
    presumed: Vec::new(),
    fed_blindly: Vec::new(),
    seconded: Vec::new(),
    shared: Vec::new(),
    unmerged: None,
    is_untreated: false,
};

/// An LSP that carries a tree, as the router last reported it.
pub struct Path {
    pub plsp_id: u32,
    pub name: String,
    pub setup: Setup,
    pub delegated: bool,
    /// By a PCE, and not by the router's config.
    pub created: bool,
    pub p2mp: bool,
    pub up: bool,
    pub sub_domain: Option<u8>,
    pub tree: Option<Tree>,
    pub leaves: Vec<IpAddr>,
    pub objective: Option<Objective>,
}

/// A flow's FIs on one registration.
pub struct Fis {
    pub plsp_id: u32,
    /// That of the registration when we sent them; `None` if they are all to be sent again.
    pub(super) epoch: Option<u64>,
    pub(super) bsl: Bsl,
    pub(super) sent: Tree,
    /// What the router has acknowledged or reported.
    pub(super) confirmed: Option<Tree>,
}

/// Why nothing is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The router obeys another PCE.
    Standby,
    NotDelegated,
    /// The router's config has the flow.
    Configured,
    Unencodable,
    /// The router's Open had U clear.
    NoUpdates,
    Unregistered,
    /// FIs that cannot be read back wait for the other routers to return.
    Recovering,
}

/// A request that failed, and is tried again later.
pub struct RetryBackoff {
    /// `None` when the LSP merely is not ours yet.
    pub refusal: Option<String>,
    pub(super) tree: Option<Tree>,
    pub(super) retry: Instant,
    count: u32,
}

impl Placement {
    pub fn caveats(&self) -> &Caveats {
        self.caveats.as_deref().unwrap_or(&NO_CAVEATS)
    }

    pub fn set_caveats(&mut self, caveats: Caveats) {
        self.caveats = (caveats != NO_CAVEATS).then(|| Box::new(caveats));
    }

    /// The egresses that the tree gets to.
    pub fn served(&self, topology: &Topology) -> impl Iterator<Item = IpAddr> {
        let egresses = self.tree.iter().flat_map(|tree| topology.egresses(tree));
        egresses.filter(|egress| !self.caveats().unreached.iter().any(|(at, _)| at == egress))
    }

    /// How many things a better tree might mend.
    pub fn weakness(&self) -> usize {
        let caveats = self.caveats();
        caveats.unreached.len() + caveats.doubtful.len() + caveats.shared.len()
    }

    pub fn is_over_share(&self) -> bool {
        matches!(
            self.caveats().unreached.first(),
            Some((_, Unreached::OverShare))
        )
    }
}

impl Obstacle {
    /// Whether some other PCE may install the tree.
    pub fn is_delegation(self) -> bool {
        matches!(self, Self::Standby | Self::NotDelegated)
    }
}

impl Install {
    pub fn wanted(&self) -> Option<&Tree> {
        self.planned.tree.as_ref()
    }

    /// The tree that the router is known to have. An ERO beats an FI there.
    pub fn held(&self) -> Option<&Tree> {
        let by_ero = self.path.as_ref().and_then(|path| path.tree.as_ref());
        by_ero.or_else(|| self.fis.as_ref()?.confirmed.as_ref())
    }

    /// The path, if it comes from the router's own config.
    pub fn own_path(&self) -> Option<&Path> {
        self.path.as_deref().filter(|path| !path.created)
    }

    pub fn is_awaited(&self) -> bool {
        self.request.is_some()
    }

    pub fn is_installed(&self) -> bool {
        self.path.is_some() || self.fis.is_some() || self.is_awaited()
    }

    /// Whether the plan has a bit that the router is not known to have.
    pub fn lacks_bits(&self) -> bool {
        has_more_bits(self.wanted(), self.held())
    }

    /// Whether the plan takes away a bit that the router has, or has been sent as an FI.
    pub(super) fn drops_bits(&self) -> bool {
        let sent = self.fis.as_ref().map(|fis| &fis.sent);
        has_more_bits(self.held(), self.wanted()) || has_more_bits(sent, self.wanted())
    }

    pub fn refusal(&self) -> Option<&str> {
        self.backoff.as_ref()?.refusal.as_deref()
    }

    pub fn refused_tree(&self) -> Option<&Tree> {
        self.refusal()?;
        self.backoff.as_ref()?.tree.as_ref()
    }

    /// Whether the router will not take the plan from any PCE.
    pub fn is_stuck(&self) -> bool {
        self.refusal().is_some()
            || self
                .obstacle
                .is_some_and(|obstacle| !obstacle.is_delegation())
    }

    pub(super) fn is_idle(&self) -> bool {
        let planned = &self.planned;
        planned.tree.is_none()
            && planned.caveats().unreached.is_empty()
            && !planned.stores_path
            && !self.is_installed()
    }

    /// The router has a tree that we did not give it. That is now the one to keep stable.
    pub(super) fn inherit(&mut self, now: Instant, is_first_session: bool) {
        if self.planned.objective.is_none() {
            // In a later session, it is one that we had given up before it was confirmed.
            self.serial = if is_first_session { 0 } else { u64::MAX };
        }
        self.is_lagging = false;
        if let Some(held) = self.held().cloned() {
            self.planned.tree = Some(held);
            self.planned.caveats.get_or_insert_default().inherited = Some(now);
        }
    }

    /// Returns when to try again.
    pub(super) fn back_off(&mut self, now: Instant, refusal: Option<String>) -> Instant {
        let count = self.backoff.as_ref().map_or(0, |last| last.count + 1);
        let retry = now + FIRST_RETRY * (1 << count.min(5));
        self.backoff = Some(Box::new(RetryBackoff {
            refusal,
            tree: self.planned.tree.clone(),
            retry,
            count,
        }));
        retry
    }
}

fn has_more_bits(tree: Option<&Tree>, other: Option<&Tree>) -> bool {
    let [bits, others] = [tree, other].map(|tree| tree.map_or(&[][..], Tree::bits));
    bits.iter().any(|bit| others.binary_search(bit).is_err())
}
