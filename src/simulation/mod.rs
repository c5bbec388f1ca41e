//! The agent and the PCE in memory, on a clock that jumps. For tests only.

#[cfg(test)]
mod allowances;
mod connections;
mod dice;
#[cfg(test)]
mod faults;
mod forwarder;
pub mod fuzz;
mod fuzz_numbering;
mod fuzz_oam;
mod layout;
mod machine;
mod network;
#[cfg(test)]
mod numbering;
#[cfg(test)]
mod oracle;
mod packets;
#[cfg(test)]
mod repair;
mod router;
mod scripted;

pub use self::dice::Dice;
#[cfg(test)]
pub use self::dice::try_seeds;
#[cfg(test)]
pub use self::forwarder::{Holder, Tables};
pub use self::layout::{Layout, Node};
pub use self::machine::Machine;
pub use self::network::Network;
pub use self::router::Router;
pub use self::scripted::Scripted;
