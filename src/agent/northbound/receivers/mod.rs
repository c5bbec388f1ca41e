//! What is shown of the LANs and their members.

mod pim;
mod problems;
mod show;
mod why;

pub use self::pim::rows as pim_rows;
pub use self::problems::problems;
pub use self::show::{list_groups, list_interfaces, samples};
pub use self::why::{ASK_THE_FORWARDER, explain};
