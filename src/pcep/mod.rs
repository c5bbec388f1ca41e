//! PCEP (RFC 5440) with its stateful extensions and the three BIER drafts.
//!
//! Bytes are cut into [`Message`]s, a message is read one [`object::Object`] at a time, and the
//! objects of one request or report are gathered into an [`Item`]. Code points and encodings end
//! here: the agent and the PCE drive a [`Session`] and see only items.
//!
//! One deviation: a session with no path setup type in common stays up, where RFC 8408 section 5
//! would close it, so that the operator can see what the peer does offer.

mod capability;
mod code_points;
mod fault;
mod item;
#[allow(dead_code)]
mod mapping;
mod message;
#[allow(dead_code, unused_imports)]
pub mod model;
pub mod object;
mod rules;
#[cfg(any(test, fuzzing))]
#[cfg_attr(
    fuzzing,
    allow(dead_code, unused_imports, reason = "the tests use the rest")
)]
pub mod script;
mod session;
#[cfg(test)]
mod tests;
mod wire;

pub use capability::{Features, Role};
pub use code_points::{ChenEncoding, CodePoints, Draft, ErrorCode};
pub use fault::Fault;
pub use item::Item;
pub use message::{Dialect, Kind, Message};
pub use session::{CloseReason, Event, Session, SessionStatus, Settings};
pub use wire::Raw;
