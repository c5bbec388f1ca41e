//! The agent's status, and the rows of its PCEP tables.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::{FlowColumns, SessionState};
use crate::bier::Rd;
use crate::model::keywords;
use crate::model::stream::Security;
use crate::model::tables::ForwarderKind;
use crate::pcep::SessionStatus;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct AgentStatus {
    pub name: String,
    pub bfr_prefix: IpAddr,
    pub forwarder: ForwarderKind,
    pub forwarder_reason: String,
    /// Absent with the userspace forwarder.
    pub pinned: Option<bool>,
    /// The flows that enter the domain here.
    pub flows: usize,
    pub joins: usize,
    /// These two are absent unless a PCE has assigned bits. The second is the domain's identity and
    /// the assignment's age.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bfr_id: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assignment: Option<String>,
    pub pce: Vec<PceSummary>,
    /// What works, but could cost less.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advice: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PceSummary {
    pub pce: SocketAddr,
    pub state: SessionState,
    pub delegate: bool,
    /// Why it is down or unusable.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PceRow {
    #[serde(flatten)]
    pub summary: PceSummary,
    /// Seconds.
    pub uptime: Option<u64>,
    pub security: Security,
    pub features: Vec<String>,
    pub paths: Option<PathEncoding>,
    pub joins: Option<JoinEncoding>,
    /// How many have come up since the start.
    pub sessions: u64,
    #[serde(flatten)]
    pub traffic: SessionStatus,
}

/// One flow of a path, or one flow that FIs have started.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PathRow {
    pub name: String,
    pub plsp_id: u32,
    pub origin: PathOrigin,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub sub_domain: u8,
    pub bits: Vec<u32>,
    pub state: PathState,
    /// The PCE that controls it.
    pub pce: Option<SocketAddr>,
    /// In the whole domain, as the PCE last said.
    pub receivers: Option<u32>,
    pub packets: u64,
    pub bytes: u64,
    pub ttl_expired: u64,
    pub too_big: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceRow {
    pub prefix: String,
    pub rd: Option<Rd>,
    pub sub_domain: u8,
    pub plsp_id: u32,
    pub state: SourceState,
    pub pce: Option<SocketAddr>,
    /// Those that FIs have started.
    pub flows: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counters {
    pub packets: BTreeMap<String, u64>,
    pub drops: BTreeMap<String, u64>,
}

keywords! {
    /// The draft in which we report the paths that we originate.
    pub enum PathEncoding {
        Ietf,
        Chen,
    }

    pub enum JoinEncoding {
        /// In li's Multicast Receiver Information object.
        Mri,
        /// In a TLV of the SRP object, as chen has it.
        Srp,
    }

    pub enum PathOrigin {
        Config,
        Ero,
        Fi,
    }

    pub enum PathState {
        Up,
        Down,
        /// FIs that the PCE has yet to send again.
        Stale,
    }

    pub enum SourceState {
        /// No PCE takes registrations.
        Unregistered,
        Pending,
        Accepted,
        Refused,
        Revoking,
    }
}
