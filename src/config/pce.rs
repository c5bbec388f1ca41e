//! `bier-pce.toml`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::common::{number, seconds};
use super::{Bgp, CodePointOverrides, KeyFile, Metrics, Prefix, Rate, Seconds, Tls};
use crate::bier::{Bsl, Encapsulation, Flow, Mode, Objective, Rd};
use crate::model::catalog::{Catalog, Entry};
use crate::pcep::Draft;

pub const USUAL_PRIORITY: u8 = 4;
pub const LOWEST_PRIORITY: u8 = 7;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct PceConfig {
    pub pce: Controller,
    #[serde(default, rename = "source")]
    pub sources: Vec<Source>,
    #[serde(default, rename = "sub-domain")]
    pub sub_domains: Vec<SubDomain>,
    #[serde(default, rename = "channel")]
    pub channels: Vec<Channel>,
    pub bgp: Option<Bgp>,
    #[serde(default)]
    pub metrics: Metrics,
    pub http: Option<Http>,
    #[serde(default)]
    pub code_points: CodePointOverrides,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Http {
    pub listen: SocketAddr,
    /// Without it, the API only reads.
    pub token_file: Option<KeyFile>,
    /// The names that clients may know this PCE by, beside its addresses and `localhost`.
    #[serde(default)]
    pub hosts: Vec<String>,
    pub tls: Option<HttpTls>,
}

/// As [`Tls`], but a client needs a certificate only if there is a `ca`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct HttpTls {
    pub ca: Option<KeyFile>,
    pub certificate: KeyFile,
    pub key: KeyFile,
    pub server_name: Option<String>,
}

impl PceConfig {
    pub fn catalog(&self) -> Catalog {
        let entries = self.channels.iter().map(|channel| {
            let entry = Entry {
                name: channel.name.clone(),
                silence_ms: channel
                    .silence_time
                    .map(|time| time.0.as_millis().try_into().unwrap_or(u32::MAX)),
                rtp: channel.rtp == Some(true),
            };
            (channel.flow(), entry)
        });
        let mut catalog = Catalog::default();
        catalog.extend(entries.filter(|(_, entry)| *entry != Entry::default()));
        catalog
    }

    /// For each key, the most specific entry that covers the flow and has that key.
    pub fn channel_policy(&self, flow: Flow) -> ChannelPolicy<'_> {
        let mut entries = Vec::from_iter(
            self.channels
                .iter()
                .filter(|entry| entry.flow().covers(&flow)),
        );
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.flow().specificity()));
        let protection = entries.iter().find_map(|entry| entry.protection);
        ChannelPolicy {
            name: entries.iter().find_map(|entry| entry.name.as_deref()),
            is_seamless: protection == Some(ChannelProtection::Seamless),
            rtp: entries.iter().find_map(|entry| entry.rtp).unwrap_or(false),
            bandwidth: entries
                .iter()
                .find_map(|entry| entry.bandwidth)
                .map(|rate| rate.0),
            packet_size: entries
                .iter()
                .find_map(|entry| entry.packet_size)
                .unwrap_or(1316),
            priority: entries
                .iter()
                .find_map(|entry| entry.priority)
                .unwrap_or(USUAL_PRIORITY),
            police: entries
                .iter()
                .find_map(|entry| entry.police)
                .unwrap_or(false),
            dscp: entries.iter().find_map(|entry| entry.dscp),
            objective: entries.iter().find_map(|entry| entry.objective),
            disjoint: entries.iter().find_map(|entry| entry.disjoint.as_deref()),
        }
    }
}

/// Policy for the flows that it covers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Channel {
    pub group: Prefix,
    pub source: Option<Prefix>,
    #[serde(default)]
    pub rd: Rd,
    pub name: Option<String>,
    pub protection: Option<ChannelProtection>,
    pub rtp: Option<bool>,
    /// Of each flow's UDP payload.
    pub bandwidth: Option<Rate>,
    pub packet_size: Option<u16>,
    pub priority: Option<u8>,
    pub police: Option<bool>,
    pub dscp: Option<u8>,
    pub objective: Option<Objective>,
    pub disjoint: Option<String>,
    pub silence_time: Option<Seconds>,
}

