//! What needs Debian's own kernel: its verifier, its kinds of link, and multicast routing. See
//! `scripts/test-vm`.

mod links;
mod pim;

use crate::forwarding::both_flows_arrive;
use crate::membership::{expiries_are_the_bridges, force_versions, igmpv2_query, wait_for_silence};
use crate::operations::refuse_an_agent_with_paths_of_its_own;
use crate::support::topologies::{FLOWS, LINE, PCE};
use crate::support::{Lab, rows, wait_until};

/// An emulated processor is too slow for the default probes.
const SLOW: &str = "lab.config.router = { forwarder = 'kernel', neighbor-timeout = 0 }";

#[test]
#[ignore = "needs scripts/test-vm"]
fn the_main_job_runs_and_goes_on_through_a_kill() {
    let lab = Lab::up(&[LINE, PCE, SLOW]);
    both_flows_arrive(&lab);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    sender.size = 1316;
    receiver.expect(sender.send_coalesced(20));
    let (a, stream) = (lab.node("a"), sender.stream(100));
    a.kill();
    a.start();
    a.ctl("wait");
    refuse_an_agent_with_paths_of_its_own(&a);
    receiver.expect(stream.stop());
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn on_a_bridge_that_filters_vlans_only_its_own_is_followed() {
    let bridge =
        "lan = [{ name = 'lan1', hosts = ['rx', 'rx2'], switch = 'router', receivers = 'bridge' }]";
    let lab = Lab::up(&[LINE, PCE, SLOW, bridge]);
    let c = lab.node("c");
    c.sh("ip link set lan1 type bridge vlan_filtering 1
          bridge vlan add dev lan1 vid 10 pvid untagged self
          bridge vlan add dev to-rx vid 10 pvid untagged; bridge vlan add dev to-rx2 vid 20 pvid untagged");
    c.wait_ctl("show interfaces", |table| table[0]["vlan"] == 10);
    let _elsewhere = lab.node("rx2").join("239.2.2.2");
    wait_until("the bridge to learn", || {
        c.sh("bridge mdb").contains("239.2.2.2")
    });
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    receiver.expect(sender.send(100));
    assert_eq!(
        Vec::from_iter(rows(&c.ctl("show groups")).iter().map(|row| &row["group"])),
        [FLOWS[0].1]
    );
    // The group has no expiry only in the other VLAN.
    c.sh(&format!(
        "bridge mdb add dev lan1 port to-rx2 grp {} vid 20 permanent",
        FLOWS[0].1
    ));
    assert!(c.ctl("show groups")[0]["expires"].is_u64());
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn a_members_expiry_is_the_bridges_timer() {
    let bridge =
        "lan = [{ name = 'lan1', hosts = ['rx', 'rx2'], switch = 'router', receivers = 'bridge' }]";
    expiries_are_the_bridges(&Lab::up(&[LINE, SLOW, bridge]));
}

/// Newer kernels pass every report up to a socket that asks for all multicast.
#[test]
#[ignore = "needs scripts/test-vm"]
fn a_querier_on_a_snooping_bridge_hears_old_hosts_whether_it_wins_or_loses() {
    let bridge = "lan = [{ name = 'lan1', hosts = ['rx', 'rx2'], switch = 'router' }]";
    let lab = Lab::up(&[LINE, PCE, SLOW, bridge]);
    let [src, c, rx, rx2] = lab.nodes(["src", "c", "rx", "rx2"]);
    force_versions(&rx, 2, 1);
    let serve = |group| {
        let (receiver, mut sender) = (rx.join(group), src.sender(group));
        wait_for_silence(&mut c.capture("to-rx2"), &mut sender, &receiver);
    };
    // The second of each family joins once the bridge has stopped flooding.
    ["239.1.1.1", "ff05::1:1", "239.1.1.2", "ff05::1:2"]
        .into_iter()
        .for_each(serve);
    assert!(!c.ctl("status").to_string().contains("mcast_router"));

    rx2.sender_on("eth0").inject(&igmpv2_query([10, 0, 0, 1]));
    c.wait_problem("mcast_router 2");
    c.sh("ip link set lan1 type bridge mcast_router 2");
    c.wait_ctl("status", |status| {
        !status.to_string().contains("mcast_router")
    });
    // The winner's port is a router's now, and gets every group.
    src.sender("239.1.1.3").reach(&[&rx.join("239.1.1.3")]);
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn smcroute_routes_the_same_flow_on_the_same_router() {
    let native = "lan = [{ name = 'lan2', routers = ['a'], hosts = ['native'] }]";
    let lab = Lab::up(&[LINE, PCE, SLOW, native]);
    let (a, (source, group)) = (lab.node("a"), FLOWS[0]);
    let [config, socket, pid] =
        ["smcroute.conf", "smcroute.sock", "smcroute.pid"].map(|name| a.file(name));
    std::fs::write(
        &config,
        format!("mroute from lan0 source {source} group {group} to lan2\n"),
    )
    .unwrap();
    let _smcroute = a.spawn(&format!(
        "smcrouted -n -f {config:?} -u {socket:?} -P {pid:?}"
    ));
    let routed = lab.node("native").join_source(source, group);
    let (mut sender, receiver) = lab.channel(FLOWS[0]);
    sender.reach(&[&routed]);
    let numbers = sender.send(100);
    [&routed, &receiver]
        .into_iter()
        .for_each(|host| host.expect(numbers.clone()));
}

#[test]
#[ignore = "needs scripts/test-vm"]
fn a_kernel_too_old_for_xdp_says_so_and_forwards_by_tc() {
    let xdp = "router = [{ name = 'b', config.interface = [{ name = 'to-a', xdp = true }] }]";
    let lab = Lab::up(&[LINE, PCE, SLOW, xdp]);
    lab.node("b").wait_problem("needs Linux 6.3");
    both_flows_arrive(&lab);
}
