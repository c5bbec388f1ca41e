//! What a PCC and a PCE say to each other, whichever draft carries it.
//!
//! | from | message | PCEP |
//! |---|---|---|
//! | PCC | [`LspReport`], which holds a [`Report`] | PCRpt |
//! | PCC | [`Request`] | PCReq |
//! | PCE | [`LspUpdate`], which holds an [`Update`] | PCInitiate, PCUpd |
//! | PCE | [`Reply`] | PCRep |
//! | PCC | [`LinkReport`] | Links, which is our own |
//! | PCE | [`Instruction`] | Links |
//! | PCC | [`Neighborhood`], [`Holding`] | Links |
//! | PCE | [`Assignment`] | Links |
//! | PCC | [`LoadReport`], [`FlowRate`], [`DeliveryRate`] | Links |
//! | either | [`Watch`], [`Drains`] | Links |
//!
//! One type serves both the end that writes a message and the end that reads it.

mod constraints;
mod links;
mod membership;
mod notice;
mod numbering;
mod path;
mod report;
mod request;
mod setup;
mod traffic;
mod update;

pub use constraints::{Constraint, Exclusion, Measure, Metric, Resource};
pub use links::{Hearing, Instruction, LinkHealth, LinkReport, LinkStatus, Watch};
pub use membership::{
    BfrInfo, Count, Forwarding, Join, JoinEncoding, Registration, SourcePrefix, Verdict,
};
pub use notice::{NoPath, Notification};
pub use numbering::{
    Assignment, Cable, Charter, Grant, GrantedLink, Holding, Neighborhood, Parameters, Sighting,
    SightingState, Written, WrittenBit, WrittenKind,
};
pub(super) use path::sole_flow;
pub use path::{EndPoints, Ero, Flowspec, LeafType, PathAttributes, SrpFlow};
pub use report::{LspError, LspReport, LspStatus, Operational, Report};
pub use request::{Answer, IngressCandidate, Query, Reply, Request, TreeAnswer, TreeQuery};
pub use setup::Setup;
pub use traffic::{
    Delivered, DeliveryRate, Drain, Drains, FlowRate, LinkLoad, LoadReport, PacketRate,
};
pub use update::{LspUpdate, RegistrationAnswer, RegistrationUpdate, Update};
