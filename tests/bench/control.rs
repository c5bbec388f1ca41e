//! How quickly the control plane answers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::builds::{Builds, heading_beside, print_sample};
use crate::measure::{Sample, memory, size, verdict};
use crate::support::frr::Frr;
use crate::support::script::*;
use crate::support::topologies::{FIGURE_1, FLOWS, LINE, PCE, SECOND_INGRESS};
use crate::support::{Capture, Lab, Listener, Node, Peer, Receiver, rows};
use crate::wire::*;

const ROUNDS: u32 = 9;
/// How many labs each gap is measured in.
const GAPS: usize = 5;
/// Lets what an earlier try set off come to its end, so that each finds the machine at rest.
const PAUSE: Duration = Duration::from_millis(4);

/// Our times, and those of what they are compared with.
type Round = [Sample; 2];

/// In each round.
fn tries() -> u32 {
    size("BIERD_BENCH_TRIES", 300)
}

fn microseconds(work: impl FnOnce()) -> f64 {
    thread::sleep(PAUSE);
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e6
}

/// A connection from a router to the PCE's node, as its two ends.
fn connection(router: &Node, pce: &Node) -> [TcpStream; 2] {
    let listener = pce.enter(|| TcpListener::bind("198.51.100.1:0")).unwrap();
    let ends = [
        router
            .enter(|| TcpStream::connect(listener.local_addr()?))
            .unwrap(),
        listener.accept().unwrap().0,
    ];
    ends.iter().for_each(|end| end.set_nodelay(true).unwrap());
    ends
}

/// Acts on each message until the connection ends.
fn relay(mut from: TcpStream, mut each: impl FnMut(&[u8])) {
    let mut buffer = [0; 256];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        each(&buffer[..length]);
    }
}

fn compare<T>(
    label: &str,
    builds: &Builds<T>,
    rounds: fn(&T) -> &[Round],
    percent: usize,
    target: f64,
) {
    let side = |passes: &[T], side: usize| {
        let rounds = passes.iter().flat_map(rounds);
        Sample::from_iter(rounds.map(|round| round[side].percentile(percent))).median()
    };
    let ratio = |[ours, theirs]: &Round| ours.percentile(percent) / theirs.percentile(percent);
    let ratios = Sample::from_iter(builds.ours.iter().flat_map(rounds).map(ratio));
    println!(
        "| {label} | {:.0} µs | {:.0} µs | {} |{}",
        side(&builds.ours, 0),
        side(&builds.ours, 1),
        ratios.against(target),
        builds.beside(0, |passes| side(passes, 0))
    );
}

/// From a report on the receiver's LAN to the first packet there. The source sends without pause.
fn join_to_first_packet() -> Vec<Round> {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lan = [{ name = 'lan1', config.fast-leave = true }]",
    ]);
    let [src, a, c, rx, pce] = lab.nodes(["src", "a", "c", "rx", "pce"]);
    let (source, mut host) = (src.sender_on("eth0"), rx.capture("eth0"));
    let first_packet =
        |host: &mut Capture, report: &[u8], datagram: &[u8], is_open: &dyn Fn() -> bool| {
            host.take();
            microseconds(|| {
                host.inject(report);
                while !host
                    .take()
                    .iter()
                    .any(|frame| frame.bytes.get(30..34) == Some(&datagram[30..34]))
                {
                    if is_open() {
                        source.inject(datagram);
                    }
                    thread::yield_now();
                }
            })
        };
    // The relay stands for the three daemons. Its flow has a tree already, and a flag for a gate.
    let (gate, relayed) = (AtomicBool::new(false), datagram(group(0), 64));
    host.inject(&report(ALLOW, [group(0)], &SOURCE));
    a.wait_ctl("status", |status| status["flows"] == 1);
    let ([mut report_out, report_in], [tree_in, mut tree_out]) =
        (connection(&c, &pce), connection(&a, &pce));
    let listener = c.enter(|| std::net::UdpSocket::bind("10.2.0.1:9")).unwrap();
    let mac = c
        .sh("ip -br link show lan1 | awk '{ print $3 }'")
        .replace(':', "");
    let mut knock = Vec::new();
    let headers = etherparse::PacketBuilder::ethernet2([2; 6], bytes(&mac).try_into().unwrap())
        .ipv4([10, 2, 0, 10], [10, 2, 0, 1], 1);
    headers.udp(9, 9).write(&mut knock, &[1; 20]).unwrap();
    thread::scope(|scope| {
        scope.spawn(move || {
            while listener.recv(&mut [0; 64]).unwrap() > 0
                && report_out.write_all(&[0; 140]).is_ok()
            {}
        });
        scope.spawn(move || relay(report_in, |message| tree_out.write_all(message).unwrap()));
        scope.spawn(|| relay(tree_in, |_| gate.store(true, Relaxed)));
        let rounds = Vec::from_iter((0..ROUNDS).map(|round| {
            let ours = Sample::from_iter((1..=tries()).map(|number| {
                let group = group(round * tries() + number);
                let time = first_packet(
                    &mut host,
                    &report(ALLOW, [group], &SOURCE),
                    &datagram(group, 64),
                    &|| true,
                );
                host.inject(&report(BLOCK, [group], &SOURCE));
                time
            }));
            let theirs = (0..tries())
                .map(|_| first_packet(&mut host, &knock, &relayed, &|| gate.swap(false, Relaxed)));
            [ours, theirs.collect()]
        }));
        rx.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(&[], "10.2.0.1:9"))
            .unwrap();
        rounds
    })
}

