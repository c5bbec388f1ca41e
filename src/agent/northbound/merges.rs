//! The streams that this egress merges, and what each of their feeds has missed.

use super::state::State;
use crate::agent::dataplane::Followed;
use crate::agent::meters::flow_of;
use crate::api::channel::Merged;
use crate::api::{Sample, and_more};
use crate::model::merge::{FeedCounters, MAX_MERGES};
use crate::model::tables::{DeliveryKey, Stream, StreamId};

fn flow(state: &State, stream: &Stream) -> String {
    state.catalog.title(flow_of(state.config, stream.flow))
}

fn feed_name(stream: &Stream, number: usize, feed: &FeedCounters) -> String {
    match (stream.id, feed.bfir_id) {
        (StreamId::Seamless { .. }, _) => format!("the {} tree", ["first", "second"][number]),
        (StreamId::Rtp { .. }, Some(id)) => format!("the ingress with BFR-id {id}"),
        (StreamId::Rtp { .. }, None) => "the other ingress".into(),
    }
}

/// The sums over the streams that a delivery takes in, if it has any.
pub fn merged(state: &State, key: DeliveryKey) -> Option<Merged> {
    let mut streams = state.dataplane.merges().of(key).peekable();
    streams.peek()?;
    let mut sums = Merged::default();
    for (_, Followed { counters, .. }) in streams {
        sums.delivered += counters.delivered;
        sums.discarded += counters.discarded;
        sums.late += counters.late;
        for (sum, feed) in sums.missed.iter_mut().zip(&counters.feeds) {
            *sum += feed.missed();
            sums.feeds
                .extend(feed.bfir_id.filter(|id| !sums.feeds.contains(id)));
        }
    }
    Some(sums)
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
