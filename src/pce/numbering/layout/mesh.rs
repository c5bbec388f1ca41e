//! The routers and links that are to be laid out, and the searches on them. Both go by number.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, VecDeque};

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub ends: [usize; 2],
    /// From each end.
    pub metrics: [u32; 2],
    pub is_up: bool,
    /// It is numbered by hand, and can be put in no other set.
    pub is_fixed: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Role {
    pub is_ingress: bool,
    pub is_egress: bool,
    /// It takes no bits from us.
    pub is_fixed: bool,
}

pub struct Mesh {
    pub routers: Vec<Role>,
    pub links: Vec<Link>,
    /// The links of each router.
    at: Vec<Vec<usize>>,
}

/// For each router, the last links of all the shortest ways to it from one ingress.
pub type LastHops = Vec<Vec<usize>>;

/// Union-find.
pub struct Groups(Vec<usize>);

impl Groups {
    fn new(size: usize) -> Self {
        Self((0..size).collect())
    }

    fn root(&mut self, mut item: usize) -> usize {
        while self.0[item] != item {
            self.0[item] = self.0[self.0[item]];
            item = self.0[item];
        }
        item
    }

    fn join(&mut self, a: usize, b: usize) {
        let [a, b] = [a, b].map(|item| self.root(item));
        self.0[a.max(b)] = a.min(b);
    }

    /// The lowest item of each item's group.
    fn labels(mut self) -> Vec<usize> {
        (0..self.0.len()).map(|item| self.root(item)).collect()
    }
}

impl Mesh {
    pub fn new(routers: Vec<Role>, links: Vec<Link>) -> Self {
        let mut at = vec![Vec::new(); routers.len()];
        for (number, link) in links.iter().enumerate() {
            link.ends.iter().for_each(|&end| at[end].push(number));
        }
        Self { routers, links, at }
    }

    pub fn links_of(&self, router: usize) -> &[usize] {
        &self.at[router]
    }

    pub fn far_end(&self, link: usize, near: usize) -> usize {
        let [a, b] = self.links[link].ends;
        a + b - near
    }

    fn metric(&self, link: usize, from: usize) -> u64 {
        let Link { ends, metrics, .. } = self.links[link];
        metrics[usize::from(ends[1] == from)].into()
    }

    /// For each router, the lowest one that these links join it to.
    pub fn components(&self, links: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut groups = Groups::new(self.routers.len());
        for [a, b] in links.map(|link| self.links[link].ends) {
            groups.join(a, b);
        }
        groups.labels()
    }

    /// Labels each of these links alike with those that it shares a cycle with. No single failure
    /// parts the routers of such a *block*.
    pub fn blocks(&self, links: &BTreeSet<usize>) -> BTreeMap<usize, usize> {
        let links = Vec::from_iter(links.iter().copied());
        let mut at = BTreeMap::<usize, Vec<usize>>::new();
        for (place, &link) in links.iter().enumerate() {
            for end in self.links[link].ends {
                at.entry(end).or_default().push(place);
            }
        }
        // A spanning forest: each router's depth, and the place of the link above it.
        let mut forest = HashMap::<usize, (usize, usize)>::new();
        for &root in at.keys() {
            let mut queue = VecDeque::from_iter((!forest.contains_key(&root)).then_some(root));
            forest.entry(root).or_insert((0, usize::MAX));
            while let Some(router) = queue.pop_front() {
                let depth = forest[&router].0 + 1;
                for &place in &at[&router] {
                    let next = self.far_end(links[place], router);
                    forest.entry(next).or_insert_with(|| {
                        queue.push_back(next);
                        (depth, place)
                    });
                }
            }
        }
        let mut groups = Groups::new(links.len());
        for (place, &link) in links.iter().enumerate() {
            let mut ends = self.links[link].ends;
            while ends[0] != ends[1] {
                let deeper = &mut ends[usize::from(forest[&ends[1]].0 > forest[&ends[0]].0)];
                let above = forest[deeper].1;
                groups.join(place, above);
                *deeper = self.far_end(links[above], *deeper);
            }
        }
        links.into_iter().zip(groups.labels()).collect()
    }

    pub fn last_hops(&self, ingress: usize) -> LastHops {
        let mut costs = vec![u64::MAX; self.routers.len()];
        let mut hops = vec![Vec::new(); self.routers.len()];
        let mut queue = BinaryHeap::from([Reverse((0, ingress))]);
        costs[ingress] = 0;
        while let Some(Reverse((cost, router))) = queue.pop() {
            if cost > costs[router] {
                continue;
            }
            for &link in &self.at[router] {
                let (next, total) = (self.far_end(link, router), cost + self.metric(link, router));
                if total < costs[next] {
                    costs[next] = total;
                    hops[next].clear();
                    queue.push(Reverse((total, next)));
                }
                hops[next].extend((total == costs[next]).then_some(link));
            }
        }
        hops
    }

    /// The way with the fewest new links, and of those the shortest. Returns only the new ones.
    /// `is_new` is `None` for a link that may not be used.
    pub fn thriftiest_way(
        &self,
        [start, end]: [usize; 2],
        most_new: usize,
        is_new: impl Fn(usize) -> Option<bool>,
    ) -> Option<Vec<usize>> {
        let mut settled = HashMap::<usize, Option<usize>>::new();
        let mut queue = BinaryHeap::from([Reverse((0, 0, start, None))]);
        while !settled.contains_key(&end) {
            let Reverse((new, cost, router, via)) = queue.pop()?;
            if settled.contains_key(&router) {
                continue;
            }
            settled.insert(router, via);
            for &link in &self.at[router] {
                let next = self.far_end(link, router);
                let leads_on = next == end || self.at[next].len() > 1;
                let Some(is_new) = is_new(link).filter(|_| leads_on) else {
                    continue;
                };
                let new = new + usize::from(is_new);
                if new <= most_new && !settled.contains_key(&next) {
                    queue.push(Reverse((
                        new,
                        cost + self.metric(link, router),
                        next,
                        Some(link),
                    )));
                }
            }
        }
        let (mut way, mut router) = (Vec::new(), end);
        while let Some(link) = settled[&router] {
            way.extend((is_new(link) == Some(true)).then_some(link));
            router = self.far_end(link, router);
        }
        Some(way)
    }

    /// The routers that `root` reaches, in an order that keeps each region together: depth first
    /// down its shortest ways, with the leaves of each router ahead of its other branches.
    pub fn by_region(&self, root: usize) -> Vec<usize> {
        let mut children = vec![Vec::new(); self.routers.len()];
        for (router, hops) in self.last_hops(root).iter().enumerate() {
            if let Some(&link) = hops.first() {
                children[self.far_end(link, router)].push(router);
            }
        }
        let (mut order, mut stack) = (Vec::new(), vec![root]);
        while let Some(router) = stack.pop() {
            order.push(router);
            let mut below = children[router].clone();
            below.sort_by_key(|&child| (children[child].is_empty(), Reverse(child)));
            stack.extend(below);
        }
        order
    }
}
