//! `bier-pce` with 1,000 scripted routers and 100,000 flows, on loopback in one namespace.
//!
//! Forty core routers form a ring with chords, and 960 edge routers hang from them. Ten edge routers
//! are ingresses, and each flow is joined at three others. One set of 4,096 bits holds it all.
//! The largest domain has 4,096 routers. It needs four sets, and each flow's routers are in one.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use crate::builds::{Builds, heading_beside, print_mean, print_sample};
use crate::measure::{Sample, cpu_time, heading, memory, tree_count};
use crate::support::script::*;
use crate::support::topologies::PCE;
use crate::support::{Lab, Node, PATIENCE, Peer, wait_until};
use crate::wire::*;

pub const ROUTERS: u32 = 1000;
pub const CORE: u32 = 40;
pub const INGRESSES: u32 = 10;
const MOST_ROUTERS: u32 = 4096;
const ROUTERS_PER_SET: u32 = 1024;
/// A PCE plans nothing for three seconds after its start.
const LEARNING: Duration = Duration::from_millis(3100);

/// Both its BFR-prefix and its sessions' address.
pub fn address(router: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x7f01_0001 + router)
}

pub fn ingress(number: u32) -> u32 {
    CORE + 4 * number
}

pub fn links(routers: u32) -> Vec<[u32; 2]> {
    let core = (0..CORE).flat_map(|router| [1, 7].map(|step| [router, (router + step) % CORE]));
    core.chain((CORE..routers).map(|edge| [edge, edge % CORE]))
        .collect()
}

fn flow_of(number: u32) -> String {
    format!(
        "T257[0000 20 20 10.{}.0.10 {}]",
        number % INGRESSES,
        group(number)
    )
}

pub fn connect(node: &Node, router: u32, port: u16) -> TcpStream {
    let socket = node
        .enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))
        .unwrap();
    socket
        .bind(&SocketAddr::from((address(router), 0)).into())
        .unwrap();
    socket
        .connect(&SocketAddr::from(([127, 0, 0, 1], port)).into())
        .unwrap();
    socket.into()
}

/// The core and the ingresses are in every set.
fn is_in_set(router: u32, set: u32) -> bool {
    router < 2 * CORE || router / ROUTERS_PER_SET == set
}

/// Returns the sessions, and how many bits there are.
fn advertise(node: &Node, routers: u32) -> (Vec<TcpStream>, usize) {
    let sets = routers.div_ceil(ROUTERS_PER_SET);
    let mut bits = vec![0; sets as usize];
    let mut next_bit = |kind: u16, set: u32| {
        bits[set as usize] += 1;
        format!(
            "T{kind}[00000000 {:04x}0000]",
            4096 * set as usize + bits[set as usize]
        )
    };
    let mut sessions = Vec::from_iter((0..routers).map(|router| {
        let (mut session, own) = (connect(node, router, 179), address(router));
        let decap = next_bit(64992, router / ROUTERS_PER_SET);
        let greeting = [bgp_greeting(own), bgp_update(own, None, Some(&decap))];
        session.write_all(&greeting.concat()).unwrap();
        session
    }));
    for [near, far] in links(routers)
        .into_iter()
        .flat_map(|[a, b]| [[a, b], [b, a]])
    {
        let shared = (0..sets).filter(|&set| is_in_set(near, set) && is_in_set(far, set));
        // 8 Tbit/s.
        let tlvs = format!(
            "T1089[5368d4a5] {}",
            String::from_iter(shared.map(|set| next_bit(64990, set)))
        );
        let update = bgp_update(address(near), Some(address(far)), Some(&tlvs));
        sessions[near as usize].write_all(&update).unwrap();
    }
    (sessions, bits.iter().sum())
}

/// Each router's.
fn join_reports(routers: u32, flows: u32) -> Vec<Vec<u8>> {
    let mut reports = vec![(0, Vec::new()); routers as usize];
    for number in 0..flows {
        let start = number / INGRESSES % routers.div_ceil(ROUTERS_PER_SET) * ROUTERS_PER_SET;
        let first = start.max(2 * CORE);
        let members = routers.min(start + ROUTERS_PER_SET) - first;
        for stride in [1, 7, 13] {
            let router = first + (number * stride + number / members + 100 * stride) % members;
            let (plsp_id, own) = &mut reports[router as usize];
            *plsp_id += 1;
            own.extend(join(*plsp_id, &flow_of(number), ""));
        }
    }
    reports.into_iter().map(|(_, own)| own).collect()
}

