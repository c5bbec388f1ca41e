//! The control socket's requests and replies: one line of JSON each way.
//!
//! Replies are built from the row types here, with kebab-case keys. `bierctl` draws its tables
//! from the same JSON that `--json` prints, so the two cannot disagree.

pub mod agent;
pub mod bgp;
pub mod fabric;
pub mod membership;
pub mod pce;

use std::net::IpAddr;
use std::time::Instant;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::bier::{Flow, Objective, Rd, prefix_text};
use crate::model::stream::{StreamAction, StreamEvent, StreamId};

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
    },
    Clear {
        what: Clearable,
    },
    PathAdd(ManualPath),
    PathDel {
        name: String,
    },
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
    Config,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Clearable {
    Pce,
    Bgp,
    Counters,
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

/// A flow in a row. All is absent for a path that has none.
#[derive(Clone, Debug, Serialize)]
pub struct FlowColumns {
    pub source: Option<String>,
    pub group: Option<String>,
    pub rd: Option<Rd>,
}

impl FlowColumns {
    pub fn of(flow: Option<Flow>) -> Self {
        Self {
            source: flow.map(|flow| prefix_text(flow.source)),
            group: flow.map(|flow| prefix_text(flow.group)),
            rd: flow.and_then(|flow| flow.rd.vpn()),
        }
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Ok(Value),
    Error(String),
}

impl Reply {
    pub fn of(rows: impl Serialize) -> Self {
        serde_json::to_value(rows).map_or_else(|error| Self::Error(error.to_string()), Self::Ok)
    }
}

/// The answer to `status`.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Status<Details> {
    /// What is wrong, each as a sentence that says what to do.
    pub problems: Vec<String>,
    pub program: &'static str,
    pub version: &'static str,
    /// Seconds.
    pub uptime: u64,
    /// Started, and synchronised with a usable PCE if any is configured.
    pub ready: bool,
    #[serde(flatten)]
    pub details: Details,
}

/// Describes the first few of some problems of one kind, and counts the rest.
pub fn and_more<T>(
    mut all: impl Iterator<Item = T>,
    kind: &str,
    describe: impl FnMut(T) -> String,
) -> Vec<String> {
    let mut problems: Vec<_> = all.by_ref().take(3).map(describe).collect();
    match all.count() {
        0 => {}
        more => problems.push(format!("{more} more {kind} have such problems.")),
    }
    problems
}

/// One link in the chain that `why` walks. The reply is a list that ends at the first broken one.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Step {
    pub step: &'static str,
    pub ok: bool,
    pub finding: String,
    pub advice: Option<String>,
}

impl Step {
    pub fn ok(step: &'static str, finding: impl Into<String>) -> Self {
        Self {
            step,
            ok: true,
            finding: finding.into(),
            advice: None,
        }
    }

    pub fn broken(
        step: &'static str,
        finding: impl Into<String>,
        advice: impl Into<String>,
    ) -> Self {
        Self {
            ok: false,
            advice: Some(advice.into()),
            ..Self::ok(step, finding)
        }
    }

    pub fn up_to_the_break(mut steps: Vec<Self>) -> Vec<Self> {
        steps.truncate(1 + steps.iter().take_while(|step| step.ok).count());
        steps
    }
}

/// One value for Prometheus. Labels come from config or from fixed lists, so they are bounded.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    /// In full, but without a counter's `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub counter: bool,
    pub labels: Vec<(&'static str, String)>,
    pub value: u64,
}

impl Sample {
    pub const PROBLEMS: &str = "bier_problems";

    pub fn gauge(name: &'static str, help: &'static str, value: u64) -> Self {
        Self {
            name,
            help,
            counter: false,
            labels: Vec::new(),
            value,
        }
    }

    pub fn counter(name: &'static str, help: &'static str, value: u64) -> Self {
        Self {
            counter: true,
            ..Self::gauge(name, help, value)
        }
    }

    /// What `status` leads with.
    pub fn health(ready: bool, problems: usize) -> [Self; 2] {
        [
            Self::gauge(
                "bier_ready",
                "1 if `bierctl status` says ready.",
                ready.into(),
            ),
            Self::gauge(
                Self::PROBLEMS,
                "Problems that `bierctl status` lists.",
                problems as u64,
            ),
        ]
    }

    pub fn label(mut self, key: &'static str, value: impl ToString) -> Self {
        self.labels.push((key, value.to_string()));
        self
    }
}

/// What the agent and the PCE have in common, so that one event loop and one simulator drive both.
pub trait Service {
    fn handle_stream(&mut self, now: Instant, id: StreamId, event: StreamEvent);
    /// Called until it returns `None`, after every batch of events.
    fn poll_stream(&mut self, now: Instant) -> Option<(StreamId, StreamAction)>;
    fn handle_timeout(&mut self, now: Instant);
    fn deadline(&self) -> Option<Instant>;
    /// `Reload` and `Monitor` are the daemon's to answer.
    fn answer(&mut self, now: Instant, request: &Request) -> Reply;
    fn samples(&self, now: Instant) -> Vec<Sample>;
    /// Closes every session cleanly, and opens no more.
    fn shut_down(&mut self, now: Instant);
}
