//! Whether the kernel's IPsec policies would keep routed copies from going in clear
//! (`linux/xfrm.h`, which `netlink-packet-route` does not cover).

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::sys::protocols::NETLINK_XFRM;

use super::addresses::address;
use crate::bier::header::MPLS_IN_UDP;
use crate::sys::netlink::{Request, Requests, attributes, word};

pub const PROTOCOL: isize = NETLINK_XFRM;
/// XFRMNLGRP_EXPIRE and XFRMNLGRP_POLICY.
pub const GROUPS: [u32; 2] = [2, 4];
const XFRM_MSG_GETPOLICY: u16 = 0x15;
/// `struct xfrm_userpolicy_info`, and `struct xfrm_user_tmpl` with the place of its `optional`.
const POLICY: usize = 168;
const TEMPLATE: usize = 64;
const OPTIONAL: usize = 50;
const XFRMA_TMPL: u16 = 5;
const XFRMA_MARK: u16 = 21;
const XFRMA_IF_ID: u16 = 31;
const DIRECTION_IN: u8 = 0;
const DIRECTION_OUT: u8 = 1;
const ACTION_BLOCK: u8 = 1;

/// Those that can apply to MPLS in UDP.
#[derive(Default)]
pub struct Policies(Vec<Policy>);

struct Policy {
    source: IpNet,
    destination: IpNet,
    direction: u8,
    priority: u32,
    forbids_clear: bool,
}

impl Policies {
    pub fn read() -> io::Result<Self> {
        let request = Request(XFRM_MSG_GETPOLICY, Vec::new());
        let answers = Requests::open_protocol(PROTOCOL)?.dump(request)?;
        Ok(Self(answers.iter().filter_map(|one| decode(one)).collect()))
    }

    /// In either direction. The lowest priority wins.
    pub fn forbid_clear(&self, local: IpAddr, remote: IpAddr) -> bool {
        let ways = [
            (DIRECTION_OUT, local, remote),
            (DIRECTION_IN, remote, local),
        ];
        ways.into_iter().any(|(direction, from, to)| {
            let applies = |policy: &&Policy| {
                policy.direction == direction
                    && policy.source.contains(&from)
                    && policy.destination.contains(&to)
            };
            let applying = self.0.iter().filter(applies);
            let first = applying.min_by_key(|policy| (policy.priority, !policy.forbids_clear));
            first.is_some_and(|policy| policy.forbids_clear)
        })
    }
}

fn decode(payload: &[u8]) -> Option<Policy> {
    let (fixed, body) = payload.split_first_chunk::<POLICY>()?;
    let port = |at: usize| u16::from_be_bytes([fixed[at], fixed[at + 1]]);
    let is_ipv6 = i32::from(u16::from_ne_bytes([fixed[40], fixed[41]])) == libc::AF_INET6;
    let prefix = |at: usize, length| {
        IpNet::new(
            address(&fixed[at..at + if is_ipv6 { 16 } else { 4 }])?,
            length,
        )
        .ok()
    };
    // A policy for marked packets, or for an xfrm interface, is not for the plain route.
    let is_narrowed = |kind| attributes(body, kind).any(|value| word(value) != Some(0));
    let covers_ours = [0, libc::IPPROTO_UDP].contains(&fixed[44].into())
        && (port(32) ^ MPLS_IN_UDP) & port(34) == 0
        && !is_narrowed(XFRMA_MARK)
        && !is_narrowed(XFRMA_IF_ID);
    let mut templates = attributes(body, XFRMA_TMPL).flat_map(|all| all.as_chunks::<TEMPLATE>().0);
    let forbids_clear = fixed[161] == ACTION_BLOCK || templates.any(|one| one[OPTIONAL] == 0);
    // Our source ports vary, so an exemption for some of them exempts nothing.
    (covers_ours && (forbids_clear || port(38) == 0)).then_some(Policy {
        destination: prefix(0, fixed[42])?,
        source: prefix(16, fixed[43])?,
        direction: fixed[160],
        priority: word(&fixed[152..])?,
        forbids_clear,
    })
}
