//! `ping` and `trace` (draft-ietf-bier-ping-23): answering requests, passing replies back, and asking.
//!
//! The forwarder gives the agent a copy of every OAM packet that it accepts. [`Responder`] answers
//! the requests that are for this router. A BIER-TE router knows no way to an ingress, so `WayBack`
//! remembers for a moment where each request came from, and replies retrace that. [`Prober`] sends
//! requests down a flow's own tree, and gathers the replies.

mod prober;
mod responder;
mod table;
mod way_back;

pub use self::prober::{Probed, Prober};
pub use self::responder::{Reply, Responder};
pub use self::table::{Clock, far_end};
