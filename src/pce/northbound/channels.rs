//! `show channels`, the problems of channels that are silent or dark, and the metrics of named ones.

use std::collections::{BTreeMap, BTreeSet};

use super::state::{State, name_at, some_names};
use crate::api::channel::{ChannelRow, ChannelState, EgressRow, bits_a_second};
use crate::api::{Filter, FlowColumns, Page, Sample, and_more, entries_after};
use crate::bier::Flow;
use crate::pce::knowledge::Knowledge;
use crate::pce::rates::Trouble;

/// Two hot ingresses take in the same packets.
fn ingress_rate(known: &Knowledge, flow: Flow) -> Option<u64> {
    let rates = known
        .installs
        .of_flow(flow)
        .filter_map(|(_, install)| install.rate);
    rates.map(|rate| bits_a_second(rate.kbps)).max()
}

/// `None` for a wide flow that only stands for narrower ones.
fn row(state: &State, flow: Flow) -> Option<ChannelRow> {
    let known = state.known;
    let installs = Vec::from_iter(
        known
            .installs
            .of_flow(flow)
            .filter(|(_, it)| it.wanted().is_some()),
    );
    if installs.is_empty()
        && known
            .demand
            .channels
            .flows()
            .within(flow)
            .any(|(other, _)| *other != flow)
    {
        return None;
    }
    let members = known
        .demand
        .channels
        .members(flow)
        .filter_map(|member| known.routers.get(member.router));
    let mut egresses = BTreeSet::from_iter(members.map(|router| router.prefix));
    let trees = installs.iter().filter_map(|(_, install)| install.wanted());
    egresses.extend(trees.flat_map(|tree| known.topology.egresses(tree)));
    let egress_row = |egress| {
        let router = known.routers.with_prefix(egress);
        let delivered = router.and_then(|router| state.rates.delivered(router.address, flow));
        EgressRow {
            router: known.topology.router_name(egress),
            rate: delivered.map(|it| bits_a_second(it.rate.kbps)),
            lost: delivered.and_then(|it| it.lost).map(u64::from),
        }
    };
    let rate = ingress_rate(known, flow);
    let mut all = known.installs.of_flow(flow);
    let is_unserved =
        installs.is_empty() || all.any(|(_, it)| !it.planned.caveats().unreached.is_empty());
    Some(ChannelRow {
        name: known.name_of(flow).map(String::from),
        flow: FlowColumns::of(Some(flow)),
        state: match state.rates.trouble(flow) {
            Some(Trouble::Dark(_)) => ChannelState::Dark,
            _ if is_unserved => ChannelState::Dark,
            Some(Trouble::Silent) => ChannelState::Silent,
            None if rate > Some(0) => ChannelState::Live,
            None => ChannelState::Idle,
        },
        ingress: installs
            .iter()
            .map(|(address, _)| name_at(known, *address))
            .collect(),
        rate,
        egress: egresses.into_iter().map(egress_row).collect(),
        merged: None,
    })
}

pub fn list_channels(state: &State, filter: &Filter, page: &mut Page) {
    let known = state.known;
    page.scan(
        |last| {
            known
                .demand
                .channels
                .flows()
                .after(last)
                .map(|(flow, _)| (*flow, *flow))
        },
        |flow| {
            known
                .is_chosen(filter, flow)
                .then(|| row(state, flow))
                .flatten()
        },
    );
    page.scan(
        |last| entries_after(state.rates.unwatched(), last),
        |(&(address, flow), &kbps)| {
            // A standby ingress hears the flows that another one takes in.
            let is_wanted = known.demand.channels.members(flow).next().is_some()
                || known.installs.is_installed(flow);
            (!is_wanted && known.is_chosen(filter, flow)).then(|| ChannelRow {
                name: known.name_of(flow).map(String::from),
                flow: FlowColumns::of(Some(flow)),
                state: ChannelState::Unwatched,
                ingress: vec![name_at(known, address)],
                rate: Some(bits_a_second(kbps)),
                egress: Vec::new(),
                merged: None,
            })
        },
    );
}

