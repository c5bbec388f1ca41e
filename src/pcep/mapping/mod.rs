//! Between the [model](super::model) and the objects of an [`Item`](super::item::Item).
//!
//! `report`, `update` and `request` lay out the RFCs' messages, and call on `ietf`, `chen` and `li`
//! for what each draft adds. An item that is read has passed the [rules](super::rules).

mod chen;
mod ietf;
mod li;
mod path;
pub mod report;
pub mod request;
pub mod update;
