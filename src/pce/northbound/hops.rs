//! A tree as the routers that it passes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::bier::Tree;
use crate::pce::topology::{Kind, Node, Topology};

/// The greatest BIER TTL.
const MOST_HOPS: usize = 255;

type Branches = BTreeMap<Node, Vec<Node>>;

/// `None` in plain BIER, whose bits name no way.
pub fn hops(topology: &Topology, ingress: IpAddr, tree: &Tree) -> Option<String> {
    let graph = topology.graph(tree.sub_domain)?;
    let sets = graph.by_set(tree.bits()).map(|(_, bits)| {
        let mut branches = Branches::new();
        for link in bits.iter().flat_map(|&bit| graph.owners(bit)) {
            if link.kind != Kind::Decap && !graph.is_usurper(link) {
                branches.entry(link.from).or_default().push(link.to);
            }
        }
        below(
            topology,
            &mut branches,
            Node::Router(ingress),
            &mut Vec::new(),
        )
    });
    Some(Vec::from_iter(sets).join("; "))
}

/// Each router's branches are taken out as they are drawn, so that no bits can make it go round.
fn below(
    topology: &Topology,
    branches: &mut Branches,
    node: Node,
    above: &mut Vec<Node>,
) -> String {
    let mut children = branches.remove(&node).unwrap_or_default();
    // The two ends of a link may share its bit.
    children.retain(|child| above.last() != Some(child) && above.len() < MOST_HOPS);
    children.sort_unstable();
    above.push(node);
    let parts = Vec::from_iter(
        children
            .into_iter()
            .map(|child| below(topology, branches, child, above)),
    );
    above.pop();
    let name = topology.name(node);
    match &parts[..] {
        [] => name,
        [only] => format!("{name} → {only}"),
        _ => format!("{name} → {{{}}}", parts.join(", ")),
    }
}
