//! Helpers that give every test the same small numbers in both families.

mod election;
mod reporter;
mod samples;
mod tables;
mod wire;

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use super::*;
use crate::bier::Mac;

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

pub fn host(address: IpAddr) -> Host {
    let [high, low] = number(address).to_be_bytes();
    Host {
        address,
        mac: Mac([2, 0, 0, 0, high, low]),
    }
}

pub fn general_query(version: Version) -> Query {
    let says = version == Version::V3;
    Query {
        version,
        group: None,
        sources: Vec::new(),
        max_response: secs(10.0),
        suppress: false,
        robustness: if says { 2 } else { 0 },
        interval: secs(if says { 125.0 } else { 0.0 }),
    }
}

fn numbered(family: Family, v4: [u8; 2], v6: u16, number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    match family {
        Family::V4 => [v4[0], v4[1], high, low].into(),
        Family::V6 => Ipv6Addr::new(v6, 0, 0, 0, 0, 0, 0, number).into(),
    }
}

fn number(address: IpAddr) -> u16 {
    match address {
        IpAddr::V4(address) => address.to_bits() as u16,
        IpAddr::V6(address) => address.to_bits() as u16,
    }
}

/// A router at address 100 with default timers, past its start-up queries at time 0.
struct Bench {
    family: Family,
    router: Router,
    start: Instant,
    now: Instant,
    group: IpAddr,
    /// Each with its time.
    sent: Vec<(f64, Query)>,
}

impl Bench {
    fn starting(family: Family, policy: Policy) -> Self {
        let now = Instant::now();
        let settings = Family::BOTH.map(|each| Settings {
            address: (each == family).then(|| numbered(family, [10, 0], 0xfe80, 100)),
            version: Version::V3,
            interval: secs(125.0),
        });
        let mut router = Router::new(now, settings);
        router.configure(now, settings, policy);
        Self {
            family,
            router,
            start: now,
            now,
            group: numbered(family, [239, 1], 0xff0e, 1),
            sent: Vec::new(),
        }
    }

    fn with(family: Family, policy: Policy) -> Self {
        let mut bench = Self::starting(family, policy);
        bench.run_to(32.0);
        bench.start = bench.now;
        bench.sent.clear();
        bench
    }

    fn new(family: Family) -> Self {
        Self::with(family, open_policy())
    }

    fn node(&self, number: u16) -> IpAddr {
        numbered(self.family, [10, 0], 0xfe80, number)
    }

    fn sources(&self, numbers: &[u16]) -> Vec<IpAddr> {
        let source = |&number| numbered(self.family, [192, 0], 0x2001, number);
        numbers.iter().map(source).collect()
    }

    fn collect(&mut self) {
        while let Some((_, query)) = self.router.poll_query() {
            self.sent
                .push(((self.now - self.start).as_secs_f64(), query));
        }
    }

    fn run_to(&mut self, seconds: f64) {
        let end = self.start + secs(seconds);
        while let Some(due) = self.router.deadline().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.router.handle_timeout(self.now);
            self.collect();
        }
        self.now = end;
    }

    fn report_as(
        &mut self,
        (from, version): (u16, Version),
        kind: RecordKind,
        sources: &[u16],
    ) -> Result<(), Ignored> {
        let record = Record {
            kind,
            group: self.group,
            sources: self.sources(sources),
        };
        let from = host(self.node(from));
        let outcome = self.router.handle_record(self.now, from, version, &record);
        self.collect();
        outcome
    }

    fn report(&mut self, from: u16, kind: RecordKind, sources: &[u16]) {
        self.report_as((from, Version::V3), kind, sources).unwrap();
    }

    fn hear(&mut self, from: u16, query: Query) {
        self.router.handle_query(self.now, self.node(from), &query);
    }

    /// Such as "1 2", "* -3", or "" for nothing.
    fn want(&self) -> String {
        let want = self.router.table().want(self.group);
        let named = want.named.iter().map(|&s| number(s).to_string());
        let any = want.all_but.iter().map(|_| "*".to_string());
        let excluded = want.excluded().iter().map(|&s| format!("-{}", number(s)));
        Vec::from_iter(named.chain(any).chain(excluded)).join(" ")
    }

    /// The specific queries since the last call, such as "0 G", "1 [2, 3]" or "1 G suppress".
    fn asked(&mut self) -> Vec<String> {
        let specific = self.sent.drain(..).filter(|(_, q)| q.group.is_some());
        specific
            .map(|(time, query)| {
                let sources = Vec::from_iter(query.sources.iter().map(|&s| number(s)));
                let suppress = if query.suppress { " suppress" } else { "" };
                if sources.is_empty() {
                    format!("{time} G{suppress}")
                } else {
                    format!("{time} {sources:?}{suppress}")
                }
            })
            .collect()
    }
}

fn open_policy() -> Policy {
    Policy {
        max_groups: 100_000,
        ..Policy::default()
    }
}

fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(3376),
        failure_persistence: None,
        ..Default::default()
    }
}