/// Sends a request, and waits for the report with its SRP-ID.
fn answer_time(peer: &mut Peer, request: &[u8]) -> f64 {
    microseconds(|| {
        peer.send_bytes(request);
        while peer.next().expect("a session that stays up").get(12..16) != Some(&request[12..16]) {}
    })
}

struct Initiations {
    against_echo: Vec<Round>,
    against_pathd: Vec<Round>,
    /// In MiB: ours, and pathd's.
    idle_memory: [f64; 2],
}

fn initiate_to_report() -> Initiations {
    let lab = Lab::up(&[LINE, PCE, "lab.stopped = ['a', 'b', 'c', 'pce']"]);
    let [a, b, pce] = lab.nodes(["a", "b", "pce"]);
    let listener = Listener::on(&pce);
    a.start();
    let mut agent = listener.accept(ONLY_IETF);
    agent.expect(END_OF_SYNC);
    let idle = memory(a.pid(), "VmRSS");
    let [echo, mut asker] = connection(&a, &pce);
    thread::spawn(move || {
        relay(echo.try_clone().unwrap(), |message| {
            (&echo).write_all(message).unwrap()
        })
    });
    let against_echo = Vec::from_iter((0..ROUNDS).map(|round| {
        let requests =
            Vec::from_iter((0..tries()).map(|number| initiate(round * tries() + number)));
        let ours = requests
            .iter()
            .map(|request| answer_time(&mut agent, request))
            .collect();
        let echo = |request: &Vec<u8>| {
            microseconds(|| {
                asker
                    .write_all(request)
                    .and_then(|()| asker.read_exact(&mut request.clone()))
                    .unwrap()
            })
        };
        [ours, requests.iter().map(echo).collect()]
    }));
    assert_eq!(a.ctl("status")["flows"], ROUNDS * tries());

    let pathd = Frr::pathd(&b, "198.51.100.12", "pce-initiated, ");
    let mut frr = listener.accept_any("T16[00000005] T34[00000001 01000000 T26[0000000a]]");
    frr.next();
    let their_idle = memory(pathd.pathd_pid(), "VmRSS");
    let against_pathd = Vec::from_iter((1..=ROUNDS).map(|round| {
        let theirs = Sample::from_iter((3 * round..3 * round + 3).map(|number| {
            let policy = format!("LSP[00000009 T17['p{number}']] ENDPOINTS[198.51.100.12 192.0.2.{number}] ERO[2408 0009 03e8a000] O34[00000009 00010004 {number:08x}]");
            answer_time(&mut frr, &bytes(&format!("PCInitiate[ SRP[00000000 {number:08x} T28[00000001]] {policy} ]")))
        }));
        [(0..3).map(|number| answer_time(&mut agent, &initiate(100_000 + 3 * round + number))).collect(), theirs]
    }));
    Initiations {
        against_echo,
        against_pathd,
        idle_memory: [idle, their_idle],
    }
}

/// The longest silence, in milliseconds, once traffic has returned.
pub fn gap(receiver: &Receiver) -> f64 {
    receiver.wait_more(2000);
    let tally = receiver.tally();
    assert_eq!(tally.duplicated, 0);
    tally.longest_gap * 1e3
}

