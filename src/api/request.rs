//! What a client may ask.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::bier::{Booking, Flow, Objective, Rd};
use crate::config::Rate;
use crate::config::pce::USUAL_PRIORITY;
use crate::model::inquiry::Probe;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    tag = "command",
    rename_all = "kebab-case",
    rename_all_fields = "kebab-case"
)]
pub enum Request {
    Status,
    Show {
        table: Table,
        #[serde(default)]
        filter: Filter,
    },
    /// The PCE's topology for Graphviz, as a string, with the matching trees highlighted.
    Dot {
        highlight: Option<Filter>,
    },
    Why {
        source: IpAddr,
        group: IpAddr,
        #[serde(default)]
        rd: Rd,
        /// A PCE is also to follow the flow's packets through the routers, which takes over a second.
        #[serde(default)]
        follow: bool,
    },
    Probe(Probe),
    /// The flow that a channel's or a path's name stands for.
    Resolve {
        name: String,
    },
    /// The BFR-prefixes of routers that are given by name or by BFR-prefix.
    FindRouters {
        names: Vec<String>,
    },
    Clear {
        what: Clearable,
    },
    PathAdd(ManualPath),
    PathDel {
        name: String,
    },
    /// Drops a router that has gone for good, by its name or its BFR-prefix.
    Forget {
        router: String,
    },
    /// Empties a router of transit, or the links between two. The reply says how far that has come.
    Drain {
        router: String,
        peer: Option<String>,
    },
    DrainProgress {
        router: String,
        peer: Option<String>,
    },
    Undrain {
        router: String,
        peer: Option<String>,
    },
    WhatIf {
        router: String,
        peer: Option<String>,
    },
    Optimize {
        #[serde(default)]
        filter: Filter,
        #[serde(default)]
        dry_run: bool,
    },
    OptimizeProgress,
    Reload,
    /// Answered by one reply per event, until the client hangs up.
    Monitor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Table {
    Pce,
    Bift,
    Paths,
    Groups,
    Sources,
    Interfaces,
    Counters,
    Bgp,
    Topology,
    Links,
    Neighbors,
    Channels,
    Pim,
    Config,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Clearable {
    Pce,
    Bgp,
    Counters,
    Inherited,
}

/// Narrows a table. A part that the table has no column for is ignored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Filter {
    pub source: Option<IpNet>,
    pub group: Option<IpNet>,
    pub interface: Option<String>,
    pub name: Option<String>,
    pub limit: Option<usize>,
    /// How many rows to pass over first.
    pub after: Option<usize>,
}

fn overlaps(wanted: Option<IpNet>, prefix: IpNet) -> bool {
    wanted.is_none_or(|wanted| wanted.contains(&prefix) || prefix.contains(&wanted))
}

impl Filter {
    /// Whether the flow and the filter have any packet in common.
    pub fn admits(&self, flow: &Flow) -> bool {
        self.admits_source(flow.source) && overlaps(self.group, flow.group)
    }

    pub fn admits_source(&self, prefix: IpNet) -> bool {
        overlaps(self.source, prefix)
    }

    pub fn admits_interface(&self, name: &str) -> bool {
        self.interface.as_ref().is_none_or(|wanted| wanted == name)
    }

    pub fn admits_name(&self, name: &str) -> bool {
        self.name
            .as_ref()
            .is_none_or(|wanted| name.contains(wanted))
    }

    pub fn row_limit(&self) -> usize {
        self.limit.unwrap_or(usize::MAX)
    }
}

/// A tree that an operator asks the PCE for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct ManualPath {
    pub name: String,
    pub flow: Flow,
    pub sub_domain: Option<u8>,
    /// Found from the source when absent.
    pub ingress: Option<IpAddr>,
    pub egress: Vec<IpAddr>,
    pub objective: Option<Objective>,
    /// It takes the place of any `[[channel]]`'s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub booking: Option<Booking>,
}

impl ManualPath {
    pub fn flow(rd: Option<Rd>, source: Option<IpNet>, group: IpNet) -> Result<Flow, String> {
        if !group.addr().is_multicast() {
            return Err(format!("{group} is not a multicast group"));
        }
        if source.is_some_and(|source| source.addr().is_ipv4() != group.addr().is_ipv4()) {
            return Err("the source and the group are of different families".into());
        }
        Ok(Flow::new(rd.unwrap_or_default(), source, group))
    }

    pub fn booking(
        bandwidth: Option<Rate>,
        priority: Option<u8>,
    ) -> Result<Option<Booking>, String> {
        let Some(rate) = bandwidth else {
            return priority.map_or(Ok(None), |_| Err("a priority needs a bandwidth".into()));
        };
        let kbps = rate
            .0
            .div_ceil(1000)
            .try_into()
            .map_err(|_| format!("{rate} is more bandwidth than a path can book"))?;
        Ok(Some(Booking {
            kbps,
            priority: priority.unwrap_or(USUAL_PRIORITY),
        }))
    }
}

/// Whether a source and a group can name one flow's packets.
pub fn check_packet(source: IpAddr, group: IpAddr) -> Result<(), String> {
    if !group.is_multicast() {
        return Err(format!(
            "{group} is not a multicast group; the source comes first"
        ));
    }
    if source.is_ipv4() != group.is_ipv4() {
        return Err(format!("{source} and {group} are of different families"));
    }
    Ok(())
}