/// The time of the last tree, once the PCE has sent all that it has, and how many there were.
fn last_tree(trees: &Receiver<Instant>) -> (Instant, usize) {
    let first = trees.recv_timeout(PATIENCE).expect("a tree");
    let rest = std::iter::from_fn(|| trees.recv_timeout(Duration::from_secs(1)).ok());
    rest.fold((first, 1), |(last, count), at| (last.max(at), count + 1))
}

/// Asking the PCE would add to the CPU time that is being measured.
fn wait_until_idle(pce: &Node) {
    wait_until("the PCE to be idle", || {
        let before = cpu_time(pce.pid());
        thread::sleep(Duration::from_millis(200));
        cpu_time(pce.pid()) - before < 0.01
    });
}

struct Figures {
    synchronisation_seconds: f64,
    cpu_seconds: f64,
    status_milliseconds: f64,
    messages: usize,
    join_milliseconds: Vec<f64>,
    repair_milliseconds: Vec<f64>,
    /// By each repair, on average.
    trees_moved: f64,
    peak_memory: f64,
}

/// A PCE on loopback that knows the ten sources. `more` has other sections of its config.
pub fn start_pce(more: &str) -> (Lab, Node) {
    let lab = Lab::up(&[
        PCE,
        "lab.stopped = ['a', 'pce']\nrouter = [{ name = 'a', bfr-prefix = '192.0.2.1' }]",
    ]);
    let pce = lab.node("pce");
    let sources = (0..INGRESSES).map(|number| {
        format!(
            "{{ prefix = '10.{number}.0.0/24', ingress = ['{}'] }},",
            address(ingress(number))
        )
    });
    let config = format!(
        "pce = {{ listen = ['127.0.0.1:4189'], allow = ['127.0.0.0/8'], control-socket = 'control.sock', hold-time = 1 }}
         {more}
         source = [{}]",
        String::from_iter(sources)
    );
    std::fs::write(pce.config_file(), config).unwrap();
    pce.start();
    (lab, pce)
}

fn measure(routers: u32, flows: u32, channels: &str) -> Figures {
    let (_lab, pce) = start_pce(&format!(
        "bgp = {{ as = 65000, router-id = '192.0.2.254', listen = ['127.0.0.1:179'] }}
         sub-domain = [{{ id = 0, bsl = 4096 }}]\n{channels}",
    ));
    let started = Instant::now();
    let (mut speakers, adjacencies) = advertise(&pce, routers);
    pce.wait_ctl("show topology", |topology| {
        topology.to_string().matches("\"up\"").count() == adjacencies
    });

    let mut reports = join_reports(routers, flows);
    let (sender, trees) = mpsc::channel();
    let mut peers = Vec::from_iter(
        (0..routers).map(|router| Peer::open(connect(&pce, router, 4189), ONLY_CHEN)),
    );
    thread::sleep(LEARNING.saturating_sub(started.elapsed()));
    let (start, cpu_before) = (Instant::now(), cpu_time(pce.pid()));
    for number in (0..INGRESSES).rev() {
        let (mut peer, sender, mut last_plsp_id) =
            (peers.remove(ingress(number) as usize), sender.clone(), 0);
        peer.send_bytes(&[reports.remove(ingress(number) as usize), bytes(END_OF_SYNC)].concat());
        thread::spawn(move || {
            while let Some(request) = peer.next() {
                peer.send_bytes(&acknowledge(request, &mut last_plsp_id));
                let _ = sender.send(Instant::now());
            }
        });
    }
    for (peer, reports) in peers.iter_mut().zip(reports) {
        peer.send_bytes(&[reports, bytes(END_OF_SYNC)].concat());
    }
    let first = Vec::from_iter((1..flows).map(|_| trees.recv_timeout(PATIENCE).expect("a tree")));
    let tail = last_tree(&trees);
    // A PCE that plans trees again and finds them unchanged is silent, but has not finished.
    wait_until_idle(&pce);
    let late = std::iter::from_fn(|| trees.recv_timeout(Duration::from_millis(100)).ok());
    let (end, rest) = late.fold(tail, |(_, count), at| (at, count + 1));
    let cpu_seconds = cpu_time(pce.pid()) - cpu_before;
    let (sent, status) = (first.len() + rest, pce.ctl("status"));
    let status_milliseconds = (cpu_time(pce.pid()) - cpu_before - cpu_seconds) * 1e3;
    assert!(
        status["trees"] == flows && status["backlog"] == 0 && status["problems"][0].is_null(),
        "{status}"
    );
    let synchronisation_seconds = (end - start).as_secs_f64();

    let joins = (0..flows.min(200)).map(|number| {
        let report = join(0xf0000 + number, &flow_of(number), "");
        thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        peers[1].send_bytes(&report);
        (trees.recv_timeout(PATIENCE).unwrap() - start).as_secs_f64() * 1e3
    });
    let join_milliseconds = joins.collect();

    let mut moved = 0;
    let repair_milliseconds = Vec::from_iter([0, 8, 16, 24, 32].map(|near: u32| {
        let start = Instant::now();
        speakers[near as usize]
            .write_all(&bgp_update(address(near), Some(address(near + 7)), None))
            .unwrap();
        let (end, sent) = last_tree(&trees);
        moved += sent;
        (end - start).as_secs_f64() * 1e3
    }));
    Figures {
        synchronisation_seconds,
        cpu_seconds,
        status_milliseconds,
        messages: sent,
        join_milliseconds,
        trees_moved: moved as f64 / repair_milliseconds.len() as f64,
        repair_milliseconds,
        peak_memory: memory(pce.pid(), "VmHWM"),
    }
}

