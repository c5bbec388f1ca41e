//! What a PCE asks of its routers for `why`, `ping` and `trace`, and what they find.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::catalog::Entry;
use crate::bier::Flow;
use crate::bier::oam::Details;

/// How long an ingress marks a flow's packets.
pub const MARKING_TIME: Duration = Duration::from_secs(1);

/// The findings that answer an inquiry have its `id`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum Inquiry {
    /// Start counting the flow's packets that have this colour.
    Count {
        id: u32,
        flow: Flow,
        colour: u8,
    },
    /// Give them that colour, for [`MARKING_TIME`].
    Mark {
        id: u32,
    },
    /// Tell the counts, and stop.
    Read {
        id: u32,
    },
    Probe {
        id: u32,
        probe: Probe,
    },
    /// The first part replaces what the router had.
    Catalog {
        is_first: bool,
        entries: Vec<(Flow, Entry)>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub enum Finding {
    /// The counting has begun, or the marking has ended.
    Done {
        id: u32,
    },
    Refused {
        id: u32,
        cause: String,
    },
    Counts {
        id: u32,
        counts: Box<Counts>,
    },
    /// Each comes apart, for together they may not fit a message.
    Response {
        id: u32,
        response: Box<Response>,
    },
    Probed {
        id: u32,
        outcome: Outcome,
    },
    /// The flows that sources send and that have no tree, in kbit/s. It replaces the last list.
    Unwatched {
        flows: Vec<(Flow, u32)>,
    },
}

/// What became of one flow's marked packets at one router.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Counts {
    pub entered: u32,
    pub received: u32,
    /// What was received on the links to each neighbour, which others may share.
    pub arrived: BTreeMap<IpAddr, u32>,
    pub delivered: u32,
    pub diverted: u32,
    pub sent: Vec<Sent>,
    pub drops: BTreeMap<String, u32>,
    /// Those of its core interfaces, by which its neighbours in plain BIER know it.
    pub addresses: Vec<IpAddr>,
    /// What the router itself sees wrong with the source's LAN, its members, and its forwarder.
    pub source_fault: Option<String>,
    pub member_fault: Option<String>,
    pub forwarder_fault: Option<String>,
    /// The members' fault is only that another router forwards to their LAN.
    pub stands_by: bool,
}

/// The packets that took one adjacency, whether or not they could be sent on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    pub bit: Option<u32>,
    pub to: IpAddr,
    pub packets: u32,
}

/// A `ping` or a `trace`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Probe {
    pub flow: Flow,
    pub is_trace: bool,
    /// That of the IP packet which it stands for.
    pub size: Option<u16>,
}

/// One router's answer to a probe.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Response {
    /// Which of the packets that the ingress makes of each of the flow's.
    pub packet: usize,
    /// The hops from the ingress. A ping knows only the ingress's own, which is 0.
    pub depth: Option<u8>,
    pub prefix: Option<IpAddr>,
    pub bfr_id: Option<u16>,
    /// The address of the interface that the request came in by.
    pub interface: Option<IpAddr>,
    pub code: u8,
    pub round_trip_us: u32,
    pub next: Vec<NextHop>,
    pub details: Details,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NextHop {
    pub neighbor: IpAddr,
    pub interface: Option<IpAddr>,
    /// Of a BIER packet, with its header.
    pub mtu: u16,
}

impl NextHop {
    pub fn leads_to(&self, response: &Response) -> bool {
        let known_as = [response.prefix, response.interface];
        known_as.contains(&Some(self.neighbor))
            || self.interface.is_some() && self.interface == response.interface
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Outcome {
    /// Of the largest request, from its BIER header on.
    pub bytes: u32,
    /// The first of the bits that no answer accounts for, in plain BIER each with its BFER.
    pub unanswered: Vec<(u32, Option<IpAddr>)>,
}
