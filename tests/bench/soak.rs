//! Figure 1 under random faults, for `BIERD_SOAK_MINUTES` (30).
//!
//! After the first third, the ingress, one egress and the PCE are no longer restarted, so that a leak
//! in them would show between half time and the end.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::measure::{heading, memory};
use crate::support::topologies::{FIGURE_1, FLOWS};
use crate::support::{Lab, Node, Receiver, rows, wait_for};

const DAEMONS: [&str; 9] = ["a", "d", "pce", "b", "c", "e", "f", "g", "h"];
const WATCHED: usize = 3;
/// No one of these divides the domain.
const LINKS: [&str; 9] = ["bg", "bc", "be", "ef", "ch", "cd", "cf", "gh", "gd"];

/// These have no members.
const TRANSIT: [&str; 4] = ["b", "c", "e", "g"];
const SEAMLESS_GROUP: &str = "232.1.1.2";
/// With a second link from the ingress, no one link or transit router divides the domain.
const SEAMLESS: &str = "
link = [{ ends = ['a', 'e'], bits = [[41, 40]], metric = 9 }]
pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.2', protection = 'seamless' }] }]";
/// The faults that cost a plain channel packets.
const FAILURES: [&str; 3] = ["link failures", "silent links", "dead routers"];
const OUTAGE: Duration = Duration::from_millis(500);

/// Resident MiB, and open files.
fn footprint(daemon: &Node) -> (f64, usize) {
    (
        memory(daemon.pid(), "VmRSS"),
        std::fs::read_dir(format!("/proc/{}/fd", daemon.pid()))
            .unwrap()
            .count(),
    )
}

struct Soak {
    lab: Lab,
    random: TestRng,
    zapping: VecDeque<Receiver>,
}

impl Soak {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.next_u32() as usize % choices.len()]
    }

    fn inflict(&mut self, victims: &[&str]) -> &'static str {
        let ([anyone, victim], link) = (
            [self.pick(&DAEMONS), self.pick(victims)].map(|name| self.lab.node(name)),
            self.pick(&LINKS),
        );
        let failure = self.pick(&FAILURES);
        let fault = self.pick(&[
            "channel changes",
            "channel changes",
            "lost connections",
            "restarts",
            failure,
        ]);
        // Other faults overlap, but a failure must be the only one, and its loss must be told from any other.
        if fault == failure {
            self.wait_for_calm();
        }
        match fault {
            "channel changes" => {
                let host = self.pick(&["rx-h", "rx-d", "rx-f"]);
                for _ in 0..20 {
                    let group =
                        std::net::Ipv4Addr::from(0xe802_0000 + self.random.next_u32() % 65_536)
                            .to_string();
                    self.zapping
                        .push_back(self.lab.node(host).join_source(FLOWS[0].0, &group));
                }
                self.zapping.drain(..self.zapping.len().saturating_sub(40));
            }
            "lost connections" => drop(anyone.ctl(self.pick(&["clear pce", "clear bgp"]))),
            "restarts" => {
                victim.kill();
                victim.start();
            }
            "silent links" => {
                let (router, interface) = (self.lab.node(&link[..1]), format!("to-{}", &link[1..]));
                router.mute(&interface);
                std::thread::sleep(OUTAGE);
                router.sh(&format!("tc qdisc del dev {interface} root"));
            }
            "dead routers" => {
                let name = self.pick(&TRANSIT);
                let router = self.lab.node(name);
                router.kill();
                router.sh("for link in $(ip -o link | grep -o 'to-[a-h]'); do tc filter del dev $link ingress; done");
                std::thread::sleep(OUTAGE);
                router.start();
            }
            _ => {
                let set = |state: &str| {
                    self.lab
                        .node(&link[..1])
                        .sh(&format!("ip link set to-{} {state}", &link[1..]))
                };
                set("down");
                std::thread::sleep(OUTAGE);
                set("up");
            }
        }
        if fault == failure {
            self.wait_for_calm();
        }
        fault
    }

    fn wait_for_calm(&self) {
        for daemon in self.lab.nodes(DAEMONS) {
            let problems = || {
                // That ends an egress's report of what a tree has missed.
                let _ = daemon.try_ctl("clear counters");
                daemon.ctl("status")["problems"].clone()
            };
            wait_for("calm", problems, |problems| rows(problems).is_empty());
        }
    }
}

