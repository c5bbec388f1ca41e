//! A domain that numbers itself: a new cable, the domain of `large_domain` with no bit written, and a
//! lab of 200 real routers.

use std::collections::BTreeSet;
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::large_domain::{INGRESSES, ROUTERS, address, connect, ingress, links, start_pce};
use crate::measure::{Sample, cpu_time, heading, memory, size, verdict};
use crate::scaling::map_memory;
use crate::support::script::*;
use crate::support::topologies::{FLOWS, UNNUMBERED_RING, core_and_edges};
use crate::support::{Lab, Node, Peer, rows};
use crate::wire::{acknowledge, flow, join};

const BSL: usize = 256;
const ROUNDS: usize = 5;
/// Joins go by chen, and the tree by ietf, for it has too many bits for chen.
const IETF_AND_CHEN: &str =
    "T16[00000005] T34[00000002 fafb0000 T65526[00000001] T65527[00000000]]";
const LINKS_MESSAGE: u8 = 252;
const GRANTED_LINK_TLV: u16 = 15;

fn new_cables() {
    let lab = Lab::up(&[UNNUMBERED_RING]);
    let [a, c, pce] = lab.nodes(["a", "c", "pce"]);
    pce.wait_protected(8);
    let times = (1..=15).map(|number| {
        let name = format!("to-new{number}");
        a.sh(&format!(
            "ip link add {name} mtu 9000 type veth peer name {name} mtu 9000 netns {}; ip link set {name} up",
            c.namespace()
        ));
        thread::sleep(Duration::from_millis(300));
        let start = Instant::now();
        c.sh(&format!("ip link set {name} up"));
        pce.wait_ctl("show links", |table| {
            rows(table).iter().filter(|row| row["state"] == "up").count() == 8 + 2 * number
        });
        start.elapsed().as_secs_f64() * 1e3
    });
    let (times, maps) = (Sample::from_iter(times), map_memory(&lab.node("b")));
    println!(
        "| a cable plugged in, until the PCE may use it, ms | {} |",
        times.against(1000.0)
    );
    println!(
        "| the slowest of those | {:.0} | | |",
        times.percentile(100)
    );
    println!(
        "| an idle agent's maps, MiB | {maps:.1} | 12 | {} |",
        verdict(maps < 12.0)
    );
}

/// A link report with each link bit of an assignment, so that the PCE plans its detours.
fn link_report(router: u32, assignment: &[u8]) -> Vec<u8> {
    let word = |at: usize| u16::from_be_bytes([assignment[at], assignment[at + 1]]);
    let (mut links, mut at) = (String::new(), 36);
    while at < assignment.len() {
        let end = at + 4 + usize::from(word(at + 2));
        for place in (at + 62..end)
            .step_by(2)
            .filter(|_| word(at) == GRANTED_LINK_TLV)
        {
            links += &format!("T2[00000003 0000{:04x} {at:08x} 00002328] ", word(place));
        }
        at = end.next_multiple_of(4);
    }
    bytes(&format!(
        "M252[ O253[00000001 000005dc {} T1[000003e8] {links}] ]",
        address(router)
    ))
}

/// ietf wants them in the LSP object, which follows the SRP.
fn with_identifiers(mut report: Vec<u8>) -> Vec<u8> {
    let length_at = |report: &[u8], at: usize| u16::from_be_bytes([report[at + 2], report[at + 3]]);
    let (lsp, tlv) = (
        4 + usize::from(length_at(&report, 4)),
        bytes(&identifiers(2, 1)),
    );
    for header in [0, lsp] {
        let length = length_at(&report, header) + tlv.len() as u16;
        report[header + 2..header + 4].copy_from_slice(&length.to_be_bytes());
    }
    report.splice(lsp + 8..lsp + 8, tlv);
    report
}

/// Once it is told to start, it hears all its neighbours, holds whatever it is given, and joins the first flow.
fn scripted_router(pce: &Node, router: u32, all_links: &[[u32; 2]]) -> Sender<()> {
    let halves = all_links.iter().flat_map(|&[a, b]| [[a, b], [b, a]]);
    let neighbors = halves
        .filter(|[near, _]| *near == router)
        .map(|[near, far]| {
            let cable = cable(&format!("e{far}"), address(far), &format!("e{near}"));
            format!("T7[{cable} 0000000a 00002328 00*8] ")
        });
    let is_ingress = (0..INGRESSES).any(|number| ingress(number) == router);
    let (prefix, neighbors) = (mapped(address(router)), String::from_iter(neighbors));
    let mut peer = Peer::open(
        connect(pce, router, 4189),
        &format!("{IETF_AND_CHEN} {OUR_EXTENSIONS}"),
    );
    let report = bytes(&format!(
        "M252[ O253.4[0000000{} 00*4 {prefix} T6['r{router}'] {neighbors}] O253.6[00000001] ]",
        2 + u8::from(is_ingress)
    ));
    let first_words = [report, join(1, &flow(0), ""), bytes(END_OF_SYNC)].concat();
    let (start, started) = channel();
    thread::spawn(move || {
        started.recv().unwrap();
        peer.send_bytes(&first_words);
        let (mut last_plsp_id, mut last_report) = (1, Vec::new());
        while let Some(mut message) = peer.next() {
            let answer = match (message[1], message[5] >> 4) {
                (LINKS_MESSAGE, 5) => {
                    (message[5], message[11]) = (6 << 4, 1);
                    let report = link_report(router, &message);
                    if report != last_report {
                        message.extend(&report);
                        last_report = report;
                    }
                    message
                }
                (LINKS_MESSAGE, _) => continue,
                _ => with_identifiers(acknowledge(message, &mut last_plsp_id)),
            };
            if peer.try_send(&answer).is_err() {
                return;
            }
        }
    });
    start
}

