//! Routed copies go as the kernel would send them, or `status` says why not.

use super::*;

/// Layers for `LINE`: `a` and `c` are adjacent across `b` and across `d`, which run no BIER.
pub const ROUTED: [&str; 2] = [
    "link = []",
    "lab.stopped = ['b', 'd']
     router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]
     link = [
       { ends = ['a', 'b'] }, { ends = ['b', 'c'] },
       { ends = ['a', 'd'], metric = 5 }, { ends = ['d', 'c'], metric = 5 },
       { ends = ['a', 'c'], bits = [[20, 21]], routed = true },
     ]",
];

fn with_routed_link(test: impl Fn(&Lab)) {
    with_each_forwarder(&[LINE, PCE, ROUTED[0], ROUTED[1]], |lab, _| test(lab));
}

/// How many of 10 datagrams of each of 16 flows cross `b`, and how many `d`.
fn crossings(lab: &Lab) -> [usize; 2] {
    let mut channels =
        Vec::from_iter((1..=16).map(|n| lab.channel((FLOWS[0].0, &format!("232.1.1.{n}")))));
    let mut links = ["b", "d"].map(|node| lab.node(node).capture("to-a"));
    channels
        .iter_mut()
        .for_each(|(sender, _)| _ = sender.send(10));
    let mut counts = || links.each_mut().map(|link| link.datagrams());
    wait_for("the datagrams", &mut counts, |counts| {
        counts[0] + counts[1] == 160
    })
}

#[test]
fn rules_and_groups_of_next_hops_are_followed() {
    with_routed_link(|lab| {
        let a = lab.node("a");
        let wait_way = |interface: &str| {
            a.wait_ctl("show bift", |table| table.to_string().contains(interface))
        };
        lab.node("d").sh("ip route replace 192.0.2.3 via 10.0.4.2");
        a.sh("ip route add 192.0.2.3 via 10.0.3.2 table 7; ip route add 192.0.2.3 via 10.0.1.2 table 8
              ip route del 192.0.2.3; ip rule add pref 9 from 192.0.2.1 lookup 7");
        wait_way("to-d");
        assert_eq!(crossings(lab), [0, 160]);
        a.sh("ip rule add pref 8 ipproto udp dport 6635 lookup 8");
        wait_way("to-b");
        a.sh("echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode
              ip nexthop add id 1 via 10.0.1.2 dev to-b; ip nexthop add id 2 via 10.0.3.2 dev to-d
              ip nexthop add id 3 group 1/2; ip route replace 192.0.2.3 nhid 3 table 8");
        wait_for(
            "both next hops",
            || crossings(lab),
            |counts| !counts.contains(&0),
        );
    });
}

#[test]
fn the_mtu_of_the_route_and_that_of_the_path_are_kept_to_and_an_encap_is_named() {
    with_routed_link(|lab| {
        let [src, a, b] = lab.nodes(["src", "a", "b"]);
        src.sh("echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc");
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        sender.size = 1472;
        let mut largest_after = |node: &Node, command: &str| {
            node.sh(command);
            let mut link = b.capture("to-a");
            a.wait_problem("The MTU of the path to 192.0.2.3 is too small");
            link.take();
            receiver.expect(sender.send(20));
            link.frames()
                .iter()
                .filter(|frame| !frame.outgoing)
                .map(|frame| frame.bytes.len() - 14)
                .max()
        };
        assert!(
            largest_after(&a, "ip route replace 192.0.2.3 via 10.0.1.2 mtu 1300") <= Some(1300)
        );
        a.sh("ip route replace 192.0.2.3 via 10.0.1.2");
        wait_no_problem(&a, "MTU");
        assert!(largest_after(&b, "ip link set to-c mtu 1400") <= Some(1400));
        a.sh("ip route replace 192.0.2.3 encap ip id 7 dst 10.9.9.9 via 10.0.1.2");
        a.wait_problem("The route to 192.0.2.3 has an `encap`");
    });
}

pub fn ipsec_is_honoured(lab: &Lab) {
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let mut link = b.capture("to-a");
    receiver.expect(sender.send(1));
    let in_clear = link
        .wait_frames(1, |frame| frame.number(200).is_some())
        .remove(0);
    let policy = |direction| format!("src 192.0.2.1 dst 192.0.2.0/24 dir {direction}");

    // Policies for other traffic, and an exemption, change nothing.
    a.sh(&format!(
        "ip xfrm policy add {} priority 9 tmpl proto esp mode transport level use
         ip xfrm policy add src 192.0.2.1 dst 192.0.2.3 proto tcp dir out tmpl proto esp mode transport",
        policy("out")
    ));
    c.sh(&format!(
        "ip xfrm policy add {} tmpl proto esp mode transport",
        policy("in")
    ));
    c.wait_problem("is covered by an IPsec policy");
    a.sender_on("to-b").inject(&in_clear.bytes);
    wait_until("the refusal", || c.drops("not-admitted") > 0);
    assert!(!problems(&a).contains("IPsec"));

    a.sh(&format!(
        "ip xfrm policy update {} tmpl proto esp mode transport",
        policy("out")
    ));
    a.wait_problem("is covered by an IPsec policy");
    link.take();
    sender.send(20);
    receiver.expect_nothing();
    assert_eq!(link.datagrams(), 0);
    [&a, &c]
        .iter()
        .for_each(|node| drop(node.sh("ip xfrm policy flush")));
    sender.reach(&[&receiver]);
}

#[test]
fn no_copy_is_sent_or_accepted_in_clear_where_an_ipsec_policy_forbids_it() {
    with_routed_link(ipsec_is_honoured);
}

#[test]
fn a_routed_copy_with_a_bad_checksum_is_dropped_and_counted() {
    // IPv4's identification, and the last byte of the payload.
    for (prefix, damaged) in [("192.0.2.", Some(18)), ("2001:db8::", None)] {
        let layers = [LINE, ROUTED[1]].map(|layer| layer.replace("192.0.2.", prefix));
        with_each_forwarder(&[&layers[0], PCE, ROUTED[0], &layers[1]], |lab, _| {
            let (mut sender, receiver) = lab.channel(FLOWS[0]);
            let mut link = lab.node("b").capture("to-c");
            receiver.expect(sender.send(1));
            let good = link
                .wait_frames(1, |frame| frame.number(200).is_some())
                .remove(0)
                .bytes;
            let mut bad = [good.clone(), good.clone()];
            bad[0][damaged.unwrap_or(good.len() - 1)] ^= 1;
            // The UDP checksum, which over IPv4 was absent.
            bad[1][if damaged.is_some() { 41 } else { 61 }] ^= 0x55;
            bad.iter()
                .chain([&good])
                .for_each(|frame| link.inject(frame));
            receiver.expect(0..1);
            assert_eq!(lab.node("c").drops("bad-checksum"), 2);
        });
    }
}
