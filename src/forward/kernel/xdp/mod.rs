//! Forwarding in the driver, on the ports that ask for it: the programs in `bpf/xdp.c`.
//!
//! They read the tables of the program at tc. A thread attaches them, and gives them the links and the
//! device maps that they need, because drivers and maps make it wait.

mod fanouts;
mod features;
mod hook;
mod spread;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use aya::Ebpf;
use aya::maps::{Array, MapData, RingBuf};
use nix::poll::{PollFd, PollFlags, poll};
use zerocopy::{FromBytes, FromZeros};

use self::fanouts::Fanouts;
pub use self::features::Features;
use self::hook::Refusal;
use self::spread::Spread;
use super::layout::*;
use super::load::{self, take_map};
use super::pins::Pins;
use super::shared::{Ports, Shared};
use crate::forward::error::cannot;
use crate::forward::worker::{Bell, Worker};
use crate::model::network::LinkKind;
use crate::model::tables::{ForwardError, Port};

/// Between looks for a hook that another program has given up.
const TICK_MILLISECONDS: u16 = 1000;
/// Far longer than a frame takes from its arrival to its last copy.
const IN_FLIGHT: Duration = Duration::from_millis(100);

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
    spread: Spread,
    links: Array<MapData, XdpLink>,
    wanted: Ports,
    hooks: BTreeMap<u32, (Port, Result<(), Refusal>)>,
    problems: Problems,
}

/// Takes the program out of every driver.
pub fn detach_all(pin_dir: &Path) -> Result<(), ForwardError> {
    hook::detach_all_but(pin_dir, |_| false).map_err(cannot("remove the XDP program"))
}

pub fn why_off(error: &ForwardError) -> String {
    format!("XDP is off: {error}. tc forwards instead.")
}

