//! Which links and egresses each set has. It keeps no state, and only ever adds to the sets.
//!
//! A packet carries one set, so an egress is served from an ingress only if some set has its decap
//! bit and a whole way between the two. Egresses are taken region by region, and each goes to the set
//! that needs the fewest new bits for it, or else to a new one. A set gets the shortest ways from the
//! ingresses and a second way round each link and router, or as much of that as a set can hold.

mod extension;
mod mesh;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use self::extension::Set;
use self::extension::{Blocks, Extension};
use self::mesh::LastHops;
pub use self::mesh::{Link, Mesh, Role};

/// One part in so many of a new set is left for growth.
const GROWTH: usize = 8;
/// With more ingresses, their shortest ways would leave no room for egresses.
const MOST_SHORTEST: usize = 32;
/// So many of the cheapest sets are tried in full for each egress.
const TRIES: usize = 3;

#[derive(Clone, Copy)]
struct Style {
    is_shortest: bool,
    is_braced: bool,
}

/// From the best to the thriftiest.
const STYLES: [Style; 3] = [
    Style {
        is_shortest: true,
        is_braced: true,
    },
    Style {
        is_shortest: false,
        is_braced: true,
    },
    Style {
        is_shortest: false,
        is_braced: false,
    },
];

/// The links that a way may take.
#[derive(Clone, Copy, PartialEq)]
enum Over {
    AllLinks,
    WorkingLinks,
}

pub struct Layout<'a> {
    pub sets: Vec<Set>,
    /// Each an ingress and an egress that no set has room to join.
    pub unserved: BTreeSet<[usize; 2]>,
    mesh: &'a Mesh,
    blocks: Blocks,
    last_hops: BTreeMap<usize, LastHops>,
    /// Each egress with its ingresses, in the order of the regions.
    needs: Vec<(usize, Vec<usize>)>,
    bsl: usize,
    /// The numbers that new sets may have, the next one last.
    unused: Vec<u32>,
    /// The sets before this one were there already, and may be filled to the last bit.
    first_new: usize,
    reserve: usize,
}

impl<'a> Layout<'a> {
    /// `unused` has the numbers for new sets, in order.
    pub fn extend(mesh: &'a Mesh, bsl: usize, sets: Vec<Set>, mut unused: Vec<u32>) -> Self {
        unused.reverse();
        let needs = needs(mesh);
        let ingresses = BTreeSet::from_iter(needs.iter().flat_map(|(_, all)| all.iter().copied()));
        let shortest = ingresses
            .iter()
            .filter(|_| ingresses.len() <= MOST_SHORTEST);
        let fits_one_set = mesh.links.len() + needs.len() <= bsl;
        let mut layout = Self {
            first_new: sets.len(),
            reserve: if fits_one_set { 0 } else { bsl / GROWTH },
            sets,
            unserved: BTreeSet::new(),
            mesh,
            blocks: Blocks::of(mesh),
            last_hops: shortest.map(|&one| (one, mesh.last_hops(one))).collect(),
            needs,
            bsl,
            unused,
        };
        layout.serve_all(Over::AllLinks);
        if mesh.links.iter().any(|link| !link.is_up) {
            layout.serve_all(Over::WorkingLinks);
        }
        layout.improve();
        layout.place_other_links();
        layout
    }

    pub fn new_sets(&self) -> usize {
        self.sets.len() - self.first_new
    }

