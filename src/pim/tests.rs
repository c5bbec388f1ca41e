//! One router on a simulated clock. `tests/system/routers/pim.rs` checks the bytes.

use std::net::IpAddr;
use std::time::Instant;

use super::message::{Entry, JoinPrune, Message, Metric};
use super::*;
use crate::membership::tests::{host, ip, secs};
use crate::membership::{Ignored, Policy, Share, Want};

const OWN: &str = "10.0.0.5";

struct Bench {
    router: Router,
    policy: Policy,
    now: Instant,
    sent: Vec<Message>,
}

fn channel() -> Channel {
    Channel {
        group: ip("232.1.1.1"),
        source: ip("10.7.0.1"),
    }
}

fn hello(holdtime: u16, generation: u32) -> Message {
    Message::Hello(Hello {
        holdtime,
        generation: Some(generation),
        ..Hello::default()
    })
}

fn to(upstream: &str, entry: fn(Channel) -> Entry) -> Message {
    Message::JoinPrune(JoinPrune {
        upstream: ip(upstream),
        holdtime: 210,
        entries: vec![entry(channel())],
    })
}

fn assert_with(preference: u32, cost: u32) -> Message {
    Message::Assert(channel(), Metric { preference, cost })
}

impl Bench {
    /// Its neighbours never time out.
    fn new(neighbors: &[&str]) -> Self {
        let mut bench = Self {
            router: Router::new(1),
            policy: Policy {
                max_groups: 9,
                ..Policy::default()
            },
            now: Instant::now(),
            sent: Vec::new(),
        };
        let identity = Identity {
            host: host(ip(OWN)),
            secondary_addresses: Vec::new(),
        };
        bench
            .router
            .configure(bench.now, Some(identity), &bench.policy);
        for neighbor in neighbors {
            bench.hear(neighbor, hello(u16::MAX, 1)).unwrap();
        }
        bench.wait(0.0);
        bench
    }

    fn hear(&mut self, from: &str, message: Message) -> Result<(), Ignored> {
        let room = Room {
            policy: &self.policy,
            share: Share::default(),
            other_groups: 0,
            other_entries: 0,
        };
        let outcome = self.router.handle(self.now, ip(from), message, room);
        self.settle();
        outcome
    }

    /// As its owner does.
    fn settle(&mut self) {
        for group in self.router.take_changes().groups {
            let want = Want::new(self.router.downstream().sources(group).into(), None);
            self.router.set_wanted(self.now, group, want, false);
        }
        let frames = self.router.take_frames(self.now);
        self.sent
            .extend(frames.iter().map(|frame| decode(frame).unwrap().unwrap().1));
    }

    fn wait(&mut self, seconds: f64) {
        let end = self.now + secs(seconds);
        while let Some(due) = self.router.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.router.handle_timeout(self.now);
            self.settle();
        }
        self.now = end;
    }

    /// What has been sent but hellos, after so long.
    fn after(&mut self, seconds: f64) -> Vec<Message> {
        self.settle();
        self.wait(seconds);
        let sent = self.sent.drain(..);
        sent.filter(|it| !matches!(it, Message::Hello(_))).collect()
    }

    fn forwards(&self) -> bool {
        let group = channel().group;
        !self.router.downstream().sources(group).is_empty()
            && self.router.asserts().withheld(group).count() == 0
    }

    fn join_through(&mut self, gateway: &str) {
        self.router.set_joined(self.now, channel(), true);
        self.router
            .set_gateways(self.now, channel().source, Some(vec![ip(gateway)]));
    }
}

#[test]
fn a_join_lasts_its_holdtime_and_a_lone_neighbours_prune_ends_it_at_once() {
    let mut bench = Bench::new(&["10.0.0.1"]);
    bench.hear("10.0.0.1", to(OWN, Entry::join)).unwrap();
    assert!(bench.after(209.9).is_empty() && bench.forwards());
    assert!(bench.after(0.2).is_empty() && !bench.forwards());
    bench.hear("10.0.0.1", to(OWN, Entry::join)).unwrap();
    bench.hear("10.0.0.1", to(OWN, Entry::prune)).unwrap();
    assert!(bench.after(0.0).is_empty() && !bench.forwards());
}

#[test]
fn on_a_lan_a_prune_waits_three_seconds_to_be_overridden_and_is_then_echoed() {
    let mut bench = Bench::new(&["10.0.0.1", "10.0.0.2"]);
    bench.hear("10.0.0.1", to(OWN, Entry::join)).unwrap();
    assert!(!bench.forwards());
    assert_eq!(
        bench.after(0.25),
        [assert_with(255, 2), assert_with(255, 1)]
    );
    bench.hear("10.0.0.1", to(OWN, Entry::prune)).unwrap();
    bench.wait(2.9);
    bench.hear("10.0.0.2", to(OWN, Entry::join)).unwrap();
    assert_eq!(bench.after(10.0), [assert_with(255, 0)]);
    assert!(bench.forwards());
    bench.hear("10.0.0.2", to(OWN, Entry::prune)).unwrap();
    assert!(bench.after(2.9).is_empty() && bench.forwards());
    assert_eq!(
        bench.after(0.2),
        [
            to(OWN, Entry::prune),
            Message::Assert(channel(), Metric::CANCEL)
        ]
    );
}

#[test]
fn a_border_that_already_forwards_wins_with_a_late_answer_from_a_lower_address() {
    for (delay, goes_on) in [(4.0, false), (6.0, true)] {
        let mut bench = Bench::new(&["10.0.0.1", "10.0.0.2"]);
        bench.hear("10.0.0.1", to(OWN, Entry::join)).unwrap();
        bench.wait(delay);
        assert!(bench.forwards());
        bench.hear("10.0.0.2", assert_with(255, 0)).unwrap();
        assert_eq!(bench.forwards(), goes_on);
    }
}

