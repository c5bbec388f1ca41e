//! The three kinds of LSP.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bytes::Bytes;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::peer::{Slot, Slots};
use crate::agent::dataplane::{Claimant, Origin};
use crate::agent::receivers::Membership;
use crate::bier::{Flow, Objective, Rd, Tree};
use crate::model::Secret;
use crate::pcep::object::{Flowspec, Setup, SrpFlow};

pub struct Lsp {
    pub body: Body,
    /// The PCE that it is delegated to, or that is asked for its path.
    pub owner: Option<Slot>,
    /// The owner has sent no update since it got the LSP or synchronised it.
    pub fresh: bool,
    /// The PCEs that gave the delegation back, in their present sessions.
    pub returned_by: Slots,
    /// The sessions that know of it.
    pub reported: Slots,
    /// Removed, and kept only until those sessions have been told.
    pub gone: bool,
}

pub enum Body {
    Path(Box<Path>),
    Join(Membership),
    Source(Box<Source>),
}

impl Lsp {
    pub fn new(body: Body) -> Self {
        Self {
            body,
            owner: None,
            fresh: false,
            returned_by: Slots::default(),
            reported: Slots::default(),
            gone: false,
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match &self.body {
            Body::Path(path) => Some(path),
            _ => None,
        }
    }

    pub fn path_mut(&mut self) -> Option<&mut Path> {
        match &mut self.body {
            Body::Path(path) => Some(path),
            _ => None,
        }
    }

    pub fn source(&self) -> Option<&Source> {
        match &self.body {
            Body::Source(source) => Some(source),
            _ => None,
        }
    }

    pub fn source_mut(&mut self) -> Option<&mut Source> {
        match &mut self.body {
            Body::Source(source) => Some(source),
            _ => None,
        }
    }

    pub fn needs_owner(&self) -> bool {
        match &self.body {
            Body::Path(path) => path.control != Control::Static,
            Body::Join(_) => false,
            Body::Source(_) => true,
        }
    }

    pub fn is_only_requested(&self) -> bool {
        self.path()
            .is_some_and(|path| path.control == Control::Requested)
    }

    pub fn is_initiated(&self) -> bool {
        self.path()
            .is_some_and(|path| path.control == Control::Initiated)
    }

    pub fn is_delegated_to(&self, slot: Slot) -> bool {
        self.owner == Some(slot) && !self.is_only_requested()
    }

    pub fn name(&self) -> Bytes {
        match &self.body {
            Body::Path(path) => path.name.clone(),
            Body::Join(Membership { sub_domain, flow }) => {
                format!("join/{sub_domain}/{flow}").into()
            }
            Body::Source(source) => {
                let SourceKey {
                    sub_domain,
                    rd,
                    prefix,
                } = source.key;
                let vpn = rd.vpn().map(|rd| format!("@{rd}")).unwrap_or_default();
                format!("source/{sub_domain}/{prefix}{vpn}").into()
            }
        }
    }
}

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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Path {
    #[serde(with = "super::saved::name")]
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

/// The agent holds its saved records in memory too, so they leave out what is usual.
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
            up: false,
            awaits_reply: false,
            trouble: None,
        }
    }

    pub fn flows(&self) -> impl Iterator<Item = Flow> {
        let specified = self.flowspecs.iter().filter_map(|flowspec| flowspec.flow);
        self.flow.map(|srp| srp.flow).into_iter().chain(specified)
    }

    pub fn has_flow(&self) -> bool {
        self.flows().next().is_some()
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

    pub fn label(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceKey {
    pub sub_domain: u8,
    pub rd: Rd,
    pub prefix: IpNet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registration {
    Pending,
    Accepted,
    Refused,
    Revoking,
}

/// A source prefix that is registered with the PCE (li section 8.1).
pub struct Source {
    pub key: SourceKey,
    pub auxiliary: Secret,
    pub state: Registration,
    /// An answer to a revocation is still to come, although the prefix is back.
    pub revoked_before: bool,
    /// By the flow as it was sent, and the sub-domain.
    pub indications: BTreeMap<(Flow, u8), Indication>,
}

impl Source {
    pub fn new(key: SourceKey) -> Self {
        Self {
            key,
            auxiliary: Secret::default(),
            state: Registration::Pending,
            revoked_before: false,
            indications: BTreeMap::new(),
        }
    }
}

impl SourceKey {
    /// The part of an FI's flow that lies inside this prefix, and the claim on it.
    pub fn narrow(&self, plsp_id: u32, (flow, sub_domain): (Flow, u8)) -> Option<(Flow, Claimant)> {
        let source = match (self.prefix, flow.source) {
            (ours, theirs) if ours.contains(&theirs) => theirs,
            (ours, theirs) if theirs.contains(&ours) => ours,
            _ => return None,
        };
        let indication = Some((flow.source, sub_domain));
        let by = Claimant {
            origin: Origin::Fi,
            plsp_id,
            indication,
        };
        Some((Flow { source, ..flow }, by))
    }
}

/// The FIs of one flow in one sub-domain, one for each set.
#[derive(Clone)]
pub struct Indication {
    pub tree: Tree,
    /// The sets that the owner has not sent since it got the LSP or synchronised it.
    pub stale_sets: Vec<u32>,
    /// The PCE's count for the whole domain.
    pub receivers: Option<u32>,
}
