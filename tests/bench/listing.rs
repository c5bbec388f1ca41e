//! What `show paths` costs the PCE and an ingress that have 100,000 trees.
//!
//! ```text
//!             ┌── b ──┐
//! src ─lan0── a       c ──lan1── rx    the flow that is repaired
//!           │ └── d ──┘
//!         e0, e1, ...                  static joins, for all the other trees
//! ```

use std::fmt::Write;
use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use ipnet::Ipv4Subnets;

use crate::builds::{Builds, heading_beside};
use crate::control::gap;
use crate::measure::{Sample, cpu_time, forget_peak_memory, memory, tree_count, try_memory};
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, Node, Receiver, program, rows, wait_for, wait_until};
use crate::wire::group;

const ROUNDS: usize = 9;
const JOINS_PER_EGRESS: u32 = 50_000;
const DAEMONS: [(&str, &str); 2] = [("pce", "the PCE"), ("a", "the ingress")];

const SECOND_WAY: &str = "
lab.topology = 'bgp-ls'
router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]
link = [{ ends = ['a', 'd'], bits = [[14, 13]] }, { ends = ['d', 'c'], bits = [[16, 15]] }]";

/// With detours, a repair would not wait for the PCE.
const NO_LOCAL_REPAIR: &str = "pce = [{ name = 'pce', config.pce.protection = 'none' }]";

/// A layer for each egress, which between them join `trees` groups.
pub fn egresses(trees: u32) -> Vec<String> {
    let layer = |number: u32| {
        let first = number * JOINS_PER_EGRESS;
        let last = trees.min(first + JOINS_PER_EGRESS) - 1;
        // Well clear of the group that is repaired.
        let groups = Ipv4Subnets::new(group(0x2_0000 + first), group(0x2_0000 + last), 0);
        let mut joins = String::new();
        for prefix in groups {
            let _ = write!(joins, "{{ source = '10.1.0.10', group = '{prefix}' }},");
        }
        let (id, bit) = (5 + number, 100 + 2 * number);
        format!(
            "router = [{{ name = 'e{number}', bfr-prefix = '192.0.2.{id}', bfr-id = {id}, decap = [{}] }}]
             link = [{{ ends = ['a', 'e{number}'], bits = [[{bit}, {}]] }}]
             lan = [{{ name = 'joins{number}', routers = ['e{number}'], config.static-joins = [{joins}] }}]",
            50 + number,
            bit + 1
        )
    };
    (0..trees.div_ceil(JOINS_PER_EGRESS)).map(layer).collect()
}

/// Waits until neither daemon has anything to do, so that no measurement pays for the last.
pub fn wait_until_idle(daemons: &[Node; 2]) {
    let spent = || daemons.iter().map(|node| cpu_time(node.pid())).sum::<f64>();
    wait_until("the daemons to be idle", || {
        let before = spent();
        thread::sleep(Duration::from_millis(200));
        spent() - before < 0.005
    });
}

fn show_paths(daemon: &Node, json: bool, output: Stdio) -> Child {
    let mut command = Command::new(program("bierctl"));
    command.arg("--socket").arg(daemon.file("control.sock"));
    command
        .args(json.then_some("--json"))
        .args(["show", "paths"]);
    command.stdout(output).spawn().unwrap()
}

/// Lists the paths to the end, and returns the most memory that `bierctl` had, in MiB.
fn list_once(daemon: &Node, json: bool, trees: u32) -> f64 {
    let mut bierctl = show_paths(daemon, json, Stdio::piped());
    let (mut output, mut buffer) = (bierctl.stdout.take().unwrap(), vec![0; 1 << 16]);
    let (mut peak, mut row_ends) = (0.0, 0);
    let row_end = if json { b'}' } else { b'\n' };
    while let length @ 1.. = output.read(&mut buffer).unwrap() {
        peak = try_memory(bierctl.id(), "VmHWM").unwrap_or(peak);
        row_ends += buffer[..length]
            .iter()
            .filter(|&&byte| byte == row_end)
            .count();
    }
    assert!(bierctl.wait().unwrap().success());
    assert!(row_ends >= trees as usize, "{row_ends} rows");
    peak
}

/// What listing one daemon's paths costs. Memory is in MiB.
struct Cost {
    before: f64,
    peak: f64,
    after: f64,
    seconds: f64,
    bierctl_json: f64,
    bierctl_drawn: f64,
}

fn cost_of_listing(daemon: &Node, trees: u32) -> Cost {
    forget_peak_memory(daemon.pid());
    let (before, start) = (memory(daemon.pid(), "VmRSS"), Instant::now());
    let bierctl_json = list_once(daemon, true, trees);
    let seconds = start.elapsed().as_secs_f64();
    let bierctl_drawn = list_once(daemon, false, trees);
    let [peak, after] = ["VmHWM", "VmRSS"].map(|field| memory(daemon.pid(), field));
    Cost {
        before,
        peak,
        after,
        seconds,
        bierctl_json,
        bierctl_drawn,
    }
}

