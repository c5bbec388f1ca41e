//! An LSP of any of the three kinds. Only the `LspDb` changes one.

use bytes::Bytes;

use super::path::{Control, Path};
use super::slot::{Slot, Slots};
use super::source::{Source, SourceKey};
use crate::agent::receivers::Membership;

pub struct Lsp {
    pub body: Body,
    /// The PCE that it is delegated to, or that is asked for its path.
    pub owner: Option<Slot>,
    /// The owner has sent no update since it got the LSP or synchronised it.
    pub newly_delegated: bool,
    /// The PCEs that gave the delegation back, in their present sessions.
    pub returned_by: Slots,
    /// The sessions that know of it.
    pub reported: Slots,
    /// It has ended, and is kept only until those sessions have been told.
    pub removed: bool,
}

/// All are boxed, for the table's nodes are half empty and have room for the largest.
pub enum Body {
    Path(Box<Path>),
    Join(Box<Membership>),
    Source(Box<Source>),
}

impl Lsp {
    pub fn new(body: Body) -> Self {
        Self {
            body,
            owner: None,
            newly_delegated: false,
            returned_by: Slots::default(),
            reported: Slots::default(),
            removed: false,
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match &self.body {
            Body::Path(path) => Some(path),
            _ => None,
        }
    }

    pub fn source(&self) -> Option<&Source> {
        match &self.body {
            Body::Source(source) => Some(source),
            _ => None,
        }
    }

    pub fn needs_owner(&self) -> bool {
        match &self.body {
            Body::Path(path) => path.control != Control::Static,
            Body::Join(_) => false,
            Body::Source(_) => true,
        }
    }

    pub fn is_only_requested(&self) -> bool {
        self.path()
            .is_some_and(|path| path.control == Control::Requested)
    }

    pub fn is_initiated(&self) -> bool {
        self.path()
            .is_some_and(|path| path.control == Control::Initiated)
    }

    /// Any PCE may adopt it (RFC 8281 section 6).
    pub fn is_adoptable(&self) -> bool {
        self.is_initiated() && self.owner.is_none()
    }

    pub fn is_delegated_to(&self, slot: Slot) -> bool {
        self.owner == Some(slot) && !self.is_only_requested()
    }

    pub fn sub_domain(&self) -> u8 {
        match &self.body {
            Body::Path(path) => path.effective_sub_domain(),
            Body::Join(membership) => membership.sub_domain,
            Body::Source(source) => source.key.sub_domain,
        }
    }

    pub fn name(&self) -> Bytes {
        match &self.body {
            Body::Path(path) => path.name.clone(),
            Body::Join(join) => format!("join/{}/{}", join.sub_domain, join.flow).into(),
            Body::Source(source) => {
                let SourceKey {
                    sub_domain,
                    rd,
                    prefix,
                } = source.key;
                let vpn = rd.vpn().map(|rd| format!("@{rd}")).unwrap_or_default();
                format!("source/{sub_domain}/{prefix}{vpn}").into()
            }
        }
    }

    /// Its name as text.
    pub fn label(&self) -> String {
        String::from_utf8_lossy(&self.name()).into()
    }

    /// Whether a join or a registration could have the name, so that no path may.
    pub fn is_reserved_name(name: &[u8]) -> bool {
        name.starts_with(b"join/") || name.starts_with(b"source/")
    }
}
