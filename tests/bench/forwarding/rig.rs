//! The routers that are compared, and what a frame costs each.
//!
//! A thread in the node `wire` sends frames into a veth. The kernel forwards each before the call
//! returns, so the thread's CPU time has all of the work, to which that of any other thread is added.
//! Every copy ends at a port of a bridge that is down, which drops any kind of frame at the same cost.

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use aya::maps::DevMap;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};

use super::frames::{Role, native, transit};
use crate::measure::{Sample, cpu_time, thread_cpu_time};
use crate::support::{Capture, Lab, Node, wait_until};
use crate::wire::group;

pub const PORTS: usize = 32;
pub const COLUMNS: &str = "what | ours, ns | the other, ns | generator, ns | packets a second on one core | ratio | target | verdict";
const ROUTERS: [&str; 5] = ["bier", "other", "bare", "bridge", "nothing"];
/// Frames between two looks at the sinks. The userspace forwarder's socket holds them all.
pub const BURST: usize = 2048;
const BATCH: usize = 16;

/// Frames that go in by `NAME-in`, and come out of `NAME-0` and so on.
pub struct Load<'a> {
    pub name: &'a str,
    pub frames: Vec<Vec<u8>>,
    pub copies: usize,
}

pub struct Rig {
    feeders: Vec<Ebpf>,
    pub lab: Lab,
    wire: Node,
    /// `bare.c`, compiled.
    pub bare: PathBuf,
    pub rounds: usize,
    /// The kernel's threads that forward too, by process id.
    pub helpers: Vec<u32>,
}

fn xdp_program<'a>(object: &'a mut Ebpf, name: &str) -> &'a mut Xdp {
    let program: &mut Xdp = object.program_mut(name).unwrap().try_into().unwrap();
    program.load().unwrap();
    program
}

fn compile_bare_programs(node: &Node) -> PathBuf {
    let ports =
        Vec::from_iter((0..PORTS).map(|port| node.ifindex(&format!("p{port}")).to_string()));
    let (file, object) = (node.file("bare.c"), node.file("bare.o"));
    std::fs::write(&file, include_str!("bare.c")).unwrap();
    node.sh(&format!(
        "clang -target bpfel -O2 -g -I/usr/include/$(uname -m)-linux-gnu -DBATCH={BATCH} -DPORTS={} -c {file:?} -o {object:?}
         tc qdisc add dev pin clsact",
        ports.join(",")
    ));
    object
}

/// In seconds.
pub fn kernel_thread_time(id: u32) -> f64 {
    let figures = std::fs::read_to_string(format!("/proc/{id}/schedstat")).unwrap();
    figures.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9
}

pub fn is_wanted(label: &str) -> bool {
    let only = std::env::var("BIERD_BENCH_ONLY").ok();
    only.is_none_or(|wanted| wanted.split(';').any(|start| label.starts_with(start)))
}

