//! The first step of `why`: who wants a flow here, or why a join came to nothing.

use std::net::IpAddr;
use std::time::Instant;

use super::problems::lan_problems;
use super::show::interface_state;
use crate::agent::receivers::{Lan, Receivers, describe_refusal};
use crate::api::{Stage, Step};
use crate::bier::{Rd, is_link_local_group};
use crate::membership::Family;
use crate::pim::Channel;

/// The advice where another router forwards to the members' LAN.
pub const ASK_THE_FORWARDER: &str = "ask that router";

/// A good step for each interface that gets the flow. If none does, one broken step; but none at
/// all if no interface of the VPN can have members.
pub fn explain(
    receivers: &Receivers,
    now: Instant,
    rd: Rd,
    source: IpAddr,
    group: IpAddr,
) -> Vec<Step> {
    let in_vpn = receivers
        .lans()
        .values()
        .filter(|lan| lan.interface().config().rd() == rd);
    let lans = Vec::from_iter(in_vpn.filter(|lan| lan.takes_members()));
    let steps = lans
        .iter()
        .filter_map(|lan| lan_step(lan, now, source, group));
    let (good, bad): (Vec<_>, Vec<_>) = steps.partition(|step| step.ok);
    if !good.is_empty() || lans.is_empty() {
        return good;
    }
    if is_link_local_group(group) {
        let finding = format!("{group} is link-local, and never routed");
        return vec![broken(finding, "use a group of wider scope")];
    }
    let first_bad = bad.into_iter().next();
    vec![first_bad.unwrap_or_else(|| no_member_step(&lans, now, group))]
}

fn broken(finding: String, advice: impl Into<String>) -> Step {
    Step::broken(Stage::Membership, finding, advice)
}

/// `None` if nobody there has asked for the group.
fn lan_step(lan: &Lan, now: Instant, source: IpAddr, group: IpAddr) -> Option<Step> {
    let asked = lan.asked(group);
    if asked.admits(source) {
        return Some(member_step(lan, source, group));
    }
    let name = lan.interface().name();
    let finding = format!("the members of {group} on {name} do not want source {source}");
    let advice = "compare the hosts' source filters, and ssm-map, with `bierctl show groups`";
    refusal_step(lan, now, group).or_else(|| (!asked.is_empty()).then(|| broken(finding, advice)))
}

fn member_step(lan: &Lan, source: IpAddr, group: IpAddr) -> Step {
    let (interface, name, family) = (lan.interface(), lan.interface().name(), Family::of(group));
    if interface.ifindex().is_none() {
        let state = interface_state(interface);
        let finding = format!("{name} has a member, but its state is {state}");
        return broken(finding, "bring the interface up");
    }
    if interface.is_local(source) {
        let finding = format!(
            "{source} is in the subnets or `sources` of {name}, so it is never delivered there"
        );
        let advice = "hosts there get it from the source itself; otherwise narrow `sources`";
        return broken(finding, advice);
    }
    if !lan.election(family).delivers() {
        let querier = lan.router().querier(family).address();
        let querier = querier.map_or("nobody".into(), |address| address.to_string());
        let finding = format!(
            "{name} has a member, but forward = \"if-querier\" and the querier is {querier}"
        );
        return broken(finding, ASK_THE_FORWARDER);
    }
    if let Some(border) = lan
        .border()
        .filter(|_| !lan.delivered(group).admits(source))
    {
        let router = border.router(family);
        let other = router
            .asserts()
            .winner(Channel { group, source })
            .or(router.designated_router());
        let other = other.filter(|&other| Some(other) != router.address());
        let other = other.map_or("not yet settled".into(), |address| address.to_string());
        let finding =
            format!("{name} has a member, but the PIM router that forwards there is {other}");
        return broken(finding, ASK_THE_FORWARDER);
    }
    let who = match lan.heard(group).map(|state| state.last_reporter()) {
        Some(Some(host)) => format!("last reported by {host}"),
        Some(None) => "kept until hosts answer".into(),
        None if lan.snooped().wants().contains_key(&group) => "in the bridge's table".into(),
        None if lan.statics().contains_key(&group) => "a static join".into(),
        None => "joined by a PIM neighbour".into(),
    };
    Step::ok(Stage::Membership, format!("wanted on {name} ({who})"))
}

fn refusal_step(lan: &Lan, now: Instant, group: IpAddr) -> Option<Step> {
    let (name, policy) = (lan.interface().name(), lan.router().table().policy());
    let (_, forbidden) = policy.screen(group, lan.snooped().asked(group));
    let (cause, which) = match forbidden.or(lan.snooped().limit_on(group)) {
        Some(cause) => (cause, format!("the join in the table of {name} is ignored")),
        None => {
            let refusal = lan.refusals().latest_for(group)?;
            let (host, age) = (refusal.host?, now.duration_since(refusal.at));
            let timing = lan.router().querier(Family::of(group)).timing();
            if age > timing.membership_interval() {
                return None;
            }
            let age = age.as_secs();
            let which = format!("the join from {host} on {name} was ignored {age} s ago");
            (refusal.cause, which)
        }
    };
    let (why, advice) = describe_refusal(cause);
    Some(broken(format!("{which}: {why}"), advice))
}

fn no_member_step(lans: &[&Lan], now: Instant, group: IpAddr) -> Step {
    let forbids = |lan: &&&Lan| {
        lan.interface().config().receivers.is_some() && !lan.router().table().policy().allows(group)
    };
    let interfaces = || lans.iter().map(|lan| lan.interface());
    let advice = if let Some(down) = interfaces().find(|interface| interface.ifindex().is_none()) {
        format!("{} is {}: bring it up", down.name(), interface_state(down))
    } else if let Some(lan) = lans.iter().find(forbids) {
        format!("add it to allow-groups on {}", lan.interface().name())
    } else if let Some(problem) = lans.iter().flat_map(|lan| lan_problems(lan, now)).next() {
        problem
    } else {
        "see that a host has joined, and look for ignored reports in `bierctl show interfaces`"
            .into()
    };
    let names = Vec::from_iter(interfaces().map(|interface| &**interface.name())).join(", ");
    broken(format!("no host on {names} has joined {group}"), advice)
}
