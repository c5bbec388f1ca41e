//! The border with PIM, against routers whose bytes are written out from RFC 7761 section 4.9.

use etherparse::checksum::Sum16BitWords;

use super::*;
use crate::support::Capture;
use crate::support::script::bytes;

const BORDERS: &str = "lan = [
  { name = 'lan0', config = { pim = true, sources = ['10.7.0.0/16', '2001:db8:7::/48'] } },
  { name = 'lan1', config.pim = true },
]
pce = [{ name = 'pce', config.source = [
  { prefix = '10.7.0.0/16', ingress = ['192.0.2.1'] },
  { prefix = '2001:db8:7::/48', ingress = ['192.0.2.1'] },
] }]";
/// Holdtime 105, DR priority 0, and a generation.
const HELLO: &str = "20000000 00010002 0069 00130004 00000000 00140004 00000007";
/// Sources behind `src`, which stands for a PIM router.
const FAR_FLOWS: [(&str, &str); 2] = [
    ("10.7.0.10", "232.1.1.1"),
    ("2001:db8:7::10", "ff3e::8000:1"),
];

/// A frame from this address to ALL-PIM-ROUTERS, with its checksums.
fn pim(from: &str, message: &str) -> Vec<u8> {
    let sum = |bytes: &[u8]| {
        Sum16BitWords::new()
            .add_slice(bytes)
            .ones_complement()
            .to_ne_bytes()
    };
    let mut body = bytes(message);
    let length = body.len();
    let (head, pseudo) = if ip(from).is_ipv4() {
        let mut head = bytes(&format!(
            "01005e00000d 020000000077 0800 45c0 {:04x} 00000000 01670000 {from} 224.0.0.13",
            20 + length
        ));
        let checksum = sum(&head[14..]);
        head[24..26].copy_from_slice(&checksum);
        (head, Vec::new())
    } else {
        let head = bytes(&format!(
            "33330000000d 020000000077 86dd 6c000000 {length:04x} 6701 {from} ff02::d"
        ));
        (
            head,
            bytes(&format!("{from} ff02::d {length:08x} 00000067")),
        )
    };
    let checksum = sum(&[pseudo, body.clone()].concat());
    body[2..4].copy_from_slice(&checksum);
    [head, body].concat()
}

/// With one source, which is joined, or else pruned.
fn join_prune(upstream: &str, (source, group): (&str, &str), is_join: bool) -> String {
    let (family, bits) = if ip(source).is_ipv4() {
        ("0100", "20")
    } else {
        ("0200", "80")
    };
    let counts = if is_join { "00010000" } else { "00000001" };
    format!(
        "23000000 {family} {upstream} 0001 00d2 {family} 00{bits} {group} {counts} {family} 04{bits} {source}"
    )
}

/// The PIM message in a frame, with its checksum blanked.
fn message(frame: &Frame) -> Option<Vec<u8>> {
    let start = match frame.ethertype() {
        0x0800 if frame.bytes[23] == 103 => 34,
        0x86dd if frame.bytes[20] == 103 => 54,
        _ => return None,
    };
    Some(
        [
            &frame.bytes[start..start + 2],
            &[0, 0],
            &frame.bytes[start + 4..],
        ]
        .concat(),
    )
}

#[track_caller]
fn expect(lan: &mut Capture, wanted: &str) {
    let wanted = Some(bytes(wanted));
    lan.wait_frames(1, |frame| !frame.outgoing && message(frame) == wanted);
}

fn count(lan: &mut Capture, wanted: &str) -> usize {
    let wanted = Some(bytes(wanted));
    lan.frames()
        .iter()
        .filter(|frame| !frame.outgoing && message(frame) == wanted)
        .count()
}

fn speaking_address(node: &Node, link: &str, family: usize) -> String {
    let address = if family == 0 {
        node.address(link, ip("0.0.0.0"))
    } else {
        node.link_local(link)
    };
    address.to_string()
}

/// `src` becomes the PIM router in front of the far sources.
fn upstream_router(lab: &Lab) -> Capture {
    let [src, a] = lab.nodes(["src", "a"]);
    src.sh("ip addr add 10.7.0.10/32 dev eth0; ip addr add 2001:db8:7::10/128 dev eth0 nodad");
    a.sh("ip route add 10.7.0.0/16 via 10.1.0.10; ip route add 2001:db8:7::/48 via 2001:db8:1::10");
    src.capture("eth0")
}

