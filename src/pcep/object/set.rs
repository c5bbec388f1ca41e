//! One set of a tree, as the subobjects and the FI carry it.

use serde::Serialize;

use crate::bier::BitString;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Set {
    pub sub_domain: u8,
    pub si: u8,
    pub bits: BitString,
}
