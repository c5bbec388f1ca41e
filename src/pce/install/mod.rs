//! Brings an ingress from what it has to what was planned for it.
//!
//! A tree goes as an ERO where the session has a BIER-TE path setup type that it fits, and else as
//! li's FIs on the source's registration. An ERO beats an FI at the router, so a change from one
//! to the other makes the new before it removes the old.

mod ero;
mod li;
mod order;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use self::ero::{Goal, Sender};
use super::router::{Job, Key, Lsp, PathLsp};
use super::tree::Unreached;
use super::{Pce, Timer};
use crate::bier::{Bsl, Objective, Tree};
use crate::model::Event;
use crate::pcep::Session;

/// LSPs from `path add` have this before their names.
pub const MANUAL_PREFIX: &str = "path/";
/// The answers to FIs that one flow waits for: one for each set.
const MOST_AWAITED: usize = 256;
const FIRST_RETRY: Duration = Duration::from_secs(2);

/// One flow, or one path, at one ingress.
#[derive(Default)]
pub struct Install {
    /// Never empty.
    pub wanted: Option<Tree>,
    pub unreached: Vec<(IpAddr, Unreached)>,
    /// What `wanted` was computed for; `None` for a tree that was found on the router.
    pub objective: Option<Objective>,
    /// Compute it from nothing the next time.
    pub afresh: bool,
    /// The links that it has in common with the other tree of a hot standby.
    pub shared_links: u16,
    /// Chosen while a preferred ingress was yet to be heard, to which it gives way.
    pub provisional: bool,
    /// The registration that FIs would go on.
    pub registration: Option<u32>,
    pub plsp_id: Option<u32>,
    pub fis: Option<Box<SentFis>>,
    pub request: Option<Request>,
    pub obstacle: Option<Obstacle>,
    pub setback: Option<Box<Setback>>,
}

#[derive(Clone, PartialEq)]
pub struct SentFis {
    pub plsp_id: u32,
    /// That of the registration when they were sent; `None` if they were refused.
    epoch: Option<u64>,
    pub tree: Tree,
    bsl: Bsl,
}

/// The last request, until it is answered.
pub struct Request {
    pub srp_id: u32,
    aim: Aim,
    /// The FIs before it that are unanswered. Each changes one set, so a later one does not
    /// supersede it.
    earlier: Vec<u32>,
    /// Why one of those was refused.
    refusal: Option<String>,
}

#[derive(PartialEq)]
enum Aim {
    Create(Tree),
    /// An update, with the tree that the LSP should have afterwards.
    Carry(Option<Tree>),
    Claim,
    Remove,
    /// An update on a registration.
    Inform,
}

impl Request {
    /// Takes the place of the request before it.
    fn after(mut self, last: Option<Request>) -> Self {
        if let Some(mut last) = last {
            (last.earlier).extend((last.aim == Aim::Inform).then_some(last.srp_id));
            last.earlier.append(&mut self.earlier);
            last.earlier
                .drain(..last.earlier.len().saturating_sub(MOST_AWAITED));
            (self.earlier, self.refusal) = (last.earlier, last.refusal);
        }
        self
    }

    fn srp_ids(&self) -> impl Iterator<Item = u32> {
        self.earlier.iter().copied().chain([self.srp_id])
    }

    /// Whether the LSP, as reported in the answer, is what was asked for.
    pub fn is_met(&self, lsp: &Lsp, path: &PathLsp) -> bool {
        match &self.aim {
            Aim::Create(tree) => path.tree.as_ref() == Some(tree) && lsp.delegated,
            Aim::Carry(tree) => path.tree == *tree,
            Aim::Claim => lsp.delegated,
            Aim::Remove => false,
            Aim::Inform => true,
        }
    }

    /// Nothing more can be sent until the answer tells whether there is an LSP of ours.
    fn blocks(&self) -> bool {
        !matches!(self.aim, Aim::Carry(_) | Aim::Inform)
    }
}

/// Why nothing is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Standby,
    NotDelegated,
    /// The router's config has the flow.
    Configured,
    Unencodable,
    /// The router's Open had U clear.
    NoUpdates,
    Unregistered,
    /// FIs wait for the other routers to return.
    Recovering,
}

/// A request that failed, and is tried again later.
pub struct Setback {
    /// `None` when the LSP merely is not ours yet.
    pub cause: Option<String>,
    wanted: Option<Tree>,
    retry: Instant,
    count: u32,
}

impl Install {
    pub fn is_installed(&self) -> bool {
        self.plsp_id.is_some() || self.fis.is_some() || self.request.is_some()
    }

    pub fn lose_session(&mut self) {
        (self.request, self.setback) = (None, None);
    }

    /// Returns when to try again.
    fn set_back(&mut self, now: Instant, cause: Option<String>) -> Instant {
        let count = self.setback.as_ref().map_or(0, |last| last.count + 1);
        let retry = now + FIRST_RETRY * (1 << count.min(5));
        self.setback = Some(Box::new(Setback {
            cause,
            wanted: self.wanted.clone(),
            retry,
            count,
        }));
        retry
    }
}

