//! The agent's answers on the control socket, and its metrics.
//!
//! Nothing here decides or changes anything: each answer is a function of a borrowed [`State`].

mod activity;
mod channels;
mod deferred;
pub mod fabric;
mod merges;
mod metrics;
mod neighbors;
mod pcc_show;
mod pcc_status;
mod pcc_why;
pub mod receivers;
mod show;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod why;

pub use self::activity::RecentReadings;
pub use self::channels::in_use;
pub use self::deferred::DeferredQueries;
pub use self::metrics::samples;
pub use self::show::{FOR_THE_PCE, list, show};
pub use self::state::State;
pub use self::status::status;
pub use self::why::{add_faults, why};
