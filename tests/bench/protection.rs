//! What a failure costs with the PCE stopped, and what echoes cost.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::control::gap;
use crate::listing::{egresses, wait_until_idle};
use crate::measure::{Sample, cpu_time, heading, size, tree_count, verdict};
use crate::support::topologies::{FLOWS, LINE, PCE, SEAMLESS, WAY_ROUND};
use crate::support::{Lab, Node, rows, wait_until};

const ROUNDS: usize = 5;
const LINKS: u32 = 8;

#[derive(Clone, Copy)]
enum Failure {
    Carrier,
    SilentLink,
    /// It answers ARP, and forwards nothing.
    Router,
}

impl Failure {
    /// Each is found and repaired by `a`, which is the ingress of every flow.
    fn set(self, [a, b]: &[Node; 2], holds: bool) {
        match (self, holds) {
            (Self::Carrier, true) => drop(b.sh("ip link set to-a down")),
            (Self::Carrier, false) => drop(b.sh("ip link set to-a up")),
            (Self::SilentLink, true) => a.mute("to-b"),
            (Self::SilentLink, false) => drop(a.sh("tc qdisc del dev to-b root")),
            (Self::Router, true) => {
                b.kill();
                b.sh("tc qdisc del dev to-a clsact; tc qdisc del dev to-c clsact");
            }
            (Self::Router, false) => b.start(),
        }
    }
}

/// For each failure, the gaps in one flow while the ingress has `others` more.
fn gaps(others: u32) -> [Sample; 3] {
    let egresses = egresses(others);
    let layers = [LINE, PCE, WAY_ROUND]
        .into_iter()
        .chain(egresses.iter().map(String::as_str));
    let lab = Lab::up(&Vec::from_iter(layers));
    let (routers, pce) = (lab.nodes(["a", "b"]), lab.node("pce"));
    wait_until("every tree", || routers[0].ctl("status")["flows"] == others);
    pce.wait_protected(8);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    wait_until_idle(&lab.nodes(["pce", "a"]));
    pce.kill();
    let _stream = sender.stream(10_000);
    let measure = |failure: Failure| {
        routers[0].wait_ctl("show links", |table| {
            rows(table).iter().all(|row| row["state"] == "up")
        });
        receiver.wait_more(1000);
        receiver.take();
        receiver.wait_more(1000);
        failure.set(&routers, true);
        let gap = gap(&receiver);
        // A new agent has no memory of failures, so it holds no link down.
        routers[0].kill();
        failure.set(&routers, false);
        routers[0].start();
        gap
    };
    [Failure::Carrier, Failure::SilentLink, Failure::Router]
        .map(|failure| (0..ROUNDS).map(|_| measure(failure)).collect())
}

/// The datagrams sent, and those lost and doubled, over every failure and a lossy way.
fn seamless_losses() -> [u64; 3] {
    let lab = Lab::up(&[LINE, PCE, WAY_ROUND, SEAMLESS]);
    let routers = lab.nodes(["a", "b"]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    lab.node("pce").kill();
    let stream = sender.stream(10_000);
    for failure in [Failure::Carrier, Failure::SilentLink, Failure::Router] {
        for holds in [true, false] {
            receiver.wait_more(5000);
            failure.set(&routers, holds);
        }
    }
    routers[1].lose_three_in_ten("to-c");
    receiver.wait_more(20_000);
    let (tally, sent) = (receiver.tally(), stream.stop());
    [sent.end, tally.lost, tally.duplicated]
}

fn star() -> Lab {
    let spoke = |n: u32| {
        let bit = 10 + 2 * n;
        format!(
            "router = [{{ name = 's{n}', bfr-prefix = '192.0.2.{}' }}]
             link = [{{ ends = ['hub', 's{n}'], bits = [[{bit}, {}]] }}]",
            n + 2,
            bit + 1
        )
    };
    let mut layers = vec!["router = [{ name = 'hub', bfr-prefix = '192.0.2.1' }]".to_string()];
    layers.extend((0..LINKS).map(spoke));
    let lab = Lab::up(&Vec::from_iter(layers.iter().map(String::as_str)));
    lab.node("hub").wait_ctl("show links", |table| {
        rows(table).iter().all(|row| row["echo"] == "up")
    });
    lab
}

/// In per cent of a core. On veth that includes the neighbours' forwarders.
fn echo_cost(hub: &Node) -> f64 {
    let (start, spent) = (Instant::now(), cpu_time(hub.pid()));
    thread::sleep(Duration::from_secs(2));
    100.0 * (cpu_time(hub.pid()) - spent) / start.elapsed().as_secs_f64()
}

fn false_failures(lab: &Lab, time: Duration) -> usize {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..2 * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        thread::sleep(time);
        is_over.store(true, Relaxed);
    });
    let names = (0..LINKS).map(|n| format!("s{n}")).chain(["hub".into()]);
    let logs = String::from_iter(names.map(|name| lab.node(&name).log()));
    logs.matches("adjacency silent").count() + logs.matches("adjacency lossy").count()
}

pub fn run() {
    let flows = tree_count();
    heading(&format!(
        "failure | gap, ms | target | verdict | with {flows} more flows | ratio | verdict"
    ));
    let labels = [
        ("carrier loss", 10.0),
        ("a silent link", 50.0),
        ("a transit router that forwards nothing", 50.0),
    ];
    for ((label, target), (one, many)) in
        labels.into_iter().zip(gaps(0).into_iter().zip(gaps(flows)))
    {
        let ratio = many.median() / one.median();
        println!(
            "| {label} | {} | {many} | {ratio:.2} | {} |",
            one.against(target),
            verdict(ratio <= 1.2)
        );
    }

    println!();
    heading("what | measured | target | verdict");
    let [sent, lost, doubled] = seamless_losses();
    println!(
        "| of {sent} seamless datagrams, through those and 30% loss | {lost} lost, {doubled} doubled | 0 | {} |",
        verdict(lost + doubled == 0)
    );
    let lab = star();
    let cost = Sample::from_iter((0..ROUNDS).map(|_| echo_cost(&lab.node("hub"))));
    println!(
        "| echoes on {LINKS} links, % of a core | {} |",
        cost.against(2.0)
    );
    let minutes = size("BIERD_BENCH_MINUTES", 10);
    let count = false_failures(&lab, Duration::from_secs(60 * u64::from(minutes)));
    println!(
        "| false failures in {minutes} minutes with every core saturated | {count} | 0 | {} |",
        verdict(count == 0)
    );
}
