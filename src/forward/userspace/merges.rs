//! Keeps the first copy of each numbered packet. `kernel/bpf/merge.h` does the same without a lock.
//!
//! A window has a word for every 32 numbers. Each word says which lap of the window it is for, in
//! which epoch, and when it was written. So there is no head to move, and a wrap, a jump or a new
//! counter needs no reset: a word that is for anything else is just written over.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::shards::Shards;
use crate::bier::Mark;
use crate::forward::ip::{self, Ip, UDP_HEADER};
use crate::model::merge::{FeedCounters, MAX_MERGES, MergeCounters};
use crate::model::tables::{Stream, StreamId};

const WINDOW_WORDS: usize = 2048;
/// A word that is older says nothing.
const STALE: Duration = Duration::from_secs(2);
/// A copy that is further behind is taken for the start of another run.
const LATE_LAPS: u16 = 16;
const RTP_HEADER: usize = 12;

#[derive(Default)]
pub struct Merges {
    streams: Shards<HashMap<Stream, Merge>>,
    total: AtomicUsize,
}

/// A packet's place in its stream.
#[derive(Clone, Copy)]
pub struct Numbered {
    pub id: StreamId,
    mark: Mark,
    bfir_id: u16,
}

struct Merge {
    start: Instant,
    last: Instant,
    window: Box<[Word]>,
    /// The highest RTP sequence number, extended to 28 bits.
    highest: u32,
    /// The highest number that was delivered.
    top: Option<u32>,
    feeds: [Feed; 2],
    counters: MergeCounters,
}

#[derive(Clone, Copy, Default)]
struct Word {
    seen: u32,
    /// The epoch, and the lap.
    tag: (u8, u16),
    /// In milliseconds from the start.
    time: u32,
}

#[derive(Clone, Copy)]
struct Feed {
    /// Its last number, after the epoch or the BFIR-id that it was counted under.
    last: Option<(u16, u32)>,
    time: Instant,
    missed: i64,
    delivered_then: u64,
}

impl Numbered {
    /// `None` for a packet of an RTP channel that is not RTP. RTCP has types 192 to 223 (RFC 5761).
    pub fn of(mark: Mark, bfir_id: u16, packet: &[u8], ip: &Ip) -> Option<Self> {
        if mark.epoch != 0 {
            let id = StreamId::Seamless { bfir_id };
            return Some(Self { id, mark, bfir_id });
        }
        let udp = packet[ip.header..].first_chunk::<{ UDP_HEADER + RTP_HEADER }>()?;
        let (rtp, length) = (&udp[UDP_HEADER..], usize::from(ip::read_u16(udp, 4)));
        let is_rtp = ip.is_udp && length >= udp.len() && rtp[0] >> 6 == 2 && rtp[1] >> 5 != 6;
        let (port, ssrc) = (ip::read_u16(udp, 2), u32::from_be_bytes(*rtp.last_chunk()?));
        let sequence = ip::read_u16(rtp, 2).into();
        is_rtp.then_some(Self {
            id: StreamId::Rtp { port, ssrc },
            mark: Mark { sequence, ..mark },
            bfir_id,
        })
    }
}

impl Merges {
    /// `None` if there is no room for another stream.
    pub fn is_first_copy(&self, stream: Stream, packet: Numbered, now: Instant) -> Option<bool> {
        let mut streams = self.streams.of(stream.flow);
        let merge = match streams.entry(stream) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let one_more = |total| (total < MAX_MERGES).then_some(total + 1);
                self.total.fetch_update(Relaxed, Relaxed, one_more).ok()?;
                entry.insert(Merge::new(now))
            }
        };
        let number = merge.count_arrival(packet, now);
        Some(merge.note(packet.mark.epoch, number, now))
    }

    pub fn collect(&self, longest_idle: Duration) -> Vec<(Stream, MergeCounters)> {
        let read = |(stream, merge): (&Stream, &Merge)| (*stream, merge.counters(stream.id));
        let mut all = Vec::new();
        for mut streams in self.streams.each() {
            let idle = streams.extract_if(|_, merge| merge.last.elapsed() >= longest_idle);
            self.total.fetch_sub(idle.count(), Relaxed);
            all.extend(streams.iter().map(read));
        }
        all
    }
}

