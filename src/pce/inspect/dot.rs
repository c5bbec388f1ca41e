//! The topology in Graphviz's language.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::Filter;
use crate::pce::Pce;
use crate::pce::topology::{Adjacency, Kind, Node};

const HIGHLIGHT: &str = "\"#c2410c\"";

/// Names come from peers. Graphviz reads `\` sequences and `&` entities inside quotes.
fn quoted(lines: &[String]) -> String {
    let escape = |line: &String| {
        let printable = line.replace(char::is_control, "?");
        printable
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
    };
    format!(
        "\"{}\"",
        Vec::from_iter(lines.iter().map(escape)).join("\\n")
    )
}

/// What the chosen trees use.
#[derive(Default)]
struct Lit {
    bits: BTreeSet<(u8, u32)>,
    ingresses: BTreeSet<Node>,
    egresses: BTreeSet<Node>,
}

impl Pce {
    pub(super) fn dot(&self, highlight: Option<&Filter>) -> String {
        let mut lit = Lit::default();
        for (router, _, install) in highlight
            .into_iter()
            .flat_map(|filter| self.installs_in(filter))
        {
            if let Some(tree) = &install.wanted {
                lit.bits
                    .extend(tree.bits().iter().map(|&bit| (tree.sub_domain, bit)));
                lit.ingresses.insert(Node::Router(router.prefix));
                lit.egresses
                    .extend(self.egresses_of(tree).into_iter().map(Node::Router));
            }
        }
        let mut links: BTreeMap<(u8, u32), Vec<&Adjacency>> = BTreeMap::new();
        let mut decaps: BTreeMap<Node, Vec<String>> = BTreeMap::new();
        for (sub_domain, graph) in self.topology.graphs() {
            for adjacency in graph.adjacencies() {
                match adjacency.kind {
                    Kind::Decap => decaps
                        .entry(adjacency.from)
                        .or_default()
                        .push(adjacency.bit.to_string()),
                    _ => links
                        .entry((sub_domain, adjacency.link))
                        .or_default()
                        .push(adjacency),
                }
            }
        }
        let nodes = self
            .topology
            .sites()
            .map(|(node, _)| self.dot_node(node, decaps.get(&node), &lit));
        let edges = links
            .iter()
            .map(|(&(sub_domain, _), link)| dot_edge(sub_domain, link, &lit));
        let body: String = nodes
            .chain(edges)
            .map(|line| format!("  {line};\n"))
            .collect();
        format!(
            "digraph domain {{\n  rankdir=LR;\n  node [fontname=\"sans-serif\", style=filled, fillcolor=white];\n  \
             edge [fontname=\"sans-serif\", fontsize=10, color=gray60, fontcolor=gray40];\n{body}}}"
        )
    }

    fn dot_node(&self, node: Node, decaps: Option<&Vec<String>>, lit: &Lit) -> String {
        let mut label = vec![self.topology.name(node)];
        label.extend(decaps.map(|bits| format!("decap {}", bits.join(","))));
        let shape = if lit.ingresses.contains(&node) {
            ", shape=box, penwidth=2.5"
        } else {
            ""
        };
        let fill = if lit.egresses.contains(&node) {
            ", fillcolor=\"#fed7aa\""
        } else {
            ""
        };
        format!("\"{node}\" [label={}{shape}{fill}]", quoted(&label))
    }
}

/// One line for both directions of a link, or an arrow for the one that a tree takes.
fn dot_edge(sub_domain: u8, link: &[&Adjacency], lit: &Lit) -> String {
    let used = link
        .iter()
        .find(|adjacency| lit.bits.contains(&(sub_domain, adjacency.bit)));
    let Adjacency { from, to, kind, .. } = used.unwrap_or(&link[0]);
    let bits: Vec<_> = link
        .iter()
        .map(|adjacency| adjacency.bit.to_string())
        .collect();
    let style = match link
        .iter()
        .map(|adjacency| adjacency.state)
        .max()
        .filter(|worst| !worst.is_usable())
    {
        Some(worst) => format!("label=\"{}\", style=dotted, dir=none", worst.shown()),
        None => used.map_or(
            format!("label=\"{}\", dir=none", bits.join("/")),
            |adjacency| {
                format!(
                    "label=\"{}\", color={HIGHLIGHT}, fontcolor={HIGHLIGHT}, penwidth=2.5",
                    adjacency.bit
                )
            },
        ),
    };
    let routed = if *kind == Kind::Routed {
        "style=dashed, "
    } else {
        ""
    };
    format!("\"{from}\" -> \"{to}\" [{routed}{style}]")
}
