//! The config files of `bierd` and `bier-pce`, and the topology file.
//!
//! `agent`, `pce`, `domain` and `lab` declare the keys, and `load` reads a file in three passes: TOML
//! checks its syntax, serde its shape, and `check` its meaning. The last two give a `Fault`, which is
//! a cause and the path of keys to it; `error` finds the line. A config that loads can be used
//! without further checks.

pub mod agent;
mod check;
mod common;
pub mod domain;
mod error;
mod file;
mod flush;
pub mod lab;
mod load;
#[cfg(any(test, fuzzing))]
mod parse;
mod pattern;
pub mod pce;
mod rate;
#[cfg(test)]
pub mod tests;

pub use common::{Bgp, BgpNeighbor, CodePointOverrides, KeyFile, Metrics, Prefix, Seconds, Tls};
pub use error::suggestion;
pub use flush::state_and_pin_dirs;
pub use load::{AnyConfig, load_agent, load_domain, load_pce};
pub use rate::Rate;
