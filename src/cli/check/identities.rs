//! What must be unique in a domain, and what must be the same throughout it.

use std::collections::{BTreeMap, BTreeSet};

use super::files::{Files, Router};
use super::findings::{Findings, written};
use crate::bier::Mode;
use crate::config::agent::{Adjacency, AdjacencyKind, SubDomain};

pub fn check(files: &Files, findings: &mut Findings) {
    for (a, b) in pairs(&files.routers) {
        if a.prefix() == b.prefix() {
            findings.error(format!("{a} and {b} both have bfr-prefix {}", a.prefix()));
        }
        vpns(a, b, findings);
    }
    let sub_domains = files
        .routers
        .iter()
        .flat_map(|router| &router.config.sub_domains);
    let ids: BTreeSet<u8> = sub_domains.map(|sub_domain| sub_domain.id).collect();
    for id in ids {
        let members: Vec<_> = files.members(id).collect();
        agreement(id, &members, findings);
        let owners = owners_of_bits(&members);
        shared_bits(id, &owners, findings);
        for &(router, sub_domain) in &members {
            decap(router, sub_domain, findings);
        }
        for &(router, sub_domain) in &members {
            static_paths(router, sub_domain, &owners, findings);
        }
    }
}

fn vpns(a: &Router, b: &Router, findings: &mut Findings) {
    let of = |router: &Router| {
        router
            .config
            .interfaces
            .iter()
            .filter_map(|interface| interface.vpn)
            .collect::<Vec<_>>()
    };
    for ours in of(a) {
        for theirs in of(b)
            .iter()
            .filter(|theirs| (ours.rd == theirs.rd) != (ours.label == theirs.label))
        {
            findings.error(format!(
                "{a} gives VPN {} label {}, and {b} gives VPN {} label {}; each VPN has one label of its own",
                ours.rd, ours.label, theirs.rd, theirs.label
            ));
        }
    }
}

fn agreement(id: u8, members: &[(&Router, &SubDomain)], findings: &mut Findings) {
    for ((a, ours), (b, theirs)) in pairs(members) {
        if let Some(bfr_id) = ours.bfr_id.filter(|_| ours.bfr_id == theirs.bfr_id) {
            findings.error(format!(
                "{a} and {b} both have bfr-id {bfr_id} in sub-domain {id}"
            ));
        }
    }
    type Setting = fn(&SubDomain) -> String;
    let settings: [(_, _, Setting); 4] = [
        ("mode", true, |entry| written(entry.mode)),
        ("bsl", true, |entry| written(entry.bsl)),
        // A router that is reached only by routed adjacencies may differ; its links are checked.
        ("encapsulation", false, |entry| written(entry.encapsulation)),
        ("max-si", false, |entry| written(entry.max_si)),
    ];
    for (key, is_error, setting) in settings {
        let mut by_value: BTreeMap<String, Vec<&Router>> = BTreeMap::new();
        for (router, entry) in members {
            by_value.entry(setting(entry)).or_default().push(router);
        }
        let commonest = by_value.iter().max_by_key(|(_, routers)| routers.len());
        let Some((usual, [example, ..])) = commonest.map(|(value, routers)| (value, &routers[..]))
        else {
            continue;
        };
        for (value, routers) in by_value.iter().filter(|(value, _)| *value != usual) {
            for router in routers {
                findings.add(
                    is_error,
                    format!(
                        "{router} has {key} = {value} in sub-domain {id}, but {example} has {usual}"
                    ),
                );
            }
        }
    }
}

type Owners<'a> = BTreeMap<u32, Vec<(&'a Router, &'a Adjacency)>>;

fn owners_of_bits<'a>(members: &[(&'a Router, &'a SubDomain)]) -> Owners<'a> {
    let mut owners = Owners::new();
    for &(router, sub_domain) in members {
        for adjacency in &sub_domain.adjacencies {
            let bit = adjacency.bit.unwrap_or_default();
            owners.entry(bit).or_default().push((router, adjacency));
        }
    }
    owners
}

fn shared_bits(id: u8, owners: &Owners, findings: &mut Findings) {
    let leads_to = |adjacency: &Adjacency, router: &Router| {
        let mut members = adjacency.members_or_self().iter();
        members.any(|member| member.remote_prefix == Some(router.prefix()))
    };
    for (bit, owners) in owners {
        // Comparing each owner with the next is enough to name them all.
        for &[(a, ours), (b, theirs)] in owners.array_windows() {
            // The routers of a ring share its bit (RFC 9262 section 5.1.6).
            let is_ring = ours.dnc || theirs.dnc;
            if std::ptr::eq(a, b) || is_ring {
                continue;
            }
            let clash = format!("{a} and {b} both use bit {bit} in sub-domain {id}");
            if leads_to(ours, b) && leads_to(theirs, a) {
                findings.warn(format!("{clash}, for the two directions of one link"));
            } else {
                findings.error(format!("{clash}; give each adjacency its own"));
            }
        }
    }
}

/// In BIER-TE, a router with receivers needs a bit that delivers to them.
fn decap(router: &Router, sub_domain: &SubDomain, findings: &mut Findings) {
    let mut adjacencies = sub_domain.adjacencies.iter();
    if sub_domain.mode != Mode::Te
        || router.config.discovers()
        || adjacencies.any(|it| it.kind == AdjacencyKind::Decap)
    {
        return;
    }
    let id = sub_domain.id;
    let receiving = router.config.interfaces.iter().find(|interface| {
        interface.has_receivers() && interface.sub_domain.is_none_or(|own| own == id)
    });
    if let Some(interface) = receiving {
        findings.error(format!(
            "{router} has receivers on {}, but no decap adjacency in sub-domain {id}",
            interface.name
        ));
    }
}

fn static_paths(router: &Router, sub_domain: &SubDomain, owners: &Owners, findings: &mut Findings) {
    let paths = router.config.paths.iter();
    for path in paths.filter(|path| path.sub_domain.is_none_or(|id| id == sub_domain.id)) {
        let known = |bit: &u32| match sub_domain.mode {
            Mode::Te => owners.contains_key(bit),
            Mode::Bier => {
                let ids = sub_domain.bfers.iter().map(|bfer| bfer.bfr_id);
                ids.chain(sub_domain.bfr_id).any(|id| u32::from(id) == *bit)
            }
        };
        if let Some(bit) = path.bits.iter().find(|bit| !known(bit)) {
            findings.warn(format!(
                "{router}: path {} has bit {bit}, which no router in these files acts on",
                path.name
            ));
        }
    }
}

/// Each pair once.
fn pairs<T>(items: &[T]) -> impl Iterator<Item = (&T, &T)> {
    let later = move |(index, first)| {
        items
            .iter()
            .skip(index + 1)
            .map(move |second| (first, second))
    };
    items.iter().enumerate().flat_map(later)
}
