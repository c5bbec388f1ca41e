//! What is remembered of each (VPN, source, group): at an egress the one ingress that it is taken
//! from, and at an ingress the one port that it enters by, its policer, and the number of its next packet.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::time::{Duration, Instant};

use super::shards::SHARDS;
use crate::bier::{Mark, Treatment};
use crate::model::tables::{DeliveryKey, HANDOVER_HOLD};

const GENERATION: usize = 114_688 / SHARDS;
/// Two ingresses are compared over this time.
const PERIOD: Duration = Duration::from_secs(1);

/// One shard.
#[derive(Default)]
pub struct Ingresses {
    chosen: Generations<Chosen>,
    counters: Generations<u64>,
    ports: Generations<(u32, Instant)>,
    /// The time until which what has passed fills the rate.
    policers: Generations<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    Refused,
    Taken,
    /// An RTP packet that may be merged with those of the chosen ingress.
    Beside,
}

/// When `recent` fills, what has been silent since it last filled is forgotten.
struct Generations<V> {
    recent: HashMap<DeliveryKey, V>,
    earlier: HashMap<DeliveryKey, V>,
}

/// The ingress of a packet, and when it came.
#[derive(Clone, Copy)]
pub struct Heard {
    pub bfir_id: u16,
    pub at: Instant,
    pub is_marked_rtp: bool,
}

struct Chosen {
    last: Heard,
    /// It has just been turned to, and its packets wait for the other's last to be past.
    is_switching: bool,
    rivalry: Option<Box<Rivalry>>,
}

/// The packets of two ingresses in one period.
struct Rivalry {
    start: Instant,
    rival_id: u16,
    chosen: u64,
    rival: u64,
}

impl<V> Default for Generations<V> {
    fn default() -> Self {
        Self {
            recent: HashMap::new(),
            earlier: HashMap::new(),
        }
    }
}

impl<V> Generations<V> {
    fn entry(&mut self, key: DeliveryKey, new: impl FnOnce() -> V) -> &mut V {
        let mut earlier = None;
        if self.recent.len() >= GENERATION && !self.recent.contains_key(&key) {
            earlier = self.earlier.remove(&key);
            mem::swap(&mut self.recent, &mut self.earlier);
            self.recent.clear();
        }
        let known = || {
            earlier
                .or_else(|| self.earlier.remove(&key))
                .unwrap_or_else(new)
        };
        self.recent.entry(key).or_insert_with(known)
    }
}

impl Ingresses {
    /// Another ingress is taken only after `hold` with no packet delivered, so none is doubled.
    pub fn choose(
        &mut self,
        key: DeliveryKey,
        this: Heard,
        hold: Duration,
        leaving: &[u16],
    ) -> Choice {
        let first = || Chosen {
            last: this,
            is_switching: false,
            rivalry: None,
        };
        let chosen = self.chosen.entry(key, first);
        let silence = this.at.duration_since(chosen.last.at);
        let hold = if leaving.contains(&chosen.last.bfir_id) {
            HANDOVER_HOLD
        } else {
            hold
        };
        if chosen.last.bfir_id == this.bfir_id {
            if chosen.is_switching && silence < hold {
                return Choice::Refused;
            }
            chosen
                .rivalry
                .take_if(|rivalry| this.at > rivalry.start + 4 * PERIOD);
            chosen
                .rivalry
                .iter_mut()
                .for_each(|rivalry| rivalry.chosen += 1);
        } else if silence >= hold * (1 + u32::from(chosen.is_switching)) {
            chosen.rivalry = None;
        } else if this.is_marked_rtp && chosen.last.is_marked_rtp {
            return Choice::Beside;
        } else {
            chosen.count_rival(this);
            return Choice::Refused;
        }
        (chosen.last, chosen.is_switching) = (this, false);
        Choice::Taken
    }

    /// The same for the ports of one ingress.
    pub fn is_chosen_port(
        &mut self,
        key: DeliveryKey,
        this: (u32, Instant),
        hold: Duration,
    ) -> bool {
        let last = self.ports.entry(key, || this);
        let is_chosen = last.0 == this.0 || this.1.duration_since(last.1) >= hold;
        if is_chosen {
            *last = this;
        }
        is_chosen
    }