pub fn compare_booked(flows: u32) {
    let booked = "channel = [{ group = '232.0.0.0/8', bandwidth = '8M' }]";
    let round = |_| {
        [(flows, ""), (flows, booked), (flows / 10, booked)]
            .map(|(flows, channels)| measure(ROUTERS, flows, channels))
    };
    let rounds = Vec::from_iter((0..3).map(round));
    let median = |sample: &[f64]| Sample::from_iter(sample.iter().copied()).median();
    let print = |what: &str, other: usize, target, figure: &dyn Fn(&Figures) -> f64| {
        let sample = |of: &dyn Fn(&[Figures; 3]) -> f64| Sample::from_iter(rounds.iter().map(of));
        let [ours, theirs] = [1, other].map(|run| sample(&|round| figure(&round[run])).median());
        let ratio = sample(&|round| figure(&round[1]) / figure(&round[other]));
        println!(
            "| {what} | {ours:.2} | {theirs:.2} | {} |",
            ratio.against(target)
        );
    };
    println!();
    heading(&format!(
        "with {flows} flows | booked | against | ratio | target | verdict"
    ));
    print("a join, ms, against unbooked", 0, 2.0, &|run| {
        median(&run.join_milliseconds)
    });
    print("a repair, ms, against unbooked", 0, 2.0, &|run| {
        median(&run.repair_milliseconds)
    });
    print(
        "CPU to install them, s, against a tenth as many",
        2,
        12.0,
        &|run| run.cpu_seconds,
    );
}

pub fn run() {
    let flows = tree_count();
    let builds = Builds::measure_long(|| measure(ROUTERS, flows, ""));
    heading_beside("what | measured");
    let label = format!(
        "{} joins synchronised and {flows} trees installed, s",
        3 * flows
    );
    print_mean(&label, 1, &builds, |pass| pass.synchronisation_seconds);
    print_mean("messages for those trees", 0, &builds, |pass| {
        pass.messages as f64
    });
    print_sample("one join to its tree, ms", &builds, |pass| {
        pass.join_milliseconds.clone()
    });
    let label = "a core link's failure to the last tree that it moves, ms";
    print_sample(label, &builds, |pass| pass.repair_milliseconds.clone());
    print_mean("trees that it moves", 0, &builds, |pass| pass.trees_moved);
    print_mean("the PCE's CPU for one `status`, ms", 1, &builds, |pass| {
        pass.status_milliseconds
    });
    print_mean("the PCE's memory at its peak, MiB", 0, &builds, |pass| {
        pass.peak_memory
    });
    compare_the_largest(flows, &builds.ours);
}

fn compare_the_largest(flows: u32, usual: &[Figures]) {
    let largest = measure(MOST_ROUTERS, 10 * flows, "");
    println!();
    heading(&format!(
        "with {MOST_ROUTERS} routers and {} flows | measured | over the above | target | verdict",
        10 * flows
    ));
    let print = |what: &str, figure: fn(&Figures) -> f64| {
        let ratio = Sample::from_iter(usual.iter().map(|pass| figure(&largest) / figure(pass)));
        println!(
            "| {what} | {:.1} | {} |",
            figure(&largest),
            ratio.against(12.0)
        );
    };
    print("the PCE's CPU to synchronise, s", |pass| pass.cpu_seconds);
    print("its memory at the peak, MiB", |pass| pass.peak_memory);
    println!("| messages for its trees | {} | | | |", largest.messages);
    println!(
        "| its CPU for one `status`, ms | {:.0} | | | |",
        largest.status_milliseconds
    );
    let repair = Sample::from_iter(largest.repair_milliseconds.iter().copied());
    println!(
        "| a core link's failure to the last of {:.0} trees, ms | {repair} | | | |",
        largest.trees_moved
    );
}
