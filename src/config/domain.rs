//! The topology file, which `bier-pce` and `bierctl lab` both read.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::common::number;
use super::{Rate, lab};
use crate::bier::{Bsl, Encapsulation, Mode};

pub const DEFAULT_BIFT_ID: u32 = 1000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Domain {
    /// Loading adds sub-domain 0, with every default, to a file that has none.
    #[serde(rename = "sub-domain")]
    pub sub_domains: Vec<SubDomain>,
    #[serde(rename = "router")]
    pub routers: Vec<Router>,
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    #[serde(rename = "lan")]
    pub lans: Vec<lab::Lan>,
    #[serde(rename = "pce")]
    pub pces: Vec<lab::Pce>,
    pub lab: lab::Lab,
}

impl Domain {
    /// Whether the file gives the router a BFR-id or any bit.
    pub fn is_numbered(&self, router: &Router) -> bool {
        let mut links = self
            .links
            .iter()
            .filter(|link| link.ends.contains(&router.name));
        router.bfr_id.is_some()
            || !router.decap.is_empty()
            || links.any(|link| !link.bits.is_empty())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SubDomain {
    pub id: u8,
    #[serde(default = "number::<u32, DEFAULT_BIFT_ID>")]
    pub bift_id: u32,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub bsl: Bsl,
    #[serde(default)]
    pub max_si: u8,
    #[serde(default)]
    pub encapsulation: Encapsulation,
}

impl Default for SubDomain {
    fn default() -> Self {
        Self {
            id: 0,
            bift_id: DEFAULT_BIFT_ID,
            mode: Mode::default(),
            bsl: Bsl::default(),
            max_si: 0,
            encapsulation: Encapsulation::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Router {
    pub name: String,
    pub bfr_prefix: IpAddr,
    /// The same in every sub-domain.
    pub bfr_id: Option<u16>,
    /// One bit for each set that delivers here.
    #[serde(default)]
    pub decap: Vec<u32>,
    /// Other addresses that its PCEP session may come from.
    #[serde(default)]
    pub addresses: Vec<IpAddr>,
    /// Merged into the config that the lab writes for it.
    #[serde(default)]
    pub config: toml::Table,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Link {
    /// Two routers, by name.
    pub ends: [String; 2],
    /// The bit on which each end forwards to the other, as one pair for each set. Like `decap`,
    /// they hold in every BIER-TE sub-domain.
    #[serde(default)]
    pub bits: Vec<[u32; 2]>,
    #[serde(default = "number::<u32, 1>")]
    pub metric: u32,
    /// What channels may use of it, each way.
    pub bandwidth: Option<Rate>,
    #[serde(default)]
    pub risk_groups: Vec<u32>,
    /// A pair of routed adjacencies, not a cable.
    #[serde(default)]
    pub routed: bool,
    /// Of the lab's cable. By default, enough for a 1500-byte payload.
    pub mtu: Option<u16>,
}
