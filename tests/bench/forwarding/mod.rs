//! CPU per packet, against the Linux bridge and against the kernel's multicast routing.

mod frames;
mod rig;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use self::frames::*;
use self::rig::{COLUMNS, Load, PORTS, Rig, is_wanted, kernel_thread_time};
use crate::builds::other_programs;
use crate::measure::{Sample, heading, verdict};
use crate::support::script::{END_OF_SYNC, IETF, ONLY_IETF, OUR_EXTENSIONS, bytes, ietf_set};
use crate::support::{Listener, rows, wait_for, wait_until, with_programs};
use crate::wire::{datagram, flow, group};

const ROLES: [(&str, Role); 3] = [
    ("ingress", native),
    ("transit", transit),
    ("egress", egress),
];
const XDP: [(usize, f64); 4] = [(1, 0.25), (4, 0.5), (8, 0.6), (32, 0.7)];
const SEAMLESS: [(usize, f64); 4] = [(1, 0.35), (4, 0.6), (8, 0.7), (32, 0.8)];
const TC: [(usize, f64); 4] = [(1, 0.9), (4, 1.0), (8, 1.1), (32, 1.2)];
const USERSPACE: [(usize, f64); 4] = [(1, 2.0), (4, 2.0), (8, 2.0), (32, 2.0)];
const FIRST_OF_MANY: u32 = PORTS as u32 + 1;

pub fn run() {
    let mut rig = Rig::new();
    heading(COLUMNS);
    fed_socket_buffers(&rig);
    rig.feed_pages();
    at_tc(&rig);
    with_agent(&rig, "userspace", || {
        rig.against_the_bridge(("bier", "userspace transit"), transit, &USERSPACE);
    });
    bare_sends(&rig);
    in_xdp(&rig);
    spread(&mut rig);
}

fn with_agent(rig: &Rig, forwarder: &str, measure: impl FnOnce()) {
    with_flows(rig, forwarder, PORTS as u32, measure);
}

fn with_flows(rig: &Rig, forwarder: &str, flows: u32, measure: impl FnOnce()) {
    rig.end_copies_in_xdp("bier", forwarder == "xdp");
    rig.start_agent("bier", forwarder, flows);
    if forwarder == "xdp" {
        rig.wait_for_xdp();
    }
    measure();
    rig.lab.node("bier").stop();
}

/// One frame at a time, which a veth must copy into a page for XDP.
fn fed_socket_buffers(rig: &Rig) {
    for (forwarder, name) in [("kernel", "tc"), ("userspace", "userspace"), ("xdp", "XDP")] {
        with_agent(rig, forwarder, || {
            for (role, frame) in ROLES.into_iter().filter(|_| forwarder != "userspace") {
                rig.against_the_bridge(
                    ("bier", &format!("unbatched {name} {role}")),
                    frame,
                    &TC[..1],
                );
            }
            if forwarder != "xdp" {
                against_the_other_build(rig, forwarder);
            }
        });
        let label = format!("65,535 flows against one, {name} ingress");
        if forwarder == "userspace" || !is_wanted(&label) {
            continue;
        }
        let flows = |count: u32| Load {
            name: "bier",
            frames: Vec::from_iter(
                (0..65_535).map(|n| datagram(group(FIRST_OF_MANY + n % count), 64)),
            ),
            copies: 1,
        };
        with_flows(rig, forwarder, FIRST_OF_MANY + 65_535, || {
            rig.compare(&label, &flows(65_535), &flows(1), 1.2);
        });
    }
}

/// If there is another build: each role of the forwarder that is running, against the same there.
fn against_the_other_build(rig: &Rig, forwarder: &str) {
    let Some(programs) = other_programs() else {
        return;
    };
    with_programs(programs, || {
        rig.start_agent("other", forwarder, PORTS as u32)
    });
    for (role, frame) in ROLES {
        for copies in [1, 4] {
            let load = |name| Load {
                name,
                frames: vec![frame(copies, 1316)],
                copies,
            };
            let label = format!("against the other build, {forwarder} {role} × {copies}");
            rig.compare(&label, &load("bier"), &load("other"), 1.05);
        }
    }
    rig.lab.node("other").stop();
}

