//! The streams that an egress gets two copies of, and what each of their two feeds has missed.

use std::time::Duration;

/// The most that a forwarder merges. Past that, a stream is taken from its first feed alone.
pub const MAX_MERGES: usize = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MergeCounters {
    pub delivered: u64,
    /// Second copies.
    pub discarded: u64,
    /// Copies that came after the window had moved on, and were dropped.
    pub late: u64,
    /// The numbers, from the first to the highest, of which no copy has come.
    pub lost: u64,
    pub feeds: [FeedCounters; 2],
}

/// Of one tree, or for RTP of one ingress.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FeedCounters {
    /// For RTP.
    pub bfir_id: Option<u16>,
    /// The numbers that it has passed over.
    pub skipped: u64,
    /// From its last packet to the stream's.
    pub silence: Duration,
    /// The packets that were delivered in that time.
    pub delivered_meanwhile: u64,
}

impl FeedCounters {
    /// It is further behind than any way round could make it.
    pub fn is_silent(&self) -> bool {
        self.silence > Duration::from_secs(1)
    }

    pub fn missed(&self) -> u64 {
        self.skipped + u64::from(self.is_silent()) * self.delivered_meanwhile
    }
}
