//! Where sources are: the `[[source]]` entries, and the registrations that they admit.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::api::after;
use crate::bier::{Flow, Rd};
use crate::config::pce::{Excluded, PceConfig, Source};
use crate::model::FlowMap;
use crate::model::{Event, Secret};
use crate::pce::change::Change;
use crate::pce::routers::{Naming, Router};
use crate::pce::topology::Topology;
use crate::pce::tree::Constraints;
use crate::pcep::model::{self, LspStatus, Operational, Setup, SourcePrefix};

/// The address of a router's session, and a PLSP-ID.
type LspId = (IpAddr, u32);

#[derive(Default)]
pub struct Sources {
    origins: FlowMap<Origin>,
    has_entries: bool,
    /// For sources that have no entry.
    default_constraints: Constraints,
    registrations: BTreeMap<LspId, Registration>,
    last_epoch: u64,
    changes: Vec<Change>,
}

/// What is known of one source prefix.
#[derive(Default)]
struct Origin {
    entry: Option<Box<Entry>>,
    accepted: Vec<LspId>,
}

pub struct Entry {
    pub config: Source,
    pub constraints: Constraints,
    /// Names in `exclude` that no router has.
    pub unknown_names: Vec<String>,
}

pub struct Registration {
    pub source: SourcePrefix,
    key: Secret,
    pub revoked: bool,
    pub refusal: Option<Refusal>,
    pub setup: Setup,
    pub delegated: bool,
    /// It had FIs when this PCE first saw it.
    pub inherited: bool,
    /// Changes whenever the router asks for its FIs again.
    pub epoch: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no [[source]] covers the prefix")]
    NotListed,
    #[error("the router is not an ingress of that [[source]]")]
    NotAnIngress,
    #[error("its session comes from an address that no known router has")]
    Unidentified,
    #[error("its key differs from the key-file of that [[source]]")]
    WrongKey,
}

/// A prefix takes the group's place in the key, where the map orders and matches first.
fn key(rd: Rd, prefix: IpNet) -> Flow {
    Flow::new(rd, None, prefix)
}

impl Registration {
    pub fn is_accepted(&self) -> bool {
        !self.revoked && self.refusal.is_none()
    }
}

impl Entry {
    /// Looks up the names in `exclude`. True if they now mean other routers.
    fn resolve(&mut self, topology: &Topology) -> bool {
        self.unknown_names.clear();
        let mut find = |name: &String| {
            let node = topology.find(name);
            self.unknown_names
                .extend(node.is_none().then(|| name.clone()));
            node
        };
        let (mut routers, mut links) = (Vec::new(), Vec::new());
        for excluded in &self.config.exclude {
            match excluded {
                Excluded::Router(name) => routers.extend(find(name)),
                Excluded::Link([a, b]) => links.extend(find(a).zip(find(b)).map(<[_; 2]>::from)),
            }
        }
        let constraints = &mut self.constraints;
        let is_news =
            constraints.excluded_routers != routers || constraints.excluded_links != links;
        (constraints.excluded_routers, constraints.excluded_links) = (routers, links);
        is_news
    }
}

impl Sources {
    /// No registration counts until it has been judged again under the new entries.
    pub fn configure(&mut self, config: &PceConfig, topology: &Topology) {
        (self.origins, self.has_entries) = (FlowMap::default(), !config.sources.is_empty());
        self.default_constraints.objective = config.pce.objective;
        for source in &config.sources {
            let mut entry = Entry {
                config: source.clone(),
                constraints: Constraints {
                    objective: source.objective.unwrap_or(config.pce.objective),
                    max_cost: source.max_cost,
                    ..Constraints::default()
                },
                unknown_names: Vec::new(),
            };
            entry.resolve(topology);
            self.origins.entry(key(source.rd, source.prefix.0)).entry = Some(Box::new(entry));
        }
    }

    /// The topology has changed, and with it perhaps what the names in `exclude` mean.
    pub fn resolve_names(&mut self, config: &PceConfig, topology: &Topology) {
        for source in config.sources.iter().filter(|s| !s.exclude.is_empty()) {
            let origin = self.origins.get_mut(&key(source.rd, source.prefix.0));
            let entry = origin.and_then(|origin| origin.entry.as_mut());
            if entry.is_some_and(|entry| entry.resolve(topology)) {
                self.changes
                    .push(Change::Source(source.rd, source.prefix.0));
            }
        }
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.origins.iter().filter_map(|(_, o)| o.entry.as_deref())
    }

    /// The most specific entry that covers a source.
    pub fn entry(&self, rd: Rd, source: IpNet) -> Option<&Entry> {
        let mut covering = self.origins.covering(key(rd, source));
        covering.find_map(|(_, origin)| origin.entry.as_deref())
    }

    pub fn constraints(&self, flow: Option<Flow>) -> &Constraints {
        let entry = flow.and_then(|flow| self.entry(flow.rd, flow.source));
        entry.map_or(&self.default_constraints, |entry| &entry.constraints)
    }

    /// Whether a router that gave this key may send from a source (li section 8.1).
    fn admit(&self, rd: Rd, source: IpNet, router: IpAddr, key: &Secret) -> Result<(), Refusal> {
        let Some(Entry { config, .. }) = self.entry(rd, source) else {
            return (!self.has_entries).then_some(()).ok_or(Refusal::NotListed);
        };
        if !config.ingress.is_empty() && !config.ingress.contains(&router) {
            return Err(Refusal::NotAnIngress);
        }
        match &config.key_file {
            Some(file) if file.content != *key => Err(Refusal::WrongKey),
            _ => Ok(()),
        }
    }

