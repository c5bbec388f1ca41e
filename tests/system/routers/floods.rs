//! A flood from one host or one LAN costs the others nothing.

use nix::sys::signal::Signal;

use super::*;
use crate::support::igmp::igmp_frame;

#[test]
fn a_member_outlasts_another_hosts_flood_of_reports_and_the_overflow_is_counted() {
    let quick = "lan = [{ name = 'lan1', hosts = ['rx', 'noisy'], config.query-interval = 1 }]
        lab.config.router = { forwarder = 'kernel', neighbor-timeout = 0 }";
    let lab = Lab::up(&[LINE, PCE, quick]);
    let (c, noisy) = (lab.node("c"), lab.node("noisy").sender_on("eth0"));
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let stream = sender.stream(200);
    // Each report has 180 records, which is more than can be handled at this rate.
    let records = (0..180).flat_map(|last| [4, 0, 0, 0, 239, 7, 7, last]);
    let report = Vec::from_iter([0x22, 0, 0, 0, 0, 0, 0, 180].into_iter().chain(records));
    let frame = igmp_frame([10, 2, 0, 11], [224, 0, 0, 22], &report);
    // For three times as long as a member lasts.
    for _ in 0..750 {
        (0..200).for_each(|_| noisy.inject(&frame));
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    c.wait_problem("reports come faster than they can be read");
    assert!(c.ctl("show interfaces")[0]["ignored"]["overflow"].as_u64() > Some(0));
    receiver.expect(stream.stop());
}

#[test]
fn a_lan_that_fills_the_slow_path_leaves_room_for_another() {
    let second = "lan = [{ name = 'lan2', routers = ['a'], hosts = ['noisy'], sources = true }]
        lab.config.router = { forwarder = 'kernel', neighbor-timeout = 0 }";
    let lab = Lab::up(&[LINE, PCE, second]);
    let a = lab.node("a");
    let (mut quiet, receiver) = lab.channel(FLOWS[0]);
    let (mut noisy, other) = (
        lab.node("noisy").sender("232.2.2.2"),
        lab.node("rx").join_source("10.3.0.10", "232.2.2.2"),
    );
    noisy.reach(&[&other]);
    (quiet.size, noisy.size) = (1316, 1316);
    // The agent stands still, as it would under a flood that it cannot keep up with.
    a.signal(Signal::SIGSTOP);
    (0..200).for_each(|_| _ = noisy.send_coalesced(40));
    let sent = (0..10).map(|_| quiet.send_coalesced(40).end).max();
    a.signal(Signal::SIGCONT);
    receiver.expect(0..sent.unwrap());
    assert!(a.drops("queue-full") > 0);
}
