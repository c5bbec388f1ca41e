//! What a PCE tells a router to do with one LSP (RFC 8231 section 6.2, RFC 8281 section 5).

use bytes::Bytes;

use super::membership::{Count, Forwarding, SourcePrefix, Verdict};
use super::path::PathAttributes;
use super::setup::Setup;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LspUpdate {
    /// The report that answers has the same.
    pub srp_id: u32,
    /// 0 with `Create`. With `Delete`, 0 means every LSP that the PCE created.
    pub plsp_id: u32,
    pub setup: Setup,
    pub update: Update,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    /// The path may have an empty ERO, and get its tree later or never.
    Create {
        name: Bytes,
        path: PathAttributes,
    },
    /// Asks for an orphan (RFC 8281 section 6).
    Adopt {
        /// It came with an ERO, so unless the LSP is an orphan it is a faulty `Create`.
        with_ero: bool,
    },
    Delete,
    /// On a registration's LSP it changes nothing.
    Path(PathAttributes),
    Registration(RegistrationUpdate),
    /// Gives the delegation back.
    Return,
}

/// What is left out stays as it was.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RegistrationUpdate {
    pub answer: Option<RegistrationAnswer>,
    pub forwarding: Vec<Forwarding>,
    /// Why the forwarding that came cannot be applied.
    pub flaw: Option<&'static str>,
    /// For the whole domain.
    pub counts: Vec<Count>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegistrationAnswer {
    pub verdict: Verdict,
    /// An echo of the registration's.
    pub source: Option<SourcePrefix>,
}

impl Update {
    pub fn verdict(verdict: Verdict, source: SourcePrefix) -> Self {
        Self::Registration(RegistrationUpdate {
            answer: Some(RegistrationAnswer {
                verdict,
                source: Some(source),
            }),
            ..RegistrationUpdate::default()
        })
    }

    pub fn forwarding(set: Forwarding) -> Self {
        Self::Registration(RegistrationUpdate {
            forwarding: vec![set],
            ..RegistrationUpdate::default()
        })
    }

    pub fn count(count: Count) -> Self {
        Self::Registration(RegistrationUpdate {
            counts: vec![count],
            ..RegistrationUpdate::default()
        })
    }
}
