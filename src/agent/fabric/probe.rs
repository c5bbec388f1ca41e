//! Finds links that die with their carrier up.
//!
//! Each next hop is asked for its address by ARP or ND, which its kernel answers whether or not
//! its agent runs. Probes are counted rather than time, so that a stall of our own cannot make a
//! neighbour look silent.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::system::System;
use super::{arp, ndp};
use crate::model::network::NextHop;

/// So many probes fill one `neighbor-timeout`.
const PROBES: u32 = 4;

#[derive(Default)]
pub struct Prober {
    interval: Duration,
    next_round: Option<Instant>,
    hops: BTreeMap<NextHop, Liveness>,
}

#[derive(Default)]
struct Liveness {
    unanswered: u32,
    silent: bool,
}

impl Prober {
    /// A timeout of zero turns probing off.
    pub fn configure(&mut self, now: Instant, timeout: Duration, mut hops: BTreeSet<NextHop>) {
        if timeout.is_zero() {
            hops.clear();
        }
        self.interval = (timeout / PROBES).max(Duration::from_millis(1));
        self.hops.retain(|hop, _| hops.contains(hop));
        for hop in hops {
            self.hops.entry(hop).or_default();
        }
        let next = self
            .next_round
            .map_or(now, |next| next.min(now + self.interval));
        self.next_round = (!self.hops.is_empty()).then_some(next);
    }

    pub fn interfaces(&self) -> impl Iterator<Item = u32> {
        self.hops.keys().map(|hop| hop.ifindex)
    }

    /// `None` if the next hop is not probed.
    pub fn is_silent(&self, hop: NextHop) -> Option<bool> {
        self.hops.get(&hop).map(|liveness| liveness.silent)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_round
    }

    /// Sends the probes that are due, and says whether a next hop has fallen silent.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        system: &System,
        mut send: impl FnMut(u32, Vec<u8>),
    ) -> bool {
        if self.next_round.is_none_or(|next| now < next) {
            return false;
        }
        self.next_round = Some(now + self.interval);
        let mut changed = false;
        for (hop, liveness) in &mut self.hops {
            // Once a probe is lost everyone is asked, in case the neighbour has a new MAC address.
            let to = system
                .neighbor(*hop)
                .mac
                .filter(|_| liveness.unanswered == 0);
            let link = system.links().get(&hop.ifindex).filter(|link| link.up);
            let probe = link.and_then(|link| match hop.address {
                IpAddr::V4(target) => arp::request(link, to, target),
                IpAddr::V6(target) => ndp::solicitation(link, to, target),
            });
            let Some(probe) = probe else {
                liveness.unanswered = 0;
                continue;
            };
            send(hop.ifindex, probe);
            if liveness.unanswered < PROBES {
                liveness.unanswered += 1;
            } else if !liveness.silent {
                liveness.silent = true;
                changed = true;
            }
        }
        changed
    }

    /// Says whether the frame ends a silence.
    pub fn handle_frame(&mut self, system: &System, ifindex: u32, frame: &[u8]) -> bool {
        let Some((address, mac)) = arp::reply(frame).or_else(|| ndp::advertisement(frame)) else {
            return false;
        };
        let hop = NextHop { ifindex, address };
        // An answer from another MAC address than the one we forward to proves nothing.
        let expected = system.neighbor(hop).mac.is_none_or(|known| known == mac);
        let liveness = self.hops.get_mut(&hop).filter(|_| expected);
        liveness.is_some_and(|liveness| std::mem::take(liveness).silent)
    }
}
