//! PCEP (RFC 5440) with its stateful extensions and the three BIER drafts.
//!
//! ```text
//! bytes ◄─► Message ◄─► object::* ◄─► Item ◄─► mapping ◄─► model ◄─► the agent, the PCE
//!                                     rules
//! ```
//!
//! Bytes are cut into [`Message`]s, and a message is read one object at a time. The objects of one
//! request or report are gathered into an `Item`, which the `rules` check against what was
//! negotiated, and which `mapping` turns into the [`model`]. A [`Session`] does all that in both
//! directions, and hands out and takes only the model: code points and encodings end here. Only
//! `bierctl decode` looks further in, through [`Message`] and [`Decoded`].
//!
//! One deviation: a session with no path setup type in common stays up, where RFC 8408 section 5
//! would close it, so that the operator can see what the peer does offer.

mod capability;
mod code_points;
mod dialect;
mod fault;
mod item;
mod mapping;
mod message;
pub mod model;
mod object;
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
pub use code_points::{ChenEncoding, CodePoints, Draft};
pub use dialect::Dialect;
pub use fault::{ErrorCode, Fault};
pub use message::{Kind, Message};
pub use object::Decoded;
pub use session::{CloseReason, Event, Session, SessionStatus, Settings};
pub use wire::Raw;
