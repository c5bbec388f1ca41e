//! The rows of `show groups`, `show interfaces` and `show pim`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::bier::Rd;
use crate::config::agent::ReceiverMode;
use crate::model::keywords;

/// One filter on one interface. A group that is wanted both from named sources and from any has
/// a row for each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct GroupRow {
    pub interface: String,
    pub rd: Option<Rd>,
    pub group: IpAddr,
    pub mode: FilterMode,
    pub sources: Vec<IpAddr>,
    pub origin: Vec<GroupOrigin>,
    /// That of the oldest host.
    pub version: Option<String>,
    pub last_reporter: Option<IpAddr>,
    /// The first of the hosts that are known to want it.
    #[serde(default)]
    pub hosts: Vec<IpAddr>,
    /// Seconds. A static join has none, nor has a bridge's permanent entry.
    pub expires: Option<u64>,
    /// Whether a PCE has been told.
    pub told: bool,
    /// What the router has delivered for these sources, on this interface or another.
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct InterfaceRow {
    pub interface: String,
    pub state: InterfaceState,
    pub rd: Option<Rd>,
    pub receivers: Option<ReceiverMode>,
    /// An address, followed by "(self)" if it is ours; or "bridge".
    pub igmp_querier: Option<String>,
    pub mld_querier: Option<String>,
    /// The families that `forward` lets us deliver.
    pub forwarding: Vec<IpFamily>,
    /// The VLAN that is followed on a bridge that filters them.
    pub vlan: Option<u16>,
    pub groups: usize,
    pub upstream_joins: usize,
    /// The packets a second that arrive here and are forwarded. Only the kernel forwarder counts them.
    #[serde(default)]
    pub packet_rate: Option<u64>,
    /// The share of those that XDP forwards.
    #[serde(default)]
    pub xdp_percent: Option<u8>,
    /// By cause; those that never occurred are left out.
    pub ignored: BTreeMap<String, u64>,
}

/// One PIM router on one interface, be it this one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct PimRow {
    pub interface: String,
    pub router: IpAddr,
    #[serde(rename = "self")]
    pub is_self: bool,
    /// It is the designated router.
    pub dr: bool,
    /// Seconds, unless it sends another hello.
    pub expires: Option<u64>,
    /// The channels that are joined through it: by us, or if it is us, by the others.
    pub joins: usize,
}

keywords! {
    /// RFC 3376 section 6.2.1.
    pub enum FilterMode {
        Include,
        Exclude,
    }

    pub enum GroupOrigin {
        Hosts,
        /// Taken on trust, and not yet confirmed.
        Kept,
        Bridge,
        Static,
        Pim,
    }

    pub enum InterfaceState {
        Up,
        Down,
        Missing,
        NotEthernet,
    }

    pub enum IpFamily {
        Ipv4,
        Ipv6,
    }
}
