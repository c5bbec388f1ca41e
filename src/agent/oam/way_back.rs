//! Where each recent request came from, so that its replies can retrace its way.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::table::Table;
use crate::agent::fabric::Resolved;
use crate::bier::header::{Header, PROTO_OAM};
use crate::bier::oam::Message;
use crate::bier::{BitString, Egress, Hop};
use crate::model::oam::{Arrival, Departure, Oam};

const MOST_REQUESTS: usize = 1024;
const LIFETIME: Duration = Duration::from_secs(10);

/// A request's handle and sequence number.
type Key = (u32, u32);

#[derive(Default)]
pub struct WayBack {
    /// Each lacks only its TTL and its payload.
    hops: HashMap<Key, Departure>,
    oldest_first: VecDeque<(Key, Instant)>,
}

impl WayBack {
    /// Only a request's first arrival counts, so the ways back have no loop.
    pub fn note(&mut self, now: Instant, table: Table, arrival: &Arrival, request: &Message) {
        while let Some(&(key, at)) = self.oldest_first.front()
            && (self.hops.len() >= MOST_REQUESTS || at + LIFETIME < now)
        {
            self.oldest_first.pop_front();
            self.hops.remove(&key);
        }
        let key = (request.handle, request.sequence);
        if !self.hops.contains_key(&key)
            && let Some(to) = previous_hop(table, arrival)
        {
            let header = Header {
                proto: PROTO_OAM,
                ..Header::default()
            };
            self.hops.insert(
                key,
                table.departure(to, header, BitString::new(table.bift.bsl, []), &[]),
            );
            self.oldest_first.push_back((key, now));
        }
    }

    /// With no bit set, the neighbour's forwarder only hands it to its agent.
    pub fn send(&self, port: &mut dyn Oam, reply: &Message, bytes: &[u8], ttl: u8) {
        if let Some(hop) = self.hops.get(&(reply.handle, reply.sequence)) {
            port.send(&Departure {
                header: Header { ttl, ..hop.header },
                payload: bytes.into(),
                ..hop.clone()
            });
        }
    }
}

/// Our own adjacency to the sender, which has its BIFT-id; failing that, the request's way reversed.
fn previous_hop(table: Table, arrival: &Arrival) -> Option<Egress> {
    let is_its = |via: &Resolved, hop: &Hop| match (arrival.tunnel, via.tunnel) {
        (Some(theirs), Some(ours)) => theirs.remote == ours.remote,
        (None, None) => (hop.ifindex, hop.destination) == (arrival.ifindex, arrival.sender),
        _ => false,
    };
    let mut all = table.fabric.resolution().in_sub_domain(table.sub_domain.id);
    let own = all.find_map(|via| {
        Some(via.egress(
            via.hops.iter().find(|hop| is_its(via, hop))?,
            table.set.into(),
        ))
    });
    let link = table.fabric.system().links().get(&arrival.ifindex)?;
    own.or(Some(Egress {
        bift_id: table.sub_domain.bift_id + u32::from(table.set),
        hop: Hop {
            ifindex: arrival.ifindex,
            mtu: link.mtu,
            source: link.mac?,
            destination: arrival.sender,
        },
        tunnel: arrival.tunnel,
    }))
}
