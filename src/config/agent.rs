//! `bierd.toml`.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::common::{number, seconds};
use super::pattern;
use super::{Bgp, CodePointOverrides, KeyFile, Metrics, Prefix, Rate, Seconds, Tls};
use crate::bier::header::MPLS_NIBBLE;
use crate::bier::{Bsl, Encapsulation, Flow, Mode, Objective, Rd};
use crate::model::network::Link;
use crate::model::tables::ForwarderChoice;
use crate::pcep::{ChenEncoding, Draft};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct AgentConfig {
    pub router: Router,
    #[serde(default)]
    pub pcep: Pcep,
    #[serde(default, rename = "pce")]
    pub pces: Vec<Pce>,
    #[serde(default, rename = "sub-domain")]
    pub sub_domains: Vec<SubDomain>,
    #[serde(default, rename = "interface")]
    pub interfaces: Vec<Interface>,
    #[serde(default, rename = "path")]
    pub paths: Vec<Path>,
    pub bgp: Option<Bgp>,
    #[serde(default)]
    pub metrics: Metrics,
    #[serde(default)]
    pub code_points: CodePointOverrides,
}

impl AgentConfig {
    /// Each has one bit in the masks that track what it has been told.
    pub const MAX_PCES: usize = 16;

    /// The sub-domain with this id, or with `None` the only one.
    pub fn sub_domain(&self, id: Option<u8>) -> Option<&SubDomain> {
        match (id, &self.sub_domains[..]) {
            (None, [only]) => Some(only),
            (id, all) => all.iter().find(|sub_domain| Some(sub_domain.id) == id),
        }
    }

    /// A reload may have taken a tree's sub-domain away. Its bits then mean nothing, in any BSL.
    pub fn bsl_of(&self, sub_domain: u8) -> Bsl {
        self.sub_domain(Some(sub_domain))
            .map(|found| found.bsl)
            .unwrap_or_default()
    }

    /// Whether it finds neighbours on some interface, and takes bits from a PCE.
    pub fn discovers(&self) -> bool {
        self.interfaces.iter().any(|interface| interface.discover)
    }

    /// The entry with this exact name, or else the pattern that applies to it.
    pub fn interface(&self, name: &str) -> Option<&Interface> {
        let all = self.interfaces.iter();
        let candidates = all.clone().map(|one| (&*one.name, one.is_lan(), one));
        let exact = all.clone().find(|one| one.name == name);
        exact.or_else(|| pattern::best_match(name, candidates))
    }

    /// No pattern applies to a port of a bridge or a bond, whose frames are its master's, nor to `lo`.
    pub fn interface_of(&self, link: &Link) -> Option<&Interface> {
        let found = self.interface(&link.name);
        found.filter(|entry| link.master.is_none() && link.leads_out() || entry.name == link.name)
    }

    /// What channels may use of the link, in bits a second.
    pub fn capacity_of(&self, link: &Link) -> Option<u64> {
        let given = self.interface_of(link).and_then(|own| own.bandwidth);
        given.map(|rate| rate.0).or(link.speed)
    }

    /// Every name of an interface that it has, and its patterns.
    pub fn interface_names(&self) -> impl Iterator<Item = &String> {
        let of_adjacencies = self.sub_domains.iter().flat_map(|sub_domain| {
            let adjacent = sub_domain.flat_adjacencies().flat_map(|it| &it.interface);
            adjacent.chain(sub_domain.neighbors.iter().map(|it| &it.interface))
        });
        self.interfaces
            .iter()
            .map(|it| &it.name)
            .chain(of_adjacencies)
    }

    /// The label of a VPN that some interface is in; 0 for the global table.
    /// The inverse of [`Self::label`].
    pub fn rd(&self, label: u32) -> Rd {
        let mut vpns = self.interfaces.iter().filter_map(|lan| lan.vpn);
        vpns.find(|vpn| vpn.label == label)
            .map_or(Rd::GLOBAL, |vpn| vpn.rd)
    }

