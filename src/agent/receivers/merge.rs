//! From what each interface wants of a group, to deliveries and to the joins that they share.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::lan::Lan;
use super::output::{Membership, Output};
use crate::membership::Want;
use crate::model::Deadlines;
use crate::model::Event;
use crate::model::tables::DeliveryKey;

/// Beyond this many joins kept by `leave-delay`, the next to go goes at once.
pub const MAX_LINGERING: usize = 65_536;

/// One group as the forwarder and the PCE know it. Both lists are sorted by their keys.
#[derive(Debug, Default)]
struct Published {
    deliveries: Vec<(Option<IpAddr>, Vec<u32>)>,
    /// Each with its `leave-delay`.
    joins: Vec<(Membership, Duration)>,
}

#[derive(Debug, Default)]
pub struct Merge {
    published: HashMap<(u32, IpAddr), Published>,
    /// The joins that the PCEs have, with how many groups in `published` hold each. That is more than
    /// one only while a VPN changes its label, and none during a `leave-delay`.
    joined: HashMap<Membership, u8>,
    leaving: Deadlines<Membership>,
}

fn get<'a, K: Ord, V>(sorted: &'a [(K, V)], key: &K) -> Option<&'a V> {
    let index = sorted.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
    sorted.get(index).map(|(_, value)| value)
}

fn deliveries(wants: &[(u32, Want)]) -> Vec<(Option<IpAddr>, Vec<u32>)> {
    let keys = BTreeSet::from_iter(wants.iter().flat_map(|(_, want)| want.entries()));
    let ports = |source: Option<IpAddr>| {
        let takers = wants.iter().filter(|(_, want)| match source {
            Some(source) => want.admits(source),
            None => want.all_but.is_some(),
        });
        (source, takers.map(|(ifindex, _)| *ifindex).collect())
    };
    keys.into_iter().map(ports).collect()
}

impl Merge {
    pub fn update<'a>(
        &mut self,
        now: Instant,
        label: u32,
        group: IpAddr,
        lans: impl Iterator<Item = &'a Lan>,
        out: &mut VecDeque<Output>,
    ) {
        let (mut joins, mut wants) = (BTreeMap::new(), Vec::new());
        for lan in lans {
            let (interface, want) = (lan.interface(), lan.want(group));
            for source in want.joins() {
                let delay = joins
                    .entry(interface.membership(group, source))
                    .or_default();
                *delay = interface.config().leave_delay.0.max(*delay);
            }
            let delivered = lan.delivered(group);
            wants.extend(
                lan.ports(group)
                    .filter(|_| !delivered.is_empty())
                    .map(|port| (port, delivered.clone())),
            );
        }
        let old = self.published.remove(&(label, group)).unwrap_or_default();
        let new = Published {
            deliveries: deliveries(&wants),
            joins: joins.into_iter().collect(),
        };

        // The any-source entry, which sorts first, changes after the sources' entries are set and
        // before they go. So no packet in between is lost, or sent where it is excluded.
        let key = |source| DeliveryKey {
            label,
            group,
            source,
        };
        for (source, ports) in new.deliveries.iter().rev() {
            if get(&old.deliveries, source) != Some(ports) {
                out.push_back(Output::Delivery(key(*source), Some(ports.clone())));
            }
        }
        for (source, _) in &old.deliveries {
            if get(&new.deliveries, source).is_none() {
                out.push_back(Output::Delivery(key(*source), None));
            }
        }
        for &(membership, _) in &new.joins {
            if get(&old.joins, &membership).is_none() {
                self.hold(membership, out);
            }
        }
        for &(membership, delay) in &old.joins {
            if get(&new.joins, &membership).is_none() {
                self.release(membership, now + delay);
            }
        }
        if !new.joins.is_empty() {
            self.published.insert((label, group), new);
        }
    }

    fn hold(&mut self, membership: Membership, out: &mut VecDeque<Output>) {
        let holders = self.joined.entry(membership).or_insert_with(|| {
            Event::Joined {
                flow: membership.flow,
            }
            .emit();
            out.push_back(Output::Join(membership));
            0
        });
        *holders += 1;
        self.leaving.cancel(&membership);
    }

    fn release(&mut self, membership: Membership, due: Instant) {
        if let Some(holders) = self.joined.get_mut(&membership) {
            *holders -= 1;
            if *holders == 0 {
                self.leaving.set(membership, due);
            }
        }
    }

    /// A join that lingers still has a tree, so no more linger than the LANs' pool has `free`.
    pub fn poll_leave(&mut self, now: Instant, free: usize) -> Option<Membership> {
        let are_too_many = self.leaving.len() > MAX_LINGERING.min(free);
        let horizon = if are_too_many {
            self.leaving.next()?
        } else {
            now
        };
        let membership = self.leaving.pop_due(horizon)?;
        self.joined.remove(&membership);
        Event::Left {
            flow: membership.flow,
        }
        .emit();
        Some(membership)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.leaving.next()
    }

    pub fn is_joined(&self, membership: &Membership) -> bool {
        self.joined.contains_key(membership)
    }
}
