//! How quickly the control plane answers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::measure::{Sample, heading, memory, verdict};
use crate::support::frr::Pathd;
use crate::support::script::*;
use crate::support::topologies::{FIGURE_1, FLOWS, LINE, PCE, SECOND_INGRESS};
use crate::support::{Capture, Lab, Listener, Node, Peer, Receiver, rows, wait_for};
use crate::wire::*;

const ROUNDS: u32 = 9;
const TRIES: u32 = 300;
/// Lets what an earlier try set off come to its end, so that each finds the machine at rest.
const PAUSE: Duration = Duration::from_millis(4);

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

fn compare(label: &str, rounds: &[[Sample; 2]], percent: usize, target: f64) {
    let side = |side: usize| {
        Sample::from_iter(rounds.iter().map(|round| round[side].percentile(percent))).median()
    };
    let ratio = Sample::from_iter(
        rounds
            .iter()
            .map(|[ours, theirs]| ours.percentile(percent) / theirs.percentile(percent)),
    );
    println!(
        "| {label} | {:.0} µs | {:.0} µs | {} |",
        side(0),
        side(1),
        ratio.against(target)
    );
}

/// From a report on the receiver's LAN to the first packet there. The source sends without pause.
fn join_to_first_packet() {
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
    let rounds = thread::scope(|scope| {
        scope.spawn(move || {
            while listener.recv(&mut [0; 64]).unwrap() > 0
                && report_out.write_all(&[0; 140]).is_ok()
            {}
        });
        scope.spawn(move || relay(report_in, |message| tree_out.write_all(message).unwrap()));
        scope.spawn(|| relay(tree_in, |_| gate.store(true, Relaxed)));
        let rounds = Vec::from_iter((0..ROUNDS).map(|round| {
            let ours = Sample::from_iter((1..=TRIES).map(|number| {
                let group = group(round * TRIES + number);
                let time = first_packet(
                    &mut host,
                    &report(ALLOW, [group], &SOURCE),
                    &datagram(group, 64),
                    &|| true,
                );
                host.inject(&report(BLOCK, [group], &SOURCE));
                time
            }));
            let theirs = (0..TRIES)
                .map(|_| first_packet(&mut host, &knock, &relayed, &|| gate.swap(false, Relaxed)));
            [ours, theirs.collect()]
        }));
        rx.enter(|| std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(&[], "10.2.0.1:9"))
            .unwrap();
        rounds
    });
    compare(
        "join to first packet, against a bare relay: median",
        &rounds,
        50,
        5.0,
    );
    compare("the same: 99th percentile", &rounds, 99, 5.0);
}

/// Sends a request, and waits for the report with its SRP-ID.
fn answer_time(peer: &mut Peer, request: &[u8]) -> f64 {
    microseconds(|| {
        peer.send_bytes(request);
        while peer.next().expect("a session that stays up").get(12..16) != Some(&request[12..16]) {}
    })
}

fn initiate_to_report() {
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
    let rounds = Vec::from_iter((0..ROUNDS).map(|round| {
        let requests = Vec::from_iter((0..TRIES).map(|number| initiate(round * TRIES + number)));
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
    assert_eq!(a.ctl("status")["flows"], ROUNDS * TRIES);
    compare(
        "PCInitiate to its report, against a TCP echo",
        &rounds,
        50,
        3.0,
    );

    let pathd = Pathd::start(&b, "198.51.100.12", "pce-initiated, ");
    let mut frr = listener.accept_any("T16[00000005] T34[00000001 01000000 T26[0000000a]]");
    frr.next();
    let their_idle = memory(pathd.pid(), "VmRSS");
    let rounds = Vec::from_iter((1..=ROUNDS).map(|round| {
        let theirs = Sample::from_iter((3 * round..3 * round + 3).map(|number| {
            let policy = format!("LSP[00000009 T17['p{number}']] ENDPOINTS[198.51.100.12 192.0.2.{number}] ERO[2408 0009 03e8a000] O34[00000009 00010004 {number:08x}]");
            answer_time(&mut frr, &bytes(&format!("PCInitiate[ SRP[00000000 {number:08x} T28[00000001]] {policy} ]")))
        }));
        [(0..3).map(|number| answer_time(&mut agent, &initiate(100_000 + 3 * round + number))).collect(), theirs]
    }));
    compare("the same, against FRR's pathd", &rounds, 50, 1.0);
    println!(
        "| idle memory, against pathd without zebra | {idle:.1} MiB | {their_idle:.1} MiB | {:.2} | 1 | {} |",
        idle / their_idle,
        verdict(idle < their_idle)
    );
}

/// The longest silence, in milliseconds, once traffic has returned.
fn gap(receiver: &Receiver) -> f64 {
    let tally = wait_for(
        "traffic to return",
        || receiver.tally(),
        |tally| tally.lost > 0,
    );
    assert_eq!(tally.duplicated, 0);
    tally.longest_gap * 1e3
}

fn gap_after_a_failure(cut: fn(&Node)) -> Sample {
    Sample::from_iter((0..5).map(|_| {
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
    }))
}

fn gap_after_an_ingress_loses_its_source(standby: &str) -> Sample {
    let keys = format!("pce = [{{ name = 'pce', config.source.standby = '{standby}' }}]");
    Sample::from_iter((0..5).map(|_| {
        let lab = Lab::up(&[LINE, SECOND_INGRESS, &keys]);
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let _stream = sender.stream(10_000);
        // Whichever ingress the egress has chosen, one of these cuts it off.
        for (router, state) in [("a", "down"), ("a", "up"), ("d", "down")] {
            receiver.wait_more(5000);
            lab.node(router).sh(&format!("ip link set lan0 {state}"));
        }
        gap(&receiver)
    }))
}

/// Joins a second, each with a leave, when the next 100 follow as soon as the last have their trees.
fn channel_changes() -> Sample {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lan = [{ name = 'lan1', config.fast-leave = true }]",
    ]);
    let (source, mut host) = (
        lab.node("src").sender_on("eth0"),
        lab.node("rx").capture("eth0"),
    );
    let block = |number: u32| (100 * number..100 * (number + 1)).map(group);
    Sample::from_iter((0..ROUNDS).map(|round| {
        let start = Instant::now();
        for number in 100 * round + 1..=100 * (round + 1) {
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
        10_000.0 / start.elapsed().as_secs_f64()
    }))
}

pub fn run() {
    heading("what | ours | the other | ratio | target | verdict");
    join_to_first_packet();
    initiate_to_report();
    println!();
    heading("what | measured");
    println!(
        "| gap after a link loses its carrier, ms | {} |",
        gap_after_a_failure(|router| drop(router.sh("ip link set to-h down")))
    );
    println!(
        "| gap after a link goes silent, ms | {} |",
        gap_after_a_failure(|router| router.mute("to-h"))
    );
    for standby in ["hot", "cold"] {
        println!(
            "| gap until a {standby} standby ingress takes over, ms | {} |",
            gap_after_an_ingress_loses_its_source(standby)
        );
    }
    println!(
        "| channel changes a second | {:.0} |",
        channel_changes().median()
    );
}