    fn is_open(&self, over: Over) -> impl Fn(usize) -> bool + Copy + use<'a> {
        let mesh = self.mesh;
        move |link| over == Over::AllLinks || mesh.links[link].is_up
    }

    fn serve_all(&mut self, over: Over) {
        let (mesh, is_open) = (self.mesh, self.is_open(over));
        let whole = mesh.components((0..mesh.links.len()).filter(|&link| is_open(link)));
        let parts_of =
            |set: &Set| mesh.components(set.links.iter().copied().filter(|&link| is_open(link)));
        let parts = Vec::from_iter(self.sets.iter().map(parts_of));
        for (egress, mut ingresses) in self.needs.clone() {
            let homes = self.sets.iter().zip(&parts);
            let homes = Vec::from_iter(homes.filter(|(set, _)| set.decaps.contains(&egress)));
            ingresses.retain(|&ingress| {
                whole[ingress] == whole[egress]
                    && homes
                        .iter()
                        .all(|(_, parts)| parts[ingress] != parts[egress])
                    && !self.unserved.contains(&[ingress, egress])
            });
            self.serve(egress, &ingresses, over);
        }
    }

    /// Ingresses that no one set can hold are shared among several.
    fn serve(&mut self, egress: usize, ingresses: &[usize], over: Over) {
        let styles = &STYLES[if over == Over::AllLinks { 0 } else { 2 }..];
        let mut styles = styles.iter();
        if ingresses.is_empty() || styles.any(|&style| self.place(egress, ingresses, style, over)) {
            return;
        }
        if let [ingress] = ingresses {
            self.unserved.insert([*ingress, egress]);
            return;
        }
        let (first, second) = ingresses.split_at(ingresses.len() / 2);
        self.serve(egress, first, over);
        self.serve(egress, second, over);
    }

    fn place(&mut self, egress: usize, ingresses: &[usize], style: Style, over: Over) -> bool {
        let ways = |set, budget: usize| {
            let has_decap = Set::decaps_at(set, egress);
            let budget = budget.checked_sub((!has_decap).into())?;
            let mut extension = Extension::new(self.mesh, set, budget);
            if !has_decap && self.mesh.routers[egress].is_fixed {
                return None;
            } else if style.is_shortest {
                for ingress in ingresses {
                    extension.add_shortest_way(self.last_hops.get(ingress)?, egress)?;
                }
                extension.add_links_of(egress)?;
            } else {
                extension.add_any_ways(ingresses, egress, self.is_open(over))?;
            }
            Some((extension.added.len() + usize::from(!has_decap), extension))
        };
        let complete = |mut extension: Extension| {
            let mut added = extension.added.iter();
            if style.is_braced && added.any(|&link| self.blocks.is_on_a_cycle(link)) {
                extension.brace(&self.blocks)?;
            }
            Some(extension.added)
        };
        let offers = self.sets.iter().enumerate().filter_map(|(at, set)| {
            let reserve = if at < self.first_new { 0 } else { self.reserve };
            Some((at, ways(set, set.room.saturating_sub(reserve))?))
        });
        let mut offers = Vec::from_iter(offers);
        offers.sort_by_key(|(_, (cost, _))| *cost);
        let mut best = offers.into_iter().take(TRIES);
        let in_old = best.find_map(|(at, (_, extension))| Some((Some(at), complete(extension)?)));

        // A style that fills half a new set with one egress would need a set for every few.
        let is_lavish = style.is_shortest && self.reserve > 0;
        let (empty, budget) = (Set::default(), self.bsl >> u8::from(is_lavish));
        let in_new = || Some((None, complete(ways(&empty, budget)?.1)?));
        let Some((at, links)) = in_old.or_else(|| self.unused.last().and_then(|_| in_new())) else {
            return false;
        };
        let Some(set) = at.or_else(|| self.open_set()).map(|at| &mut self.sets[at]) else {
            return false;
        };
        set.room -= usize::from(set.decaps.insert(egress));
        set.gain(links);
        true
    }

    fn open_set(&mut self) -> Option<usize> {
        self.sets.push(Set {
            number: self.unused.pop()?,
            room: self.bsl,
            ..Set::default()
        });
        Some(self.sets.len() - 1)
    }

    /// Links that came or went after a set was made may have left it weak, or its ways long.
    fn improve(&mut self) {
        for set in self.sets.iter_mut().filter(|set| !set.decaps.is_empty()) {
            let mut bracing = Extension::new(self.mesh, set, set.room);
            bracing.brace(&self.blocks);
            set.gain(bracing.added);

            let parts = self.mesh.components(set.links.iter().copied());
            let spare = set.room.saturating_sub(self.bsl / GROWTH / 2);
            let mut shortening = Extension::new(self.mesh, set, spare);
            for (&ingress, hops) in &self.last_hops {
                for &egress in set.decaps.iter().filter(|&&at| parts[at] == parts[ingress]) {
                    let mut trial = shortening.clone();
                    if trial.add_shortest_way(hops, egress).is_some() {
                        shortening = trial;
                    }
                }
            }
            set.gain(shortening.added);
        }
    }

    /// Every link gets a bit somewhere, so that it is watched and can carry detours.
    fn place_other_links(&mut self) {
        let placed =
            BTreeSet::from_iter(self.sets.iter().flat_map(|set| set.links.iter().copied()));
        let mesh = self.mesh;
        for (number, link) in mesh.links.iter().enumerate() {
            if link.is_fixed || placed.contains(&number) {
                continue;
            }
            let is_in = |set: &Set, end| mesh.links_of(end).iter().any(|at| set.links.contains(at));
            let sets = self.sets.iter().enumerate().filter(|(_, set)| set.room > 0);
            let best = sets.max_by_key(|(_, set)| {
                (
                    link.ends.iter().filter(|&&end| is_in(set, end)).count(),
                    set.room,
                )
            });
            if let Some(at) = best.map(|(at, _)| at).or_else(|| self.open_set()) {
                self.sets[at].gain([number].into());
            }
        }
    }
}

/// Where there is no ingress yet, the first egress stands in for one.
fn needs(mesh: &Mesh) -> Vec<(usize, Vec<usize>)> {
    let mut parts = BTreeMap::<usize, Vec<usize>>::new();
    for (router, part) in mesh.components(0..mesh.links.len()).into_iter().enumerate() {
        parts.entry(part).or_default().push(router);
    }
    let (mut needs, role) = (Vec::new(), |router: &usize| mesh.routers[*router]);
    for routers in parts.into_values() {
        let mut ingresses =
            Vec::from_iter(routers.iter().copied().filter(|at| role(at).is_ingress));
        if ingresses.is_empty() {
            ingresses.extend(routers.iter().find(|at| role(at).is_egress));
        }
        let order = ingresses.first().map(|&root| mesh.by_region(root));
        let order = order.unwrap_or_default();
        let places = BTreeMap::from_iter(order.iter().zip(0usize..));
        ingresses.sort_by_key(|ingress| places.get(ingress));
        for &egress in order.iter().filter(|at| role(at).is_egress) {
            // Between two routers that are numbered by hand, what is missing is meant to be.
            let is_ours = |ingress: &usize| !role(ingress).is_fixed || !role(&egress).is_fixed;
            needs.push((egress, ingresses.iter().copied().filter(is_ours).collect()));
        }
    }
    needs
}
