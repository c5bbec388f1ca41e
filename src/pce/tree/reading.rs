//! Reads the bits of one set back into a tree, as the routers would forward on them.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use super::Order;
use super::part::Part;
use crate::pce::topology::{Kind, Layer, State};

pub struct Reading<'a> {
    layer: &'a Layer,
    /// The edge into each vertex but the ingress.
    parents: HashMap<usize, usize>,
    pub deliveries: BTreeMap<IpAddr, Arrival>,
    /// The bits that no router on the tree is known to have.
    pub unread: Vec<u32>,
    /// The vertices on the tree whose links are not all known.
    pub frontier: Vec<usize>,
    /// Some link counts as working only because its far end has not been heard yet.
    pub presumed: bool,
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub edge: usize,
    pub cost: u64,
    /// Every adjacency on the way is up.
    pub works: bool,
}

impl<'a> Reading<'a> {
    pub fn new(part: &Part<'a>, bits: &[u32], order: Order) -> Self {
        let (layer, root) = (part.layer, part.root);
        let mut reading = Self {
            layer,
            parents: HashMap::new(),
            deliveries: BTreeMap::new(),
            unread: Vec::new(),
            frontier: Vec::new(),
            presumed: false,
        };
        let mut read = vec![false; bits.len()];
        let mut stack = vec![(root, 0, true)];
        while let Some((vertex, cost, reached)) = stack.pop() {
            if reached && order.patience.awaits_links(layer.vertices[vertex].node) {
                reading.frontier.push(vertex);
            }
            for (number, edge) in layer.edges_from(vertex) {
                let adjacency = &edge.adjacency;
                let Ok(place) = bits.binary_search(&adjacency.bit) else {
                    continue;
                };
                read[place] = true;
                if !order.constraints.admits(adjacency) {
                    continue;
                }
                let presumed =
                    adjacency.state == State::OneSided && order.patience.awaits_links(adjacency.to);
                reading.presumed |= presumed;
                let arrival = Arrival {
                    edge: number,
                    cost: cost + u64::from(adjacency.metric),
                    works: reached && (adjacency.state.is_sound() || presumed),
                };
                if adjacency.kind == Kind::Decap {
                    let router = adjacency.from.router();
                    (reading.deliveries).extend(router.map(|router| (router, arrival)));
                } else if edge.to != root && !reading.parents.contains_key(&edge.to) {
                    reading.parents.insert(edge.to, number);
                    stack.push((edge.to, arrival.cost, arrival.works));
                }
            }
        }
        let unread = bits.iter().zip(read).filter(|(_, read)| !read);
        reading.unread = unread.map(|(bit, _)| *bit).collect();
        reading
    }

    /// Adds to `part` the old way to a vertex, from the last point on it that `part` has.
    pub fn copy_way(&self, vertex: usize, part: &mut Part) {
        part.extend(vertex, |vertex| self.parents.get(&vertex).copied());
    }

    pub fn copy_branch(&self, decap: usize, part: &mut Part) {
        self.copy_way(self.layer.edges[decap].from, part);
        part.deliver(decap);
    }
}
