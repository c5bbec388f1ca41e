//! The control socket's requests and replies: one line of JSON each way.
//!
//! Replies are built from the row types here, with kebab-case keys. `bierctl` draws its tables
//! from the same JSON that `--json` prints, so the two cannot disagree.

pub mod agent;
pub mod bgp;
pub mod fabric;
pub mod membership;
pub mod pce;
mod reply;
mod request;
mod sample;
mod service;

pub use reply::{
    AdjacencyKind, FlowColumns, Program, Reply, SessionState, Stage, Status, Step, and_more,
};
pub use request::{Clearable, Filter, ManualPath, Request, Table};
pub use sample::Sample;
pub use service::Service;
