//! Whether the PCEs and their topology files agree with the routers.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::files::{File, Files, Router};
use super::findings::{Findings, written};
use crate::bier::Mode;
use crate::config::agent::{Adjacency, AdjacencyKind, Pce};
use crate::config::domain::{self, Domain};
use crate::config::pce::PceConfig;
use crate::pcep::CodePoints;

pub fn check(files: &Files, findings: &mut Findings) {
    for controller in &files.controllers {
        sources(files, controller, findings);
        let listen = &controller.config.pce.listen;
        for router in &files.routers {
            for pce in &router.config.pces {
                if listen.contains(&SocketAddr::new(pce.address, pce.port)) {
                    session(router, pce, controller, findings);
                }
            }
        }
    }
    // Several PCEs may read one file.
    let mut checked = Vec::new();
    for topology in &files.topologies {
        if checked.contains(&&topology.config) {
            continue;
        }
        checked.push(&topology.config);
        shared_bits(topology, findings);
        for listed in &topology.config.routers {
            if let Some(router) = files
                .router(listed.bfr_prefix)
                .filter(|it| !it.is_assigned())
            {
                description(topology, listed, router, findings);
            }
        }
    }
}

fn shared_bits(topology: &File<Domain>, findings: &mut Findings) {
    let domain = &topology.config;
    let mut owners = BTreeMap::new();
    for router in &domain.routers {
        let name = &router.name;
        for (bit, _) in bits(domain, router) {
            if let Some(other) = owners.insert(bit, name).filter(|other| *other != name) {
                let is_one_link = domain.links.iter().any(|it| it.bits.contains(&[bit, bit]));
                let clash = format!("{topology}: routers {other} and {name} both use bit {bit}");
                findings.add(!is_one_link, clash);
            }
        }
    }
}

fn sources(files: &Files, controller: &File<PceConfig>, findings: &mut Findings) {
    for source in &controller.config.sources {
        let prefix = source.prefix.0;
        for router in source.ingress.iter().filter_map(|&it| files.router(it)) {
            let interfaces = router
                .config
                .interfaces
                .iter()
                .filter(|interface| interface.rd() == source.rd);
            let mut admitted = interfaces.flat_map(|interface| &interface.sources);
            if !admitted.any(|own| own.0.contains(&prefix) || prefix.contains(&own.0)) {
                findings.error(format!("{controller} has {router} as an ingress for {prefix}, but no interface there has it in `sources`"));
            }
        }
    }
}

fn session(router: &Router, pce: &Pce, controller: &File<PceConfig>, findings: &mut Findings) {
    let theirs = &controller.config.pce;
    let key =
        |file: &Option<crate::config::KeyFile>| file.as_ref().map(|file| file.content.clone());
    let ours = CodePoints::resolve(&[&router.config.code_points, &pce.code_points], &[]);
    let allowed = |address| {
        theirs
            .allow
            .iter()
            .any(|prefix| prefix.0.contains(&address))
    };
    for (wrong, what) in [
        (
            key(&pce.md5_key_file) != key(&theirs.md5_key_file),
            "do not have the same MD5 key",
        ),
        (
            pce.tls.is_some() != theirs.tls.is_some(),
            "do not both use TLS",
        ),
        (
            !pce.offer.iter().any(|draft| theirs.offer.contains(draft)),
            "have no draft in common in `offer`",
        ),
        (
            ours != CodePoints::resolve(&[&controller.config.code_points], &[]),
            "have different code points",
        ),
        (
            !pce.source_address.is_none_or(allowed),
            "disagree: the source-address is not in `allow`",
        ),
    ] {
        if wrong {
            findings.error(format!("{router} and its PCE {controller} {what}"));
        }
    }
}

/// The bits that a topology gives a router, each with the name of the router it leads to.
fn bits<'a>(domain: &'a Domain, router: &domain::Router) -> Vec<(u32, Option<&'a String>)> {
    let mut bits: Vec<_> = router.decap.iter().map(|&bit| (bit, None)).collect();
    for link in &domain.links {
        if let Some(side) = link.ends.iter().position(|end| *end == router.name) {
            bits.extend(
                link.bits
                    .iter()
                    .map(|pair| (pair[side], Some(&link.ends[1 - side]))),
            );
        }
    }
    bits
}

fn description(
    topology: &File<Domain>,
    listed: &domain::Router,
    router: &Router,
    findings: &mut Findings,
) {
    let domain = &topology.config;
    for entry in &domain.sub_domains {
        let id = entry.id;
        let Some(own) = router.sub_domain(id) else {
            findings.error(format!(
                "{topology} has sub-domain {id}, but {router} does not"
            ));
            continue;
        };
        for (key, theirs, ours) in [
            ("mode", written(entry.mode), written(own.mode)),
            ("bsl", written(entry.bsl), written(own.bsl)),
            (
                "bfr-id",
                written(listed.bfr_id.or(own.bfr_id)),
                written(own.bfr_id),
            ),
        ] {
            if theirs != ours {
                findings.error(format!(
                    "{topology} has {key} = {theirs} in sub-domain {id}, but {router} has {ours}"
                ));
            }
        }
        if entry.mode != Mode::Te {
            continue;
        }
        for (bit, far) in bits(domain, listed) {
            let far_router = domain.routers.iter().find(|it| Some(&it.name) == far);
            let prefix = far_router.map(|far| far.bfr_prefix);
            let is_as_described = |adjacency: &Adjacency| {
                (adjacency.kind == AdjacencyKind::Decap) == far.is_none()
                    && adjacency.remote_prefix.or(prefix) == prefix
            };
            let with_bit = own.adjacencies.iter().filter(|it| it.bit == Some(bit));
            let agrees = with_bit
                .flat_map(Adjacency::members_or_self)
                .any(is_as_described);
            if !agrees {
                let action = far.map_or("delivers".into(), |far| format!("forwards to {far}"));
                findings.error(format!("{topology} says that {} {action} on bit {bit}, but {router} has no such adjacency in sub-domain {id}", listed.name));
            }
        }
    }
}
