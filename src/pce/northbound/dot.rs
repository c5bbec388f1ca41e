//! The topology in Graphviz's language.

use std::collections::{BTreeMap, BTreeSet};

use super::state::trees;
use super::trees::is_shown;
use crate::api::Filter;
use crate::pce::knowledge::Knowledge;
use crate::pce::topology::{Adjacency, Kind, Node};

const HIGHLIGHT: &str = "\"#c2410c\"";

/// What the chosen trees use.
#[derive(Default)]
struct Highlights {
    bits: BTreeSet<(u8, u32)>,
    ingresses: BTreeSet<Node>,
    egresses: BTreeSet<Node>,
}

pub fn draw(known: &Knowledge, highlight: Option<&Filter>) -> String {
    let topology = &known.topology;
    let highlights = highlight
        .map(|filter| highlights(known, filter))
        .unwrap_or_default();
    let mut links: BTreeMap<(u8, u32), Vec<&Adjacency>> = BTreeMap::new();
    let mut decaps: BTreeMap<Node, Vec<String>> = BTreeMap::new();
    for (sub_domain, graph) in topology.graphs() {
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
    let nodes = topology.sites().map(|(node, _)| {
        let mut label = vec![topology.name(node)];
        label.extend(
            decaps
                .get(&node)
                .map(|bits| format!("decap {}", bits.join(","))),
        );
        node_line(node, &label, &highlights)
    });
    let edges = links
        .iter()
        .filter_map(|(&(sub_domain, _), link)| edge_line(sub_domain, link, &highlights));
    let body: String = nodes
        .chain(edges)
        .map(|line| format!("  {line};\n"))
        .collect();
    format!(
        "digraph domain {{\n  rankdir=LR;\n  node [fontname=\"sans-serif\", style=filled, fillcolor=white];\n  \
         edge [fontname=\"sans-serif\", fontsize=10, color=gray60, fontcolor=gray40];\n{body}}}"
    )
}

fn highlights(known: &Knowledge, filter: &Filter) -> Highlights {
    let mut highlights = Highlights::default();
    for chosen in trees(known).filter(|tree| is_shown(known, filter, *tree)) {
        if let Some(tree) = chosen.install.wanted() {
            let egresses = known.topology.egresses(tree).into_iter();
            highlights
                .bits
                .extend(tree.bits().iter().map(|&bit| (tree.sub_domain, bit)));
            highlights
                .ingresses
                .insert(Node::Router(chosen.router.prefix));
            highlights.egresses.extend(egresses.map(Node::Router));
        }
    }
    highlights
}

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

fn node_line(node: Node, label: &[String], highlights: &Highlights) -> String {
    let mut attributes = format!("label={}", quoted(label));
    if highlights.ingresses.contains(&node) {
        attributes += ", shape=box, penwidth=2.5";
    }
    if highlights.egresses.contains(&node) {
        attributes += ", fillcolor=\"#fed7aa\"";
    }
    format!("\"{node}\" [{attributes}]")
}

/// One line for both directions of a link, or an arrow for the one that a tree takes.
fn edge_line(sub_domain: u8, link: &[&Adjacency], highlights: &Highlights) -> Option<String> {
    let used = link
        .iter()
        .find(|adjacency| highlights.bits.contains(&(sub_domain, adjacency.bit)));
    let Adjacency {
        from,
        to,
        kind,
        bit,
        ..
    } = used.or(link.first())?;
    let worst = link.iter().map(|adjacency| adjacency.state).max()?;
    let style = if !worst.is_usable() {
        format!("label=\"{}\", style=dotted, dir=none", worst.shown())
    } else if used.is_some() {
        format!("label=\"{bit}\", color={HIGHLIGHT}, fontcolor={HIGHLIGHT}, penwidth=2.5")
    } else {
        let bits = Vec::from_iter(link.iter().map(|adjacency| adjacency.bit.to_string()));
        format!("label=\"{}\", dir=none", bits.join("/"))
    };
    let routed = if *kind == Kind::Routed {
        "style=dashed, "
    } else {
        ""
    };
    Some(format!("\"{from}\" -> \"{to}\" [{routed}{style}]"))
}
