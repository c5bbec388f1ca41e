//! Between bits and the layout: reads the grants as sets, and gives bits to what the layout adds.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::census::is_alive;
use super::grants::{Grants, LinkKey, ends_of};
use super::layout::{Layout, Link, Mesh, Role, Set};
use crate::bier::{Bitmap, Bsl};
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Adjacency, Kind, Node};
use crate::pcep::model::{Charter, Parameters, Written, WrittenKind};

/// The hand-numbered part of the domain.
#[derive(Default)]
pub struct HandWritten {
    /// The routers that have each bit.
    pub claimants: BTreeMap<u32, BTreeSet<IpAddr>>,
    /// Those of routers that do not discover.
    adjacencies: Vec<Adjacency>,
}

impl HandWritten {
    pub fn find<'a>(
        known: &Knowledge,
        sub_domain: u8,
        written: impl Iterator<Item = (IpAddr, &'a Written)>,
    ) -> Self {
        let mut found = Self::default();
        for (prefix, own) in written.filter(|(_, own)| own.parameters.sub_domain == sub_domain) {
            for one in &own.adjacencies {
                found.claimants.entry(one.bit).or_default().insert(prefix);
            }
        }
        let topology = &known.topology;
        let all = topology
            .graph(sub_domain)
            .map_or(&[][..], |graph| graph.adjacencies());
        let is_by_hand =
            |one: &&Adjacency| topology.site(one.from).is_some_and(|site| !site.in_pcep);
        for adjacency in all.iter().filter(is_by_hand) {
            let claimants = found.claimants.entry(adjacency.bit).or_default();
            claimants.extend(adjacency.from.router());
            found.adjacencies.push(*adjacency);
        }
        found
    }

    pub fn is_empty(&self) -> bool {
        self.claimants.is_empty()
    }
}

/// The domain as the layout sees it. The assigned links come first in the mesh, in the order of `keys`.
pub struct Chart {
    pub mesh: Mesh,
    nodes: Vec<Node>,
    keys: Vec<LinkKey>,
    sets: BTreeMap<u32, Set>,
    parameters: Parameters,
}

struct Charting {
    bsl: Bsl,
    numbers: BTreeMap<Node, usize>,
    routers: Vec<Role>,
    links: Vec<Link>,
    /// The hand-numbered links, by their ends.
    fixed: BTreeMap<[usize; 2], usize>,
    sets: BTreeMap<u32, Set>,
}

impl Charting {
    fn number(&mut self, node: Node) -> usize {
        *self.numbers.entry(node).or_insert_with(|| {
            let is_fixed = true;
            self.routers.push(Role {
                is_fixed,
                ..Role::default()
            });
            self.routers.len() - 1
        })
    }

    fn set_of(&mut self, bit: u32) -> &mut Set {
        self.sets.entry(self.bsl.locate(bit).0).or_default()
    }

    fn add_decap(&mut self, node: Node, bit: u32) {
        let router = self.number(node);
        self.routers[router].is_egress |= self.routers[router].is_fixed;
        self.set_of(bit).decaps.insert(router);
    }

    fn add_fixed(&mut self, ends: [Node; 2], bit: u32, metric: u32, is_up: bool) {
        let mut ends = ends.map(|end| self.number(end));
        ends.sort_unstable();
        let link = *self.fixed.entry(ends).or_insert_with(|| {
            let (metrics, is_fixed) = ([metric.max(1); 2], true);
            self.links.push(Link {
                ends,
                metrics,
                is_up,
                is_fixed,
            });
            self.links.len() - 1
        });
        self.set_of(bit).links.insert(link);
    }

    fn add_assigned(&mut self, grants: &Grants, key: &LinkKey) {
        let ends = ends_of(key);
        let sightings = ends
            .each_ref()
            .map(|(prefix, cable)| grants.member(*prefix)?.neighborhood.sighting(cable));
        let any_metric = sightings
            .iter()
            .flatten()
            .next()
            .map_or(1, |seen| seen.metric);
        let link = Link {
            ends: ends
                .each_ref()
                .map(|(prefix, _)| self.number(Node::Router(*prefix))),
            metrics: sightings.map(|seen| seen.map_or(any_metric, |seen| seen.metric)),
            is_up: sightings
                .iter()
                .flatten()
                .all(|seen| is_alive(Some(seen.state))),
            is_fixed: ends.iter().any(|end| grants.link(end).is_none()),
        };
        let number = self.links.len();
        self.links.push(link);
        for bit in ends.iter().flat_map(|end| bits_at(grants, end)) {
            self.set_of(bit).links.insert(number);
        }
    }
}

fn bits_at(grants: &Grants, end: &LinkKey) -> Vec<u32> {
    let granted = grants
        .link(end)
        .into_iter()
        .flat_map(|link| link.bits.iter().copied());
    granted
        .chain(grants.written_on(end).map(|one| one.bit))
        .collect()
}

/// Gives each end of a link the bit that the other has in a set where it has none, as after the
/// loss of a state file.
pub fn complete_links(grants: &mut Grants, keys: &[LinkKey], charter: &Charter) {
    let set_of = |bit: u32| charter.parameters.bsl.locate(bit).0;
    for [a, b] in keys.iter().map(ends_of) {
        for (near, far) in [(&a, &b), (&b, &a)] {
            let own = bits_at(grants, near);
            let theirs = grants
                .link(far)
                .map_or(Vec::new(), |link| link.bits.clone());
            for bit in theirs {
                if !charter.supersedes(bit) && own.iter().all(|&own| set_of(own) != set_of(bit)) {
                    grants.add_bit(near, bit);
                }
            }
        }
    }
}

