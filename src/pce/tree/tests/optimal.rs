//! Each objective against brute force. `--nocapture` prints the worst ratio seen.

use std::cell::Cell;

use super::*;

/// Asserts that `measure` of the tree is within `bound` times `optimum`.
fn compare(
    objective: Objective,
    networks: impl Strategy<Value = Network>,
    bound: f64,
    measure: impl Fn(&Network, &[u32]) -> u64,
    optimum: impl Fn(&Network) -> u64,
) {
    let worst = Cell::new(1.0f64);
    check(300, networks, |mut network| {
        network.egresses = network.distances(|_| true).into_keys().collect();
        let bits = network.grow(&aiming_at(objective), &[]).bits;
        let (found, best) = (measure(&network, &bits), optimum(&network));
        assert!(
            best <= found && found as f64 <= bound * best as f64,
            "{found} for {best}"
        );
        worst.set(worst.get().max(found as f64 / best.max(1) as f64));
    });
    println!("{objective:?}: worst ratio {:.2}", worst.get());
}

impl Network {
    fn suffices(&self, admits: impl Fn(&Adjacency) -> bool) -> bool {
        self.distances(admits).len() == self.egresses.len()
    }

    /// The cheapest of all ways without a repeated link from `node` to a decap at `egress`.
    fn cheapest_way(&self, set: u32, node: Node, egress: IpAddr, used: u32) -> Option<u64> {
        let own = (self.adjacencies.iter()).filter(|a| a.from == node && (a.bit - 1) / 64 == set);
        own.filter_map(|a| match a.kind {
            Kind::Decap => (node == Node::Router(egress)).then_some(0),
            _ if used >> a.link & 1 == 1 => None,
            _ => Some(
                u64::from(a.metric) + self.cheapest_way(set, a.to, egress, used | 1 << a.link)?,
            ),
        })
        .min()
    }
}

#[test]
fn shortest_path_is_exact() {
    let total = |network: &Network, bits: &[u32]| {
        let deliveries = network.replay(bits);
        deliveries.values().flatten().map(|way| cost_of(way)).sum()
    };
    let optimum = |network: &Network| {
        let best = |&egress: &IpAddr| {
            let way = |set| network.cheapest_way(set, Node::Router(router(0)), egress, 0);
            (0..2).filter_map(way).min().unwrap()
        };
        network.egresses.iter().map(best).sum()
    };
    compare(
        Objective::ShortestPath,
        networks(7, 10, 2),
        1.0,
        total,
        optimum,
    );
}

#[test]
fn min_cost_is_within_twice_the_cheapest_set_of_links() {
    let optimum = |network: &Network| {
        let metrics: BTreeMap<u32, u32> =
            (network.adjacencies.iter().map(|a| (a.link, a.metric))).collect();
        let cost = |mask: u32| {
            let chosen = metrics.iter().filter(|(link, _)| mask >> **link & 1 == 1);
            chosen.map(|(_, metric)| u64::from(*metric)).sum::<u64>()
        };
        let connects = |mask: u32| {
            let mut reached = BTreeSet::from([Node::Router(router(0))]);
            while let Some(next) = (network.adjacencies.iter()).find(|a| {
                mask >> a.link & 1 == 1 && reached.contains(&a.from) && !reached.contains(&a.to)
            }) {
                reached.insert(next.to);
            }
            (network.egresses.iter()).all(|&egress| reached.contains(&Node::Router(egress)))
        };
        let mut masks: Vec<u32> = (0..1 << 10).map(|mask| mask << 1).collect();
        masks.sort_by_cached_key(|&mask| cost(mask));
        cost(masks.into_iter().find(|&mask| connects(mask)).unwrap())
    };
    let total = |network: &Network, bits: &[u32]| cost(&network.graph(), bits);
    compare(Objective::MinCost, networks(7, 10, 1), 2.0, total, optimum);
}

#[test]
fn min_bit_sets_is_within_twice_the_fewest_of_four_sets() {
    let sets = |network: &Network, bits: &[u32]| {
        let tree = Tree::new(0, bits.iter().copied());
        tree.sets(network.graph().bsl).unwrap().len() as u64
    };
    let optimum = |network: &Network| {
        let enough = |mask: &u32| network.suffices(|a| mask >> ((a.bit - 1) / 64) & 1 == 1);
        (0..16)
            .filter(enough)
            .map(u32::count_ones)
            .min()
            .unwrap()
            .into()
    };
    compare(
        Objective::MinBitSets,
        networks(8, 14, 4),
        2.0,
        sets,
        optimum,
    );
}

#[test]
fn min_bit_distance_is_exact() {
    let distance = |_: &Network, bits: &[u32]| {
        (bits.first().zip(bits.last())).map_or(0, |(low, high)| u64::from(high - low))
    };
    let optimum = |network: &Network| {
        let widths: Vec<u32> = (0..128).collect();
        widths.partition_point(|width| {
            let fits = |low: u32| network.suffices(|a| (low..=low + width).contains(&a.bit));
            !network.adjacencies.iter().any(|a| fits(a.bit))
        }) as u64
    };
    compare(
        Objective::MinBitDistance,
        networks(5, 7, 2),
        1.0,
        distance,
        optimum,
    );
}
