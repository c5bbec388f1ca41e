//! One set, and the links that it would gain for one purpose.

use std::collections::{BTreeMap, BTreeSet};

use super::mesh::{LastHops, Mesh};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Set {
    pub number: u32,
    /// Each takes one bit, which its ends share (RFC 9262 section 5.1.1).
    pub links: BTreeSet<usize>,
    pub decaps: BTreeSet<usize>,
    /// The bits that are still free.
    pub room: usize,
}

impl Set {
    pub fn decaps_at(&self, router: usize) -> bool {
        self.decaps.contains(&router)
    }

    pub fn gain(&mut self, links: BTreeSet<usize>) {
        self.room -= links.len();
        self.links.extend(links);
    }
}

/// Each step gives `None` if it cannot be done, or would take more than `budget` links.
#[derive(Clone)]
pub struct Extension<'a> {
    mesh: &'a Mesh,
    set: &'a Set,
    budget: usize,
    pub added: BTreeSet<usize>,
}

impl<'a> Extension<'a> {
    pub fn new(mesh: &'a Mesh, set: &'a Set, budget: usize) -> Self {
        Self {
            mesh,
            set,
            budget,
            added: BTreeSet::new(),
        }
    }

    fn has(&self, link: usize) -> bool {
        self.set.links.contains(&link) || self.added.contains(&link)
    }

    fn is_new(&self, link: usize) -> Option<bool> {
        let is_new = !self.has(link);
        (!is_new || !self.mesh.links[link].is_fixed).then_some(is_new)
    }

    fn add(&mut self, link: usize) -> Option<()> {
        if self.is_new(link)? {
            self.budget = self.budget.checked_sub(1)?;
            self.added.insert(link);
        }
        Some(())
    }

    fn add_way(&mut self, ends: [usize; 2], is_open: impl Fn(usize) -> bool) -> Option<()> {
        let is_new = |link| self.is_new(link).filter(|_| is_open(link));
        let way = self.mesh.thriftiest_way(ends, self.budget, is_new)?;
        way.into_iter().try_for_each(|link| self.add(link))
    }

    /// Of equally short ways, it follows the links that it has.
    pub fn add_shortest_way(&mut self, hops: &LastHops, mut router: usize) -> Option<()> {
        while let Some(&link) = hops[router]
            .iter()
            .min_by_key(|&&link| self.is_new(link).map_or(2, u8::from))
        {
            self.add(link)?;
            router = self.mesh.far_end(link, router);
        }
        Some(())
    }

    /// Joins each ingress to the egress by as few new links as it can.
    pub fn add_any_ways(
        &mut self,
        ingresses: &[usize],
        egress: usize,
        is_open: impl Fn(usize) -> bool + Copy,
    ) -> Option<()> {
        loop {
            let links = self.set.links.iter().chain(&self.added).copied();
            let parts = self.mesh.components(links.filter(|&link| is_open(link)));
            let Some(&apart) = ingresses.iter().find(|&&one| parts[one] != parts[egress]) else {
                return Some(());
            };
            self.add_way([egress, apart], is_open)?;
        }
    }

    /// The links between a router and others that are in the set.
    pub fn add_links_of(&mut self, router: usize) -> Option<()> {
        let mesh = self.mesh;
        for &link in mesh.links_of(router) {
            let others = mesh.links_of(mesh.far_end(link, router));
            if !mesh.links[link].is_fixed && others.iter().any(|&other| self.has(other)) {
                self.add(link)?;
            }
        }
        Some(())
    }

    /// Adds a second way round every link and router that has one in the mesh, whose blocks are
    /// given. Any single failure can then be repaired within the set, by a detour and by the PCE.
    /// On `None`, the ways that did fit have been added.
    pub fn brace(&mut self, blocks: &Blocks) -> Option<()> {
        let mut hopeless = BTreeSet::new();
        loop {
            let links = self.set.links.iter().chain(&self.added).copied();
            let links = BTreeSet::from_iter(links.filter(|&link| blocks.is_on_a_cycle(link)));
            let mut weaknesses = weaknesses(self.mesh, blocks, &links).into_iter();
            let Some(weakness) = weaknesses.find(|one| !hopeless.contains(one)) else {
                return Some(());
            };
            let mesh = self.mesh;
            let is_open = |link: usize| match weakness.part {
                Part::Link(weak) => link != weak,
                Part::Router(weak) => !mesh.links[link].ends.contains(&weak),
            };
            // A way that needs a link which is numbered by hand for other sets can never be had.
            let is_new = |link| self.is_new(link).filter(|_| is_open(link));
            match mesh.thriftiest_way(weakness.ends, usize::MAX, is_new) {
                Some(way) if way.len() > self.budget => return None,
                Some(way) => way.into_iter().try_for_each(|link| self.add(link))?,
                None => {}
            }
            hopeless.insert(weakness);
        }
    }
}

/// Those of a whole mesh.
pub struct Blocks {
    labels: Vec<usize>,
    sizes: Vec<usize>,
}

impl Blocks {
    pub fn of(mesh: &Mesh) -> Self {
        let labels = Vec::from_iter(mesh.blocks(&(0..mesh.links.len()).collect()).into_values());
        let mut sizes = vec![0; labels.len()];
        labels.iter().for_each(|&label| sizes[label] += 1);
        Self { labels, sizes }
    }

    pub fn is_on_a_cycle(&self, link: usize) -> bool {
        self.sizes[self.labels[link]] > 1
    }
}

/// A part whose failure would part two routers in the set, and not in the mesh.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Weakness {
    part: Part,
    ends: [usize; 2],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Router(usize),
    Link(usize),
}

/// Routers come first, for a way round one mends its links too.
fn weaknesses(mesh: &Mesh, whole: &Blocks, links: &BTreeSet<usize>) -> Vec<Weakness> {
    let own = mesh.blocks(links);
    let (mut firsts, mut sizes, mut found) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    for &link in links {
        *sizes.entry(own[&link]).or_insert(0) += 1;
        for router in mesh.links[link].ends {
            let first = *firsts.entry((router, whole.labels[link])).or_insert(link);
            found.extend((own[&first] != own[&link]).then(|| Weakness {
                part: Part::Router(router),
                ends: [first, link].map(|link| mesh.far_end(link, router)),
            }));
        }
    }
    let bridges = links.iter().filter(|link| sizes[&own[link]] == 1);
    found.extend(bridges.map(|&link| Weakness {
        part: Part::Link(link),
        ends: mesh.links[link].ends,
    }));
    found
}
