//! What this router tells a PCE of its links, so that it can be given detours.

use super::echoes::Echoes;
use super::instructions::Instructions;
use super::repair::Diversions;
use super::resolution::{Resolution, Resolved};
use super::setup::largest_payload;
use super::system::System;
use crate::bier::Mode;
use crate::config::agent::AgentConfig;
use crate::model::echo::EchoState;
use crate::model::network::AdjacencyState as State;
use crate::pcep::model::{LinkHealth, LinkReport, LinkStatus};

pub struct Sources<'a> {
    pub config: &'a AgentConfig,
    pub system: &'a System,
    pub resolution: &'a Resolution,
    pub echoes: &'a Echoes,
    pub instructions: &'a Instructions,
    pub diversions: &'a Diversions,
    /// The forwarder is about to stop.
    pub is_leaving: bool,
}

pub fn build(sources: &Sources) -> LinkReport {
    let config = sources.config;
    let te = config.sub_domains.iter().filter(|sub| sub.mode == Mode::Te);
    let payloads = config
        .interfaces
        .iter()
        .filter_map(|lan| largest_payload(lan, sources.system));
    let links = sources
        .resolution
        .adjacencies()
        .filter(|via| via.adjacency.is_protectable);
    LinkReport {
        bfr_prefix: config.router.bfr_prefix,
        is_obeyed: false,
        largest_payload: payloads.max().unwrap_or(0),
        bift_ids: te.map(|sub| (sub.id, sub.bift_id)).collect(),
        links: links
            .filter_map(|via| status(sources, via))
            .take(LinkReport::MOST_LINKS)
            .collect(),
    }
}

fn status(sources: &Sources, via: &Resolved) -> Option<LinkStatus> {
    let (adjacency, bit) = (&via.adjacency, via.adjacency.bit?);
    let echo = sources.echoes.of(adjacency).unwrap_or_default();
    let link = via
        .next_hop
        .and_then(|hop| sources.system.links().get(&hop.ifindex));
    // The PCE allows for the tunnel of a routed adjacency, and knows of no other.
    let hidden_bytes = adjacency.interface().map_or(0, |_| via.tunnel_bytes());
    Some(LinkStatus {
        sub_domain: adjacency.sub_domain,
        bit,
        remote_prefix: adjacency.remote_prefix,
        health: match via.state {
            _ if sources.is_leaving => LinkHealth::Failed,
            State::Up | State::Resolving => LinkHealth::Up,
            State::HeldDown => LinkHealth::HeldDown,
            State::Lossy => LinkHealth::Lossy,
            _ => LinkHealth::Failed,
        },
        loss: if via.state == State::Lossy {
            echo.loss
        } else {
            0
        },
        is_echoed: echo.state != EchoState::Unproven,
        has_detours: sources.instructions.detours(adjacency).is_some(),
        is_diverted: sources
            .diversions
            .contains_key(&(adjacency.sub_domain, bit)),
        port: link.map_or(0, |link| link.index),
        mtu: via
            .hops
            .first()
            .map_or(link.map_or(0, |link| link.mtu), |hop| hop.mtu)
            .saturating_sub(hidden_bytes),
    })
}
