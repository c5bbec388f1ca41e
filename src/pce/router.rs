//! What the PCE knows of one router: the LSPs that it reported, and what it should be given.
//!
//! The record outlives the session by `hold-time`, for the router goes on forwarding.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;

use super::install::Install;
use super::queue::Queue;
use super::sources::Refusal;
use crate::bier::{Flow, Objective, Rd, Tree};
use crate::model::Secret;
use crate::pcep::Features;
use crate::pcep::model::{BfrInfo, Setup};

pub struct Router {
    /// Its BFR-prefix, or its session's address while that is all that is known.
    pub prefix: IpAddr,
    pub reported_prefix: Option<IpAddr>,
    /// The prefix was reported in this session, and holds until its end.
    pub identified: bool,
    pub presence: Presence,
    /// It has ended a synchronisation, so it has told all its joins.
    pub has_synced: bool,
    /// When the LSPs that it has not confirmed are dropped.
    pub expiry: Option<Instant>,
    pub features: Features,
    /// It has delegated something in this session, so a standby PCE may act on it.
    pub entrusted: bool,
    pub lsps: BTreeMap<u32, Lsp>,
    /// The sum of [`Lsp::size`].
    pub size: usize,
    pub installs: BTreeMap<Key, Install>,
    pub outbox: Queue<Job>,
    /// The installs that wait for an answer, by SRP-ID.
    pub awaited: HashMap<u32, Key>,
    /// For an install that waits for an answer, those that overlap it and must not overtake it.
    pub followers: HashMap<Key, BTreeSet<Key>>,
    last_srp_id: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Syncing,
    Synced,
    Lost,
}

/// Names an install within its router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Flow(Flow),
    /// A path with no flow or several.
    Lsp(u32),
}

/// Something to tell the router. The message is built when the session can take it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Job {
    AnswerRegistration(u32),
    Install(Key),
    Count(Flow),
}

pub struct Lsp {
    pub role: Role,
    pub setup: Setup,
    pub delegated: bool,
    /// From an earlier session.
    pub stale: bool,
}

pub enum Role {
    Join(Flow),
    Source(Box<Registration>),
    Path(Box<PathLsp>),
}

pub struct Registration {
    pub prefix: IpNet,
    pub rd: Rd,
    pub label: Option<u32>,
    pub info: Option<BfrInfo>,
    pub key: Secret,
    pub revoked: bool,
    pub refusal: Option<Refusal>,
    /// It had FIs when this PCE first saw it, and no report can say which.
    pub inherited: bool,
    /// Changes whenever the router asks for its FIs again.
    pub epoch: u64,
}

pub struct PathLsp {
    pub key: Key,
    pub name: String,
    /// By a PCE, and not by the router's config.
    pub created: bool,
    pub p2mp: bool,
    pub up: bool,
    pub sub_domain: Option<u8>,
    pub tree: Option<Tree>,
    pub leaves: Vec<IpAddr>,
    pub objective: Option<Objective>,
}

impl Key {
    pub fn flow(self) -> Option<Flow> {
        match self {
            Self::Flow(flow) => Some(flow),
            Self::Lsp(_) => None,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flow(flow) => flow.fmt(f),
            Self::Lsp(plsp_id) => write!(f, "LSP {plsp_id}"),
        }
    }
}

impl Registration {
    pub fn rd(&self) -> Rd {
        self.rd
    }

    pub fn is_accepted(&self) -> bool {
        !self.revoked && self.refusal.is_none()
    }
}

impl Lsp {
    /// What it counts for against `max-lsps`: one, and one more for each KiB that it holds.
    pub fn size(&self) -> usize {
        let octets = match &self.role {
            Role::Join(_) => 0,
            Role::Source(registration) => registration.key.expose().len(),
            Role::Path(path) => {
                let bits = path.tree.as_ref().map_or(&[][..], Tree::bits);
                size_of_val(bits) + size_of_val(&path.leaves[..]) + path.name.len()
            }
        };
        1 + octets / 1024
    }

    pub fn path(&self) -> Option<&PathLsp> {
        match &self.role {
            Role::Path(path) => Some(path),
            _ => None,
        }
    }

    pub fn registration(&self) -> Option<&Registration> {
        match &self.role {
            Role::Source(registration) => Some(registration),
            _ => None,
        }
    }
}

impl Router {
    pub fn new(address: IpAddr) -> Self {
        Self {
            prefix: address,
            reported_prefix: None,
            identified: false,
            presence: Presence::Syncing,
            has_synced: false,
            expiry: None,
            features: Features::default(),
            entrusted: false,
            lsps: BTreeMap::new(),
            size: 0,
            installs: BTreeMap::new(),
            outbox: Queue::default(),
            awaited: HashMap::new(),
            followers: HashMap::new(),
            last_srp_id: 0,
        }
    }

    /// RFC 8231 section 7.2 reserves 0 and 0xFFFFFFFF.
    pub fn next_srp_id(&mut self) -> u32 {
        self.last_srp_id = self.last_srp_id % (u32::MAX - 1) + 1;
        self.last_srp_id
    }

    /// The LSP that carries an install.
    pub fn path(&self, key: Key) -> Option<(&Lsp, &PathLsp)> {
        let lsp = self.lsps.get(&self.installs.get(&key)?.plsp_id?)?;
        Some((lsp, lsp.path()?))
    }

    /// That LSP, if it comes from the router's own config.
    pub fn own_path(&self, key: Key) -> Option<&PathLsp> {
        self.path(key).map(|(_, path)| path).filter(|p| !p.created)
    }

    pub fn set_leaves(&mut self, plsp_id: u32, leaves: Vec<IpAddr>) {
        if let Some(mut lsp) = self.take_lsp(plsp_id) {
            if let Role::Path(path) = &mut lsp.role {
                path.leaves = leaves;
            }
            self.put_lsp(plsp_id, lsp);
        }
    }

    pub fn take_lsp(&mut self, plsp_id: u32) -> Option<Lsp> {
        let lsp = self.lsps.remove(&plsp_id)?;
        self.size -= lsp.size();
        Some(lsp)
    }

    /// The PLSP-ID must be free.
    pub fn put_lsp(&mut self, plsp_id: u32, lsp: Lsp) {
        self.size += lsp.size();
        self.lsps.insert(plsp_id, lsp);
    }

    pub fn registration(&self, plsp_id: u32) -> Option<&Registration> {
        self.lsps.get(&plsp_id)?.registration()
    }

    pub fn registrations(&self) -> impl Iterator<Item = (u32, &Registration)> {
        (self.lsps.iter()).filter_map(|(plsp_id, lsp)| Some((*plsp_id, lsp.registration()?)))
    }

    pub fn joins(&self) -> impl Iterator<Item = Flow> {
        self.lsps.values().filter_map(|lsp| match lsp.role {
            Role::Join(flow) => Some(flow),
            _ => None,
        })
    }

    /// Nothing is sent before the synchronisation ends (RFC 8231 section 5.6), and then all is.
    pub fn enqueue(&mut self, job: Job) {
        if self.presence == Presence::Synced {
            self.outbox.push(job);
        }
    }

    pub fn lose_session(&mut self) {
        (self.presence, self.entrusted, self.identified) = (Presence::Lost, false, false);
        self.outbox = Queue::default();
        self.awaited = HashMap::new();
        self.followers = HashMap::new();
        self.lsps.values_mut().for_each(|lsp| lsp.stale = true);
        self.installs.values_mut().for_each(Install::lose_session);
    }
}
