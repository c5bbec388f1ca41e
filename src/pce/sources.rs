//! Where sources are: the `[[source]]` entries, and the registrations that they admit.

use std::net::IpAddr;

use ipnet::IpNet;

use super::flow_map::FlowMap;
use super::topology::Topology;
use super::tree::Constraints;
use crate::bier::{Flow, Rd};
use crate::config::pce::{Excluded, PceConfig, Source};
use crate::model::Secret;

#[derive(Default)]
pub struct Sources {
    origins: FlowMap<Origin>,
    has_entries: bool,
    /// For sources that have no entry.
    default_constraints: Constraints,
}

/// What is known of one source prefix.
#[derive(Default)]
struct Origin {
    entry: Option<Box<Entry>>,
    /// The accepted registrations, by session address and PLSP-ID.
    registrations: Vec<(IpAddr, u32)>,
}

pub struct Entry {
    pub config: Source,
    pub constraints: Constraints,
    /// Names in `exclude` that no router has.
    pub unknown_names: Vec<String>,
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

impl Entry {
    fn resolve(&mut self, topology: &Topology) {
        self.unknown_names.clear();
        let mut find = |name: &String| {
            let node = topology.find(name);
            (self.unknown_names).extend(node.is_none().then(|| name.clone()));
            node
        };
        let (mut routers, mut links) = (Vec::new(), Vec::new());
        for excluded in &self.config.exclude {
            match excluded {
                Excluded::Router(name) => routers.extend(find(name)),
                Excluded::Link([a, b]) => links.extend(find(a).zip(find(b)).map(<[_; 2]>::from)),
            }
        }
        self.constraints.excluded_routers = routers;
        self.constraints.excluded_links = links;
    }
}

impl Sources {
    /// Has no registrations: they are judged again under the new entries.
    pub fn new(config: &PceConfig, topology: &Topology) -> Self {
        let mut sources = Self {
            has_entries: !config.sources.is_empty(),
            ..Self::default()
        };
        sources.default_constraints.objective = config.pce.objective;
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
            (sources.origins.entry(key(source.rd, source.prefix.0))).entry = Some(Box::new(entry));
        }
        sources
    }

    /// Looks up the names in an entry's `exclude` again. True if they now mean other routers.
    pub fn resolve(&mut self, source: &Source, topology: &Topology) -> bool {
        let origin = self.origins.get_mut(&key(source.rd, source.prefix.0));
        origin.and_then(|o| o.entry.as_mut()).is_some_and(|entry| {
            let before = entry.constraints.clone();
            entry.resolve(topology);
            entry.constraints != before
        })
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.origins.iter().filter_map(|(_, o)| o.entry.as_deref())
    }

    /// The most specific entry that covers a source.
    pub fn entry(&self, rd: Rd, source: IpNet) -> Option<&Entry> {
        (self.origins.covering(key(rd, source))).find_map(|(_, origin)| origin.entry.as_deref())
    }

    pub fn constraints(&self, flow: Option<Flow>) -> &Constraints {
        let entry = flow.and_then(|flow| self.entry(flow.rd, flow.source));
        entry.map_or(&self.default_constraints, |entry| &entry.constraints)
    }

    /// Whether a router that gave this key may send from a source (li section 8.1).
    pub fn admit(
        &self,
        rd: Rd,
        source: IpNet,
        router: IpAddr,
        key: &Secret,
    ) -> Result<(), Refusal> {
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

    pub fn set_registered(&mut self, rd: Rd, prefix: IpNet, lsp: (IpAddr, u32), registered: bool) {
        let origin = self.origins.entry(key(rd, prefix));
        origin.registrations.retain(|other| *other != lsp);
        origin.registrations.extend(registered.then_some(lsp));
        if origin.entry.is_none() && origin.registrations.is_empty() {
            self.origins.remove(&key(rd, prefix));
        }
    }

    /// The registrations that cover a source, most specific first.
    pub fn registrations(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = (IpAddr, u32)> {
        (self.origins.covering(key(rd, source))).flat_map(|(_, o)| o.registrations.iter().copied())
    }

    /// The source prefixes within `source`, itself included.
    pub fn prefixes_in(&self, rd: Rd, source: IpNet) -> impl Iterator<Item = IpNet> {
        (self.origins.within(key(rd, source))).map(|(key, _)| key.group)
    }

    pub fn is_prefix(&self, rd: Rd, source: IpNet) -> bool {
        self.origins.get(&key(rd, source)).is_some()
    }
}
