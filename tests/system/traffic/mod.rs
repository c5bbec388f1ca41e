//! Traffic engineering with real queues and real packets.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::forwarding::with_each_forwarder;
use crate::support::topologies::{FLOWS, LINE, SECOND_INGRESS, UNNUMBERED_RING};
use crate::support::{Frame, Lab, rows};

const PATIENT: &str = "lab.config.router.echo-misses = 100";

#[test]
fn admitted_channels_lose_nothing_at_a_real_bottleneck_and_an_unbooked_one_is_named() {
    let narrow = "link = []";
    let ring = "link = [
          { ends = ['a', 'b'], bandwidth = '3M' }, { ends = ['b', 'c'] },
          { ends = ['a', 'd'], bandwidth = '3M' }, { ends = ['d', 'c'] },
        ]
        lab.config.router.echo-interval = 0
        pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.0/24', bandwidth = '2M' }] }]";
    let lab = Lab::up_as_written(&[UNNUMBERED_RING, narrow, ring]);
    let [src, a, rx, pce] = lab.nodes(["src", "a", "rx", "pce"]);
    a.sh("for link in to-b to-d; do tc qdisc add dev $link root tbf rate 3mbit burst 20k limit 60k; done");
    let stream = |group: &str, rate| {
        let (mut sender, receiver) = lab.channel((FLOWS[0].0, group));
        sender.size = 1316;
        (sender.stream(rate), receiver)
    };
    let [first, second] = ["232.1.1.1", "232.1.1.2"].map(|group| stream(group, 185));
    let third = rx.join_source(FLOWS[0].0, "232.1.1.3");
    let unserved = src.sender("232.1.1.3").stream(185);
    pce.wait_problem("no way to it has the bandwidth");
    pce.wait_ctl("show paths", |table| {
        rows(table)
            .iter()
            .filter(|row| row["rate"].as_u64() > Some(200_000))
            .count()
            == 2
    });
    pce.wait_ctl("show links", |table| {
        rows(table)
            .iter()
            .filter(|row| {
                row["from"] == "a"
                    && row["load"].as_u64() > Some(200_000)
                    && row["booked"] == 2_167_174
            })
            .count()
            == 2
    });
    let forecast = pce.ctl("what-if b");
    assert_eq!(forecast["squeezed-out"], 1, "{forecast}");
    third.expect_nothing();
    for (stream, receiver) in [first, second] {
        receiver.expect(stream.stop());
    }
    third.wait_more(50);
    drop(unserved);
    let _flood = stream("232.9.9.9", 2000);
    pce.wait_problem("The queue of the link a - ");
}

#[test]
fn a_policed_flow_is_held_to_its_booking_and_named_and_its_dscp_is_set() {
    let policy = "pce = [{ name = 'pce', config.channel = [
        { group = '232.1.1.1', bandwidth = '160k', packet-size = 200, police = true, dscp = 46 },
        { group = 'ff3e::8000:1', bandwidth = '160k', packet-size = 200, police = true, dscp = 46 },
    ] }]";
    with_each_forwarder(&[LINE, policy], |lab, _| {
        let [a, rx, pce] = lab.nodes(["a", "rx", "pce"]);
        for flow in FLOWS {
            let (sender, receiver) = lab.channel(flow);
            let beside = a.on("lan0").join_source(flow.0, flow.1);
            receiver.start_afresh();
            let mut lan = rx.capture("eth0");
            // It has booked 100 packets a second.
            let within = sender.stream(40);
            receiver.wait_more(20);
            let numbers = within.stop();
            [&receiver, &beside]
                .into_iter()
                .for_each(|host| host.expect(numbers.clone()));
            let frame = &lan.wait_frames(1, |frame| frame.number(200).is_some())[0].bytes;
            let class = u16::from_be_bytes([frame[14], frame[15]])
                >> if frame[14] >> 4 == 4 { 2 } else { 6 };
            assert_eq!(class & 0x3f, 46);

            let (start, flood) = (
                std::time::Instant::now(),
                lab.node("src").sender(flow.1).stream(1000),
            );
            pce.wait_problem(&format!("{}) sends", flow.1));
            let (sent, tally) = (flood.stop().end, receiver.take());
            let allowed = 100.0 * start.elapsed().as_secs_f64() + 12.0;
            assert!(
                tally.received > 50 && tally.received as f64 <= allowed && tally.received < sent,
                "{tally:?}"
            );
        }
        assert!(a.drops("policed") > 0);
    });
}

