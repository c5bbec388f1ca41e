//! One ingress at a time: which one each (VPN, source, group) is taken from.

use std::collections::HashMap;
use std::mem;
use std::time::{Duration, Instant};

use crate::model::tables::DeliveryKey;

const GENERATION: usize = 114_688;

/// When `recent` fills, what has been silent since it last filled is forgotten.
#[derive(Default)]
pub struct Ingresses {
    recent: HashMap<DeliveryKey, Heard>,
    earlier: HashMap<DeliveryKey, Heard>,
}

#[derive(Clone, Copy)]
struct Heard {
    bfir_id: u16,
    at: Instant,
}

impl Ingresses {
    /// Another ingress's packet is taken only after `hold` of silence.
    pub fn admit(&mut self, key: DeliveryKey, bfir_id: u16, at: Instant, hold: Duration) -> bool {
        let this = Heard { bfir_id, at };
        let last = match self.recent.get_mut(&key) {
            Some(last) => last,
            None => {
                let last = self.earlier.remove(&key).unwrap_or(this);
                if self.recent.len() >= GENERATION {
                    mem::swap(&mut self.recent, &mut self.earlier);
                    self.recent.clear();
                }
                self.recent.entry(key).or_insert(last)
            }
        };
        let is_taken = last.bfir_id == bfir_id || at.duration_since(last.at) >= hold;
        if is_taken {
            *last = this;
        }
        is_taken
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flood_of_sources_neither_grows_the_table_nor_unseats_a_live_flow() {
        let key = |source: u32| DeliveryKey {
            label: 0,
            group: Ipv4Addr::new(232, 1, 1, 1).into(),
            source: Some(Ipv4Addr::from(source).into()),
        };
        let (now, hold) = (Instant::now(), Duration::from_millis(100));
        let mut ingresses = Ingresses::default();
        for source in 0..3 * GENERATION as u32 {
            assert!(ingresses.admit(key(source), 1, now, hold));
            if source % 50_000 == 0 {
                assert!(!ingresses.admit(key(0), 2, now, hold));
            }
        }
        assert!(ingresses.recent.len() + ingresses.earlier.len() <= 2 * GENERATION);
        assert!(ingresses.admit(key(0), 2, now + hold, hold));
    }
}
