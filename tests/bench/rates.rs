//! What measuring 100,000 flows costs an ingress, an egress and the PCE.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use ipnet::Ipv4Subnets;

use crate::measure::{Sample, cpu_time, heading, tree_count};
use crate::support::topologies::{LINE, PCE};
use crate::support::{Lab, rows, wait_for};
use crate::wire::group;

const JOINS_PER_LAN: u32 = 50_000;
/// In which each flow gets one packet.
const ROUND: Duration = Duration::from_secs(2);
/// Those of one sweep of the counters.
const ROUNDS: u32 = 6;
const DAEMONS: [(&str, &str); 3] = [
    ("a", "the ingress"),
    ("c", "the egress"),
    ("pce", "the PCE"),
];

fn lans(flows: u32) -> String {
    let lan = |first: u32| {
        let last = flows.min(first + JOINS_PER_LAN) - 1;
        let joins = Ipv4Subnets::new(group(first), group(last), 0)
            .map(|prefix| format!("{{ source = '10.1.0.10', group = '{prefix}' }},"));
        let joins = String::from_iter(joins);
        format!("{{ name = 'j{first}', routers = ['c'], config.static-joins = [{joins}] }},")
    };
    let lans = (0..flows).step_by(JOINS_PER_LAN as usize).map(lan);
    format!("lan = [{}]", String::from_iter(lans))
}

fn send(socket: &UdpSocket, flows: u32, size: usize) {
    let (start, payload) = (Instant::now(), vec![0; size]);
    for sent in 0..ROUNDS * flows {
        socket
            .send_to(&payload, (group(sent % flows), 5000))
            .unwrap();
        if sent % 100 == 0 {
            thread::sleep((ROUND * sent / flows).saturating_sub(start.elapsed()));
        }
    }
}

pub fn run() {
    let flows = tree_count();
    let lab = Lab::up(&[LINE, PCE, &lans(flows)]);
    let daemons = lab.nodes(DAEMONS.map(|(name, _)| name));
    let installed = || daemons[0].ctl("status")["flows"].take();
    wait_for("every tree", installed, |installed| *installed == flows);
    let socket = lab.node("src").sender("232.0.0.1").socket;
    let spent = || daemons.each_ref().map(|daemon| cpu_time(daemon.pid()));

    heading(&format!(
        "% of a core, with {flows} flows | measured | target | verdict"
    ));
    for (what, sizes) in [
        ("steady rates", [100; 2]),
        ("every rate changing", [100, 1316]),
    ] {
        (0..2).for_each(|turn| send(&socket, flows, sizes[turn]));
        let (start, before) = (Instant::now(), spent());
        (0..2).for_each(|turn| send(&socket, flows, sizes[turn]));
        let (time, after) = (start.elapsed().as_secs_f64(), spent());
        for (index, (_, daemon)) in DAEMONS.iter().enumerate() {
            let share = Sample::from_iter([100.0 * (after[index] - before[index]) / time]);
            println!("| {daemon}, {what} | {} |", share.against(5.0));
        }
    }
    let channels = daemons[2].ctl("show channels");
    let has_rate = |row: &serde_json::Value| row["rate"].as_u64() > Some(0);
    let measured = rows(&channels)
        .iter()
        .filter(|row| has_rate(row) && has_rate(&row["egress"][0]));
    assert_eq!(measured.count(), flows as usize);
    let listeners = daemons[0].sh("ss -Hltn").lines().count();
    let listeners = Sample::from_iter([listeners as f64]);
    println!(
        "| TCP ports that an agent listens on, unless asked | {} |",
        listeners.against(0.0)
    );
}
