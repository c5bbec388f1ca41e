//! CPU for ten times the work, and memory with a full table.

use std::process::Command;

use crate::measure::{Sample, cpu_time, heading, memory, verdict};
use crate::support::script::*;
use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, Listener, Node, Peer, output, rows};
use crate::wire::*;

const FULL: u32 = 65_535;
const ROUNDS: usize = 15;

/// One router, whose PCE is a script.
pub fn scripted(name: &str, capabilities: &str) -> (Lab, Node, Peer) {
    let lab = Lab::up(&[LINE, PCE, "lab.stopped = ['a', 'b', 'c', 'pce']"]);
    let (router, listener) = (lab.node(name), Listener::on(&lab.node("pce")));
    router.start();
    let mut peer = listener.accept(capabilities);
    while peer.next() != Some(bytes(END_OF_SYNC)) {}
    (lab, router, peer)
}

/// The daemon's CPU time for the work, and for whatever it goes on to do in the next moment.
fn spent(daemon: &Node, work: impl FnOnce()) -> f64 {
    let start = cpu_time(daemon.pid());
    work();
    std::thread::sleep(std::time::Duration::from_millis(200));
    cpu_time(daemon.pid()) - start
}

fn install(peer: &mut Peer, count: u32) {
    for batch in Vec::from_iter((0..count).map(initiate)).chunks(1000) {
        peer.send_bytes(&batch.concat());
        batch
            .iter()
            .for_each(|_| assert_eq!(peer.next().unwrap()[1], 10));
    }
}

fn paths(count: u32) -> f64 {
    let (_lab, router, mut peer) = scripted("a", ONLY_IETF);
    spent(&router, || install(&mut peer, count))
}

fn joins(count: u32) -> f64 {
    let (lab, router, mut peer) = scripted("c", ONLY_LI);
    let host = lab.node("rx").sender_on("eth0");
    spent(&router, || {
        for batch in Vec::from_iter((0..count).map(group)).chunks(100) {
            host.inject(&report(ALLOW, batch.iter().copied(), &SOURCE));
            batch
                .iter()
                .for_each(|_| assert_eq!(peer.next().unwrap()[1], 10));
        }
    })
}

fn pce_flows(count: u32) -> f64 {
    let lab = Lab::up(&[LINE, PCE, "lab.stopped = ['a', 'b', 'c']"]);
    let [mut ingress, mut egress] = lab
        .nodes(["a", "c"])
        .map(|router| Peer::connect(&router, ONLY_CHEN));
    [&mut ingress, &mut egress]
        .into_iter()
        .for_each(|router| router.send(END_OF_SYNC));
    let (joins, mut last_plsp_id) = (
        Vec::from_iter((1..=count).map(|number| join(number, &flow(number), ""))),
        0,
    );
    let time = spent(&lab.node("pce"), || {
        for batch in joins.chunks(1000) {
            egress.send_bytes(&batch.concat());
            let answers = Vec::from_iter(
                batch
                    .iter()
                    .map(|_| acknowledge(ingress.next().unwrap(), &mut last_plsp_id)),
            );
            ingress.send_bytes(&answers.concat());
        }
    });
    assert_eq!(lab.node("pce").ctl("status")["trees"], count);
    time
}

/// In MiB, as the kernel accounts for the router's pinned maps.
pub fn map_memory(router: &Node) -> f64 {
    let layout = std::fs::read_dir(router.file("../pins.bpf").join(router.name()))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    let maps = std::fs::read_dir(layout.path()).unwrap().map(|map| {
        let shown = output(
            Command::new("bpftool")
                .args(["-j", "map", "show", "pinned"])
                .arg(map.unwrap().path()),
        );
        shown.parse::<serde_json::Value>().unwrap()["bytes_memlock"]
            .as_f64()
            .unwrap()
    });
    maps.sum::<f64>() / f64::from(1 << 20)
}

pub fn run() {
    heading("what | CPU for 65,535 | CPU for 6,553 | ratio | target | verdict");
    for (label, work) in [
        ("paths at an ingress", paths as fn(u32) -> f64),
        ("joins at an egress", joins),
        ("flows at the PCE", pce_flows),
    ] {
        let rounds = Vec::from_iter((0..ROUNDS).map(|_| [work(FULL), work(FULL / 10)]));
        let [full, tenth] = [0, 1]
            .map(|side| Sample::from_iter(rounds.iter().map(|round| round[side] * 1e3)).median());
        println!(
            "| {label} | {full:.0} ms | {tenth:.0} ms | {} |",
            Sample::from_iter(rounds.iter().map(|[full, tenth]| full / tenth)).against(12.0)
        );
    }
    let (_lab, router, mut peer) = scripted("a", ONLY_IETF);
    let empty = map_memory(&router);
    spent(&router, || install(&mut peer, FULL));
    let [now, peak] = ["VmRSS", "VmHWM"].map(|field| memory(router.pid(), field));
    router.kill();
    router.start();
    router.wait_ctl("status", |status| status["flows"] == FULL);
    let restarted = memory(router.pid(), "VmHWM");
    assert_eq!(rows(&router.ctl("show paths --limit 1")).len(), 1);
    println!();
    heading("the agent with 65,535 paths | MiB | target | verdict");
    for (label, size) in [
        ("resident", now),
        ("at its peak", peak),
        ("at its peak during a restart", restarted),
    ] {
        println!("| {label} | {size:.0} | 100 | {} |", verdict(size < 100.0));
    }
    println!(
        "| its maps, beside that | {:.0}, of which {empty:.0} with no path | | |",
        map_memory(&router)
    );
}
