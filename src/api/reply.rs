//! The reply, and the parts of it that both daemons have.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::bier::{Flow, Rd, prefix_text};
use crate::model::keywords;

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
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Status<Details> {
    /// What is wrong, each as a sentence that says what to do.
    pub problems: Vec<String>,
    pub program: Program,
    pub version: String,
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Step {
    pub step: Stage,
    pub ok: bool,
    pub finding: String,
    pub advice: Option<String>,
}

impl Step {
    pub fn ok(step: Stage, finding: impl Into<String>) -> Self {
        Self {
            step,
            ok: true,
            finding: finding.into(),
            advice: None,
        }
    }

    pub fn broken(step: Stage, finding: impl Into<String>, advice: impl Into<String>) -> Self {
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

/// A flow in a row. All is absent for a path that has none.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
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

keywords! {
    pub enum Program {
        Bierd,
        BierPce,
    }

    /// What a [`Step`] examines.
    pub enum Stage {
        Vpn,
        Membership,
        Report,
        Source,
        Registration,
        Ingress,
        Tree,
        Path,
        Adjacency,
        Neighbor,
        /// On a PCE, one router or link that the flow's packets pass.
        Hop,
        Packets,
        Drops,
    }

    /// Of a PCEP session.
    #[derive(Default)]
    pub enum SessionState {
        #[default]
        Down,
        /// Down, but the PCE keeps what the router reported.
        Held,
        Opening,
        Synchronising,
        Up,
        #[serde(rename = "up, unusable")]
        Unusable,
    }

    pub enum AdjacencyKind {
        Decap,
        Connected,
        Routed,
        /// One member of an ECMP bit.
        Ecmp,
        /// The way to a BFER in plain BIER.
        Bfer,
    }
}
