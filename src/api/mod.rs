//! The control socket's requests and replies: one line of JSON each way.
//!
//! Replies are built from the row types here, with kebab-case keys. `bierctl` draws its tables
//! from the same JSON that `--json` prints, so the two cannot disagree. A table that may
//! be large is written through a [`Page`], so that it is never in memory as a whole.

pub mod agent;
pub mod bgp;
pub mod channel;
mod drops;
pub mod fabric;
mod listing;
pub mod membership;
mod page;
pub mod pce;
pub mod probe;
mod reply;
mod request;
mod sample;
mod service;
#[cfg(test)]
mod tests;
pub mod traffic;

pub use drops::DROP_ADVICE;
pub use listing::Listing;
pub use page::{Chunk, Page, after, entries_after, sorted_after};
pub use reply::{
    AdjacencyKind, FlowColumns, Program, Reply, SessionState, Stage, Status, Step, and_more,
};
pub use request::{Clearable, Filter, ManualPath, Request, Table, check_packet};
pub use sample::Sample;
pub use service::{Answer, Query, Service, Ticket};