impl Chart {
    pub fn draw(
        known: &Knowledge,
        parameters: Parameters,
        grants: &Grants,
        keys: Vec<LinkKey>,
        by_hand: &HandWritten,
    ) -> Self {
        let mut chart = Charting {
            bsl: parameters.bsl,
            numbers: BTreeMap::new(),
            routers: Vec::new(),
            links: Vec::new(),
            fixed: BTreeMap::new(),
            sets: BTreeMap::new(),
        };
        for (&prefix, (member, grant)) in &grants.0 {
            let (node, own) = (Node::Router(prefix), &member.neighborhood);
            let router = chart.number(node);
            chart.routers[router] = Role {
                is_ingress: own.is_ingress,
                is_egress: own.is_egress,
                is_fixed: false,
            };
            grant
                .decaps
                .iter()
                .for_each(|&bit| chart.add_decap(node, bit));
        }
        keys.iter().for_each(|key| chart.add_assigned(grants, key));
        for (&prefix, (member, grant)) in &grants.0 {
            let written = member
                .neighborhood
                .written
                .iter()
                .flat_map(|own| &own.adjacencies);
            for one in written.filter(|one| !grant.links.iter().any(|link| one.is_on(&link.cable)))
            {
                match (one.kind, one.remote_prefix.filter(|far| *far != prefix)) {
                    (WrittenKind::Decap, _) => chart.add_decap(Node::Router(prefix), one.bit),
                    (WrittenKind::Connected | WrittenKind::Routed, Some(far)) => {
                        chart.add_fixed(
                            [prefix, far].map(Node::Router),
                            one.bit,
                            one.metric,
                            one.is_sound,
                        );
                    }
                    _ => {}
                }
            }
        }
        for one in &by_hand.adjacencies {
            if one.kind == Kind::Decap {
                chart.add_decap(one.from, one.bit);
            } else if one.from != one.to {
                chart.add_fixed(
                    [one.from, one.to],
                    one.bit,
                    one.metric,
                    one.state.is_usable(),
                );
            }
        }
        let listed = known
            .config
            .sources
            .iter()
            .flat_map(|source| source.ingress.iter().copied());
        let registrations = known.demand.sources.registrations_after(None);
        let registered =
            registrations.filter_map(|((at, _), _)| Some(known.routers.get(at)?.prefix));
        for ingress in listed.chain(registered).map(Node::Router) {
            if let Some(&router) = chart.numbers.get(&ingress) {
                chart.routers[router].is_ingress = true;
            }
        }
        let mut nodes = Vec::from_iter(chart.numbers);
        nodes.sort_unstable_by_key(|(_, number)| *number);
        Self {
            mesh: Mesh::new(chart.routers, chart.links),
            nodes: nodes.into_iter().map(|(node, _)| node).collect(),
            keys,
            sets: chart.sets,
            parameters,
        }
    }

    pub fn node(&self, router: usize) -> Node {
        self.nodes[router]
    }

    /// The numbers of the sets that pass the test.
    pub fn sets_where(&self, test: impl Fn(&Set) -> bool) -> Vec<u8> {
        let chosen = self.sets.iter().filter(|(_, set)| test(set));
        chosen
            .filter_map(|(&number, _)| number.try_into().ok())
            .collect()
    }

    /// Extends the sets, as if those in `without` were not there. No bit of the ledger is free.
    pub fn lay_out(&self, ledger: &Bitmap, without: &[u8]) -> Layout<'_> {
        let (bsl, most) = (self.parameters.bsl, self.parameters.most_sets());
        let mut taken = vec![0; most as usize];
        for bit in ledger.iter() {
            if let Some(count) = taken.get_mut(bsl.locate(bit).0 as usize) {
                *count += 1;
            }
        }
        let is_there = |number: u32| without.iter().all(|&gone| u32::from(gone) != number);
        let kept = self.sets.iter().filter(|(number, _)| is_there(**number));
        let sets = kept.map(|(&number, set)| Set {
            number,
            room: taken
                .get(number as usize)
                .map_or(0, |taken| bsl.bits() as usize - taken),
            ..set.clone()
        });
        let is_unused = |number: &u32| {
            taken[*number as usize] == 0 && is_there(*number) && !self.sets.contains_key(number)
        };
        let unused = (0..most).filter(is_unused).collect();
        Layout::extend(&self.mesh, bsl.bits() as usize, sets.collect(), unused)
    }

    /// People number upwards, so beside their bits ours go from the top of each set down.
    pub fn give_bits(&self, layout: &Layout, grants: &mut Grants, ledger: &Bitmap, from_top: bool) {
        let (bsl, empty) = (self.parameters.bsl.bits(), Set::default());
        for set in &layout.sets {
            let old = self.sets.get(&set.number).unwrap_or(&empty);
            let bits =
                (1..=bsl).map(|at| set.number * bsl + if from_top { bsl + 1 - at } else { at });
            let mut free = bits.filter(|&bit| !ledger.contains(bit));
            for (&router, bit) in set.decaps.difference(&old.decaps).zip(&mut free) {
                let prefix = self.nodes[router].router();
                if let Some((_, grant)) = prefix.and_then(|prefix| grants.0.get_mut(&prefix)) {
                    grant.decaps.push(bit);
                    grant.decaps.sort_unstable();
                }
            }
            for (&link, bit) in set.links.difference(&old.links).zip(&mut free) {
                for end in self.keys.get(link).into_iter().flat_map(ends_of) {
                    grants.add_bit(&end, bit);
                }
            }
        }
    }
}