#[test]
fn a_join_crosses_the_domain_and_a_prune_ends_it_and_restarts_send_none_and_lose_nothing() {
    with_each_forwarder(&[LINE, PCE, BORDERS], |lab, forwarder| {
        let [src, a, c, rx] = lab.nodes(["src", "a", "c", "rx"]);
        let (mut upstream, mut downstream) = (upstream_router(lab), rx.capture("eth0"));
        for (family, flow) in FAR_FLOWS.into_iter().enumerate() {
            let (above, below) = [("10.1.0.10", "10.2.0.10"), ("fe80::a", "fe80::b")][family];
            let (border, join, prune) = (
                speaking_address(&c, "lan1", family),
                join_prune(above, flow, true),
                join_prune(above, flow, false),
            );
            downstream.inject(&pim(below, HELLO));
            downstream.inject(&pim(below, &join_prune(&border, flow, true)));
            a.wait_problem("which is not a PIM neighbour");
            // The route's next hop is one of its secondary addresses.
            upstream.inject(&pim(
                above,
                &format!("{HELLO} 00180012 0200 2001:db8:1::10"),
            ));
            expect(&mut upstream, &join);
            assert_eq!(problems(&a), "[]");

            let mut sender = src.sender_from(flow.0, flow.1);
            downstream.take();
            sender.send(100);
            downstream.wait_frames(100, |frame| frame.number(200).is_some());
            let stream = sender.stream(500);
            for router in [&a, &c].into_iter().filter(|_| forwarder == "kernel") {
                router.stop();
                router.start();
                router.ctl("wait");
            }
            let sent = stream.stop().end as usize;
            downstream.wait_frames(sent, |frame| frame.number(200).is_some());
            assert_eq!(
                (downstream.datagrams(), count(&mut upstream, &prune)),
                (sent, 0)
            );
            assert_eq!(c.ctl("show groups")[0]["origin"][0], "pim");

            downstream.inject(&pim(below, &join_prune(&border, flow, false)));
            expect(&mut upstream, &prune);
        }
        let file = src.file("pim.pcap");
        upstream.save(&file);
        let read = |filter: &str| {
            src.sh(&format!("tshark -r {file:?} -Y '!(eth.src == 02:00:00:00:00:77) && {filter}' -T fields -e pim.type 2>/dev/null | sort -u | xargs"))
        };
        assert_eq!(read("pim.cksum.status == 1").trim(), "0 3");
        assert_eq!(
            read("pim && (_ws.malformed || _ws.expert.severity > note || pim.cksum.status != 1)")
                .trim(),
            ""
        );
    });
}

#[test]
fn two_borders_on_one_lan_deliver_once_and_the_other_takes_over() {
    let two = "lan = [{ name = 'lan1', routers = ['b', 'c'], config.pim = true }]";
    let lab = Lab::up(&[LINE, PCE, two]);
    let ([b, c, rx], flow) = (lab.nodes(["b", "c", "rx"]), FLOWS[0]);
    let mut lan = rx.capture("eth0");
    for router in [&b, &c] {
        router.wait_ctl("show pim", |table| rows(table).len() == 4);
    }
    // Two routers below, whose routes lead to different borders. The first border has the lower address.
    lan.inject(&pim("10.2.0.10", HELLO));
    lan.inject(&pim("10.2.0.11", HELLO));
    lan.inject(&pim("10.2.0.10", &join_prune("10.2.0.1", flow, true)));
    let stream = lab.node("src").sender(flow.1).stream(500);
    let is_datagram = |frame: &Frame| frame.number(200).is_some();
    let mut seen = lan.wait_frames(100, is_datagram).len();
    lan.inject(&pim("10.2.0.11", &join_prune("10.2.0.2", flow, true)));
    for router in [&c, &b, &c] {
        seen = lan.wait_frames(seen + 300, is_datagram).len();
        router.kill();
        router.start();
    }
    lan.wait_frames(seen + 600, is_datagram);
    let last = stream.stop().end - 1;
    lan.wait_frames(1, |frame| frame.number(200) == Some(last));
    let numbers = Vec::from_iter(lan.frames().iter().filter_map(|frame| frame.number(200)));
    assert_eq!(numbers, Vec::from_iter(numbers[0]..=last));
    assert!(
        c.try_ctl(&format!("why {} {}", flow.0, flow.1))
            .unwrap()
            .contains("forwards there is 10.2.0.1")
    );
    let file = rx.file("pim.pcap");
    lan.save(&file);
    let asserts = rx.sh(&format!("tshark -r {file:?} -Y 'pim.type == 5 && pim.cksum.status == 1 && !_ws.malformed' -T fields -e ip.src -e pim.metric 2>/dev/null | sort -u | xargs"));
    assert!(
        asserts.contains("10.2.0.1 1") && asserts.contains("10.2.0.2 2"),
        "{asserts}"
    );

    lan.inject(&pim("10.2.0.10", &join_prune("10.2.0.1", flow, false)));
    b.wait_ctl("show groups", |table| rows(table).is_empty());
    lab.node("src")
        .sender(flow.1)
        .reach(&[&rx.join_source(flow.0, flow.1)]);
}