/// Runs `work` while one listing follows another.
fn while_listing(daemon: &Node, work: impl FnOnce() -> f64 + Send) -> f64 {
    let has_begun = AtomicBool::new(false);
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            wait_until("a listing to begin", || has_begun.load(Relaxed));
            work()
        });
        while !worker.is_finished() {
            let mut bierctl = show_paths(daemon, true, Stdio::null());
            has_begun.store(true, Relaxed);
            assert!(bierctl.wait().unwrap().success());
        }
        worker.join().unwrap()
    })
}

/// Cuts the link by which the flow reaches `c`, and returns the gap in milliseconds. The link is
/// then restored, to be the way round the next cut.
fn repair(lab: &Lab, receiver: &Receiver, listed: Option<&Node>) -> f64 {
    let daemons = lab.nodes(DAEMONS.map(|(name, _)| name));
    let [pce, ingress] = &daemons;
    let is_usable = |row: &serde_json::Value| row["state"] == "up" || row["state"] == "flapping";
    pce.wait_ctl("show topology", |topology| {
        rows(&topology["adjacencies"]).iter().all(is_usable)
    });
    let path = ingress.ctl(&format!("show paths --group {}", FLOWS[0].1));
    let is_by_b = rows(&path[0]["bits"]).contains(&12.into());
    let transit = lab.node(if is_by_b { "b" } else { "d" });
    wait_until_idle(&daemons);

    let cut = || {
        receiver.wait_more(100);
        receiver.take();
        receiver.wait_more(1);
        transit.sh("ip link set to-c down");
        gap(receiver)
    };
    let gap = match listed {
        Some(daemon) => while_listing(daemon, cut),
        None => cut(),
    };
    transit.sh("ip link set to-c up");
    gap
}

struct Figures {
    /// In the order of [`DAEMONS`].
    costs: [Cost; 2],
    /// For each round, the gap with no listing, and the gap while each daemon lists.
    gaps: Vec<(f64, [f64; 2])>,
}

fn measure(trees: u32) -> Figures {
    let egresses = egresses(trees);
    let mut layers = vec![LINE, PCE, SECOND_WAY];
    let version = Command::new(program("bier-pce")).arg("--version").output();
    if !version.unwrap().stdout.ends_with(b" 0.1.0\n") {
        layers.push(NO_LOCAL_REPAIR);
    }
    layers.extend(egresses.iter().map(String::as_str));
    let lab = Lab::up(&layers);
    let daemons = lab.nodes(DAEMONS.map(|(name, _)| name));
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let flows = || daemons[1].ctl("status")["flows"].take();
    wait_for("every tree", flows, |flows| *flows == trees + 1);
    wait_until_idle(&daemons);

    let costs = daemons
        .each_ref()
        .map(|daemon| cost_of_listing(daemon, trees));
    let _stream = sender.stream(10_000);
    let round = |_| {
        let unlisted = repair(&lab, &receiver, None);
        let listed = daemons
            .each_ref()
            .map(|daemon| repair(&lab, &receiver, Some(daemon)));
        (unlisted, listed)
    };
    Figures {
        costs,
        gaps: (0..ROUNDS).map(round).collect(),
    }
}

pub fn run() {
    let trees = tree_count();
    let builds = Builds::measure(1, || measure(trees));
    let print = |label: &str, target: Option<f64>, values: &dyn Fn(&Figures) -> Vec<f64>| {
        let sample = |passes: &[Figures]| Sample::from_iter(passes.iter().flat_map(values));
        let ours = sample(&builds.ours);
        let judged = match target {
            Some(target) => ours.against(target),
            None => format!("{ours} | |"),
        };
        let beside = builds.beside(2, |passes| sample(passes).median());
        println!("| {label} | {judged} |{beside}");
    };

    heading_beside(&format!(
        "`show paths` with {trees} trees | measured | target | verdict"
    ));
    print("a repair with no listing, ms", None, &|pass| {
        pass.gaps.iter().map(|gaps| gaps.0).collect()
    });
    for (index, (_, daemon)) in DAEMONS.into_iter().enumerate() {
        let print_cost = |label: &str, target, figure: fn(&Cost) -> f64| {
            print(&format!("{daemon}: {label}"), target, &|pass| {
                vec![figure(&pass.costs[index])]
            });
        };
        let print_gaps = |label: &str, target, figure: fn(f64, f64) -> f64| {
            print(&format!("{daemon}: {label}"), target, &|pass| {
                let rounds = pass.gaps.iter();
                rounds
                    .map(|(unlisted, listed)| figure(*unlisted, listed[index]))
                    .collect()
            });
        };
        print_cost("memory before, MiB", None, |cost| cost.before);
        print_cost("at its peak", None, |cost| cost.peak);
        print_cost("after", None, |cost| cost.after);
        print_cost("peak / before", Some(1.1), |cost| cost.peak / cost.before);
        print_cost("one listing, s", None, |cost| cost.seconds);
        print_cost("memory of `bierctl --json`, MiB", None, |cost| {
            cost.bierctl_json
        });
        print_cost("of `bierctl` drawing the table", None, |cost| {
            cost.bierctl_drawn
        });
        print_gaps("a repair while it lists, ms", None, |_, listed| listed);
        print_gaps(
            "over a repair with no listing",
            Some(2.0),
            |unlisted, listed| listed / unlisted,
        );
    }
}
