//! One router that has had a PCEP session, and how far what it told can be relied on.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Instant;

use super::ledger::Ledger;
use crate::pcep::Features;
use crate::pcep::model::BfrInfo;

/// Only [`Routers`](super::Routers) changes it.
pub struct Router {
    /// Of its session.
    pub address: IpAddr,
    /// Its BFR-prefix, or its session's address while that is all that is known.
    pub prefix: IpAddr,
    pub naming: Naming,
    /// Who it has said that it is in each sub-domain.
    pub bfr: BTreeMap<u8, BfrInfo>,
    pub presence: Presence,
    /// It owes an answer, or the rest of its reports, and has been quiet for too long.
    pub is_unresponsive: bool,
    /// It has gone `hold-time` without a synchronised session.
    pub is_overdue: bool,
    pub last_heard: Instant,
    pub features: Features,
    /// It has delegated something in this session, so a standby PCE may act on it.
    pub has_delegated: bool,
    /// These two are from its last session: it has reported its neighbours, and an assignment.
    pub discovers: bool,
    pub is_numbered: bool,
    pub lsps: Ledger,
}

/// Where a router's BFR-prefix comes from, from the most certain to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Naming {
    /// A report in this session.
    Reported,
    ReportedEarlier,
    /// The node that has its address.
    Topology,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Synchronising,
    Synchronised,
    Lost,
}

impl Router {
    pub(super) fn new(now: Instant, address: IpAddr) -> Self {
        Self {
            address,
            prefix: address,
            naming: Naming::Unknown,
            bfr: BTreeMap::new(),
            presence: Presence::Lost,
            is_unresponsive: false,
            is_overdue: false,
            last_heard: now,
            features: Features::default(),
            has_delegated: false,
            discovers: false,
            is_numbered: false,
            lsps: Ledger::default(),
        }
    }

    /// Whether nothing but its address says who it is.
    pub fn is_only_guessed(&self) -> bool {
        self.naming == Naming::Unknown && self.bfr.is_empty()
    }

    /// Whether it has told all that it has, and can be told what to do.
    pub fn is_current(&self) -> bool {
        self.presence == Presence::Synchronised && !self.is_unresponsive
    }

    /// Whether it has shown only part of what it has, and the rest is on its way.
    pub fn is_reporting(&self) -> bool {
        self.is_synchronising() && !self.is_unresponsive
    }

    pub fn is_synchronising(&self) -> bool {
        self.presence == Presence::Synchronising
    }
}