fn at_tc(rig: &Rig) {
    with_agent(rig, "kernel", || {
        for (role, frame) in ROLES {
            rig.against_the_bridge(("bier", &format!("tc {role}")), frame, &TC);
            rig.lab.node("bare").sh(&format!(
                "tc filter replace dev pin ingress pref 1 handle 1 bpf da obj {:?} program bare_{role}",
                rig.bare
            ));
            rig.against_the_bridge(("bare", &format!("bare tc {role}")), frame, &TC);
        }
    });
}

/// What one more copy costs userspace at the least, and what it costs the bridge.
fn bare_sends(rig: &Rig) {
    if !is_wanted("bare send") {
        return;
    }
    let node = rig.lab.node("bare");
    let (source, program) = (node.file("bare_sender.c"), node.file("bare_sender"));
    std::fs::write(&source, include_str!("bare_sender.c")).unwrap();
    node.sh(&format!("cc -O2 -Wall -Werror {source:?} -o {program:?}"));
    let bridge = |copies| {
        let frames = vec![native(copies, 1316)];
        rig.cost(
            &Load {
                name: "bridge",
                frames,
                copies,
            },
            1,
        )
    };
    for way in [
        "sendmmsg qdisc",
        "sendmmsg bypass",
        "ring qdisc",
        "ring bypass",
    ] {
        let ratio = Sample::from_iter((0..rig.rounds).map(|_| {
            let ours: f64 = node
                .sh(&format!("{program:?} p0 {way}"))
                .trim()
                .parse()
                .unwrap();
            ours * (PORTS - 1) as f64 / (bridge(PORTS) - bridge(1))
        }));
        println!(
            "| bare send, {way} | | | | | {} |",
            ratio.against(USERSPACE[0].1)
        );
    }
}

fn in_xdp(rig: &Rig) {
    with_agent(rig, "xdp", || {
        for (role, frame) in ROLES {
            rig.against_the_bridge(("bier", &format!("XDP {role}")), frame, &XDP);
        }
        rig.against_the_bridge(("bier", "XDP seamless egress"), seamless_egress, &SEAMLESS);
    });
    seamless_ingress_in_xdp(rig);
    rig.end_copies_in_xdp("bare", true);
    let programs: [(&str, Role, _); 6] = [
        ("bare XDP ingress", native, XDP),
        ("least XDP ingress", native, XDP),
        ("least XDP transit", transit, XDP),
        ("least XDP egress", egress, XDP),
        ("least XDP seamless ingress", native, SEAMLESS),
        ("least XDP seamless egress", seamless_egress, SEAMLESS),
    ];
    for (label, frame, targets) in programs {
        for target in targets {
            let _program = rig.start_bare_xdp(&label.to_lowercase().replace(' ', "_"), target.0);
            rig.against_the_bridge(("bare", label), frame, &[target]);
        }
    }
}

/// Only a PCE can ask for marks. The two trees share the copies, and a lone one is marked as RTP.
fn seamless_ingress_in_xdp(rig: &Rig) {
    let agent = rig.lab.node("bier");
    agent.sh("ip addr add 198.51.100.1/32 dev lo");
    let listener = Listener::on(&agent);
    rig.start_agent("bier", "pce", PORTS as u32);
    let mut pce = listener.accept_any(&format!("{ONLY_IETF} {OUR_EXTENSIONS}"));
    while pce.next() != Some(bytes(END_OF_SYNC)) {}
    for (copies, _) in SEAMLESS {
        let (first, number) = (copies.div_ceil(2), SEAMLESS_GROUPS + copies as u32);
        let second = String::from_iter((first + 1..=copies).map(|bit| format!(" {bit:08x}")));
        pce.send(&format!(
            "PCInitiate[ SRP[00000000 {number:08x} {IETF} {}] LSP[00000009 T17['{number}'] T65528[{:08x}{second}]] ERO[{}] ]",
            flow(number),
            if copies == 1 { 2 } else { 1 },
            ietf_set(0, &Vec::from_iter(1..=first))
        ));
    }
    agent.wait_ctl("show paths", |paths| {
        rows(paths).len() == PORTS + SEAMLESS.len()
    });
    rig.wait_for_xdp();
    rig.against_the_bridge(
        ("bier", "XDP seamless ingress"),
        seamless_ingress,
        &SEAMLESS,
    );
    agent.stop();
}

