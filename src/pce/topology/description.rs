//! What a router that discovers says of itself in PCEP. It replaces what BGP-LS and the file say.

use std::collections::BTreeSet;
use std::net::IpAddr;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    pub name: String,
    pub sub_domain: u8,
    /// It may have been given more since it was last heard.
    pub is_outdated: bool,
    /// Its trees are on another domain's bits, and must be left alone until it has ours.
    pub is_joining: bool,
    pub decaps: Vec<u32>,
    /// Its half of each sound link.
    pub links: Vec<DescribedLink>,
    /// Each a bit, its far end and its metric.
    pub routed: Vec<(u32, IpAddr, u32)>,
    /// Hand-written bits whose far ends only the file can tell.
    pub unplaced: Vec<u32>,
    /// Those of all its links, sound or not.
    pub bits: BTreeSet<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DescribedLink {
    pub far: IpAddr,
    /// The same at both ends, where hellos have shown it.
    pub cable: Option<u64>,
    /// The near and the far address.
    pub addresses: [Option<IpAddr>; 2],
    pub metric: u32,
    pub bits: Vec<u32>,
}
