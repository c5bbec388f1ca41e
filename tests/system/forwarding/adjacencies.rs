//! Each kind of adjacency, sets, sub-domains, plain BIER, VPNs, and changes of tree.

use std::fs;

use super::*;
use crate::support::{Frame, ip, rows};

#[test]
fn routed_copies_cross_a_router_that_runs_no_bier_in_both_families() {
    let routed = "
        lab.stopped = ['b']
        link = [{ ends = ['a', 'b'] }, { ends = ['b', 'c'] }, { ends = ['a', 'c'], bits = [[20, 21]], routed = true }]";
    for prefix in ["192.0.2.", "2001:db8::"] {
        let line = LINE.replace("192.0.2.", prefix);
        with_each_forwarder(&[&line, "link = []", routed, PCE], |lab, _| {
            let mut link = lab.node("b").capture("to-c");
            both_flows_arrive(lab);
            let udp = if ip(&format!("{prefix}1")).is_ipv4() {
                34
            } else {
                54
            };
            let is_tunnel = |frame: &&Frame| {
                frame.number(200).is_some()
                    && frame.bytes[udp + 2..udp + 4] == 6635u16.to_be_bytes()
            };
            assert_eq!(link.frames().iter().filter(is_tunnel).count(), 400);
            let file = lab.node("b").file("tunnel.pcap");
            link.save(&file);
            let unreachable = lab.node("b").sh(&format!(
                "tcpdump -nr {file:?} 2>&1 | grep -c unreachable || true"
            ));
            assert_eq!(unreachable.trim(), "0");
        });
    }
}

#[test]
fn ecmp_spreads_flows_keeps_each_on_one_link_and_survives_the_loss_of_one() {
    let member = |name, next_hop| {
        format!("{{ type = 'connected', interface = '{name}', next-hop = '{next_hop}' }}")
    };
    let ecmp = format!(
        "link = [{{ ends = ['a', 'b'], bits = [[30, 31]] }}]
         [[router]]
         name = 'a'
         config.path = [{{ name = 'all', group = '232.0.0.0/8', bits = [40, 12, 3] }}]
         config.sub-domain = [{{ id = 0, adjacencies = [{{ bit = 40, type = 'ecmp', members = [{}, {}] }}] }}]",
        member("to-b", "10.0.1.2"),
        member("to-b-2", "10.0.3.2")
    );
    with_each_forwarder(&[LINE, &ecmp], |lab, _| {
        let [a, b] = lab.nodes(["a", "b"]);
        let mut links = ["to-a", "to-a-2"].map(|link| b.capture(link));
        let mut channels =
            Vec::from_iter((1..=8).map(|n| lab.channel((FLOWS[0].0, &format!("232.1.1.{n}")))));
        let mut burst = || {
            channels
                .iter_mut()
                .for_each(|(sender, receiver)| receiver.expect(sender.send(10)))
        };
        burst();
        let counts = links.each_mut().map(|link| link.datagrams());
        assert!(
            counts[0] + counts[1] == 80 && counts.iter().all(|&count| count > 0 && count % 10 == 0),
            "{counts:?}"
        );
        b.sh("ip link set to-a down");
        a.wait_problem("to-b is down");
        burst();
    });
}

#[test]
fn one_dnc_bit_carries_a_packet_along_a_chain_whose_routers_all_deliver() {
    let hop = |to, next_hop| {
        format!(
            "config.sub-domain = [{{ id = 0, adjacencies = [{{ bit = 50, type = 'connected', interface = '{to}', next-hop = '{next_hop}', dnc = true }}] }}]"
        )
    };
    let chain = format!(
        "router = [{{ name = 'a', {} }}, {{ name = 'b', {} }}]",
        hop("to-b", "10.0.1.2"),
        hop("to-c", "10.0.2.2")
    );
    let lans = "lan = [
        { name = 'lan2', routers = ['a'], hosts = ['near'], receivers = 'querier' },
        { name = 'lan3', routers = ['b'], hosts = ['middle'], receivers = 'querier' },
    ]";
    with_each_forwarder(&[LINE, &chain, lans, &paths("[50, 1, 2, 3]")], |lab, _| {
        let (source, group) = FLOWS[0];
        let hosts = lab.nodes(["near", "middle", "rx"]);
        let receivers = hosts.each_ref().map(|host| host.join_source(source, group));
        let mut sender = lab.node("src").sender(group);
        sender.reach(&receivers.each_ref());
        let mut captures = hosts.each_ref().map(|host| host.capture("eth0"));
        let numbers = sender.send(100);
        receivers
            .iter()
            .for_each(|receiver| receiver.expect(numbers.clone()));
        // The TTL falls at the ingress and at the egress, and once where they are one router.
        let ttls = captures.each_mut().map(|capture| {
            capture.wait_frames(1, |frame| frame.number(200).is_some())[0].bytes[22]
        });
        assert_eq!(ttls, [15, 14, 14]);
    });
}

