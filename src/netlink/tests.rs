//! Against the real kernel. Each test moves its thread into a new network namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sched::{CloneFlags, unshare};

use super::Netlink;
use crate::bier::Mac;
use crate::model::network::{
    Interest, Link, Links, MdbEntry, MdbEvent, Neighbor, NetworkEvent, NextHop,
};

/// What the events so far add up to.
#[derive(Debug, Default)]
struct Picture {
    links: Links,
    gone: Vec<u32>,
    neighbors: BTreeMap<NextHop, Neighbor>,
    routes: BTreeMap<IpAddr, Vec<NextHop>>,
    mdb: BTreeMap<(IpAddr, Option<IpAddr>), MdbEntry>,
    tables: usize,
    settled: usize,
}

impl Picture {
    fn update(&mut self, event: NetworkEvent) {
        let keyed = |entry: MdbEntry| ((entry.group, entry.source), entry);
        match event {
            NetworkEvent::Link(link) => _ = self.links.insert(link.index, link),
            NetworkEvent::LinkGone(index) => {
                self.links.remove(&index);
                self.gone.push(index);
            }
            NetworkEvent::Neighbor(hop, state) => _ = self.neighbors.insert(hop, state),
            NetworkEvent::Route(address, hops) => _ = self.routes.insert(address, hops),
            NetworkEvent::Mdb(MdbEvent::Set(entry)) => self.mdb.extend([keyed(entry)]),
            NetworkEvent::Mdb(MdbEvent::Deleted(entry)) => _ = self.mdb.remove(&keyed(entry).0),
            NetworkEvent::Mdb(MdbEvent::Table { entries, .. }) => {
                self.mdb = entries.into_iter().map(keyed).collect();
                self.tables += 1;
            }
            NetworkEvent::Settled => self.settled += 1,
            _ => {}
        }
    }

    fn link(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }
}

struct Kernel {
    netlink: Netlink,
    picture: Picture,
}

impl Kernel {
    /// Starts with the veth pairs va/va2 (indexes 10, 11) and vb/vb2 (20, 21), and then `setup`.
    async fn new(setup: &str) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).expect("this test needs to make a network namespace");
        std::fs::write("/proc/sys/net/ipv6/conf/default/addr_gen_mode", "1").unwrap();
        ip(
            "link add va index 10 type veth peer name va2 index 11 address 02:00:00:00:00:a2
            link add vb index 20 type veth peer name vb2 index 21
            link set va up; link set va2 up; link set vb up; link set vb2 up
            addr add 10.0.1.1/24 dev va; addr add 10.0.2.1/24 dev vb",
        );
        ip(setup);
        let mut kernel = Self {
            netlink: Netlink::start().unwrap(),
            picture: Picture::default(),
        };
        kernel.until(|picture| picture.settled == 1).await;
        kernel
    }

    async fn watch(&mut self, interest: Interest) {
        let settled = self.picture.settled;
        self.netlink.set_interest(interest);
        self.until(|picture| picture.settled > settled).await;
    }

    async fn until(&mut self, condition: impl Fn(&Picture) -> bool) {
        let follow = async {
            while !condition(&self.picture) {
                for event in self.netlink.next().await.unwrap() {
                    self.picture.update(event);
                }
            }
        };
        let outcome = tokio::time::timeout(Duration::from_secs(60), follow).await;
        assert!(
            outcome.is_ok(),
            "still {:.3000}",
            format!("{:?}", self.picture)
        );
    }

    async fn until_route(&mut self, to: &str, hops: &[NextHop]) {
        self.until(|picture| picture.routes[&address(to)] == hops)
            .await;
    }

    /// Fills the queue to the agent, so that the thread stops reading its sockets.
    async fn stall(&mut self) {
        let mut mtus = 1000..;
        for _ in 0..3 {
            loop {
                ip(&format!("link set vb2 mtu {}", mtus.next().unwrap()));
                tokio::time::sleep(Duration::from_millis(20)).await;
                if self.netlink.batches.capacity() == 0 {
                    break;
                }
            }
        }
    }
}

