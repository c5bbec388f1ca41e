//! The config files of `bierd` and `bier-pce`, and the topology file.

pub mod agent;
mod common;
pub mod domain;
pub mod pce;

pub use common::{Bgp, BgpNeighbor, CodePointOverrides, KeyFile, Metrics, Prefix, Seconds, Tls};
