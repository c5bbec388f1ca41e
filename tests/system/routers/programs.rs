//! Programs and containers on the routers themselves.

use super::*;

/// The routers' own addresses in place of hosts', with no LAN.
const NO_LAN: &str = "lan = []
router = [
  { name = 'a', config.interface = [{ name = 'lo', sources = ['192.0.2.1/32', '2001:db8:a::1/128'] }] },
  { name = 'c', config.interface = [{ name = 'lo', receivers = 'querier', query-interval = 2 }] },
]";

#[test]
fn a_socket_on_the_egress_joins_and_one_on_the_ingress_sends_beside_the_hosts() {
    let quick = "lan = [{ name = 'lan1', config.query-interval = 0.5 }, { name = 'lan0', hosts = ['src', 'near'] }]";
    with_each_forwarder(&[LINE, PCE, quick], |lab, _| {
        let [a, c, rx, near] = lab.nodes(["a", "c", "rx", "near"]);
        for (source, group) in [("10.1.0.1", "232.1.1.1"), ("2001:db8:1::1", "ff3e::8000:1")] {
            let (mut sender, probe) = (
                a.on("lan0").sender(group),
                c.on("lan1").join_source(source, group),
            );
            sender.reach(&[&probe]);
            // For longer than a member lasts that hears no query.
            let stream = sender.stream(500);
            probe.wait_more(1000);
            probe.expect(stream.stop());

            sender = a.on("lan0").sender(group);
            let others = [&rx, &near].map(|host| host.join_source(source, group));
            let beside = a.on("lan0").join_source(source, group);
            let all = [&probe, &others[0], &others[1], &beside];
            sender.reach(&all);
            let plain = sender.send(100);
            sender.size = 1316;
            let numbers = plain.start..sender.send_coalesced(20).end;
            all.iter()
                .for_each(|receiver| receiver.expect(numbers.clone()));
        }
        c.wait_ctl("show groups", |table| rows(table).is_empty());
        assert_eq!(
            a.drops("source-not-allowed") + c.drops("source-not-allowed"),
            0
        );
    });
}

#[test]
fn macvlan_containers_send_and_join() {
    let spare = "lan = [{ name = 'spare', routers = ['b'], hosts = ['encoder', 'probe'] }, { name = 'lan1', config.query-interval = 0.5 }]";
    with_each_forwarder(&[LINE, PCE, spare], |lab, _| {
        for (router, link, container, lan) in
            [("a", "lan0", "encoder", 1), ("c", "lan1", "probe", 2)]
        {
            let container = lab.node(container);
            container.sh("ip link del eth0");
            lab.node(router).sh(&format!(
                "ip link add link {link} name eth0 netns {} type macvlan mode bridge",
                container.namespace()
            ));
            container.sh(&format!("ip link set eth0 up; ip addr add 10.{lan}.0.50/24 dev eth0; ip addr add 2001:db8:{lan}::50/64 dev eth0 nodad"));
        }
        for (source, group) in [
            ("10.1.0.50", "232.1.1.1"),
            ("2001:db8:1::50", "ff3e::8000:1"),
        ] {
            let (sender, receiver) = (
                lab.node("encoder").sender(group),
                lab.node("probe").join_source(source, group),
            );
            sender.reach(&[&receiver]);
            let stream = sender.stream(500);
            receiver.wait_more(1000);
            receiver.expect(stream.stop());
        }
    });
}

#[test]
fn servers_with_no_lan_send_and_join_on_lo_and_a_restart_loses_nothing() {
    with_each_forwarder(
        &[LINE, PCE, NO_LAN, "lab.stopped = ['c']"],
        |lab, forwarder| {
            let [a, c] = lab.nodes(["a", "c"]);
            a.sh("ip addr add 2001:db8:a::1/128 dev lo");
            let flows = [
                ("192.0.2.1", "232.1.1.1"),
                ("2001:db8:a::1", "ff3e::8000:1"),
            ];
            // They have joined before the agent starts.
            let receivers = flows.map(|(source, group)| c.on("lo").join_source(source, group));
            c.start();
            let streams = [0, 1].map(|index| {
                let sender = a.on("lo").sender_from(flows[index].0, flows[index].1);
                sender.reach(&[&receivers[index]]);
                sender.stream(500)
            });
            for router in [&a, &c].into_iter().filter(|_| forwarder == "kernel") {
                router.kill();
                router.start();
                router.ctl("wait");
            }
            receivers[0].wait_more(200);
            for (receiver, numbers) in receivers.iter().zip(streams.map(|stream| stream.stop())) {
                receiver.expect(numbers);
            }
            assert_eq!((problems(&a), problems(&c)), ("[]".into(), "[]".into()));
        },
    );
}

#[test]
fn a_program_that_joined_first_is_found_in_any_mode_and_outlasts_a_restart() {
    for keys in [
        "receivers = 'querier'",
        "receivers = 'listen'",
        "receivers = 'bridge', switch = 'router'",
    ] {
        let lab = Lab::up(&[
            LINE,
            PCE,
            &format!("lab.stopped = ['c']\nlan = [{{ name = 'lan1', {keys} }}]"),
        ]);
        let (c, (source, group)) = (lab.node("c"), FLOWS[0]);
        let mut lan = c.capture("lan1");
        // Its one unsolicited report has gone before the agent starts.
        c.sh("echo 1 >/proc/sys/net/ipv4/igmp_qrv");
        let probe = c.on("lan1").join_source(source, group);
        lan.wait_frames(1, |frame| {
            frame
                .bytes
                .windows(8)
                .any(|it| it == [232, 1, 1, 1, 10, 1, 0, 10])
        });
        c.start();
        let sender = lab.node("src").sender(group);
        sender.reach(&[&probe]);
        let stream = sender.stream(500);
        c.kill();
        c.start();
        probe.wait_more(300);
        probe.expect(stream.stop());
    }
}

#[test]
fn a_reverse_path_filter_that_keeps_a_channel_from_a_program_is_a_problem() {
    let lab = Lab::up(&[LINE, PCE]);
    let (c, (source, group)) = (lab.node("c"), FLOWS[0]);
    let probe = c.on("lan1").join_source(source, group);
    c.sh("ip route add unreachable 10.1.0.10/32; echo 2 >/proc/sys/net/ipv4/conf/all/rp_filter");
    c.wait_problem("which rp_filter drops");
    c.sh("ip route replace 10.1.0.10/32 via 10.0.2.1");
    wait_no_problem(&c, "rp_filter");
    lab.node("src").sender(group).reach(&[&probe]);
    c.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter");
    c.wait_problem("which rp_filter drops");
}

#[test]
fn ffmpeg_sends_on_one_router_and_receives_on_another() {
    with_each_forwarder(&[LINE, PCE, NO_LAN], |lab, _| {
        let [a, c] = lab.nodes(["a", "c"]);
        let _encoder = a.spawn(
            "ffmpeg -v error -re -t 120 -f lavfi -i testsrc=size=160x120:rate=25 -c:v mpeg2video -g 1 \
             -f mpegts 'udp://232.1.1.1:5004?ttl=16&pkt_size=1316&localaddr=192.0.2.1'",
        );
        let frames = c.sh(
            "timeout 60 ffmpeg -v fatal -probesize 32768 -i 'udp://232.1.1.1:5004?sources=192.0.2.1&localaddr=127.0.0.1' \
             -frames:v 20 -f framecrc -",
        );
        let decoded = frames.lines().filter(|line| line.contains(" 28800, "));
        assert_eq!(decoded.count(), 20, "{frames}");
    });
}
