//! A source prefix that is registered with the PCE (li section 8.1).

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::agent::dataplane::{Claimant, Origin};
use crate::bier::{Flow, Rd};
use crate::model::Secret;

/// Names the FIs of one flow on a registration: the flow as it was sent, and the sub-domain.
pub type FiKey = (Flow, u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct SourceKey {
    pub sub_domain: u8,
    pub rd: Rd,
    pub prefix: IpNet,
}

impl SourceKey {
    /// The part of an FI's flow that lies inside this prefix, and the claim on it.
    pub fn narrow(&self, plsp_id: u32, (flow, sub_domain): FiKey) -> Option<(Flow, Claimant)> {
        let source = match (self.prefix, flow.source) {
            (ours, theirs) if ours.contains(&theirs) => theirs,
            (ours, theirs) if theirs.contains(&ours) => ours,
            _ => return None,
        };
        let by = Claimant {
            origin: Origin::Fi,
            plsp_id,
            indication: Some((flow.source, sub_domain)),
        };
        Some((Flow { source, ..flow }, by))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistrationState {
    Pending,
    Accepted,
    Refused,
    Revoking,
}

pub struct Source {
    pub key: SourceKey,
    /// The MSR's auxiliary data, by which the PCE authenticates it.
    pub auxiliary: Secret,
    pub state: RegistrationState,
    /// An answer to a revocation is still to come, although the prefix is back.
    pub revoked_before: bool,
}

impl Source {
    pub fn new(key: SourceKey, auxiliary: Secret) -> Self {
        Self {
            key,
            auxiliary,
            state: RegistrationState::Pending,
            revoked_before: false,
        }
    }

    /// An FI may come before the PCE's answer.
    pub fn may_forward(&self) -> bool {
        matches!(
            self.state,
            RegistrationState::Pending | RegistrationState::Accepted
        )
    }
}
