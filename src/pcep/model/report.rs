//! What a router tells a PCE of one LSP (RFC 8231 section 6.1).

use std::net::IpAddr;

use bytes::Bytes;
use serde::Serialize;

use super::membership::{BfrInfo, Count, Forwarding, Join, Registration};
use super::path::PathAttributes;
use super::setup::Setup;

/// The O field (RFC 8231 section 7.3). Reserved values are read as down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Operational {
    #[default]
    Down,
    Up,
    Active,
    GoingDown,
    GoingUp,
}

impl Operational {
    pub fn is_up(self) -> bool {
        matches!(self, Self::Up | Self::Active)
    }
}

/// LSP-ERROR-CODE (RFC 8231 section 7.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct LspError(pub u32);

impl LspError {
    pub const LIMIT: Self = Self(2);
    pub const UNACCEPTABLE: Self = Self(4);
    pub const INTERNAL: Self = Self(5);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LspReport {
    pub lsp: LspStatus,
    pub report: Report,
}

/// What every report says, whatever its LSP stands for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LspStatus {
    /// Never 0.
    pub plsp_id: u32,
    /// That of the update which this answers, or 0.
    pub srp_id: u32,
    pub setup: Setup,
    /// Opaque octets, although they are text as a rule. Only the first report need have it.
    pub name: Option<Bytes>,
    pub delegated: bool,
    /// By a PCE, and not by the router.
    pub created: bool,
    /// The report is part of the state synchronisation.
    pub sync: bool,
    pub removed: bool,
    pub operational: Operational,
    /// Why the update was not carried out.
    pub error: Option<LspError>,
    /// The router's own. Only a BIER-TE path setup type has room for it.
    pub bfr_prefix: Option<IpAddr>,
    /// Who the router is in the LSP's sub-domain.
    pub bfr: Option<BfrInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// Any report under a BIER-TE path setup type that is none of the others. On an LSP that is
    /// known as a join or a registration, it means no more than `Status`.
    Path(PathAttributes),
    /// A join or a leave.
    Join(Join),
    /// The members of a join that was reported before.
    Count(Count),
    Registration(Registration),
    /// Sets that the router holds, or has dropped, on a registration that was reported before.
    /// Only on a session with [`Features::fi_reports`](crate::pcep::Features::fi_reports).
    Forwarding(Vec<Forwarding>),
    /// Nothing beyond the [`LspStatus`]: an acknowledgement, or an LSP that is not BIER's.
    Status,
    /// A registration that cannot be one, for this reason. The PCE should refuse it.
    Unusable(&'static str),
}
