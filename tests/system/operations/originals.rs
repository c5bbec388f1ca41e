//! Whatever else wants a packet that enters the domain still gets it, with tc and with XDP.

use super::*;
use crate::support::topologies::FLOWS;

const GUEST: &str = "lan = [{ name = 'lan2', routers = ['a'], hosts = ['guest'] }]";

fn in_each_lab(test: fn(&Lab)) {
    let layers = [LINE, PCE, STEADY, GUEST];
    test(&Lab::up(&layers));
    test(&Lab::up_in_xdp(&layers));
}

/// The packets that the router's stack has been handed, in both families.
fn seen_by_stack(router: &Node) -> u64 {
    let table = router.sh("nstat -asz IpInReceives Ip6InReceives | tail -2");
    let count = |line: &str| {
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    table.lines().map(count).sum()
}

#[test]
fn the_stack_gets_an_original_only_while_a_socket_has_its_port() {
    in_each_lab(|lab| {
        let a = lab.node("a");
        for (source, group) in FLOWS {
            let (mut sender, receiver) = lab.channel((source, group));
            let before = seen_by_stack(&a);
            receiver.expect_in_any_order(sender.send(1000));
            assert!(seen_by_stack(&a) < before + 500);
            let local = a.on("lan0").join_source(source, group);
            let numbers = sender.send(100);
            local.expect(numbers.clone());
            receiver.expect(numbers);
        }
    });
}

#[test]
fn a_macvlan_in_another_namespace_gets_the_original() {
    in_each_lab(|lab| {
        let [a, guest] = lab.nodes(["a", "guest"]);
        let (mut sender, receiver) = lab.channel(FLOWS[0]);
        a.sh(&format!(
            "ip link add link lan0 name mv netns {} type macvlan mode bridge",
            guest.namespace()
        ));
        guest.sh("ip addr add 10.1.0.99/24 dev mv; ip link set mv up");
        let contained = guest.on("mv").join_source(SOURCE, GROUP);
        sender.reach(&[&contained, &receiver]);
        let numbers = sender.send(100);
        contained.expect(numbers.clone());
        receiver.expect(numbers);
    });
}

#[test]
fn a_later_filter_gets_the_original() {
    in_each_lab(|lab| {
        let (a, channel) = (lab.node("a"), Channel::start(lab));
        a.sh("tc filter add dev lan0 ingress pref 100 bpf bytecode '1,6 0 0 0'");
        let before = seen_by_stack(&a);
        wait_until("the stack to get them", || seen_by_stack(&a) > before + 500);
        super::xdp::assert_none_lost_or_repeated(channel);
    });
}
