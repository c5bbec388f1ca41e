//! `show channels`, the problem of a channel that has gone silent, and the metrics of named ones.

use std::collections::BTreeMap;

use super::merges::merged;
use super::state::State;
use crate::agent::meters::{Reading, flow_of, rtp_loss};
use crate::api::channel::{ChannelRow, ChannelState, EgressRow, bits_a_second};
use crate::api::{Filter, FlowColumns, Page, Sample, and_more, entries_after};
use crate::bier::Flow;
use crate::model::tables::DeliveryKey;

fn rate(reading: Option<&Reading>) -> Option<u64> {
    Some(bits_a_second(reading?.rate?.kbps))
}

fn is_silent(state: &State, flow: Flow, reading: &Reading) -> bool {
    let allowed = || {
        state
            .catalog
            .silence_time(flow, state.config.router.silence_time.0)
    };
    !reading.silence().is_zero() && allowed().is_some_and(|allowed| reading.silence() >= allowed)
}

/// The delivery that is for just this flow.
fn delivery_of(state: &State, flow: Flow) -> Option<DeliveryKey> {
    let source = (!flow.is_any_source()).then(|| flow.source.addr());
    let key = DeliveryKey {
        label: state.config.label(flow.rd)?,
        group: flow.group.addr(),
        source,
    };
    Some(key).filter(|&key| state.dataplane.delivers(&key) && flow_of(state.config, key) == flow)
}

fn row(state: &State, flow: Flow) -> ChannelRow {
    let (own_name, meter) = (&state.config.router.name, state.channel_meter);
    let (key, entering) = (
        delivery_of(state, flow),
        meter.entering.readings().get(&flow),
    );
    let leaving = key.and_then(|key| meter.leaving.readings().get(&key));
    let is_ingress = state.dataplane.flows().key_of(flow).is_some();
    ChannelRow {
        name: state.catalog.name(flow).map(String::from),
        flow: FlowColumns::of(Some(flow)),
        state: match leaving.or(entering) {
            Some(reading) if is_silent(state, flow, reading) => ChannelState::Silent,
            reading if rate(reading) > Some(0) => ChannelState::Live,
            _ => ChannelState::Idle,
        },
        ingress: Vec::from_iter(is_ingress.then(|| own_name.clone())),
        rate: rate(entering),
        egress: Vec::from_iter(key.map(|key| EgressRow {
            router: own_name.clone(),
            rate: rate(leaving),
            lost: rtp_loss(state.dataplane, key),
        })),
        merged: key.and_then(|key| merged(state, key)),
    }
}

pub fn list_channels(state: &State, filter: &Filter, page: &mut Page) {
    let flows = state.dataplane.flows();
    let shown = |flow: Flow| {
        let is_chosen = filter.admits(&flow)
            && filter.admits_name(state.catalog.name(flow).unwrap_or_default());
        is_chosen.then(|| row(state, flow))
    };
    page.scan(
        |last| flows.forwarded_after(last).map(|flow| (flow, flow)),
        shown,
    );
    page.scan(
        |last| {
            state
                .dataplane
                .deliveries_after(last)
                .map(|key| (key, flow_of(state.config, key)))
        },
        |flow| flows.key_of(flow).is_none().then(|| shown(flow)).flatten(),
    );
    page.scan(
        |last| entries_after(state.channel_meter.unwatched(), last),
        |(&flow, &kbps)| {
            let row = shown(flow).filter(|row| row.ingress.is_empty())?;
            Some(ChannelRow {
                state: ChannelState::Unwatched,
                ingress: vec![state.config.router.name.clone()],
                rate: Some(bits_a_second(kbps)),
                ..row
            })
        },
    );
}

/// The flows that a name may stand for.
pub fn in_use<'a>(state: &'a State) -> impl Iterator<Item = Flow> + 'a {
    let leaving = state
        .dataplane
        .deliveries_after(None)
        .map(|key| flow_of(state.config, key));
    let unwatched = state.channel_meter.unwatched().keys().copied();
    state
        .dataplane
        .flows()
        .forwarded_after(None)
        .chain(leaving)
        .chain(unwatched)
}

fn silent<'a>(state: &'a State) -> impl Iterator<Item = (Flow, &'a Reading)> {
    let readings = state.channel_meter.leaving.readings().iter();
    let quiet = readings.filter(|(_, reading)| !reading.silence().is_zero());
    let quiet = quiet.map(|(&key, reading)| (flow_of(state.config, key), reading));
    quiet.filter(|(flow, reading)| is_silent(state, *flow, reading))
}

pub fn problems(state: &State) -> Vec<String> {
    and_more(silent(state), "channels", |(flow, reading)| {
        let (title, seconds) = (state.catalog.title(flow), reading.silence().as_secs());
        format!(
            "{title} has members here, and has gone silent for {seconds} s. Run `bierctl why` on the PCE."
        )
    })
}

/// Only names become labels, and each has the sum over its flows.
pub fn samples(state: &State) -> Vec<Sample> {
    let (meter, help) = (
        state.channel_meter,
        "Channels that have members here, and have gone silent.",
    );
    let mut samples = vec![Sample::gauge(
        "bierd_channels_silent",
        help,
        silent(state).count() as u64,
    )];
    if state.catalog.is_empty() {
        return samples;
    }
    let mut entering = BTreeMap::<&str, u64>::new();
    for (&flow, reading) in meter.entering.readings() {
        if let Some(name) = state.catalog.name(flow) {
            *entering.entry(name).or_default() += rate(Some(reading)).unwrap_or(0);
        }
    }
    let mut leaving = BTreeMap::<&str, (u64, bool, Option<u64>)>::new();
    for (&key, reading) in meter.leaving.readings() {
        let flow = flow_of(state.config, key);
        if let Some(name) = state.catalog.name(flow) {
            let (sum, has_silent, lost) = leaving.entry(name).or_default();
            *sum += rate(Some(reading)).unwrap_or(0);
            *has_silent |= is_silent(state, flow, reading);
            *lost = lost
                .iter()
                .copied()
                .chain(rtp_loss(state.dataplane, key))
                .reduce(u64::saturating_add);
        }
    }
    for (name, rate) in entering {
        let help = "What enters the domain here of a named channel.";
        samples.push(
            Sample::gauge("bierd_channel_ingress_bytes_per_second", help, rate / 8)
                .label("channel", name),
        );
    }
    for (name, (rate, is_silent, lost)) in leaving {
        let own = [
            Some(Sample::gauge(
                "bierd_channel_egress_bytes_per_second",
                "What leaves the domain here of a named channel.",
                rate / 8,
            )),
            Some(Sample::gauge(
                "bierd_channel_silent",
                "1 if a named channel has members here, and has gone silent.",
                is_silent.into(),
            )),
            lost.map(|lost| {
                Sample::counter(
                    "bierd_channel_lost_packets",
                    "RTP packets of a named channel that never came.",
                    lost,
                )
            }),
        ];
        samples.extend(
            own.into_iter()
                .flatten()
                .map(|sample| sample.label("channel", name)),
        );
    }
    samples
}
