//! One configured PCE, and the state of the connection to it.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::Instant;

use super::fi_reports::FiBacklog;
use super::lsp::{Body, Lsp};
use crate::config::agent::{AgentConfig, JoinsChoice, PathsChoice, Pce};
use crate::model::Dialer;
use crate::model::stream::{Dial, StreamId};
use crate::pcep::object::Setup;
use crate::pcep::{ChenEncoding, CodePoints, Dialect, Features, Role, Session, Settings};

/// A PCE's number, which a reload does not change.
pub type Slot = u8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slots(u16);

const _: () = assert!(AgentConfig::MAX_PCES <= u16::BITS as usize);

impl Slots {
    pub fn contains(self, slot: Slot) -> bool {
        self.0 >> slot & 1 == 1
    }

    pub fn set(&mut self, slot: Slot, member: bool) {
        self.0 = self.0 & !(1 << slot) | u16::from(member) << slot;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// How to reach a PCE and what to say. A reload that changes any of it restarts the session.
#[derive(Clone, PartialEq)]
pub struct Terms {
    pub dial: Dial,
    pub settings: Settings,
    paths: PathsChoice,
    joins: JoinsChoice,
}

impl Terms {
    pub fn of(pce: &Pce, config: &AgentConfig) -> Self {
        // Loading has refused code points that do not resolve.
        let layers = [&config.code_points, &pce.code_points];
        let points = CodePoints::resolve(&layers, &pce.offer).unwrap_or_default();
        // The Open has room for one BSL, and chen's sets stop at 1024.
        let mut lengths = config.sub_domains.iter().map(|sub_domain| sub_domain.bsl);
        let chen_sets = (pce.chen_encoding == ChenEncoding::Sets)
            .then(|| lengths.find(|bsl| bsl.bits() <= 1024).unwrap_or_default());
        Self {
            dial: Dial {
                remote: SocketAddr::new(pce.address, pce.port),
                source_address: pce.source_address,
                source_port: Some(pce.source_port),
                md5_key: pce.md5_key_file.as_ref().map(|file| file.content.clone()),
                tls: pce.tls.as_ref().map(|tls| tls.identity()),
            },
            settings: Settings {
                role: Role::Pcc,
                keepalive: pce.keepalive.0,
                dead_timer: pce.dead_timer.0,
                dialect: Dialect {
                    points,
                    drafts: pce.offer.clone(),
                    chen_sets,
                },
            },
            paths: pce.paths,
            joins: pce.joins,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joins {
    Mri,
    Srp,
}

/// What a session that is up is used for, and what it has yet to be sent.
pub struct Work {
    /// The encoding of the paths that we originate.
    pub paths: Option<Setup>,
    pub joins: Option<Joins>,
    pub stateful: bool,
    pub sources: bool,
    pub unusable: Option<String>,
    /// The LSPs of the state synchronisation; `None` once its end has been sent.
    pub unsynchronised: Option<BTreeSet<u32>>,
    pub changed: BTreeSet<u32>,
    pub fis: FiBacklog,
    /// Paths that need a PCReq.
    pub to_request: BTreeSet<u32>,
    /// The request id of each path that awaits a PCRep, and the reverse.
    pub request_of: HashMap<u32, u32>,
    pub path_of: HashMap<u32, (u32, Setup)>,
    pub last_request_id: u32,
    /// No PCReq is sent until then (RFC 5440 section 7.14).
    pub overloaded_until: Option<Instant>,
}

impl Work {
    pub fn new(terms: &Terms, features: &Features) -> Self {
        let paths = match terms.paths {
            PathsChoice::Auto => features.bier_setup(),
            PathsChoice::Ietf => features.ietf.then_some(Setup::Ietf),
            PathsChoice::Chen => features.chen.then_some(Setup::Chen),
        };
        let mri = features.li.then_some(Joins::Mri);
        let srp = features.chen.then_some(Joins::Srp);
        let joins = match terms.joins {
            JoinsChoice::Auto => mri.or(srp),
            JoinsChoice::Mri => mri,
            JoinsChoice::Srp => srp,
        };
        let lacking = match (terms.paths, paths, terms.joins, joins) {
            (PathsChoice::Ietf, None, ..) => Some("ietf's path setup type, which `paths` asks for"),
            (PathsChoice::Chen, None, ..) => Some("chen's path setup type, which `paths` asks for"),
            (.., JoinsChoice::Mri, None) => Some("li's multicast flag, which `joins` asks for"),
            (.., JoinsChoice::Srp, None) => Some("chen's path setup type, which `joins` asks for"),
            _ if !features.update => Some("the stateful U flag, so nothing can be delegated to it"),
            (_, Some(Setup::Ietf), ..) if !features.ietf_update && !features.li => {
                Some("the U flag of ietf's capability, so no path can be delegated to it")
            }
            _ => None,
        };
        Self {
            paths,
            joins,
            stateful: features.stateful,
            sources: features.li,
            unusable: features
                .unusable()
                .or(lacking.map(|what| features.explain(format!("the peer lacks {what}")))),
            unsynchronised: None,
            changed: BTreeSet::new(),
            fis: FiBacklog::default(),
            to_request: BTreeSet::new(),
            request_of: HashMap::new(),
            path_of: HashMap::new(),
            last_request_id: 0,
            overloaded_until: None,
        }
    }

    /// Whether this session has a form for the LSP.
    pub fn can_report(&self, lsp: &Lsp) -> bool {
        self.stateful
            && match lsp.body {
                Body::Path(_) => self.paths.is_some(),
                Body::Join(_) => self.joins.is_some(),
                Body::Source(_) => self.sources,
            }
    }

    pub fn can_own(&self, lsp: &Lsp) -> bool {
        match lsp.is_only_requested() {
            true => self.paths.is_some(),
            false => self.unusable.is_none() && self.can_report(lsp),
        }
    }

    pub fn cancel_request(&mut self, id: u32) {
        self.to_request.remove(&id);
        if let Some(request) = self.request_of.remove(&id) {
            self.path_of.remove(&request);
        }
    }
}

pub struct Peer {
    pub slot: Slot,
    pub terms: Terms,
    pub dialer: Dialer,
    /// From the attempt to connect until the session ends.
    pub stream: Option<StreamId>,
    pub session: Option<Session>,
    /// While the session is up.
    pub work: Option<Work>,
    /// Its session failed, and it keeps its LSPs until then.
    pub held_until: Option<Instant>,
    pub sessions: u64,
    /// Why the last attempt or session ended.
    pub last_failure: Option<String>,
}

impl Peer {
    pub fn new(now: Instant, slot: Slot, terms: Terms) -> Self {
        Self {
            slot,
            terms,
            dialer: Dialer::new(now),
            stream: None,
            session: None,
            work: None,
            held_until: None,
            sessions: 0,
            last_failure: None,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.terms.dial.remote
    }

    pub fn is_usable(&self) -> bool {
        self.work
            .as_ref()
            .is_some_and(|work| work.unusable.is_none())
    }

    pub fn is_synchronised(&self) -> bool {
        self.work
            .as_ref()
            .is_some_and(|work| work.stateful && work.unsynchronised.is_none())
    }

    /// Its report is due, unless the synchronisation is yet to send it anyway.
    pub fn mark(&mut self, id: u32) {
        if let Some(work) = &mut self.work
            && !work
                .unsynchronised
                .as_ref()
                .is_some_and(|rest| rest.contains(&id))
        {
            work.changed.insert(id);
        }
    }

    pub fn forget(&mut self, id: u32) {
        if let Some(work) = &mut self.work {
            work.unsynchronised.as_mut().map(|rest| rest.remove(&id));
            work.changed.remove(&id);
            work.fis.forget(id);
            work.cancel_request(id);
        }
    }

    pub fn deadline(&self, dialing: bool) -> Option<Instant> {
        let dial = self.dialer.deadline().filter(|_| dialing);
        let session = self.session.as_ref().and_then(Session::deadline);
        let overload = self.work.as_ref().and_then(|work| work.overloaded_until);
        [dial, session, overload, self.held_until]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(session) = &mut self.session {
            session.handle_timeout(now);
        }
        if let Some(work) = &mut self.work {
            work.overloaded_until.take_if(|until| *until <= now);
        }
    }
}
