//! Decides, one flow at a time, which ingress should have which tree. It keeps no state.
//!
//! `candidates` finds the routers that could take the flow in, `egresses` those that want it,
//! `assign` gives each egress to an ingress, and each ingress's `TreeJob` has `tree` compute the
//! bits, by way of `pairs` where an egress is to get two copies. `admission` has all that done
//! again until the trees fit the links.
//!
//! The most specific flow at an ingress takes a packet, so each flow's tree also serves the
//! egresses of all wider flows.

mod admission;
mod assign;
mod candidates;
mod compute;
mod egresses;
mod flow;
mod job;
mod limits;
mod pairs;
mod requests;
mod wishes;

pub use self::admission::Admission;
pub use self::candidates::local_ingresses;
pub use self::flow::{Plan, plan_path};
pub use self::limits::{Limits, Purpose};
pub use self::requests::answer_request;
