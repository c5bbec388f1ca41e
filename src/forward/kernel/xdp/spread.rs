//! Sharing a link's flows among the CPUs, each of which gets a queue and a thread of the kernel's.

use aya::Ebpf;
use aya::maps::{Array, CpuMap, MapData, PerCpuArray};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

use crate::forward::kernel::layout::{SPREAD_CPUS, SpreadCount, SpreadCpus};
use crate::forward::kernel::load::{load_after_spread, take_map};
use crate::model::tables::ForwardError;

const QUEUE_FRAMES: u32 = 8192;
/// A shortfall is a problem once it has grown at so many looks running.
const STRIKES: u8 = 2;

pub struct Spread {
    queues: CpuMap<MapData>,
    cpus: Array<MapData, SpreadCpus>,
    counts: PerCpuArray<MapData, SpreadCount>,
    is_started: bool,
    /// The most frames that were ever given to the queues and not yet taken.
    shortfall: u64,
    strikes: u8,
}

impl Spread {
    pub fn new(ebpf: &mut Ebpf) -> Result<Self, ForwardError> {
        Ok(Self {
            queues: take_map(ebpf, "cpus")?,
            cpus: take_map(ebpf, "spread_cpus")?,
            counts: take_map(ebpf, "spread_counts")?,
            is_started: false,
            shortfall: 0,
            strikes: 0,
        })
    }

    /// Takes the CPUs that the agent may run on. They never change, for that would reorder flows.
    pub fn start(&mut self, ebpf: &mut Ebpf) -> anyhow::Result<()> {
        if self.is_started {
            return Ok(());
        }
        let program = load_after_spread(ebpf)?;
        let allowed = sched_getaffinity(Pid::from_raw(0))?;
        let allowed = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
        let mut cpus = SpreadCpus {
            total: 0,
            ids: [0; SPREAD_CPUS],
        };
        for (id, cpu) in cpus.ids.iter_mut().zip(allowed) {
            self.queues
                .set(cpu as u32, QUEUE_FRAMES, Some(&program), 0)?;
            (*id, cpus.total) = (cpu as u16, cpus.total + 1);
        }
        self.cpus.set(0, cpus, 0)?;
        self.is_started = true;
        Ok(())
    }

    /// The kernel counts nothing that a full queue drops, so we compare what goes in with what comes out.
    pub fn look(&mut self) {
        let Ok(counts) = self.counts.get(&0, 0) else {
            return;
        };
        let given: u64 = counts.iter().map(|count| count.given).sum();
        let shortfall = given.saturating_sub(counts.iter().map(|count| count.taken).sum());
        let has_grown = shortfall > self.shortfall.max(QUEUE_FRAMES.into());
        self.strikes = if has_grown {
            STRIKES.min(self.strikes + 1)
        } else {
            0
        };
        self.shortfall = self.shortfall.max(shortfall);
    }

    pub fn problem(&self) -> Option<String> {
        (self.strikes == STRIKES).then(|| {
            "Packets are being lost in the queues that `spread` hands them to, for a CPU cannot keep \
             up. Give the agent more CPUs, or ones that are less busy, with CPUAffinity= in its unit."
                .into()
        })
    }
}
