//! What a session is used for, given the config and the two Opens.

use super::lsp::{Body, Lsp};
use super::slot::Slot;
use crate::config::agent::{JoinsChoice, PathsChoice};
use crate::pcep::Features;
use crate::pcep::model::{JoinEncoding, Setup};

pub struct Agreement {
    pub features: Features,
    /// The encoding of the paths that we originate.
    pub paths: Option<Setup>,
    pub joins: Option<JoinEncoding>,
    /// Why nothing can be delegated to the PCE.
    pub unusable: Option<String>,
}

impl Agreement {
    pub fn new(paths_choice: PathsChoice, joins_choice: JoinsChoice, features: Features) -> Self {
        let paths = match paths_choice {
            PathsChoice::Auto => features.bier_setup(),
            PathsChoice::Ietf => features.ietf.then_some(Setup::Ietf),
            PathsChoice::Chen => features.chen.then_some(Setup::Chen),
        };
        let mri = features.li.then_some(JoinEncoding::Mri);
        let srp = features.chen.then_some(JoinEncoding::Srp);
        let joins = match joins_choice {
            JoinsChoice::Auto => mri.or(srp),
            JoinsChoice::Mri => mri,
            JoinsChoice::Srp => srp,
        };
        let lacking = match (paths_choice, paths, joins_choice, joins) {
            (PathsChoice::Ietf, None, ..) => Some("ietf's path setup type, which `paths` asks for"),
            (PathsChoice::Chen, None, ..) => Some("chen's path setup type, which `paths` asks for"),
            (.., JoinsChoice::Mri, None) => Some("li's multicast flag, which `joins` asks for"),
            (.., JoinsChoice::Srp, None) => Some("chen's path setup type, which `joins` asks for"),
            _ if !features.update => Some("the stateful U flag, so nothing can be delegated to it"),
            (_, Some(Setup::Ietf), ..) if !features.ietf_update && !features.li => {
                Some("the U flag of ietf's capability, so no path can be delegated to it")
            }
            _ => None,
        };
        let lacking = lacking.map(|what| features.explain(format!("the peer lacks {what}")));
        Self {
            paths,
            joins,
            unusable: features.unusable().or(lacking),
            features,
        }
    }

    /// Whether the session has a form for the LSP.
    pub fn can_report(&self, lsp: &Lsp) -> bool {
        let has_encoding = match lsp.body {
            Body::Path(_) => self.paths.is_some(),
            Body::Join(_) => self.joins.is_some(),
            Body::Source(_) => self.features.li,
        };
        self.features.stateful && has_encoding
    }

    /// Even a stateless PCE can be asked for a path.
    pub fn can_own(&self, lsp: &Lsp) -> bool {
        if lsp.is_only_requested() {
            return self.paths.is_some();
        }
        self.unusable.is_none() && self.can_report(lsp)
    }

    /// A path goes to its owner in the owner's own encoding, and to others in their session's.
    pub fn path_setup(&self, slot: Slot, lsp: &Lsp) -> Option<Setup> {
        let owners = lsp.path()?.setup.filter(|_| lsp.owner == Some(slot));
        owners
            .filter(|&setup| self.features.has_setup(setup))
            .or(self.paths)
    }

    /// The path setup type that li's objects ride on.
    pub fn li_setup(&self) -> Setup {
        self.paths
            .or(self.features.bier_setup())
            .unwrap_or_default()
    }
}
