//! What crosses between the parts: wanted tables, kernel events and byte streams.

mod deadlines;
mod dialer;
pub mod echo;
mod escape;
pub mod event;
mod json;
mod keywords;
pub mod merge;
pub mod network;
mod secret;
pub mod stream;
pub mod tables;

pub use deadlines::Deadlines;
pub use dialer::Dialer;
pub use escape::escape;
pub use event::Event;
pub use json::{Json, Records};
pub(crate) use keywords::keywords;
pub use secret::Secret;
