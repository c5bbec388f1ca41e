//! What it takes to read and write one session's messages.

use super::code_points::{CodePoints, Draft};
use crate::bier::Bsl;

#[derive(Clone, Debug, PartialEq)]
pub struct Dialect {
    pub points: CodePoints,
    /// The code points of the other drafts mean nothing, and may clash with these.
    pub drafts: Vec<Draft>,
    /// The BSL of chen's sets; `None` for 16-bit numbers.
    pub chen_sets: Option<Bsl>,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            points: CodePoints::default(),
            drafts: Draft::all(),
            chen_sets: None,
        }
    }
}

impl Dialect {
    pub(super) fn has(&self, draft: Draft) -> bool {
        self.drafts.contains(&draft)
    }
}