#[test]
fn the_pce_spans_sets_at_the_shortest_and_the_longest_bsl_and_sub_domains_stay_apart() {
    for (bsl, sent_as) in [(64, "ero"), (4096, "fi")] {
        let domain = format!(
            "sub-domain = [{{ id = 0, bsl = {bsl}, max-si = 1 }}, {{ id = 1, bift-id = 2000, bsl = {bsl}, max-si = 1 }}]
             lab.config.pce.offer = ['ietf', 'li']
             router = [{{ name = 'c', decap = [{}] }}]
             link = [{{ ends = ['a', 'b'], bits = [[10, 9], [{}, {}]] }}, {{ ends = ['b', 'c'], bits = [[{}, {}]] }}]
             lan = [{{ name = 'lan2', routers = ['b'], hosts = ['middle'], receivers = 'querier' }}]",
            2 * bsl, bsl + 10, bsl + 9, bsl + 12, bsl + 11
        );
        with_each_forwarder(&[LINE, PCE, "link = []", &domain], |lab, _| {
            let (source, group) = FLOWS[0];
            let [a, b, c] = lab.nodes(["a", "b", "c"]);
            let middle = lab.node("middle").join_source(source, group);
            let (mut sender, far) = lab.channel(FLOWS[0]);
            sender.reach(&[&middle, &far]);
            let mut link = b.capture("to-a");
            let numbers = sender.send(100);
            [&middle, &far]
                .into_iter()
                .for_each(|receiver| receiver.expect(numbers.clone()));
            assert_eq!(
                (link.datagrams(), &a.ctl("show paths")[0]["origin"]),
                (200, &sent_as.into())
            );

            a.reconfigure(&format!("path = [{{ name = 'other', source = '{source}', group = '232.2.2.2', sub-domain = 1, bits = [{}, {}, {}] }}]", bsl + 10, bsl + 12, 2 * bsl));
            let (mut sender, receiver) = lab.channel((source, "232.2.2.2"));
            c.ctl("clear counters");
            receiver.expect(sender.send(100));
            let used = c.ctl("show bift");
            assert!(
                rows(&used).iter().all(|row| (row["packets"] == 100)
                    == (row["bift-id"] == 2001 && row["type"] == "decap")),
                "{used}"
            );
        });
    }
}

#[test]
fn plain_bier_gets_bfr_ids_from_the_pce_in_both_encapsulations() {
    for (encapsulation, offer) in [("ethernet", "['li']"), ("mpls", "['ietf', 'li']")] {
        let plain = format!(
            "sub-domain = [{{ id = 0, mode = 'bier', encapsulation = '{encapsulation}' }}]\nlab.config.pce.offer = {offer}"
        );
        with_each_forwarder(&[LINE, PCE, &plain], |lab, _| {
            let mut link = lab.node("b").capture("to-c");
            both_flows_arrive(lab);
            assert!(
                link.frames()
                    .iter()
                    .filter_map(Frame::bits)
                    .all(|bits| bits == [3])
            );
        });
    }
}

#[test]
fn two_vpns_that_use_the_same_source_and_group_stay_apart() {
    let vpn = |number: u8| format!("vpn = {{ rd = '65000:{number}', label = 10{number} }}");
    let lans = format!(
        "lan = [
          {{ name = 'lan0', config = {{ {0} }} }},
          {{ name = 'lan1', config = {{ {0} }} }},
          {{ name = 'lan2', routers = ['a'], hosts = ['src2'], config = {{ {1}, sources = ['10.1.0.0/24'] }} }},
          {{ name = 'lan3', routers = ['c'], hosts = ['rx2'], receivers = 'querier', config = {{ {1} }} }},
        ]
        pce = [{{ name = 'pce', config.source = [] }}]",
        vpn(1),
        vpn(2)
    );
    with_each_forwarder(&[LINE, &lans], |lab, _| {
        let (source, group) = FLOWS[0];
        let [src2, rx2] = lab.nodes(["src2", "rx2"]);
        src2.sh(&format!(
            "ip -4 addr flush dev eth0; ip addr add {source}/24 dev eth0"
        ));
        let (mut first, ours) = lab.channel(FLOWS[0]);
        let (mut second, theirs) = (src2.sender(group), rx2.join_source(source, group));
        second.reach(&[&theirs]);
        ours.expect(first.send(100));
        theirs.expect_nothing();
        theirs.expect(second.send(50));
        ours.expect_nothing();
    });
}

#[test]
fn a_thousand_changes_of_tree_lose_and_repeat_nothing() {
    let two_sets = "
        sub-domain = [{ id = 0, max-si = 1 }]
        router = [{ name = 'c', decap = [3, 259] }]
        link = [{ ends = ['a', 'c'], bits = [[266, 265]] }]";
    with_each_forwarder(&[LINE, two_sets, &paths("[10, 12, 3]")], |lab, _| {
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let (a, stream) = (lab.node("a"), sender.stream(5000));
        let long = fs::read_to_string(a.config_file()).unwrap();
        a.configure("path = { bits = [266, 259] }");
        let short = fs::read_to_string(a.config_file()).unwrap();
        let mut direct = a.capture("to-c");
        for config in [&short, &long].into_iter().cycle().take(1000) {
            fs::write(a.config_file(), config).unwrap();
            a.ctl("reload");
        }
        let sent = stream.stop().end;
        crate::support::wait_for(
            "the stream",
            || receiver.tally(),
            |tally| tally.received == sent,
        );
        assert_eq!(receiver.tally().duplicated, 0);
        assert!((1..sent as usize).contains(&direct.datagrams()));
    });
}

#[test]
fn sources_on_a_snooping_bridge_enter_the_domain_and_its_other_hosts_still_hear_them() {
    let bridged = "lan = [{ name = 'lan0', hosts = ['src', 'local'], switch = 'router', receivers = 'bridge' }]";
    with_each_forwarder(&[LINE, PCE, bridged], |lab, _| {
        for (source, group) in FLOWS {
            let local = lab.node("local").join_source(source, group);
            let (mut sender, remote) = lab.channel((source, group));
            sender.reach(&[&local]);
            let numbers = sender.send(100);
            [&local, &remote]
                .into_iter()
                .for_each(|receiver| receiver.expect(numbers.clone()));
        }
        lab.node("a")
            .sh("ip link set lan0 type bridge mcast_router 1");
        lab.node("a").wait_problem("mcast_router 2");
    });
}
