//! BGP messages (RFC 4271 section 4).
//!
//! `netgauze-bgp-pkt` writes OPEN and UPDATE, and reads OPEN and each NLRI. The walk over an
//! UPDATE's attributes is ours, so that one fault costs no more than RFC 7606 says it should.

mod attributes;
mod frame;
mod nlri;
mod notification;
pub mod open;
pub mod read;
pub mod write;

pub use frame::{HEADER, KEEPALIVE, LONGEST, NOTIFICATION, OPEN, ROUTE_REFRESH, UPDATE, frame};
pub use notification::{Cease, Notification, code};
pub use read::take_message;