    pub fn label(&self, rd: Rd) -> Option<u32> {
        let mut vpns = self.interfaces.iter().filter_map(|interface| interface.vpn);
        rd.vpn().map_or(Some(0), |rd| {
            vpns.find(|vpn| vpn.rd == rd).map(|vpn| vpn.label)
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Router {
    pub bfr_prefix: IpAddr,
    /// Loading fills in the host name.
    #[serde(default)]
    pub name: String,
    #[serde(default)]
    pub forwarder: ForwarderChoice,
    #[serde(default = "Router::default_socket")]
    pub control_socket: PathBuf,
    #[serde(default = "Router::default_state_dir")]
    pub state_dir: PathBuf,
    #[serde(default = "Router::default_pin_dir")]
    pub pin_dir: PathBuf,
    #[serde(default = "Router::default_ingress_hold")]
    pub ingress_hold: Seconds,
    #[serde(default = "Router::default_silence_time")]
    pub silence_time: Seconds,
    /// For the replies that a ping wants by UDP.
    pub ping_port: Option<std::num::NonZeroU16>,
    #[serde(default = "seconds::<1>")]
    pub neighbor_timeout: Seconds,
    #[serde(default = "Router::default_echo_interval")]
    pub echo_interval: Seconds,
    #[serde(default = "Router::default_echo_misses")]
    pub echo_misses: NonZeroU8,
    pub discovery_key_file: Option<KeyFile>,
}

impl Router {
    pub fn default_socket() -> PathBuf {
        "/run/bierd/bierd.sock".into()
    }

    pub fn default_state_dir() -> PathBuf {
        "/var/lib/bierd".into()
    }

    pub fn default_pin_dir() -> PathBuf {
        "/sys/fs/bpf/bierd".into()
    }

    pub fn sends_echoes(&self) -> bool {
        !self.echo_interval.0.is_zero() && !self.neighbor_timeout.0.is_zero()
    }

    fn default_echo_interval() -> Seconds {
        Seconds(Duration::from_millis(10))
    }

    fn default_echo_misses() -> NonZeroU8 {
        const { NonZeroU8::new(3).unwrap() }
    }

    fn default_silence_time() -> Seconds {
        Seconds(crate::model::catalog::USUAL_SILENCE)
    }

    fn default_ingress_hold() -> Seconds {
        Seconds(Duration::from_millis(100))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Pcep {
    pub redelegation_timeout: Seconds,
    pub state_timeout: Seconds,
    pub count_interval: Seconds,
}

impl Default for Pcep {
    fn default() -> Self {
        Self {
            redelegation_timeout: Seconds::whole(30),
            state_timeout: Seconds::whole(60),
            count_interval: Seconds::whole(60),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Pce {
    pub address: IpAddr,
    #[serde(default = "number::<u16, 4189>")]
    pub port: u16,
    /// The Open carries whole seconds up to 255, so a fraction is rounded up.
    #[serde(default = "seconds::<30>")]
    pub keepalive: Seconds,
    #[serde(default = "seconds::<120>")]
    pub dead_timer: Seconds,
    #[serde(default = "Draft::all")]
    pub offer: Vec<Draft>,
    #[serde(default)]
    pub paths: PathsChoice,
    #[serde(default)]
    pub joins: JoinsChoice,
    #[serde(default)]
    pub chen_encoding: ChenEncoding,
    pub source_address: Option<IpAddr>,
    #[serde(default = "number::<u16, 4189>")]
    pub source_port: u16,
    pub md5_key_file: Option<KeyFile>,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub code_points: CodePointOverrides,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PathsChoice {
    #[default]
    Auto,
    Ietf,
    Chen,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JoinsChoice {
    #[default]
    Auto,
    Mri,
    Srp,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SubDomain {
    pub id: u8,
    pub bift_id: u32,
    pub bfr_id: Option<u16>,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub bsl: Bsl,
    #[serde(default)]
    pub max_si: u8,
    #[serde(default)]
    pub encapsulation: Encapsulation,
    pub nibble: Option<u8>,
    /// The least BIER TTL that this router imposes.
    pub ttl: Option<NonZeroU8>,
    #[serde(default)]
    pub adjacencies: Vec<Adjacency>,
    #[serde(default)]
    pub routed_from: Vec<IpAddr>,
    #[serde(default)]
    pub bfers: Vec<Bfer>,
    #[serde(default)]
    pub neighbors: Vec<BierNeighbor>,
}

impl SubDomain {
    /// The first nibble of its copies on links.
    pub fn first_nibble(&self) -> u8 {
        self.nibble.unwrap_or(match self.encapsulation {
            Encapsulation::Ethernet => 0,
            Encapsulation::Mpls => MPLS_NIBBLE,
        })
    }

    /// Every adjacency, with the members of an ECMP one in its place.
    pub fn flat_adjacencies(&self) -> impl Iterator<Item = &Adjacency> {
        self.adjacencies.iter().flat_map(Adjacency::members_or_self)
    }
}

/// Loading checks that the keys which its type needs are there, and no others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Adjacency {
    /// Absent only in `members`.
    pub bit: Option<u32>,
    #[serde(rename = "type")]
    pub kind: AdjacencyKind,
    pub interface: Option<String>,
    pub next_hop: Option<IpAddr>,
    pub remote_prefix: Option<IpAddr>,
    pub remote_bfr_id: Option<u16>,
    pub bift_id: Option<u32>,
    pub metric: Option<u32>,
    #[serde(default)]
    pub dnc: bool,
    #[serde(default)]
    pub members: Vec<Adjacency>,
}

impl Adjacency {
    /// The members of an ECMP adjacency; otherwise this one alone.
    pub fn members_or_self(&self) -> &[Adjacency] {
        match self.kind {
            AdjacencyKind::Ecmp => &self.members,
            _ => std::slice::from_ref(self),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AdjacencyKind {
    Decap,
    Connected,
    Routed,
    Ecmp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Bfer {
    pub bfr_id: u16,
    pub prefix: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct BierNeighbor {
    pub interface: String,
    pub address: IpAddr,
    pub bift_id: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Interface {
    pub name: String,
    pub sub_domain: Option<u8>,
    #[serde(default)]
    pub core: bool,
    #[serde(default)]
    pub xdp: bool,
    #[serde(default)]
    pub spread: bool,
    pub vpn: Option<Vpn>,

    #[serde(default)]
    pub discover: bool,
    /// These two follow from the link's speed when absent.
    pub metric: Option<u32>,
    pub bandwidth: Option<Rate>,
    #[serde(default)]
    pub risk_groups: Vec<u32>,

    pub receivers: Option<ReceiverMode>,
    #[serde(default)]
    pub static_joins: Vec<StaticJoin>,
    #[serde(default)]
    pub ssm_map: Vec<SsmMapping>,
    #[serde(default = "number::<u8, 3>")]
    pub igmp_version: u8,
    #[serde(default = "number::<u8, 2>")]
    pub mld_version: u8,
    #[serde(default = "seconds::<125>")]
    pub query_interval: Seconds,
    /// Every group when absent.
    pub allow_groups: Option<Vec<Prefix>>,
    #[serde(default = "number::<usize, 65_536>")]
    pub max_groups: usize,
    #[serde(default)]
    pub fast_leave: bool,
    #[serde(default)]
    pub leave_delay: Seconds,
    #[serde(default)]
    pub forward: ForwardWhen,

    #[serde(default)]
    pub sources: Vec<Prefix>,
    pub source_key_file: Option<KeyFile>,
    #[serde(default)]
    pub upstream_join: bool,
    #[serde(default)]
    pub pim: bool,
}

impl Interface {
    pub fn is_pattern(&self) -> bool {
        pattern::is_pattern(&self.name)
    }

    pub fn has_receivers(&self) -> bool {
        self.receivers.is_some() || !self.static_joins.is_empty() || self.pim
    }

    pub fn is_lan(&self) -> bool {
        self.has_receivers() || !self.sources.is_empty()
    }

    pub fn rd(&self) -> Rd {
        self.vpn.map_or(Rd::GLOBAL, |vpn| vpn.rd)
    }

    pub fn label(&self) -> u32 {
        self.vpn.map_or(0, |vpn| vpn.label)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReceiverMode {
    Querier,
    Listen,
    Bridge,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ForwardWhen {
    #[default]
    Always,
    IfQuerier,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct StaticJoin {
    pub source: Option<IpAddr>,
    pub group: Prefix,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SsmMapping {
    pub group: Prefix,
    pub source: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Vpn {
    pub rd: Rd,
    pub label: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Path {
    pub name: String,
    pub group: Prefix,
    pub source: Option<Prefix>,
    /// The VPN whose traffic this is; the global table by default.
    #[serde(default)]
    pub rd: Rd,
    pub sub_domain: Option<u8>,
    #[serde(default)]
    pub bits: Vec<u32>,
    #[serde(default)]
    pub egress: Vec<IpAddr>,
    /// True when absent.
    pub delegate: Option<bool>,
    pub objective: Option<Objective>,
}

impl Path {
    pub fn flow(&self) -> Flow {
        Flow::new(self.rd, self.source.map(|source| source.0), self.group.0)
    }
}
