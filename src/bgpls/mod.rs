//! BGP-LS (RFC 7752) with the BIER-TE extensions of draft-ietf-bier-bgp-ls-bier-te-ext.
//!
//! The speaker has this one address family and passes no route on: a router's advertises, and the
//! controller's collects. A `Speaker` has a `Peer` for each address, which has a `Session` for
//! each connection; two exist only until a collision is resolved. The speaker holds our own
//! `Advert`s, and a session notes which of them its peer has yet to hear; its `Rib` holds what the
//! peer has said. Peers put all that they have for the speaker's owner in `Queues`.
//!
//! Where it departs from RFC 4271:
//! - There is no MinRouteAdvertisementInterval, because repair waits for withdrawals.
//! - A lost session withdraws nothing, since the router behind it goes on forwarding.
//! - A peer that connects again replaces its established session, which can only be left from
//!   before a restart.

pub mod advert;
mod codec;
mod peer;
mod queues;
mod rib;
mod session;
mod settings;
mod speaker;
#[cfg(test)]
mod tests;

pub use peer::PeerView;
pub use rib::MAX_ADVERTS;
pub use session::State;
pub use settings::{Local, Neighbor, Settings, TlvTypes};
pub use speaker::Speaker;