impl Rig {
    pub fn new() -> Self {
        let names = [&["wire"][..], &ROUTERS].concat();
        let routers = (1..)
            .zip(&names)
            .map(|(n, name)| format!("[[router]]\nname = '{name}'\nbfr-prefix = '192.0.2.{n}'\n"));
        let lab = Lab::up(&[&format!(
            "lab.stopped = {names:?}\n{}",
            String::from_iter(routers)
        )]);
        let wire = lab.node("wire");
        wire.sh(
            "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; ip link add sink type bridge",
        );
        for name in ROUTERS {
            let node = lab.node(name);
            node.sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6");
            let ports = || (0..PORTS).map(|port| port.to_string()).chain(["in".into()]);
            let far = node.namespace();
            wire.sh(&String::from_iter(ports().map(|port| {
                format!("ip link add {name}-{port} up mtu 1600 master sink type veth peer name p{port} mtu 1600 address 02:00:00:00:00:01 netns {far};")
            })));
            node.sh(&String::from_iter(
                ports().map(|port| format!("ip link set p{port} up;")),
            ));
        }
        lab.node("nothing")
            .sh("ip link add sink type bridge; ip link set pin master sink");
        for agent in lab.nodes(["bier", "other"]) {
            agent.sh(&String::from_iter((0..PORTS).map(|port| {
                format!("ip neigh add 10.0.{port}.2 lladdr 02:00:00:00:00:02 dev p{port};")
            })));
        }
        let bridge = lab.node("bridge");
        bridge.sh("f=/proc/sys/net/bridge/bridge-nf-call-iptables; [ ! -e $f ] || echo 0 >$f
                   ip link add name br0 up address 02:00:00:00:00:77 type bridge mcast_query_response_interval 1 mcast_startup_query_count 1 mcast_query_interval 1000000
                   ip link set pin master br0; ip link set br0 type bridge mcast_querier 1");
        for port in 0..PORTS {
            let groups = (port + 1..=PORTS).map(|copies| {
                format!(
                    "bridge mdb add dev br0 port p{port} grp {} permanent;",
                    group(copies as u32)
                )
            });
            bridge.sh(&format!(
                "ip link set p{port} master br0; {}",
                String::from_iter(groups)
            ));
        }
        Self {
            feeders: Vec::new(),
            bare: compile_bare_programs(&lab.node("bare")),
            lab,
            wire,
            rounds: 15,
            helpers: Vec::new(),
        }
    }

    /// Bits 1 to 32 are links, and bit 33 delivers. Group n is for n links, or n LANs. `forwarder` may also
    /// be "xdp", or that with more: "spread", or "pce" for a PCE to script.
    pub fn start_agent(&self, node: &str, forwarder: &str, flows: u32) {
        let xdp = ["xdp", "spread", "pce"].contains(&forwarder);
        let spread = if forwarder == "spread" {
            "spread = true, "
        } else {
            ""
        };
        let pce = if forwarder == "pce" {
            "{ address = '198.51.100.1' }"
        } else {
            ""
        };
        let forwarder = if xdp { "kernel" } else { forwarder };
        let link = |port| {
            format!(
                "{{ bit = {}, type = 'connected', interface = 'p{port}', next-hop = '10.0.{port}.2' }},",
                port + 1
            )
        };
        let lan = |port: usize| {
            let joins = (port + 1..=PORTS).map(|copies| {
                format!(
                    "{{ source = '10.1.0.10', group = '{}' }},",
                    group(copies as u32)
                )
            });
            format!(
                "{{ name = 'p{port}', xdp = {xdp}, static-joins = [{}] }},",
                String::from_iter(joins)
            )
        };
        let path = |number: u32| {
            let bits = Vec::from_iter(1..=if number as usize <= PORTS { number } else { 1 });
            format!(
                "{{ name = '{number}', source = '10.1.0.10', group = '{}', bits = {bits:?} }},\n",
                group(number)
            )
        };
        let config = format!(
            "router = {{ bfr-prefix = '192.0.2.2', forwarder = '{forwarder}', neighbor-timeout = 0, control-socket = 'control.sock', state-dir = 'state', pin-dir = '../pins.bpf/{node}' }}
             sub-domain = [{{ id = 0, bift-id = 1000, bfr-id = 2, adjacencies = [{} {{ bit = 33, type = 'decap' }}] }}]
             interface = [{} {{ name = 'pin', core = true, xdp = {xdp}, {spread}sources = ['10.1.0.0/24'] }}]
             pce = [{pce}]
             path = [{}]",
            String::from_iter((0..PORTS).map(link)),
            String::from_iter((0..PORTS).map(lan)),
            String::from_iter((1..=flows).map(path))
        );
        let agent = self.lab.node(node);
        std::fs::write(agent.config_file(), config).unwrap();
        agent.start();
        if pce.is_empty() {
            agent.ctl("wait");
        }
    }

    /// From now on each frame that is sent arrives [`BATCH`] times, in pages and at once, as from a
    /// busy card.
    pub fn feed_pages(&mut self) {
        for name in ROUTERS {
            self.lab.node(name).sh("ethtool -K pin gro on");
            self.wire.sh(&format!(
                "ip link add {name}_feed up mtu 1600 type veth peer name {name}_fed mtu 1600; ip link set {name}_fed up"
            ));
            let link = self.wire.ifindex(&format!("{name}-in"));
            self.feeders.push(self.wire.enter(|| {
                let mut feeder = Ebpf::load_file(&self.bare).unwrap();
                let number = xdp_program(&mut feeder, "number").fd().unwrap().try_clone();
                let mut slots = DevMap::try_from(feeder.map_mut("batch").unwrap()).unwrap();
                for slot in 0..BATCH as u32 {
                    slots.set(slot, link, number.as_ref().ok(), 0).unwrap();
                }
                let feed = xdp_program(&mut feeder, "feed");
                feed.attach(&format!("{name}_fed"), XdpMode::Driver)
                    .unwrap();
                feeder
            }));
        }
        let bare = &self.bare;
        self.lab
            .node("nothing")
            .sh(&format!("ip link set pin xdpdrv obj {bare:?} program sink"));
    }

    /// XDP's copies must end in XDP.
    pub fn end_copies_in_xdp(&self, name: &str, is_on: bool) {
        let setting = match is_on {
            true => format!("obj {:?} program sink", self.bare),
            false => "off".into(),
        };
        self.wire.sh(&format!(
            "for n in $(seq 0 {}); do ip -force link set {name}-$n xdpdrv {setting}; done",
            PORTS - 1
        ));
    }

    /// At the end of the first link. A card has as many, and one that two CPUs fill can overflow.
    pub fn give_each_cpu_a_queue(&self) {
        self.wire.sh("ethtool -L bier-0 rx $(nproc)");
    }

    /// An XDP program of `bare.c`, for so many copies, until it is dropped.
    pub fn start_bare_xdp(&self, name: &str, copies: usize) -> Ebpf {
        let node = self.lab.node("bare");
        let links = Vec::from_iter((0..copies).map(|port| node.ifindex(&format!("p{port}"))));
        node.enter(|| {
            let mut bare = EbpfLoader::new()
                .map_max_entries("links", copies as u32)
                .load_file(&self.bare)
                .unwrap();
            let for_each_copy = xdp_program(&mut bare, "address_copy").fd().unwrap();
            let for_each_copy = for_each_copy
                .try_clone()
                .ok()
                .filter(|_| name.starts_with("least"));
            let mut slots = DevMap::try_from(bare.map_mut("links").unwrap()).unwrap();
            for (slot, link) in (0..).zip(links) {
                slots.set(slot, link, for_each_copy.as_ref(), 0).unwrap();
            }
            let program = xdp_program(&mut bare, name);
            program.attach("pin", XdpMode::Driver).unwrap();
            bare
        })
    }

    pub fn wait_for_xdp(&self) {
        let (socket, agent) = (self.wire.sender_on("bier-in"), self.lab.node("bier"));
        let by_xdp = || agent.ctl("show counters")["packets"]["xdp"].clone();
        let before = by_xdp();
        wait_until("XDP to take a packet", || {
            socket.inject(&transit(PORTS, 64));
            by_xdp() != before
        });
    }

    fn arrivals(&self, name: &str) -> usize {
        let table = self
            .wire
            .enter(|| std::fs::read_to_string("/proc/thread-self/net/dev"))
            .unwrap();
        let rows = table
            .lines()
            .map(str::trim)
            .filter(|row| row.starts_with(&format!("{name}-")) && !row.contains("-in:"));
        rows.map(|row| {
            row.split(':')
                .nth(1)
                .unwrap()
                .split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<usize>()
                .unwrap()
        })
        .sum()
    }

    /// Nanoseconds for each frame. Panics unless every copy arrives.
    pub fn cost(&self, load: &Load, bursts: usize) -> f64 {
        let (inlet, batch) = if self.feeders.is_empty() {
            ("-in", 1)
        } else {
            ("_feed", BATCH)
        };
        let socket = self.wire.sender_on(&format!("{}{inlet}", load.name));
        let agent = ["bier", "other"]
            .contains(&load.name)
            .then(|| self.lab.node(load.name).pid());
        let elsewhere = || {
            let helpers = self.helpers.iter().copied().map(kernel_thread_time);
            helpers.chain(agent.map(cpu_time)).sum::<f64>()
        };
        let (mut frames, mut spent) = (load.frames.iter().cycle(), -elsewhere());
        let start = self.arrivals(load.name);
        for burst in 1..=bursts {
            let slices = Vec::from_iter(
                frames
                    .by_ref()
                    .take(BURST / batch)
                    .map(|frame| [IoSlice::new(frame)]),
            );
            spent += send(&socket, &slices);
            wait_until("every copy", || {
                self.arrivals(load.name) >= start + burst * BURST * load.copies
            });
        }
        spent += elsewhere();
        assert_eq!(
            self.arrivals(load.name),
            start + bursts * BURST * load.copies
        );
        spent * 1e9 / (bursts * BURST) as f64
    }

    /// Measures the two loads and the generator alone, in turn.
    pub fn compare(&self, label: &str, ours: &Load, theirs: &Load, target: f64) {
        if !is_wanted(label) {
            return;
        }
        let bursts = (ours.frames.len() / BURST).max(8 / ours.copies).max(1);
        let bare = |load: &Load| Load {
            name: "nothing",
            frames: load.frames.clone(),
            copies: 0,
        };
        let loads = [ours, &bare(ours), theirs, &bare(theirs)];
        let rounds = Vec::from_iter(
            (0..=self.rounds)
                .map(|_| loads.map(|load| self.cost(load, bursts)))
                .skip(1),
        );
        let of = |figure: fn(&[f64; 4]) -> f64| Sample::from_iter(rounds.iter().map(figure));
        let [net, theirs, generator] =
            [of(|r| r[0] - r[1]), of(|r| r[2] - r[3]), of(|r| r[1])].map(|sample| sample.median());
        let (rate, ratio) = (1e9 / net, of(|r| (r[0] - r[1]) / (r[2] - r[3])));
        println!(
            "| {label} | {net:.0} | {theirs:.0} | {generator:.0} | {rate:.0} | {} |",
            ratio.against(target)
        );
    }

    /// Each target is for a number of copies.
    pub fn against_the_bridge(
        &self,
        (node, role): (&str, &str),
        frame: Role,
        targets: &[(usize, f64)],
    ) {
        for size in [64, 1316] {
            for &(copies, target) in targets {
                let load = |name, frame: Role| Load {
                    name,
                    frames: vec![frame(copies, size)],
                    copies,
                };
                self.compare(
                    &format!("{role}, {size} B × {copies}"),
                    &load(node, frame),
                    &load("bridge", native),
                    target,
                );
            }
        }
    }
}

fn send(socket: &Capture, frames: &[[IoSlice; 1]]) -> f64 {
    let (mut headers, addresses) = (MultiHeaders::<()>::preallocate(64, None), [None; 64]);
    let start = thread_cpu_time();
    for batch in frames.chunks(64) {
        assert_eq!(
            sendmmsg(
                socket.as_raw_fd(),
                &mut headers,
                batch,
                addresses,
                [],
                MsgFlags::empty()
            )
            .unwrap()
            .count(),
            batch.len()
        );
    }
    thread_cpu_time() - start
}
