//! What crosses between the parts: wanted tables, kernel events and byte streams.

mod dialer;
pub mod network;
mod secret;
pub mod stream;
pub mod tables;

pub use dialer::Dialer;
pub use secret::Secret;
