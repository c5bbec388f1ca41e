//! Takes the real daemons past their limits, with their memory capped.
//!
//! Each must refuse clearly, go on answering, and keep what it had.

use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};
use std::time::Instant;

use crate::measure::{heading, memory};
use crate::scaling::scripted;
use crate::support::script::*;
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, Node, Peer};
use crate::wire::*;

const CAP_MIB: u64 = 512;

/// `flood` returns once it has seen the refusal. The test's patience is the cap on time.
fn pass(label: &str, daemon: &Node, flood: impl FnOnce()) {
    daemon.sh(&format!(
        "prlimit --pid {} --data={}",
        daemon.pid(),
        CAP_MIB << 20
    ));
    let start = Instant::now();
    flood();
    daemon.ctl("status");
    println!(
        "| {label} | {:.1} s | {:.0} MiB |",
        start.elapsed().as_secs_f64(),
        memory(daemon.pid(), "VmHWM")
    );
}

/// The answers to the last thousand.
fn ask_all(peer: &mut Peer, requests: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let answers = requests.chunks(1000).map(|batch| {
        peer.send_bytes(&batch.concat());
        Vec::from_iter(batch.iter().map(|_| peer.next().unwrap()))
    });
    answers.reduce(|_, later| later).unwrap()
}

fn pcep_at_the_agent() {
    let (_lab, router, mut peer) = scripted("a", ONLY_IETF);
    let requests = Vec::from_iter((0..140_000).map(initiate));
    pass("140,000 paths: error 19/6 past 131,072", &router, || {
        assert!(
            ask_all(&mut peer, &requests)
                .iter()
                .all(|answer| answer.ends_with(&[19, 6]))
        );
    });
    let unread = bytes(&format!("PCInitiate[ SRP[00*7 01 {IETF}] LSP[00003009] ]")).repeat(400_000);
    pass(
        "then 400,000 requests with no answer read: the session ends",
        &router,
        || {
            let _ = peer.try_send(&unread);
            router.wait_log("left 32 MiB unread");
        },
    );
    assert_eq!(router.ctl("status")["flows"], 131_072);

    let (_lab, router, mut peer) = scripted("a", ONLY_LI);
    let start = |number| {
        bytes(&format!(
            "PCUpd[ SRP[00*7 01] LSP[00001009] ERO[] {} ]",
            fi(0, &[10]).replace("232.1.1.1", &group(number).to_string())
        ))
    };
    let requests = Vec::from_iter((0..140_000).map(start));
    pass("140,000 FIs: LSP error 2 past 131,072", &router, || {
        assert!(
            ask_all(&mut peer, &requests)
                .iter()
                .all(|answer| answer.ends_with(&bytes("T20[00000002] ERO[]")))
        );
    });
}

/// With a steady receiver, which must lose nothing.
fn in_a_domain() {
    let lab = Lab::up(&[
        LINE,
        PCE,
        "lab = { topology = 'bgp-ls', config.router.neighbor-timeout = 10 }",
    ]);
    let [c, switch, pce] = lab.nodes(["c", "switch", "pce"]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let (stream, host) = (sender.stream(1000), lab.node("rx").sender_on("eth0"));
    let flood = |cause: &str, frames: &mut dyn Iterator<Item = Vec<u8>>| {
        for frame in frames {
            host.inject(&frame);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        c.wait_ctl("show interfaces", |table| {
            table[0]["ignored"][cause].is_u64()
        });
    };
    let sources = |block: u32| {
        Vec::from_iter((0..300).map(|number| Ipv4Addr::from(0x0a09_0000 + 300 * block + number)))
    };
    pass("3,000 sources in one group: ignored past 1,024", &c, || {
        flood(
            "source-limit",
            &mut (0..10).map(|block| report(ALLOW, [group(999_999)], &sources(block))),
        )
    });
    let groups =
        |block: u32| (100 * block..100 * (block + 1)).map(|number| group(0x10_0000 + number));
    pass("80,000 groups on one LAN: ignored past 65,536", &c, || {
        flood(
            "group-limit",
            &mut (0..800).map(|block| report(ALLOW, groups(block), &SOURCE)),
        )
    });

    switch.sh("ip addr add 198.51.100.99/24 dev mgmt");
    let mut stranger = Peer::connect(&switch, ONLY_CHEN);
    let joins = Vec::from_iter(
        (1..270_000)
            .flat_map(|number| join(number, &flow(number).replace("10.1.0.10", "10.8.0.10"), "")),
    );
    pass(
        "270,000 LSPs from one router: PCNtf 4/1 past 262,144",
        &pce,
        || {
            let _ = stranger.try_send(&joins);
            pce.wait_log("more LSPs than max-lsps");
        },
    );
    let mut speaker = switch
        .enter(|| TcpStream::connect("198.51.100.1:179"))
        .unwrap();
    let nodes =
        Vec::from_iter((0..110_000).flat_map(|number| {
            bgp_update(Ipv4Addr::from(0x0b00_0000 + number), None, Some("T999[]"))
        }));
    pass("110,000 nodes in BGP-LS: Cease past 100,000", &pce, || {
        let _ = speaker.write_all(&[bgp_greeting([198, 51, 100, 99].into()), nodes].concat());
        pce.wait_problem("more than 100000 nodes and links");
        pce.wait_log("BGP session down");
    });
    receiver.expect(stream.stop());
    assert!(
        lab.nodes(["a", "c"])
            .iter()
            .all(|router| router.ctl("show pce")[0]["sessions"] == 1)
    );
}

pub fn run() {
    heading("what is sent, and what comes of it | time | the daemon's peak memory");
    pcep_at_the_agent();
    in_a_domain();
}