fn gap_after_a_failure(cut: fn(&Node)) -> f64 {
    let lab = Lab::up(&[FIGURE_1, "lab.topology = 'bgp-ls'"]);
    let pce = lab.node("pce");
    pce.wait_ctl("show topology", |topology| {
        topology.to_string().matches("\"up\"").count() == 25
    });
    let (receiver, sender) = (
        lab.node("rx-h").join_source(FLOWS[0].0, FLOWS[0].1),
        lab.node("src").sender(FLOWS[0].1),
    );
    sender.reach(&[&receiver]);
    let parent = if rows(&pce.ctl("show paths")[0]["bits"]).contains(&26.into()) {
        "g"
    } else {
        "c"
    };
    let _stream = sender.stream(10_000);
    receiver.wait_more(1000);
    cut(&lab.node(parent));
    gap(&receiver)
}

fn gap_after_an_ingress_loses_its_source(standby: &str) -> f64 {
    let keys = format!("pce = [{{ name = 'pce', config.source.standby = '{standby}' }}]");

    let lab = Lab::up(&[LINE, SECOND_INGRESS, &keys]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let _stream = sender.stream(10_000);
    // Whichever ingress the egress has chosen, one of these cuts it off.
    for (router, state) in [("a", "down"), ("a", "up"), ("d", "down")] {
        receiver.wait_more(5000);
        lab.node(router).sh(&format!("ip link set lan0 {state}"));
    }
    gap(&receiver)
}

/// Joins a second, each with a leave, when the next 100 follow as soon as the last have their trees.
fn channel_changes() -> Vec<f64> {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lan = [{ name = 'lan1', config.fast-leave = true }]",
    ]);
    let (source, mut host) = (
        lab.node("src").sender_on("eth0"),
        lab.node("rx").capture("eth0"),
    );
    let blocks = tries().div_ceil(3);
    let block = |number: u32| (100 * number..100 * (number + 1)).map(group);
    Vec::from_iter((0..ROUNDS).map(|round| {
        let start = Instant::now();
        for number in blocks * round + 1..=blocks * (round + 1) {
            host.inject(&report(ALLOW, block(number), &SOURCE));
            host.inject(&report(BLOCK, block(number - 1), &SOURCE));
            for probe in block(number).map(|group| datagram(group, 64)) {
                source.inject(&probe);
                while !host
                    .take()
                    .iter()
                    .any(|frame| frame.bytes.get(30..34) == Some(&probe[30..34]))
                {
                    thread::sleep(Duration::from_micros(100));
                    source.inject(&probe);
                }
            }
        }
        f64::from(100 * blocks) / start.elapsed().as_secs_f64()
    }))
}

fn print_gap(label: &str, measure: impl Fn() -> f64) {
    print_sample(label, &Builds::measure(GAPS, measure), |&gap| vec![gap]);
}

pub fn run() {
    heading_beside("what | ours | against | ratio | target | verdict");
    let joins = Builds::measure_long(join_to_first_packet);
    compare(
        "join to first packet, against a bare relay: median",
        &joins,
        Vec::as_slice,
        50,
        5.0,
    );
    compare("the same: 99th percentile", &joins, Vec::as_slice, 99, 5.0);

    let initiations = Builds::measure_long(initiate_to_report);
    compare(
        "PCInitiate to its report, against a TCP echo",
        &initiations,
        |pass| &pass.against_echo,
        50,
        3.0,
    );
    compare(
        "the same, against FRR's pathd",
        &initiations,
        |pass| &pass.against_pathd,
        50,
        1.0,
    );
    let idle = |passes: &[Initiations], side: usize| {
        Sample::from_iter(passes.iter().map(|pass| pass.idle_memory[side])).median()
    };
    let [ours, pathd] = [0, 1].map(|side| idle(&initiations.ours, side));
    println!(
        "| idle memory, beside pathd without zebra | {ours:.1} MiB | {pathd:.1} MiB | {:.2} | 16 MiB | {} |{}",
        ours / pathd,
        verdict(ours <= 16.0),
        initiations.beside(1, |passes| idle(passes, 0))
    );

    println!();
    heading_beside("what | measured");
    print_gap("gap after a link loses its carrier, ms", || {
        gap_after_a_failure(|router| drop(router.sh("ip link set to-h down")))
    });
    print_gap("gap after a link goes silent, ms", || {
        gap_after_a_failure(|router| router.mute("to-h"))
    });
    for standby in ["hot", "cold"] {
        let label = format!("gap until a {standby} standby ingress takes over, ms");
        print_gap(&label, || gap_after_an_ingress_loses_its_source(standby));
    }
    print_sample(
        "channel changes a second",
        &Builds::measure_long(channel_changes),
        Vec::clone,
    );
}
