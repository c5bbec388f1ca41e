//! Takes an overdue router out of the way to others, though its bits are not known.
//!
//! Those bits must stay, for one may be its decap, and the others would give the roots a second
//! copy. But a router clears all its own bits (RFC 9262 section 4.4). So if packets pass every root
//! before they enter the silent router, its members are served and what it sends on does nothing.

use std::collections::BTreeSet;

use super::old_tree::OldTree;
use super::request::Silence;
use super::set_tree::{Labels, Pricing, SetTree};
use crate::pce::topology::{Adjacency, State};

/// Each root is tried as the first, at the cost of a search for each of the others.
const MOST_ROOTS: usize = 8;

/// The tree with one way through all the roots and then to the entries, if there is such a way.
pub fn reach_roots_first<'a>(
    old: &OldTree,
    tree: &SetTree<'a>,
    silence: &dyn Silence,
) -> Option<SetTree<'a>> {
    let roots = BTreeSet::from_iter(old.roots.iter().chain(&old.remembered).copied());
    let entries = Vec::from_iter(old.entries.iter().map(|(entry, _)| *entry));
    let is_simple = |&entry: &usize| !tree.has_reached(entry) && !roots.contains(&entry);
    if old.roots.is_empty() || roots.len() > MOST_ROOTS || !entries.iter().all(is_simple) {
        return None;
    }
    let is_confirmed =
        |link: &Adjacency| link.state.is_sound() && !silence.has_stale_links(link.from);
    roots.iter().find_map(|&first| {
        let mut tree = tree.clone();
        tree.barred.clone_from(&entries);
        let labels = tree.search_over(Pricing::Distance, is_confirmed);
        follow(&mut tree, &labels, first)?;

        let (mut last, mut passed) = (first, BTreeSet::from([first]));
        while passed.len() < roots.len() {
            let labels = tree.search_below(last, is_confirmed);
            let ahead = roots.difference(&passed).copied();
            last = ahead.min_by_key(|&root| labels[root].map_or(u64::MAX, |way| way.weight))?;
            follow(&mut tree, &labels, last)?;
            passed.insert(last);
        }
        tree.barred.clear();
        for &entry in &entries {
            let node = tree.layer.vertices[entry].node;
            let leads_in = |link: &Adjacency| link.to == node && link.state == State::OneSided;
            let labels = tree.search_below(last, |link| is_confirmed(link) || leads_in(link));
            follow(&mut tree, &labels, entry)?;
        }
        Some(tree)
    })
}

fn follow(tree: &mut SetTree, labels: &Labels, vertex: usize) -> Option<()> {
    labels[vertex]?;
    tree.extend(vertex, |vertex| labels[vertex]?.via);
    Some(())
}
