//! What `status` has to say about membership.

use std::net::IpAddr;
use std::time::Instant;

use crate::agent::receivers::{Lan, LanInterface, Receivers, WIDEST_PREFIX_BITS, describe_refusal};
use crate::config::agent::{ForwardWhen, ReceiverMode};
use crate::membership::{Family, Ignored, Role, Version};
use crate::model::network::{Bridge, ReversePathFilter};

pub fn problems(receivers: &Receivers, now: Instant) -> Vec<String> {
    let lans = receivers.lans().values();
    let own = lans.flat_map(|lan| lan_problems(lan, now));
    own.chain(super::pim::problems(receivers, now)).collect()
}

pub fn lan_problems(lan: &Lan, now: Instant) -> Vec<String> {
    let mut problems = Vec::from_iter(upstream_problem(lan));
    let limits = [
        Ignored::GroupLimit,
        Ignored::SourceLimit,
        Ignored::ShareLimit,
    ];
    problems.extend(
        limits
            .into_iter()
            .filter_map(|limit| limit_problem(lan, limit, now)),
    );
    // A link that is missing or down is reported with the other links.
    let (Some(mode), Some(_)) = (
        lan.interface().config().receivers,
        lan.interface().ifindex(),
    ) else {
        return problems;
    };
    problems.extend(bridge_problems(lan, mode));
    problems.extend(silence_problem(lan));
    if mode == ReceiverMode::Querier {
        for family in Family::BOTH {
            problems.extend(querier_problems(lan, family, now));
        }
    }
    problems.extend(overflow_problem(lan, now));
    problems.extend(programs_problem(lan));
    problems
}

fn overflow_problem(lan: &Lan, now: Instant) -> Option<String> {
    let timing = lan.router().querier(Family::V4).timing();
    let latest = lan.refusals().latest(Ignored::Overflow)?;
    (now < latest + timing.membership_interval()).then(|| format!(
        "{0}: reports come faster than they can be read, so joins may be late, and members are kept \
         meanwhile; find the host with `tcpdump -eni {0} igmp or icmp6`",
        lan.interface().name()
    ))
}

/// What keeps a group from the router's own programs.
fn programs_problem(lan: &Lan) -> Option<String> {
    let (name, link, programs) = (
        lan.interface().name(),
        lan.interface().link()?,
        lan.programs(),
    );
    let first = programs.groups().first()?;
    if let Some(failure) = programs.failure() {
        return Some(format!(
            "{name}: a program on this router has joined {first}, but cannot be reached: {failure}; \
             that needs CAP_NET_ADMIN, `lo` to be up, and the kernel's cls_bpf and act_mirred"
        ));
    }
    let is_filtered = |source: Option<IpAddr>| {
        let route = source.and_then(|source| programs.route(source));
        match link.reverse_path_filter {
            ReversePathFilter::Off => false,
            ReversePathFilter::Loose => route.is_some_and(<[u32]>::is_empty),
            ReversePathFilter::Strict => {
                route.map_or(source.is_none(), |by| !by.contains(&link.index))
            }
        }
    };
    let mut groups = programs.groups().iter().filter(|group| group.is_ipv4());
    let group = groups.find(|&&group| lan.want(group).joins().any(is_filtered))?;
    Some(format!(
        "{name}: a program on this router has joined {group}, which rp_filter drops; set \
         net.ipv4.conf.all.rp_filter and that of {name} to 0, or to 2 with a route to the source"
    ))
}

fn upstream_problem(lan: &Lan) -> Option<String> {
    let (name, unjoined) = (lan.interface().name(), lan.upstream().unjoined());
    let flow = unjoined.first()?;
    Some(format!(
        "{name}: upstream-join skips {} flow(s), such as {flow}, for having too many groups; \
         use prefixes of at most {} groups, or make this a router port of the switch",
        unjoined.len(),
        1 << WIDEST_PREFIX_BITS
    ))
}

