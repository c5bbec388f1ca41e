//! Offloads, fragments, and packets that do not fit.

use socket2::SockRef;

use super::*;
use crate::support::{Sender, wait_for};

const NARROW: &str = "link = [{ ends = ['a', 'b'], bits = [[10, 9]], mtu = 1500 }, { ends = ['b', 'c'], bits = [[12, 11]], mtu = 1500 }]";

/// Has the host's kernel set the Don't Fragment flag, or leave it clear.
fn set_dont_fragment(lab: &Lab, on: bool) {
    lab.node("src").sh(&format!(
        "echo {} >/proc/sys/net/ipv4/ip_no_pmtu_disc",
        u8::from(!on)
    ));
}

/// Small, full-sized, fragmented and GSO packets, in turn. Returns how many datagrams that was.
fn mixture(sender: &mut Sender, rounds: usize) -> u64 {
    let mut sent = 0;
    for _ in 0..rounds {
        for size in [8, 1400, 1452, 5000] {
            sender.size = size;
            sender.send(5);
        }
        sender.size = 1316;
        sent = sender.send_coalesced(20).end;
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    sent
}

#[test]
fn checksum_offload_gso_gro_and_fragments_arrive_intact() {
    with_each_forwarder(&[LINE, PCE], |lab, _| {
        let [src, a, b, c] = lab.nodes(["src", "a", "b", "c"]);
        for is_coalescing in [false, true] {
            if is_coalescing {
                // The source's own kernel now segments, and each router's puts packets together again.
                src.sh("ethtool -K eth0 tx off tso off gso off tx-udp-segmentation off");
                a.sh("ethtool -K lan0 gro on rx-udp-gro-forwarding on; ethtool -K to-b tx off");
                b.sh("ethtool -K to-a gro on rx-udp-gro-forwarding on");
                c.sh("ethtool -K lan1 tx off");
            }
            for flow in FLOWS {
                let (mut sender, receiver) = lab.channel(flow);
                // With GRO, whichever CPU polls a veth passes its packets on, and the next may overtake it.
                let expect = |sent| match is_coalescing {
                    true => drop(receiver.expect_in_any_order(sent)),
                    false => receiver.expect(sent),
                };
                for size in [8, 1452, 20_000] {
                    sender.size = size;
                    expect(sender.send(20));
                }
                sender.size = 1316;
                expect(sender.send_coalesced(40));
            }
        }
    });
}

#[test]
fn a_sustained_mixture_arrives_whole_and_in_order() {
    with_each_forwarder(
        &[
            LINE,
            PCE,
            "link = []",
            NARROW,
            "lab.config.pce = { keepalive = 1, dead-timer = 8 }",
        ],
        |lab, forwarder| {
            set_dont_fragment(lab, false);
            let (mut sender, receiver) = lab.channel(FLOWS[0]);
            let sent = mixture(&mut sender, 300);
            receiver.expect(0..sent);
            let a = lab.node("a");
            assert_eq!(
                a.ctl("show counters")["packets"]["slow-path"].as_u64() >= Some(300),
                forwarder == "kernel"
            );
            assert_eq!(a.ctl("show pce")[0]["sessions"], 1);
        },
    );
}

#[test]
fn what_cannot_be_fragmented_is_counted_and_an_ipv6_source_is_told() {
    with_each_forwarder(&[LINE, PCE, "link = []", NARROW], |lab, _| {
        let a = lab.node("a");
        a.wait_problem("Raise the MTU of the core links to 1544");
        set_dont_fragment(lab, true);
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        sender.size = 1428;
        receiver.expect(sender.send(10));
        sender.size = 1429;
        sender.send(10);
        a.wait_drops("too-big", 10);
        assert_eq!(a.ctl("show paths")[0]["too-big"], 10);

        let (mut sender, receiver) = lab.channel(FLOWS[1]);
        let mut answers = lab.node("src").capture("eth0");
        sender.size = 1452;
        sender.send(1);
        let answer = answers.wait_frames(1, |frame| {
            frame.ethertype() == 0x86dd && frame.bytes[20] == 58 && frame.bytes[54] == 2
        });
        assert_eq!(answer[0].bytes[58..62], 1456u32.to_be_bytes());
        // Once its kernel has taken the answer, the host fragments.
        let arrives = || {
            let _ = SockRef::from(&sender.socket).take_error();
            let _ = sender
                .socket
                .send(&crate::support::numbered::datagram(7, 1452));
            receiver.tally().received
        };
        wait_for("the source to adapt", arrives, |&received| received > 0);
    });
}

#[test]
fn with_the_agent_stopped_the_slow_paths_queue_fills_and_is_counted_and_small_packets_flow() {
    // A veth with XDP gets no GSO packet.
    let lab = Lab::up_as_written(&[
        LINE,
        PCE,
        "lab.config.router = { forwarder = 'kernel', neighbor-timeout = 0 }",
    ]);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    let a = lab.node("a");
    a.signal(nix::sys::signal::Signal::SIGSTOP);
    sender.size = 1316;
    for _ in 0..200 {
        sender.send_coalesced(40);
    }
    receiver.expect(sender.send(100));
    a.signal(nix::sys::signal::Signal::SIGCONT);
    assert!(a.drops("queue-full") > 0);
}

#[test]
fn a_throttled_branch_costs_the_other_nothing() {
    let branch = "router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]\nlink = [{ ends = ['b', 'd'], bits = [[6, 7]] }]";
    let by_its_qdisc =
        "router = [{ name = 'b', config.interface = [{ name = 'to-d', xdp = false }] }]";
    with_each_forwarder(
        &[LINE, branch, by_its_qdisc, &paths("[10, 6, 4, 12, 3]")],
        |lab, _| {
            let (mut sender, receiver) = lab.channel(FLOWS[0]);
            let b = lab.node("b");
            b.sh("tc qdisc add dev to-d root tbf rate 100kbit burst 10k limit 100k");
            sender.size = 1316;
            receiver.expect(sender.send(10_000));
            assert!(b.drops("send-failed") > 5000, "{}", b.ctl("show counters"));
        },
    );
}
