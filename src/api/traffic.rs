//! The replies to `drain`, `optimize` and `what-if`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::FlowColumns;
use crate::model::keywords;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct DrainProgress {
    pub drain: String,
    pub state: DrainState,
    /// The trees that are leaving it.
    pub moving: usize,
    /// Those that cannot, and why the first few cannot.
    pub stuck: usize,
    pub reasons: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Optimization {
    pub running: bool,
    pub dry_run: bool,
    /// These two count flows.
    pub examined: usize,
    pub moved: usize,
    pub gain: u64,
    /// The first of them.
    pub moves: Vec<Move>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Move {
    pub name: Option<String>,
    #[serde(flatten)]
    pub flow: FlowColumns,
    /// What its objective minimises.
    pub before: u64,
    pub after: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Forecast {
    pub moved: usize,
    pub squeezed_out: usize,
    pub cut_off: usize,
    /// The worst of them.
    pub channels: Vec<FateRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct FateRow {
    pub name: Option<String>,
    #[serde(flatten)]
    pub flow: FlowColumns,
    pub fate: Fate,
    /// Those that would lose it.
    pub egress: Vec<String>,
    pub reason: Option<String>,
}

keywords! {
    pub enum DrainState {
        Draining,
        Empty,
        /// All that can leave has left.
        Stuck,
    }

    /// From best to worst.
    pub enum Fate {
        Moved,
        SqueezedOut,
        CutOff,
    }
}
