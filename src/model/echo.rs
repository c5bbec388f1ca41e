//! The echoes that the agent wants sent, and what they show.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::bier::{Bsl, Egress, Encapsulation};
use crate::model::keywords;

/// Each replaces the one before.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct EchoPlan {
    pub pace: EchoPace,
    /// By a number that lasts as long as the neighbour does.
    pub targets: BTreeMap<u32, EchoTarget>,
    /// The links that echoes leave by, or may return by.
    pub ports: BTreeSet<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct EchoPace {
    pub interval: Duration,
    /// So many echoes in a row that do not return are a failure.
    pub misses: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct EchoTarget {
    /// Echoes take these in turn. With none, none is sent.
    pub ways: Vec<Egress>,
    /// There is no way because the link is down, which is a failure without any wait.
    pub is_link_down: bool,
    pub bsl: Bsl,
    pub encapsulation: Encapsulation,
    pub nibble: u8,
    /// This router's BIFT-id for the set that the echoes are sent in.
    pub own_bift_id: u32,
    /// In that set, the neighbour's bit for the way back.
    pub return_position: Option<u32>,
    /// What a new target starts from.
    pub last_state: EchoState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct EchoReport {
    pub state: EchoState,
    /// The percentage of recent echoes that were lost, on the way out or back.
    pub loss: u8,
    pub round_trip: Option<Duration>,
}

keywords! {
    #[derive(Default)]
    pub enum EchoState {
        /// None has ever returned, so the neighbour may only be unable to return one.
        #[default]
        Unproven,
        Up,
        /// They return again, but the link has failed more than once of late.
        HeldDown,
        Lossy,
        Failed,
    }
}
