//! Transit in the driver, on the ports that ask for it: the program in `bpf/xdp.c`.
//!
//! XDP can replicate only to all the links of a device map, so each set of branches needs a map of
//! its own. The program asks for one when it first meets a set, and passes those packets to tc
//! until it has it. A thread does all of this, because drivers and maps make it wait.

mod fanouts;
mod features;
mod hook;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use aya::Ebpf;
use aya::maps::{HashMap, MapData, RingBuf};
use nix::poll::{PollFd, PollFlags, poll};
use zerocopy::FromBytes;

use self::fanouts::Fanouts;
use self::features::Features;
use self::hook::Refusal;
use super::layout::{FanoutKey, XdpPort};
use super::load::{self, take_map};
use super::pins::Pins;
use super::shared::{Ports, Shared};
use crate::forward::error::cannot;
use crate::forward::worker::{Bell, Worker};
use crate::model::network::LinkKind;
use crate::model::tables::{ForwardError, Port};

/// Between looks for old BIFTs, and for a hook that another program has given up.
const TICK_MILLISECONDS: u16 = 1000;

type Problems = Shared<Vec<String>>;

pub struct Xdp {
    worker: Worker,
    problems: Problems,
}

/// The thread's state.
struct Manager {
    ebpf: Ebpf,
    pin_dir: PathBuf,
    features: Features,
    fanouts: Fanouts,
    requests: RingBuf<MapData>,
    inlets: HashMap<MapData, u32, XdpPort>,
    wanted: Ports,
    hooks: BTreeMap<u32, (Port, Result<(), Refusal>)>,
    problems: Problems,
}

/// Takes the program out of every driver.
pub fn detach_all(pin_dir: &Path) -> Result<(), ForwardError> {
    hook::detach_all_but(pin_dir, |_| false).map_err(cannot("remove the XDP program"))
}

impl Xdp {
    pub fn start(pins: Option<&Pins>, wanted: Ports) -> Result<Self, ForwardError> {
        let pins = pins.ok_or(ForwardError("it needs pinning".into()))?;
        let features = Features::open().map_err(cannot(
            "ask drivers what they support, which needs Linux 6.3",
        ))?;
        let mut ebpf = load::load_xdp(pins)?;
        let problems = Problems::default();
        let manager = Manager {
            pin_dir: pins.pin_dir().into(),
            features,
            fanouts: Fanouts::new(&mut ebpf, pins)?,
            requests: take_map(&mut ebpf, "requests")?,
            inlets: take_map(&mut ebpf, "xdp_ports")?,
            wanted,
            hooks: BTreeMap::new(),
            problems: problems.clone(),
            ebpf,
        };
        let worker = Worker::spawn("xdp", |bell| manager.run(bell))?;
        Ok(Self { worker, problems })
    }

    pub fn ports_changed(&self) {
        self.worker.ring();
    }

    pub fn problems(&self) -> Vec<String> {
        self.problems.read().clone()
    }
}

impl Manager {
    fn run(mut self, bell: Bell) {
        let mut tick = Instant::now();
        loop {
            if tick <= Instant::now() {
                tick = Instant::now() + Duration::from_millis(TICK_MILLISECONDS.into());
                self.follow_ports();
                self.fanouts.forget_old_bifts();
            }
            // One at a time, so that a link's change waits behind no more than that.
            let request = self
                .requests
                .next()
                .and_then(|record| FanoutKey::read_from_bytes(&record).ok());
            if let Some(key) = request {
                self.fanouts.learn(key);
            }
            let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
            let mut fds = [
                bell.poll_fd(),
                readable(self.features.changes()),
                readable(self.requests.as_fd()),
            ];
            let _ = poll(&mut fds, TICK_MILLISECONDS);
            let [rang, changed, _] = fds.map(|fd| fd.any() == Some(true));
            if rang && !bell.answer() {
                return;
            }
            if rang || changed {
                self.follow_ports();
            }
        }
    }

    fn follow_ports(&mut self) {
        let mut wanted = self.wanted.read().clone();
        wanted.retain(|_, port| port.xdp);
        let deleted = self.features.take_deleted();
        let is_gone =
            |ifindex: &u32, _: &mut _| !wanted.contains_key(ifindex) || deleted.contains(ifindex);
        for (ifindex, _) in self.hooks.extract_if(.., is_gone) {
            let _ = self.inlets.remove(&ifindex);
        }
        // A driver without the program may have no queues for copies either, so those stop first.
        self.fanouts.set_outlets(self.outlets());
        let _ = hook::detach_all_but(&self.pin_dir, |ifindex| wanted.contains_key(&ifindex));
        for (ifindex, port) in wanted {
            let outcome = match self.hooks.remove(&ifindex) {
                Some((old, outcome @ (Ok(()) | Err(Refusal::Other(_))))) if old == port => outcome,
                _ => self.attach(ifindex, &port),
            };
            self.hooks.insert(ifindex, (port, outcome));
        }
        let outlets = self.outlets();
        *self.problems.write() = self.describe_problems(&outlets);
        self.fanouts.set_outlets(outlets);
    }

    fn describe_problems(&self, outlets: &BTreeSet<u32>) -> Vec<String> {
        let mut problems = Vec::new();
        for (ifindex, (Port { name, .. }, outcome)) in &self.hooks {
            if let Err(refusal) = outcome {
                problems.push(format!(
                    "XDP is off on {name}: {refusal}. tc forwards instead."
                ));
            } else if !outlets.contains(ifindex) {
                problems.push(format!(
                    "XDP cannot send on {name}, so tc forwards the packets that need it. \
                     The link must be up, and a veth's peer needs XDP or GRO."
                ));
            }
        }
        problems
    }

    /// The links that XDP can send copies on.
    fn outlets(&self) -> BTreeSet<u32> {
        let attached = self
            .hooks
            .iter()
            .filter(|(_, (_, outcome))| outcome.is_ok());
        let links = attached.map(|(&ifindex, _)| ifindex);
        links
            .filter(|&ifindex| self.features.of(ifindex).transmits())
            .collect()
    }

    fn attach(&mut self, ifindex: u32, port: &Port) -> Result<(), Refusal> {
        if !self.features.of(ifindex).redirects() {
            return Err(Refusal::Unsupported);
        }
        let inlet = XdpPort {
            mac: port.mac.0,
            is_veth: (port.kind == LinkKind::Veth).into(),
        };
        load::retrying(|| self.inlets.insert(ifindex, inlet, 0))
            .map_err(|error| Refusal::Other(error.to_string()))?;
        let program = self
            .ebpf
            .program_mut("transit")
            .and_then(|program| program.try_into().ok());
        hook::attach(program.expect("it was loaded"), &self.pin_dir, ifindex)
    }
}
