//! CPU per packet, against the Linux bridge.
//!
//! A thread in the node `wire` sends frames into a veth. The kernel forwards each before the call
//! returns, so the thread's CPU time has all of the work, to which the agent's is added. Every copy
//! ends at a port of a bridge that is down, which drops any kind of frame at the same cost.

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};

use crate::builds::other_programs;
use crate::measure::{Sample, cpu_time, heading, thread_cpu_time};
use crate::support::script::{bit_string, bytes};
use crate::support::{Capture, Lab, Node, wait_until, with_programs};
use crate::wire::{datagram, group};

const PORTS: usize = 32;
const COPIES: [usize; 5] = [1, 2, 4, 8, 32];
const COLUMNS: &str = "what | ours, ns | the other, ns | generator, ns | ratio with the generator | ratio | target | verdict";
const ROUNDS: usize = 15;
/// Frames between two looks at the sinks. The userspace forwarder's socket holds them all.
const BURST: usize = 2048;
const BATCH: usize = 16;

/// Frames that go in by `NAME-in`, and come out of `NAME-0` and so on.
struct Load<'a> {
    name: &'a str,
    frames: Vec<Vec<u8>>,
    copies: usize,
}

struct Bench {
    lab: Lab,
    wire: Node,
    /// How many frames arrive together for each one that is sent.
    batch: usize,
}

impl Bench {
    fn new() -> Self {
        let names = ["wire", "bier", "other", "bare", "bridge", "nothing"];
        let routers = (1..)
            .zip(names)
            .map(|(n, name)| format!("[[router]]\nname = '{name}'\nbfr-prefix = '192.0.2.{n}'\n"));
        let lab = Lab::up(&[&format!(
            "lab.stopped = {names:?}\n{}",
            String::from_iter(routers)
        )]);
        let wire = lab.node("wire");
        wire.sh(
            "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; ip link add sink type bridge",
        );
        for name in &names[1..] {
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
            lab,
            wire,
            batch: 1,
        }
    }

