//! The pool of (source, group) pairs that a router's LANs share.

use super::*;
use crate::support::wait_until;

/// An IGMPv3 report that allows 256 sources in the nth group.
fn report(number: u16) -> Vec<u8> {
    let [high, low] = number.to_be_bytes();
    let mut report = vec![0x22, 0, 0, 0, 0, 0, 0, 1, 5, 0, 1, 0, 232, 9, high, low];
    report.extend((0..=255).flat_map(|host| [10, 9, 0, host]));
    igmp_frame([10, 2, 0, 77], [224, 0, 0, 22], &report)
}

#[test]
fn a_host_that_joins_131072_channels_is_held_to_its_lans_share() {
    let second = "
        lan = [{ name = 'lan2', routers = ['c'], hosts = ['other'], receivers = 'querier' }]
        router = [{ name = 'a', config.path = [{ name = 'tv', group = '232.1.1.1', bits = [10, 12, 3] }] }]";
    let lab = Lab::up(&[LINE, second, "lab.config.router.neighbor-timeout = 10"]);
    let (c, host) = (lab.node("c"), lab.node("rx").sender_on("eth0"));
    let lan1 = || c.ctl("show interfaces --interface lan1")[0].clone();
    let count = |value: &Value| value.as_u64().unwrap_or(0);
    // A few at a time, so that the agent's socket drops none.
    for sent in (0..512).step_by(32) {
        (sent..sent + 32).for_each(|number| host.inject(&report(number)));
        wait_until("the reports to be read", || {
            let row = lan1();
            count(&row["groups"]) + count(&row["ignored"]["share-limit"]) == u64::from(sent) + 32
        });
    }
    assert_eq!(c.ctl("status")["joins"], 86_016);
    c.wait_problem("lan1: joins are refused because the interface has its share of the 114688");

    let (source, group) = FLOWS[0];
    let newcomer = lab.node("other").join_source(source, group);
    lab.node("src").sender(group).reach(&[&newcomer]);
}