impl Xdp {
    pub fn start(pins: Option<&Pins>, wanted: Ports) -> Result<Self, ForwardError> {
        let pins = pins.ok_or(ForwardError("it needs pinning".into()))?;
        let features = Features::open().map_err(cannot(
            "ask drivers what they support, which needs Linux 6.3",
        ))?;
        let (problems, maps) = (Problems::default(), pins.directory().to_owned());
        let (pin_dir, reported) = (pins.pin_dir().to_owned(), problems.clone());
        // Loading takes the verifier long enough to hold up a repair.
        let work =
            move |bell| match Manager::load(&maps, &pin_dir, features, wanted, reported.clone()) {
                Ok(manager) => manager.run(bell),
                Err(error) => {
                    *reported.write() = vec![why_off(&error)];
                    // An earlier agent's program would go on with links that nobody keeps up to date.
                    let _ = detach_all(&pin_dir);
                }
            };
        let worker = Worker::spawn("xdp", work)?;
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
    fn load(
        maps: &Path,
        pin_dir: &Path,
        features: Features,
        wanted: Ports,
        problems: Problems,
    ) -> Result<Self, ForwardError> {
        let mut ebpf = load::load_xdp(Some(maps))?;
        Ok(Self {
            pin_dir: pin_dir.into(),
            features,
            fanouts: Fanouts::new(&mut ebpf)?,
            requests: take_map(&mut ebpf, "requests")?,
            spread: Spread::new(&mut ebpf)?,
            links: take_map(&mut ebpf, "xdp_links")?,
            wanted,
            hooks: BTreeMap::new(),
            problems,
            ebpf,
        })
    }

    fn run(mut self, bell: Bell) {
        let mut tick = Instant::now();
        loop {
            if tick <= Instant::now() {
                tick = Instant::now() + Duration::from_millis(TICK_MILLISECONDS.into());
                self.spread.look();
                self.follow_ports();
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
        wanted.retain(|_, port| port.uses_driver());
        self.give_up_all_but(&wanted);
        let mut has_new_outlets = false;
        for (ifindex, port) in wanted {
            let outcome = match self.hooks.remove(&ifindex) {
                Some((_, Ok(()))) => Ok(()),
                Some((old, refused @ Err(Refusal::Other(_)))) if old == port => refused,
                _ => self.attach(ifindex, &port),
            };
            has_new_outlets |= port.xdp && outcome.is_ok() && self.fanouts.add_link(ifindex);
            self.hooks.insert(ifindex, (port, outcome));
        }
        // The kernel finishes a batch of copies with one program, so those of an earlier agent's must
        // have left before ours makes any. This call sees to that too.
        if has_new_outlets {
            self.fanouts.renew_stand_ins();
        }
        let mut problems = Vec::from_iter(self.spread.problem());
        for ifindex in Vec::from_iter(self.hooks.keys().copied()) {
            problems.extend(self.publish(ifindex));
        }
        *self.problems.write() = problems;
    }

    /// A driver without the program may have no queues for copies either, so those stop first.
    fn give_up_all_but(&mut self, wanted: &BTreeMap<u32, Port>) {
        let deleted = self.features.take_deleted();
        let is_gone = |ifindex: &u32, (old, _): &mut (Port, _)| {
            let uses = |port: &Port| (port.xdp, port.spread);
            wanted.get(ifindex).map(uses) != Some(uses(old)) || deleted.contains(ifindex)
        };
        let gone = self.hooks.extract_if(.., is_gone);
        let gone = Vec::from_iter(gone.filter_map(|(ifindex, (_, it))| it.ok().map(|()| ifindex)));
        for &ifindex in &gone {
            let mut link = self.link(ifindex);
            link.flags &= LINK_HAS_OUTLET;
            self.set_link(ifindex, link);
        }
        if !gone.is_empty() {
            std::thread::sleep(IN_FLIGHT);
            for ifindex in gone {
                self.set_link(ifindex, XdpLink::new_zeroed());
                self.fanouts.remove_link(ifindex);
            }
            self.fanouts.renew_stand_ins();
        }
        let _ = hook::detach_all_but(&self.pin_dir, |ifindex| wanted.contains_key(&ifindex));
    }

    /// Tells the program what it may do with the link, and returns what falls short.
    fn publish(&mut self, ifindex: u32) -> Option<String> {
        let (port @ Port { name, .. }, outcome) = &self.hooks[&ifindex];
        if let Err(refusal) = outcome {
            let instead = if port.xdp {
                "tc forwards instead"
            } else {
                "`spread` needs it"
            };
            return Some(format!("XDP is off on {name}: {refusal}. {instead}."));
        }
        let outlet = self.fanouts.outlet_of(ifindex);
        let sends = outlet.is_some() && self.features.of(ifindex).transmits();
        let flags = [
            (LINK_TAKES, port.xdp),
            (LINK_SENDS, sends),
            (LINK_SPREADS, port.spread),
            (LINK_IS_VETH, port.kind == LinkKind::Veth),
            (LINK_HAS_OUTLET, outlet.is_some()),
        ];
        let link = XdpLink {
            ifindex,
            mtu: port.mtu,
            mac: port.mac.0,
            flags: flags
                .iter()
                .map(|&(flag, is_set)| flag * u8::from(is_set))
                .sum(),
            outlet: outlet.unwrap_or(0),
        };
        let remedy = match outlet {
            Some(_) => "The link must be up, and a veth's peer needs XDP or GRO.".into(),
            None => format!("It sends on at most {OUTLETS} links."),
        };
        let problem = (port.xdp && !sends).then(|| {
            format!("XDP cannot send on {name}, so tc forwards the packets that need it. {remedy}")
        });
        let old = self.link(ifindex);
        if old != link {
            // The kernel copies an entry in no order, so the flags go last.
            let flags = old.flags & link.flags;
            self.set_link(ifindex, XdpLink { flags, ..link });
            self.set_link(ifindex, link);
        }
        problem
    }

    // In these two, the index is always within the array.

    fn link(&self, ifindex: u32) -> XdpLink {
        let found = self.links.get(&(ifindex % XDP_LINKS), 0);
        found.unwrap_or(XdpLink::new_zeroed())
    }

    fn set_link(&mut self, ifindex: u32, link: XdpLink) {
        let _ = self.links.set(ifindex % XDP_LINKS, link, 0);
    }

    fn attach(&mut self, ifindex: u32, port: &Port) -> Result<(), Refusal> {
        if !self.features.of(ifindex).redirects() {
            return Err(Refusal::Unsupported);
        }
        let mut others = self.hooks.iter().filter(|(_, (_, it))| it.is_ok());
        if let Some((_, (twin, _))) = others.find(|(at, _)| *at % XDP_LINKS == ifindex % XDP_LINKS)
        {
            return Err(Refusal::Twin(twin.name.clone()));
        }
        if port.spread {
            let started = self.spread.start(&mut self.ebpf);
            started.map_err(|error| Refusal::NoQueues(format!("{error:#}")))?;
        }
        let program = self
            .ebpf
            .program_mut("in_driver")
            .and_then(|program| program.try_into().ok());
        hook::attach(program.expect("it was loaded"), &self.pin_dir, ifindex)
    }
}
