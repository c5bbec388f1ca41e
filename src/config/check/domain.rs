//! The topology file.

use std::collections::HashSet;
use std::path::Path;

use super::sub_domain::{self, HIGHEST_METRIC};
use super::{Checked, distinct, each, in_range, interface_name, label, unicast, within};
use crate::bier::Mode;
use crate::config::domain::{Domain, Link, Router, SubDomain};
use crate::config::error::suggestion;
use crate::config::lab::{Lan, SWITCH};

pub fn domain(domain: &mut Domain, _directory: &Path) -> Checked {
    if domain.sub_domains.is_empty() {
        domain.sub_domains.push(SubDomain::default());
    }
    let sub_domains = &domain.sub_domains;
    distinct("sub-domain", "id", sub_domains.iter().map(|entry| entry.id))?;
    each("sub-domain", sub_domains, |entry| {
        sub_domain::bift_id(Some(entry.bift_id), entry.encapsulation, entry.max_si)
    })?;
    sub_domain::disjoint(
        sub_domains
            .iter()
            .map(|entry| (entry.id, entry.bift_id, entry.max_si)),
    )?;

    distinct(
        "router",
        "name",
        domain.routers.iter().map(|router| &router.name),
    )?;
    distinct(
        "router",
        "bfr-prefix",
        domain.routers.iter().map(|router| router.bfr_prefix),
    )?;
    let mut ids = HashSet::new();
    each("router", &domain.routers, |entry| {
        if let Some(id) = entry.bfr_id {
            require!(ids.insert(id), "bfr-id", "{id} is listed twice");
        }
        router(entry, sub_domains)
    })?;

    let routers: HashSet<&str> = domain.routers.iter().map(|router| &*router.name).collect();
    each("link", &domain.links, |entry| {
        link(entry, &routers, sub_domains)
    })?;
    lab(domain, &routers)
}

fn router(router: &Router, sub_domains: &[SubDomain]) -> Checked {
    label("name", &router.name)?;
    unicast("bfr-prefix", router.bfr_prefix)?;
    in_range("bfr-id", router.bfr_id, 1..=u16::MAX)?;
    within(
        "bfr-id",
        bits(
            router.bfr_id.map(u32::from).as_slice(),
            Mode::Bier,
            sub_domains,
        ),
    )?;
    each("addresses", &router.addresses, |&address| {
        unicast("", address)
    })?;
    distinct("decap", "", &router.decap)?;
    within("decap", bits(&router.decap, Mode::Te, sub_domains))
}

fn bits(bits: &[u32], mode: Mode, sub_domains: &[SubDomain]) -> Checked {
    for entry in sub_domains.iter().filter(|entry| entry.mode == mode) {
        for &bit in bits {
            sub_domain::bit("", bit, entry.bsl, entry.max_si)?;
        }
    }
    Ok(())
}

fn known(name: &str, kind: &str, names: &HashSet<&str>) -> Checked {
    require!(
        names.contains(name),
        "",
        "no {kind} is named `{name}`{}",
        suggestion(name, names.iter().copied())
    );
    Ok(())
}

fn link(link: &Link, routers: &HashSet<&str>, sub_domains: &[SubDomain]) -> Checked {
    each("ends", &link.ends, |end| known(end, "router", routers))?;
    require!(
        link.ends[0] != link.ends[1],
        "ends",
        "a link joins two different routers"
    );
    in_range("metric", link.metric, 1..=HIGHEST_METRIC)?;
    // Below this, Linux takes IPv6 off the interface.
    in_range("mtu", link.mtu, 1280..=u16::MAX)?;
    each("bits", &link.bits, |pair| bits(pair, Mode::Te, sub_domains))
}

fn lab(domain: &Domain, routers: &HashSet<&str>) -> Checked {
    let mut daemons = routers.clone();
    each("pce", &domain.pces, |pce| {
        require!(
            daemons.insert(&pce.name),
            "name",
            "another node is named `{}`",
            pce.name
        );
        Ok(())
    })?;
    let stopped = each("stopped", &domain.lab.stopped, |name| {
        known(name, "router or PCE", &daemons)
    });
    within("lab", stopped)?;
    let mut nodes = daemons;
    nodes.insert(SWITCH);
    distinct("lan", "name", domain.lans.iter().map(|lan| &lan.name))?;
    each("lan", &domain.lans, |entry| {
        lan(entry, routers)?;
        each("hosts", &entry.hosts, |host| {
            require!(nodes.insert(host), "", "another node is named `{host}`");
            Ok(())
        })
    })
}

fn lan(lan: &Lan, routers: &HashSet<&str>) -> Checked {
    interface_name("name", &lan.name)?;
    require!(
        !lan.routers.is_empty(),
        "routers",
        "a LAN needs at least one router"
    );
    distinct("routers", "", &lan.routers)?;
    each("routers", &lan.routers, |name| {
        known(name, "router", routers)
    })
}