/// The one source and group of a path or a channel.
pub fn resolve(state: &State, name: &str) -> Result<Flow, String> {
    let channels = &state.known.demand.channels;
    match channels.manual_flow(name) {
        Some(flow) if flow.is_exact() => Ok(flow),
        Some(flow) => Err(format!(
            "the path {name} carries all of {flow}; give SOURCE and GROUP"
        )),
        None => {
            let unwatched = state.rates.unwatched().keys().map(|(_, flow)| *flow);
            state.known.catalog.resolve(
                name,
                channels
                    .flows()
                    .iter()
                    .map(|(flow, _)| *flow)
                    .chain(unwatched),
            )
        }
    }
}

pub fn problems(state: &State) -> Vec<String> {
    let known = state.known;
    and_more(state.rates.troubles(), "channels", |(flow, trouble)| {
        let (title, ingresses) = (known.catalog.title(flow), known.installs.of_flow(flow));
        let ingress = some_names(
            ingresses.map(|(address, _)| name_at(known, address)),
            " and ",
        );
        match trouble {
            Trouble::Silent => format!(
                "{title} has members, and has gone silent: no packet comes to its ingress {ingress}. Check the source."
            ),
            Trouble::Dark(egresses) => {
                let names = some_names(
                    egresses.iter().map(|&address| name_at(known, address)),
                    ", ",
                );
                format!(
                    "{title} enters at {ingress}, and does not get to {names}. Run `bierctl why` on it."
                )
            }
        }
    })
}

/// Only names become labels, and each has the sum over its flows.
pub fn samples(state: &State) -> Vec<Sample> {
    let known = state.known;
    let help = "Channels that have members, and are silent or do not get to them.";
    let mut samples = vec![Sample::gauge(
        "bier_pce_channels_troubled",
        help,
        state.rates.troubles().count() as u64,
    )];
    if known.catalog.is_empty() {
        return samples;
    }
    let mut entering = BTreeMap::<&str, [u64; 3]>::new();
    for (&flow, _) in known.demand.channels.flows().iter() {
        if let Some(name) = known.catalog.name(flow) {
            let [rate, silent, dark] = entering.entry(name).or_default();
            *rate += ingress_rate(known, flow).unwrap_or(0) / 8;
            match state.rates.trouble(flow) {
                Some(Trouble::Silent) => *silent = 1,
                Some(Trouble::Dark(egresses)) => *dark += egresses.len() as u64,
                None => {}
            }
        }
    }
    for (name, [rate, silent, dark]) in entering {
        let own = [
            Sample::gauge(
                "bier_pce_channel_ingress_bytes_per_second",
                "What enters the domain of a named channel.",
                rate,
            ),
            Sample::gauge(
                "bier_pce_channel_silent",
                "1 if a named channel has members, and no packet enters.",
                silent,
            ),
            Sample::gauge(
                "bier_pce_channel_dark_egresses",
                "Egresses that get nothing of a named channel that enters.",
                dark,
            ),
        ];
        samples.extend(own.map(|sample| sample.label("channel", name)));
    }
    let mut leaving = BTreeMap::<(&str, String), (u64, Option<u64>)>::new();
    for (address, flow, delivered) in state.rates.deliveries() {
        if let Some(name) = known.catalog.name(flow) {
            let (rate, lost) = leaving.entry((name, name_at(known, address))).or_default();
            *rate += bits_a_second(delivered.rate.kbps) / 8;
            *lost = lost
                .iter()
                .copied()
                .chain(delivered.lost.map(u64::from))
                .reduce(u64::saturating_add);
        }
    }
    for ((name, router), (rate, lost)) in leaving {
        let rate = Sample::gauge(
            "bier_pce_channel_egress_bytes_per_second",
            "What an egress delivers of a named channel.",
            rate,
        );
        let lost = lost.map(|lost| {
            Sample::counter(
                "bier_pce_channel_lost_packets",
                "RTP packets of a named channel that an egress has missed.",
                lost,
            )
        });
        samples.extend(
            [rate]
                .into_iter()
                .chain(lost)
                .map(|it| it.label("channel", name).label("router", &router)),
        );
    }
    samples
}
