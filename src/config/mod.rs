//! The config files of `bierd` and `bier-pce`, and the topology file.
//!
//! Serde checks each file's shape, and `check` then its meaning. A config that loads can be used
//! without further checks.

pub mod agent;
mod check;
mod common;
pub mod domain;
mod error;
pub mod lab;
mod load;
pub mod pce;
#[cfg(test)]
pub mod tests;

pub use common::{Bgp, BgpNeighbor, CodePointOverrides, KeyFile, Metrics, Prefix, Seconds, Tls};
pub use error::suggestion;
pub use load::AnyConfig;
