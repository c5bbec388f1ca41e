//! Interfaces with receivers or sources.

use std::path::Path;

use ipnet::IpNet;

use super::sub_domain::{FIRST_LABEL, HIGHEST_METRIC, LAST_LABEL, edge};
use super::{Checked, LONGEST_SOURCE_KEY, distinct, each, flow, in_range, interface_name};
use super::{key_file, multicast, senders, unicast, within};
use crate::bier::{Rd, is_ssm_group};
use crate::config::agent::{AgentConfig, ForwardWhen, Interface, ReceiverMode, Vpn};
use crate::model::tables::{ForwarderChoice, MAX_ENTRIES};
use crate::pcep::model::Neighborhood;

/// The groups that the static joins of one interface may come to.
const MOST_STATIC_JOINS: u64 = 65_536;
/// The longest that a query's QQIC field can say (RFC 3376 section 4.1.7).
const LONGEST_QUERY_INTERVAL: f64 = 31_744.0;
const LONGEST_NAME_IN_HELLOS: usize = 15;

pub fn all(config: &mut AgentConfig, directory: &Path) -> Checked {
    distinct(
        "interface",
        "name",
        config.interfaces.iter().map(|interface| &interface.name),
    )?;
    let mut vpns = Vec::new();
    let mut all_joins = 0;
    each("interface", &config.interfaces, |interface| {
        if !interface.is_pattern() {
            interface_name("name", &interface.name)?;
        }
        discovery(config, interface)?;
        if interface.is_lan() {
            edge(config, interface.sub_domain)?;
        } else if let Some(id) = interface.sub_domain {
            require!(
                config.sub_domain(Some(id)).is_some(),
                "sub-domain",
                "no [[sub-domain]] has id {id}"
            );
        }
        if let Some(own) = interface.vpn {
            within("vpn", vpn(own, &vpns))?;
            vpns.push(own);
        }
        xdp(config, interface)?;
        receivers(interface)?;
        sources(interface)?;
        let joins = interface
            .static_joins
            .iter()
            .map(|join| size(join.group.0))
            .sum::<u64>();
        require!(
            joins <= MOST_STATIC_JOINS,
            "static-joins",
            "these come to more than {MOST_STATIC_JOINS} groups"
        );
        all_joins += joins;
        require!(
            all_joins <= MAX_ENTRIES as u64,
            "static-joins",
            "the router's come to more than {MAX_ENTRIES} groups"
        );
        Ok(())
    })?;
    each("interface", &mut config.interfaces, |interface| {
        key_file(
            "source-key-file",
            interface.source_key_file.as_mut(),
            directory,
            LONGEST_SOURCE_KEY,
        )
    })
}

/// The addresses in a prefix, up to 2^32.
fn size(prefix: IpNet) -> u64 {
    1 << (prefix.max_prefix_len() - prefix.prefix_len()).min(32)
}

fn vpn(own: Vpn, earlier: &[Vpn]) -> Checked {
    require!(
        own.rd != Rd::GLOBAL,
        "rd",
        "0:0 is the global table; leave `vpn` out for that"
    );
    in_range("label", own.label, FIRST_LABEL..=LAST_LABEL)?;
    for Vpn { rd, label } in earlier {
        let agree = (*rd == own.rd) == (*label == own.label);
        require!(
            agree,
            "label",
            "another interface has label {label} for VPN {rd}; each VPN has one label of its own"
        );
    }
    Ok(())
}

fn discovery(config: &AgentConfig, interface: &Interface) -> Checked {
    super::risk_groups(&interface.risk_groups)?;
    in_range("metric", interface.metric, 1..=HIGHEST_METRIC)?;
    require!(
        !interface.is_pattern() || !interface.is_lan() || !interface.discover,
        "discover",
        "a pattern cannot make a LAN a core link; give that interface an entry with its own name"
    );
    if !interface.discover {
        return Ok(());
    }
    require!(
        interface.is_pattern() || interface.name.len() <= LONGEST_NAME_IN_HELLOS,
        "name",
        "hellos carry names of at most {LONGEST_NAME_IN_HELLOS} bytes; use the interface's own name"
    );
    require!(
        config.sub_domains.len() <= 1,
        "discover",
        "a PCE numbers one sub-domain, and this router has several"
    );
    let written = config
        .sub_domains
        .iter()
        .flat_map(|one| one.flat_adjacencies());
    let most = Neighborhood::MOST;
    require!(
        written.count() <= most,
        "discover",
        "a router that discovers has at most {most} hand-written adjacencies"
    );
    Ok(())
}

fn xdp(config: &AgentConfig, interface: &Interface) -> Checked {
    let mut adjacent = config.sub_domains.iter().flat_map(|sub_domain| {
        let adjacent = sub_domain.flat_adjacencies().flat_map(|it| &it.interface);
        adjacent.chain(sub_domain.neighbors.iter().map(|it| &it.interface))
    });
    let name = &interface.name;
    let in_userspace = config.router.forwarder == ForwarderChoice::Userspace;
    require!(
        !(interface.xdp && in_userspace),
        "xdp",
        "XDP is part of the kernel forwarder, and this router has forwarder = \"userspace\""
    );
    require!(
        !interface.spread || interface.core || interface.discover || adjacent.any(|it| it == name),
        "spread",
        "it is for BIER that arrives, and {name} has no adjacency, neighbour or core = true, and does not discover"
    );
    Ok(())
}

fn receivers(interface: &Interface) -> Checked {
    in_range("igmp-version", interface.igmp_version, 1..=3)?;
    in_range("mld-version", interface.mld_version, 1..=2)?;
    let interval = f64::from(interface.query_interval);
    in_range("query-interval", interval, 0.1..=LONGEST_QUERY_INTERVAL)?;
    in_range("max-groups", interface.max_groups, 1..=MAX_ENTRIES)?;
    require!(
        interface.forward == ForwardWhen::Always
            || interface.receivers == Some(ReceiverMode::Querier),
        "forward",
        "\"if-querier\" needs receivers = \"querier\""
    );
    require!(
        interface.forward == ForwardWhen::Always || !interface.pim,
        "forward",
        "with pim = true, PIM's designated router is the one that forwards; leave this out"
    );
    each(
        "allow-groups",
        interface.allow_groups.iter().flatten(),
        |&group| multicast("", group),
    )?;
    each("ssm-map", &interface.ssm_map, |mapping| {
        flow(Some(mapping.source.into()), mapping.group)?;
        unicast("source", mapping.source)
    })?;
    each("static-joins", &interface.static_joins, |join| {
        flow(join.source.map(IpNet::from), join.group)?;
        let group = join.group.0;
        let mapped = interface
            .ssm_map
            .iter()
            .any(|mapping| mapping.group.0.contains(&group));
        let served = join.source.is_some() || mapped || !is_ssm_group(group.addr());
        require!(
            served,
            "source",
            "{group} is source-specific (RFC 4607), so a join needs its source"
        );
        unicast("source", join.source)
    })
}

fn sources(interface: &Interface) -> Checked {
    distinct(
        "sources",
        "",
        interface.sources.iter().map(|prefix| prefix.0),
    )?;
    each("sources", &interface.sources, |&prefix| senders("", prefix))?;
    for (key, given) in [
        ("source-key-file", interface.source_key_file.is_some()),
        ("upstream-join", interface.upstream_join),
    ] {
        require!(
            !given || !interface.sources.is_empty(),
            key,
            "this needs `sources` on the interface"
        );
    }
    Ok(())
}
