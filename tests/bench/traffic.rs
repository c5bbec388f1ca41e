//! How much the PCE admits, against a bound and against plain shortest paths; and what booking costs it.

use std::collections::BTreeMap;

use crate::large_domain;
use crate::measure::tree_count;
use crate::support::{Lab, rows};

/// Of each link, each way.
const CAPACITY: f64 = 1000.0;
/// In Mbit/s. Each is the rate of the channels of one /16.
const RATES: [f64; 4] = [2.0, 8.0, 25.0, 50.0];
const HEADERS: f64 = (1316.0 + 110.0) / 1316.0;

struct Fabric {
    name: &'static str,
    routers: usize,
    links: Vec<[usize; 2]>,
    ingresses: Vec<usize>,
    egresses: Vec<usize>,
    /// The links out of the ingresses. Every channel crosses one, so what they hold is the bound.
    cut: usize,
}

fn topology(fabric: &Fabric, is_booked: bool) -> String {
    let channels = RATES.iter().enumerate().filter(|_| is_booked);
    let channels = String::from_iter(
        channels.map(|(n, rate)| format!("{{ group = '232.{n}.0.0/16', bandwidth = '{rate}M' }},")),
    );
    let mut text = format!(
        "lab.config.router.echo-interval = 0\npce = [{{ name = 'pce', config.channel = [{channels}] }}]\n"
    );
    for n in 0..fabric.routers {
        let id = n + 1;
        text += &format!(
            "[[router]]\nname = 'r{n}'\nbfr-prefix = '192.0.2.{id}'\nbfr-id = {id}\ndecap = [{id}]\n"
        );
    }
    for ([a, b], bit) in fabric.links.iter().zip((100..).step_by(2)) {
        text += &format!(
            "[[link]]\nends = ['r{a}', 'r{b}']\nbits = [[{bit}, {}]]\nbandwidth = '{CAPACITY}M'\n",
            bit + 1
        );
    }
    text
}

/// Asks for twice the bound, a channel at a time, and returns the Mbit/s of those that are whole.
fn admitted(fabric: &Fabric, receivers: usize, is_booked: bool) -> f64 {
    let lab = Lab::up(&[&topology(fabric, is_booked)]);
    let (pce, mut asked, mut random) = (lab.node("pce"), Vec::new(), 1u64);
    let mut below = |limit: usize| {
        random = random
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (random >> 33) as usize % limit
    };
    while asked.iter().sum::<f64>() < 2.0 * CAPACITY * fabric.cut as f64 {
        let (n, class, ingress) = (
            asked.len(),
            below(RATES.len()),
            fabric.ingresses[below(fabric.ingresses.len())] + 1,
        );
        let first = below(fabric.egresses.len());
        let egresses = (first..first + receivers).map(|at| {
            format!(
                "192.0.2.{}",
                fabric.egresses[at % fabric.egresses.len()] + 1
            )
        });
        let (group, egresses) = (
            format!("232.{class}.{}.{}", n / 256, n % 256),
            Vec::from_iter(egresses).join(","),
        );
        pce.ctl(&format!("path add {n} --source 10.1.0.10 --group {group} --ingress 192.0.2.{ingress} --egress {egresses}"));
        asked.push(RATES[class] * HEADERS);
    }
    let table = pce.wait_ctl("show paths", |table| rows(table).len() == asked.len());
    let whole = rows(&table)
        .iter()
        .filter(|row| !row["problem"].to_string().contains("is not reached"));
    let trees = BTreeMap::from_iter(whole.map(|row| {
        (
            row["name"].as_str().unwrap().parse::<usize>().unwrap(),
            &row["bits"],
        )
    }));
    assert!(
        !trees.is_empty(),
        "nothing was admitted: {}",
        rows(&table)[0]
    );
    // Without bookings, a channel counts if its shortest paths still have room.
    let (mut loads, mut total) = (BTreeMap::<u64, f64>::new(), 0.0);
    for (n, bits) in trees {
        let links = Vec::from_iter(
            rows(bits)
                .iter()
                .filter_map(|bit| bit.as_u64())
                .filter(|bit| *bit >= 100),
        );
        let fits = links
            .iter()
            .all(|bit| loads.get(bit).unwrap_or(&0.0) + asked[n] <= CAPACITY);
        assert!(fits || !is_booked, "channel {n} overfills a link");
        if fits {
            links
                .iter()
                .for_each(|bit| *loads.entry(*bit).or_default() += asked[n]);
            total += asked[n];
        }
    }
    total
}

pub fn run() {
    let spines = Vec::from_iter((0..4).flat_map(|spine| (4..12).map(move |leaf| [spine, leaf])));
    let fabrics = [
        Fabric {
            name: "4 spines and 8 leaves",
            routers: 12,
            links: spines,
            ingresses: vec![4, 5],
            egresses: (6..12).collect(),
            cut: 8,
        },
        Fabric {
            name: "a ring of 8",
            routers: 8,
            links: (0..8).map(|n| [n, (n + 1) % 8]).collect(),
            ingresses: vec![0],
            egresses: (1..8).collect(),
            cut: 2,
        },
    ];
    println!(
        "| network | egresses | bound, Mbit/s | admitted | by shortest paths |\n|---|---|---|---|---|"
    );
    for (fabric, receivers) in fabrics.iter().flat_map(|fabric| [(fabric, 1), (fabric, 3)]) {
        let bound = CAPACITY * fabric.cut as f64;
        let [ours, plain] =
            [true, false].map(|is_booked| 100.0 * admitted(fabric, receivers, is_booked) / bound);
        println!(
            "| {} | {receivers} | {bound} | {ours:.1}% | {plain:.1}% |",
            fabric.name
        );
    }
    large_domain::compare_booked(tree_count());
}
