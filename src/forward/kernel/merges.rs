//! The streams that the program merges. It makes their entries itself, and we read and expire them.

use std::time::Duration;

use aya::Ebpf;
use aya::maps::{HashMap, MapData};

use super::layout::{MergeCell, MergeKey};
use super::load::take_map;
use crate::model::merge::{FeedCounters, MergeCounters};
use crate::model::tables::{DeliveryKey, ForwardError, Stream, StreamId};
use crate::sys::packet::monotonic_time;

/// `struct window`, which is never read.
const WINDOW_BYTES: usize = 16_384;

pub struct Merges {
    merges: HashMap<MapData, MergeKey, MergeCell>,
    windows: HashMap<MapData, MergeKey, [u8; WINDOW_BYTES]>,
}

impl Merges {
    pub fn adopt(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        Ok(Self {
            merges: take_map(ebpf, "streams")?,
            windows: take_map(ebpf, "windows")?,
        })
    }

    pub fn collect(&mut self, longest_idle: Duration) -> Vec<(Stream, MergeCounters)> {
        let (now, mut live) = (monotonic_time(), Vec::new());
        for (key, cell) in Vec::from_iter(self.merges.iter().flatten()) {
            // An entry has no time for a moment after it is made.
            if cell.time == 0 || now < Duration::from_nanos(cell.time) + longest_idle {
                live.push((stream(&key), counters(&cell)));
            } else {
                // The only failure is an entry that is not there.
                let _ = (self.windows.remove(&key), self.merges.remove(&key));
            }
        }
        live
    }
}

fn stream(key: &MergeKey) -> Stream {
    let flow = &key.flow;
    Stream {
        flow: DeliveryKey {
            label: flow.label,
            group: flow.address(flow.group),
            source: Some(flow.address(flow.source)),
        },
        id: match key.is_rtp {
            0 => StreamId::Seamless {
                bfir_id: key.id as u16,
            },
            _ => StreamId::Rtp {
                port: key.port,
                ssrc: key.id,
            },
        },
    }
}

fn counters(cell: &MergeCell) -> MergeCounters {
    MergeCounters {
        delivered: cell.delivered,
        discarded: cell.discarded,
        late: cell.late,
        lost: (cell.top + 1).saturating_sub(cell.first + cell.delivered.max(1)),
        feeds: cell.feeds.map(|feed| FeedCounters {
            bfir_id: (feed.last >> 48 == 1).then_some((feed.last >> 32) as u16),
            skipped: feed.missed.try_into().unwrap_or(0),
            silence: Duration::from_nanos(cell.time.saturating_sub(feed.time)),
            delivered_meanwhile: cell.delivered.saturating_sub(feed.delivered_then),
        }),
    }
}
