//! Turns notifications into the list of what must be asked about again.

use std::collections::BTreeSet;
use std::net::IpAddr;

use netlink_packet_route::neighbour::NeighbourMessage;
use netlink_packet_route::route::RouteMessage;
use rtnetlink::packet_core::Parseable;

use super::{neighbors, routes};
use crate::model::network::{Interest, NextHop};
use crate::sys::netlink::word;

pub const LINK_GROUPS: [u32; 4] = [
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
];
/// These have a socket of their own, so that an IGP's storm does not cost a list of all links.
pub const ROUTING_GROUPS: [u32; 6] = [
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];

#[derive(Debug, Default, PartialEq)]
pub struct Hints {
    /// Links may have come or gone unannounced.
    pub link_list: bool,
    pub links: BTreeSet<u32>,
    /// Whatever has these indexes now is another link than before.
    pub deleted: BTreeSet<u32>,
    pub neighbors: BTreeSet<NextHop>,
    pub routes: BTreeSet<IpAddr>,
    pub sources: BTreeSet<(u32, IpAddr)>,
    all_routes: bool,
    pub tables: BTreeSet<u32>,
}

impl Hints {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn add(&mut self, other: Self) {
        self.link_list |= other.link_list;
        self.links.extend(other.links);
        self.neighbors.extend(other.neighbors);
        self.routes.extend(other.routes);
        self.sources.extend(other.sources);
        self.tables.extend(other.tables);
    }

    pub fn note_interest(&mut self, old: &Interest, new: &Interest) {
        // The agent forgets what it stops watching, and we may not have seen that it did.
        self.neighbors.extend(&new.neighbors);
        self.routes.extend(&new.routes);
        self.sources.extend(new.sources.difference(&old.sources));
        self.tables.extend(&new.bridges);
        let toggled = new.all_multicast.symmetric_difference(&old.all_multicast);
        self.links.extend(toggled);
    }

    pub fn note_all_routes(&mut self, interest: &Interest) {
        if !std::mem::replace(&mut self.all_routes, true) {
            self.routes.extend(&interest.routes);
            self.sources.extend(&interest.sources);
        }
    }

    pub fn note(&mut self, interest: &Interest, kind: u16, payload: &[u8]) {
        match kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                // `ifinfomsg` and `ifaddrmsg` have the family and the index in the same places.
                let Some(&[family, _, _, _, a, b, c, d]) = payload.first_chunk() else {
                    return;
                };
                let index = u32::from_ne_bytes([a, b, c, d]);
                self.links.insert(index);
                // With AF_BRIDGE it says only that a port has left its bridge.
                if kind == libc::RTM_DELLINK && i32::from(family) == libc::AF_UNSPEC {
                    self.deleted.insert(index);
                }
                // IPv4 routes go with their link or address, unannounced.
                self.note_all_routes(interest);
            }
            libc::RTM_NEWNETCONF => {
                // The first attribute is the link's index, or is negative for a general setting.
                match payload.get(8..).and_then(word).map(|index| index as i32) {
                    Some(index @ 1..) => _ = self.links.insert(index as u32),
                    _ => self.link_list = true,
                }
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => match NeighbourMessage::parse(payload) {
                Ok(message) => {
                    let hop = neighbors::subject(&message);
                    let watched = hop.filter(|hop| interest.neighbors.contains(hop));
                    self.neighbors.extend(watched);
                }
                Err(_) => self.neighbors.extend(&interest.neighbors),
            },
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if interest.watches_routes() => {
                let route = RouteMessage::parse(payload).ok();
                match route.as_ref().and_then(routes::subject) {
                    Some(net) => {
                        let covered = interest.routes.range(net.network()..=net.broadcast());
                        self.routes.extend(covered);
                        let sources = interest.sources.iter();
                        self.sources
                            .extend(sources.filter(|(_, at)| net.contains(at)));
                    }
                    None => self.note_all_routes(interest),
                }
            }
            _ => self.note_all_routes(interest),
        }
    }
}
