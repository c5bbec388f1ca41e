//! Follows one family's querier election on a LAN, to log and to save its changes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::interface::LanInterface;
use super::refusals::WARNING_PAUSE;
use crate::config::agent::{ForwardWhen, ReceiverMode};
use crate::membership::{Family, Querier, Role, Version};
use crate::model::Event;

/// The record of an election in the state file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Election {
    elected: bool,
    /// Seconds that a member lasts under another router's queries.
    lifetime: Option<u32>,
}

/// All of it is as of the last `update`.
#[derive(Debug)]
pub struct ElectionWatch {
    family: Family,
    /// Hosts have reported groups of this family, so it needs a querier.
    is_in_use: bool,
    /// No query has been heard for too long.
    is_silent: bool,
    election: Election,
    querier: Option<IpAddr>,
    delivers: bool,
    /// The querier of another version that was last logged, while it is present.
    mismatch: Option<(IpAddr, Version)>,
    mismatch_logged_at: Option<Instant>,
}

/// What an `update` has found to differ.
pub struct Changes {
    pub record: bool,
    pub delivery: bool,
    pub fell_silent: bool,
}

impl Election {
    fn of(querier: &Querier) -> Self {
        let follows = querier.role() == Role::Listener && querier.address().is_some();
        let lifetime = querier.timing().membership_interval().as_secs() as u32;
        Self {
            elected: querier.role() == Role::Elected,
            lifetime: follows.then_some(lifetime),
        }
    }

    pub fn was_won(self) -> bool {
        self.elected
    }

    pub fn member_lifetime(self) -> Duration {
        Duration::from_secs(self.lifetime.unwrap_or(0).into())
    }
}

impl ElectionWatch {
    pub fn new(family: Family) -> Self {
        Self {
            family,
            is_in_use: false,
            is_silent: false,
            election: Election::default(),
            querier: None,
            delivers: false,
            mismatch: None,
            mismatch_logged_at: None,
        }
    }

    pub fn note_use(&mut self) {
        self.is_in_use = true;
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// Whether this router may deliver the family's groups, which `forward` may leave to the querier.
    pub fn delivers(&self) -> bool {
        self.delivers
    }

    /// `None` if there is nothing to save.
    pub fn record(&self) -> Option<Election> {
        (self.election != Election::default()).then_some(self.election)
    }

    /// When the LAN will fall silent, unless a query is heard.
    pub fn deadline(&self, interface: &LanInterface, querier: &Querier) -> Option<Instant> {
        overdue_at(interface, querier).filter(|_| !self.is_silent)
    }

    pub fn update(&mut self, now: Instant, interface: &LanInterface, querier: &Querier) -> Changes {
        let election = Election::of(querier);
        let is_silent = overdue_at(interface, querier).is_some_and(|due| due <= now);
        let delivers = interface.config().forward == ForwardWhen::Always || election.elected;
        let changes = Changes {
            record: election != self.election,
            delivery: delivers != self.delivers,
            fell_silent: is_silent && !self.is_silent,
        };
        (self.election, self.is_silent, self.delivers) = (election, is_silent, delivers);
        self.log_querier(interface, querier);
        self.log_mismatch(now, interface, querier);
        changes
    }

    fn log_querier(&mut self, interface: &LanInterface, querier: &Querier) {
        let before = std::mem::replace(&mut self.querier, querier.address());
        if let Some(querier) = self.querier.filter(|_| self.querier != before) {
            Event::NewQuerier {
                interface: interface.name().to_string(),
                protocol: self.family.protocol().into(),
                querier,
            }
            .emit();
        }
    }

    /// RFC 3376 section 7.3.1, RFC 4604 section 3.6. A newer querier matters only if we query too.
    fn log_mismatch(&mut self, now: Instant, interface: &LanInterface, querier: &Querier) {
        let ours = interface.version(self.family);
        let we_query = interface.has_mode(ReceiverMode::Querier);
        let mismatch = querier.mismatch(now);
        let Some((querier, heard)) = mismatch.filter(|&(_, heard)| we_query || heard < ours) else {
            self.mismatch = None;
            return;
        };
        let may_log = self
            .mismatch_logged_at
            .is_none_or(|at| at + WARNING_PAUSE <= now);
        if self.mismatch != mismatch && may_log {
            (self.mismatch, self.mismatch_logged_at) = (mismatch, Some(now));
            let (heard, ours) = (heard.name(self.family), ours.name(self.family));
            Event::QuerierVersionMismatch {
                interface: interface.name().to_string(),
                querier,
                heard,
                ours,
            }
            .emit();
        }
    }
}

/// When a query will be overdue, if someone else has to send it.
fn overdue_at(interface: &LanInterface, querier: &Querier) -> Option<Instant> {
    let mode = interface.config().receivers?;
    let is_queried_here = mode == ReceiverMode::Querier || interface.bridge_queries();
    querier
        .overdue_at()
        .filter(|_| !is_queried_here && interface.ifindex().is_some())
}
