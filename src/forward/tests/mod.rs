//! Both forwarders on real links, in a network namespace that ends with the test's thread.

mod cases;
mod checksums;
mod detours;
mod echo;
mod merge;
mod model;
mod oracle;
mod samples;
mod xdp;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};

use crate::bier::{Hop, Mac};
use crate::model::Forwarder;
use crate::model::tables::{ForwarderChoice, Port};
use crate::sys::packet::{Inbox, PacketSocket};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Tc,
    Userspace,
    /// With tc behind it, on every port.
    Xdp,
}

/// The kernel under `scripts/test-vm` may be too old for XDP.
pub fn backends() -> Vec<Backend> {
    let has_xdp = std::env::var_os("BIERD_VM").is_none() || super::kernel::can_ask_drivers();
    let xdp = has_xdp.then_some(Backend::Xdp);
    [Backend::Tc, Backend::Userspace]
        .into_iter()
        .chain(xdp)
        .collect()
}

/// The packets by stage, but for those that XDP took. With XDP, those must be at least `least`.
#[track_caller]
pub fn stages(
    forwarder: &dyn Forwarder,
    backend: Backend,
    least: u64,
) -> BTreeMap<&'static str, u64> {
    let mut totals = forwarder.totals();
    let by_xdp = totals.remove("xdp").unwrap();
    assert!(
        if backend == Backend::Xdp {
            by_xdp >= least
        } else {
            by_xdp == 0
        },
        "{backend:?}: {by_xdp}"
    );
    totals
}

#[track_caller]
pub fn assert_all_equal<T: PartialEq + std::fmt::Debug>(all: impl Iterator<Item = T>) {
    let all = Vec::from_iter(all);
    all.windows(2).for_each(|pair| assert_eq!(pair[0], pair[1]));
}

const PORTS: usize = 6;

/// A frame, with the port that it enters or leaves by.
pub type Frame = (usize, Vec<u8>);

/// Port n has the address 02:00:00:00:00:0n, and its neighbour 02:00:00:00:00:1n.
pub struct Rig {
    pub ifindexes: [u32; PORTS],
    far_ends: Vec<(PacketSocket, PacketSocket)>,
    inbox: RefCell<Inbox>,
}

pub fn mac(port: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, port as u8])
}

impl Rig {
    pub fn run<T: Send>(test: impl FnOnce(Rig) -> T + Send) -> T {
        let outcome = std::thread::scope(|scope| scope.spawn(|| test(Self::build())).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    fn build() -> Self {
        unshare(CloneFlags::CLONE_NEWNET).expect("this test needs root: run scripts/test");
        let mut script = String::from("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6");
        for port in 0..PORTS {
            script += &format!(
                "; ip link add p{port} up mtu 9000 address {} type veth peer name w{port} mtu 9000; ip link set w{port} up",
                mac(port)
            );
        }
        assert!(
            Command::new("sh")
                .args(["-ec", &script])
                .status()
                .unwrap()
                .success()
        );
        let index = |side: char, port: usize| {
            nix::net::if_::if_nametoindex(&*format!("{side}{port}")).unwrap()
        };
        let everything = |_| crate::sys::filter::Program::default().finish();
        let sockets = |port| {
            (
                PacketSocket::sender(index('w', port)).unwrap(),
                PacketSocket::receiver(index('w', port), everything).unwrap(),
            )
        };
        let mut rig = Self {
            ifindexes: std::array::from_fn(|port| index('p', port)),
            far_ends: (0..PORTS).map(sockets).collect(),
            inbox: RefCell::new(Inbox::new()),
        };
        rig.wait_for_carrier();
        rig
    }

    /// A link that has just come up drops frames until the kernel has noticed its carrier.
    fn wait_for_carrier(&mut self) {
        let start = Instant::now();
        let links = || {
            String::from_utf8(
                Command::new("ip")
                    .args(["-br", "link"])
                    .output()
                    .unwrap()
                    .stdout,
            )
            .unwrap()
        };
        while links().matches(" UP ").count() < 2 * PORTS {
            assert!(start.elapsed() < Duration::from_secs(60), "{}", links());
        }
    }

    pub fn port(&self, port: usize) -> Port {
        Port {
            name: format!("p{port}"),
            mac: mac(port),
            mtu: 9000,
            ..Port::default()
        }
    }

    pub fn hop(&self, port: usize) -> Hop {
        Hop {
            ifindex: self.ifindexes[port],
            mtu: 9000,
            source: mac(port),
            destination: mac(0x10 + port),
        }
    }

    /// A forwarder that runs on these ports, which are numbered from 0.
    pub fn start(
        &self,
        backend: Backend,
        ports: impl IntoIterator<Item = Port>,
    ) -> Box<dyn Forwarder> {
        let choice = match backend {
            Backend::Tc => ForwarderChoice::Kernel,
            Backend::Userspace => ForwarderChoice::Userspace,
            Backend::Xdp => return xdp::start(self, ports),
        };
        let mut forwarder = super::open(choice, Path::new("/nonexistent")).unwrap();
        for (ifindex, port) in self.ifindexes.into_iter().zip(ports) {
            forwarder.set_port(ifindex, Some(port)).unwrap();
        }
        forwarder.start().unwrap();
        forwarder
    }

    pub fn send(&self, (port, frame): &Frame) {
        assert_eq!(
            self.far_ends[*port]
                .0
                .send([&frame[..]].into_iter())
                .unwrap(),
            1
        );
    }

    /// All that has left the ports, sorted, once that is at least `count` frames or none more comes.
    pub fn collect(&self, count: usize) -> Vec<Frame> {
        let inbox = &mut *self.inbox.borrow_mut();
        let (mut frames, start) = (Vec::new(), Instant::now());
        loop {
            for (port, (_, socket)) in self.far_ends.iter().enumerate() {
                while socket.receive(inbox).is_ok() {
                    frames.extend(inbox.frames().map(|(frame, _)| (port, frame.to_vec())));
                }
            }
            if frames.len() >= count || start.elapsed() > Duration::from_secs(20) {
                frames.sort();
                return frames;
            }
            std::thread::yield_now();
        }
    }
}