    /// A narrower `[[source]]` may have other ingresses or another key than the registration's.
    pub fn admits(&self, flow: Flow, router: &Router, registration: &Registration) -> bool {
        self.admit(flow.rd, flow.source, router.prefix, &registration.key)
            .is_ok()
    }

    pub fn register(&mut self, router: &Router, lsp: &LspStatus, reported: &model::Registration) {
        let id = (router.address, lsp.plsp_id);
        let old = self
            .registrations
            .get(&id)
            .filter(|old| old.source.prefix == reported.source.prefix);
        let inherited = old.map_or(lsp.operational == Operational::Active, |old| old.inherited);
        self.unregister(id);
        let registration = Registration {
            source: reported.source,
            key: reported.key.clone(),
            revoked: reported.revoked,
            refusal: None,
            setup: lsp.setup,
            delegated: lsp.delegated,
            inherited,
            epoch: 0,
        };
        self.registrations.insert(id, registration);
        self.judge(router, lsp.plsp_id, true);
    }

    /// An acknowledgement, or a change of delegate, has no MSR. True if it is to be answered anew.
    pub fn note_delegation(&mut self, router: &Router, lsp: &LspStatus) -> bool {
        let registration = self.registrations.get_mut(&(router.address, lsp.plsp_id));
        let was = registration.map(|one| std::mem::replace(&mut one.delegated, lsp.delegated));
        was == Some(!lsp.delegated) && self.judge(router, lsp.plsp_id, true)
    }

    pub fn unregister(&mut self, id: LspId) {
        if let Some(Registration { source, .. }) = self.registrations.remove(&id) {
            self.set_accepted(source, id, false);
            self.changes.push(Change::Source(source.rd, source.prefix));
        }
    }

    /// Checks a router's registrations again. Returns those whose verdict is new.
    pub fn judge_all(&mut self, router: &Router) -> Vec<u32> {
        let mut all = Vec::from_iter(self.registrations_of(router.address).map(|(id, _)| id));
        all.retain(|&plsp_id| self.judge(router, plsp_id, false));
        all
    }

    /// True if the router is to be answered: because it has asked, or because the verdict is new.
    fn judge(&mut self, router: &Router, plsp_id: u32, is_asked: bool) -> bool {
        let id = (router.address, plsp_id);
        let Some(Registration { source, key, .. }) = self.registrations.get(&id) else {
            return false;
        };
        let source = *source;
        let refusal = match self
            .admit(source.rd, source.prefix, router.prefix, key)
            .err()
        {
            Some(Refusal::NotAnIngress) if router.naming == Naming::Unknown => {
                Some(Refusal::Unidentified)
            }
            refusal => refusal,
        };
        let Some(registration) = self.registrations.get_mut(&id) else {
            return false;
        };
        let is_due = std::mem::replace(&mut registration.refusal, refusal) != refusal || is_asked;
        if is_due {
            self.last_epoch += 1;
            registration.epoch = self.last_epoch;
            announce(router.prefix, registration);
            self.changes.push(Change::Source(source.rd, source.prefix));
        }
        let is_accepted = registration.is_accepted();
        self.set_accepted(source, id, is_accepted);
        is_due
    }

    fn set_accepted(&mut self, source: SourcePrefix, id: LspId, is_accepted: bool) {
        let key = key(source.rd, source.prefix);
        let origin = self.origins.entry(key);
        origin.accepted.retain(|other| *other != id);
        origin.accepted.extend(is_accepted.then_some(id));
        if origin.entry.is_none() && origin.accepted.is_empty() {
            self.origins.remove(&key);
        }
    }

    pub fn registration(&self, address: IpAddr, plsp_id: u32) -> Option<&Registration> {
        self.registrations.get(&(address, plsp_id))
    }

    pub fn registrations_after(
        &self,
        last: Option<LspId>,
    ) -> impl Iterator<Item = (LspId, &Registration)> {
        let rest = self.registrations.range(after(last));
        rest.map(|(id, registration)| (*id, registration))
    }

    pub fn registrations_of(&self, address: IpAddr) -> impl Iterator<Item = (u32, &Registration)> {
        let own = self.registrations.range((address, 0)..=(address, u32::MAX));
        own.map(|((_, plsp_id), registration)| (*plsp_id, registration))
    }

    /// The accepted registrations that cover a source, most specific first.
    pub fn covering(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = (LspId, &Registration)> {
        let accepted = self
            .origins
            .covering(key(rd, source))
            .flat_map(|(_, o)| &o.accepted);
        accepted.filter_map(|id| Some((*id, self.registrations.get(id)?)))
    }

    /// Whether a router has an accepted registration for some part of a prefix.
    pub fn has_part_of(&self, address: IpAddr, rd: Rd, source: IpNet) -> bool {
        let mut accepted = self
            .origins
            .within(key(rd, source))
            .flat_map(|(_, o)| &o.accepted);
        accepted.any(|(router, _)| *router == address)
    }

    /// The source prefixes within `source`, itself included.
    pub fn prefixes_in(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = IpNet> {
        self.origins
            .within(key(rd, source))
            .map(|(key, _)| key.group)
    }

    pub fn is_prefix(&self, rd: Rd, source: IpNet) -> bool {
        self.origins.get(&key(rd, source)).is_some()
    }
}

fn announce(router: IpAddr, registration: &Registration) {
    let source = registration.source.prefix;
    let event = match registration.refusal.map(|refusal| refusal.to_string()) {
        _ if registration.revoked => Event::SourceRevoked { router, source },
        Some(cause) => Event::SourceRefused {
            router,
            source,
            cause,
        },
        None => Event::SourceRegistered { router, source },
    };
    event.emit();
}
