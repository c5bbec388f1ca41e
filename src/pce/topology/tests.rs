//! From adverts and reports to adjacencies. Router N has BFR-prefix 0.0.0.N.

use std::net::Ipv4Addr;

use super::*;
use crate::bgpls::advert::*;
use crate::pcep::model::{LinkHealth, LinkStatus};

const REFLECTOR: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 9));

struct Bench {
    topology: Topology,
    config: PceConfig,
    now: Instant,
}

fn address(number: u32) -> IpAddr {
    Ipv4Addr::from(number).into()
}

fn router(number: u32) -> NodeId {
    NodeId::Router {
        asn: 65000,
        prefix: address(number),
    }
}

/// `wire` keeps parallel links apart, by their addresses.
fn half(near: u32, far: u32, wire: u32, bit: u16, metric: u32) -> Advert {
    let id = LinkId {
        local: router(near),
        remote: router(far),
        interface_address: Some(address(wire << 8 | near)),
        neighbor_address: Some(address(wire << 8 | far)),
    };
    let bits = vec![LinkBit {
        sub_domain: 0,
        bit,
        end_bit: 0,
    }];
    Advert::Link(
        id,
        LinkAttributes {
            capacity: None,
            risk_groups: Vec::new(),
            metric: Some(metric),
            bits,
        },
    )
}

fn routed(near: u32, bit: u16, remote_bfr_id: u16) -> Advert {
    let routed = vec![RoutedBit {
        sub_domain: 0,
        bit,
        remote_bfr_id,
    }];
    Advert::Node(
        router(near),
        NodeAttributes {
            routed,
            ..NodeAttributes::default()
        },
    )
}

impl Bench {
    fn new(keys: &str, adverts: impl IntoIterator<Item = Advert>) -> Self {
        let text =
            format!("[pce]\nlisten = ['198.51.100.1:4189']\nallow = ['198.51.100.0/24']\n{keys}");
        let mut bench = Self {
            topology: Topology::default(),
            config: PceConfig::parse(&text).unwrap().0,
            now: Instant::now(),
        };
        adverts
            .into_iter()
            .for_each(|advert| bench.learn(Learned::Advert(advert)));
        bench
    }

    fn learn(&mut self, learned: Learned) {
        let hold = self.config.pce.hold_time.0;
        self.topology.learn(self.now, REFLECTOR, learned, hold);
    }

    /// Once all has settled, each adjacency as "bit from>to metric state".
    fn adjacencies(&mut self) -> Vec<String> {
        self.now += Duration::from_secs(2);
        self.topology.handle_timeout(self.now);
        self.topology.refresh(self.now, &self.config);
        let all = self.topology.graphs().flat_map(|(_, g)| g.adjacencies());
        let text = |a: &Adjacency| {
            format!(
                "{} {}>{} {} {}",
                a.bit,
                a.from,
                a.to,
                a.metric,
                a.state.shown()
            )
        };
        all.map(|a| text(a).replace("0.0.0.", "")).collect()
    }
}

#[test]
fn link_bit_says_which_end_forwards_on_it_and_the_metric_stays_with_its_direction() {
    let halves = || [half(1, 2, 1, 10, 5), half(2, 1, 1, 11, 7)];
    assert_eq!(
        Bench::new("", halves()).adjacencies(),
        ["10 1>2 5 up", "11 2>1 7 up"]
    );
    assert_eq!(
        Bench::new("link-bit = 'reverse'", halves()).adjacencies(),
        ["10 2>1 7 up", "11 1>2 5 up"]
    );
}

#[test]
fn towards_a_pseudonode_the_end_bit_leads_back_from_the_lan() {
    let lan = NodeId::Pseudonode {
        asn: 65000,
        id: vec![0, 0, 0, 0, 0, 0xab, 1],
    };
    let to_lan = |(near, bit, end_bit)| {
        let id = LinkId {
            local: router(near),
            remote: lan.clone(),
            interface_address: None,
            neighbor_address: None,
        };
        let bits = vec![LinkBit {
            sub_domain: 0,
            bit,
            end_bit,
        }];
        Advert::Link(
            id,
            LinkAttributes {
                capacity: None,
                risk_groups: Vec::new(),
                metric: Some(4),
                bits,
            },
        )
    };
    for keys in ["", "link-bit = 'reverse'"] {
        assert_eq!(
            Bench::new(keys, [(1, 10, 11), (2, 12, 13), (3, 14, 0)].map(to_lan)).adjacencies(),
            [
                "10 1>lan-ab01 4 up",
                "11 lan-ab01>1 0 up",
                "12 2>lan-ab01 4 up",
                "13 lan-ab01>2 0 up",
                "14 3>lan-ab01 4 up"
            ]
        );
    }
}

#[test]
fn parallel_links_fail_apart() {
    let wires = (1..=3).flat_map(|wire| {
        let bit = 10 * wire as u16;
        [half(1, 2, wire, bit, 1), half(2, 1, wire, bit + 1, 1)]
    });
    let mut bench = Bench::new("", wires.chain([half(1, 2, 4, 40, 1)]));
    bench.adjacencies();
    bench.learn(Learned::Withdrawn(half(2, 1, 2, 21, 1).id()));
    assert_eq!(
        bench.adjacencies(),
        [
            "10 1>2 1 up",
            "11 2>1 1 up",
            "20 1>2 1 down",
            "21 2>1 1 down",
            "30 1>2 1 up",
            "31 2>1 1 up",
            "40 1>2 1 one-sided"
        ]
    );
    let adjacencies = bench.topology.graph(0).unwrap().adjacencies();
    assert_eq!(
        Vec::from_iter(adjacencies.iter().map(|a| a.link)),
        [10, 10, 20, 20, 30, 30, 40]
    );
}

