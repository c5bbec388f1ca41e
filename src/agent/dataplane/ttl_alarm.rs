//! Tells whether this router is now dropping copies whose BIER TTL has run out.
//!
//! No other router can tell: the ingress sees its packets leave, and the egress sees nothing.

use std::time::Duration;

use crate::model::Forwarder;

/// A drop raises the alarm at once, and for one or two of these.
pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);

/// The counter of such drops, at the last two samples. It outlives an agent, so only a rise counts.
pub struct TtlAlarm {
    earlier: u64,
    latest: u64,
}

fn count(forwarder: &dyn Forwarder) -> u64 {
    let drops = forwarder.drops();
    drops.get("bier-ttl-expired").copied().unwrap_or(0)
}

impl TtlAlarm {
    pub fn new(forwarder: &dyn Forwarder) -> Self {
        let latest = count(forwarder);
        Self {
            earlier: latest,
            latest,
        }
    }

    pub fn sample(&mut self, forwarder: &dyn Forwarder) {
        self.earlier = std::mem::replace(&mut self.latest, count(forwarder));
    }

    pub fn problem(&self, forwarder: &dyn Forwarder) -> Option<String> {
        let dropped = count(forwarder).saturating_sub(self.earlier);
        (dropped > 0).then(|| {
            format!(
                "This router has just dropped {dropped} copies as bier-ttl-expired: a tree has a \
                 loop, or more hops than its TTL. Mend the loop, or raise `ttl` in the ingress's \
                 [[sub-domain]]."
            )
        })
    }
}
