//! Sub-domains, their adjacencies and their neighbours.

use std::collections::HashSet;
use std::net::IpAddr;

use super::{Checked, distinct, each, in_range, interface_name, unicast};
use crate::bier::{Bift, Bsl, Encapsulation, Mode};
use crate::config::agent::{Adjacency, AdjacencyKind, AgentConfig, SubDomain};
use crate::config::error::Fault;

pub const LAST_LABEL: u32 = (1 << 20) - 1;
/// Lower labels have special meanings (RFC 3032 section 2.1).
pub const FIRST_LABEL: u32 = 16;
/// What the IGP Metric TLV of BGP-LS holds.
pub const HIGHEST_METRIC: u32 = (1 << 24) - 1;
/// Flows are spread over 60 ways, so a further member would get none.
const MOST_MEMBERS: usize = 60;

pub fn all(sub_domains: &[SubDomain], bfr_prefix: IpAddr) -> Checked {
    distinct(
        "sub-domain",
        "id",
        sub_domains.iter().map(|sub_domain| sub_domain.id),
    )?;
    let mut counters = 0;
    each("sub-domain", sub_domains, |sub_domain| {
        bift_id(
            Some(sub_domain.bift_id),
            sub_domain.encapsulation,
            sub_domain.max_si,
        )?;
        in_range("bfr-id", sub_domain.bfr_id, 1..=u16::MAX)?;
        in_range("nibble", sub_domain.nibble, 0..=15)?;
        each("routed-from", &sub_domain.routed_from, |&address| {
            unicast("", address)
        })?;
        match sub_domain.mode {
            Mode::Te => bier_te(sub_domain, bfr_prefix)?,
            Mode::Bier => plain_bier(sub_domain, bfr_prefix)?,
        }
        // Plain BIER counts what it delivers and what it cannot route as well.
        let extra = if sub_domain.mode == Mode::Bier { 2 } else { 0 };
        counters += sub_domain.flat_adjacencies().count() + sub_domain.neighbors.len() + extra;
        let most = Bift::COUNTERS;
        require!(
            counters <= most,
            "",
            "a router has at most {most} adjacencies and neighbors in all"
        );
        Ok(())
    })?;
    disjoint(
        sub_domains
            .iter()
            .map(|sub_domain| (sub_domain.id, sub_domain.bift_id, sub_domain.max_si)),
    )
}

/// The sub-domain in which an interface or a path meets the domain's edge. `None` where a PCE is
/// to assign it.
pub fn edge(config: &AgentConfig, id: Option<u8>) -> Result<Option<&SubDomain>, Fault> {
    if config.discovers() && config.sub_domains.is_empty() {
        require!(
            id.is_none(),
            "sub-domain",
            "the PCE chooses this router's sub-domain, so leave this out"
        );
        return Ok(None);
    }
    let Some(found) = config.sub_domain(id) else {
        let cause = match (id, config.sub_domains.len()) {
            (_, 0) => {
                "this needs a [[sub-domain]], and there is none; or have an interface `discover`"
                    .into()
            }
            (None, _) => "there are several sub-domains, so say which".into(),
            (Some(id), _) => format!("no [[sub-domain]] has id {id}"),
        };
        return Err(Fault::new(cause).under("sub-domain"));
    };
    require!(
        found.bfr_id.is_some() || config.discovers(),
        "",
        "an ingress or egress needs a `bfr-id`, and sub-domain {} has none",
        found.id
    );
    Ok(Some(found))
}

/// A packet's BIFT-id alone says which table it is for. Takes each id, first BIFT-id and last set.
pub fn disjoint(sub_domains: impl Iterator<Item = (u8, u32, u8)>) -> Checked {
    let mut taken: Vec<(u8, u32, u32)> = Vec::new();
    each("sub-domain", sub_domains, |(id, first, max_si)| {
        let last = first + u32::from(max_si);
        for (other, low, high) in &taken {
            let apart = last < *low || first > *high;
            require!(
                apart,
                "bift-id",
                "{first} to {last} overlaps sub-domain {other}'s {low} to {high}; each set needs its own"
            );
        }
        taken.push((id, first, last));
        Ok(())
    })
}

pub fn bift_id(first: Option<u32>, encapsulation: Encapsulation, max_si: u8) -> Checked {
    let lowest = match encapsulation {
        Encapsulation::Ethernet => 0,
        Encapsulation::Mpls => FIRST_LABEL,
    };
    in_range("bift-id", first, lowest..=LAST_LABEL - u32::from(max_si))
}

pub fn bit(key: &str, bit: u32, bsl: Bsl, max_si: u8) -> Checked {
    let last = bsl.number(max_si, bsl.bits());
    require!(bit != 0, key, "bits are numbered from 1");
    require!(
        bit <= last,
        key,
        "{bit} is past {last}, the last bit with bsl = {bsl} and max-si = {max_si}"
    );
    Ok(())
}

/// The BIFT-id that a neighbour on a link expects.
fn neighbor_bift_id(id: Option<u32>, sub_domain: &SubDomain) -> Checked {
    let known = id.is_some() || sub_domain.encapsulation == Encapsulation::Ethernet;
    require!(known, "bift-id", "under MPLS, give the neighbour's label");
    bift_id(id, sub_domain.encapsulation, sub_domain.max_si)
}

