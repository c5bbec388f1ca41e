//! Objects, with a module for each RFC or draft that defines some.
//!
//! TLVs that are not known are skipped (RFC 5440 section 7.1).

mod base;
mod chen;
pub mod class;
pub mod constraints;
mod decoded;
mod flowspec;
mod ietf;
pub mod insight;
mod li;
pub mod links;
pub mod numbering;
mod open;
mod route;
mod set;
pub mod setup;
mod stateful;
pub mod traffic;

pub use base::{
    Rp, write_close, write_end_points, write_error, write_no_path, write_notification,
    write_objective, write_unreachable,
};
pub use chen::{Assist, ChenCapability, Ingress};
pub use decoded::{Decoded, Header, Object};
pub use flowspec::write_flowspec;
pub use ietf::Identifiers;
pub use li::{BierInfo, Fi, Mri, Mrs, Msr, Vpn};
pub use open::{Extensions, Open, Stateful};
pub use route::Route;
pub use set::Set;
pub use stateful::{Lsp, RsvpIdentifiers, Srp, write_s2ls};