#[test]
fn a_better_assert_stops_us_until_its_sender_cancels_restarts_goes_or_falls_silent() {
    let endings = [
        Some(Message::Assert(channel(), Metric::CANCEL)),
        Some(hello(105, 2)),
        Some(hello(0, 1)),
        None,
    ];
    for ending in endings {
        let mut bench = Bench::new(&["10.0.0.1", "10.0.0.2"]);
        bench.hear("10.0.0.1", to(OWN, Entry::join)).unwrap();
        bench.after(1.0);
        // The same metric from a lower address, and a shared tree's.
        for worse in [assert_with(255, 1), assert_with(1 << 31, 0)] {
            bench.hear("10.0.0.2", worse).unwrap();
            assert_eq!(bench.after(0.0), [assert_with(255, 1)]);
        }
        bench.hear("10.0.0.2", assert_with(110, 20)).unwrap();
        assert!(bench.after(179.0).is_empty() && !bench.forwards());
        match ending {
            Some(message) => bench.hear("10.0.0.2", message).unwrap(),
            None => bench.wait(1.0),
        }
        bench.wait(0.3);
        assert!(bench.forwards());
    }
}

#[test]
fn our_join_is_repeated_overrides_a_prune_and_follows_restarts_asserts_and_routes() {
    let mut bench = Bench::new(&["10.0.0.1", "10.0.0.2", "10.0.0.3"]);
    let join = |upstream| [to(upstream, Entry::join)];
    bench.join_through("10.0.0.1");
    assert_eq!(bench.after(59.9), join("10.0.0.1"));
    assert_eq!(bench.after(0.2), join("10.0.0.1"));
    bench
        .hear("10.0.0.3", to("10.0.0.2", Entry::prune))
        .unwrap();
    assert_eq!(bench.after(2.5), []);
    bench
        .hear("10.0.0.3", to("10.0.0.1", Entry::prune))
        .unwrap();
    assert_eq!(bench.after(2.5), join("10.0.0.1"));

    bench.hear("10.0.0.1", hello(u16::MAX, 2)).unwrap();
    bench.wait(0.1);
    assert!(matches!(
        bench.sent[..],
        [Message::Hello(_), Message::JoinPrune(_)]
    ));
    bench.sent.clear();

    bench.hear("10.0.0.2", assert_with(110, 20)).unwrap();
    assert_eq!(bench.after(0.0), join("10.0.0.2"));
    bench
        .hear("10.0.0.2", Message::Assert(channel(), Metric::CANCEL))
        .unwrap();
    assert_eq!(bench.after(0.0), join("10.0.0.1"));
    bench.join_through("10.0.0.3");
    assert_eq!(
        bench.after(0.0),
        [to("10.0.0.1", Entry::prune), to("10.0.0.3", Entry::join)]
    );
    bench.router.set_joined(bench.now, channel(), false);
    assert_eq!(bench.after(300.0), [to("10.0.0.3", Entry::prune)]);
}

#[test]
fn the_designated_router_has_the_highest_priority_or_if_one_has_none_the_highest_address() {
    let mut bench = Bench::new(&[]);
    let with_priority = |priority| {
        Message::Hello(Hello {
            holdtime: 105,
            priority: Some(priority),
            ..Hello::default()
        })
    };
    assert!(!bench.router.serves_hosts());
    bench.wait(5.0);
    assert!(bench.router.serves_hosts());
    for (from, message, elected) in [
        ("10.0.0.9", with_priority(0), OWN),
        ("10.0.0.1", with_priority(2), "10.0.0.1"),
        ("10.0.0.2", hello(105, 1), "10.0.0.9"),
    ] {
        bench.hear(from, message).unwrap();
        assert_eq!(bench.router.designated_router(), Some(ip(elected)));
    }
    bench.wait(105.0);
    assert!(bench.router.serves_hosts());
}

#[test]
fn neighbours_are_limited_and_a_long_list_is_split_to_fit_any_link() {
    let names = Vec::from_iter((0..MOST_NEIGHBORS).map(|last| format!("10.0.1.{last}")));
    let mut bench = Bench::new(&Vec::from_iter(names.iter().map(String::as_str)));
    assert_eq!(
        bench.hear("10.0.2.1", hello(105, 1)),
        Err(Ignored::NeighborLimit)
    );

    for (from, group, source) in [
        (OWN, "232.1.1.1", "10.7.0.1"),
        ("fe80::5", "ff3e::1", "2001:db8::1"),
    ] {
        let nth = |last: u8| match ip(group) {
            IpAddr::V4(first) => IpAddr::V4((first.to_bits() + (u32::from(last) << 8)).into()),
            IpAddr::V6(first) => IpAddr::V6((first.to_bits() + u128::from(last)).into()),
        };
        let entries = Vec::from_iter((0..200).map(|last| {
            Entry::join(Channel {
                group: nth(last),
                source: ip(source),
            })
        }));
        let message = JoinPrune {
            upstream: ip(from),
            holdtime: 210,
            entries: entries.clone(),
        };
        let mut decoded = Vec::new();
        for frame in super::codec::encode(host(ip(from)), Message::JoinPrune(message)) {
            assert!(frame.len() <= 14 + 1280, "{}", frame.len());
            if let Some(Ok((_, Message::JoinPrune(part)))) = decode(&frame) {
                decoded.extend(part.entries);
            }
        }
        assert_eq!(decoded, entries);
    }
}