#[test]
fn a_static_join_of_what_the_other_border_forwards_is_left_to_that_one() {
    let two = "lan = [{ name = 'lan1', routers = ['b', 'c'], config.pim = true }]";
    let lab = Lab::up(&[LINE, PCE, two]);
    let [b, c, rx] = lab.nodes(["b", "c", "rx"]);
    let lan = rx.sender_on("eth0");
    lan.inject(&pim("10.2.0.10", HELLO));
    for router in [&b, &c] {
        router.wait_ctl("show pim", |table| rows(table).len() == 5);
    }
    lan.inject(&pim("10.2.0.10", &join_prune("10.2.0.1", FLOWS[0], true)));
    let why = |router: &Node| router.try_ctl("why 10.1.0.10 232.1.1.1").unwrap();
    wait_for(
        "b to forward",
        || why(&b),
        |text| text.contains("joined by a PIM neighbour"),
    );
    c.reconfigure("interface = [{ name = 'lan1', static-joins = [{ source = '10.1.0.10', group = '232.1.1.1' }] }]");
    wait_for(
        "the assert",
        || why(&c),
        |text| text.contains("forwards there is 10.2.0.1"),
    );
}

#[test]
fn only_the_designated_router_serves_hosts() {
    let two = "lan = [{ name = 'lan1', routers = ['b', 'c'], config.pim = true }]";
    let lab = Lab::up(&[LINE, PCE, two]);
    for router in lab.nodes(["b", "c"]) {
        router.wait_ctl("show pim", |table| rows(table).len() == 4);
    }
    both_flows_arrive(&lab);
    let table = lab.node("b").ctl("show pim");
    assert_eq!(
        (&table[1]["router"], &table[1]["dr"]),
        (&"10.2.0.2".into(), &true.into())
    );
    // A router with a higher priority serves them itself.
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    lab.node("rx")
        .sender_on("eth0")
        .inject(&pim("10.2.0.10", "20000000 00130004 00000009"));
    lab.node("c").wait_ctl("show interfaces", |table| {
        !table[0]["forwarding"].to_string().contains("ipv4")
    });
    sender.send(10);
    receiver.expect_nothing();
}

#[test]
fn bad_messages_are_counted_by_cause_and_joins_share_the_policy_and_its_limits() {
    let policy = "lan = [{ name = 'lan1', config = { pim = true, allow-groups = ['232.1.0.0/16', '239.0.0.0/8'], max-groups = 1 } }]";
    let lab = Lab::up(&[LINE, PCE, policy]);
    let (c, lan) = (lab.node("c"), lab.node("rx").sender_on("eth0"));
    let join = |group| {
        pim(
            "10.2.0.10",
            &join_prune("10.2.0.1", (FLOWS[0].0, group), true),
        )
    };
    let mut damaged = pim("10.2.0.10", HELLO);
    damaged[40] ^= 1;
    for frame in [
        join("232.1.9.9"),
        damaged,
        pim("10.9.9.9", HELLO),
        pim("10.2.0.10", "20000000 00010004 0069"),
        pim("10.2.0.10", "24000000"),
        pim("10.2.0.10", HELLO),
        join("232.2.2.2"),
        join("232.1.1.1"),
        join("232.1.1.2"),
        pim(
            "10.2.0.10",
            "23000000 0100 10.2.0.1 0001 00d2 0100 0020 239.1.1.1 00010000 0100 0720 10.9.9.9",
        ),
    ] {
        lan.inject(&frame);
    }
    c.wait_problem("sends (*,G) joins, which are not served");
    let causes = [
        "bad-checksum",
        "group-limit",
        "malformed",
        "not-allowed",
        "off-link",
        "pim-any-source",
        "pim-no-hello",
        "unknown-type",
    ];
    let ignored = &c.ctl("show interfaces")[0]["ignored"];
    assert!(causes.iter().all(|cause| ignored[cause] == 1), "{ignored}");
    assert_eq!(
        Vec::from_iter(rows(&c.ctl("show groups")).iter().map(|row| &row["group"])),
        ["232.1.1.1"]
    );
    // Where `pim` is off, nothing is heard.
    lab.node("src")
        .sender_on("eth0")
        .inject(&pim("10.1.0.10", HELLO));
    assert!(rows(&lab.node("a").ctl("show pim")).is_empty());
}
