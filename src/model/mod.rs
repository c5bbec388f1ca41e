//! What crosses between the parts: wanted tables, kernel events and byte streams.

pub mod catalog;
mod deadlines;
mod dialer;
pub mod echo;
mod escape;
pub mod event;
mod flow_map;
mod forwarder;
pub mod inquiry;
mod json;
mod keywords;
pub mod merge;
pub mod network;
pub mod oam;
mod rate_limit;
mod secret;
mod sorted_map;
pub mod stream;
pub mod tables;

pub use deadlines::Deadlines;
pub use dialer::Dialer;
pub use escape::escape;
pub use event::Event;
pub use flow_map::{FlowMap, widen};
pub use forwarder::Forwarder;
pub use json::{Json, Records};
pub(crate) use keywords::keywords;
pub use rate_limit::RateLimit;
pub use secret::Secret;
pub use sorted_map::SortedMap;