impl Pce {
    /// Builds the messages that a router is due, for as long as its session takes them.
    pub(super) fn drain_outbox(&mut self, now: Instant, address: IpAddr) {
        while self.sessions.get(address).is_some_and(Session::has_room)
            && let Some(job) = self.routers.get_mut(&address).and_then(|r| r.outbox.pop())
        {
            let Some(mut sender) = self.sender(address) else {
                return;
            };
            match job {
                Job::AnswerRegistration(plsp_id) => sender.answer_registration(plsp_id),
                Job::Install(key) => {
                    for other in self.forerunners(address, key) {
                        self.reconcile(now, address, other);
                    }
                    self.reconcile(now, address, key);
                }
                Job::Count(flow) => {
                    let receivers = self.channels.receivers(flow);
                    if let Some(mut sender) = self.sender(address) {
                        sender.count(flow, receivers);
                    }
                }
            }
        }
    }

    /// The router has answered a request, or refused it.
    pub(super) fn answered(
        &mut self,
        now: Instant,
        address: IpAddr,
        srp: u32,
        error: Option<String>,
    ) {
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        let Some(key) = router.awaited.remove(&srp) else {
            return;
        };
        let request = router
            .installs
            .get_mut(&key)
            .and_then(|i| i.request.as_mut());
        if let Some(request) = request.filter(|request| request.srp_id != srp) {
            request.earlier.retain(|earlier| *earlier != srp);
            request.refusal = request.refusal.take().or(error);
            return;
        }
        for key in [key]
            .into_iter()
            .chain(router.followers.remove(&key).into_iter().flatten())
        {
            router.enqueue(Job::Install(key));
        }
        let Some(install) = router.installs.get_mut(&key) else {
            return;
        };
        // An answer stands for those before it too (RFC 8231 section 7.2).
        let request = install.request.take();
        for earlier in request.iter().flat_map(Request::srp_ids) {
            router.awaited.remove(&earlier);
        }
        let Some(cause) = request.and_then(|request| request.refusal).or(error) else {
            install.setback = None;
            return;
        };
        Event::TreeRefused {
            router: router.prefix,
            flow: key.flow(),
            cause: cause.clone(),
        }
        .emit();
        self.counters.refusals += 1;
        install.fis.iter_mut().for_each(|fis| fis.epoch = None);
        let retry = install.set_back(now, Some(cause));
        self.timers.insert((retry, Timer::Retry(address, key)));
    }

    fn sender(&mut self, address: IpAddr) -> Option<Sender<'_>> {
        Some(Sender {
            session: self.sessions.get_mut(address)?,
            router: self.routers.get_mut(&address)?,
            sent: None,
        })
    }

    fn reconcile(&mut self, now: Instant, address: IpAddr, key: Key) {
        let leader = self.leader(address, key);
        let Some(router) = self.routers.get_mut(&address) else {
            return;
        };
        if let Some(leader) = leader {
            router.followers.entry(leader).or_default().insert(key);
            return;
        }
        let Some(mut install) = router.installs.remove(&key) else {
            return;
        };
        let resting = (install.setback.as_ref())
            .is_some_and(|setback| now < setback.retry && setback.wanted == install.wanted);
        let manual = (key.flow().and_then(|flow| self.channels.map.get(&flow)))
            .and_then(|channel| channel.manual.as_deref());
        if self.config.pce.standby && !router.entrusted {
            install.obstacle = Some(Obstacle::Standby);
        } else if !resting
            && !install.request.as_ref().is_some_and(Request::blocks)
            && let Some(session) = self.sessions.get_mut(address)
        {
            let sub_domain = install.wanted.as_ref().map_or(0, |tree| tree.sub_domain);
            let same_family = |leaf: &&IpAddr| leaf.is_ipv4() == router.prefix.is_ipv4();
            let leaves = manual.iter().flat_map(|path| &path.egress);
            let goal = Goal {
                key,
                bsl: self.topology.bsl(sub_domain),
                manual_name: manual.map(|path| &*path.name),
                leaves: leaves.filter(same_family).copied().collect(),
                objective: manual.and_then(|path| path.objective),
                recovering: self.recovery.delays_fis(),
                may_claim: install.setback.as_ref().is_some_and(|s| s.retry <= now),
            };
            let mut sender = Sender {
                session,
                router,
                sent: None,
            };
            install.obstacle = sender.reconcile(&mut install, &goal).err();
            if let Some(request) = sender.sent {
                self.counters.updates += 1;
                for earlier in install.request.iter().flat_map(Request::srp_ids) {
                    router.awaited.remove(&earlier);
                }
                let request = request.after(install.request.take());
                router.awaited.extend(request.srp_ids().map(|id| (id, key)));
                install.request = Some(request);
                let bits = install.wanted.as_ref().map_or(&[][..], Tree::bits);
                Event::debug(|| Event::TreeSent {
                    ingress: router.prefix,
                    flow: key.flow(),
                    bits: bits.to_vec(),
                });
            } else if install.obstacle == Some(Obstacle::NotDelegated) {
                let retry = install.set_back(now, None);
                self.timers.insert((retry, Timer::Retry(address, key)));
            } else if install.request.is_none() {
                install.setback = None;
            }
        }
        router.installs.insert(key, install);
        self.drop_if_idle(address, key);
    }
}
