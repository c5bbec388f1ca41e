//! `why`: the chain that a flow depends on at this router, up to its first broken link.

use std::net::IpAddr;

use super::activity::{Activity, Reading, RecentReadings};
use super::state::State;
use super::{fabric, pcc_why, receivers};
use crate::agent::fabric::Kind;
use crate::api::{DROP_ADVICE, Stage, Step};
use crate::bier::Flow;
use crate::config::agent::Interface;
use crate::model::inquiry::Counts;
use crate::model::oam::Tally;

/// A router may be both the ingress and an egress of a flow. If it is neither, it is judged as a
/// transit router. `passing` is what has lately been counted of the flow's own BIER packets.
pub fn why(
    state: &State,
    readings: &mut RecentReadings,
    packet: Flow,
    passing: Option<Tally>,
) -> Vec<Step> {
    let (rd, source, group) = (packet.rd, packet.source.addr(), packet.group.addr());
    let Some(label) = state.config.label(rd) else {
        let finding = format!("No interface is in the VPN {rd}");
        return vec![Step::broken(
            Stage::Vpn,
            finding,
            "Ask the ingress or an egress.",
        )];
    };
    let activity = readings.compare(
        state.now,
        packet,
        Reading::of(state.dataplane, packet, label),
    );

    let members = receivers::explain(state.receivers, state.now, rd, source, group);
    let is_wanted = members.iter().any(|step| step.ok);
    let interfaces = &state.config.interfaces;
    let source_lan = source_lan(state, packet);
    let matching_flow = state.dataplane.flows().best_match(packet);
    let has_path = matching_flow.is_some_and(|flow| !flow.is_any_source());
    let only_sends = members.is_empty() && interfaces.iter().any(|lan| !lan.sources.is_empty());
    let passing = passing.filter(|tally| !is_wanted && passes_on(state, tally));
    let is_ingress =
        passing.is_none() && (source_lan.is_some() || !is_wanted && (has_path || only_sends));
    let is_egress = is_wanted || passing.is_none() && !is_ingress && !members.is_empty();

    let members_here = members.first().map(|step| step.finding.clone());
    let mut steps = Vec::new();
    if is_ingress {
        steps.push(source_step(state, source_lan, source));
        steps.extend(ingress_steps(state, packet, &activity));
    }
    if is_egress {
        steps.extend(members);
        steps.extend(egress_steps(state, packet, &activity));
    }
    if !is_ingress && !is_egress {
        // Another router's host may be the one that the operator has in mind, or one of this one's.
        let unjoined = members_here.map(|finding| {
            Step::ok(
                Stage::Membership,
                format!("This router only passes the flow on: {finding}"),
            )
        });
        steps.extend(unjoined);
        steps.push(fabric::explain_all(state.fabric));
        steps.push(
            passing
                .as_ref()
                .map_or_else(|| activity.transit_step(), passing_step),
        );
    }
    Step::up_to_the_break(steps)
}

fn source_lan<'a>(state: &'a State, packet: Flow) -> Option<&'a Interface> {
    let has_source = |lan: &Interface| lan.sources.iter().any(|net| net.0.contains(&packet.source));
    state
        .config
        .interfaces
        .iter()
        .find(|lan| lan.rd() == packet.rd && has_source(lan))
}

/// Whether the flow's packets come here, and have bits for other routers.
fn passes_on(state: &State, tally: &Tally) -> bool {
    let mut links = state
        .fabric
        .adjacencies()
        .iter()
        .filter(|it| it.kind != Kind::Decap);
    tally.received() > 0
        && (tally.diverted > 0 || links.any(|it| tally.taken.contains_key(&it.counter)))
}

fn passing_step(tally: &Tally) -> Step {
    let mut drops = DROP_ADVICE
        .iter()
        .filter_map(|(cause, _, advice)| Some((cause, tally.drops.get(cause)?, advice)));
    let received = tally.received();
    match drops.next() {
        Some((cause, dropped, advice)) => {
            let finding = format!(
                "Of {received} packets of this flow, {dropped} copies were dropped as {cause}"
            );
            Step::broken(Stage::Drops, finding, *advice)
        }
        None => Step::ok(
            Stage::Packets,
            format!("{received} packets of this flow arrived, and were passed on"),
        ),
    }
}

/// For a PCE's `why`: what this router sees wrong that no count shows.
pub fn add_faults(state: &State, packet: Flow, counts: &mut Counts) {
    let (source, group) = (packet.source.addr(), packet.group.addr());
    counts.source_fault = fault_of(source_step(state, source_lan(state, packet), source));
    let members = receivers::explain(state.receivers, state.now, packet.rd, source, group);
    counts.stands_by = members
        .iter()
        .any(|step| step.advice.as_deref() == Some(receivers::ASK_THE_FORWARDER));
    counts.member_fault = members.into_iter().find_map(fault_of);
    counts.forwarder_fault = state.dataplane.forwarder().problems().into_iter().next();
}

fn fault_of(step: Step) -> Option<String> {
    (!step.ok).then_some(step.finding)
}

fn source_step(state: &State, lan: Option<&Interface>, source: IpAddr) -> Step {
    let Some(Interface { name, .. }) = lan else {
        let finding = format!(
            "{source} is in the `sources` of no interface, so it may not enter the domain here"
        );
        let advice = "Add it to `sources`, or ask the router that it is behind.";
        return Step::broken(Stage::Source, finding, advice);
    };
    if state.fabric.system().link(name).is_some_and(|link| link.up) {
        Step::ok(Stage::Source, format!("{source} may send on {name}"))
    } else {
        let finding = format!("{name}, where {source} is, is down or missing");
        Step::broken(Stage::Source, finding, "Bring it up.")
    }
}

fn ingress_steps(state: &State, packet: Flow, activity: &Activity) -> Vec<Step> {
    let (path, carried) = pcc_why::path_step(state.pcc, state.dataplane, packet);
    let registration = pcc_why::registration_step(state.pcc, packet.rd, packet.source.addr());
    // A path from the config, or an ERO, works whatever became of the registration.
    let mut steps = Vec::from_iter(registration.filter(|step| step.ok || !path.ok));
    steps.push(path);
    for tree in carried.iter().flat_map(|(_, trees)| trees) {
        steps.extend(fabric::explain_tree(state.fabric, tree));
    }
    steps.push(activity.ingress_step());
    steps
}

fn egress_steps(state: &State, packet: Flow, activity: &Activity) -> Vec<Step> {
    let report = pcc_why::report_step(state.pcc, packet);
    let packets = activity.egress_step();
    match (report.ok, packets.ok) {
        // The tree outlives a lost session, but no PCE will repair it. Both are worth saying.
        (false, true) => vec![packets, report],
        (true, true) => vec![report, packets],
        (_, false) => {
            let arrival = fabric::explain_arrival(state.fabric);
            [Some(report), arrival, Some(packets)]
                .into_iter()
                .flatten()
                .collect()
        }
    }
}
