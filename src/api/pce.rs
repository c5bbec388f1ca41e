//! The PCE's status, and the rows of its tables. Routers go by their names where those are known.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AdjacencyKind, FlowColumns, SessionState};
use crate::bier::{Objective, Rd};
use crate::model::keywords;
use crate::pcep::SessionStatus;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct PceStatus {
    pub standby: bool,
    /// It started less than `hold-time` ago, and prunes nothing for routers that have not returned.
    pub recovering: bool,
    pub sessions: usize,
    /// In the topology.
    pub routers: usize,
    pub flows: usize,
    pub trees: usize,
    /// Flows that wait to be planned.
    pub backlog: usize,
    /// The domain's identity and the age of its assignment, if routers are numbered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assignment: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sets: Vec<SetRow>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drained: Vec<String>,
}

/// How full one set is.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct SetRow {
    pub sub_domain: u8,
    pub set: u32,
    pub egresses: usize,
    pub used: usize,
    /// Bits that are in no use that is known, and cannot be given yet.
    pub reserved: usize,
    pub free: usize,
}

/// A router's session, or ours with a PCE in `ask`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct SessionRow {
    pub peer: String,
    pub router: Option<String>,
    pub state: SessionState,
    pub reason: Option<String>,
    /// Seconds.
    pub uptime: Option<u64>,
    pub features: Vec<String>,
    pub joins: usize,
    pub trees: usize,
    #[serde(flatten)]
    pub traffic: SessionStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct TreeRow {
    pub name: Option<String>,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub ingress: String,
    pub egress: Vec<String>,
    pub sub_domain: Option<u8>,
    pub bits: Vec<u32>,
    /// The same bits as routers, such as `a → b → {c, d}`. Sets are parted by semicolons.
    pub hops: Option<String>,
    /// The other tree of a seamless channel.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub second_bits: Vec<u32>,
    pub cost: Option<u64>,
    pub objective: Option<Objective>,
    /// These two are in bits a second: one copy with its headers, and the IP packets at the ingress.
    pub booked: Option<u64>,
    pub rate: Option<u64>,
    pub priority: Option<u8>,
    pub sent_as: Option<SentAs>,
    pub state: TreeState,
    pub receivers: u32,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct JoinRow {
    /// Of its channel.
    #[serde(default)]
    pub name: Option<String>,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub routers: Vec<String>,
    pub receivers: u32,
    pub ingress: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct OriginRow {
    pub prefix: String,
    pub rd: Option<Rd>,
    pub ingress: Option<String>,
    /// "config", "registration", or the address of the PCE that named it.
    pub learnt_from: String,
    pub state: OriginState,
    pub reason: Option<String>,
    /// The sum over the flows from this prefix.
    pub receivers: u32,
}

/// In the list `routers` of `show topology`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct RouterRow {
    pub name: String,
    /// Absent for a LAN.
    pub bfr_prefix: Option<IpAddr>,
    pub bfr_id: Option<u16>,
    pub known_from: Vec<KnownFrom>,
}

/// In the list `adjacencies` of `show topology`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct AdjacencyRow {
    pub sub_domain: u8,
    pub bit: u32,
    #[serde(rename = "type")]
    pub kind: AdjacencyKind,
    pub from: String,
    pub to: Option<String>,
    pub metric: Option<u32>,
    pub state: LinkState,
}

/// One direction of a link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct LinkRow {
    pub sub_domain: u8,
    pub from: String,
    pub to: String,
    pub bit: u32,
    #[serde(rename = "type")]
    pub kind: AdjacencyKind,
    pub state: LinkState,
    /// Only for a link that was discovered.
    pub mtu: Option<u32>,
    /// These three are in bits a second, and are those of the whole interface.
    pub bandwidth: Option<u64>,
    pub booked: Option<u64>,
    pub load: Option<u64>,
    /// By its queue, in a second.
    pub drops: Option<u32>,
    pub risk_groups: Vec<u32>,
    pub echoed: bool,
    /// In per cent, while it is lossy.
    pub loss: Option<u8>,
    pub protection: LinkProtection,
    pub diverted: bool,
    /// Why it is not protected, or not wholly.
    pub reason: Option<String>,
}

keywords! {
    /// The failures that a link's detours repair.
    pub enum LinkProtection {
        /// Its own, and that of the router at its far end.
        Node,
        Link,
        /// The routers behind its far end are served, or some of them, but not that router.
        Partial,
        /// Its router has an earlier PCE's detours.
        Kept,
        None,
    }

    pub enum SentAs {
        Ero,
        Fi,
    }

    pub enum TreeState {
        Up,
        Pending,
        Down,
        Unencodable,
        Refused,
        /// The ingress has not delegated it to this PCE.
        Standby,
        /// A path in the ingress's config has the flow.
        Configured,
        /// The session with the ingress is lost.
        Held,
    }

    pub enum OriginState {
        Configured,
        Accepted,
        Refused,
        Revoked,
        /// By another PCE that was asked.
        Named,
    }

    pub enum KnownFrom {
        File,
        BgpLs,
        Pcep,
        /// A BGP session that is lost.
        Held,
    }

    /// Of an adjacency in the PCE's topology.
    pub enum LinkState {
        Up,
        Flapping,
/// It is lossy or held down.
Poor,
Suspect,
        Drained,
        OneSided,
        Down,
        Clash,
        /// Routed to a BFR-id that no router is known to have.
        Unresolved,
    }
}