#[test]
fn an_egress_turns_from_a_drained_ingress_without_waiting_for_ingress_hold() {
    let cold = "pce = [{ name = 'pce' }]\nlab.config.router.ingress-hold = 30";
    with_each_forwarder(&[LINE, SECOND_INGRESS, cold, PATIENT], |lab, _| {
        let pce = lab.node("pce");
        pce.wait_ctl("show sources", |table| table.to_string().contains("\"d\""));
        let (sender, receiver) = lab.channel(FLOWS[0]);
        let stream = sender.stream(200);
        receiver.wait_more(20);
        let ingress = pce.ctl("show paths")[0]["ingress"]
            .as_str()
            .unwrap()
            .to_string();
        assert_eq!(pce.ctl(&format!("drain {ingress}"))["state"], "empty");
        assert_ne!(pce.ctl("show paths")[0]["ingress"], ingress);
        receiver.wait_more(100);
        stream.stop();
        let tally = receiver.take();
        // `ingress-hold` would cost thousands.
        assert!(tally.lost < 100, "{tally:?}");
        assert!(
            pce.try_ctl("drain nobody")
                .unwrap_err()
                .contains("no router is called")
        );
    });
}

#[test]
fn each_of_twelve_routers_is_drained_rebooted_and_undrained_and_the_others_lose_no_rtp() {
    const ROUTERS: usize = 12;
    let mut ring = String::from(
        "pce = [{ name = 'pce', config.channel = [{ group = '232.1.1.1', rtp = true, bandwidth = '2M' }] }]
         lab.config.router = { echo-interval = 0.25, echo-misses = 20 }
         [[lan]]\nname = 'lan0'\nrouters = ['r0', 'r6']\nhosts = ['src']\nsources = true\n",
    );
    for n in 0..ROUTERS {
        ring += &format!(
            "[[router]]\nname = 'r{n}'\nbfr-prefix = '192.0.2.{}'\n[[link]]\nends = ['r{n}', 'r{}']
             [[lan]]\nname = 'lan{}'\nrouters = ['r{n}']\nhosts = ['h{n}']\nreceivers = 'querier'\n",
            n + 1, (n + 1) % ROUTERS, n + 1
        );
    }
    let lab = Lab::up(&[&ring]);
    let (pce, sender) = (lab.node("pce"), lab.node("src").sender(FLOWS[0].1));
    let hosts = Vec::from_iter((0..ROUTERS).map(|n| lab.node(&format!("h{n}"))));
    let members = Vec::from_iter(
        hosts
            .iter()
            .map(|host| host.join_source(FLOWS[0].0, FLOWS[0].1)),
    );
    sender.reach(&Vec::from_iter(&members));
    pce.wait_healthy();

    let is_done = AtomicBool::new(false);
    let number = |frame: &Frame| {
        let rtp = frame
            .bytes
            .last_chunk::<16>()
            .filter(|rtp| rtp.ends_with(b"live"))?;
        Some(u16::from_be_bytes([rtp[2], rtp[3]]))
    };
    let take_turns = || {
        for n in 0..ROUTERS {
            let mut lans = Vec::from_iter(
                (0..ROUTERS)
                    .filter(|other| *other != n)
                    .map(|other| (other, hosts[other].capture("eth0"))),
            );
            let router = lab.node(&format!("r{n}"));
            let links = [1, ROUTERS - 1].map(|step| format!("to-r{}", (n + step) % ROUTERS));
            let drained = pce.try_ctl(&format!("drain r{n}"));
            assert!(drained.is_ok(), "{drained:?} {}", pce.ctl("show paths"));
            let set_links = |state| {
                links
                    .iter()
                    .for_each(|link| drop(router.sh(&format!("ip link set {link} {state}"))))
            };
            let (state_file, saved) = (router.file("state/state"), router.file("kept"));
            router.kill();
            set_links("down");
            // A reboot leaves the state file, and nothing in the kernel.
            router.sh(&format!("cp {state_file:?} {saved:?}; bierd --flush --config {:?}; mv {saved:?} {state_file:?}", router.config_file()));
            set_links("up");
            router.start();
            router.ctl("wait");
            pce.ctl(&format!("undrain r{n}"));
            pce.wait_ctl("show links", |table| {
                rows(table)
                    .iter()
                    .all(|row| row["state"] == "up" || row["state"] == "flapping")
            });
            let mut own = hosts[n].capture("eth0");
            own.wait_frames(20, |frame| number(frame).is_some());
            for (other, lan) in &mut lans {
                let all = Vec::from_iter(lan.frames().iter().filter_map(number));
                let distinct = BTreeSet::from_iter(&all);
                let span = distinct
                    .last()
                    .zip(distinct.first())
                    .map(|(last, first)| usize::from(*last - *first) + 1);
                assert_eq!(
                    (Some(all.len()), Some(distinct.len())),
                    (span, span),
                    "h{other} while r{n} was away: {all:?}"
                );
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for sequence in (0..=u16::MAX).take_while(|_| !is_done.load(Relaxed)) {
                sender
                    .socket
                    .send(&[&[0x80, 33][..], &sequence.to_be_bytes(), &[7; 8], b"live"].concat())
                    .unwrap();
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(take_turns));
        is_done.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    assert_eq!(pce.ctl("optimize")["running"], false);
}