/// The sender stays on the first CPU, as a card's interrupt would.
fn spread(rig: &mut Rig) {
    let label = "spread XDP transit, 256 flows, 1316 B × 1";
    if !is_wanted(label) {
        return;
    }
    rig.give_each_cpu_a_queue();
    rig.start_agent("bier", "spread", PORTS as u32);
    let (agent, cpus) = (
        rig.lab.node("bier"),
        std::thread::available_parallelism().unwrap(),
    );
    let threads = || agent.sh("ps -eo pid,comm --sort comm | awk '/cpumap/ { print $1 }'");
    let threads = wait_for("the kernel's threads", threads, |it| {
        it.lines().count() == cpus.get()
    });
    rig.helpers = threads.lines().map(|id| id.parse().unwrap()).collect();
    let spent = || {
        rig.helpers
            .iter()
            .copied()
            .map(kernel_thread_time)
            .sum::<f64>()
    };
    let idle = spent();
    wait_until("frames to be spread", || {
        rig.wait_for_xdp();
        spent() > idle
    });
    let (me, mut first_cpu) = (Pid::from_raw(0), CpuSet::new());
    let every_cpu = sched_getaffinity(me).unwrap();
    first_cpu.set(0).unwrap();
    sched_setaffinity(me, &first_cpu).unwrap();

    let load = |name, frames, copies| Load {
        name,
        frames,
        copies,
    };
    let frames = Vec::from_iter((0..=255).map(|entropy| transit_with_entropy(entropy, 1316)));
    let ours = load("bier", frames.clone(), 1);
    rig.compare(
        label,
        &ours,
        &load("bridge", vec![native(1, 1316)], 1),
        XDP[0].1,
    );

    let bursts = 512;
    let times = || Vec::from_iter(rig.helpers.iter().copied().map(kernel_thread_time));
    let (before, all, after) = (times(), rig.cost(&ours, bursts), times());
    let total = all - rig.cost(&load("nothing", frames, 0), bursts);
    let others = before.iter().zip(after).skip(1);
    let others = Vec::from_iter(
        others.map(|(old, new)| (new - old) * 1e9 / (bursts * rig::BURST) as f64 / total),
    );
    let least = others
        .iter()
        .copied()
        .fold(1.0 - others.iter().sum::<f64>(), f64::min);
    let target = 0.8 / rig.helpers.len() as f64;
    println!(
        "| the least busy CPU's share of that work | | | | | {least:.2} | {target} | {} |",
        verdict(least >= target)
    );
    sched_setaffinity(me, &every_cpu).unwrap();
    rig.lab.node("bier").stop();
}

/// What a PIM router forwards with. It needs `scripts/test-vm`, where the processor is emulated.
pub fn against_multicast_routing() {
    let mut rig = Rig::new();
    let (router, all_copies) = (rig.lab.node("bare"), [1, 4, 8]);
    let ports = |copies| String::from_iter((0..copies).map(|port| format!(" p{port}")));
    let enabled = format!("pin{}", ports(8));
    let enabled = enabled
        .split(' ')
        .map(|name| format!("phyint {name} enable\n"));
    let routes = all_copies.map(|copies| {
        let (group, ports) = (group(copies as u32), ports(copies));
        format!("mroute from pin source 10.1.0.10 group {group} to{ports}\n")
    });
    let [config, socket, pid] =
        ["conf", "sock", "pid"].map(|kind| router.file(&format!("smcroute.{kind}")));
    std::fs::write(&config, String::from_iter(enabled.chain(routes))).unwrap();
    router.sh("ip addr add 10.1.0.1/24 dev pin");
    let _smcroute = router.spawn(&format!(
        "smcrouted -n -N -f {config:?} -u {socket:?} -P {pid:?}"
    ));
    wait_until("the routes", || {
        router.sh("ip mroute").lines().count() >= all_copies.len()
    });

    heading(COLUMNS);
    rig.rounds = 5;
    rig.feed_pages();
    for (forwarder, name, targets) in [("kernel", "tc", TC), ("xdp", "XDP", XDP)] {
        with_agent(&rig, forwarder, || {
            for ((role, frame), (copies, target)) in ROLES
                .into_iter()
                .flat_map(|role| targets.map(|it| (role, it)))
            {
                let load = |name, frame: Role| Load {
                    name,
                    frames: vec![frame(copies, 1316)],
                    copies,
                };
                if all_copies.contains(&copies) {
                    let label = format!("emulated {name} {role}, 1316 B × {copies}");
                    rig.compare(&label, &load("bier", frame), &load("bare", native), target);
                }
            }
        });
    }
}