#[test]
fn a_routed_bit_is_unresolved_until_a_report_in_its_sub_domain_names_the_bfr_id() {
    let mut bench = Bench::new("", [routed(1, 10, 7)]);
    bench.topology.report(address(2), 1, 7, None);
    assert!(bench.adjacencies().is_empty());
    let from = Node::Router(address(1));
    assert_eq!(
        bench.topology.unresolved(),
        [Unresolved {
            sub_domain: 0,
            bit: 10,
            from,
            bfr_id: 7
        }]
    );
    bench.topology.report(address(3), 0, 7, None);
    assert_eq!(bench.adjacencies(), ["10 1>3 1 up"]);
    assert_eq!(bench.topology.unresolved(), []);
}

/// In quadratic time, either half of this would take minutes.
#[test]
fn thousands_of_links_may_claim_one_bit_or_run_between_one_pair() {
    let star = (2..20_000).map(|far| half(1, far, 0, 5, 1));
    let bundle = (10..20_000)
        .flat_map(|wire| [(2, 3), (3, 2)].map(|(near, far)| half(near, far, wire, wire as u16, 1)));
    let mut bench = Bench::new("", star.chain(bundle));
    bench.topology.refresh(bench.now, &bench.config);
    let all = bench.adjacencies();
    let count = |state| all.iter().filter(|text| text.ends_with(state)).count();
    assert_eq!((count("clash"), count("up")), (19_998, 2 * 19_990));
}

#[test]
fn a_report_of_a_failure_does_not_delay_the_withdrawal_that_follows_it() {
    let mut bench = Bench::new("", [half(1, 2, 1, 10, 1), half(2, 1, 1, 11, 1)]);
    assert_eq!(bench.adjacencies(), ["10 1>2 1 up", "11 2>1 1 up"]);
    let mut causes_rebuild = |health| {
        let link = LinkStatus {
            sub_domain: 0,
            bit: 10,
            remote_prefix: None,
            health,
            loss: 0,
            is_echoed: true,
            has_detours: false,
            is_diverted: false,
            port: 0,
            mtu: 0,
        };
        let report = LinkReport {
            bfr_prefix: address(1),
            is_obeyed: true,
            largest_payload: 0,
            bift_ids: Vec::new(),
            links: vec![link],
        };
        bench.now += Duration::from_secs(1);
        bench.topology.note_links(address(1), Some(&report));
        bench.topology.refresh(bench.now, &bench.config).is_some()
    };
    assert!(!causes_rebuild(LinkHealth::Failed));
    assert!(causes_rebuild(LinkHealth::Lossy));
}

#[test]
fn a_larger_topology_is_rebuilt_less_often() {
    for (routers, milliseconds) in [(1000, 20), (10_000, 50)] {
        let mut bench = Bench::new("", (1..=routers).map(|near| routed(near, 1, 1)));
        bench.adjacencies();
        bench.learn(Learned::Advert(half(1, 2, 1, 10, 1)));
        assert!(bench.topology.refresh(bench.now, &bench.config).is_none());
        let due = bench.now + Duration::from_millis(milliseconds);
        assert_eq!(bench.topology.deadline(), Some(due));
    }
}

#[test]
fn what_is_held_from_a_lost_session_counts_against_the_neighbours_limit() {
    let node = |number| Advert::Node(router(number), NodeAttributes::default());
    let mut bench = Bench::new("", (0..100_000).map(node));
    assert_eq!(bench.topology.overflowed().count(), 0);
    for learned in [
        Learned::SessionDown,
        Learned::SessionUp,
        Learned::Advert(node(100_000)),
    ] {
        bench.learn(learned);
    }
    let feed = &bench.topology.feed;
    assert_eq!(
        (feed.adverts().count(), Vec::from_iter(feed.overflowed())),
        (100_000, vec![REFLECTOR])
    );
}

#[test]
fn an_advertised_routed_adjacency_keeps_the_files_metric() {
    let file = "router = [{ name = 'a', bfr-prefix = '0.0.0.1', bfr-id = 1 }, { name = 'b', bfr-prefix = '0.0.0.2', bfr-id = 2 }]
                link = [{ ends = ['a', 'b'], bits = [[10, 11]], routed = true, metric = 30 },
                        { ends = ['a', 'b'], routed = true, metric = 50 }]";
    let mut bench = Bench::new("", [routed(1, 10, 2), routed(2, 13, 1)]);
    bench.topology.configure(Domain::parse(file).unwrap());
    assert_eq!(bench.adjacencies(), ["10 1>2 30 up", "13 2>1 50 up"]);
}

#[test]
fn the_bsl_follows_the_majority_as_routers_correct_it_are_renamed_and_go() {
    let mut bench = Bench::new("", []);
    let mut after = |change: &dyn Fn(&mut Topology)| {
        change(&mut bench.topology);
        bench.adjacencies();
        bench.topology.bsl(0).bits()
    };
    let report = |number: u32, bits: u32| {
        move |topology: &mut Topology| {
            topology.report(address(number), 0, number as u16, bits.try_into().ok());
        }
    };
    assert_eq!(after(&report(1, 64)), 64);
    assert_eq!(after(&report(2, 512)), 64);
    assert_eq!(after(&report(3, 512)), 512);
    assert_eq!(after(&report(3, 64)), 64);
    assert_eq!(
        after(&|topology| {
            topology.forget_reports(address(3));
            report(4, 64)(topology);
        }),
        64
    );
    assert_eq!(after(&|topology| topology.forget_reports(address(1))), 64);
    assert_eq!(after(&|topology| topology.forget_reports(address(4))), 512);
}
