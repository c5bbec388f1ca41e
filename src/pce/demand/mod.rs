//! Who wants what, and where the sources are.
//!
//! `Channels` has the joins and the operator's paths of each flow, `Sources` the `[[source]]`
//! entries and the routers' registrations, and `Asker` what other PCEs say of foreign sources.

mod ask;
mod channels;
pub mod derive;
mod hearing;
mod sources;

pub use self::ask::Asker;
pub use self::channels::{Channel, Channels, flaw};
pub use self::sources::{Refusal, Registration, Sources};

#[derive(Default)]
pub struct Demand {
    pub channels: Channels,
    pub sources: Sources,
    pub hearings: hearing::Hearings,
    pub asker: Asker,
}
