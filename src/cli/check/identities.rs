//! What must be unique in a domain, and what must be the same throughout it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Files, Findings, Router, pairs, written};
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
    for id in sub_domains
        .map(|sub_domain| sub_domain.id)
        .collect::<BTreeSet<_>>()
    {
        let members: Vec<_> = files.members(id).collect();
        agreement(id, &members, findings);
        let owners = bits(id, &members, findings);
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
        let mut camps: BTreeMap<String, Vec<&Router>> = BTreeMap::new();
        for (router, entry) in members {
            camps.entry(setting(entry)).or_default().push(router);
        }
        let Some((usual, most)) = camps.iter().max_by_key(|(_, routers)| routers.len()) else {
            continue;
        };
        for (value, routers) in camps.iter().filter(|(value, _)| *value != usual) {
            for router in routers {
                findings.add(
                    is_error,
                    format!(
                        "{router} has {key} = {value} in sub-domain {id}, but {} has {usual}",
                        most[0]
                    ),
                );
            }
        }
    }
}

type Owners<'a> = BTreeMap<u32, Vec<(&'a Router, &'a Adjacency)>>;

fn bits<'a>(
    id: u8,
    members: &[(&'a Router, &'a SubDomain)],
    findings: &mut Findings,
) -> Owners<'a> {
    let mut owners = Owners::new();
    for &(router, sub_domain) in members {
        for adjacency in &sub_domain.adjacencies {
            owners
                .entry(adjacency.bit.unwrap_or_default())
                .or_default()
                .push((router, adjacency));
        }
    }
    for (bit, owners) in &owners {
        // Comparing each with the next is enough to name them all.
        for ((a, ours), (b, theirs)) in owners.iter().zip(&owners[1..]) {
            let leads_to = |adjacency: &Adjacency, router: &Router| {
                adjacency
                    .legs()
                    .iter()
                    .any(|leg| leg.remote_prefix == Some(router.prefix()))
            };
            let clash = format!("{a} and {b} both use bit {bit} in sub-domain {id}");
            if std::ptr::eq(*a, *b) {
                continue;
            } else if ours.dnc || theirs.dnc {
                // A ring shares its bit (RFC 9262 section 5.1.6).
            } else if leads_to(ours, b) && leads_to(theirs, a) {
                findings.warn(format!("{clash}, for the two directions of one link"));
            } else {
                findings.error(format!("{clash}; give each adjacency its own"));
            }
        }
    }
    for (router, sub_domain) in members.iter().filter(|(_, entry)| entry.mode == Mode::Te) {
        let delivers = sub_domain
            .adjacencies
            .iter()
            .any(|adjacency| adjacency.kind == AdjacencyKind::Decap);
        let config = &router.config;
        let receiving = config.interfaces.iter().find(|interface| {
            let receives = interface.receivers.is_some() || !interface.static_joins.is_empty();
            receives && interface.sub_domain.is_none_or(|own| own == id)
        });
        if let Some(interface) = receiving.filter(|_| !delivers) {
            findings.error(format!(
                "{router} has receivers on {}, but no decap adjacency in sub-domain {id}",
                interface.name
            ));
        }
    }
    owners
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
