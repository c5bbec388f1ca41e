//! Kills at random moments, with a full table that keeps changing.

use std::collections::{HashSet, VecDeque};
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use socket2::SockRef;

use super::*;
use crate::support::{output, wait_for};

/// Groups that are joined at one time by the hosts that keep changing channel.
const ZAPPED: usize = 255;
/// Each step is a join and a leave, which makes 1,000 changes a second.
const STEP: Duration = Duration::from_millis(2);

/// The ingress must add this many before and after each round of five kills, and remove them all:
/// 1,000 changes each time.
const GROUPS_A_ROUND: usize = 500;

/// Joins new groups and leaves old ones until told to stop. Returns the changes made a second.
fn zap(stop: &AtomicBool) -> f64 {
    let (source, host) = (SOURCE.parse().unwrap(), Ipv4Addr::new(10, 2, 0, 10));
    let (mut joined, start, mut steps) = (VecDeque::new(), Instant::now(), 0);
    while !stop.load(Ordering::Relaxed) {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        let group = Ipv4Addr::from_bits(0xe880_0000 + steps);
        SockRef::from(&socket)
            .join_ssm_v4(&source, &group, &host)
            .unwrap();
        joined.push_back(socket);
        if joined.len() == ZAPPED {
            joined.pop_front();
        }
        steps += 1;
        thread::sleep((STEP * steps).saturating_sub(start.elapsed()));
    }
    f64::from(2 * steps) / start.elapsed().as_secs_f64()
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Has the host change channels while `work` runs. Returns the changes made a second.
pub fn zap_while(host: &Node, work: impl FnOnce()) -> f64 {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let zapping = scope.spawn(|| host.enter(|| zap(&stop)));
        let stopper = SetOnDrop(&stop);
        work();
        drop(stopper);
        zapping.join().unwrap()
    })
}

/// The number of entries in each of the router's tables, as the kernel has them.
fn entries(router: &Node) -> [usize; 5] {
    ["flows", "deliveries", "roots", "small_cells", "large_cells"].map(|map| {
        let tiers = [map.into(), format!("second_{map}")].map(|name| maps_dir(router).join(name));
        let count = |pin| {
            let mut bpftool = Command::new("bpftool");
            output(bpftool.args(["map", "dump", "pinned"]).arg(pin))
                .matches("key:")
                .count()
        };
        tiers
            .into_iter()
            .filter(|pin| pin.exists())
            .map(count)
            .sum()
    })
}

/// Watches the ingress until it has forwarded so many zapped groups that are not in `seen`.
fn see_more(ingress: &Node, seen: &mut HashSet<String>, count: usize) {
    let wanted = seen.len() + count;
    let look = || {
        let paths = ingress.ctl("show paths --group 232.128.0.0/9");
        let forwarded = rows(&paths).iter().filter(|path| path["state"] == "up");
        seen.extend(forwarded.map(|path| path["group"].to_string()));
        seen.len()
    };
    wait_for("the zapping to reach the ingress", look, |&seen| {
        seen >= wanted
    });
}

/// `blocks` times 256 static joins, one steady receiver, and the zapping.
fn kill_at_random(blocks: usize, kills: usize) {
    let join = |block| format!("{{ source = '{SOURCE}', group = '232.2.{block}.0/24' }},");
    let joins: String = (0..blocks).map(join).collect();
    let lab = line(&[&format!(
        "[[lan]]
         name = 'lan1'
         config = {{ fast-leave = true, query-interval = 12, static-joins = [{joins}] }}"
    )]);
    let channel = Channel::start(&lab);
    let (routers, rx) = (lab.nodes(["a", "b", "c"]), lab.node("rx"));
    let steady = blocks * 256 + 1;
    let tables = || routers.each_ref().map(entries);
    let before = wait_for("every path", tables, |[a, _, c]| {
        (a[0], c[1]) == (steady, steady)
    });

    let mut random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut seen = HashSet::new();
    let rate = zap_while(&rx, || {
        for kill in 0..kills {
            if kill % 5 == 0 {
                see_more(&routers[0], &mut seen, GROUPS_A_ROUND);
            }
            // Whether or not it has finished starting.
            thread::sleep(Duration::from_millis(random.next_u64() % 3000));
            let victim = &routers[[0, 2, 0, 1, 2][kill % 5]];
            victim.kill();
            victim.start();
        }
        see_more(&routers[0], &mut seen, GROUPS_A_ROUND);
    });
    println!(
        "{steady} steady paths, {rate:.0} changes a second, {} groups seen at the ingress",
        seen.len()
    );

    wait_for(
        &format!("the tables to be {before:?} again"),
        tables,
        |now| *now == before,
    );
    channel.assert_whole();
}

#[test]
fn kills_at_random_moments_cost_nothing_and_orphan_no_entry() {
    kill_at_random(4, 10);
}

#[test]
#[cfg_attr(debug_assertions, ignore = "needs scripts/test --release")]
fn kills_at_random_moments_with_65535_paths() {
    kill_at_random(255, 20);
}

#[test]
fn the_maps_grow_under_traffic_and_a_restart_adopts_what_they_grew_into() {
    let lab = line(&[]);
    let (channel, [a, c]) = (Channel::start(&lab), lab.nodes(["a", "c"]));
    let have_grown = || {
        [(&a, "second_flows"), (&c, "second_deliveries")]
            .map(|(router, pin)| maps_dir(router).join(pin).exists())
    };
    assert_eq!(have_grown(), [false; 2]);
    c.reconfigure(&format!(
        "interface = [{{ name = 'lan1', static-joins = [{{ source = '{SOURCE}', group = '232.2.0.0/19' }}] }}]"
    ));
    let tables = || [entries(&a)[0], entries(&c)[1]];
    wait_for("every path", tables, |counts| *counts == [8193; 2]);
    assert_eq!(have_grown(), [true; 2]);

    let late = Channel::of(&lab, SOURCE, "232.3.0.1");
    [&a, &c].into_iter().for_each(crash);
    late.flows_for(3);
    assert_eq!(tables(), [8194; 2]);
    late.assert_whole();
    channel.assert_whole();
}
