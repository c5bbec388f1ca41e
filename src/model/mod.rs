//! What crosses between the parts: wanted tables, kernel events and byte streams.

mod deadlines;
mod dialer;
mod json;
pub mod network;
mod secret;
pub mod stream;
pub mod tables;

pub use deadlines::Deadlines;
pub use dialer::Dialer;
pub use json::{Json, Records};
pub use secret::Secret;
