//! The parts of the topology file that only `bierctl lab` uses.

use serde::{Deserialize, Serialize};

use super::agent::ReceiverMode;

/// The node that holds the management bridge and the LANs' switches.
pub const SWITCH: &str = "switch";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Lab {
    pub topology: TopologySource,
    /// Nodes whose daemon `lab up` does not start.
    pub stopped: Vec<String>,
    /// Merged into every router's config.
    pub config: toml::Table,
}

/// Where the lab's PCEs learn the topology.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TopologySource {
    #[default]
    File,
    BgpLs,
    Both,
    /// The routers find their links, and the PCEs number what the file does not.
    Discovery,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Lan {
    /// Also the name of its interface on each router.
    pub name: String,
    pub routers: Vec<String>,
    #[serde(default)]
    pub hosts: Vec<String>,
    /// Whether its hosts may send into the domain.
    #[serde(default)]
    pub sources: bool,
    pub receivers: Option<ReceiverMode>,
    #[serde(default)]
    pub switch: Switch,
    /// Merged into its routers' `[[interface]]`.
    #[serde(default)]
    pub config: toml::Table,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Switch {
    /// Floods multicast. Two nodes get a bare cable.
    #[default]
    Plain,
    /// A snooping bridge outside the routers.
    Snooping,
    /// A snooping bridge in the first router.
    Router,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Pce {
    pub name: String,
    pub config: toml::Table,
}

impl Default for Pce {
    fn default() -> Self {
        Self {
            name: "pce".into(),
            config: toml::Table::new(),
        }
    }
}
