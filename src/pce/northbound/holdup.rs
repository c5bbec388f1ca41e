//! Why a tree is not carrying its flow from its ingress, and what to do about it.

use super::state::TreeAt;
use crate::api::pce::TreeState;
use crate::pce::install::Obstacle;
use crate::pce::routers::Presence;

const NO_SOURCE: &str = "the ingress has not registered the source, so it may not hear it";
const NO_SOURCE_ADVICE: &str = "See `sources` on the ingress, and whether that interface is up.";

/// Takes no memory of its own, for `status` asks it of every tree.
#[derive(Clone, Copy)]
pub struct Holdup<'a> {
    pub state: TreeState,
    summary: &'static str,
    /// The ingress's own word.
    cause: Option<&'a str>,
    /// `None` if it will pass, or is as the operator wants it.
    pub advice: Option<&'static str>,
}

impl Holdup<'_> {
    pub fn finding(&self) -> String {
        match self.cause {
            Some(cause) => format!("{}: {cause}", self.summary),
            None => self.summary.into(),
        }
    }
}

pub fn holdup(tree: TreeAt<'_>) -> Option<Holdup<'_>> {
    let TreeAt {
        router, install, ..
    } = tree;
    install.wanted()?;
    // A router that cannot report its FIs may well have them from another PCE.
    let can_be_read = install.path.is_some() || router.features.fi_reports || !router.features.li;
    let if_lacking = |advice| install.lacks_bits().then_some(advice);
    let (state, summary, advice) = match install.obstacle {
        _ if install.refusal().is_some() => (
            TreeState::Refused,
            "the ingress refused it",
            Some("See the ingress's log, and compare its config with the topology."),
        ),
        _ if router.presence == Presence::Lost => (
            TreeState::Held,
            "the session with the ingress is lost",
            if_lacking("Bring its agent back, or give the source a second ingress."),
        ),
        _ if !router.is_current() && router.is_unresponsive => (
            TreeState::Pending,
            "the ingress does not answer",
            if_lacking("See its agent, and its way to this PCE."),
        ),
        Some(Obstacle::Standby | Obstacle::NotDelegated) if can_be_read && install.lacks_bits() => {
            (
                TreeState::Standby,
                "the domain is split, for the ingress obeys another PCE that has not given it this tree",
                Some("See `bierctl status` on that PCE, and let every router reach it."),
            )
        }
        Some(Obstacle::Standby | Obstacle::NotDelegated) if install.planned.lacks_source => {
            (TreeState::Standby, NO_SOURCE, Some(NO_SOURCE_ADVICE))
        }
        Some(Obstacle::Standby | Obstacle::NotDelegated) => (
            TreeState::Standby,
            "the ingress has not delegated it to this PCE",
            None,
        ),
        Some(Obstacle::Configured) => (
            TreeState::Configured,
            "a [[path]] in the ingress's config has the flow, and does not serve every join",
            Some("Add the missing bits to that path, or remove it."),
        ),
        Some(Obstacle::Unencodable) => (
            TreeState::Unencodable,
            "it fits no encoding that the session has",
            Some("Offer ietf or li at both ends, or use a shorter BSL."),
        ),
        Some(Obstacle::NoUpdates) => (
            TreeState::Unencodable,
            "the ingress did not offer to take updates",
            Some("Have it set the U flag in its capabilities."),
        ),
        Some(Obstacle::Unregistered) => (
            TreeState::Unencodable,
            "it can go only as an FI, and the ingress has registered no source for it",
            Some("Add the source to `sources` on the ingress."),
        ),
        Some(Obstacle::Recovering) => (
            TreeState::Pending,
            "FIs wait for the routers to return after a restart",
            Some("The ingress cannot report its FIs, so this lasts up to 45 s."),
        ),
        None if install.is_awaited() || !install.is_installed() => {
            (TreeState::Pending, "the ingress has yet to answer", None)
        }
        None if install.fis.is_none() && install.path.as_ref().is_some_and(|path| !path.up) => (
            TreeState::Down,
            "the ingress reports it down",
            Some("Run `bierctl why` on the ingress."),
        ),
        None if install.planned.lacks_source => (TreeState::Up, NO_SOURCE, Some(NO_SOURCE_ADVICE)),
        None => return None,
    };
    Some(Holdup {
        state,
        summary,
        cause: install.refusal(),
        advice,
    })
}
