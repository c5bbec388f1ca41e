//! Links, neighbours and routes change under a running agent.

use super::*;

fn wait_state(router: &Node, bit: u32, state: &str) {
    router.wait_ctl("show bift", |table| {
        let mut rows = rows(table).iter();
        rows.any(|row| row["bit"] == bit && row["state"] == state)
    });
}

#[test]
fn links_that_are_renamed_readdressed_and_recreated_carry_traffic_again() {
    let lab = line(&[]);
    let [a, b, c, src, rx] = lab.nodes(["a", "b", "c", "src", "rx"]);
    let works = || Channel::start(&lab).assert_whole();

    b.sh("ip link set to-c down; ip link set to-c name spare; ip link set spare up");
    b.wait_problem("to-c does not exist");
    wait_until("the program to go", || programs(&b, "spare") == 0);
    b.sh("ip link set spare down; ip link set spare name to-c; ip link set to-c up");
    works();

    c.sh("ip addr flush dev to-b");
    c.sh("ip link set to-b address 02:00:00:00:00:cc; ip addr add 10.0.2.2/24 dev to-b");
    b.wait_ctl("show bift", |table| {
        table.to_string().contains("02:00:00:00:00:cc")
    });
    wait_state(&b, 12, "up");
    works();

    for (near, name, ours, far, far_name, theirs) in [
        (&a, "lan0", "10.1.0.1", &src, "eth0", SOURCE),
        (&a, "to-b", "10.0.1.1", &b, "to-a", "10.0.1.2"),
        (&c, "lan1", "10.2.0.1", &rx, "eth0", "10.2.0.10"),
    ] {
        near.sh(&format!("ip link del {name}"));
        near.wait_problem(&format!("{name} does not exist"));
        let peer = format!("peer name {far_name} netns {}", far.namespace());
        near.sh(&format!("ip link add {name} type veth {peer}"));
        near.sh(&format!(
            "ip addr add {ours}/24 dev {name}; ip link set {name} up"
        ));
        far.sh(&format!(
            "ip addr add {theirs}/24 dev {far_name}; ip link set {far_name} up"
        ));
    }
    rx.sh("ip route add default via 10.2.0.1");
    works();
    a.wait_problem("The MTU of to-b is too small");
    assert!(a.sh("ip link show lan0").contains("ALLMULTI"));
}

#[test]
fn flushing_the_neighbor_tables_loses_nothing() {
    let lab = line(&[]);
    let channel = Channel::start(&lab);
    for _ in 0..10 {
        for router in lab.nodes(["a", "b"]) {
            router.sh("ip neigh flush all");
        }
        channel.flows();
    }
    channel.assert_whole();
}

#[test]
fn a_dead_branch_costs_the_other_nothing_and_its_losses_are_counted() {
    let both = format!(
        "router = [{{ name = 'a', config.path = [{{ name = 'tv', group = '{GROUP}', bits = [10, 12, 3, 14, 4] }}] }}]"
    );
    let lab = Lab::up(&[LINE, STEADY, DETOUR, &both]);
    let channel = Channel::start(&lab);
    let [a, d] = lab.nodes(["a", "d"]);
    d.sh("ip link set to-a down");
    wait_state(&a, 14, "link-down");
    a.wait_ctl("show counters", |counters| {
        dropped(counters, "link-down") > 50
    });
    d.sh("ip link set to-a up");
    wait_state(&a, 14, "up");
    a.reconfigure(
        "sub-domain = [{ id = 0, adjacencies = [{ bit = 14, next-hop = '10.0.3.99' }] }]",
    );
    a.wait_problem("10.0.3.99 on to-d is unresolved");
    a.wait_ctl("show counters", |counters| {
        dropped(counters, "unresolved") > 50
    });
    channel.assert_whole();
}

fn dropped(counters: &Value, cause: &str) -> u64 {
    counters["drops"][cause].as_u64().unwrap_or(0)
}

#[test]
fn probes_find_a_mute_link_in_both_families_while_the_far_agent_is_down() {
    let lab = Lab::up(&[
        LINE,
        "lab.config.router = { neighbor-timeout = 2, echo-interval = 0 }",
    ]);
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    let link_local = b.link_local("to-c");
    c.reconfigure(&format!(
        "sub-domain = [{{ id = 0, adjacencies = [{{ bit = 11, next-hop = '{link_local}' }}] }}]"
    ));
    b.kill();
    for (router, bit, interface) in [(&a, 10, "to-a"), (&c, 11, "to-c")] {
        let is_answer = |frame: &Frame| match frame.ethertype() {
            0x0806 => bit == 10 && frame.bytes[21] == 2,
            0x86dd => bit == 11 && frame.bytes[54] == 136,
            _ => false,
        };
        b.capture(interface).wait_frames(10, is_answer);
        assert!(!router.log().contains("silent"));
        b.mute(interface);
        wait_state(router, bit, "silent");
        b.unmute(interface);
        wait_state(router, bit, "up");
    }
}

#[test]
fn plain_bier_follows_the_routes_with_no_loss() {
    let lab = line(&[DETOUR, "sub-domain = [{ id = 0, mode = 'bier' }]"]);
    let channel = Channel::start(&lab);
    let [a, b, d] = lab.nodes(["a", "b", "d"]);
    for (next, gateway) in [(&d, "10.0.3.2"), (&b, "10.0.1.2"), (&d, "10.0.3.2")] {
        let mut link = next.capture("to-a");
        a.sh(&format!("ip route replace 192.0.2.3 via {gateway}"));
        link.wait_frames(50, |frame| frame.is_bier());
    }
    a.sh("ip route replace 192.0.2.3 nexthop via 10.0.1.2 nexthop via 10.0.3.2");
    a.wait_ctl("show bift", |table| {
        rows(table).iter().filter(|row| row["bit"] == 3).count() == 2
    });
    channel.assert_whole();
    a.sh("ip route replace unreachable 192.0.2.3");
    a.wait_problem("no route to 192.0.2.3");
}