    pub fn is_within_rate(
        &mut self,
        key: DeliveryKey,
        now: Instant,
        bytes: u64,
        kbps: u32,
    ) -> bool {
        let until = self.policers.entry(key, || now);
        let is_within = *until <= now + Treatment::BURST;
        if is_within {
            *until = now.max(*until) + Duration::from_nanos(bytes * 8_000_000 / u64::from(kbps));
        }
        is_within
    }

    /// The counter that [`Mark::numbered`] takes.
    pub fn next_number(&mut self, key: DeliveryKey) -> u64 {
        let random =
            || RandomState::new().hash_one(key) & (u64::MAX << 57 | u64::from(Mark::SEQUENCE_MASK));
        let counter = self.counters.entry(key, random);
        mem::replace(counter, *counter + 1)
    }
}

impl Chosen {
    /// Turns to the rival if the chosen ingress has lost 5% more, and at least ten packets.
    fn count_rival(&mut self, this: Heard) {
        if self.is_switching {
            return;
        }
        let fresh = Rivalry {
            start: this.at,
            rival_id: this.bfir_id,
            chosen: 0,
            rival: 0,
        };
        let Some(rivalry) = self.rivalry.as_deref_mut() else {
            return self.rivalry = Some(Box::new(fresh));
        };
        if rivalry.rival_id != this.bfir_id {
            return;
        }
        rivalry.rival += 1;
        if this.at < rivalry.start + PERIOD {
            return;
        }
        let Rivalry { chosen, rival, .. } = mem::replace(rivalry, fresh);
        if chosen + 10 <= rival && chosen * 20 <= rival * 19 {
            *self = Self {
                last: this,
                is_switching: true,
                rivalry: None,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const HOLD: Duration = Duration::from_millis(100);

    fn key(source: u32) -> DeliveryKey {
        DeliveryKey {
            label: 0,
            group: Ipv4Addr::new(232, 1, 1, 1).into(),
            source: Some(Ipv4Addr::from(source).into()),
        }
    }

    fn admits(ingresses: &mut Ingresses, source: u32, bfir_id: u16, at: Instant) -> bool {
        let this = Heard {
            bfir_id,
            at,
            is_marked_rtp: false,
        };
        ingresses.choose(key(source), this, HOLD, &[]) == Choice::Taken
    }

    #[test]
    fn a_flood_of_sources_neither_grows_the_table_nor_unseats_a_live_flow() {
        let (now, mut ingresses) = (Instant::now(), Ingresses::default());
        for source in 0..3 * GENERATION as u32 {
            assert!(admits(&mut ingresses, source, 1, now));
            if (source as usize).is_multiple_of(GENERATION / 2) {
                assert!(!admits(&mut ingresses, 0, 2, now));
            }
        }
        let Generations { recent, earlier } = &ingresses.chosen;
        assert!(recent.len() + earlier.len() <= 2 * GENERATION);
        assert!(admits(&mut ingresses, 0, 2, now + HOLD));
    }

    #[test]
    fn an_ingress_that_loses_is_left_after_a_second_and_a_pause_and_one_that_does_not_is_kept() {
        for (lost_in_ten, first_from_rival) in [(0, None), (4, Some(1100))] {
            let (start, mut ingresses, mut taken) =
                (Instant::now(), Ingresses::default(), Vec::new());
            for number in 0..5000 {
                let at = start + Duration::from_millis(number);
                let senders = [1, 2]
                    .into_iter()
                    .skip((number % 10 >= 10 - lost_in_ten).into());
                taken.extend(
                    senders
                        .filter(|&id| admits(&mut ingresses, 0, id, at))
                        .map(|id| (number, id)),
                );
            }
            let from_rival = taken.iter().find(|(_, id)| *id == 2);
            assert_eq!(from_rival.map(|(number, _)| *number), first_from_rival);
            assert!(taken.is_sorted_by(|a, b| a.0 < b.0 && a.1 <= b.1));
        }
    }
}