fn bier_te(sub_domain: &SubDomain, bfr_prefix: IpAddr) -> Checked {
    for (key, empty) in [
        ("bfers", sub_domain.bfers.is_empty()),
        ("neighbors", sub_domain.neighbors.is_empty()),
    ] {
        require!(
            empty,
            key,
            "this needs mode = \"bier\"; BIER-TE has `adjacencies`"
        );
    }
    let mut seen = HashSet::new();
    each("adjacencies", &sub_domain.adjacencies, |entry| {
        require!(entry.bit.is_some(), "bit", "an adjacency needs its bit");
        bit(
            "bit",
            entry.bit.unwrap_or_default(),
            sub_domain.bsl,
            sub_domain.max_si,
        )?;
        adjacency(entry, sub_domain, bfr_prefix)?;
        for member in entry.members_or_self() {
            let target = (
                member.kind,
                &member.interface,
                member.next_hop,
                member.remote_prefix,
            );
            require!(
                seen.insert((entry.bit, target)),
                "",
                "this adjacency is listed twice, which would duplicate packets"
            );
        }
        Ok(())
    })
}

fn adjacency(entry: &Adjacency, sub_domain: &SubDomain, bfr_prefix: IpAddr) -> Checked {
    let (name, needed, optional): (_, &[&str], &[&str]) = match entry.kind {
        AdjacencyKind::Decap => ("decap", &[], &[]),
        AdjacencyKind::Connected => (
            "connected",
            &["interface", "next-hop"],
            &["remote-prefix", "remote-bfr-id", "bift-id", "metric", "dnc"],
        ),
        AdjacencyKind::Routed => (
            "routed",
            &["remote-prefix", "bift-id"],
            &["remote-bfr-id", "metric", "dnc"],
        ),
        AdjacencyKind::Ecmp => ("ecmp", &["members"], &["metric"]),
    };
    for (key, given) in [
        ("interface", entry.interface.is_some()),
        ("next-hop", entry.next_hop.is_some()),
        ("remote-prefix", entry.remote_prefix.is_some()),
        ("remote-bfr-id", entry.remote_bfr_id.is_some()),
        ("bift-id", entry.bift_id.is_some()),
        ("metric", entry.metric.is_some()),
        ("dnc", entry.dnc),
        ("members", !entry.members.is_empty()),
    ] {
        let needed = needed.contains(&key);
        require!(given || !needed, key, "type = {name:?} needs this key");
        require!(
            !given || needed || optional.contains(&key),
            key,
            "type = {name:?} has no use for this key"
        );
    }
    if let Some(interface) = &entry.interface {
        interface_name("interface", interface)?;
        neighbor_bift_id(entry.bift_id, sub_domain)?;
    }
    unicast("next-hop", entry.next_hop)?;
    unicast("remote-prefix", entry.remote_prefix)?;
    require!(
        entry.remote_prefix != Some(bfr_prefix),
        "remote-prefix",
        "{bfr_prefix} is this router's own BFR-prefix"
    );
    in_range("remote-bfr-id", entry.remote_bfr_id, 1..=u16::MAX)?;
    in_range("metric", entry.metric, 1..=HIGHEST_METRIC)?;
    if entry.kind == AdjacencyKind::Routed {
        bift_id(entry.bift_id, Encapsulation::Ethernet, sub_domain.max_si)?;
        let alike = entry
            .remote_prefix
            .is_some_and(|remote| remote.is_ipv4() == bfr_prefix.is_ipv4());
        require!(
            alike,
            "remote-prefix",
            "a routed copy is sent from {bfr_prefix}, so it must be of that family"
        );
    }
    require!(
        entry.members.len() <= MOST_MEMBERS,
        "members",
        "there can be at most {MOST_MEMBERS}"
    );
    each("members", &entry.members, |member| {
        require!(
            member.bit.is_none(),
            "bit",
            "a member shares the bit of its ECMP adjacency"
        );
        let sends = matches!(
            member.kind,
            AdjacencyKind::Connected | AdjacencyKind::Routed
        );
        require!(sends, "type", "a member is connected or routed");
        adjacency(member, sub_domain, bfr_prefix)
    })
}

fn plain_bier(sub_domain: &SubDomain, bfr_prefix: IpAddr) -> Checked {
    let SubDomain {
        bsl,
        max_si,
        bfers,
        neighbors,
        ..
    } = sub_domain;
    require!(
        sub_domain.adjacencies.is_empty(),
        "adjacencies",
        "this needs mode = \"te\"; plain BIER has `bfers` and `neighbors`"
    );
    if let Some(own) = sub_domain.bfr_id {
        bit("bfr-id", own.into(), *bsl, *max_si)?;
    }
    distinct("bfers", "bfr-id", bfers.iter().map(|bfer| bfer.bfr_id))?;
    distinct("bfers", "prefix", bfers.iter().map(|bfer| bfer.prefix))?;
    each("bfers", bfers, |bfer| {
        bit("bfr-id", bfer.bfr_id.into(), *bsl, *max_si)?;
        // One list may be copied to every router, so it may name this one.
        let (our_id, our_prefix) = (
            Some(bfer.bfr_id) == sub_domain.bfr_id,
            bfer.prefix == bfr_prefix,
        );
        require!(
            our_id == our_prefix,
            "bfr-id",
            "this clashes with this router's own bfr-id or bfr-prefix"
        );
        unicast("prefix", bfer.prefix)
    })?;
    let hops = neighbors
        .iter()
        .map(|neighbor| format!("{} on {}", neighbor.address, neighbor.interface));
    distinct("neighbors", "address", hops)?;
    each("neighbors", neighbors, |neighbor| {
        interface_name("interface", &neighbor.interface)?;
        unicast("address", neighbor.address)?;
        neighbor_bift_id(neighbor.bift_id, sub_domain)
    })
}
