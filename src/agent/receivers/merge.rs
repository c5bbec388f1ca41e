//! From what each interface wants of a group, to deliveries and to the joins that they share.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::lan::Lan;
use super::{Membership, Output};
use crate::membership::{Family, Want};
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
struct Joined {
    /// More than one only while a VPN changes its label.
    holders: u8,
    leave_at: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Merge {
    published: HashMap<(u32, IpAddr), Published>,
    joined: HashMap<Membership, Joined>,
    leaving: BTreeSet<(Instant, Membership)>,
}

fn get<'a, K: Ord, V>(sorted: &'a [(K, V)], key: &K) -> Option<&'a V> {
    let index = sorted.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
    Some(&sorted[index].1)
}

fn deliveries(wants: &[(u32, Want)]) -> Vec<(Option<IpAddr>, Vec<u32>)> {
    let mut keys = BTreeSet::new();
    for (_, want) in wants {
        keys.extend(
            want.joins()
                .chain(want.excluded().iter().copied().map(Some)),
        );
    }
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
            let want = lan.want(group);
            for source in want.joins() {
                let delay = joins.entry(lan.membership(group, source)).or_default();
                *delay = lan.config.leave_delay.0.max(*delay);
            }
            if !want.is_empty() && lan.delivers(Family::of(group)) {
                wants.extend(lan.ifindex().map(|ifindex| (ifindex, want)));
            }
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
        let joined = self.joined.entry(membership).or_insert_with(|| {
            Event::Joined {
                flow: membership.flow,
            }
            .emit();
            out.push_back(Output::Join(membership));
            Joined::default()
        });
        joined.holders += 1;
        if let Some(due) = joined.leave_at.take() {
            self.leaving.remove(&(due, membership));
        }
    }

    fn release(&mut self, membership: Membership, due: Instant) {
        if let Some(joined) = self.joined.get_mut(&membership) {
            joined.holders -= 1;
            if joined.holders == 0 {
                joined.leave_at = Some(due);
                self.leaving.insert((due, membership));
            }
        }
    }

    pub fn poll_leave(&mut self, now: Instant) -> Option<Membership> {
        if self.deadline()? > now && self.leaving.len() <= MAX_LINGERING {
            return None;
        }
        let (_, membership) = self.leaving.pop_first()?;
        self.joined.remove(&membership);
        Event::Left {
            flow: membership.flow,
        }
        .emit();
        Some(membership)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.leaving.first().map(|&(due, _)| due)
    }

    pub fn is_joined(&self, membership: &Membership) -> bool {
        self.joined.contains_key(membership)
    }
}
