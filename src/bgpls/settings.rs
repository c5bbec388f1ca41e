//! What a speaker is configured with.

use std::net::Ipv4Addr;

use crate::model::stream::Dial;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub local: Local,
    pub neighbors: Vec<Neighbor>,
}

/// What every session depends on, so that a change restarts them all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Local {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub hold_time: u16,
    pub types: TlvTypes,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Neighbor {
    pub asn: u32,
    pub dial: Dial,
}

/// The code points of the draft's five TLVs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TlvTypes {
    pub link_bp: u16,
    pub routed_bp: u16,
    pub localdecap_bp: u16,
    pub mpls_encapsulation: u16,
    pub non_mpls_encapsulation: u16,
}
