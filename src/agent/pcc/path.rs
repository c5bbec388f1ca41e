//! A path: a tree, and the flows that it carries.

use std::borrow::Cow;
use std::net::IpAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::agent::dataplane::{Claimant, Origin};
use crate::bier::{Flow, Objective, Tree};
use crate::config::agent::{self, AgentConfig};
use crate::pcep::model::{Flowspec, Setup, SrpFlow};

/// Where a path's tree comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Control {
    /// `bits` in the config.
    Static,
    /// `egress` with `delegate = false`.
    Requested,
    /// `egress`.
    Delegated,
    /// A PCInitiate.
    Initiated,
}

/// Also its record in the state file. The agent holds those in memory too, so they leave out what
/// is usual.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Path {
    #[serde(with = "saved_name")]
    pub name: Bytes,
    pub control: Control,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub sub_domain: u8,
    pub tree: Option<Tree>,
    /// The flow of the config or of the SRP; there may be FLOWSPECs as well.
    pub flow: Option<SrpFlow>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub flowspecs: Vec<Flowspec>,
    /// The encoding that its owner last wrote it in.
    pub setup: Option<Setup>,
    /// The N flag, as the PCE sent it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub p2mp: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub leaves: Vec<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub objective: Option<Objective>,
    /// A PCE created it with a flow and leaves, and it has never had a tree. The router only keeps
    /// it for the PCEs to read: it claims no flow.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub placeholder: bool,
    /// The forwarder holds the tree for every flow.
    #[serde(skip)]
    pub up: bool,
    /// It is not reported to its owner before a PCReq has been answered.
    #[serde(skip)]
    pub awaits_reply: bool,
    /// Why the last request or update came to nothing.
    #[serde(skip)]
    pub trouble: Option<Box<str>>,
}

fn is_zero(number: &u8) -> bool {
    *number == 0
}

impl Path {
    pub fn new(name: Bytes, control: Control, sub_domain: u8) -> Self {
        Self {
            name,
            control,
            sub_domain,
            tree: None,
            flow: None,
            flowspecs: Vec::new(),
            setup: None,
            p2mp: false,
            leaves: Vec::new(),
            objective: None,
            placeholder: false,
            up: false,
            awaits_reply: false,
            trouble: None,
        }
    }

    /// A `[[path]]` entry.
    pub fn configured(entry: &agent::Path, config: &AgentConfig) -> Self {
        let control = match entry.delegate {
            _ if entry.egress.is_empty() => Control::Static,
            Some(false) => Control::Requested,
            _ => Control::Delegated,
        };
        let name = Bytes::copy_from_slice(entry.name.as_bytes());
        let sub_domain = config
            .sub_domain(entry.sub_domain)
            .map_or(0, |found| found.id);
        let bits = entry.bits.iter().copied();
        Self {
            tree: (control == Control::Static).then(|| Tree::new(sub_domain, bits)),
            flow: Some(SrpFlow::bare(entry.flow())),
            leaves: entry.egress.clone(),
            objective: entry.objective,
            ..Self::new(name, control, sub_domain)
        }
    }

    /// Whether two entries of the config ask a PCE for the same thing.
    pub fn has_same_demand(&self, other: &Self) -> bool {
        let demand = |path: &Self| (path.control, path.sub_domain, path.flow, path.objective);
        demand(self) == demand(other) && self.leaves == other.leaves
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        let specified = self.flowspecs.iter().filter_map(|flowspec| flowspec.flow);
        self.flow.map(|srp| srp.flow).into_iter().chain(specified)
    }

    pub fn has_flow(&self) -> bool {
        self.flows().next().is_some()
    }

    /// The flows that it claims in the dataplane, even while it has no tree.
    pub fn claimed_flows(&self) -> impl Iterator<Item = Flow> {
        self.flows().filter(|_| !self.placeholder)
    }

    pub fn claims(&self, flow: Flow) -> bool {
        self.claimed_flows().any(|claimed| claimed == flow)
    }

    pub fn claimant(&self, plsp_id: u32) -> Claimant {
        let origin = match self.control {
            Control::Initiated => Origin::Ero,
            _ => Origin::Config,
        };
        Claimant {
            origin,
            plsp_id,
            indication: None,
        }
    }

    /// That of its tree, which a PCE may have put in another than the config names.
    pub fn effective_sub_domain(&self) -> u8 {
        self.tree
            .as_ref()
            .map_or(self.sub_domain, |tree| tree.sub_domain)
    }

    /// Its name as text.
    pub fn label(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.name)
    }
}

/// A name as text where it is that, and otherwise as its octets.
mod saved_name {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Name {
        Text(String),
        Octets(Vec<u8>),
    }

    pub fn serialize<S: Serializer>(name: &Bytes, to: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(name) {
            Ok(text) => text.serialize(to),
            Err(_) => name[..].serialize(to),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
        Name::deserialize(from).map(|name| match name {
            Name::Text(text) => text.into(),
            Name::Octets(octets) => octets.into(),
        })
    }
}