/// Until the PCE has done nothing for two seconds. Returns the time that its last work ended.
fn wait_idle(pce: &Node) -> Instant {
    let (mut last, mut since) = (cpu_time(pce.pid()), Instant::now());
    while since.elapsed() < Duration::from_secs(2) {
        thread::sleep(Duration::from_millis(100));
        let now = cpu_time(pce.pid());
        if now - std::mem::replace(&mut last, now) > 0.001 {
            since = Instant::now();
        }
    }
    since
}

/// Until the sets that were replaced are free again, and the assignment has stopped changing.
fn wait_final(pce: &Node) {
    let mut last = Value::Null;
    loop {
        let mut status = pce.ctl("status");
        let is_resting = rows(&status["sets"]).iter().any(|set| set["reserved"] != 0);
        if is_resting {
            thread::sleep(Duration::from_secs(10));
        } else if last == status["assignment"] {
            return;
        }
        last = status["assignment"].take();
        wait_idle(pce);
    }
}

struct Numbered {
    cpu: f64,
    seconds: f64,
    packets: usize,
    most_packets: usize,
}

/// The routers report one after another, in an order that has nothing to do with the topology.
fn number(routers: u32, pause: Duration) -> Numbered {
    let ((_lab, pce), links) = (start_pce(""), links(routers));
    let before = cpu_time(pce.pid());
    let turns = (0..routers).map(|turn| scripted_router(&pce, turn * 387 % routers, &links));
    let (turns, start) = (Vec::from_iter(turns), Instant::now());
    for (turn, router) in (0..).zip(turns) {
        thread::sleep((pause * turn).saturating_sub(start.elapsed()));
        router.send(()).unwrap();
    }
    let seconds = (wait_idle(&pce) - start).as_secs_f64();
    wait_final(&pce);
    let cpu = cpu_time(pce.pid()) - before;
    let (tree, status) = (pce.ctl("show paths")[0].take(), pce.ctl("status"));
    assert!(
        status["problems"][0].is_null() && rows(&tree["egress"]).len() == routers as usize,
        "{status}"
    );
    let bits = Vec::from_iter(rows(&tree["bits"]).iter().filter_map(Value::as_u64));
    Numbered {
        cpu,
        seconds,
        packets: BTreeSet::from_iter(bits.iter().map(|bit| (bit - 1) / BSL as u64)).len(),
        // A tree that reaches every router has a link for each but one.
        most_packets: 2 * (2 * routers as usize - 1).div_ceil(BSL),
    }
}

fn large_domain() {
    let rounds = Vec::from_iter(
        (0..ROUNDS).map(|_| [ROUTERS, ROUTERS / 10].map(|all| number(all, Duration::ZERO))),
    );
    let sample = |of: fn(&[Numbered; 2]) -> f64| Sample::from_iter(rounds.iter().map(of));
    let (packets, most) = (
        sample(|[full, _]| full.packets as f64),
        rounds[0][0].most_packets as f64,
    );
    let worst = packets.percentile(100);
    println!(
        "| packets for a flow to all {ROUTERS} routers, at worst | {worst} | {most} | {} |",
        verdict(worst <= most)
    );
    println!(
        "| from the first report until all is planned, s | {} | | |",
        sample(|[full, _]| full.seconds)
    );
    println!(
        "| the PCE's CPU for that, s | {} | | |",
        sample(|[full, _]| full.cpu)
    );
    println!(
        "| the same over a tenth of the routers' | {} |",
        sample(|[full, tenth]| full.cpu / tenth.cpu).against(15.0)
    );
    let slow = number(ROUTERS, Duration::from_millis(10));
    println!(
        "| the PCE's CPU when they come over ten seconds, s; and the packets | {:.1}; {} | | |",
        slow.cpu, slow.packets
    );
}

fn large_lab() {
    let routers = size("BIERD_BENCH_ROUTERS", 200) as usize;
    let start = Instant::now();
    let lab = Lab::up(&[
        &core_and_edges(16, routers),
        "lab.config.router.echo-interval = 0.25",
    ]);
    let pce = lab.node("pce");
    let members = (1..routers).map(|router| {
        lab.node(&format!("h{router}"))
            .join_source(FLOWS[0].0, FLOWS[0].1)
    });
    let (members, mut sender) = (Vec::from_iter(members), lab.node("src").sender(FLOWS[0].1));
    sender.reach(&Vec::from_iter(&members));
    println!(
        "| a lab of {routers} routers, until all have a channel, s | {:.0} | | |",
        start.elapsed().as_secs_f64()
    );
    pce.wait_ctl("status", |status| status["problems"][0].is_null());
    let sent = sender.send(50);
    for member in members {
        member.expect_in_any_order(sent.clone());
    }
    let agents = Vec::from_iter((0..routers).map(|router| lab.node(&format!("r{router}")).pid()));
    let cpu = || agents.iter().map(|&pid| cpu_time(pid)).sum::<f64>();
    let before = cpu();
    thread::sleep(Duration::from_secs(10));
    println!(
        "| its idle agents together, % of a core | {:.0} | | |",
        (cpu() - before) * 10.0
    );
    let resident: f64 = agents.iter().map(|pid| memory(pid, "RssAnon")).sum();
    let maps = map_memory(&lab.node("r1")) * routers as f64;
    println!(
        "| their own memory and their maps, GiB | {:.1} | | |",
        (resident + maps) / 1024.0
    );
}

pub fn run() {
    heading("what | measured | target | verdict");
    new_cables();
    large_domain();
    large_lab();
}
