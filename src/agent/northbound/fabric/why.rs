//! The adjacency and neighbour steps of `why`.

use super::problems::fault;
use crate::agent::fabric::{BitEntry, Fabric, Kind};
use crate::api::{Stage, Step};
use crate::bier::{Mode, Tree};
use crate::model::network::AdjacencyState;

/// Whether this router can send the tree's packets on their way.
pub fn explain_tree(fabric: &Fabric, tree: &Tree) -> Vec<Step> {
    let ours = entries_where(fabric, |entry| {
        entry.adjacency().sub_domain == tree.sub_domain
            && tree.bits().binary_search(&entry.bit).is_ok()
    });
    if let Some(broken) = unknown_bits_step(fabric, tree, &ours) {
        return vec![broken];
    }
    let mut bits = Vec::from_iter(ours.iter().map(|entry| entry.bit.to_string()));
    bits.dedup();
    let finding = format!("This router forwards on bits {}", bits.join(", "));
    vec![
        Step::ok(Stage::Adjacency, finding),
        neighbor_step(fabric, &ours),
    ]
}

/// The same for every adjacency, where the tree is not known.
pub fn explain_all(fabric: &Fabric) -> Step {
    neighbor_step(fabric, fabric.resolution().entries())
}

/// What keeps every packet from being delivered here, if anything does.
pub fn explain_arrival(fabric: &Fabric) -> Option<Step> {
    let mut adjacencies = fabric.adjacencies().iter();
    if !adjacencies.any(|adjacency| adjacency.kind == Kind::Decap) {
        let finding = "This router has no bit that delivers to it";
        let advice = if fabric.config().discovers() {
            "A PCE assigns it. See `bierctl status` here and there."
        } else {
            "Add an adjacency of type decap, or in plain BIER a bfr-id."
        };
        return Some(Step::broken(Stage::Adjacency, finding, advice));
    }
    // A tree can come round one dead link, so only the loss of all of them is certain.
    let links = entries_where(fabric, |entry| entry.adjacency().kind != Kind::Decap);
    let is_isolated = links.iter().all(|entry| fault(fabric, entry).is_some());
    let step = neighbor_step(fabric, &links);
    (is_isolated && !step.ok).then_some(step)
}

fn entries_where(fabric: &Fabric, test: impl Fn(&BitEntry) -> bool) -> Vec<BitEntry> {
    let entries = fabric.resolution().entries().iter();
    entries.filter(|entry| test(entry)).cloned().collect()
}

fn unknown_bits_step(fabric: &Fabric, tree: &Tree, ours: &[BitEntry]) -> Option<Step> {
    let id = tree.sub_domain;
    let is_ours = |bit: &u32| ours.binary_search_by_key(bit, |entry| entry.bit).is_ok();
    let (finding, advice) = match fabric.config().sub_domain(Some(id)).map(|sub| sub.mode) {
        None => (
            format!("This router has no sub-domain {id}"),
            "Add it to the config.",
        ),
        Some(Mode::Te) if ours.is_empty() => (
            "None of the tree's bits is an adjacency of this router".into(),
            "Compare `bierctl show bift` with the path's bits, or with the PCE's topology.",
        ),
        Some(Mode::Te) => return None,
        Some(Mode::Bier) => {
            let bit = tree.bits().iter().find(|bit| !is_ours(bit))?;
            (
                format!("BFR-id {bit} is not known in sub-domain {id}"),
                "Add it to `bfers`.",
            )
        }
    };
    Some(Step::broken(Stage::Adjacency, finding, advice))
}

/// A bit is broken only if the best of its alternatives is.
fn neighbor_step(fabric: &Fabric, entries: &[BitEntry]) -> Step {
    for alternatives in entries.chunk_by(BitEntry::is_alternative_to) {
        if let Some(best) = alternatives.iter().min_by_key(|entry| entry.via.state)
            && best.via.state != AdjacencyState::HeldDown
            && let Some(fault) = fault(fabric, best)
        {
            let finding = format!("{} (bit {})", fault.finding, best.bit);
            return Step::broken(Stage::Neighbor, finding, fault.advice);
        }
    }
    Step::ok(Stage::Neighbor, "Every next hop is up and resolved")
}
