//! A thread that looks at the ports each second: who shares them, and how their packets are forwarded.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use aya::Ebpf;
use aya::maps::{MapData, PerCpuArray};
use nix::poll::poll;

use super::layout::{PORT_SLOTS, PortCount};
use super::load::take_map;
use super::shared::{Ports, Shared};
use super::sharing::Sharing;
use super::xdp::Features;
use crate::forward::worker::{Bell, Worker};
use crate::model::tables::{ForwardError, Port, PortLoad};

const PERIOD_MILLISECONDS: u16 = 1000;
/// Packets a second at tc. Below this, XDP would save under a hundredth of a core.
const BUSY: u64 = 10_000;

/// By ifindex.
type Loads = Shared<BTreeMap<u32, PortLoad>>;

pub struct Survey {
    worker: Worker,
    ports: Ports,
    loads: Loads,
}

struct Surveyor {
    sharing: Sharing,
    counts: PerCpuArray<MapData, PortCount>,
    last_counts: BTreeMap<u32, PortCount>,
    counted_at: Instant,
    ports: Ports,
    loads: Loads,
}

impl Survey {
    pub fn start(ebpf: &mut Ebpf, ports: Ports) -> Result<Self, ForwardError> {
        let loads = Loads::default();
        let mut surveyor = Surveyor {
            sharing: Sharing::adopt(take_map(ebpf, "unshared_ports")?),
            counts: take_map(ebpf, "port_counts")?,
            last_counts: BTreeMap::new(),
            counted_at: Instant::now(),
            ports: ports.clone(),
            loads: loads.clone(),
        };
        surveyor.sharing.update(&ports.read());
        let worker = Worker::spawn("survey", |bell| surveyor.run(&bell))?;
        Ok(Self {
            worker,
            ports,
            loads,
        })
    }

    pub fn ports_changed(&self) {
        self.worker.ring();
    }

    pub fn load(&self, ifindex: u32) -> Option<PortLoad> {
        self.loads.read().get(&ifindex).copied()
    }

    pub fn advice(&self) -> Vec<String> {
        let (ports, loads) = (self.ports.read(), self.loads.read());
        let busy = loads.iter().filter(|(_, load)| load.by_tc >= BUSY);
        let advise = |(ifindex, load): (&u32, &PortLoad)| {
            let Port { name, xdp, .. } = ports.get(ifindex)?;
            let fact = format!("tc forwards {} packets a second from {name}", load.by_tc);
            if *xdp {
                return Some(format!(
                    "{fact}, though it has `xdp = true`. Every interface that their copies leave by \
                     needs that too; docs/forwarding.md lists what else XDP leaves to tc."
                ));
            }
            Features::open().ok()?.of(*ifindex).redirects().then(|| {
                format!(
                    "{fact}, whose driver has XDP. `xdp = true` there, and where their copies leave, \
                     would take much less CPU."
                )
            })
        };
        busy.filter_map(advise).collect()
    }
}

impl Surveyor {
    fn run(mut self, bell: &Bell) {
        while poll(&mut [bell.poll_fd()], PERIOD_MILLISECONDS) != Ok(1) || bell.answer() {
            let ports = self.ports.read().clone();
            self.sharing.update(&ports);
            if self.counted_at.elapsed() >= Duration::from_millis(PERIOD_MILLISECONDS.into()) {
                self.measure(ports.into_keys());
            }
        }
    }

    fn measure(&mut self, ports: impl Iterator<Item = u32>) {
        let read = |ifindex: u32| {
            let cpus = self.counts.get(&(ifindex % PORT_SLOTS), 0).ok()?;
            let total = PortCount {
                by_tc: cpus.iter().map(|count| count.by_tc).sum(),
                by_xdp: cpus.iter().map(|count| count.by_xdp).sum(),
            };
            Some((ifindex, total))
        };
        let counts = BTreeMap::from_iter(ports.filter_map(read));
        let seconds = self.counted_at.elapsed().as_secs_f64();
        let rate = |new: u64, old: u64| (new.saturating_sub(old) as f64 / seconds).ceil() as u64;
        let loads = counts.iter().filter_map(|(ifindex, new)| {
            let old = self.last_counts.get(ifindex)?;
            let load = PortLoad {
                by_tc: rate(new.by_tc, old.by_tc),
                by_xdp: rate(new.by_xdp, old.by_xdp),
            };
            Some((*ifindex, load))
        });
        *self.loads.write() = loads.collect();
        (self.last_counts, self.counted_at) = (counts, Instant::now());
    }
}
