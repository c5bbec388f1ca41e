//! What a PCC and a PCE say to each other, whichever draft carries it.
//!
//! | from | message | PCEP |
//! |---|---|---|
//! | PCC | [`LspReport`], which holds a [`Report`] | PCRpt |
//! | PCC | [`Request`] | PCReq |
//! | PCE | [`LspUpdate`], which holds an [`Update`] | PCInitiate, PCUpd |
//! | PCE | [`Reply`] | PCRep |
//!
//! One type serves both the end that writes a message and the end that reads it.

mod membership;
mod path;
mod report;
mod request;
mod update;

pub use membership::{
    BfrInfo, Count, Forwarding, Join, JoinEncoding, Registration, SourcePrefix, Verdict,
};
pub(super) use path::sole_flow;
pub use path::{Ero, PathAttributes};
pub use report::{LspReport, LspStatus, Report};
pub use request::{Answer, IngressCandidate, Query, Reply, Request, TreeAnswer, TreeQuery};
pub use update::{LspUpdate, RegistrationAnswer, RegistrationUpdate, Update};

// The RFCs' own values, which are the same under every draft.
pub use super::object::{
    EndPoints, Flowspec, LeafType, LspError, NoPath, Notification, Operational, Setup, SrpFlow,
};
