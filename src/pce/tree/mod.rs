//! Computes the bits of a BIER-TE tree. It keeps no state, and knows nothing of flows or sessions.
//!
//! A tree is always grown from the bits that it had. `old_tree` reads them back against the graph,
//! `growth` keeps the branches that still work and are still wanted, and `graft` adds the other
//! egresses by the objective. So a join, a leave or a repair moves nobody else, and a PCE that has
//! restarted needs no more than the bits that a router reports.
//!
//! A packet carries one set, so each set is a whole tree from the ingress, a `SetTree`, and each
//! egress is in exactly one.

mod apart;
mod contested;
mod graft;
mod growth;
mod old_tree;
mod redundant;
mod request;
mod roots_first;
mod score;
mod set_tree;
#[cfg(test)]
mod tests;

pub use apart::{Shared, grow_apart, links, regrow_apart, shared, ways};
pub use contested::{claimant_served, grow};
pub use old_tree::{Health, branch_health};
pub use request::{
    AllHeard, BlindRoot, Constraints, Outcome, Silence, TreeRequest, Unreached, cost,
};
pub use score::score;
