//! IGMP (RFC 1112, 2236, 3376) and MLD (RFC 2710, 3810) on one link.
//!
//! MLDv1 is IGMPv2 and MLDv2 is IGMPv3 with longer addresses, so the codec turns both into one
//! [`Message`], and nothing after it knows the difference. A [`Router`] holds a link's group table
//! and an election for each family. A [`Reporter`] is the host side.
//!
//! Where the RFCs leave a choice: IGMP is accepted without Router Alert, which many set-top boxes
//! and switches omit, and an older querier brings a warning, not a change of version (RFC 3376
//! section 7.3.1).

mod codec;
mod frame;
mod group;
mod hosts;
mod message;
mod policy;
mod querier;
mod reporter;
mod router;
mod share;
mod table;
mod want;

pub use frame::{Sender, decode, decode_on_loopback};
pub use group::Group;
pub use message::{Family, Host, Ignored, Message, Packet, Query, Record, RecordKind, Version};
pub use policy::Policy;
pub use querier::{Querier, Role, Settings};
pub use reporter::Reporter;
pub use router::Router;
pub use share::Share;
pub use table::limits;
pub use want::Want;

#[cfg(test)]
pub mod tests;
