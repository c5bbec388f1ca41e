//! `why`: the chain that a flow depends on at this router, up to its first broken link.

use std::net::IpAddr;

use super::activity::{Activity, Reading, RecentReadings};
use super::state::State;
use super::{fabric, pcc_why, receivers};
use crate::api::{Stage, Step};
use crate::bier::{Flow, Rd};
use crate::config::agent::Interface;

/// A router may be both the ingress and an egress of a flow. If it is neither, it is judged as a
/// transit router.
pub fn why(
    state: &State,
    readings: &mut RecentReadings,
    rd: Rd,
    source: IpAddr,
    group: IpAddr,
) -> Vec<Step> {
    let Some(label) = state.config.label(rd) else {
        let finding = format!("No interface is in the VPN {rd}");
        return vec![Step::broken(
            Stage::Vpn,
            finding,
            "Ask the ingress or an egress.",
        )];
    };
    let packet = Flow::new(rd, Some(source.into()), group.into());
    let activity = readings.compare(
        state.now,
        packet,
        Reading::of(state.dataplane, packet, label),
    );

    let members = receivers::explain(state.receivers, state.now, rd, source, group);
    let is_wanted = members.iter().any(|step| step.ok);
    let interfaces = &state.config.interfaces;
    let has_source = |lan: &Interface| lan.sources.iter().any(|net| net.0.contains(&source));
    let source_lan = interfaces
        .iter()
        .find(|lan| lan.rd() == rd && has_source(lan));
    let matching_flow = state.dataplane.flows().best_match(packet);
    let has_path = matching_flow.is_some_and(|flow| !flow.is_any_source());
    let only_sends = members.is_empty() && interfaces.iter().any(|lan| !lan.sources.is_empty());
    let is_ingress = source_lan.is_some() || !is_wanted && (has_path || only_sends);
    let is_egress = is_wanted || !is_ingress && !members.is_empty();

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
        steps.extend([fabric::explain_all(state.fabric), activity.transit_step()]);
    }
    Step::up_to_the_break(steps)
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