pub fn run() {
    let minutes =
        std::env::var("BIERD_SOAK_MINUTES").map_or(30, |text| text.parse().expect("whole minutes"));
    let (length, start) = (Duration::from_secs(60 * minutes), Instant::now());
    let lab = Lab::up(&[
        FIGURE_1,
        SEAMLESS,
        "lab = { topology = 'bgp-ls', config.router.neighbor-timeout = 10 }",
    ]);
    let (source, group) = FLOWS[0];
    let [(stream, receivers), (seamless_stream, seamless_receivers)] =
        [group, SEAMLESS_GROUP].map(|group| {
            let sender = lab.node("src").sender(group);
            let receivers = lab
                .nodes(["rx-h", "rx-d", "rx-f"])
                .map(|host| host.join_source(source, group));
            sender.reach(&receivers.each_ref());
            (sender.stream(200), receivers)
        });
    let mut soak = Soak {
        lab,
        random: TestRng::deterministic_rng(RngAlgorithm::ChaCha),
        zapping: VecDeque::new(),
    };
    let footprints = |soak: &Soak| {
        soak.wait_for_calm();
        Vec::from_iter(
            DAEMONS[..WATCHED]
                .iter()
                .map(|name| footprint(&soak.lab.node(name))),
        )
    };
    let (mut faults, mut lost, mut at_half_time) = (BTreeMap::<_, u32>::new(), [0; 3], None);
    while start.elapsed() < length {
        let fault = soak.inflict(
            &DAEMONS[if start.elapsed() < length / 3 {
                0
            } else {
                WATCHED
            }..],
        );
        *faults.entry(fault).or_default() += 1;
        for receiver in &seamless_receivers {
            let tally = receiver.tally();
            assert_eq!(
                tally.lost + tally.duplicated + tally.damaged,
                0,
                "the seamless channel, after {fault}: {tally:?}"
            );
        }
        for (receiver, lost) in receivers.iter().zip(&mut lost) {
            receiver.wait_more(60);
            let tally = receiver.tally();
            assert!(
                tally.duplicated + tally.damaged == 0
                    && (FAILURES.contains(&fault) || tally.lost == *lost),
                "after {fault}: {tally:?}"
            );
            *lost = tally.lost;
        }
        if start.elapsed() > length / 2 {
            at_half_time.get_or_insert_with(|| footprints(&soak));
        }
    }
    let at_the_end = footprints(&soak);
    println!("{minutes} minutes, with {faults:?}.");
    println!(
        "Of {} datagrams, failures cost the three receivers {lost:?}, and nothing else cost any.",
        stream.stop().end
    );
    let sent = seamless_stream.stop();
    for receiver in &seamless_receivers {
        receiver.expect_in_any_order(sent.clone());
    }
    println!(
        "Of {} on the seamless channel, none was lost or doubled.\n",
        sent.end
    );
    heading("daemon | MiB at half time | at the end | files at half time | at the end");
    for (name, (half, end)) in DAEMONS
        .iter()
        .zip(at_half_time.unwrap().into_iter().zip(at_the_end))
    {
        println!(
            "| {name} | {:.1} | {:.1} | {} | {} |",
            half.0, end.0, half.1, end.1
        );
        assert!(
            end.0 < half.0 + 1.0 && end.1 <= half.1 + 1,
            "{name} has grown"
        );
    }
    soak.zapping.clear();
    soak.lab
        .node("a")
        .wait_ctl("show paths", |table| rows(table).len() == 2);
}
