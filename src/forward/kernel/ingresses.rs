//! The map in which the program notes each flow's ingress and counter. It evicts and never refuses,
//! so we must grow it before it fills.

use aya::Ebpf;
use tracing::warn;

use super::layout::MatchKey;
use super::pins::Pins;
use super::tiered::Tiered;
use crate::model::tables::ForwardError;

const MOST_ENTRIES: usize = 131_072;
/// The free entries that each CPU may keep for itself (`LOCAL_FREE_TARGET` in Linux).
const PER_CPU: usize = 128;

pub struct Ingresses {
    map: Tiered<MatchKey, u64>,
    /// It grows at so many entries, unless it has.
    threshold: Option<usize>,
}

impl Ingresses {
    pub fn adopt(ebpf: &mut Ebpf, pins: Option<&Pins>) -> Result<Self, ForwardError> {
        let map = Tiered::adopt(ebpf, pins, "ingresses", MOST_ENTRIES)?;
        let hoarded = PER_CPU * aya::util::nr_cpus().unwrap_or(1);
        let threshold = map
            .first_size()
            .map(|size| size.saturating_sub(hoarded) / 4);
        Ok(Self { map, threshold })
    }

    pub fn expect(&mut self, entries: usize) {
        if self
            .threshold
            .take_if(|threshold| entries > *threshold)
            .is_some()
            && let Err(error) = self.map.grow()
        {
            warn!(
                "cannot grow the eBPF map ingresses, so some flows may be delivered from two: {error}"
            );
        }
    }

    /// One delivery from any source can make any number of entries.
    pub fn count(&mut self) {
        let entries = self
            .threshold
            .map_or(0, |threshold| self.map.keys().take(threshold + 1).count());
        self.expect(entries);
    }
}
