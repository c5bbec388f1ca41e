//! Path setup types (RFC 8408), by which a message says which draft it follows.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Setup {
    /// Type 0, which is also what no type means. li's objects may ride on it.
    #[default]
    Rsvp,
    Ietf,
    Chen,
    #[serde(untagged)]
    Other(u8),
}

impl Setup {
    pub fn is_bier(self) -> bool {
        matches!(self, Self::Ietf | Self::Chen)
    }
}