impl Merge {
    fn new(now: Instant) -> Self {
        Self {
            start: now,
            last: now,
            window: vec![Word::default(); WINDOW_WORDS].into(),
            highest: 0,
            top: None,
            feeds: [Feed {
                last: None,
                time: now,
                missed: 0,
                delivered_then: 0,
            }; 2],
            counters: MergeCounters::default(),
        }
    }

    /// Returns the packet's number in 28 bits.
    fn count_arrival(&mut self, Numbered { id, mark, bfir_id }: Numbered, now: Instant) -> u32 {
        let delivered = self.counters.delivered;
        if now > self.last + STALE {
            for feed in &mut self.feeds {
                (feed.last, feed.time, feed.delivered_then) = (None, now, delivered);
            }
        }
        self.last = self.last.max(now);
        let (run, number, is_second) = match id {
            StreamId::Seamless { .. } => (mark.epoch.into(), mark.sequence, mark.is_second_tree),
            StreamId::Rtp { .. } => (
                bfir_id,
                self.extend(mark.sequence),
                self.is_second_ingress(bfir_id),
            ),
        };
        let feed = &mut self.feeds[usize::from(is_second)];
        if let Some((_, last)) = feed
            .last
            .replace((run, number))
            .filter(|(old, _)| *old == run)
        {
            feed.missed += i64::from((number.wrapping_sub(last) << 4) as i32 >> 4) - 1;
        }
        (feed.time, feed.delivered_then) = (now, delivered);
        number
    }

    /// As RFC 3550 appendix A.1 does.
    fn extend(&mut self, sequence: u32) -> u32 {
        let ahead = sequence.wrapping_sub(self.highest) as i16;
        let number = self.highest.wrapping_add_signed(ahead.into()) & Mark::SEQUENCE_MASK;
        if ahead > 0 {
            self.highest = number;
        }
        number
    }

    /// A third ingress takes the place of the one that has been quiet for longer.
    fn is_second_ingress(&self, bfir_id: u16) -> bool {
        let [first, second] = self.feeds;
        let is_its = |feed: Feed| feed.last.is_none_or(|(run, _)| run == bfir_id);
        !is_its(first) && (is_its(second) || second.time < first.time)
    }

    fn note(&mut self, epoch: u8, number: u32, now: Instant) -> bool {
        let word = &mut self.window[(number >> 5) as usize % WINDOW_WORDS];
        let (bit, lap) = (1 << (number & 31), (number >> 16) as u16);
        let time = (self.last.max(now) - self.start).as_millis() as u32;
        let is_fresh = u128::from(time.wrapping_sub(word.time)) <= STALE.as_millis();
        let is_current = word.seen != 0 && is_fresh && word.tag.0 == epoch;
        let seen = match word.tag.1.wrapping_sub(lap) & 0xfff {
            0 if is_current => word.seen,
            1..=LATE_LAPS if is_current => {
                self.counters.late += 1;
                return false;
            }
            _ => 0,
        };
        if seen & bit != 0 {
            self.counters.discarded += 1;
            return false;
        }
        *word = Word {
            seen: seen | bit,
            tag: (epoch, lap),
            time,
        };
        self.counters.delivered += 1;
        let step = self
            .top
            .map_or(1, |top| (number.wrapping_sub(top) << 4) as i32 >> 4);
        if step > 0 {
            self.top = Some(number);
        }
        self.counters.lost = self
            .counters
            .lost
            .saturating_add_signed(i64::from(step.max(0)) - 1);
        true
    }

    fn counters(&self, id: StreamId) -> MergeCounters {
        let feeds = self.feeds.map(|feed| FeedCounters {
            bfir_id: feed
                .last
                .map(|(run, _)| run)
                .filter(|_| matches!(id, StreamId::Rtp { .. })),
            skipped: feed.missed.try_into().unwrap_or(0),
            silence: self.last - feed.time,
            delivered_meanwhile: self.counters.delivered - feed.delivered_then,
        });
        MergeCounters {
            feeds,
            ..self.counters
        }
    }
}