fn bridge_problems(lan: &Lan, mode: ReceiverMode) -> Vec<String> {
    let (interface, name) = (lan.interface(), lan.interface().name());
    let has_lost_election = Family::BOTH
        .into_iter()
        .any(|family| other_querier(lan, family).is_some());
    // The bridge takes us for a router only while our queries win.
    let needs_router_port = mode == ReceiverMode::Listen || has_lost_election;
    match (mode, interface.bridge()) {
        (ReceiverMode::Bridge, None) => vec![format!(
            "{name} is not a bridge, so it is only listened to; \
             set receivers to \"querier\" or \"listen\""
        )],
        (ReceiverMode::Bridge, Some(bridge)) if !bridge.snooping => vec![format!(
            "{name}: snooping is off, as happens when the bridge's table outgrows \
             mcast_hash_max ({}); members are kept, and every port is flooded; \
             run `ip link set {name} type bridge mcast_hash_max {} mcast_snooping 1`",
            bridge.hash_max,
            u64::from(bridge.hash_max) * 4
        )],
        (ReceiverMode::Bridge, Some(bridge)) => {
            let families = Family::BOTH.into_iter();
            families
                .filter_map(|family| snooping_version_problem(interface, bridge, family))
                .collect()
        }
        (_, Some(bridge)) if bridge.snooping && !bridge.permanent_router && needs_router_port => {
            vec![format!(
                "{name}: we are not the querier, so the bridge may keep IGMPv1, IGMPv2 and \
                 MLDv1 reports from us; run `ip link set {name} type bridge mcast_router 2`"
            )]
        }
        _ => Vec::new(),
    }
}

fn snooping_version_problem(
    interface: &LanInterface,
    bridge: &Bridge,
    family: Family,
) -> Option<String> {
    let (key, number) = match family {
        Family::V4 => ("igmp", bridge.igmp_version),
        Family::V6 => ("mld", bridge.mld_version),
    };
    let (name, snoops) = (interface.name(), Version::numbered(family, number));
    (snoops < Version::V3 && interface.version(family) == Version::V3).then(|| {
        format!(
            "{name}: the bridge runs {}, so its table has no sources: a join of one source is \
             ignored in the SSM range, and gets every source elsewhere; run `ip link set {name} \
             type bridge mcast_{key}_version {}`, or accept it with {key}-version = {number}",
            snoops.name(family),
            Version::V3.number(family)
        )
    })
}

fn silence_problem(lan: &Lan) -> Option<String> {
    let lacking = Family::BOTH
        .into_iter()
        .filter(|&family| lan.lacks_querier(family));
    let protocols = Vec::from_iter(lacking.map(Family::protocol)).join(" or ");
    let (name, bridge) = (lan.interface().name(), lan.interface().bridge());
    let or_bridge = bridge.map_or("", |_| ", or mcast_querier 1 on the bridge");
    (!protocols.is_empty()).then(|| {
        format!(
            "{name}: no {protocols} querier is heard, so groups will age out; \
             set receivers = \"querier\"{or_bridge}"
        )
    })
}

/// The querier, if that is another router.
fn other_querier(lan: &Lan, family: Family) -> Option<IpAddr> {
    let querier = lan.router().querier(family);
    querier
        .address()
        .filter(|_| querier.role() == Role::Listener)
}

fn querier_problems(lan: &Lan, family: Family, now: Instant) -> Vec<String> {
    let (interface, name, protocol) = (lan.interface(), lan.interface().name(), family.protocol());
    let querier = lan.router().querier(family);
    let mut problems = Vec::new();
    if let Some((address, heard)) = querier.mismatch(now) {
        problems.push(format!(
            "{name}: {address} sends {} queries and we are set to {}; all queriers on a link \
             must use one version, so change it there, or set {}-version = {}",
            heard.name(family),
            querier.settings().version.name(family),
            protocol.to_lowercase(),
            heard.number(family)
        ));
    }
    if let Some(other) = other_querier(lan, family)
        && !lan.election(family).delivers()
        && !interface.is_on_link(other)
    {
        problems.push(format!(
            "{name}: the {protocol} querier is {other}, which is in none of its subnets, and \
             with forward = \"if-querier\" we deliver nothing; stop its queries, unless it \
             delivers"
        ));
    }
    let needs_election = interface.config().forward == ForwardWhen::IfQuerier;
    match querier.settings().address {
        None if lan.election(family).is_in_use() => problems.push(format!(
            "{name} has no link-local address to send MLD queries from; enable IPv6 on it"
        )),
        Some(own) if own.is_unspecified() && needs_election => problems.push(format!(
            "{name} has no IPv4 address, so no election can settle which router \
             forwards; give it one"
        )),
        _ => {}
    }
    problems
}

/// A host that is still refused reports again within a membership interval.
fn limit_problem(lan: &Lan, limit: Ignored, now: Instant) -> Option<String> {
    let timing = lan.router().querier(Family::V4).timing();
    let latest = lan.refusals().latest(limit);
    let is_recent = latest.is_some_and(|at| now < at + timing.membership_interval());
    (is_recent || lan.snooped().is_limited_by(limit)).then(|| {
        let (name, (why, advice)) = (lan.interface().name(), describe_refusal(limit));
        format!("{name}: joins are refused because {why}; {advice}")
    })
}
