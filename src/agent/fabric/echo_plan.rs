//! The echoes that follow from the resolved adjacencies.

use super::adjacencies::Kind;
use super::echoes::Echoes;
use super::instructions::Instructions;
use super::resolution::{Resolution, Resolved};
use crate::config::agent::AgentConfig;
use crate::model::echo::{EchoPace, EchoPlan, EchoState, EchoTarget};
use crate::model::network::AdjacencyState as State;

/// `routed_ports` are the links that routed copies may come in by.
pub fn build(
    config: &AgentConfig,
    resolution: &Resolution,
    (echoes, instructions): (&Echoes, &Instructions),
    routed_ports: impl Iterator<Item = u32>,
) -> EchoPlan {
    let (mut plan, mut has_routed) = (EchoPlan::default(), false);
    for via in resolution.adjacencies() {
        let adjacency = &via.adjacency;
        let (report, return_bit) = (echoes.of(adjacency), instructions.return_bit(adjacency));
        let Some(target) = report.and_then(|report| target(config, via, return_bit, report.state))
        else {
            continue;
        };
        has_routed |= matches!(adjacency.kind, Kind::Routed(_));
        plan.ports.extend(via.hops.iter().map(|hop| hop.ifindex));
        // A link that is down keeps its socket, for closing one takes milliseconds.
        plan.ports.extend(
            via.next_hop
                .filter(|_| target.is_link_down)
                .map(|hop| hop.ifindex),
        );
        let earlier = plan.targets.get(&adjacency.neighbor_id);
        if earlier.is_none_or(|earlier| earlier.return_position.is_none()) {
            plan.targets.insert(adjacency.neighbor_id, target);
        }
    }
    plan.ports.extend(routed_ports.filter(|_| has_routed));
    if !plan.targets.is_empty() {
        plan.pace = EchoPace {
            interval: config.router.echo_interval.0,
            misses: config.router.echo_misses.get().into(),
        };
    }
    plan
}

fn target(
    config: &AgentConfig,
    via: &Resolved,
    return_bit: Option<u32>,
    last_state: EchoState,
) -> Option<EchoTarget> {
    let sub_domain = config.sub_domain(Some(via.adjacency.sub_domain))?;
    let place = return_bit
        .filter(|bit| *bit > 0)
        .map(|bit| sub_domain.bsl.locate(bit));
    let place = place.filter(|(set, _)| *set <= sub_domain.max_si.into());
    let set = place.map_or(0, |(set, _)| set);
    let ways = via.hops.iter().map(|hop| via.egress(hop, set));
    Some(EchoTarget {
        ways: ways.collect(),
        is_link_down: via.state == State::LinkDown,
        bsl: sub_domain.bsl,
        encapsulation: sub_domain.encapsulation,
        nibble: sub_domain.first_nibble(),
        own_bift_id: sub_domain.bift_id + set,
        return_position: place.map(|(_, position)| position),
        last_state,
    })
}
