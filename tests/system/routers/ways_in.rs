//! Packets that could enter twice, should not enter at all, or could hold their own flow.

use super::*;
use crate::membership::force_versions;

#[test]
fn a_flow_that_arrives_on_two_interfaces_enters_by_one_and_by_the_other_when_that_falls_silent() {
    let second = "lan = [{ name = 'lan2', routers = ['a'], hosts = ['twin'], config.sources = ['10.0.0.0/8', '2001:db8::/32'] }]
        lab.config.router.ingress-hold = 1";
    with_each_forwarder(&[LINE, PCE, second], |lab, _| {
        let feeds = ["src", "twin"].map(|host| lab.node(host).sender_on("eth0"));
        for flow in FLOWS {
            let (_, receiver) = lab.channel(flow);
            for number in 0..100 {
                feeds
                    .iter()
                    .for_each(|feed| feed.inject(&udp_frame(flow, number, 200)));
            }
            receiver.expect(0..100);
            wait_until("the other interface to be taken", || {
                feeds[1].inject(&udp_frame(flow, 0, 200));
                receiver.tally().received > 0
            });
        }
        assert!(lab.node("a").drops("other-interface") >= 200);
    });
}

#[test]
fn sources_that_no_router_may_forward_stay_on_their_link() {
    let everyone = "lan = [{ name = 'lan0', config.sources = ['0.0.0.0/0', '::/0'] }]
        router = [{ name = 'a', config.path = [
          { name = 'v4', group = '232.0.0.0/8', bits = [10, 12, 3] },
          { name = 'v6', group = 'ff3e::/16', bits = [10, 12, 3] },
        ] }]";
    with_each_forwarder(&[LINE, everyone], |lab, _| {
        let (lan, mut core) = (
            lab.node("src").sender_on("eth0"),
            lab.node("b").capture("to-a"),
        );
        for source in [
            "169.254.7.7",
            "127.0.0.1",
            "0.0.0.0",
            "232.9.9.9",
            "fe80::7",
            "::",
            "::1",
            "ff3e::9",
        ] {
            let group = FLOWS[usize::from(ip(source).is_ipv6())].1;
            lan.inject(&udp_frame((source, group), 0, 200));
        }
        FLOWS
            .iter()
            .for_each(|&flow| lan.inject(&udp_frame(flow, 1, 200)));
        core.wait_frames(2, |frame| frame.number(200) == Some(1));
        assert_eq!(core.datagrams(), 2);
    });
}

#[test]
fn an_upstream_join_never_holds_its_own_flow_and_never_hides_a_host() {
    let shared = |keys: &str, of_a: &str| {
        format!(
            "lan = [{{ name = 'lan0', routers = ['b', 'a'], hosts = ['src', 'tv'], {keys} }}]
         router = [
           {{ name = 'a', config.interface = [{{ name = 'lan0', upstream-join = true, {of_a} }}] }},
           {{ name = 'b', config.interface = [{{ name = 'lan0', sources = [] }}] }},
         ]
         pce = [{{ name = 'pce', config.source = [] }}]"
        )
    };
    let querier = "receivers = 'querier', config.query-interval = 1";
    for (keys, of_a) in [
        (
            "receivers = 'querier', config = { query-interval = 1, igmp-version = 2 }",
            "fast-leave = false",
        ),
        (querier, "sources = ['10.1.0.0/16']"),
        (
            "receivers = 'bridge', switch = 'router', config.query-interval = 1",
            "receivers = 'listen'",
        ),
    ] {
        let lab = Lab::up(&[LINE, PCE, &shared(keys, of_a)]);
        let [a, b, rx, tv, pce] = lab.nodes(["a", "b", "rx", "tv", "pce"]);
        if keys.contains("bridge") {
            b.sh("ip link set lan0 type bridge mcast_query_response_interval 50 mcast_query_interval 100 mcast_startup_query_interval 100 mcast_querier 0; ip link set lan0 type bridge mcast_querier 1");
        }
        let receiver = rx.join("239.1.1.1");
        let mut lan = b.capture("lan0");
        let is_join = |frame: &Frame| {
            frame.ethertype() == 0x0800
                && frame.bytes[23] == 2
                && frame.bytes[26..30] == [10, 1, 0, 2]
                && frame.bytes.ends_with(&[239, 1, 1, 1])
        };
        lan.wait_frames(2, is_join);
        // A host that the ingress's reports could silence is a member for as long as it stays.
        force_versions(&tv, if keys.contains("bridge") { 3 } else { 2 }, 2);
        let viewer = tv.join("239.1.1.1");
        b.wait_ctl("show groups", |table| {
            rows(table).iter().any(|row| row["told"] == true)
        });
        let leaves = || b.log().matches("left").count();
        let before = leaves();
        lan.take();
        lan.wait_frames(4, is_join);
        assert_eq!(leaves(), before, "{keys}");
        drop((receiver, viewer));
        pce.wait_ctl("show groups", |table| rows(table).is_empty());
        a.wait_ctl("show interfaces", |table| table[0]["upstream-joins"] == 0);
    }
}
