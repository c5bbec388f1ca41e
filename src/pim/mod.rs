//! The source-specific part of PIM-SM (RFC 7761 section 4.8.2), for a border with native multicast.
//!
//! A [`Router`] is one family on one link. It has `Neighbors`, the joins that they have sent us
//! (`Downstream`), those that we send (`Upstream`), and the `Asserts` that settle who forwards. It
//! knows nothing of BIER: its owner says what is wanted and where routes lead, and takes frames and
//! changed groups back.

mod asserts;
mod codec;
mod downstream;
mod message;
mod neighbors;
mod router;
#[cfg(test)]
mod tests;
mod upstream;

pub use codec::decode;
#[cfg(any(test, fuzzing))]
pub use codec::frame;
pub use downstream::Room;
pub use message::{Channel, Hello};
pub use neighbors::MOST_NEIGHBORS;
pub use router::{Identity, JOIN_HOLDTIME, Router};
