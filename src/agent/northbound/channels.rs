//! `show channels`: the streams that this egress merges, and what each of their feeds has missed.

use super::state::State;
use crate::agent::dataplane::Followed;
use crate::api::agent::ChannelRow;
use crate::api::{Filter, FlowColumns, Page, Sample, and_more, entries_after};
use crate::bier::{Flow, Rd};
use crate::model::merge::{FeedCounters, MAX_MERGES};
use crate::model::tables::{Stream, StreamId};

fn flow(state: &State, stream: &Stream) -> Flow {
    let mut vpns = state.config.interfaces.iter().filter_map(|lan| lan.vpn);
    let rd = vpns
        .find(|vpn| vpn.label == stream.flow.label)
        .map_or(Rd::GLOBAL, |vpn| vpn.rd);
    Flow::new(
        rd,
        stream.flow.source.map(Into::into),
        stream.flow.group.into(),
    )
}

fn feed_name(stream: &Stream, number: usize, feed: &FeedCounters) -> String {
    match (stream.id, feed.bfir_id) {
        (StreamId::Seamless { .. }, _) => format!("the {} tree", ["first", "second"][number]),
        (StreamId::Rtp { .. }, Some(id)) => format!("the ingress with BFR-id {id}"),
        (StreamId::Rtp { .. }, None) => "the other ingress".into(),
    }
}

pub fn list_channels(state: &State, filter: &Filter, page: &mut Page) {
    page.scan(
        |key| entries_after(state.dataplane.merges().streams(), key),
        |(stream, followed)| {
            let (flow, counters) = (flow(state, stream), &followed.counters);
            filter.admits(&flow).then(|| ChannelRow {
                flow: FlowColumns::of(Some(flow)),
                stream: match stream.id {
                    StreamId::Seamless { bfir_id } => format!("seamless from BFR-id {bfir_id}"),
                    StreamId::Rtp { port, ssrc } => format!("RTP port {port} SSRC {ssrc:#010x}"),
                },
                delivered: counters.delivered,
                discarded: counters.discarded,
                late: counters.late,
                missed: counters.feeds.map(|feed| feed.missed()),
                ingresses: counters
                    .feeds
                    .iter()
                    .filter_map(|feed| feed.bfir_id)
                    .collect(),
            })
        },
    );
}

pub fn problems(state: &State) -> Vec<String> {
    let streams = state.dataplane.merges().streams();
    let feeds = streams
        .iter()
        .flat_map(|(stream, followed)| [0, 1].map(|number| (stream, followed, number)));
    let missing =
        feeds.filter(|(_, followed, number)| followed.has_missed_lately(*number, state.now));
    let mut problems = and_more(missing, "feeds", |(stream, followed, number)| {
        let feed = &followed.counters.feeds[number];
        let (name, flow, missed) = (
            feed_name(stream, number, feed),
            flow(state, stream),
            feed.missed(),
        );
        let when = if feed.is_silent() {
            "and is silent"
        } else {
            "the last within a minute"
        };
        format!(
            "For {flow}, {name} has missed {missed} packets, {when}. See `bierctl show links` on the PCE."
        )
    });
    let late = streams
        .iter()
        .filter(|(_, followed)| followed.was_late_lately(state.now));
    problems.extend(and_more(late, "streams", |(stream, _)| {
        format!(
            "One copy of {} comes over 65,536 packets after the other, so it protects nothing.",
            flow(state, stream)
        )
    }));
    if streams.len() >= MAX_MERGES {
        problems.push(format!("This router merges {MAX_MERGES} streams, which is its limit. Further ones are taken from one feed."));
    }
    problems
}

pub fn samples(state: &State) -> [Sample; 2] {
    let streams = state.dataplane.merges().streams();
    let is_degraded =
        |followed: &&_| (0..2).any(|feed| Followed::has_missed_lately(followed, feed, state.now));
    [
        Sample::gauge(
            "bierd_merged_streams",
            "Streams of which the first copy is delivered.",
            streams.len() as u64,
        ),
        Sample::gauge(
            "bierd_merged_streams_degraded",
            "Those with a feed that has missed packets within a minute.",
            streams.values().filter(is_degraded).count() as u64,
        ),
    ]
}
