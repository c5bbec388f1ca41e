//! What one plan must obey, beyond its flow's own constraints.

use std::collections::BTreeSet;

use crate::pce::topology::Lane;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Serve,
    /// Working branches of hot trees may move, if the trees then share fewer links.
    PartHotTrees,
    /// The best trees that there could be, whatever they are now.
    Afresh,
}

#[derive(Clone, Default)]
pub struct Limits {
    pub purpose: Purpose,
    pub barred: BTreeSet<Lane>,
    /// There is no room for a second tree or a hot standby.
    pub is_single: bool,
}
