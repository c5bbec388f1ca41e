//! Chooses who gives way on a link that is planned past its capacity.

use std::cmp::Reverse;

use crate::bier::Flow;
use crate::pce::topology::Lane;

pub struct Eviction {
    /// Those of one pipe.
    pub lanes: Vec<Lane>,
    pub flows: Vec<Flow>,
}

pub struct Tenant {
    pub flow: Flow,
    pub priority: u8,
    pub rate: u64,
    pub serial: u64,
}

/// From the lowest priority up: the smallest that is enough, or else the largest, and of equals the
/// newest. Then all who turn out not to be needed are let off.
pub fn choose(mut tenants: Vec<Tenant>, excess: u64) -> Vec<Flow> {
    tenants.sort_unstable_by_key(|it| (Reverse(it.priority), it.rate, Reverse(it.serial)));
    let (mut chosen, mut freed) = (Vec::new(), 0);
    for level in tenants.chunk_by(|a, b| a.priority == b.priority) {
        let mut sizes = Vec::from_iter(level.chunk_by(|a, b| a.rate == b.rate));
        while freed < excess && !sizes.is_empty() {
            let place = sizes
                .partition_point(|same| same[0].rate < excess - freed)
                .min(sizes.len() - 1);
            let tenant = &sizes[place][0];
            sizes[place] = &sizes[place][1..];
            if sizes[place].is_empty() {
                sizes.remove(place);
            }
            freed += tenant.rate;
            chosen.push(tenant);
        }
    }
    let needed = chosen.into_iter().rev().filter(|tenant| {
        let is_spare = freed - tenant.rate >= excess;
        freed -= tenant.rate * u64::from(is_spare);
        !is_spare
    });
    needed.map(|tenant| tenant.flow).collect()
}
