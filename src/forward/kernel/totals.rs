//! The counters that are no entry's: the program's on every CPU, and the slow path's, added up.

use std::sync::Arc;

use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use zerocopy::FromZeros;

use super::layout::{AdjacencyTraffic, FIRST_COUNTS};
use super::load::take_map;
use crate::forward::counters::{Count, Counters};
use crate::forward::error::cannot;
use crate::model::tables::{ForwardError, Traffic};

pub struct Totals {
    /// The first [`FIRST_COUNTS`], and the rest.
    counts: [PerCpuArray<MapData, u64>; 2],
    adjacencies: PerCpuArray<MapData, AdjacencyTraffic>,
    pub slow_path: Arc<Counters>,
}

impl Totals {
    pub fn adopt(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        Ok(Self {
            counts: [take_map(ebpf, "counts")?, take_map(ebpf, "later_counts")?],
            adjacencies: take_map(ebpf, "adjacencies")?,
            slow_path: Arc::new(Counters::new()),
        })
    }

    pub fn count(&self, count: Count) -> u64 {
        let values = match (count as u32).checked_sub(FIRST_COUNTS) {
            None => self.counts[0].get(&(count as u32), 0),
            Some(later) => self.counts[1].get(&later, 0),
        };
        values.map_or(0, |values| values.iter().sum()) + self.slow_path.get(count)
    }

    pub fn adjacency(&self, counter: u16) -> Traffic {
        let mut total = self.slow_path.adjacency(counter).read();
        if let Ok(values) = self.adjacencies.get(&counter.into(), 0) {
            for traffic in values.iter() {
                total.packets += traffic.packets;
                total.bytes += traffic.bytes;
            }
        }
        total
    }

    pub fn clear(&mut self) -> Result<(), ForwardError> {
        self.slow_path.clear();
        self.counts.iter_mut().try_for_each(zero_array)?;
        zero_array(&mut self.adjacencies)
    }
}

fn zero_array<V: aya::Pod + FromZeros>(
    array: &mut PerCpuArray<MapData, V>,
) -> Result<(), ForwardError> {
    let cpus = array.get(&0, 0).map_err(cannot("read the counters"))?.len();
    (0..array.len()).try_for_each(|index| {
        let zeros = PerCpuValues::try_from(vec![V::new_zeroed(); cpus])
            .map_err(cannot("count the CPUs"))?;
        array
            .set(index, zeros, 0)
            .map_err(cannot("clear a counter"))
    })
}