fn batch(program: &str, commands: &str) -> String {
    let mut command = Command::new(program);
    command
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().expect("this test needs iproute2");
    let lines = commands.replace(';', "\n") + "\n";
    child
        .stdin
        .take()
        .unwrap()
        .write_all(lines.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{program} failed");
    String::from_utf8(output.stdout).unwrap()
}

fn ip(commands: &str) -> String {
    batch("ip", commands)
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn hop(ifindex: u32, text: &str) -> NextHop {
    let address = address(text);
    NextHop { ifindex, address }
}

#[tokio::test]
async fn links_are_followed_through_every_change() {
    let mut kernel = Kernel::new("addr add 2001:db8::1/64 dev va nodad").await;
    kernel.until(|picture| picture.links[&10].up).await;
    let picture = &kernel.picture;
    assert_eq!(
        picture.link("lo").unwrap().kind,
        crate::model::network::LinkKind::Loopback
    );
    assert_eq!(picture.links[&11].mac, Some(Mac([2, 0, 0, 0, 0, 0xa2])));
    let addresses = ["10.0.1.1/24", "2001:db8::1/64"].map(|net| net.parse().unwrap());
    assert_eq!(picture.links[&10].addresses, addresses);

    ip("link set va2 down");
    kernel.until(|picture| !picture.links[&10].up).await;
    // With no carrier, the new IPv6 address stays tentative.
    ip(
        "addr flush dev va; addr add 2001:db8::2/64 dev va; addr add 10.0.9.1 peer 10.0.9.2 dev va
        link set va down; link set va name vc mtu 1400",
    );
    kernel
        .until(|picture| picture.link("vc").is_some_and(|link| link.mtu == 1400))
        .await;
    assert_eq!(
        kernel.picture.links[&10].addresses,
        ["10.0.9.1/32".parse().unwrap()]
    );

    ip("link del vb; link add vb index 20 type bridge");
    kernel
        .until(|picture| picture.link("vb").is_some_and(|b| b.bridge.is_some()))
        .await;
    assert!(
        kernel.picture.gone.contains(&20),
        "a new link took an old index"
    );
    ip("link set vc master vb");
    kernel
        .until(|picture| picture.links[&10].master == Some(20))
        .await;
    ip("link set vc nomaster");
    kernel
        .until(|picture| picture.links[&10].master.is_none())
        .await;
    assert!(
        !kernel.picture.gone.contains(&10),
        "it only left its bridge"
    );
}

#[tokio::test]
async fn links_are_right_again_after_an_overrun() {
    let mut kernel = Kernel::new("").await;
    kernel.stall().await;
    ip(&"link set va mtu 1400;link set va mtu 1500;".repeat(2000));
    ip("link del vb; link add vc type bridge");
    kernel
        .until(|picture| picture.link("vb").is_none() && picture.link("vc").is_some())
        .await;
}

#[tokio::test]
async fn routes_follow_multipath_nexthop_objects_and_rules() {
    let mut kernel =
        Kernel::new("addr add fe80::1/64 dev va nodad; addr add fe80::1/64 dev vb nodad").await;
    let routes = ["192.0.2.9", "2001:db8::9", "10.0.1.7"].map(address).into();
    kernel
        .watch(Interest {
            routes,
            ..Interest::default()
        })
        .await;
    assert_eq!(kernel.picture.routes[&address("192.0.2.9")], []);
    assert_eq!(
        kernel.picture.routes[&address("10.0.1.7")],
        [hop(10, "10.0.1.7")]
    );

    let (by_a, by_b) = (hop(10, "10.0.1.2"), hop(20, "10.0.2.2"));
    for (change, hops) in [
        ("route add default via 10.0.1.2", &[by_a][..]),
        (
            "route add 192.0.2.0/24 nexthop via 10.0.2.2 nexthop via 10.0.1.2",
            &[by_a, by_b],
        ),
        ("route add blackhole 192.0.2.9", &[]),
        (
            "route replace 192.0.2.9 via inet6 fe80::2 dev va",
            &[hop(10, "fe80::2")],
        ),
        (
            "nexthop add id 1 via 10.0.1.2 dev va; nexthop add id 2 via 10.0.2.2 dev vb
             nexthop add id 3 group 1/2; route replace 192.0.2.9 nhid 3",
            &[by_a, by_b],
        ),
        ("nexthop del id 2", &[by_a]),
        (
            "route add default via 10.0.2.2 table 7; rule add to 192.0.2.9 table 7",
            &[by_b],
        ),
        // The route goes with its address, and the kernel announces only the latter.
        ("addr flush dev vb", &[by_a]),
    ] {
        ip(change);
        kernel.until_route("192.0.2.9", hops).await;
    }
    std::fs::write("/proc/sys/net/ipv4/nexthop_compat_mode", "0").unwrap();
    ip("nexthop replace id 1 via 10.0.1.3 dev va");
    kernel
        .until_route("192.0.2.9", &[hop(10, "10.0.1.3")])
        .await;

    ip("route add 2001:db8::/32 nexthop via fe80::2 dev va nexthop via fe80::3 dev va");
    kernel
        .until_route("2001:db8::9", &[hop(10, "fe80::2"), hop(10, "fe80::3")])
        .await;
}

#[tokio::test]
async fn neighbors_are_kept_resolved_and_permanent_ones_left_alone() {
    let mut kernel = Kernel::new(
        "addr add fe80::1/64 dev va nodad; addr add fe80::2/64 dev va2 nodad
         neigh add 10.0.2.2 lladdr 02:00:00:00:00:07 dev vb",
    )
    .await;
    let (peer, fixed, nobody) = (hop(10, "fe80::2"), hop(20, "10.0.2.2"), hop(20, "10.0.2.3"));
    let neighbors = [peer, fixed, nobody].into();
    kernel
        .watch(Interest {
            neighbors,
            ..Interest::default()
        })
        .await;
    let known = |last| Neighbor::Known(Mac([2, 0, 0, 0, 0, last]));
    kernel
        .until(|picture| picture.neighbors[&peer] == known(0xa2))
        .await;

    ip("link set va2 address 02:00:00:00:00:a3; neigh flush dev va");
    kernel
        .until(|picture| picture.neighbors[&peer] == known(0xa3))
        .await;
    kernel
        .until(|picture| picture.neighbors[&nobody] == Neighbor::Failed)
        .await;
    assert_eq!(kernel.picture.neighbors[&fixed], known(7));
    assert!(ip("neigh show 10.0.2.2").contains("PERMANENT"));
}

#[tokio::test]
async fn all_multicast_is_cleared_only_where_we_set_it() {
    let mut kernel = Kernel::new("link set vb allmulticast on").await;
    let flagged = || ["va", "vb"].map(|name| ip(&format!("link show {name}")).contains("ALLMULTI"));
    let all_multicast = [10, 20].into();
    kernel
        .watch(Interest {
            all_multicast,
            ..Interest::default()
        })
        .await;
    assert_eq!(flagged(), [true, true]);
    kernel.watch(Interest::default()).await;
    assert_eq!(flagged(), [false, true]);
}

async fn bridged(settings: &str) -> Kernel {
    let mut kernel = Kernel::new(&format!(
        "link add name br index 30 type bridge mcast_igmp_version 3 mcast_mld_version 2 {settings}
         link set va master br; link set dev br up"
    ))
    .await;
    batch(
        "bridge",
        "mdb add dev br port va grp 232.1.1.1 src 10.1.0.10 permanent",
    );
    let bridges = [30].into();
    kernel
        .watch(Interest {
            bridges,
            ..Interest::default()
        })
        .await;
    kernel
}

fn mdb_changes(verb: &str, groups: std::ops::Range<u32>) {
    let change = |n| {
        format!(
            "mdb {verb} dev br port va grp 239.1.{}.{} permanent;",
            n / 256,
            n % 256
        )
    };
    batch("bridge", &groups.map(change).collect::<String>());
}

#[tokio::test]
async fn snooping_tables_have_sources_and_filter_modes() {
    let mut kernel = bridged("mcast_router 2").await;
    let bridge = kernel.picture.links[&30].bridge.clone().unwrap();
    assert!(bridge.snooping && bridge.permanent_router && !bridge.querier);
    assert_eq!(
        (bridge.igmp_version, bridge.mld_version, bridge.vlan),
        (3, 2, None)
    );
    let (group, source) = (address("232.1.1.1"), Some(address("10.1.0.10")));
    let expected = MdbEntry {
        bridge: 30,
        port: 10,
        vlan: 0,
        group,
        source,
        include: true,
        blocked: false,
    };
    assert_eq!(kernel.picture.mdb[&(group, source)], expected);

    batch(
        "bridge",
        "mdb add dev br port va grp ff0e::1 permanent
        mdb del dev br port va grp 232.1.1.1 src 10.1.0.10",
    );
    kernel
        .until(|picture| !picture.mdb.contains_key(&(group, source)))
        .await;
    assert!(!kernel.picture.mdb[&(address("ff0e::1"), None)].include);
}

#[tokio::test]
async fn snooping_tables_are_right_again_after_an_overrun() {
    let mut kernel = bridged("mcast_hash_max 16384").await;
    let ours = |picture: &Picture| -> BTreeSet<u32> {
        let numbers = picture.mdb.keys().filter_map(|(group, _)| match group {
            IpAddr::V4(group) => group.to_bits().checked_sub(0xef01_0000),
            IpAddr::V6(_) => None,
        });
        numbers.collect()
    };
    mdb_changes("add", 0..100);
    kernel.until(|picture| ours(picture).len() == 100).await;
    kernel.stall().await;
    mdb_changes("add", 100..9000);
    mdb_changes("del", 0..8000);
    kernel
        .until(|picture| picture.tables > 1 && ours(picture) == (8000..9000).collect())
        .await;
}

#[tokio::test]
async fn snooping_that_turns_itself_off_is_noticed() {
    let mut kernel = bridged("mcast_hash_max 16").await;
    let groups = (0..20).map(|n| format!("239.1.0.{n}"));
    let refused = groups.filter(|group| {
        let mut add = Command::new("bridge");
        add.args(["mdb", "add", "dev", "br", "port", "va", "grp", group]);
        !add.output().unwrap().status.success()
    });
    assert!(refused.count() > 0);
    kernel
        .until(|picture| {
            picture.links[&30]
                .bridge
                .as_ref()
                .is_some_and(|br| !br.snooping)
        })
        .await;
}
