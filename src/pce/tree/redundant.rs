//! Maximally redundant trees: two ways to every router that share only what all ways share.
//!
//! The graph is taken in one *ear* at a time (Médard et al., 1999). An ear is a path of new vertices
//! between two that are in already. The vertices are kept in one order, in which each ear ascends.
//! The first tree comes to a vertex from below and the second from above, so their ways never meet.
//! A part that hangs from a single vertex is a *block* with that vertex as its root, which counts
//! as both below and above the rest.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::request::Constraints;
use crate::pce::topology::{Edge, Kind, Layer, RedundantTrees};

/// One way along a link that works both ways. The two from a common root to two ingresses have no edges.
#[derive(Clone, Copy)]
struct Step {
    to: usize,
    /// Both ways along a link have the same.
    link: usize,
    metric: u64,
    forward: Option<usize>,
    backward: Option<usize>,
}

struct Ears {
    steps: Vec<Vec<Step>>,
    order: Vec<usize>,
    /// For each vertex that is in, the root of its block.
    block_roots: Vec<Option<usize>>,
    trees: RedundantTrees,
}

/// `ingresses` may be the same vertex twice.
pub fn redundant_trees(
    layer: &Layer,
    ingresses: [usize; 2],
    constraints: &Constraints,
) -> RedundantTrees {
    let size = layer.vertices.len();
    let mut steps = two_way_steps(layer, constraints);
    steps.push(Vec::new());
    let root = if ingresses[0] == ingresses[1] {
        ingresses[0]
    } else {
        size
    };
    for (ingress, link) in ingresses
        .into_iter()
        .zip(layer.edges.len()..)
        .filter(|_| root == size)
    {
        let step = |to| Step {
            to,
            link,
            metric: 0,
            forward: None,
            backward: None,
        };
        steps[root].push(step(ingress));
        steps[ingress].push(step(root));
    }
    let mut ears = Ears {
        steps,
        order: vec![root],
        block_roots: vec![None; size + 1],
        trees: [vec![None; size + 1], vec![None; size + 1]],
    };
    ears.block_roots[root] = Some(root);
    // Breadth first, so that ears start near the root and ways stay short.
    let (mut reached, mut next) = (vec![root], 0);
    while let Some(&start) = reached.get(next) {
        next += 1;
        for first in ears.steps[start].clone() {
            if ears.block_roots[first.to].is_none() {
                reached.extend(ears.add(start, first));
            }
        }
    }
    ears.trees
}

fn two_way_steps(layer: &Layer, constraints: &Constraints) -> Vec<Vec<Step>> {
    let is_open = |edge: &Edge| {
        let link = &edge.adjacency;
        link.kind != Kind::Decap && link.state.is_sound() && constraints.admits(link)
    };
    let mut steps = vec![Vec::new(); layer.vertices.len()];
    for (forward, edge) in layer
        .edges
        .iter()
        .enumerate()
        .filter(|(_, edge)| is_open(edge))
    {
        let is_reverse = |(_, back): &(usize, &Edge)| {
            let (there, back_again) = (&edge.adjacency, &back.adjacency);
            let is_same_link = there.kind == Kind::Routed || there.link == back_again.link;
            back.to == edge.from && there.kind == back_again.kind && is_same_link && is_open(back)
        };
        let reverse = layer.edges_from(edge.to).find(is_reverse);
        if let Some((backward, _)) = reverse.filter(|_| edge.from < edge.to) {
            let metric = edge.adjacency.metric.into();
            let step = |to, out, back| Step {
                to,
                link: forward,
                metric,
                forward: Some(out),
                backward: Some(back),
            };
            steps[edge.from].push(step(edge.to, forward, backward));
            steps[edge.to].push(step(edge.from, backward, forward));
        }
    }
    steps
}

impl Ears {
    /// Takes in the ear that starts with this step, and returns its vertices.
    fn add(&mut self, start: usize, first: Step) -> Vec<usize> {
        let Some(mut ear) = self.shortest_ear(start, first) else {
            // A bridge, which both trees must cross.
            self.block_roots[first.to] = Some(start);
            self.order.push(first.to);
            self.trees
                .iter_mut()
                .for_each(|tree| tree[first.to] = first.forward);
            return vec![first.to];
        };
        let end = ear.last().map_or(start, |step| step.to);
        let place = |vertex| self.order.iter().position(|other| *other == vertex);
        let (block_root, is_ascending) = if end == start || self.block_roots[end] == Some(start) {
            (Some(start), true)
        } else if self.block_roots[start] == Some(end) {
            (Some(end), false)
        } else {
            (self.block_roots[start], place(start) < place(end))
        };
        let upper = place(if is_ascending { end } else { start }).filter(|_| end != start);
        let (from_start, from_end) = if is_ascending { (0, 1) } else { (1, 0) };
        for pair in ear.windows(2) {
            let vertex = pair[0].to;
            self.block_roots[vertex] = block_root;
            self.trees[from_start][vertex] = pair[0].forward;
            self.trees[from_end][vertex] = pair[1].backward;
        }
        ear.pop();
        let mut vertices = Vec::from_iter(ear.iter().map(|step| step.to));
        if !is_ascending {
            vertices.reverse();
        }
        let at = upper.unwrap_or(self.order.len());
        self.order.splice(at..at, vertices.iter().copied());
        vertices
    }

    /// It comes back to `start` only if no other vertex that is in can be reached.
    fn shortest_ear(&self, start: usize, first: Step) -> Option<Vec<Step>> {
        // Each vertex with the one before it, and the step between them.
        let mut settled = HashMap::from([(first.to, (start, first))]);
        let (mut frontier, mut closing) = (BinaryHeap::new(), None);
        let (mut weight, mut vertex) = (0, first.to);
        let last = loop {
            let onward = self.steps[vertex].iter().enumerate();
            let others = onward.filter(|(_, step)| step.link != first.link);
            frontier.extend(
                others.map(|(number, step)| Reverse((weight + step.metric, vertex, number))),
            );
            let mut ways = std::iter::from_fn(|| frontier.pop());
            let next = ways.find_map(|Reverse((weight, from, number))| {
                let step = self.steps[from][number];
                if step.to == start {
                    closing.get_or_insert((from, step));
                }
                (step.to != start && !settled.contains_key(&step.to))
                    .then_some((weight, from, step))
            });
            match next {
                None => break closing?,
                Some((_, from, step)) if self.block_roots[step.to].is_some() => break (from, step),
                Some((further, from, step)) => {
                    settled.insert(step.to, (from, step));
                    (weight, vertex) = (further, step.to);
                }
            }
        };
        let backwards = std::iter::successors(Some(last), |(from, _)| settled.get(from).copied());
        let mut ear = Vec::from_iter(backwards.map(|(_, step)| step));
        ear.reverse();
        Some(ear)
    }
}
