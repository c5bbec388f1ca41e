//! Our own extension for protection: a router's links, the PCE's instructions for each, and
//! whether an ingress hears a source.

use std::net::IpAddr;

use serde::Serialize;

use crate::bier::{Detours, Flow};
use crate::model::keywords;

/// All of a router's links. Each report replaces the one before.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct LinkReport {
    pub bfr_prefix: IpAddr,
    /// The router takes its instructions from the PCE of this session.
    pub is_obeyed: bool,
    /// The most that it may put behind a BIER header as an ingress; 0 if it is none.
    pub largest_payload: u32,
    /// Each BIER-TE sub-domain, with the BIFT-id of its first set. Tunnels may end in these.
    pub bift_ids: Vec<(u8, u32)>,
    pub links: Vec<LinkStatus>,
}

impl LinkReport {
    /// With so many, a report still fits one message.
    pub const MOST_LINKS: usize = 1024;
}

/// One connected or routed adjacency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct LinkStatus {
    pub sub_domain: u8,
    pub bit: u32,
    pub remote_prefix: Option<IpAddr>,
    pub health: LinkHealth,
    /// In per cent, while it is lossy.
    pub loss: u8,
    /// The neighbour has returned echoes.
    pub is_echoed: bool,
    pub has_detours: bool,
    /// Its packets are taking them.
    pub is_diverted: bool,
    /// Adjacencies with the same number leave by one interface, and fail together. 0 is unknown.
    pub port: u32,
    /// 0 is unknown.
    pub mtu: u32,
}

/// For one adjacency. What is `None` stays as it was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Instruction {
    pub sub_domain: u8,
    pub bit: u32,
    /// The neighbour's bit for the way back, by which any BIER-TE router returns an echo.
    pub return_bit: Option<u32>,
    pub detours: Option<Detours>,
    /// How many bytes the adjacency's MTU is too small by, for the domain's largest packets.
    #[serde(skip_serializing_if = "is_zero")]
    pub mtu_shortfall: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// From a PCE, whether the router is to watch a flow. From the router, what it hears of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Watch {
    #[serde(flatten)]
    pub flow: Flow,
    /// `None` ends the watch.
    pub hearing: Option<Hearing>,
}

impl Watch {
    /// At one router.
    pub const MOST: usize = 4096;
}

keywords! {
    pub enum Hearing {
        Unsure = 1,
        Silent = 2,
        Steady = 3,
    }
    /// From best to worst.
    pub enum LinkHealth {
        Up,
        HeldDown,
        Lossy,
        Failed,
    }
}
