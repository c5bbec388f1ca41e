//! Tells a router that has changed its BFR-prefix from one that has fallen silent.
//!
//! Two things must both hold. The old node has left: its BGP session now speaks for another, or
//! its neighbours have no link to it. And a node that is heard has its name or one of its bits.

use std::net::IpAddr;

use foldhash::HashSet;

use super::graph::Node;
use super::survey::{Site, Survey};

/// Each as (old BFR-prefix, new).
pub fn renamed_routers(survey: &Survey) -> Vec<(IpAddr, IpAddr)> {
    let held = survey.sites.iter().filter(|(_, site)| site.held);
    let departed =
        held.filter(|(node, site)| site.successor.is_some() || survey.is_disowned(**node));
    let renamed =
        departed.filter_map(|(&old, site)| old.router().zip(heir(survey, old, site)?.router()));
    renamed.collect()
}

fn heir(survey: &Survey, old: Node, site: &Site) -> Option<Node> {
    let claims = || {
        let lists = survey.adjacencies.iter();
        lists.flat_map(|(id, list)| list.iter().map(|a| ((*id, a.bit), a.from, a.to)))
    };
    let bits: HashSet<_> = claims()
        .filter(|(_, from, _)| *from == old)
        .map(|(bit, ..)| bit)
        .collect();
    // The far end of a link may share its bit.
    let rivals = claims().filter(|(bit, _, to)| bits.contains(bit) && *to != old);
    let namesakes = survey
        .sites
        .iter()
        .filter(|(_, other)| site.name.is_some() && other.name == site.name);
    let mut lookalikes = rivals
        .map(|(_, from, _)| from)
        .chain(namesakes.map(|(node, _)| *node));
    lookalikes.find(|&node| {
        let Some(other) = survey
            .site(node)
            .filter(|other| other.in_bgp && !other.held)
        else {
            return false;
        };
        // A router with a name of its own has only been given the same bit.
        let is_distinct = site.name.is_some() && other.name.is_some() && site.name != other.name;
        site.successor
            .map_or(!is_distinct, |successor| successor == node)
    })
}