impl Channel {
    pub fn flow(&self) -> Flow {
        Flow::new(self.rd, self.source.map(|source| source.0), self.group.0)
    }
}

/// Detours belong to links, so the last two differ in nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChannelProtection {
    Seamless,
    Local,
    None,
}

#[derive(Clone, Copy)]
pub struct ChannelPolicy<'a> {
    pub name: Option<&'a str>,
    pub is_seamless: bool,
    pub rtp: bool,
    pub bandwidth: Option<u64>,
    pub packet_size: u16,
    pub priority: u8,
    pub police: bool,
    pub dscp: Option<u8>,
    pub objective: Option<Objective>,
    pub disjoint: Option<&'a str>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Controller {
    pub listen: Vec<SocketAddr>,
    pub allow: Vec<Prefix>,
    #[serde(default = "Controller::default_socket")]
    pub control_socket: PathBuf,
    pub topology: Option<PathBuf>,
    #[serde(default)]
    pub objective: Objective,
    #[serde(default = "seconds::<120>")]
    pub hold_time: Seconds,
    #[serde(default = "seconds::<30>")]
    pub keepalive: Seconds,
    #[serde(default = "seconds::<120>")]
    pub dead_timer: Seconds,
    #[serde(default = "seconds::<60>")]
    pub count_interval: Seconds,
    /// Of one router: paths, joins and registrations together.
    #[serde(default = "number::<usize, 262_144>")]
    pub max_lsps: usize,
    #[serde(default = "Draft::all")]
    pub offer: Vec<Draft>,
    pub md5_key_file: Option<KeyFile>,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub link_bit: LinkBit,
    #[serde(default)]
    pub standby: bool,
    #[serde(default)]
    pub ask: Vec<PceAddress>,
    #[serde(default)]
    pub protection: Protection,
    #[serde(default = "seconds::<0>")]
    pub optimize_interval: Seconds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protection {
    /// Routers are given detours.
    #[default]
    Local,
    None,
}

impl Controller {
    pub fn default_socket() -> PathBuf {
        "/run/bier-pce/bier-pce.sock".into()
    }
}

/// An address, with port 4189 unless it has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PceAddress(pub SocketAddr);

impl TryFrom<String> for PceAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
            .or_else(|_| text.parse().map(|address| SocketAddr::new(address, 4189)))
            .map(Self)
            .map_err(|_| format!("{text:?} is not an IP address, with or without a port"))
    }
}

/// Which end of a link forwards on the Link-BP that a router advertises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LinkBit {
    #[default]
    Forward,
    Reverse,
}

/// Ties a sub-domain to a BSL and a mode, which BGP-LS does not.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SubDomain {
    pub id: u8,
    #[serde(default)]
    pub bsl: Bsl,
    #[serde(default)]
    pub mode: Mode,
    /// These two are for routers that take their bits from the PCE.
    pub bift_id: Option<u32>,
    pub encapsulation: Option<Encapsulation>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Source {
    pub prefix: Prefix,
    #[serde(default)]
    pub rd: Rd,
    #[serde(default)]
    pub ingress: Vec<IpAddr>,
    #[serde(default)]
    pub standby: Standby,
    pub key_file: Option<KeyFile>,
    pub objective: Option<Objective>,
    /// A router by name or BFR-prefix, or a link as a pair of those.
    #[serde(default)]
    pub exclude: Vec<Excluded>,
    pub max_cost: Option<u64>,
    /// From the source to its first ingress, as told to a PCE that asks. Each later one costs 1 more.
    #[serde(default)]
    pub cost: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "expected a router in quotes, or a pair of them for a link"
)]
pub enum Excluded {
    Router(String),
    Link([String; 2]),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standby {
    #[default]
    Cold,
    Hot,
}