    /// Bits 1 to 32 are links, and bit 33 delivers. Group n is for n links, or n LANs.
    fn start_agent(&self, node: &str, forwarder: &str, flows: u32) {
        let (forwarder, xdp) = if forwarder == "xdp" {
            ("kernel", true)
        } else {
            (forwarder, false)
        };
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
             interface = [{} {{ name = 'pin', core = true, xdp = {xdp}, sources = ['10.1.0.0/24'] }}]
             path = [{}]",
            String::from_iter((0..PORTS).map(link)),
            String::from_iter((0..PORTS).map(lan)),
            String::from_iter((1..=flows).map(path))
        );
        let agent = self.lab.node(node);
        std::fs::write(agent.config_file(), config).unwrap();
        agent.start();
        agent.ctl("wait");
    }

    /// Compiles `bare.c`.
    fn bare_programs(&self) -> PathBuf {
        let (node, source) = (self.lab.node("bare"), include_str!("bare.c"));
        let ports =
            Vec::from_iter((0..PORTS).map(|port| node.ifindex(&format!("p{port}")).to_string()));
        let (file, object) = (node.file("bare.c"), node.file("bare.o"));
        std::fs::write(&file, source).unwrap();
        node.sh(&format!(
            "clang -target bpfel -O2 -I/usr/include/$(uname -m)-linux-gnu -DBATCH={BATCH} -DPORTS={} -c {file:?} -o {object:?}
             tc qdisc add dev pin clsact",
            ports.join(",")
        ));
        object
    }

    /// The first packets for each set of links go by tc.
    fn wait_for_xdp(&self, all_copies: &[usize]) {
        let (socket, agent) = (self.wire.sender_on("bier-in"), self.lab.node("bier"));
        let by_xdp = || agent.ctl("show counters")["packets"]["xdp"].clone();
        for &copies in all_copies {
            let before = by_xdp();
            wait_until("XDP to take a packet", || {
                socket.inject(&transit(copies, 64));
                by_xdp() != before
            });
        }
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
    fn cost(&self, load: &Load, bursts: usize) -> f64 {
        let (socket, agent) = (
            self.wire.sender_on(&format!("{}-in", load.name)),
            self.lab
                .node(if load.name == "other" {
                    "other"
                } else {
                    "bier"
                })
                .pid(),
        );
        let (mut frames, mut spent) = (load.frames.iter().cycle(), -cpu_time(agent));
        let start = self.arrivals(load.name);
        for burst in 1..=bursts {
            let slices = Vec::from_iter(
                frames
                    .by_ref()
                    .take(BURST / self.batch)
                    .map(|frame| [IoSlice::new(frame)]),
            );
            spent += send(&socket, &slices);
            wait_until("every copy", || {
                self.arrivals(load.name) >= start + burst * BURST * load.copies
            });
        }
        spent += cpu_time(agent);
        assert_eq!(
            self.arrivals(load.name),
            start + bursts * BURST * load.copies
        );
        spent * 1e9 / (bursts * BURST) as f64
    }

    /// Measures the two loads and the generator alone, in turn.
    fn compare(&self, label: &str, ours: &Load, theirs: &Load, target: f64) {
        if std::env::var("BIERD_BENCH_ONLY")
            .is_ok_and(|wanted| !wanted.split(';').any(|start| label.starts_with(start)))
        {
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
            (0..=ROUNDS)
                .map(|_| loads.map(|load| self.cost(load, bursts)))
                .skip(1),
        );
        let of = |figure: fn(&[f64; 4]) -> f64| Sample::from_iter(rounds.iter().map(figure));
        let [net, theirs, generator] =
            [of(|r| r[0] - r[1]), of(|r| r[2] - r[3]), of(|r| r[1])].map(|sample| sample.median());
        let (gross, ratio) = (
            of(|r| r[0] / r[2]).median(),
            of(|r| (r[0] - r[1]) / (r[2] - r[3])),
        );
        println!(
            "| {label} | {net:.0} | {theirs:.0} | {generator:.0} | {gross:.2} | {} |",
            ratio.against(target)
        );
    }

    /// If there is another build: each role of the forwarder that is running, against the same there.
    fn against_the_other_build(&self, forwarder: &str) {
        let Some(programs) = other_programs() else {
            return;
        };
        with_programs(programs, || {
            self.start_agent("other", forwarder, PORTS as u32)
        });
        for (role, frame) in [
            ("transit", transit as fn(_, _) -> _),
            ("ingress", native),
            ("egress", egress),
        ] {
            for copies in [1, 4] {
                let load = |name| Load {
                    name,
                    frames: vec![frame(copies, 1316)],
                    copies,
                };
                let label = format!("against the other build, {forwarder} {role} × {copies}");
                self.compare(&label, &load("bier"), &load("other"), 1.05);
            }
        }
        self.lab.node("other").stop();
    }

    fn against_the_bridge(
        &self,
        (node, role): (&str, &str),
        frame: fn(usize, usize) -> Vec<u8>,
        all_copies: &[usize],
        target: f64,
    ) {
        for size in [64, 1316] {
            for &copies in all_copies {
                let load = |name, frame: fn(usize, usize) -> Vec<u8>| Load {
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

fn native(copies: usize, size: usize) -> Vec<u8> {
    datagram(group(copies as u32), size)
}

fn encapsulated(bits: &[usize], payload: &[u8]) -> Vec<u8> {
    [
        &bytes(&format!(
            "020000000001 020000000009 ab37 003e8140 00312345 00040001 {}",
            bit_string(256, bits)
        )),
        &payload[14..],
    ]
    .concat()
}

fn transit(copies: usize, size: usize) -> Vec<u8> {
    encapsulated(&Vec::from_iter(1..=copies), &native(copies, size))
}

fn egress(copies: usize, size: usize) -> Vec<u8> {
    encapsulated(&[33], &native(copies, size))
}

pub fn run() {
    let bench = Bench::new();
    heading(COLUMNS);
    bench.start_agent("bier", "kernel", PORTS as u32);
    bench.against_the_other_build("kernel");
    let bare = bench.bare_programs();
    for (role, frame, target) in [
        ("transit", transit as fn(_, _) -> _, 0.8),
        ("ingress", native, 1.0),
        ("egress", egress, 1.0),
    ] {
        bench.against_the_bridge(("bier", &format!("tc {role}")), frame, &COPIES, target);
        bench.lab.node("bare").sh(&format!(
            "tc filter replace dev pin ingress pref 1 handle 1 bpf da obj {bare:?} program bare_{role}"
        ));
        bench.against_the_bridge(("bare", &format!("bare tc {role}")), frame, &COPIES, target);
    }
    bench.lab.node("bier").stop();

    let first = PORTS as u32 + 1;
    bench.start_agent("bier", "kernel", first + 65_535);
    let flows = |count: u32| Load {
        name: "bier",
        frames: Vec::from_iter((0..65_535).map(|n| datagram(group(first + n % count), 64))),
        copies: 1,
    };
    bench.compare(
        "tc ingress, 65,535 flows against one",
        &flows(65_535),
        &flows(1),
        1.2,
    );
    bench.lab.node("bier").stop();

    bench.start_agent("bier", "userspace", PORTS as u32);
    bench.against_the_other_build("userspace");
    bench.against_the_bridge(("bier", "userspace transit"), transit, &COPIES, 2.0);
    bench.lab.node("bier").stop();

    with_xdp(bench, &bare);
}

fn with_xdp(mut bench: Bench, bare: &Path) {
    let each_sink = |bench: &Bench, setting: &str| {
        bench.wire.sh(&format!(
            "for n in $(seq 0 {}); do ip link set bier-$n xdpdrv {setting}; done",
            PORTS - 1
        ))
    };
    each_sink(&bench, &format!("obj {bare:?} program sink"));
    bench.start_agent("bier", "xdp", PORTS as u32);
    bench.wait_for_xdp(&COPIES);
    bench.against_the_bridge(("bier", "XDP transit"), transit, &[1, 4], 0.8);

    bench.batch = BATCH;
    for name in ["bier", "bridge", "nothing"] {
        bench.wire.sh(&format!("tc qdisc add dev {name}-in clsact; tc filter add dev {name}-in egress bpf da obj {bare:?} program multiply"));
    }
    bench.against_the_bridge(("bier", "batched XDP transit"), transit, &COPIES, 0.8);
    bench.lab.node("bier").stop();

    each_sink(&bench, "off");
    bench.start_agent("bier", "kernel", PORTS as u32);
    bench.against_the_bridge(("bier", "batched tc transit"), transit, &[1, 4], 0.8);
}
