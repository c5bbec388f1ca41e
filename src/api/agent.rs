//! The agent's status, and the rows of its PCEP tables.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::Serialize;

use super::FlowColumns;
use crate::bier::Rd;
use crate::pcep::SessionStatus;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct AgentStatus {
    pub name: String,
    pub bfr_prefix: IpAddr,
    pub forwarder: &'static str,
    pub forwarder_reason: String,
    /// Absent with the userspace forwarder.
    pub pinned: Option<bool>,
    /// The flows that enter the domain here.
    pub flows: usize,
    pub joins: usize,
    pub pce: Vec<PceSummary>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct PceSummary {
    pub pce: SocketAddr,
    /// "down", "opening", "synchronising", "up" or "up, unusable".
    pub state: &'static str,
    pub delegate: bool,
    /// Why it is down or unusable.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct PceRow {
    #[serde(flatten)]
    pub summary: PceSummary,
    /// Seconds.
    pub uptime: Option<u64>,
    /// "tls", "md5" or "none".
    pub security: &'static str,
    pub features: Vec<&'static str>,
    /// The encoding of the paths that we originate: "ietf" or "chen".
    pub paths: Option<&'static str>,
    /// "mri" or "srp".
    pub joins: Option<&'static str>,
    /// How many have come up since the start.
    pub sessions: u64,
    #[serde(flatten)]
    pub traffic: SessionStatus,
}

/// One flow of a path, or one flow that FIs have started.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct PathRow {
    pub name: String,
    pub plsp_id: u32,
    /// "config", "ero" or "fi".
    pub origin: &'static str,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub sub_domain: u8,
    pub bits: Vec<u32>,
    /// "up", "down", or "stale" for FIs that the PCE has yet to send again.
    pub state: &'static str,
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

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceRow {
    pub prefix: String,
    pub rd: Option<Rd>,
    pub sub_domain: u8,
    pub plsp_id: u32,
    /// "unregistered" while no PCE takes registrations; else "pending", "accepted", "refused" or
    /// "revoking".
    pub state: &'static str,
    pub pce: Option<SocketAddr>,
    /// Those that FIs have started.
    pub flows: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct Counters {
    pub packets: BTreeMap<&'static str, u64>,
    pub drops: BTreeMap<&'static str, u64>,
}
